"""Remarks beside a table's readings, and footnotes below them."""

import numpy as np
import pandas as pd
import pytest
from panels import assert_same_panel, long_form

from tsar_dask import TsarError, TsarWarning
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.sources import open_panel

HOURS = pd.DataFrame(
    np.arange(144.0).reshape(48, 3) ** 2 / 4, pd.date_range("2024", periods=48, freq="h"), ["apples", "pears", "plums"]
)
LONG = long_form(HOURS).rename(columns={"unique_id": "shop", "y": "sales"})
BY_DATE = HOURS.T.rename_axis("shop")
BY_DAY = LONG.pivot_table("sales", ["shop", LONG["ds"].dt.date], LONG["ds"].dt.strftime("%H:%M"))


@pytest.fixture
def read(tmp_path):
    def read_text(text):
        (path := tmp_path / "table.csv").write_text(text)
        panel = open_panel(path, ReadOptions())
        return pd.DataFrame(panel.read().T, panel.times(slice(0, panel.rows)), panel.names)

    return read_text


def only_last(count, blank=""):
    return [blank] * (count - 1) + ["meter swapped"]


@pytest.mark.parametrize(
    ("heading", "remarks"),
    [
        ("Remarks", lambda count: "checked"),
        ("comment", lambda count: ""),
        ("Manager's notes", only_last),
        ("Comments (optional)", lambda count: only_last(count, "-")),
        ("comment_text", lambda count: only_last(count, "n/a")),
    ],
)
def test_a_column_of_remarks_is_neither_a_series_nor_a_part_of_names(read, heading, remarks):
    wide, long, by_date, by_day = (
        each.assign(**{heading: remarks(len(each))}) for each in (HOURS, LONG, BY_DATE, BY_DAY)
    )
    leading = by_date[[heading, *BY_DATE]]
    for text in (wide.to_csv(), long.to_csv(index=False), by_date.to_csv(), leading.to_csv(), by_day.to_csv()):
        with pytest.warns(TsarWarning, match="Columns skipped"):
            assert_same_panel(read(text), HOURS)


def test_a_word_here_and_there_names_no_series_under_any_heading(read):
    long, by_date = (each.assign(Status=only_last(len(each))) for each in (LONG, BY_DATE))
    for text in (long.to_csv(index=False), by_date.to_csv()):
        with pytest.warns(TsarWarning, match="Columns skipped"):
            assert_same_panel(read(text), HOURS)


def test_remarks_beside_numbered_shops_are_skipped(read):
    long = LONG.assign(shop=LONG["shop"].map({"apples": 101, "pears": 102, "plums": 103}), Remarks=only_last(len(LONG)))
    with pytest.warns(TsarWarning, match="Columns skipped"):
        np.testing.assert_array_equal(read(long.to_csv(index=False)), HOURS)


def test_a_corrected_row_is_a_conflict_and_no_new_series(read):
    long = pd.concat([LONG, LONG[:1].assign(sales=99, Comment="corrected")])
    with pytest.raises(TsarError, match="--duplicates"):
        read(long.to_csv(index=False))


def test_a_column_of_notes_that_tells_rows_apart_names_the_series(read):
    assert_same_panel(read(LONG.rename(columns={"shop": "note"}).to_csv(index=False)), HOURS)


@pytest.mark.parametrize(
    "footer",
    [
        "Source: ERP\nExported on Monday",
        "Source:,ERP",
        ",Source: ERP",
        "Rows exported:,120\nPrinted:,2024-04-02",
        "Notes:\n* without returns\nEnd of report",
        "(120 rows affected)",
    ],
)
@pytest.mark.filterwarnings("ignore:Short rows")
def test_footnotes_are_skipped_in_every_layout(read, footer):
    for text in (HOURS.to_csv(), LONG.to_csv(index=False), BY_DATE.to_csv(), BY_DAY.to_csv()):
        with pytest.warns(TsarWarning, match="skipped"):
            assert_same_panel(read(f"{text}\n{footer}\n"), HOURS)


def test_a_row_without_sales_is_a_series_though_a_sentence_is_none(read):
    text = "item,2024-01,2024-02,2024-03\nCreated Green Tea,1,2,3\nNew Black Tea,,,\nData as of Monday,,,\n"
    with pytest.warns(TsarWarning, match=r"Footnotes skipped \('Data as of Monday'\): 1"):
        assert list(read(text)) == ["Created Green Tea", "New Black Tea"]


def test_a_size_that_only_one_item_has_is_a_part_of_its_name(read):
    sized = LONG.assign(size=np.where(LONG["shop"] == "plums", "S", ""))
    assert list(read(sized.to_csv(index=False))) == ["apples/", "pears/", "plums/S"]


@pytest.mark.parametrize("first", ["Tea,1,2,3\nOther:,,5,", "Tea:,1,2,3\nOther:,5,,"])
def test_a_name_that_ends_in_a_colon_keeps_its_one_reading(read, first):
    assert read(f"item,2024-01,2024-02,2024-03\n{first}\n")["Other:"].sum() == 5


def test_a_label_and_a_number_that_may_be_a_series_or_a_footnote_are_refused(read):
    table = "item,2024-01,2024-02,2024-03\nTea,1,2,3\n"
    with pytest.raises(TsarError, match=r"'Other:'.*without the colon.*without that row"):
        read(f"{table}Other:,5,,\n")
    assert read(f"{table}Other,5,,\n")["Other"].sum() == 5
