"""No call returns, saves or publishes a number that is not finite."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from panels import planted

from tsar_dask import Model, TsarError, TsarWarning, anomalies, backtest, load_model, report, retrain, tsar
from tsar_dask.model.saved.loading import parameters_of
from tsar_dask.pipeline import series_fit

OUTAGES = Path(__file__).parents[1] / "released/2/outages"
overflows = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # NumPy remarks on them first


def numbers(table):
    return table.filter(like="tsar").to_numpy()


def plain_model(model):
    return Model(replace(parameters_of(model), combination=None))


def with_weights(combination, weight):
    network = combination.network
    return replace(combination, network=replace(network, bias=np.full_like(network.bias, weight)))


@pytest.fixture
def job(tmp_path):
    (path := tmp_path / "job.toml").write_text(
        'source = "feed.parquet"\nregistry = "registry"\n[model]\npast = 6\nfuture = 3'
    )
    return path


def test_outages_longer_than_the_window_leave_every_forecast_finite():
    data = planted(480, 4, gaps=0)
    for series, start in enumerate((260, 310, 360, 410)):
        data.iloc[start : start + 30, series] = np.nan
    model = tsar(data, 6, 3)
    assert model.history > model.past
    assert np.isfinite(model.forecast(data, [80]).filter(like="tsar")).all(axis=None)


@overflows
@pytest.mark.parametrize("weight", [np.nan, 3e38], ids=["in its weights", "in its forecast"])
def test_a_fit_whose_learned_part_fails_warns_and_gives_the_plain_model(data, model, weight, monkeypatch):
    broken = with_weights(parameters_of(model).combination, weight)
    monkeypatch.setattr(series_fit, "learn_combination", lambda *_: (broken, None))
    with pytest.warns(TsarWarning, match="Gaussian process alone"):
        found = tsar(data, 12, 6)
    assert found.history == found.past
    np.testing.assert_allclose(
        *(numbers(each.forecast(data, [80])) for each in (found, plain_model(model))), 1e-9, 0, False
    )


@overflows
def test_a_forecast_whose_learned_part_fails_warns_and_has_the_plain_mean_and_no_narrower_intervals(data, model):
    parameters = parameters_of(model)
    with pytest.warns(TsarWarning, match="no finite forecast of 5 series"):
        found = Model(replace(parameters, combination=with_weights(parameters.combination, np.nan))).forecast(
            data, [80]
        )
    ours, plain = numbers(found), numbers(plain_model(model).forecast(data, [80]))
    np.testing.assert_allclose(ours[:, 0], plain[:, 0], equal_nan=False)
    assert np.ptp(plain, axis=1).mean() < np.ptp(ours, axis=1).mean() < 2 * np.ptp(plain, axis=1).mean()


def test_a_model_that_was_saved_with_nan_weights_warns_and_forecasts():
    with pytest.warns(TsarWarning, match="is not finite, so it forecasts by its baseline"):
        model = load_model(OUTAGES / "model")
    data = pd.read_csv(OUTAGES / "values.csv", index_col=0, parse_dates=True)
    assert model.history == model.past
    assert (np.abs(model.forecast(data[:-3])["tsar"] - data[-3:].T.to_numpy().ravel()) < 5).all()


@overflows
@pytest.mark.parametrize("settings", [{}, {"adapt": False}, {"method": "paper"}])
@pytest.mark.parametrize("factor", [1e160, 1e305])
def test_a_fit_names_the_series_that_overflows(settings, factor):
    data = planted(120, 3)
    with pytest.raises(TsarError, match=r"No finite baseline .* 1 series \('s1'\)"):
        tsar(data.assign(s1=data["s1"] * factor), 4, 2, **settings)


@overflows
@pytest.mark.filterwarnings("ignore:The learned combination")
def test_no_score_leaves_out_a_series_that_overflows(model, tmp_path):
    data = planted(700)
    data.iloc[600:, 1] *= 1e200
    for call in (lambda: backtest(data, model=model), lambda: report(model, data, tmp_path / "report.html")):
        with pytest.raises(TsarError, match=r"No finite .* 1 series \('s1'\)"):
            call()
    assert not (tmp_path / "report.html").exists()


def test_absurd_readings_get_finite_anomaly_scores(data, model):
    data.iloc[300:, 1] *= 1e60
    found = anomalies(model, data)
    assert len(found) == data.count().sum()
    assert np.isfinite(found[["expected", "score"]]).all(axis=None)
    assert set(found.nlargest(100, "score")["unique_id"]) == {"s1"}


def test_a_model_with_a_number_that_is_not_finite_is_neither_used_nor_saved(data, model, tmp_path):
    parameters = parameters_of(model)
    baselines = parameters.baselines.take(np.arange(5))
    baselines.coefficients[2, 0] = np.nan
    broken = Model(replace(parameters, baselines=baselines))
    calls = (broken.forecast, broken.predict, broken.sample, broken.explain, lambda _: broken.baseline(data.index))
    for call in (*calls, lambda _: broken.save(tmp_path / "model")):
        with pytest.raises(TsarError, match=r"No finite .* 1 series \('s2'\)"):
            call(data)
    assert not (tmp_path / "model").exists()


@overflows
@pytest.mark.parametrize("factor", [np.nan, 1e200], ids=["empty feed", "unusable candidate"])
def test_a_first_retrain_that_ends_with_no_model_is_an_error(job, data, factor, cli):
    (data * factor).to_parquet(job.parent / "feed.parquet")
    outcome = cli("retrain", job)
    assert (outcome.code, json.loads(outcome.out.splitlines()[-1])["status"]) == (1, "error")
    assert "No model was published" in outcome.err


@overflows
def test_an_unusable_candidate_leaves_the_current_model(job, data):
    data[:500].to_parquet(job.parent / "feed.parquet")
    retrain(job)
    data.iloc[:300, 1] *= 1e200
    data.to_parquet(job.parent / "feed.parquet")
    summary = retrain(job)
    assert (summary["status"], summary["current"]) == ("kept", 1)
    assert "'s1'" in summary["reason"]


def test_a_current_model_with_nan_weights_lends_nothing_to_the_next(job):
    values = pd.read_csv(OUTAGES / "values.csv", index_col=0, parse_dates=True)
    values.to_parquet(job.parent / "feed.parquet")
    retrain(job)
    (folder,) = (job.parent / "registry/versions").iterdir()
    shutil.rmtree(folder)
    shutil.copytree(OUTAGES / "model", folder)
    pd.concat([values, values[-48:].shift(48, "h")]).to_parquet(job.parent / "feed.parquet")
    with pytest.warns(TsarWarning, match="is not finite"):
        assert retrain(job)["search"] == "full"
