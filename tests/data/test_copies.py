"""A copy of a store reads as the store did at some moment, or is refused."""

import json
import shutil
from contextlib import nullcontext
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import zarr
from panels import assert_same_panel, long_form, planted, stored_frame
from processes import python
from storage import contents, read, restore

from tsar_dask import TsarError, TsarWarning, ingest, trim, tsar
from tsar_dask.data.store import changes

DATA = planted(24, 12, gaps=0)
OLD = DATA.iloc[:14, :7]
CHANGES = {
    "append": lambda store: ingest(DATA + 1, store, append=True, overwrite=True),
    "trim": lambda store: trim(store, before=DATA.index[3], series=["s1"]),
}


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr("tsar_dask.data.store.appending.store_chunks", lambda _: (8, 8))
    ingest(OLD, tmp_path / "store")
    return tmp_path / "store"


def half_install(store, monkeypatch, moves=4):
    moved, move = [], changes._move

    def until_killed(*paths):
        if len(moved) == moves:
            raise KeyboardInterrupt
        moved.append(move(*paths))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(changes, "_move", until_killed)
        CHANGES["append"](store)


@pytest.mark.parametrize("change", CHANGES)
def test_a_copy_with_any_file_from_the_other_side_of_a_change(change, store, tmp_path):
    old = contents(store)
    CHANGES[change](store)
    new, states, outcomes = contents(store), [OLD, read(store)], []
    for (most, other), key in product([(old, new), (new, old)], sorted({*old, *new})):
        if most.get(key) != other.get(key):
            restore(
                tmp_path / "copy",
                {name: file for name, file in (most | {key: other.get(key)}).items() if file is not None},
            )
            try:
                found = read(tmp_path / "copy")
            except TsarError:
                outcomes.append("refused")
            else:
                assert_same_panel(found, next(state for state in states if state.shape == found.shape))
                outcomes.append("whole")
    assert set(outcomes) == {"refused", "whole"}


@pytest.mark.parametrize("count", [7, 8])
def test_a_new_series_inherits_nothing_from_a_later_changes_chunks(count, store):
    ingest(DATA.iloc[:14, :count], store, append=True)
    early = {key: file for key, file in contents(store).items() if not key.startswith("/value/c/")}
    ingest(DATA.iloc[:14, count:], store, append=True, allow_new_series=True)
    restore(store, contents(store) | early)
    with pytest.raises(TsarError, match="not whole") if count == 7 else nullcontext():  # the eighth shares a chunk
        ingest(DATA.iloc[16:, :1].set_axis(["fresh"], axis=1), store, append=True, allow_new_series=True)
        assert read(store)["fresh"].count() == 8


def test_a_copy_without_the_private_folder_is_whole_unless_a_change_was_pending(store, tmp_path, monkeypatch):
    def copied(name):
        return shutil.copytree(store, tmp_path / name, ignore=shutil.ignore_patterns(".tsar"))

    ingest(DATA, quiet := copied("quiet"), append=True)
    assert_same_panel(read(quiet), DATA)
    half_install(store, monkeypatch)
    for attempt in (read, lambda copy: ingest(DATA, copy, append=True)):
        with pytest.raises(TsarError, match=r"again.*\.tsar"):
            attempt(copied(f"pending {id(attempt)}"))
    assert ingest(copied("last"), tmp_path / "rest", read={"unwritten": "gap"})["rows"] == len(OLD)


def test_a_whole_copy_of_a_half_installed_store_takes_appends_wherever_it_lands(store, disk_or_s3, monkeypatch):
    half_install(store, monkeypatch, moves=7)
    restore(copy := f"{disk_or_s3}/copy", files := contents(store))
    assert_same_panel(read(copy), OLD)
    ingest(DATA.iloc[-1:] + 1, copy, append=True)
    assert_same_panel(stored_frame(copy), DATA + 1)
    del files[next(key for key in files if key.startswith("/.tsar/changes") and "/value/c/" in key)]
    restore(copy := f"{disk_or_s3}/lacking", files)
    with pytest.raises(TsarError, match="files of it are missing"):
        ingest(DATA.iloc[-1:] + 1, copy, append=True)


def test_a_lost_chunk_is_no_gap_and_the_cure_works(store, tmp_path):
    (store / "value/c/0/0").unlink()
    with pytest.raises(TsarError, match="value/c/0/0 is missing"):
        read(store)
    ingest(store, tmp_path / "rest", read={"unwritten": "gap"})
    assert_same_panel(read(tmp_path / "rest").dropna(), OLD.iloc[8:])


def test_a_model_does_not_let_bad_copies_pass_for_the_way_that_its_own_data_was_read(store):
    model = tsar(store, 2, 2, rank=1, regularization=0.1, read={"unwritten": "gap"})
    (store / "value/c/1/0").unlink()
    with pytest.raises(TsarError, match="value/c/1/0 is missing"):
        model.forecast(store)
    assert len(model.forecast(store, prediction_time=OLD.index[7], hide_future=True, read={"unwritten": "gap"})) == 14


def test_inspect_checks_the_covariates_and_the_cure_keeps_their_words(tmp_path, cli):
    table = long_form(OLD).assign(price=long_form(-OLD)["y"], event="fair")
    ingest(table, store := tmp_path / "store", covariates=["price", "event"])
    (store / "price/c/0/0").unlink()
    assert "price/c/0/0 is missing" in cli("inspect", store).err
    assert cli("ingest", store, tmp_path / "rest", "--unwritten", "gap").code == 0
    assert json.loads((tmp_path / "rest/zarr.json").read_text())["attributes"]["labels"] == {"event": ["fair"]}


def test_cells_that_another_program_has_written_count(store):
    zarr.open_array(store / "value")[0, 0] = 7.0
    ingest(DATA.iloc[1:], store, append=True)
    assert read(store).iloc[0, :2].tolist() == [7, DATA.iloc[0, 1]]


@pytest.mark.parametrize("release", ["1", "2"])
def test_a_released_store_gets_its_manifest_with_its_first_change(release, tmp_path):
    store = shutil.copytree(Path(__file__).parents[1] / "released" / release / "store", tmp_path / "store")
    later = (before := read(store)).iloc[-1:].shift(20_000, freq=before.index[1] - before.index[0])
    ingest(later, store, append=True, read={"allow_jumps": True})
    assert_same_panel(read(store).loc[before.index], before)
    (store / "value/c/0/0").unlink()
    with pytest.raises(TsarError, match="is missing"):
        read(store)


def test_a_manifest_that_an_earlier_release_has_carried_along_does_not_count(store):
    stale = json.loads((store / "zarr.json").read_text())["attributes"]["manifest"]
    CHANGES["append"](store)
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["manifest"] = stale
    (store / "zarr.json").write_text(json.dumps(root))
    assert_same_panel(read(store), DATA + 1)


def test_a_rescue_that_finds_no_reading_says_so(store, tmp_path):
    shutil.rmtree(store / "value/c")
    with pytest.warns(TsarWarning, match="only gaps"):
        ingest(store, tmp_path / "rest", read={"unwritten": "gap"})


def test_the_error_for_a_missing_chunk_stands_alone(tmp_path):
    ingest(planted(8000, 200, gaps=0), store := tmp_path / "store")
    (store / "value/c/0/0").unlink()
    done = python("import sys; from tsar_dask.cli import main; main(sys.argv[1:])", "ingest", store, tmp_path / "new")
    (line,) = done.stderr.splitlines()
    assert "is not whole" in line


@pytest.mark.parametrize("array", ["value/c/0/0", "time/c/0", "series/c/0"])
@pytest.mark.parametrize("pipeline", ["zarr.core.codec_pipeline.BatchedCodecPipeline", "zarrs.ZarrsCodecPipeline"])
def test_no_flipped_bit_and_no_lost_chunk_passes(array, pipeline, cli, tmp_path):
    ingest(planted(), store := tmp_path / "store")
    whole = (store / array).read_bytes()
    with zarr.config.set({"codec_pipeline.path": pipeline}):
        assert cli("inspect", store).code == 0
        for at in [*np.random.default_rng(0).integers(len(whole), size=6), len(whole) - 10, len(whole) - 1]:
            (store / array).write_bytes(whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :])
            assert cli("inspect", store).code == 1
        (store / array).unlink()
        assert "is missing" in cli("inspect", store).err
