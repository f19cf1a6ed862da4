"""A warm start, for series that come and go."""

import numpy as np
import pytest
from jobs import Nightly
from panels import assert_same_table, planted

from tsar_dask import TsarWarning, backtest, load_model, tsar

TRUTH = planted(1200, 14, gaps=0)
OLD, NEW = TRUTH.iloc[:700, :12], TRUTH.iloc[:900, :1:-1]


@pytest.fixture(scope="module")
def earlier():
    return tsar(
        OLD, future=6, rank=1, upper={"s0": 99, "s5": 99}, hierarchy=[{"few": ["s0", "s1"], "more": ["s1", "s2"]}]
    )


def error(model):
    return backtest(TRUTH[NEW.columns], model=model, by=[])["scaled_mse"].iloc[0]


def test_series_may_come_and_go(earlier):
    model = earlier.refit(NEW)
    assert (list(model.series.index), list(earlier.series.index)) == (list(NEW), list(OLD))
    assert model.trace.equals(earlier.trace)
    assert model.series.loc["s13", "observed"] == 900
    kernel = {name: earlier.hyperparameters[name] for name in ("level", "pooling", "shrinkage")}
    assert error(model) < 1.05 * error(tsar(NEW, future=6, rank=1, kernel=kernel, hierarchy=[{"more": ["s2"]}]))
    assert set(model.forecast(NEW, all_levels=True)["unique_id"]) == {"total", "more", *NEW}
    assert np.isfinite(model.sample(NEW, 5, seed=0)).all()


def test_the_order_of_the_series_changes_nothing(earlier):
    data = TRUTH.iloc[:900, :12]
    one, other = (earlier.refit(each).forecast(data, [80], ids=list(data)) for each in (data, data.iloc[:, ::-1]))
    assert_same_table(one, other, rtol=1e-4)


def test_mostly_other_series_are_searched_again(earlier):
    assert not earlier.refit(NEW.add_prefix("other ")).trace.equals(earlier.trace)


def test_a_history_of_another_length_gets_its_own_window(earlier):
    short = tsar(OLD.iloc[:40], future=6)
    assert (short.past, short.refit(OLD).past, earlier.refit(OLD.iloc[:40]).past) == (10, 48, 10)


def test_the_command_line_takes_the_models_settings(earlier, tmp_path, cli):
    earlier.save(model := tmp_path / "model")
    NEW.to_parquet(data := tmp_path / "new.parquet")
    assert "drop --future" in cli("fit", data, "--from", model, "--future", 3, "-o", model).err
    assert cli("fit", data, "--from", model, "-o", model).code == 0
    assert_same_table(load_model(model).forecast(NEW), earlier.refit(NEW).forecast(NEW))


def test_a_job_stays_warm_when_a_series_is_added(tmp_path):
    job = Nightly(tmp_path, TRUTH.iloc[:, :6], 800, "gate = {tolerance = 1e9}", "future = 6")
    job.run()
    with pytest.warns(TsarWarning):
        assert job.night(lambda rows: rows.assign(new=TRUTH["s9"]))["search"] == "warm"
