"""Our stores, as other programs read them and add to them."""

from contextlib import nullcontext, suppress

import numpy as np
import pytest
import tensorstore
import xarray as xr
import zarr
from panels import assert_same_panel, dataset, long_form, planted, stored_frame
from storage import read

from tsar_dask import TsarError, TsarWarning, ingest, trim
from tsar_dask.data.location import Location
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.sources import open_panel
from tsar_dask.data.store.remote import zarr_store


def by_tensorstore(path):
    return tensorstore.open({"driver": "zarr3", "kvstore": f"file://{path}"}).result().read().result()


def by_zarrs(path):
    with zarr.config.set({"codec_pipeline.path": "zarrs.ZarrsCodecPipeline"}):
        return zarr.open_array(path, mode="r")[:]


@pytest.mark.parametrize("reader", [by_tensorstore, by_zarrs, lambda path: zarr.open_array(path, mode="r")[:]])
@pytest.mark.parametrize("compresses", [True, False])
def test_other_readers_get_the_values_and_the_times(reader, compresses, tmp_path):
    data = planted(2048, 64, gaps=0)
    if not compresses:
        data[:] = 10.0 ** np.random.default_rng(0).uniform(-300, 0, data.shape)
    ingest(data, store := tmp_path / "store")
    assert ((store / "value/c/0/0").stat().st_size < data.to_numpy().nbytes) == compresses
    np.testing.assert_array_equal(reader(store / "value"), data)
    np.testing.assert_array_equal(reader(store / "time"), data.index.as_unit("us").asi8)


def test_a_dataset_that_was_opened_before_trims_fails_rather_than_read_other_cells(disk_or_s3):
    data, store = planted(90, 4, gaps=0), f"{disk_or_s3}/store"
    table = long_form(data).assign(
        kind=lambda table: table["unique_id"] + " kind", heat=lambda table: table["ds"].dt.hour
    )
    ingest(table, store, attributes=["kind"], covariates=["heat"])
    opened = xr.open_zarr(zarr_store(Location.of(store)), chunks=None)
    for turn in range(3):
        trim(store, before=data.index[5 * turn + 5], series=[f"s{turn}"])
        for name in ("value", "heat"):
            with pytest.raises((RuntimeError, ValueError)):
                opened[name].to_numpy()
        with suppress(RuntimeError, ValueError):  # an older xarray loads words as it opens the store
            assert opened["kind"].to_numpy().tolist() == [f"{name} kind" for name in data]
    assert_same_panel(read(store), data.iloc[15:, 3:])


@pytest.mark.filterwarnings("ignore:Object at .tsar")
@pytest.mark.parametrize("gap", [0, 5])
def test_rows_that_xarray_appends_keep_their_times(gap, tmp_path, monkeypatch):
    monkeypatch.setattr("tsar_dask.data.store.appending.store_chunks", lambda _: (8, 8))
    data = planted(30, 2, gaps=0)
    ingest(data.iloc[:8], store := tmp_path / "store")
    dataset(data.iloc[8 + gap : 18]).drop_vars("series").to_zarr(store, append_dim="time")
    opened, expected = open_panel(store, ReadOptions()), data.drop(data.index[8 : 8 + gap]).reindex(data.index)
    with pytest.raises(TsarError, match="ingest OLD NEW") if gap else nullcontext():
        ingest(data.iloc[18:], store, append=True)
    np.testing.assert_array_equal(opened.read().T, expected.iloc[:18])
    ingest(store, tmp_path / "new")
    assert_same_panel(read(tmp_path / "new"), expected.iloc[: 18 if gap else 30])


def test_a_covariate_that_is_shared_no_more_can_be_trimmed(disk_or_s3):
    table = long_form(data := planted(90, 2, gaps=0)).assign(heat=lambda table: table["ds"].dt.hour)
    ingest(table, store := f"{disk_or_s3}/store", covariates=["heat"])
    ingest(table.assign(heat=table["y"]), store, append=True, overwrite=True)
    trim(store, before=data.index[5])
    assert_same_panel(stored_frame(store, "heat"), data.iloc[5:])


@pytest.mark.filterwarnings("ignore:Object at .tsar")
@pytest.mark.parametrize("keeps_attributes", [True, False])
def test_what_xarray_adds_survives_and_stays_in_line(keeps_attributes, tmp_path):
    data = planted(90, 4, tz="Europe/Zurich")
    ingest(data.iloc[:60, :3], store := tmp_path / "store")
    zarr.open_array(store / "value").attrs["units"] = "kW"
    added = {"capacity": ("series", [1.0, 2, 3]), "is_solar": ("series", [True, False, True]), "fee": 7.0}
    xr.Dataset(added, attrs=xr.open_zarr(store).attrs if keeps_attributes else {}).to_zarr(store, mode="a")
    ingest(data.iloc[60:, :3], store, append=True)
    trim(store, before=data.index[10])
    assert xr.open_zarr(store)["is_solar"].sel(series="s1").values.tolist() is False
    with pytest.warns(TsarWarning, match="'is_solar'.*no longer lines up"):
        ingest(data.iloc[10:], store, append=True)
    np.testing.assert_array_equal(xr.open_zarr(store)["capacity"].to_pandas()[data.columns], [1, 2, 3, np.nan])
    with pytest.warns(TsarWarning, match="'capacity'.*no longer lines up"):
        trim(store, series=["s0"])
    for consolidated in (True, False):
        found = xr.open_zarr(store, consolidated=consolidated)
        assert "series" not in (*found["capacity"].dims, *found["is_solar"].dims)
        assert found["is_solar"].values.tolist() == [True, False, True]
        assert (found["fee"].values, found["value"].attrs["units"]) == (7, "kW")
    assert_same_panel(read(store), data.iloc[10:, 1:])
    with pytest.raises(TsarError, match="Another program has added 'fee'"):
        ingest(long_form(data.iloc[10:, 1:]).assign(fee=1.0), store, append=True, covariates=["fee"])


@pytest.mark.filterwarnings("ignore:Object at .tsar")
@pytest.mark.parametrize("keeps_attributes", [True, False])
def test_a_store_that_xarray_has_left_unconsolidated_is_still_ours(keeps_attributes, tmp_path):
    table = long_form(data := planted(90, 3, gaps=0)).assign(price=lambda table: 2 * table["y"])
    ingest(table[table["ds"] < data.index[60]], store := tmp_path / "store", covariates=["price"])
    added = xr.Dataset(
        {"capacity": ("series", [1.0, 2, 3])}, attrs=xr.open_zarr(store).attrs if keeps_attributes else {}
    )
    added.to_zarr(store, mode="a", consolidated=False)
    ingest(store, tmp_path / "copy")
    assert_same_panel(stored_frame(tmp_path / "copy", "price"), 2 * data.iloc[:60])
    ingest(table, store, append=True)
    assert_same_panel(stored_frame(store, "price"), 2 * data)
    assert xr.open_zarr(store, consolidated=True)["capacity"].values.tolist() == [1, 2, 3]


@pytest.mark.filterwarnings("ignore:Object at .tsar")
def test_rows_that_zarr_has_added_without_telling_the_root_are_not_written_over(data, tmp_path):
    ingest(data.iloc[:100], store := tmp_path / "store")
    group = zarr.open_group(store, use_consolidated=False)
    group["value"].append(data.iloc[100:110].to_numpy())
    group["time"].append(data.index[100:110].as_unit("us").asi8)
    with pytest.raises(TsarError, match="consolidate_metadata"):
        ingest(data.iloc[110:], store, append=True)
    zarr.consolidate_metadata(store)
    ingest(data.iloc[110:], store, append=True)
    assert_same_panel(read(store), data)


@pytest.mark.filterwarnings("ignore:Object at .tsar")
def test_a_variable_from_a_dataset_that_was_opened_before_an_append(data, tmp_path):
    ingest(data.iloc[:100], store := tmp_path / "store")
    opened = xr.open_zarr(store).assign(height=("series", np.arange(data.shape[1])))
    ingest(data.iloc[100:200], store, append=True)
    opened[["height"]].to_zarr(store, mode="a")
    ingest(data.iloc[200:], store, append=True)
    assert_same_panel(read(store), data)
    assert xr.open_zarr(store)["height"].values.tolist() == list(range(data.shape[1]))
