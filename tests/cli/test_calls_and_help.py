import io
import logging
import os

import click
import numpy as np
import pandas as pd
import pytest
from panels import finite
from processes import python

from tsar_dask import anomalies, cross_validation, progress, tsar
from tsar_dask.cli import program
from tsar_dask.pipeline import shared_design

CALLS = {
    "predict MODEL DATA --quantile 0.9 --horizon 9 --id s1": lambda m, d: m.forecast(
        d, quantiles=[0.9], h=9, ids=["s1"]
    ),
    "predict MODEL DATA --level 80 --group a s0 --group a s2": lambda m, d: m.forecast(
        d, [80], groups={"a": ["s0", "s2"]}
    ),
    "predict MODEL DATA --groups GROUPS": lambda m, d: m.forecast(d, groups={"A": ["s0"], "007": ["s1", "s2"]}),
    "sample MODEL DATA --paths 3 --seed 1 --id s0": lambda m, d: m.sample(d, 3, 1, ids=["s0"]).to_dataframe(),
    "fitted-values MODEL DATA --id s4": lambda m, d: m.fitted_values(d, ids=["s4"]),
    "anomalies MODEL DATA --threshold 2": lambda m, d: anomalies(m, d, threshold=2),
    "cross-validation DATA --future 3 --origins 2 --no-adapt": lambda _, d: cross_validation(
        d, future=3, origins=2, adapt=False
    ),
}


@pytest.mark.parametrize("command", CALLS)
def test_a_command_gives_what_python_does(command, cli, model, data, tmp_path):
    places, data = {name: tmp_path / f"{name}.csv" for name in ("MODEL", "DATA", "GROUPS")}, data.iloc[-90:]
    model.save(places["MODEL"])
    data.rename_axis("time").to_csv(places["DATA"])
    places["GROUPS"].write_text("unique_id,group\ns0,A\ns1,007\ns2,007\n")
    outcome, expected = cli(*(places.get(word, word) for word in command.split())), CALLS[command](model, data)
    assert outcome.code == 0, outcome.err
    numbers = expected.select_dtypes(float)
    finite(numbers.drop(columns="y", errors="ignore"))
    np.testing.assert_allclose(pd.read_csv(io.StringIO(outcome.out))[numbers.columns], numbers, rtol=1e-4)


@pytest.mark.parametrize(("row", "message"), [(",s1", "'s1' without a group"), ("B,", "'B' without a unique_id")])
def test_half_a_row_of_groups_is_refused(row, message, cli, model, data, tmp_path):
    model.save(tmp_path / "model")
    data.to_csv(tmp_path / "data.csv")
    (tmp_path / "groups.csv").write_text(f"group,unique_id\nA,s0\n{row}\n")
    outcome = cli("predict", tmp_path / "model", tmp_path / "data.csv", "--groups", tmp_path / "groups.csv")
    assert outcome.code == 1
    assert message in outcome.err


def test_every_command_has_a_whole_summary_and_every_flag_a_description(cli):
    assert "..." not in cli("--help").out.split("Commands:")[1]
    for name, command in program.commands.items():
        assert command.help, name
        assert not [flag.name for flag in command.params if isinstance(flag, click.Option) and not flag.help], name


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_terminal_shows_one_bar_that_only_advances(data, monkeypatch):
    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "REDRAW_SECONDS", 0)
    tsar(data, 12, 6)
    frames = [frame for frame in terminal.getvalue().split("\r") if "%" in frame]
    shares = [int(frame.split("%")[0].split()[-1]) for frame in frames]
    assert "\n" not in terminal.getvalue()
    assert shares == sorted(shares)
    assert shares[-1] > 90
    assert {"baselines", "search", "combination"} <= {frame.split()[0] for frame in frames}
    assert all("left" in frame for frame in frames)


def test_the_logger_silences_the_bar(data, monkeypatch, caplog):
    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    with caplog.at_level(logging.WARNING, "tsar_dask"):
        tsar(data, 12, 6, rank=1, regularization=0.1)
    assert terminal.getvalue() == ""


def test_a_new_process_knows_whether_the_loops_are_compiled(model, tmp_path):
    asking = "from tsar_dask.pipeline.shared_design import _is_compiled; print(_is_compiled())"
    assert python(asking).stdout == "True\n"
    assert python(asking, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}).stdout == "False\n"


def test_only_a_first_fit_says_that_it_is_compiling(model, data, monkeypatch, caplog):
    with caplog.at_level(logging.INFO, "tsar_dask"):
        tsar(data, 12, 6, rank=1, regularization=0.1)
        assert "Compiling" not in caplog.text
        monkeypatch.setattr(shared_design, "is_ready", lambda _: False)
        tsar(data, 12, 6, rank=1, regularization=0.1)
    assert "Compiling" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "word"), [(["forecast"], "use 'predict'"), (["fit", "x.csv", "--horizon", "3"], "is --future")]
)
def test_other_libraries_words_point_to_ours(arguments, word, cli):
    assert word in cli(*arguments).err
