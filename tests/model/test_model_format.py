import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from panels import assert_same_table, dataset, planted

from tsar_dask import TsarError, load_model, tsar
from tsar_dask.data.location import Location
from tsar_dask.methods.auto import Adaptive
from tsar_dask.model.saved import combinations
from tsar_dask.model.saved.loading import parameters_of


@pytest.mark.parametrize(
    "settings",
    [
        {"rank": 0},
        {"method": "paper", "rank": 2, "regularization": 0.5},
        {"calendar_cells": "month", "holidays": "US", "timezone": "UTC"},
        {"periods": {"tide": "12.42h"}, "late": {"s0": 1}, "predictors": ["s1"], "lower": -np.inf, "upper": {"s2": 21}},
    ],
)
def test_a_loaded_model_is_the_saved_one(settings, tmp_path):
    data, place = planted(300, 3), tmp_path
    model = tsar(data, 6, 3, **settings)
    model.save(f"{place}/model")
    loaded = load_model(f"{place}/model")
    assert_same_table(loaded.forecast(data, [80]), model.forecast(data, [80]), check_exact=True)
    pd.testing.assert_frame_equal(loaded.trace, model.trace)
    assert repr(loaded) == repr(model)


def test_a_model_is_a_zarr_group_of_numbers_whose_size_ignores_the_rows(tmp_path):
    sizes = []
    for rows in (6000, 7000):
        tsar(planted(rows), 12, 6, rank=1).save(tmp_path / f"{rows}")
        arrays = [array for _, array in zarr.open_group(tmp_path / f"{rows}", mode="r").arrays()]
        assert {array.dtype for array in arrays} == {np.dtype(float)}
        sizes.append(sum(array.size for array in arrays))
    assert sizes[0] == sizes[1]


def test_saving_replaces_a_model_and_keeps_none_of_the_old(model, data, place):
    model.save(f"{place}/model")
    objects = len(Location.of(f"{place}/model").files())
    tsar(data, 4, 2).save(f"{place}/model")
    assert load_model(f"{place}/model").past == 4
    assert len(Location.of(f"{place}/model").files()) == objects


def test_saving_never_overwrites_what_is_not_a_model(model, data, tmp_path):
    (tmp_path / "file").write_text("precious")
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/notes.txt").write_text("precious")
    dataset(data).to_zarr(tmp_path / "store")
    before = sorted(tmp_path.rglob("*"))
    for name in ("file", "folder", "store"):
        with pytest.raises(TsarError, match="not a model"):
            model.save(tmp_path / name)
        with pytest.raises(TsarError, match="not a model"):
            load_model(tmp_path / name)
    assert sorted(tmp_path.rglob("*")) == before


def test_a_failed_save_leaves_the_old_model_or_nothing(model, data, tmp_path, monkeypatch):
    model.save(tmp_path / "old")
    other, write = tsar(data, 4, 2), Location.write

    def full_disk(self, content):
        with self.explained("write"):
            if self.name == "zarr.json":
                raise OSError(28, "No space left on device")
        write(self, content)

    monkeypatch.setattr(Location, "write", full_disk)
    for name in ("old", "new"):
        with pytest.raises(TsarError, match="No space left"):
            other.save(tmp_path / name)
    assert load_model(tmp_path / "old").past == 12
    assert not (tmp_path / "new").exists()


def test_missing_newer_and_damaged_models_are_told_apart(model, tmp_path):
    with pytest.raises(TsarError, match="no model"):
        load_model(tmp_path / "model")
    model.save(tmp_path / "model")
    with pytest.raises(TsarError, match="holds a model, not a store"):
        tsar(tmp_path / "model", 4, 2)
    next(Path(tmp_path).glob("model/per_series-*/c/0/0")).unlink()
    with pytest.raises(TsarError, match="damaged"):
        load_model(tmp_path / "model")
    root = json.loads((tmp_path / "model/zarr.json").read_text())
    root["attributes"]["format_version"] += 1
    (tmp_path / "model/zarr.json").write_text(json.dumps(root))
    with pytest.raises(TsarError, match=r"newer.*Upgrade"):
        load_model(tmp_path / "model")


def test_a_model_keeps_its_own_candidates_features_and_constants(model, data, tmp_path, monkeypatch):
    ours = parameters_of(model).combination.config
    theirs = replace(ours, candidates=("naive", "drift"), sharpness=(1.0, 0.5))
    monkeypatch.setattr(Adaptive, "combination_config", lambda *_: replace(theirs, features=ours.features[4::-1]))
    (other := tsar(data, 12, 6)).save(tmp_path / "model")
    monkeypatch.undo()
    assert_same_table(load_model(tmp_path / "model").forecast(data, [80]), other.forecast(data, [80]))
    assert not other.forecast(data).equals(model.forecast(data))


@pytest.mark.parametrize(("known", "name"), [("CANDIDATES", "naive"), ("FEATURES", "lead")])
def test_a_model_that_needs_a_later_releases_part_asks_for_an_upgrade(model, known, name, tmp_path, monkeypatch):
    model.save(tmp_path / "model")
    monkeypatch.setattr(combinations, known, set(getattr(combinations, known)) - {name})
    with pytest.raises(TsarError, match=f"uses '{name}', which this release lacks. Upgrade"):
        load_model(tmp_path / "model")


def test_a_save_leaves_files_whose_names_start_like_ours(model, tmp_path):
    model.save(tmp_path / "model")
    (notes := tmp_path / "model/shared-notes.txt").write_text("mine")
    model.save(tmp_path / "model")
    assert notes.read_text() == "mine"
