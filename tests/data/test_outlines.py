"""Blanks in the first column of names, which repeat the label above or are meant."""

import pyarrow as pa
import pytest

from tsar_dask import TsarError, TsarWarning, ingest
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.sources import open_panel
from tsar_dask.data.tables.columns import Columns
from tsar_dask.data.tables.outlines import with_outer_labels
from tsar_dask.data.tables.table import Table


@pytest.fixture
def table(tmp_path):
    def written(header, rows, months="2024-01,2024-02,2024-03,2024-04"):
        values = ",1" * len(months.split(","))
        (path := tmp_path / "table.csv").write_text(
            f"{header},{months}\n" + "".join(f"{row}{values}\n" for row in rows)
        )
        return path

    return written


def names(source):
    return list(open_panel(source, ReadOptions()).names)


@pytest.mark.parametrize(
    ("header", "rows", "expected"),
    [
        ("shop,item", "York,Tea ,Rice Leeds,Tea ,Rice", "York/Tea York/Rice Leeds/Tea Leeds/Rice"),
        ("shop,item", "S9,I8 ,I9 ,I10 S10,I2 ,I3 ,I11", "S9/I8 S9/I9 S9/I10 S10/I2 S10/I3 S10/I11"),
        ("store,sku", "1,101 1,102 2,101 2,102 Total,", "1/101 1/102 2/101 2/102"),
        ("province,country", "Texas,US ,Peru Ontario,Canada ,France", "Texas/US /Peru Ontario/Canada /France"),
        ("size,item", "S,Cap L,Cap ,Mug M,Tee XL,Tee", "S/Cap L/Cap /Mug M/Tee XL/Tee"),
        ("size,item", "S,Cap ,Mug S,Tee", "S/Cap /Mug S/Tee"),
        ("site,line", "A,1 ,2 B,1 ,2", "A/1 A/2 B/1 B/2"),
        ("a,b,c", "E,1,Fig ,,Pear ,2,Fig ,,Pear W,3,Fig", "E/1/Fig E/1/Pear E/2/Fig E/2/Pear W/3/Fig"),
        ("shop,item,stock", "York,Tea,5 ,Rice,6 Leeds,Tea,7 ,Rice,8", "York/Tea York/Rice Leeds/Tea Leeds/Rice"),
        ("site,line", "A,1 A,2 B,1 B,2", "A/1 A/2 B/1 B/2"),
        ("store,item", "101,Fig ,Pear 102,Fig ,Pear", "101/Fig 101/Pear 102/Fig 102/Pear"),
        ("shop,item", "York,Tea _,Rice Leeds,Tea _,Rice", "York/Tea York/Rice Leeds/Tea Leeds/Rice"),
        ("shop,item,remarks", "York,Tea, ,Rice,late Leeds,Tea, ,Rice,", "York/Tea York/Rice Leeds/Tea Leeds/Rice"),
        ("a,b,c", "US,CA,X ,,Y ,NY,X ,,Y Vietnam,,X", "US/CA/X US/CA/Y US/NY/X US/NY/Y Vietnam//X"),
        ("a,b,c", "US,East,X US,,Y US,West,X US,,Y", "US/East/X US/East/Y US/West/X US/West/Y"),
        ("a,b,c", "Peru,,Lima US,TX,Waco US,,DC", "Peru//Lima US/TX/Waco US//DC"),
        ("group,item", "Nut,Cashew ,Pecan Nut_Total, Veg,Yam", "Nut/Cashew Nut/Pecan Veg/Yam"),
        ("size,item", ",Mug S,Cap ,Pen", "/Mug S/Cap /Pen"),
    ],
)
@pytest.mark.filterwarnings("ignore:Columns skipped", "ignore:Rows of totals")
def test_the_table_shows_what_its_blanks_mean(header, rows, expected, table):
    assert names(table(header, [row.replace("_", " ") for row in rows.split()])) == expected.split()


@pytest.mark.parametrize(
    "rows",
    [
        "Texas,US ,Peru Ontario,Canada ,France",
        "Hull,Rice York,Rice ,Tea",
        "Hull,Rice ,Tea",
        "A1,Glue ,Nails A3,Drill",
        "Arla,Milk Heinz,Beans ,Eggs",
    ],
)
def test_blanks_that_may_be_either_are_refused(rows, table):
    with pytest.raises(TsarError, match=r"'a'.*--blank-labels above.*--blank-labels empty"):
        names(table("a,b", rows.split()))


@pytest.mark.parametrize(("meaning", "second"), [("above", "Hull/Tea"), ("empty", "/Tea")])
def test_a_store_remembers_what_blanks_mean(meaning, second, table, tmp_path):
    rows = ["Hull,Rice", ",Tea"]
    ingest(table("a,b", rows), tmp_path / "store", read={"blank_labels": meaning})
    assert ingest(table("a,b", rows, "2024-05"), tmp_path / "store", append=True)["rows"] == 5
    assert names(tmp_path / "store") == ["Hull/Rice", second]


def test_labels_are_filled_across_batches():
    batches = ([pa.array([outer], pa.string()), pa.array(["x"])] for outer in ("a", None, "b", None))
    table, options = Table("the table", ["shop", "item"], batches), ReadOptions(blank_labels="above")
    filled = with_outer_labels(batches, Columns(table, []), [0, 1], options, Notes())
    assert [batch[0][0].as_py() for batch in filled] == ["a", "a", "b", "b"]


def test_a_row_without_any_label_takes_none_from_above(table):
    with pytest.raises(TsarError, match=r"rows without a series name.*remove those rows"):
        names(table("shop,item", ["York,Tea", ",Rice", "Leeds,Tea", ",Rice", ","]))


def test_the_option_makes_numbers_inner_labels(table, tmp_path):
    rows = ["N,101", ",102", "S,201", ",202"]
    ingest(table("group,item", rows), tmp_path / "store", read={"blank_labels": "above"})
    ingest(table("group,item", rows, "2024-05"), tmp_path / "store", append=True)
    assert names(tmp_path / "store") == ["N/101", "N/102", "S/201", "S/202"]


def test_a_pivot_table_in_compact_form_is_refused_unless_it_has_one_level(tmp_path):
    header, path = "Row Labels,2024-01,2024-02,2024-03\n", tmp_path / "pivot.csv"
    path.write_text(f"{header}Fruit,4,6,8\nApple,1,2,3\nPear,3,4,5\nVeg,1,1,1\nLeek,1,1,1\nGrand Total,5,7,9\n")
    with pytest.raises(TsarError, match=r"compact form.*Tabular Form.*--series-column 'Row Labels'"):
        names(path)
    with pytest.warns(TsarWarning, match="Rows of totals"):
        assert len(open_panel(path, ReadOptions(series_column="Row Labels")).names) == 5
    path.write_text(f"{header}Apple,1,2,3\nPear,1,2,3\nLeek,1,1,1\n")
    assert names(path) == ["Apple", "Pear", "Leek"]
