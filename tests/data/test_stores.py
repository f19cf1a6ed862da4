"""Other people's stores, and appending to ours."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from kills import killed_at_write
from panels import assert_same_panel, dataset, long_form, planted, stored_frame
from processes import TSAR_DASK, running
from storage import contents, read, restore

from tsar_dask import TsarError, TsarWarning, ingest, trim
from tsar_dask.data.location import Location
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.sources import open_panel
from tsar_dask.data.store import changes, undo


@pytest.fixture
def counts():
    data = planted(60, 3, gaps=0.1).round(1) - 18
    data.iloc[5] = 0
    return data


@pytest.mark.parametrize("zarr_format", [2, 3])
class TestForeignStores:
    def test_other_names_orders_and_one_variable_per_series(self, counts, zarr_format, tmp_path):
        renamed = dataset(counts).rename(value="kW", time="when", series="meter").transpose()
        for name, source in {"renamed": renamed, "apart": counts.rename_axis("t").to_xarray()}.items():
            source.to_zarr(tmp_path / name, zarr_format=zarr_format, consolidated=name == "apart")
            assert_same_panel(read(tmp_path / name)[counts.columns], counts)

    @pytest.mark.parametrize("offset", [{}, {"add_offset": 7.0}])
    def test_packed_integers(self, counts, zarr_format, offset, tmp_path):
        packing = {"dtype": "int16", "scale_factor": 0.1, "_FillValue": -9999} | offset
        dataset(counts).to_zarr(tmp_path / "packed", zarr_format=zarr_format, encoding={"value": packing})
        assert_same_panel(read(tmp_path / "packed"), counts, 1e-9)
        ingest(tmp_path / "packed", tmp_path / "copy")
        assert_same_panel(stored_frame(tmp_path / "copy"), counts, 1e-9)

    def test_a_fill_value_of_zero_hides_no_zero_and_invents_none(self, counts, zarr_format, tmp_path):
        dataset(counts).drop_vars("value").to_zarr(tmp_path, zarr_format=zarr_format, consolidated=False)
        names = ("time", "series")
        labels = {"dimension_names": names} if zarr_format == 3 else {"attributes": {"_ARRAY_DIMENSIONS": names}}
        array = zarr.open_group(tmp_path).create_array(
            "value", shape=(60, 3), chunks=(20, 3), dtype=float, fill_value=0, **labels
        )
        array[:40] = counts.to_numpy()[:40]
        with pytest.raises(TsarError, match="--unwritten"):
            read(tmp_path)
        assert_same_panel(read(tmp_path, unwritten="gap"), counts.iloc[:40].reindex(counts.index))
        assert_same_panel(read(tmp_path, unwritten="zero"), counts.iloc[:40].reindex(counts.index, fill_value=0))
        array[40:] = counts.to_numpy()[40:]
        assert_same_panel(read(tmp_path), counts)


def test_groups_that_hold_no_panel_and_damaged_chunks_are_refused(counts, tmp_path):
    zarr.create_group(tmp_path / "bare").create_array("x", shape=(3, 3), dtype=float)
    xr.Dataset({"value": (("a", "b"), np.ones((3, 3)))}).to_zarr(tmp_path / "timeless")
    ingest(counts, tmp_path / "damaged")
    (tmp_path / "damaged/value/c/0/0").write_bytes(b"not a chunk")
    for name, message in {
        "bare": "not a readable store",
        "timeless": "no time index",
        "damaged": "cannot be read",
    }.items():
        with pytest.raises(TsarError, match=message):
            read(tmp_path / name)


def test_our_store_rewritten_by_xarray_is_foreign(tmp_path):
    data = planted(200, 2, tz="Asia/Tokyo")
    ingest(data, tmp_path / "ours")
    xr.open_zarr(tmp_path / "ours").isel(time=slice(None, None, 2)).drop_encoding().to_zarr(tmp_path / "theirs")
    assert_same_panel(read(tmp_path / "theirs"), data.iloc[::2])
    with pytest.raises(TsarError, match="not written by `ingest`"):
        ingest(data, tmp_path / "theirs", append=True)


class TestAppend:
    @pytest.fixture
    def whole(self):
        return planted(80, 3, gaps=0, tz="Europe/Zurich").round(3)

    @pytest.fixture
    def first(self, whole):
        first = whole.iloc[:50, :2].copy()
        first.iloc[10:15, 0] = np.nan
        return first

    @pytest.fixture
    def store(self, first, place):
        ingest(first, f"{place}/store")
        return f"{place}/store"

    def test_later_rows_new_series_and_late_values_once_only(self, store, whole):
        summary = ingest(whole, store, append=True)
        assert "Added 30 rows, 1 series and 5 late values" in summary["notes"]
        assert_same_panel(stored_frame(store), whole)
        before = contents(store)
        ingest(whole, store, append=True)
        ingest(whole.iloc[20:30].mask(whole > 20), store, append=True)
        assert contents(store) == before

    def test_refusals_change_nothing(self, store, whole):
        before = contents(store)
        for data, options, message in [
            (whole, {}, "--append"),
            (whole + 1, {"append": True}, "change stored values.*--overwrite"),
            (whole.shift(-3, freq="h"), {"append": True}, "before the store"),
            (whole.shift(freq="7min"), {"append": True}, "off the grid"),
            (whole.iloc[:1].shift(freq="70000D"), {"append": True}, "mistyped"),
        ]:
            with pytest.raises(TsarError, match=message):
                ingest(data, store, **options)
        assert contents(store) == before

    def test_a_reader_keeps_the_panel_that_it_opened(self, store, first, whole):
        panel = open_panel(store, ReadOptions())
        ingest(whole, store, append=True)
        ingest(whole + 1, store, append=True, overwrite=True)
        np.testing.assert_array_equal(panel.read().T, first)
        np.testing.assert_array_equal(panel.read(np.array([1, 0]), slice(8, 12)).T, first.iloc[8:12, ::-1])
        assert_same_panel(read(store), whole + 1)

    def test_after_a_kill_at_any_write_the_store_is_whole_and_the_command_completes(
        self, disk_or_s3, first, whole, tmp_path
    ):
        whole.to_csv(tmp_path / "new.csv")
        ingest(first, store := f"{disk_or_s3}/store")
        before = contents(store)
        for write in range(1, 40, 3):
            if not killed_at_write(write, "ingest", tmp_path / "new.csv", store, "--append"):
                break
            assert_same_panel(read(store), first)
            assert_same_panel(stored_frame(store).where(first.notna()), first)
            ingest(whole.iloc[-1:], store, append=True)  # which brings all of the killed one's cells to light, or none
            assert read(store).count().sum() in (first.count().sum() + 3, whole.size)
            ingest(tmp_path / "new.csv", store, append=True)
            assert_same_panel(stored_frame(store), whole)
            restore(store, before)
        assert 12 < write < 39

    @pytest.mark.parametrize("write", [4, 14])
    def test_a_killed_first_ingest_is_completed(self, write, whole, disk_or_s3, tmp_path):
        whole.to_csv(source := tmp_path / "new.csv")
        assert killed_at_write(write, "ingest", source, f"{disk_or_s3}/store")
        with pytest.raises(TsarError, match="still being written" if write > 9 else "no store"):
            read(f"{disk_or_s3}/store")
        ingest(source, f"{disk_or_s3}/store")
        assert stored_frame(f"{disk_or_s3}/store").to_numpy().tolist() == whole.to_numpy().tolist()

    def test_writers_at_once_lose_nothing(self, store, first, tmp_path):
        news = [
            planted(60 + 5 * n, 1, seed=n, gaps=0, tz="Europe/Zurich").round(3).add_prefix(f"{n}") for n in range(4)
        ]
        news[0].to_csv(tmp_path / "0.csv")
        with (
            running([TSAR_DASK, "ingest", tmp_path / "0.csv", store, "--append", "--allow-new-series"]) as process,
            ThreadPoolExecutor() as pool,
        ):
            list(pool.map(lambda new: ingest(new, store, append=True, allow_new_series=True), news[1:]))
            assert process.wait(60) == 0
        expected = pd.concat([first, *news], axis=1, sort=True)
        assert_same_panel(stored_frame(store)[expected.columns], expected)


def test_a_slow_installer_does_not_bring_back_what_a_later_change_has_overwritten(bucket, monkeypatch):
    data, store, installs, install = planted(30, 2, gaps=0), f"{bucket}/store", [], changes.install
    ingest(data, store)
    monkeypatch.setattr(changes, "install", lambda *given: installs.append(given) or install(*given))
    monkeypatch.setattr(Location, "discard", lambda _: None)  # as if each writer died before it swept
    for factor in (2, 3):
        ingest(factor * data, store, append=True, overwrite=True)
    install(*installs[0])
    np.testing.assert_array_equal(stored_frame(store), 3 * data)


def test_a_reader_keeps_the_values_and_the_covariates_that_it_opened(tmp_path):
    data = planted(30, 2, gaps=0)
    table = long_form(data).assign(price=long_form(-data)["y"])
    ingest(table, store := tmp_path / "store", covariates=["price"])
    panel = open_panel(store, ReadOptions(covariates=["price"]))
    ingest(table.assign(y=1.0, price=2.0), store, append=True, overwrite=True)
    np.testing.assert_array_equal(panel.read_layers(), [data.T, -data.T])


def test_a_large_overwrite_is_undone_from_the_parts_that_a_reader_needs(tmp_path, monkeypatch):
    monkeypatch.setattr("tsar_dask.data.store.appending.store_chunks", lambda _: (8, 8))
    monkeypatch.setattr(undo, "CELLS_PER_PART", 100)
    data, store = planted(30, 20, gaps=0), tmp_path / "store"
    table = long_form(data).assign(price=long_form(-data)["y"])
    ingest(table, store, covariates=["price"])
    panel = open_panel(store, ReadOptions(covariates=["price"]))
    ingest(table.assign(y=1.0, price=2.0), store, append=True, overwrite=True)
    np.testing.assert_array_equal(panel.read_layers(), [data.T, -data.T])
    (last := max((store / ".tsar/undo").glob("*/[0-9]*.npz"), key=lambda path: int(path.stem))).unlink()
    assert int(last.stem) > 5
    np.testing.assert_array_equal(panel.read(np.array([9, 2]), slice(7, 25)), data.iloc[7:25, [9, 2]].T)
    with pytest.raises(TsarError):
        panel.read_layers()
    trim(store, before=data.index[1])
    assert not list((store / ".tsar/undo").iterdir())


def test_an_append_touches_only_the_chunks_of_its_rows(bucket, s3_server):
    data = planted(7000, 70, gaps=0)
    ingest(data.iloc[:-5], f"{bucket}/store")
    s3_server.requests.clear()
    ingest(data.iloc[-5:], f"{bucket}/store", append=True)
    assert {path.split("/value/c/")[1] for _, path in s3_server.requests if "/value/c/" in path} == {"3/0", "3/1"}


def test_a_conflict_between_requests_is_tried_again(bucket, s3_server, counts):
    conflicts = iter([(409, "ConditionalRequestConflict")] * 2)
    s3_server.fault = lambda method, path: (
        method == "PUT" and path.endswith("store/zarr.json") and next(conflicts, None)
    )
    ingest(counts, f"{bucket}/store")
    assert next(conflicts, None) is None
    assert_same_panel(read(f"{bucket}/store"), counts)


def test_deletes_that_s3_refuses_within_a_success_are_noticed(bucket, s3_server, counts):
    s3_server.fault = lambda method, path: method == "POST" and (200, "AccessDenied")
    with pytest.warns(TsarWarning, match="Cannot delete.*Access was refused"):
        ingest(counts, f"{bucket}/store")
    assert_same_panel(read(f"{bucket}/store"), counts)
