"""Covariates go through tables, stores, appends, backtests and retraining."""

import numpy as np
import pandas as pd
import pytest
from panels import assert_close, dataset, long_form, overall, planted

from tsar_dask import TsarError, backtest, ingest, load_model, retrain, tsar

EFFECTS = np.array([4.0, 8.0, -3.0, 0.0])
PROMOTIONS = (planted(606, 4) * 0).fillna(0) + (np.random.default_rng(0).random((606, 4)) < 0.2)
SALES = (planted(606, 4) + EFFECTS * PROMOTIONS).iloc[:600].reindex(PROMOTIONS.index)
TABLE = long_form(SALES).assign(promo=long_form(PROMOTIONS)["y"])


@pytest.fixture(scope="module")
def fitted():
    return tsar(TABLE, 12, 6, covariates=["promo"])


def test_effects_are_learned_and_applied_to_the_future(fitted):
    assert_close(fitted.series["effect of promo"], EFFECTS, atol=0.2)
    ahead = TABLE["ds"] > SALES.index[599]
    without, promoted = (fitted.forecast(TABLE.assign(promo=TABLE["promo"].mask(ahead, each))) for each in (0, 1))
    assert without["ds"].min() == SALES.index[600]
    assert_close(promoted["tsar"] - without["tsar"], EFFECTS.repeat(6), atol=0.4)


def test_the_plain_model_adds_the_effects_too():
    model, ahead = tsar(TABLE, 12, 6, covariates=["promo"], adapt=False), TABLE["ds"] > SALES.index[599]
    without, promoted = (model.forecast(TABLE.assign(promo=TABLE["promo"].mask(ahead, each))) for each in (0, 1))
    assert_close(promoted["tsar"] - without["tsar"], model.series["effect of promo"].repeat(6))


def test_missing_future_values_are_refused_with_the_cure(fitted):
    shorter = TABLE[TABLE["ds"] < SALES.index[602]]
    with pytest.raises(TsarError, match=r"'promo' has no value at 2024-01-26 02:00.*fewer steps with h"):
        fitted.forecast(shorter)
    assert len(fitted.forecast(shorter, h=2)) == 8
    with pytest.raises(TsarError, match="promo"):
        fitted.forecast(TABLE.drop(columns="promo"))


def test_stores_hold_covariates_through_appends(fitted, tmp_path):
    early = TABLE["ds"] < SALES.index[400]
    ingest(TABLE[early], ours := tmp_path / "ours", read={"covariates": ["promo"]})
    ingest(TABLE[~early], ours, append=True)
    dataset(SALES).assign(promo=dataset(PROMOTIONS)["value"]).to_zarr(theirs := tmp_path / "theirs")
    expected = fitted.forecast(TABLE)["tsar"]
    assert_close(fitted.forecast(theirs)["tsar"], expected, atol=1e-4)
    assert_close(tsar(ours, 12, 6, covariates=["promo"]).forecast(ours)["tsar"], expected, atol=1e-4)


def test_a_backtest_gains_from_them():
    plain, informed = (
        backtest(SALES.iloc[:600], 12, 6, origins=10),
        backtest(TABLE, 12, 6, origins=10, covariates=["promo"]),
    )
    assert overall(informed) < 0.5 * overall(plain)


def test_a_job_takes_covariates_and_says_what_to_forecast(tmp_path):
    TABLE.to_csv(tmp_path / "sales.csv", index=False)
    (job := tmp_path / "job.toml").write_text(
        'source = "sales.csv"\nregistry = "registry"\nforecasts = "out.csv"\nlevels = []\nquantiles = [0.9]\nh = 4\n'
        '[groups]\nboth = ["s0", "s1"]\n[model]\nfuture = 6\ncovariates = ["promo"]\n'
    )
    assert retrain(job)["status"] == "published"
    expected = load_model(tmp_path / "registry").forecast(TABLE, quantiles=[0.9], h=4, groups={"both": ["s0", "s1"]})
    found = pd.read_csv(tmp_path / "out.csv")
    assert list(found) == ["unique_id", "ds", "tsar", "tsar-q-90"]
    assert_close(found.iloc[:, 2:], expected.iloc[:, 2:], rtol=1e-5)


def test_each_of_many_words_has_its_effect(tmp_path):
    rng, times = np.random.default_rng(0), pd.date_range("2024", periods=207)
    table = long_form(pd.DataFrame(50.0, times, range(60)))
    words = rng.integers(0, 150, len(table))
    table = table.assign(offer=[f"offer {word}" for word in words], truth=table["y"] + 10 * (words % 2))
    table["y"] = (table["truth"] + rng.normal(size=len(table))).where(table["ds"] <= times[199])
    data = table.drop(columns="truth")
    tsar(data, future=7, covariates=["offer"]).save(tmp_path / "model")
    forecast = load_model(tmp_path / "model").forecast(data).merge(table, on=["unique_id", "ds"])
    assert (forecast["tsar"] - forecast["truth"]).abs().mean() < 0.5  # 3.4 if only 48 words had one


@pytest.mark.parametrize("count", [5, 100])
def test_a_word_that_came_lately_has_its_effect_after_a_refit(count):
    rng, times = np.random.default_rng(0), pd.date_range("2024", periods=200)
    table = long_form(pd.DataFrame(50.0, times, range(20)))
    is_launch = (table["ds"] > times[170]) & (rng.random(len(table)) < 0.05)
    table["offer"] = np.where(is_launch, "launch", [f"offer {word}" for word in rng.integers(0, count, len(table))])
    table["y"] += 30 * is_launch + rng.normal(size=len(table))
    model = tsar(table[table["ds"] <= times[170]], future=1, covariates=["offer"]).refit(table)
    plan = pd.DataFrame({"ds": [times[-1] + pd.Timedelta("1D")], "offer": "launch"})
    assert_close(model.forecast(table, plan=plan)["tsar"], 80, rtol=0.1)


def test_a_refit_follows_a_number_beyond_its_old_range():
    rng, times = np.random.default_rng(0), pd.date_range("2024", periods=300)
    table = long_form(pd.DataFrame(100.0, times, range(20)))
    table["heat"] = rng.uniform(0, np.where(table["ds"] > times[220], 13.5, 10))
    table["y"] += table["heat"] + 8 * (table["heat"] - 10).clip(0) + rng.normal(size=len(table))
    model = tsar(table[table["ds"] <= times[220]], future=1, covariates=["heat"]).refit(table)
    plan = pd.DataFrame({"ds": [times[-1] + pd.Timedelta("1D")], "heat": 13.0})
    assert_close(model.forecast(table, plan=plan)["tsar"], 137, rtol=0.05)
