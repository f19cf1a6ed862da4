"""The tables that utilities and retailers have: other layouts, other times, and what is too large."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from panels import assert_same_panel, frame, long_form, planted
from storage import read

from tsar_dask import TsarError, ingest, tsar

PLAIN = {"rank": 1, "regularization": 0.1}
HOURS = planted(72, 4, gaps=0, start="2024-03-13").round(3)
DAYS = frame(HOURS.to_numpy()[:30], "D", "2024-03-13")


@pytest.fixture
def csv(tmp_path):
    def save(table, **options):
        text = table if isinstance(table, str) else table.to_csv(**{"index": False} | options)
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        return tmp_path / "data.csv"

    return save


def by_store_and_item():
    table = long_form(DAYS).rename(columns={"ds": "date", "y": "sales"})
    number = table.pop("unique_id").str[1].astype(int)
    return table.assign(store=1 + number // 2, item=np.where(number % 2, "tea", "rice"))[
        ["date", "store", "item", "sales"]
    ]


@pytest.mark.parametrize("options", [{}, {"series_column": ["store", "item"]}])
def test_several_columns_name_a_series(csv, options):
    assert_same_panel(
        read(csv(by_store_and_item()), **options), DAYS.set_axis(["1/rice", "1/tea", "2/rice", "2/tea"], axis=1)
    )


def test_index_levels_name_a_series():
    found = read(by_store_and_item().set_index(["store", "item", "date"]))
    assert_same_panel(found, DAYS.set_axis(["1/rice", "1/tea", "2/rice", "2/tea"], axis=1))


def test_too_few_name_columns_are_not_cured_by_averaging(csv):
    with pytest.raises(TsarError, match="series-column") as refusal:
        read(csv(by_store_and_item()), series_column="item", value_column="sales")
    assert "clock" not in str(refusal.value)


def test_numeric_ids_in_a_column_or_in_folders(csv, tmp_path):
    expected = HOURS.set_axis(["101", "102", "103", "104"], axis=1)
    table = long_form(expected).set_axis(["timestamp", "meter_id", "kwh"], axis=1).astype({"meter_id": int})
    table.to_parquet(tmp_path / "folder", partition_cols=["meter_id"])
    for source in (csv(table), tmp_path / "folder"):
        assert_same_panel(read(source).rename(columns=str), expected)


@pytest.mark.filterwarnings("ignore:Columns skipped .'Lat':tsar_dask.TsarWarning")
def test_a_column_for_each_date(csv):
    table = DAYS.set_axis([f"{day.month}/{day.day}/{day:%y}" for day in DAYS.index]).T
    table.insert(0, "Lat", [1.5, 2.5, 3.5, 4.5])
    assert_same_panel(read(csv(table.reset_index(names="Country"))), DAYS)


@pytest.mark.parametrize("heading", ["{:02}:00".format, lambda hour: f"H{hour + 1}"])
def test_a_row_for_each_day(csv, heading):
    table = long_form(HOURS).assign(date=lambda t: t["ds"].dt.date, hour=lambda t: t["ds"].dt.hour)
    table = table.pivot(index=["unique_id", "date"], columns="hour", values="y").rename(columns=heading)
    for columns in (table, table.iloc[:, ::-1]):
        assert_same_panel(read(csv(columns.reset_index())), HOURS)


def test_a_map_becomes_a_series_for_each_point():
    coordinates = {"lat": [50, 51], "time": HOURS.index, "lon": [7, 8]}
    found = read(xr.DataArray(HOURS.to_numpy().reshape(72, 2, 2).swapaxes(0, 1), coordinates, list(coordinates)))
    assert_same_panel(found, HOURS.set_axis(["50/7", "50/8", "51/7", "51/8"], axis=1))


@pytest.mark.filterwarnings("ignore:Lines skipped between:tsar_dask.TsarWarning")
@pytest.mark.parametrize("units", [",kWh,MW,kWh,°C", "UTC,[kW],[kW],[kW],[kW]"])
def test_a_row_of_units_names_nothing(csv, units):
    header, rest = HOURS.rename_axis("time").to_csv().split("\n", 1)
    assert_same_panel(read(csv(f"{header}\n{units}\n{rest}")), HOURS)


def test_spellings_of_one_name_are_one_series(csv, tmp_path):
    table = long_form(HOURS[["s0"]]).assign(unique_id=["Zürich Nord", "Zu\u0308rich Nord", "Zürich\xa0Nord"] * 24)
    outline = ingest(csv(table), tmp_path / "store")
    assert_same_panel(read(tmp_path / "store"), HOURS[["s0"]].set_axis(["Zürich Nord"], axis=1))
    assert any("Unicode" in note for note in outline["notes"])


@pytest.mark.parametrize(
    ("freq", "columns"),
    [
        ("h", lambda t: {"MTU": t.strftime("%d.%m.%Y %H:%M - ") + t.shift(1).strftime("%d.%m.%Y %H:%M")}),
        ("h", lambda t: {"year": t.year, "month": t.month, "day": t.day, "hour": t.hour}),
        ("MS", lambda t: {"Year": t.year, "Month": t.month}),
        ("QS", lambda t: {"year": t.year, "quarter": t.quarter}),
        *(
            ("QS", lambda t, form=form: {"time": t.to_period().strftime(form)})
            for form in ("%YQ%q", "%Y-q%q", "%Y Q%q")
        ),
        ("W-MON", lambda t: {"week": t.strftime("%G-W%V")}),
        ("SMS", lambda t: {"date": t}),
        ("SME", lambda t: {"date": t}),
    ],
)
def test_times_in_other_forms(csv, freq, columns):
    expected = frame(HOURS, freq, "2020-10-13")
    assert_same_panel(read(csv(pd.DataFrame(columns(expected.index)).join(expected.reset_index(drop=True)))), expected)


@pytest.mark.parametrize("start", ["2024-03-30", "2024-10-26"])
def test_settlement_periods_on_days_of_46_and_50(csv, start):
    expected = frame(np.arange(160.0), "30min", start, "Europe/London")
    table = expected.assign(date=expected.index.date)
    table["settlement_period"] = table.groupby("date").cumcount() + 1
    assert_same_panel(read(csv(table), timezone="Europe/London"), expected)


@pytest.mark.parametrize("times", [np.arange(1, 76), 10 * np.arange(75), pd.to_timedelta(np.arange(75), "s")])
def test_steps_and_elapsed_times_come_back_as_they_were(times, tmp_path):
    ingest(long_form(HOURS.set_axis(times[:72])), store := tmp_path / "store")
    assert tsar(store, 6, 3, **PLAIN).forecast(store, ids=["s0"])["ds"].tolist() == list(times[72:])


@pytest.mark.filterwarnings("ignore:(Remarks|Times without any value):tsar_dask.TsarWarning")
def test_a_row_without_values_may_lie_in_a_skipped_hour(csv):
    text = "time,a\n2024-03-31 00:00,1\n2024-03-31 01:00,2\n2024-03-31 02:00,\n2024-03-31 03:00,3\nsource: us,\n"
    assert read(csv(text), timezone="Europe/Berlin")["a"].tolist() == [1, 2, 3]


@pytest.mark.parametrize("spelling", ["%Q", "%Y %Y", "%", "%G-%V", "(", "%s", "%Z", ""])
def test_no_time_format_gives_a_traceback(csv, spelling):
    with pytest.raises(TsarError):
        read(csv("time,a\nx1,1\nx2,2\n"), time_format=spelling)


def test_an_endless_line_is_refused(tmp_path):
    (file := tmp_path / "data.csv.gz").write_bytes(gzip.compress(b"time,a\n") + 200 * gzip.compress(b"1" * 2**20))
    with pytest.raises(TsarError, match="64 MiB"):
        read(file)


def test_a_workbook_of_too_many_cells_is_refused(tmp_path):
    HOURS.to_excel(tmp_path / "small.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "small.xlsx") as small,
        zipfile.ZipFile(tmp_path / "large.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as large,
    ):
        for name in small.namelist():
            rows = (b"<row>" + b"<c><v>1</v></c>" * 1000 + b"</row>") * 11_000 if "worksheets/" in name else b""
            large.writestr(name, small.read(name).replace(b"</sheetData>", rows + b"</sheetData>"))
    with pytest.raises(TsarError, match="10,000,000 cells"):
        read(tmp_path / "large.xlsx")


def test_a_new_id_in_nearly_every_row_is_refused(csv):
    table = long_form(frame(np.ones(60_000), "min")).assign(unique_id=[f"order {at}" for at in range(60_000)])
    with pytest.raises(TsarError, match="series-column"):
        read(csv(table))
