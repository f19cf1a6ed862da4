import json

import pandas as pd
import pytest
from kills import killed_at_write
from panels import assert_same_panel, dataset, planted, stored_frame
from storage import contents, read, restore

from tsar_dask import TsarError, impute, ingest, retrain, trim, tsar
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.sources import open_panel

WHOLE = planted(80, 4, tz="Europe/Zurich")


def mistyped(data, row, year):
    return data.set_axis(data.index.delete(row).insert(row, data.index[row].replace(year=year)))


def test_rows_and_series_go_and_the_store_takes_appends_and_further_trims(place, cli):
    ingest(WHOLE.iloc[:70], store := f"{place}/store")
    summary = trim(store, before=WHOLE.index[10], after="2024-01-03 11:30", series=["s1"])
    assert summary["notes"] == ["Removed 20 rows and 1 series"]
    assert_same_panel(stored_frame(store), WHOLE.iloc[10:60].drop(columns="s1"))
    assert not any(content for path, content in contents(store).items() if "/c/" in path)
    ingest(WHOLE.iloc[75:], store, append=True)
    assert cli("trim", store, "--series", "s0").code == 0
    expected = pd.concat([WHOLE.iloc[10:60].drop(columns="s1"), WHOLE.iloc[75:]]).reindex(WHOLE.index[10:])
    for found in (stored_frame(store), read(store)):
        assert_same_panel(found, expected[["s2", "s3", "s1"]])


def test_a_gap_stays_a_gap_where_an_earlier_trim_has_emptied_a_chunk(cloud, monkeypatch):
    monkeypatch.setattr("tsar_dask.data.store.appending.store_chunks", lambda _: (8, 8))
    data = WHOLE.iloc[:32].copy()
    data.iloc[12:28] = float("nan")  # two chunks long, so that it fills one however a trim cuts them
    ingest(data, store := f"{cloud}/store")
    for start in (4, 8):  # which moves the gap to a chunk that held values
        trim(store, before=data.index[start])
    assert_same_panel(read(store), data.iloc[8:])
    # Other programs have no manifest to tell them so, and fail on a chunk of no bytes.
    assert min(len(chunk) for key, chunk in contents(store).items() if key.startswith("/value/c/")) > 0


def test_refusals_change_nothing(tmp_path):
    ingest(WHOLE, store := tmp_path / "store")
    before = contents(store)
    for options, message in [
        ({}, "Nothing is named"),
        ({"before": "2030-01-01"}, "remove all"),
        ({"series": list(WHOLE)}, "remove all"),
        ({"series": ["s9"]}, "unknown series"),
        ({"after": "soon"}, "not one clear time"),
    ]:
        with pytest.raises(TsarError, match=message):
            trim(store, **options)
    assert trim(store, after="2030-01-01")["rows"] == 80
    assert contents(store) == before
    dataset(planted()).to_zarr(tmp_path / "foreign")
    with pytest.raises(TsarError, match="not written by `ingest`"):
        trim(tmp_path / "foreign", series=["s0"])


def test_a_reader_that_a_trim_overtakes_is_told(place):
    ingest(WHOLE, f"{place}/store")
    panel = open_panel(f"{place}/store", ReadOptions())
    trim(f"{place}/store", series=["s0"])
    with pytest.raises(TsarError, match="trimmed"):
        panel.read()


def test_the_mask_of_an_imputed_store_is_trimmed_with_it(model, data, tmp_path):
    impute(model, data, tmp_path / "filled", level=[80], edges=True)
    low = stored_frame(tmp_path / "filled", "value-lo-80")
    trim(tmp_path / "filled", before=data.index[100], series=["s0"])
    assert (stored_frame(tmp_path / "filled", "filled") == data.iloc[100:, 1:].isna()).all().all()
    assert (stored_frame(tmp_path / "filled", "value-lo-80") == low.iloc[100:, 1:]).all().all()


def test_after_a_kill_every_reader_sees_the_old_store_or_the_new(disk_or_s3):
    ingest(WHOLE, store := f"{disk_or_s3}/store")
    before, sizes = contents(store), set()
    for write in range(1, 60, 6):
        if not killed_at_write(write, "trim", store, "--before", WHOLE.index[10]):
            break
        for found in (stored_frame(store), read(store)):
            sizes.add(len(found))
            assert_same_panel(found, WHOLE.iloc[-len(found) :])
        trim(store, before=WHOLE.index[10])
        assert_same_panel(stored_frame(store), WHOLE.iloc[10:])
        restore(store, before)
    assert sizes == {70, 80}


@pytest.mark.parametrize(
    ("rows", "freq", "typos"),
    [
        (26_000, "h", {100: 2052}),
        (365, "D", {100: 2052}),
        (60, "MS", {5: 2205}),
        (365, "D", {3: 2004, 9: 2042, 50: 2052}),
    ],
)
def test_a_mistyped_year_is_refused_unless_it_is_real(rows, freq, typos, tmp_path):
    data = planted(rows, 1, freq=freq)
    for row, year in typos.items():
        data = mistyped(data, row, year)
    for attempt in (lambda: ingest(data, tmp_path / "store"), lambda: tsar(data, 2, 1)):
        with pytest.raises(TsarError, match=r"mistyped.*--allow-jumps"):
            attempt()
    assert ingest(data, tmp_path / "store", read={"allow_jumps": True})["end"] == str(data.index.max())


def test_outages_and_a_stores_usual_gaps_are_no_jumps(tmp_path):
    data = planted(24 * 800, 1)
    summers = data[data.index.month == 7]
    ingest(summers.loc["2024":"2025"], tmp_path / "store")
    ingest(summers.loc["2025"].iloc[:24].shift(freq="365D"), tmp_path / "store", append=True)
    ingest(data.iloc[:1000], tmp_path / "other")
    assert ingest(data.iloc[1400:1401], tmp_path / "other", append=True)["rows"] == 1401


def test_a_mistyped_append_is_refused_and_one_that_got_in_can_be_trimmed(data, cli, tmp_path):
    ingest(data.iloc[:-24], store := tmp_path / "store")
    for slip in (mistyped(data.iloc[-24:], 5, 2025), data.iloc[-24:].shift(freq="366D")):
        with pytest.raises(TsarError, match="mistyped"):
            ingest(slip, store, append=True)
    slip.to_csv(tmp_path / "slip.csv")
    assert cli("ingest", tmp_path / "slip.csv", store, "--append", "--allow-jumps").code == 0
    (job := tmp_path / "job.toml").write_text('source = "store"\nregistry = "r"\nmodel = {past = 4, future = 2}')
    assert cli("trim", store, "--after", data.index[-25]).code == 0
    assert json.loads((store / "zarr.json").read_text())["attributes"]["longest_leap"] == 1
    assert retrain(job)["status"] == "published"
