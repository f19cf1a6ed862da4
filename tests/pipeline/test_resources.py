"""Memory, threads and folders are those that the process really has."""

import os

import pytest
from processes import python

from tsar_dask.data import machine
from tsar_dask.pipeline.engine import OWN_MEMORY, run

GIB = 1 << 30


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/", {"memory.max": GIB}),
        ("0::/slurm/job/step", {"slurm/job/memory.max": GIB, "slurm/job/step/memory.max": "max"}),
        ("3:cpu:/\n2:memory:/job", {"memory/job/memory.limit_in_bytes": GIB, "memory/memory.limit_in_bytes": 2**63}),
    ],
)
def test_work_is_planned_within_a_containers_or_a_jobs_memory(membership, limits, tmp_path, monkeypatch):
    for name, content in (limits | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(content))
    monkeypatch.setattr(machine, "MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(machine, "GROUPS", tmp_path)
    assert run(None, lambda engine: engine.memory) == GIB - OWN_MEMORY
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "512")
    assert run(None, lambda engine: engine.memory) == GIB // 2 - OWN_MEMORY


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/job", {"job/cpu.max": "50000 100000"}),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": 1000, "cpu/cpu.cfs_period_us": 1000}),
    ],
)
def test_threads_are_no_more_than_a_containers_cores(membership, limits, tmp_path, monkeypatch):
    for name, content in (limits | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(str(content))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(machine, "MEMBERSHIPS", tmp_path / "absent")
    assert machine.machine_cores() == 64
    monkeypatch.setattr(machine, "MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(machine, "GROUPS", tmp_path)
    assert run(None, lambda engine: engine.threads) == 1


def test_loops_compile_where_no_cache_can_be_written():
    # Root can write anywhere, so numba is left only a place that it will not use.
    nowhere = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    code = "from tsar_dask.core.process.residual_loops import np, persistence; print(persistence(np.ones((1, 3))))"
    assert python(code, env=nowhere).stdout == "[0.999]\n"
