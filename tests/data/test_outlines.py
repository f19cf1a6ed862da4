"""Blanks in the first column of names, which repeat the label above or are meant."""

import pytest

from tsar_dask import TsarError, ingest
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.sources import open_panel


@pytest.fixture
def table(tmp_path):
    def written(header, rows, months="2024-01,2024-02,2024-03"):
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
        ("kind,item", "Fruit,Fig ,Pear Veg,Kale ,Leek", "Fruit/Fig Fruit/Pear Veg/Kale Veg/Leek"),
        ("shop,item", "S9,I9 ,I10 S10,I2 ,I11", "S9/I9 S9/I10 S10/I2 S10/I11"),
        ("province,country", "Texas,US ,Peru Ontario,Canada ,France", "Texas/US /Peru Ontario/Canada /France"),
        ("size,item", "S,Cap L,Cap ,Mug M,Tee XL,Tee", "S/Cap L/Cap /Mug M/Tee XL/Tee"),
        ("size,item", "S,Cap ,Mug S,Tee", "S/Cap /Mug S/Tee"),
        ("size,item", ",Mug S,Cap ,Pen", "/Mug S/Cap /Pen"),
    ],
)
def test_the_table_shows_what_its_blanks_mean(header, rows, expected, table):
    assert names(table(header, rows.split())) == expected.split()


@pytest.mark.parametrize(
    "rows", ["Texas,US ,Peru Ontario,Canada ,France", "Hull,Rice York,Rice ,Tea", "Hull,Rice ,Tea"]
)
def test_blanks_that_may_be_either_are_refused(rows, table):
    with pytest.raises(TsarError, match=r"'a'.*--blank-labels above.*--blank-labels empty"):
        names(table("a,b", rows.split()))


@pytest.mark.parametrize(("meaning", "second"), [("above", "Hull/Tea"), ("empty", "/Tea")])
def test_a_store_remembers_what_blanks_mean(meaning, second, table, tmp_path):
    rows = ["Hull,Rice", ",Tea"]
    ingest(table("a,b", rows), tmp_path / "store", read={"blank_labels": meaning})
    assert ingest(table("a,b", rows, "2024-04"), tmp_path / "store", append=True)["rows"] == 4
    assert names(tmp_path / "store") == ["Hull/Rice", second]
