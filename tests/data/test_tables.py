"""Exports as people save them read the same as clean ones."""

import bz2
import gzip
import io
import itertools
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from panels import (
    assert_same_forecast,
    assert_same_panel,
    dataset,
    frame,
    long_form,
    planted,
    stored_frame,
)
from spellings import exports
from storage import read

from tsar_dask import TsarError, ingest, tsar

CLEAN = frame([[1.5, 1000], [np.nan, 2000.25], [-3, 0]], start="2024-03-13 22:00").set_axis(["a", "b"], axis=1)
T0, T1, T2 = "2024-03-13 22:00", "2024-03-13 23:00", "2024-03-14 00:00"
TEXT = f"time,a,b\n{T0},1.5,1000\n{T1},,2000.25\n{T2},-3,0\n"


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


def with_times(*times):
    return TEXT.replace(T0, times[0]).replace(T1, times[1]).replace(T2, times[2])


def zipped(text):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("export.csv", text)
    return content.getvalue()


@pytest.mark.filterwarnings("ignore:.*(skipped|merged|Short rows|guessed):tsar_dask.TsarWarning")
@given(exports())
def test_any_panel_in_any_spelling_reads_back_the_same(tmp_path_factory, export):
    file = tmp_path_factory.getbasetemp() / "export.csv"
    file.write_bytes(export.content)
    found = read(file, **export.options)
    assert_same_panel(found[export.panel.columns], export.panel)
    assert len(found.columns) == len(export.panel.columns)


@pytest.mark.filterwarnings("ignore:.*(skipped|merged|Short rows):tsar_dask.TsarWarning")
@pytest.mark.parametrize(
    "content",
    [
        *(pack(TEXT.encode()) for pack in (gzip.compress, bz2.compress, lzma.compress)),
        pa.compress(TEXT.encode(), "zstd", asbytes=True),
        zipped(TEXT),
        TEXT.encode("utf-16-le"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("\n", ",\n"),
        TEXT.replace("0\n", "0,\n").replace("5\n", "5,\n"),
        "sep=,\n" + TEXT,
        "Load report,,\nExported,2024-04-01,\n,,\n" + TEXT + ",,\nTotal,-1.5,3000.25\nSource: the meter\n",
        TEXT.replace("b\n", "b\n,kW,kW\n"),
        TEXT + TEXT,
        TEXT.replace("time", ""),
        TEXT.replace(",,", ",#N/A,").replace("-3", "−3"),
        TEXT.replace("1000", '"1,000"').replace("2000.25", '"2,000.25"'),
        TEXT.replace("1000", "1 000").replace("2000.25", "2'000.25"),
        CLEAN.reset_index(names="Timestamp").to_csv(),
        CLEAN.assign(TIME=CLEAN.index).to_csv(index=False),
        long_form(CLEAN).assign(unit="kW").rename(columns={"unique_id": "Unique ID", "y": "Y"}).to_csv(index=False),
        long_form(CLEAN)[["unique_id", "ds", "y"]].to_csv(index=False) + "Total,,2998.75\n",
        with_times("13.03.2024 22:00", "13.03.2024 23:00", "13.03.2024 24:00"),
        with_times("3/13/24 10:00 p.m.", "3/13/24 11 PM", "3/14/24"),
        with_times('"Wed, Mar 13, 2024 10:00 PM"', "13 March 2024 23:00", "14-Mar-24 00:00"),
        with_times("20240313T220000", "20240313T230000", "20240314T000000"),
        with_times("2024031322", "2024031323", "2024031400"),
        with_times("45364.9166666667", "45364.9583333333", "45365"),
        with_times("2024-03-13,22:00", "2024-03-13,23:00", "2024-03-14,00:00").replace("time", "Date,Time"),
        with_times("2024-03-13,22", "2024-03-13,23", "2024-03-13,24").replace("time", "date,hour"),
    ],
    ids=map(str, itertools.count()),
)
def test_spellings(content, saved):
    assert_same_panel(read(saved(content)), CLEAN)


@pytest.mark.parametrize(
    "times",
    [
        ("1710367200", "1710370800", "1710374400"),
        ("1710367200000", "1710370800000", "1710374400000"),
        ("2024-03-13T22:00:00Z", "2024-03-14T00:00+01:00", "2024-03-13 19:00:00-0500"),
    ],
)
def test_instants(times, saved):
    assert_same_panel(read(saved(with_times(*times))), CLEAN.tz_localize("UTC"))


@pytest.mark.filterwarnings("ignore:.*guessed as cp1251:tsar_dask.TsarWarning")
@pytest.mark.parametrize(("name", "encoding"), [("Zürich €", "cp1252"), ("Москва центр подстанция", "cp1251")])
def test_code_pages(name, encoding, saved):
    assert read(saved(TEXT.replace(",a,", f",{name},").encode(encoding))).columns[0] == name


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Plzeň", "cp1250"),
        ("Łódź", "cp1250"),
        ("Москва", "cp1251"),
        ("Zürich", "cp1252"),
        ("Wasser m³", "cp1252"),
        ("東京の店舗", "cp932"),
    ],
)
def test_a_code_page_is_detected_and_can_be_named(name, encoding, saved):
    file = saved(TEXT.replace(",a,", f",{name},").encode(encoding))
    assert read(file).columns[0] == read(file, encoding=encoding).columns[0] == name


def test_evidence_late_in_a_file_counts_for_all_of_it(saved, monkeypatch):
    monkeypatch.setattr("tsar_dask.data.tables.encodings.BLOCK_BYTES", 200)
    times = pd.date_range("2024-01-01", periods=30).strftime("%d/%m/%Y")
    rows = [f"{time}\tplain\t1.000" for time in times] + [f"{times[-1]}\tZürich\t2,5"]
    found = read(saved("\n".join(["ds\tunique_id\ty", *rows]).encode("cp1252")))
    assert found.iloc[-1].to_dict() == {"plain": 1000, "Zürich": 2.5}
    assert found.index[1] == pd.Timestamp("2024-01-02")


@pytest.mark.filterwarnings("ignore:(Sheets|Lines|Columns) skipped:tsar_dask.TsarWarning")
@pytest.mark.parametrize("form", ["wide", "long"])
def test_parquet_excel_and_netcdf(form, tmp_path):
    table = long_form(CLEAN) if form == "long" else CLEAN.reset_index(names="When")
    table.to_parquet(tmp_path / "a.parquet")
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"About": ["nothing"]}).to_excel(book, sheet_name="Notes")
        table.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        book.sheets["Data"]["A1"] = "A title"
    dataset(CLEAN).to_netcdf(tmp_path / "a.nc", engine="scipy" if form == "long" else "h5netcdf")
    for name in ("a.parquet", "a.xlsx", "a.nc"):
        assert_same_panel(read(tmp_path / name), CLEAN)


@pytest.mark.filterwarnings("ignore:Identical repeated:tsar_dask.TsarWarning")
def test_files_may_split_a_panel_by_time_and_by_series(place):
    from tsar_dask.data.location import Location

    (Location.of(place) / "parts/1.csv").write(CLEAN.iloc[:2].to_csv().encode())
    (Location.of(place) / "parts/2.csv").write(CLEAN[["a"]].iloc[2:].to_csv(sep=";", decimal=",").encode())
    (Location.of(place) / "parts/3.parquet").write(long_form(CLEAN[["b"]]).to_parquet())
    for source in (f"{place}/parts/*", f"{place}/parts"):
        assert_same_panel(read(source), CLEAN)


def test_long_frames_of_any_library_fit_and_predict(model, data):
    import dask.dataframe as dd
    import polars as pl

    long = long_form(data)
    indexed = long.astype({"unique_id": "category"}).set_index(["unique_id", "ds"])
    tables = [
        long,
        indexed,
        dd.from_pandas(long, 3),
        dd.from_pandas(data, 3),
        pa.table(long),
        pl.from_pandas(long).lazy(),
    ]
    for table in tables:
        assert_same_forecast(model.predict(table), model.predict(data))
    named = long.set_axis(["when", "who", "kW"], axis=1)
    columns = {"time_column": "when", "series_column": "who", "value_column": "kW"}
    assert_same_forecast(tsar(named, 12, 6, read=columns).predict(named, read=columns), model.predict(data), 1e-9)


@pytest.mark.filterwarnings(
    "ignore:(Conflicting readings merged|Identical repeated|Columns skipped):tsar_dask.TsarWarning"
)
@pytest.mark.parametrize(
    ("content", "flag", "options", "expected"),
    [
        ("time,a\n01/02/2024,1\n01/03/2024,2\n", "--date-order", {"date_order": "day-first"}, [1, 2]),
        (f"time;a\n{T0};1.234\n{T1};2.500\n", "--decimal", {"decimal": ","}, [1234, 2500]),
        (
            f"time,a\n{T0},offline\n{T1},-999\n{T2},1\n",
            "--missing",
            {"missing": ["offline", -999]},
            [np.nan, np.nan, 1],
        ),
        (f"time,a\n{T0},1\n{T0},3\n{T1},5\n", "--duplicates", {"duplicates": "mean"}, [2, 5]),
        (f"time,a\n{T0},1\n{T0},3\n{T0},1\n{T1},5\n", "--duplicates", {"duplicates": "last"}, [1, 5]),
        (f"time,site,kW\n{T0},x,1\n{T1},x,2\n", "--series-column", {"series_column": "site"}, [1, 2]),
        (f"time,state,a\n{T0},checked,1\n{T1},,2\n", "--skip-column", {"skip_columns": ["State"]}, [1, 2]),
        ("when,a\nd1 y2024,1\nd2 y2024,2\n", "--time-column", {"time_format": "d%j y%Y"}, [1, 2]),
        (f"time,a\n{T0} EDT,1\n{T1} EDT,2\n", "--timezone", {"timezone": "America/New_York"}, [1, 2]),
    ],
)
def test_what_is_unclear_names_the_option_that_settles_it(content, flag, options, expected, saved):
    with pytest.raises(TsarError, match=flag):
        read(saved(content))
    np.testing.assert_array_equal(read(saved(content), **options).iloc[:, 0], expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no row with two or more cells"),
        ("time,meter\n2024-01-01,a\n2024-01-01,b\n", "times and names but no values"),
        ("time,a\n", "no rows"),
        (TEXT.split("\n", 1)[1], "no header"),
        ("a,b\n1,2\n3,4\n", "no time index"),
        (TEXT.replace(",b", ",a"), "repeated"),
        (TEXT.replace(",b", ","), "values but no name"),
        (TEXT + f"{T2},1,2,3\n", "more cells than its header"),
        (with_times("13/03/2024 22:00", "03/13/2024 23:00", "14/03/2024 00:00"), "cannot be read as times"),
        (TEXT.replace(",", ";").replace("2000.25", "2000,25"), "decimal mark"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-12], "cut short"),
        (TEXT.replace(",a,b", ",Zürich,Genève").encode() + b"\xa0", "cannot be read as utf-8"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a table"),
    ],
)
def test_broken_files_leave_no_store(content, message, saved, tmp_path):
    with pytest.raises(TsarError, match=message):
        ingest(saved(content), tmp_path / "store")
    assert not (tmp_path / "store").exists()


@pytest.mark.filterwarnings("ignore:(Readings resampled|Identical repeated):tsar_dask.TsarWarning")
@pytest.mark.parametrize("step", ["1h", "1D", "W", "MS", "ME"])
@pytest.mark.parametrize("rule", ["mean", "sum", "last"])
def test_resampling_agrees_with_pandas(step, rule):
    rng = np.random.default_rng(0)
    times = pd.Timestamp("2024-01-03") + pd.to_timedelta(np.sort(rng.choice(6_000_000, 400, replace=False)), "s")
    data = pd.DataFrame({"a": rng.standard_normal(400)}, times)
    bins = data.resample("W-MON", label="left", closed="left") if step == "W" else data.resample(step)
    expected = bins.agg(rule).where((bins.count() > 0) | (rule == "sum"))
    found = read(data.sample(frac=1, random_state=0), step=step, resample=rule)
    assert_same_panel(found[1:-1], expected[1:-1], 1e-12)  # the ends may be parts of periods


@pytest.mark.filterwarnings("ignore:Readings resampled:tsar_dask.TsarWarning")
def test_jitter_snaps_to_the_nearest_time():
    jittered = CLEAN.set_axis(CLEAN.index + pd.to_timedelta([2, -3, 1], "s"))
    assert_same_panel(read(jittered, step="1h", resample="nearest"), CLEAN)


class TestClockChanges:
    ZONE = "America/New_York"

    @pytest.fixture
    def truth(self):
        return planted(6000, 2, start="2023-03-08", tz=self.ZONE).round(3)

    @pytest.mark.parametrize("at_end", [False, True])
    @pytest.mark.parametrize("backward", [False, True])
    def test_a_named_zone_puts_every_hour_on_its_instant(self, truth, at_end, backward, saved, tmp_path):
        shift = pd.Timedelta(hours=int(at_end))
        labelled = truth.set_axis((truth.index - shift).tz_localize(None) + shift)
        file = saved((labelled[::-1] if backward else labelled).to_csv())
        ingest(file, tmp_path / "store", read={"timezone": self.ZONE})
        assert_same_panel(stored_frame(tmp_path / "store"), truth)

    def test_a_forecast_across_a_change_has_the_right_times(self, truth):
        naive = truth.loc[:"2023-11-04 22:00"].tz_localize(None)
        found = tsar(naive, 4, 6, timezone=self.ZONE).forecast(naive)["ds"][:6]
        assert found.dt.strftime("%H%z").tolist() == ["23-0400", "00-0400", "01-0400", "01-0500", "02-0500", "03-0500"]

    def test_without_a_zone_the_signs_are_pointed_out(self, truth, tmp_path):
        with pytest.raises(TsarError, match=r"clock change.*--timezone"):
            ingest(truth.tz_localize(None), tmp_path / "store")
        notes = ingest(truth.iloc[:500].tz_localize(None), tmp_path / "store")["notes"]
        assert any("clocks change" in note and "--timezone" in note for note in notes)

    def test_times_that_the_zone_skips_are_refused(self, truth):
        with pytest.raises(TsarError, match=r"do not exist.*UTC"):
            read(truth.tz_convert(None), timezone=self.ZONE)


def test_ingest_reports_what_it_understood_merged_and_skipped(saved, tmp_path):
    summary = ingest(saved("A title\n" + TEXT + f"{T0},1.5,inf\n,,\n"), tmp_path / "store")
    notes = summary.pop("notes")
    span = {"start": f"{T0}:00", "end": f"{T2}:00"}
    assert summary == {"rows": 3, "series": 2, "step": "1 hour", "zone": None, **span, "missing": pytest.approx(1 / 6)}
    counted = [
        "Lines skipped above the header",
        "Empty rows skipped",
        "Infinite cells treated as gaps",
        "Identical repeated readings merged",
    ]
    assert {f"{note}: 1" for note in counted} <= set(notes)


def test_a_panel_of_many_tiles_in_any_row_order(tmp_path, monkeypatch):
    monkeypatch.setattr("tsar_dask.data.tables.assembly.CELLS_PER_TILE", 1 << 16)
    monkeypatch.setattr("tsar_dask.data.tables.spool.SPOOL_BYTES", 1000)
    data = planted(4500, 70)
    ingest(long_form(data).sample(frac=1, random_state=0), tmp_path / "store")
    assert_same_panel(stored_frame(tmp_path / "store")[data.columns], data)


def test_an_opendocument_sheet(tmp_path):
    def row(*cells):
        texts = (f'<table:table-cell office:value-type="string" office:string-value="{each}"/>' for each in cells)
        return f"<table:table-row>{''.join(texts)}</table:table-row>"

    rows = row("date", "a") + "".join(row(f"2024-01-{day}", day) for day in range(20, 25))
    with zipfile.ZipFile(tmp_path / "book.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr("content.xml", f'<table:table table:name="first">{rows}</table:table>')
    assert read(tmp_path / "book.ods")["a"].tolist() == [20, 21, 22, 23, 24]
