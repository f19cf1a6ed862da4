"""The default's predictive distribution, against distributions that are known."""

import numpy as np
import pytest
from panels import assert_close, finite, frame, planted, wide
from scipy import stats

from tsar_dask import cross_validation, tsar


def widths(table):
    return wide(table, "tsar-hi-80") - wide(table, "tsar-lo-80")


@pytest.mark.parametrize("truth", [stats.norm(), stats.t(3)], ids=["normal", "heavy"])
def test_each_quantile_has_its_share_below_it(truth):
    data, shares = (
        frame(100 + truth.rvs((1200, 40), random_state=0)),
        np.array([0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999]),
    )
    found = tsar(data, future=6).forecast(data, [80], quantiles=shares)
    quantiles = found.filter(like="-q-")
    assert list(quantiles) == [f"tsar-q-{name}" for name in ("0.1", "1", "10", "50", "90", "99", "99.9")]
    assert_close(found["tsar-lo-80"], found["tsar-q-10"])
    errors = finite(quantiles) - 100
    below = truth.cdf(errors).mean(axis=0)
    assert_close(below[2:5], shares[2:5], atol=0.02)
    assert_close(errors.mean(axis=0)[[1, 5]], truth.ppf(shares[[1, 5]]), rtol=0.12)
    assert 0.0004 < below[0] + 1 - below[6] < 0.003


def test_counts_that_are_mostly_zero_get_skewed_quantiles():
    data = frame(np.random.default_rng(0).poisson(0.25, (400, 30)), "D")
    found = tsar(data, future=7).forecast(data, quantiles=[0.1, 0.5, 0.9])
    mean, low, median, high = finite(found.filter(like="tsar")).mean(axis=0)
    assert mean == pytest.approx(0.25, abs=0.03)
    assert low < 0.02
    assert median < 0.1
    assert high == pytest.approx(1, abs=0.3)


def test_lumpy_demand_has_one_mean_in_forecasts_totals_and_paths():
    rng = np.random.default_rng(1)
    fitted, further = ((rng.random((rows, 80)) < 0.25) * rng.lognormal(1, 1, (rows, 80)) for rows in (250, 20_000))
    model, sums = tsar(data := frame(fitted, "D"), future=7), further.sum(axis=1)
    total = finite(model.forecast(data, quantiles=[0.1, 0.9], groups={"all": list(data)}).filter(like="tsar"))
    paths = finite(model.sample(data, n=2000, seed=0)).sum(axis=2)
    assert_close(total[:, 0], finite(wide(model.forecast(data))).sum(axis=1))
    assert_close(total.T, [paths.mean(axis=0), *np.quantile(paths, [0.1, 0.9], axis=0)], rtol=0.06)
    assert total[:, 0].mean() == pytest.approx(sums.mean(), rel=0.08)
    assert_close(total[:, 1:].mean(axis=0), np.quantile(sums, [0.1, 0.9]), rtol=0.15)


def test_intervals_follow_a_series_recent_volatility(model, data):
    stormy = data.assign(s0=data["s0"] + 3 * np.random.default_rng(0).standard_normal(600) * (np.arange(600) > 400))
    before, after = (finite(widths(model.forecast(each, [80], ids=["s0"]))) for each in (data, stormy))
    assert after.mean() > 2 * before.mean()


def test_a_counter_that_rests_and_resets_keeps_its_intervals():
    data = frame(np.random.default_rng(0).poisson(0.15, (6000, 5)).cumsum(axis=0) % 60, "5min")
    found = cross_validation(data, future=48, level=[80])
    assert found.eval("`tsar-lo-80` <= y <= `tsar-hi-80`").mean() == pytest.approx(0.8, abs=0.12)


@pytest.mark.parametrize("options", [{}, {"adapt": False}])
class TestBeyondTheHorizon:
    def test_white_noise_grows_no_more_uncertain(self, options):
        data = frame(100 + np.random.default_rng(0).standard_normal((400, 8)), "D")
        found = finite(widths(tsar(data, future=1, **options).forecast(data, [80], h=28))).mean(axis=1)
        assert_close(found, 2 * stats.norm.ppf(0.9), rtol=0.2)

    def test_a_walk_grows_more_uncertain(self, options):
        data = frame(100 + np.random.default_rng(0).standard_normal((600, 12)).cumsum(axis=0), "D")
        found = finite(widths(tsar(data, future=4, **options).forecast(data, [80], h=25))).mean(axis=1)
        assert 1.6 < found[24] / found[3] < 3  # truly 2.5

    def test_noon_stays_uncertain_and_midnight_certain(self, options):
        sun = np.sin((np.arange(24 * 30) - 6) * np.pi / 12).clip(0).round(9)[:, None]
        data = frame(100 * sun * np.random.default_rng(0).uniform(0.4, 1, (len(sun), 4)))
        found = widths(tsar(data, future=24, **options).forecast(data, [80], h=72))
        noon, midnight = (finite(found.at_time(time)).mean(axis=1) for time in ("12:00", "00:00"))
        assert_close(noon, 48, rtol=0.3)
        assert midnight.max() < 0.2 * 48

    def test_what_a_late_series_has_not_delivered_stays_hidden(self, options):
        data = planted(400, 3, gaps=0)
        model, changed = tsar(data.iloc[:300], 12, 2, late={"s0": 3}, **options), data.copy()
        changed.iloc[348:, 0] += 2
        found = (
            cross_validation(each, model=model, origins=[data.index[350]], h=7, level=[80]) for each in (data, changed)
        )
        assert_close(*(each.filter(like="tsar") for each in found))
