"""Disks that lack something, and storage that has real folders."""

import errno
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from panels import assert_same_panel, stored_frame

from tsar_dask import TsarError, ingest, load_model, retrain
from tsar_dask.data.location import Location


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
