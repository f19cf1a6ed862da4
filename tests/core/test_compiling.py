"""The cache of compiled loops never serves old or damaged code, and never stops a program."""

import errno
import importlib.util
import sys

import pytest
from numba.core.caching import IndexDataCacheFile

from tsar_dask.core import compiling

LOOP = "from tsar_dask.core.compiling import compiled\n@compiled\ndef scaled(x):\n    return FACTOR * x\n"


@pytest.fixture
def run(tmp_path, monkeypatch):
    (tmp_path / "loop.py").write_text(LOOP)

    def in_a_new_module(factor):
        """The factor is compiled in, so the result shows whether the code came from the cache."""
        module = importlib.util.module_from_spec(importlib.util.spec_from_file_location("loop", tmp_path / "loop.py"))
        monkeypatch.setitem(sys.modules, "loop", module)
        module.FACTOR = factor
        module.__spec__.loader.exec_module(module)
        return module.scaled(1.0)

    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    return in_a_new_module


def test_a_change_to_any_source_compiles_anew(run, monkeypatch):
    assert [run(2), run(3)] == [2, 2]
    monkeypatch.setattr(compiling, "_sources", lambda: b"upgraded")
    assert run(3) == 3


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda whole: b"", lambda whole: whole[:40] + bytes(40) + whole[80:]])
def test_a_damaged_file_is_replaced(ending, damage, run, tmp_path):
    run(2)
    (file,) = tmp_path.rglob(f"*.{ending}")
    file.write_bytes(damage(file.read_bytes()))
    assert [run(3), run(4)] == [3, 3]


def test_a_full_disk_costs_only_the_compilation(run, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", full)
    assert [run(2), run(3)] == [2, 3]


def test_a_cache_beside_the_code_is_used_though_it_cannot_be_written(run, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("numba.config.CACHE_DIR", "")
        run(2)
    monkeypatch.setattr(compiling.os, "access", lambda *_: False)
    assert run(3) == 2
