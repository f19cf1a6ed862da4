"""One night's file is read like the first, and planners' files as they mean it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from panels import assert_close

from tsar_dask import TsarError, ingest, load_model, trim, tsar
from tsar_dask.data.tables import delimited, encodings

DAYS = pd.date_range("2024-01-01", periods=62)  # to 2 March
SALES = pd.concat(
    pd.DataFrame({"date": DAYS, "shop": shop, "item": item, "sales": np.arange(62) % 7 + 1.5 + 10 * number})
    for number, (shop, item) in enumerate([("Leeds", "Pasta"), ("Leeds", "Rice"), ("York", "Pasta"), ("York", "Rice")])
)
OLD, NIGHT = SALES[SALES["date"] < DAYS[-1]], SALES[SALES["date"] == DAYS[-1]]


def stored(store):
    return xr.open_zarr(store)["value"].to_pandas()


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def file(tmp_path):
    def write(text, name="file.csv", encoding="utf-8"):
        (path := tmp_path / name).parent.mkdir(exist_ok=True)
        path.write_text(text, encoding)
        return path

    return write


@pytest.mark.parametrize(
    "change",
    [
        lambda night: night,
        lambda night: night[["sales", "item", "date", "shop"]],
        lambda night: night.assign(remarks="ok", checked=1),
        lambda night: night.assign(remark=None),
        lambda night: night.assign(exported="2024-03-09")[["exported", *night]],
        lambda night: night.rename(columns=str.upper),
    ],
)
def test_a_night_of_one_date_lands_in_the_same_series(change, file, store):
    spelling = {"index": False, "date_format": "%d/%m/%Y"}
    ingest(file(OLD.to_csv(**spelling)), store)
    ingest(file(change(NIGHT).to_csv(**spelling)), store, append=True)
    assert stored(store).shape == (62, 4)
    assert stored(store).iloc[-1].tolist() == NIGHT["sales"].tolist()


def test_a_model_reads_as_its_store_does_also_after_a_trim(file, store, tmp_path):
    spelling = {"index": False, "date_format": "%d/%m/%Y"}
    ingest(file(OLD.to_csv(**spelling)), store)
    trim(store, before="2024-01-03")
    tsar(store, 1, 2).save(tmp_path / "model")
    model = load_model(tmp_path / "model")
    found = model.forecast(file(NIGHT[["item", "shop", "date", "sales"]].to_csv(**spelling)))
    assert found["ds"].min() == pd.Timestamp("2024-03-03")
    assert_close(found["tsar"], model.forecast(NIGHT)["tsar"])


@pytest.mark.parametrize(
    ("first", "read", "night", "last"),
    [
        ("date;a\n01.03.2024;1,5\n02.03.2024;2\n", {}, "date;a\n03.03.2024;1.234\n", 1234),
        ("date;a\n01.03.2024;1,5\n02.03.2024;2\n", {}, "date;a\n03.03.2024;1.25\n", 1.25),
        ("date;a\n01.03.2024;1,5\n02.03.2024;2\n", {}, "date,a\n2024-03-03,1.234\n", 1.234),
        ("date,a\n2024-03-01,1\n2024-03-02,-99\n", {"missing": [-99]}, "date,a\n2024-03-03,-99\n", np.nan),
        ("date,a,x\n2024-03-01,1,u\n2024-03-02,2,v\n", {"skip_columns": ["x"]}, "date,x,a\n2024-03-03,w,3\n", 3),
        ("date,a\n2024|061,1\n2024|062,2\n", {"time_format": "%Y|%j", "delimiter": ","}, "date,a\n2024|063,3\n", 3),
        ("sku,2024-02-29,2024-03-01,2024-03-02\na,0,1,2\n", {}, "sku,2024-03-03\na,3\n", 3),
        ("sku,2024-02-29,2024-03-01,2024-03-02\na,0,1,2\n", {}, "date,a\n2024-03-03,3\n", 3),
    ],
)
def test_a_habit_settles_what_a_night_leaves_open_and_yields_to_what_it_shows(first, read, night, last, file, store):
    ingest(file(first), store, read=read)
    ingest(file(night), store, append=True)
    np.testing.assert_equal(stored(store).loc["2024-03-03"].to_dict(), {"a": last})


def test_a_code_page_is_remembered_but_never_forced_on_utf_8(file, store):
    ingest(file("date,Ść\n2024-03-01,1\n2024-03-02,2\n", encoding="cp1250"), store, read={"encoding": "cp1250"})
    for day, encoding in ((3, "cp1250"), (4, "utf-8")):
        ingest(file(f"date,Ść\n2024-03-0{day},{day}\n", encoding=encoding), store, append=True)
    assert stored(store).to_dict("list") == {"Ść": [1, 2, 3, 4]}


def test_a_rule_for_one_night_is_no_habit(file, store):
    ingest(file("date,a\n2024-03-01,1\n2024-03-02,2\n"), store)
    ingest(file("date,a\n2024-03-03,1\n2024-03-03,2\n"), store, append=True, read={"duplicates": "last"})
    with pytest.raises(TsarError, match="duplicates"):
        ingest(file("date,a\n2024-03-04,1\n2024-03-04,2\n"), store, append=True)


def test_an_append_of_mostly_new_names_is_refused_until_it_is_allowed(cli, file, store):
    ingest(OLD, store)
    renamed = file(NIGHT.assign(shop=NIGHT["shop"] + " Ltd").to_csv(index=False))
    assert "4 of the 4 series in the new data are not in the store" in cli("ingest", renamed, store, "--append").err
    assert stored(store).shape == (61, 4)
    assert cli("ingest", renamed, store, "--append", "--allow-new-series").code == 0
    assert stored(store).shape == (62, 8)


def test_the_past_of_one_new_series_needs_no_option(store):
    ingest(OLD, store)
    assert ingest(OLD.iloc[:61].assign(shop="Hull"), store, append=True)["series"] == 5


def test_names_that_differ_only_in_case_stay_apart_if_they_run_side_by_side(store):
    assert ingest(pd.concat([OLD, OLD.iloc[-9:].assign(shop="york")]), store)["series"] == 5
    with pytest.raises(TsarError, match=r"'LEEDS/Pasta', and the store 'Leeds/Pasta'.*--allow-new-series"):
        ingest(pd.concat([NIGHT, NIGHT[:1].assign(shop="LEEDS")]), store, append=True)


@pytest.mark.parametrize(("old", "new"), [("007", "7"), ("north", "NORTH"), ("12", "12.0"), ("a  b", "a b")])
def test_a_respelled_name_continues_its_series(old, new, file, store, tmp_path):
    first, night = OLD.replace({"York": old}), NIGHT.replace({"York": new})
    ingest(file(first.to_csv(index=False)), store)
    ingest(file(night.to_csv(index=False)), store, append=True)
    ingest(file(pd.concat([first, night]).to_csv(index=False)), tmp_path / "at once")
    assert stored(store).iloc[-1].tolist() == NIGHT["sales"].tolist()
    assert stored(store).equals(stored(tmp_path / "at once"))


def test_a_folder_with_a_file_for_each_series(file, store, tmp_path):
    for number, host in enumerate(["db.eu", "web"]):
        file(f"time,value\n2024-03-01,{number}\n2024-03-02,{number + 5}\n", f"hosts/{host}.csv")
    ingest(tmp_path / "hosts", store)
    ingest(file("time,value\n2024-03-03,9\n", "night/web.csv"), store, append=True)
    np.testing.assert_equal(stored(store).to_dict("list"), {"db.eu": [0, 5, np.nan], "web": [1, 6, 9]})


def test_files_that_share_no_times_name_series_only_on_request(file, store, tmp_path):
    file("time,in,out\n2024-03-01,1,2\n", "hosts/db.csv")
    file("time,in,out\n2024-03-02,3,4\n", "hosts/web.csv")
    assert ingest(tmp_path / "hosts", tmp_path / "joined")["series"] == 2
    ingest(tmp_path / "hosts", store, read={"layout": "file-per-series"})
    assert stored(store).sum().to_dict() == {"db/in": 1, "db/out": 2, "web/in": 3, "web/out": 4}


def test_an_export_that_revises_an_earlier_one_is_no_series_of_its_own(file, store, tmp_path):
    for name, last in (("monday", 3), ("tuesday", 4)):
        file(f"time,value\n2024-03-01,1\n2024-03-02,2\n2024-03-03,{last}\n", f"exports/{name}.csv")
    with pytest.raises(TsarError, match=r"has 3\.0 and 4\.0"):
        ingest(tmp_path / "exports", store)


@pytest.mark.parametrize("spelling", ["Q{q} {y}", "{y}-Q{q}", "{y}Q{q}", "q{q}/{y}", "{q}Q{y}", "Q{q}-{yy}", "Q{q}{y}"])
@pytest.mark.parametrize("across", [False, True])
def test_quarters(spelling, across, file, store):
    quarters = [spelling.format(q=at % 4 + 1, y=2015 + at // 4, yy=15 + at // 4) for at in range(6)]
    table = pd.DataFrame({"a": np.arange(6.0)}, pd.Index(quarters, name="quarter"))
    ingest(file((table.T if across else table).to_csv()), store)
    assert stored(store)["a"].to_dict() == dict(zip(pd.date_range("2015", periods=6, freq="QS"), range(6), strict=True))


def test_months_as_columns_of_six_digits_but_not_ids_that_look_so(file, store, tmp_path):
    ingest(file("SKU,202211,202212,202301\nA,1,2,3\nB,4,5,6\n"), store)
    assert stored(store).loc["2023-01-01"].to_dict() == {"A": 3, "B": 6}
    ingest(file("date,202211,202212,202301\n2024-03-01,1,2,3\n2024-03-02,4,5,6\n"), tmp_path / "ids")
    assert stored(tmp_path / "ids").columns.tolist() == ["202211", "202212", "202301"]


@pytest.mark.parametrize(
    ("rows", "names"),
    [
        (["A", "B", "Grand Total"], ["A", "B"]),
        (["Total", "A", "B"], ["A", "B"]),
        (["A", "Total", "B"], ["A", "Total", "B"]),
        (["N,A", "N,B", "N Total,", "S,A", "S Total,", "Grand Total,"], ["N/A", "N/B", "S/A"]),
    ],
)
def test_a_pivot_tables_totals_are_no_series(rows, names, file, store):
    header = "region," * ("," in rows[0]) + "SKU,Jan-22,Feb-22,Mar-22,Apr-22,Grand Total\n"
    notes = ingest(file(header + "".join(f"{row},1,2,3,4,10\n" for row in rows)), store)["notes"]
    assert stored(store).columns.tolist() == names
    assert any("totals skipped" in note for note in notes) == (len(names) < len(rows))


@pytest.mark.parametrize("is_last", [False, True])
@pytest.mark.parametrize("excess", [0, 1])
def test_a_line_may_be_as_long_as_the_limit_and_no_longer(is_last, excess, file, store, monkeypatch):
    monkeypatch.setattr(encodings, "BLOCK_BYTES", 64)
    monkeypatch.setattr(delimited, "MOST_LINE_BYTES", 256)
    path = file("date,a\n2024-03-01,1\n" + "2024-03-02,2".ljust(256 + excess) + "\n2024-03-03,3\n" * (not is_last))
    if excess:
        with pytest.raises(TsarError, match="has a line of over"):
            ingest(path, store)
    else:
        assert ingest(path, store)["rows"] == 3 - is_last


def test_a_bad_cell_under_a_date_is_found_by_that_date(tmp_path, store):
    (file := tmp_path / "quarters.csv").write_text("item,Q1 2015,Q2 2015,Q3 2015\nbolt,1,about 2,3\nnut,4,5,6\n")
    with pytest.raises(TsarError, match="'about 2' in a cell at Q2 2015"):
        ingest(file, store)


def test_values_from_another_column_than_usual_are_refused_until_it_is_named(store):
    ingest(OLD, store)
    with pytest.raises(TsarError, match=r"no column 'sales'.*--value-column sold"):
        ingest(night := NIGHT.rename(columns={"sales": "sold"}), store, append=True)
    assert ingest(night, store, append=True, read={"value_column": "sold"})["rows"] == 62


def test_a_pivot_tables_merged_labels_name_each_of_their_rows(tmp_path, store):
    pivot = SALES.pivot_table("sales", ["shop", "item"], SALES["date"].dt.strftime("%Y-%m-%d"))
    pivot.to_excel(tmp_path / "pivot.xlsx")
    ingest(tmp_path / "pivot.xlsx", store)
    assert stored(store).columns.tolist() == ["Leeds/Pasta", "Leeds/Rice", "York/Pasta", "York/Rice"]
    assert_close(stored(store), pivot.T)


def test_margins_are_noted(file, tmp_path):
    margins = file("date,a,b,All\n2024-01-01,1,2,3\n2024-01-02,4,5,9\nAll,5,7,12\n")
    summary = ingest(margins, tmp_path / "margins")
    assert summary["rows"] == 2 and "'All' is read as a series" in str(summary["notes"])


@pytest.mark.parametrize(
    ("night", "name"),
    [("date,a,b,remark\n2024-01-03,1,2,7\n", "remark"), ("ds,id,y\n2024-01-03,a,1\n2024-01-03,Total,5\n", "Total")],
)
def test_a_new_series_that_is_named_like_none_is_refused_until_it_is_allowed(night, name, file, store):
    ingest(file("date,a,b\n2024-01-01,1,2\n2024-01-02,1,2\n"), store)
    with pytest.raises(TsarError, match=f"'{name}', which is not in the store, and may be a total or remarks"):
        ingest(file(night), store, append=True)
    assert ingest(file(night), store, append=True, allow_new_series=True)["series"] == 3


def test_a_part_of_a_name_that_changes_splits_no_series(file, store, tmp_path):
    first = file("item,status,2024-01,2024-02,2024-03\napples,ok,1,2,3\npears,ok,4,5,6\nplums,ok,7,8,9\n")
    night = file("item,status,2024-04\napples,ok,1\npears,late,2\nplums,ok,3\n", "night.csv")
    ingest(first, store)
    with pytest.raises(TsarError, match=r"'pears/late' in place of the store's 'pears/ok'.*--skip-column"):
        ingest(night, store, append=True)
    assert ingest(file("item,status,2024-04\napples,ok,1\nplums,ok,3\nfigs,late,2\n", "new.csv"), store, append=True)
    assert list(stored(store)) == ["apples/ok", "pears/ok", "plums/ok", "figs/late"]
    ingest(first, cured := tmp_path / "cured", read={"skip_columns": ["status"]})
    ingest(night, cured, append=True)
    assert stored(cured)["pears"].tolist() == [4, 5, 6, 2]


def test_a_country_without_provinces_gets_none_from_the_row_above(file, store):
    names = ["Ontario,Canada", "Quebec,Canada", ",Chile", "Texas,US", ",Peru"]
    ingest(file("province,country,2024-01,2024-02,2024-03\n" + "".join(f"{each},1,2,3\n" for each in names)), store)
    night = "".join(f"{names[at]},4\n" for at in (0, 2, 1, 4, 3))
    ingest(file(f"province,country,2024-04\n{night}"), store, append=True)
    assert stored(store).iloc[-1].to_dict() == {each.replace(",", "/"): 4 for each in names}


def test_a_pivot_table_of_three_months_and_their_total(file, store):
    text = "region,shop,2024-01,2024-02,2024-03,Grand Total\nN,a,1,2,3,6\nS,b,4,5,6,15\n"
    ingest(file(text), store)
    assert stored(store).to_dict("list") == {"N/a": [1, 2, 3], "S/b": [4, 5, 6]}


def test_a_sparse_column(store):
    ingest(SALES.astype({"sales": pd.SparseDtype(float, 1.5)}), store)
    assert_close(stored(store).T.to_numpy().ravel(), SALES["sales"])
