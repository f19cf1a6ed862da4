"""Disks that lack something, and storage that has real folders."""

import errno
import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fsspec
import pytest
from panels import assert_same_panel, long_form, planted, stored_frame
from processes import python
from storage import contents, read

from tsar_dask import TsarError, ingest, load_model, retrain
from tsar_dask.data.location import Location
from tsar_dask.data.store.draft import Draft


def failing(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize("number", [errno.EPERM, errno.ENOTSUP])
def test_all_works_without_hard_links(number, data, model, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "link", failing(number))
    ingest(data.iloc[:-2], store := tmp_path / "store")
    (job := tmp_path / "job.toml").write_text(
        'source = "store"\nregistry = "r"\nkeep_forecasts = 2\nreport = false\nmodel = {past = 4, future = 2}'
    )
    assert retrain(job)["status"] == "published"
    ingest(data, store, append=True)
    assert_same_panel(stored_frame(store), data)
    assert (outcome := retrain(job))["live"] and not outcome["problems"]
    model.save(tmp_path / "model")
    assert load_model(tmp_path / "model").predict(data).equals(model.predict(data))
    with ThreadPoolExecutor(8) as pool:
        told = list(pool.map(Location.of(tmp_path / "once").create, [b"%d" % each for each in range(8)]))
    assert sum(told) == 1 and (tmp_path / "once").read_text() == str(told.index(True))


@pytest.mark.parametrize(("number", "cure"), [(errno.ENOSPC, "Make room"), (errno.ENOSYS, "cannot lock or rename")])
def test_a_refused_write_names_its_own_cure(number, cure, data, tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "replace", failing(number))
    with pytest.raises(TsarError, match=cure):
        ingest(data, tmp_path / "store")


KILLED_TRIM = """
import os, signal, sys
from tsar_dask import trim
from tsar_dask.data.store.changes import Change

def commit(change, *arguments, commit=Change.commit):
    if sys.argv[2] == "after":
        commit(change, *arguments)
    os.kill(os.getpid(), signal.SIGKILL)

Change.commit = commit
trim(sys.argv[1], series=["s0"])
"""


@pytest.mark.parametrize("moments", [("before", "before"), ("after",)])
def test_killed_trims_leave_one_copy_at_most_and_the_next_writer_frees_it(moments, tmp_path):
    def size():
        return sum(map(len, contents(store).values()))

    ingest((data := planted(2000, 40)).iloc[:-1], store := tmp_path / "store")
    whole = size()
    for moment in moments:
        assert python(KILLED_TRIM, store, moment).returncode == -signal.SIGKILL
        assert 1.8 * whole < size() < 2.2 * whole
    ingest(data.iloc[-1:, 1:], store, append=True)
    assert size() < 1.2 * whole
    assert_same_panel(read(store)[data.columns[1:]], data.iloc[:, 1:])


def test_no_empty_folder_stays_where_folders_are_real(data, tmp_path):
    store = f"memory://{tmp_path.name}/store"
    for stop in (100, 200, 300):
        ingest(data.iloc[:stop], store, append=True)
    assert not Location.of(f"{store}/.tsar/changes").children()
    Location.of(store).delete()
    assert not fsspec.filesystem("memory").exists(store)


@pytest.mark.parametrize("name", ["Value", "TIME", "series "])
def test_a_covariate_is_kept_apart_from_an_array_of_like_name_or_refused(name, tmp_path, monkeypatch):
    table = long_form(data := planted(30, 2, gaps=0)).assign(**{name: 999.0})
    options = {"covariates": [name], "read": {"value_column": "y", "time_column": "ds", "series_column": "unique_id"}}
    ingest(table, tmp_path / "heeds", **options)
    assert_same_panel(read(tmp_path / "heeds"), data)
    shutil.rmtree(tmp_path / "heeds" / name)  # a copy on such a disk has one folder for both
    with pytest.raises(TsarError, match="for one name"):
        read(tmp_path / "heeds")
    put = Draft.put
    monkeypatch.setattr(Draft, "put", lambda draft, key, content: put(draft, key.lower().replace(" /", "/"), content))
    with pytest.raises(TsarError, match="for one name"):
        ingest(table, tmp_path / "ignores", **options)
    assert not (tmp_path / "ignores").exists()
