import io
import os
import subprocess
import sys

import openpyxl
import pandas as pd
import pytest
import xarray as xr
from panels import assert_close, assert_same_table, finite, planted, stored_frame

from tsar_dask import load_model, tsar


@pytest.fixture
def folder(tmp_path, monkeypatch, data, model):
    monkeypatch.chdir(tmp_path)
    data.to_csv("data.csv")
    model.save("model")
    return tmp_path


def table(text):
    return pd.read_csv(io.StringIO(text))


def test_ingest_fit_inspect_predict(folder, cli, model, data):
    ingested = cli("ingest", "data.csv", "store").out
    assert f"{data.isna().mean().mean():.2%}" in ingested
    assert ingested.startswith(cli("inspect", "store").out)

    fitted = cli("fit", "store", "--past", 12, "--future", 6, "--output", "new")
    assert "baselines: " in fitted.err
    assert "baselines: " not in fitted.out
    assert f"{model.held_out_error:.4g}" in fitted.out
    assert "Search trace" in cli("inspect", "new").out
    assert_close(table(cli("inspect", "new", "--table", "trace").out)["score"], model.trace["score"])
    assert table(cli("inspect", "new", "--table", "series").out)["unique_id"].tolist() == list(data)

    found = table(cli("predict", "new", "store", "--level", 80, "--at", data.index[300], "--hide-future").out)
    assert_same_table(found.iloc[:, 2:], model.forecast(data.iloc[:301], [80]).iloc[:, 2:])


@pytest.mark.filterwarnings("always:Columns skipped")  # for the command to print
def test_a_skipped_column_stays_skipped_and_names_survive_any_locale(folder, cli, data):
    data.rename(columns={"s0": "Łódź"}).assign(remark="checked").to_csv("export.csv")
    fitted = cli("fit", "export.csv", "--skip-column", "remark", "--past", 4, "--future", 1, "--output", "new")
    assert "Warning: Columns skipped ('remark')" in fitted.err
    command = [sys.executable, "-m", "tsar_dask", "predict", "new", "export.csv"]
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert table(printed.decode())["unique_id"].tolist() == ["Łódź", *data.columns[1:]]


def test_every_setting_has_a_flag(folder, cli, data):
    flags = """--past 6 --future 3 --rank 1 --regularization 0.1 --baseline trend=0,daily=2
        --series-baseline s1 weekly=1 --kernel level=0.5 --train-fraction 0.7 --search-width 2 --search-origins 20
        --no-screen --timezone Asia/Tokyo --holidays 2024-01-02,2024-01-20 --period tide=12.42h --late s0=1
        --ahead s2=2 --predictor s2 --lower -5 --upper s3=99"""
    assert cli("fit", "data.csv", "-o", "new", *flags.split()).code == 0
    expected = tsar(
        *(data, 6, 3, "auto", 1, 0.1, {"trend": 0, "daily": 2}, {"s1": {"weekly": 1}}, 0.7, 2),
        kernel={"level": 0.5},
        search_origins=20,
        screen=False,
        timezone="Asia/Tokyo",
        holidays=["2024-01-02", "2024-01-20"],
        periods={"tide": "12.42h"},
        late={"s0": 1},
        ahead={"s2": 2},
        predictors=["s2"],
        lower=-5,
        upper={"s3": 99},
    )
    assert load_model("new")._parameters.settings == expected._parameters.settings


def test_backtest_explain_impute_correlate(folder, cli, model, data):
    errors = table(cli("backtest", "data.csv", "--past", 4, "--future", 2, "--origins", 5).out)
    assert len(finite(errors["mse"])) == 5 * 2 * 3
    parts = table(cli("explain", "model", "data.csv").out).iloc[:, 2:]
    assert list(parts) == ["tsar", "baseline", "common", "own"]
    assert_close(parts, model.explain(data)[list(parts)])
    assert_close(table(cli("explain", "model", "data.csv", "--factors").out).iloc[:, 1:], model.factors(data))
    assert cli("impute", "model", "data.csv", "-o", "filled").out == f"Filled {data.isna().sum().sum()} cells.\n"
    assert finite(stored_frame("filled")).shape == data.shape
    assert cli("correlate", "data.csv", "-o", "pairs", "--max-lag", 2, "--series", "s0", "--series", "s1").code == 0
    assert finite(xr.open_zarr("pairs")["correlation"]).shape == (5, 2, 2)


def test_names_that_look_like_formulas_stay_text(folder, cli):
    names = ["=SUM(A1)", "@cmd", "+x", "-5"]
    data = planted(200, 4).set_axis(names, axis=1)
    data.to_csv("odd.csv")
    tsar(data, 4, 1).save("model")
    assert table(cli("predict", "model", "odd.csv").out)["unique_id"].tolist() == ["'=SUM(A1)", "'@cmd", "'+x", "-5"]
    for output in ("out.xlsx", "out.parquet"):
        cli("predict", "model", "odd.csv", "--output", output)
    cells = openpyxl.load_workbook("out.xlsx").active["A"][1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [(name, "s") for name in names]
    assert pd.read_parquet("out.parquet")["unique_id"].tolist() == names


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit absent --past 4 --future 2 -o out", "no store or file"),
        ("fit data.csv --past 0 --future 2 -o out", "past cannot be 0"),
        ("fit data.csv --past 2 -o out", "--future"),
        ("fit data.csv --past 4 --future 2 --baseline daily -o out", "NAME=VALUE"),
        ("fit data.csv --past 4 --future 2 -o data.csv", "not a model"),
        ("fit data.csv --past 4 --future 2 -o out --workers 1 --scheduler tcp://127.0.0.1:1", "contradict"),
        ("predict absent data.csv -o out", "no model"),
        ("predict model data.csv --at noon -o out", "not one clear time"),
        ("predict model data.csv -o model", "is left as it is"),
        ("inspect nowhere://x", "Check the URL"),
        ("versions model", "no registry"),
        ("ingest data.csv out --overwrite", "together with append"),
    ],
)
def test_errors_have_no_traceback_and_leave_no_output(command, message, folder, cli):
    outcome = cli(*command.split())
    assert outcome.code != 0
    assert message in outcome.err
    assert outcome.out == ""
    assert sorted(path.name for path in folder.iterdir()) == ["data.csv", "model"]
