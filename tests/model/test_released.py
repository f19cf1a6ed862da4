"""What earlier releases wrote keeps opening. Never rewrite tests/released; a new format adds a folder."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from panels import (
    assert_close,
    assert_same_panel,
    stored_frame,
)
from storage import read

from tsar_dask import Model, ingest, load_model, monitor, retrain, rollback, trim, versions
from tsar_dask.model.saved.loading import parameters_of

RELEASED = Path(__file__).parents[1] / "released"


@pytest.fixture(params=sorted(RELEASED.iterdir()), ids=lambda folder: folder.name)
def folder(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "copy")


def assert_forecasts(model, folder, name):
    found, expected = model.forecast(folder / "store", level=[80]), pd.read_csv(folder / name, dtype={"unique_id": str})
    assert found["unique_id"].tolist() == expected["unique_id"].tolist()
    assert found["ds"].astype(str).tolist() == expected["ds"].tolist()
    # The blend, which came with format 2, works in float32.
    assert_close(found.iloc[:, 2:], expected.iloc[:, 2:], rtol=1e-7 if model.history == model.past else 1e-5)


def test_the_store_holds_its_values_and_takes_an_append(folder):
    expected = pd.read_csv(folder / "values.csv", index_col=0)
    assert ingest(folder / "later.csv", folder / "store", append=True)["zone"] == "Europe/Berlin"
    found = stored_frame(folder / "store")
    assert list(found) == list(expected)
    np.testing.assert_array_equal(found, pd.concat([expected, pd.read_csv(folder / "later.csv", index_col=0)]))


def test_the_model_forecasts_as_it_did(folder):
    assert_forecasts(load_model(folder / "model"), folder, "model.csv")


def test_the_registry_serves_rolls_back_and_takes_a_warm_version(folder):
    assert versions(folder / "registry")["current"].tolist() == [False, True]
    assert_forecasts(load_model(folder / "registry"), folder, "registry.csv")
    assert rollback(folder / "registry") == 1
    ingest(folder / "later.csv", folder / "store", append=True)
    summary = retrain(folder / "job.toml")
    assert (summary["version"], summary["search"]) == (3, "warm")


def test_the_store_can_be_trimmed(folder):
    expected = stored_frame(folder / "store")
    trim(folder / "store", before=expected.index[5], series=[expected.columns[0]])
    pd.testing.assert_frame_equal(stored_frame(folder / "store"), expected.iloc[5:, 1:])


def test_a_trim_gives_the_store_checksums(folder, cli):
    trim(folder / "store", before=stored_frame(folder / "store").index[5])
    content = bytearray((chunk := max((folder / "store/value").rglob("*0"), key=size_of)).read_bytes())
    content[len(content) // 2] ^= 1
    chunk.write_bytes(content)
    assert "checksum" in cli("inspect", folder / "store").err


def size_of(path):
    return path.stat().st_size * path.is_file()


def test_an_append_that_was_killed_in_format_1_stays_unseen(tmp_path):
    store = shutil.copytree(RELEASED / "1/store", tmp_path / "store")
    before = stored_frame(store)
    rows, count = before.shape
    # That release logged the old values, and then wrote the chunks in place.
    undo = {"rows": [3], "columns": [0], "values": [before.iloc[3, 0]], "shape": [rows + 5, count]}
    np.savez(store / ".tsar/undo/000000002.npz", **undo)
    values = zarr.open_array(store / "value")
    values.resize((rows + 5, count))
    values[3, 0], values[rows:] = 1e6, 1e6
    assert_same_panel(read(store), before)
    later = before.iloc[-1:].shift(9, freq="h")
    ingest(later, store, append=True)
    assert_same_panel(stored_frame(store), pd.concat([before, later]).asfreq("h"))


@pytest.fixture(params=["as released", "saved again"])
def blend(request, tmp_path):
    """Its series are counts, one with a new unit and one that has only just begun. It has covariates."""
    model = load_model(RELEASED / "2/promotions/model")
    model.save(tmp_path / "saved")
    return model if request.param == "as released" else load_model(tmp_path / "saved")


def answers(model, name, **options):
    """Return a forecast of the blend's data, and the one that was released."""
    found = model.forecast(RELEASED / "2/promotions/values.csv", [80], **options)
    return found.filter(like="tsar"), pd.read_csv(RELEASED / f"2/promotions/{name}.csv").filter(like="tsar")


def test_a_blend_forecasts_as_it_did(blend):
    assert_close(*answers(blend, "forecast", quantiles=[0.001, 0.5]), rtol=1e-4, atol=1e-4)


def test_beyond_its_horizon_a_blend_keeps_its_widths_and_nearly_its_means(blend):
    """The Gaussian process goes on from its own means there, as in any model, and no longer from the blend's."""
    found, released = answers(blend, "longer", h=18)
    is_within = found.index % 18 < blend.future
    assert_close(found[is_within], released[is_within], rtol=1e-4, atol=1e-4)
    assert_close(found["tsar-hi-80"] - found["tsar"], released["tsar-hi-80"] - released["tsar"], rtol=1e-4, atol=1e-4)
    assert_close(found["tsar"], released["tsar"], rtol=0.02, atol=0.05)


def test_a_blend_s_total_has_the_mean_that_it_had_and_an_interval_that_holds_its_paths(blend):
    some = ["item 0", "item 1", "item 2"]
    found, released = answers(blend, "total", groups={"some": some})
    assert_close(found["tsar"], released["tsar"], rtol=1e-4)
    sums = blend.sample(RELEASED / "2/promotions/values.csv", 20_000, seed=0, ids=some).sum("series")
    low, high = found.iloc[:, 1:].to_numpy().T
    assert_close(((low <= sums) & (sums <= high)).mean("sample"), np.full(7, 0.8), atol=0.03)


def test_straight_lines_become_effects_with_the_same_slopes(blend):
    parts = blend.explain(RELEASED / "2/promotions/values.csv", detail=True)
    assert_close(parts.iloc[:, parts.columns.get_loc("level") :].sum(axis=1), parts["baseline"])
    assert parts.filter(like="effect of").abs().max().min() > 0


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(
    ("name", "options"),
    [("forecast", {"quantiles": [0.001, 0.5]}), ("longer", {"h": 20}), ("new", {"ids": ["new"]})],
)
def test_the_last_model_of_format_3_keeps_all_that_it_learned(name, options, compiled, tmp_path):
    """It has holidays, a covariate of each kind, a late series and a bound."""
    folder = RELEASED / "3/shops"
    load_model(folder / "model").save(tmp_path / "saved")
    expected = pd.read_csv(folder / f"{name}.csv").filter(like="tsar")
    for place in (folder / "model", tmp_path / "saved"):
        model = Model(parameters_of(place), _compiled=compiled)
        assert_close(model.forecast(folder / "values.csv", [80], **options).filter(like="tsar"), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "options"),
    [("forecast", {"quantiles": [0.001, 0.5]}), ("total", {"groups": {"some": ["item 0", "item 1", "item 2"]}})],
)
def test_a_combination_with_effects_answers_as_it_did_from_its_store_and_its_table(name, options):
    """The store was trimmed, and holds a flag, words, a shared covariate and an attribute."""
    folder = RELEASED / "3/promotions"
    model, expected = load_model(folder / "model"), pd.read_csv(folder / f"{name}.csv").filter(like="tsar")
    for data in (folder / "store", folder / "values.csv"):
        assert_close(model.forecast(data, [80], **options).filter(like="tsar"), expected, rtol=1e-5)


def test_kept_forecasts_are_scored():
    folder = RELEASED / "3"
    assert (
        monitor(folder / "registry", folder / "store")["count"].iloc[0] == read(folder / "store")[300:303].count().sum()
    )


def test_an_append_completes_the_day_that_a_store_of_sums_awaits(tmp_path):
    folder = shutil.copytree(RELEASED / "4", tmp_path / "copy")
    hours = read(folder / "store")
    ingest(hours[100:120], folder / "sums", append=True)
    np.testing.assert_allclose(stored_frame(folder / "sums"), hours[:120].resample("D").sum(min_count=24))
