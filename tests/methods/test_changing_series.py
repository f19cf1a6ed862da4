"""Series that shift, restart, end or wander."""

import numpy as np
import pytest
from panels import assert_close, finite, frame, planted, wide

from tsar_dask import TsarWarning, tsar

ROWS = 1200


@pytest.fixture(scope="module")
def panel():
    return planted(ROWS + 600, 6, gaps=0)


@pytest.fixture(scope="module")
def fitted(panel):
    return tsar(panel.iloc[:ROWS], 24, 12)


def against_naive(model, data, origins):
    """Return the mean error on s0, over that of the better naive rule."""
    line, steps = data["s0"].to_numpy(), np.arange(model.future)
    ours = [model.forecast(data.iloc[:at], ids=["s0"])["tsar"] for at in origins]
    rules = [[line[at - season + steps % season] for at in origins] for season in (1, 24)]
    errors = np.abs(finite([ours, *rules]) - [line[at + steps] for at in origins]).mean(axis=(1, 2))
    return errors[0] / errors[1:].min()


@pytest.mark.parametrize(
    "change", [lambda line: line + 40, lambda line: line / 10, lambda line: line * 1000, lambda line: line - 40]
)
def test_a_lasting_change_after_the_fit_is_followed(fitted, panel, change):
    data = panel.copy()
    data.iloc[ROWS + 100 :, 0] = change(data.iloc[ROWS + 100 :, 0])
    assert against_naive(fitted, data, range(ROWS + 150, ROWS + 580, 37)) < 1.1


@pytest.mark.parametrize("age", [12, 100, 500])
def test_a_new_unit_before_the_fit_is_followed(panel, age):
    data = panel.copy()
    data.iloc[ROWS - age :, 0] *= 1000
    assert against_naive(tsar(data.iloc[:ROWS], 24, 12), data, range(ROWS, ROWS + 200, 19)) < 1.25


@pytest.mark.parametrize("age", [5, 30])
def test_a_register_that_restarted_shortly_before_the_fit_goes_on_rising(age):
    data = frame(1e5 + np.random.default_rng(0).poisson(20, (412, 4)).cumsum(axis=0))
    data.iloc[400 - age :, 0] -= data.iloc[400 - age, 0]
    assert against_naive(tsar(data.iloc[:400], future=12), data, [400]) < 0.5


def test_a_learned_bound_yields_to_the_readings_and_a_given_one_does_not(fitted, panel):
    data = panel.iloc[: ROWS + 400].copy()
    data["s0"] -= (np.arange(len(data)) - ROWS).clip(0, 300) / 8
    low, high = finite(fitted.forecast(data, [80], ids=["s0"])[["tsar-lo-80", "tsar-hi-80"]]).T
    assert ((low > -30) & (low < high) & (high < -5)).all()
    for options in ({}, {"adapt": False}):
        assert_close(
            tsar(panel.iloc[:300], 24, 12, lower=0, **options).forecast(data, ids=["s0"])["tsar"].clip(upper=0), 0
        )


def test_a_series_that_ended_long_ago_does_not_follow_its_trend():
    data = planted(3000, 3, gaps=0)
    data["s0"] = np.where(np.arange(3000) < 400, data["s0"] + np.arange(3000) / 10, np.nan)
    with pytest.warns(TsarWarning, match="no reading of 1 series"):
        found = finite(tsar(data, future=6).forecast(data, ids=["s0"])["tsar"])
    assert data["s0"].min() < found.min() < found.max() < data["s0"].max()


def test_running_totals_keep_rising():
    data = frame(np.random.default_rng(0).poisson(np.linspace(2, 40, 10), (240, 10)).cumsum(axis=0), "D")
    misses = finite(wide(tsar(data.iloc[:226], future=14).forecast(data.iloc[:226])) - data.iloc[226:])
    assert np.abs(misses).sum() < 0.25 * finite(data.iloc[226:] - data.iloc[225]).sum()


def test_a_few_short_walks_are_forecast_about_as_the_last_value_does():
    ours, naive, covered = [], [], []
    for seed in range(8):
        data = frame(100 + np.random.default_rng(seed).standard_normal((42, 3)).cumsum(axis=0), "MS")
        found, actual = tsar(data.iloc[:36], future=6).forecast(data.iloc[:36], [80]), data.iloc[36:]
        ours.append(wide(found) - actual)
        naive.append(data.iloc[35] - actual)
        covered.append((wide(found, "tsar-lo-80") < actual) & (actual < wide(found, "tsar-hi-80")))
    assert np.abs(finite(ours)).mean() < 1.2 * np.abs(finite(naive)).mean()
    assert 0.7 < np.mean(covered) < 0.92


def test_series_that_were_hardly_seen_get_a_warning_and_no_certainty(panel):
    rows = np.arange(ROWS)
    data = panel.iloc[:ROWS, :4].assign(once=np.where(rows == ROWS - 2, 20, np.nan))
    data["young"] = np.where(rows >= ROWS - 5, 20 + (rows - ROWS) / 2, np.nan)
    with pytest.warns(TsarWarning, match="hardly any readings of 1 series .*once"):
        found = tsar(data, 24, 12).forecast(data, [80]).set_index("unique_id")
    assert (found.loc["once"].eval("`tsar-hi-80` - `tsar-lo-80`") > 3).all()
    assert found.loc["young", "tsar"].between(14, 27).all()


def lumpy(shares, rows=500):
    rng = np.random.default_rng(0)
    return frame((rng.random((rows, len(shares))) < shares) * (1 + rng.poisson(3, (rows, len(shares)))), freq="D")


def test_a_new_unit_is_followed_though_zeros_lie_between_its_readings():
    data = lumpy([0.3, 0.6, 0.8, 0.5, 0.5, 0.5, 0.5])
    model = tsar(data[:400], future=7)
    data.iloc[400:, :3] *= 1000
    means = [wide(model.forecast(data[:at])).mean(skipna=False)[:3] for at in range(440, 501, 10)]
    assert_close(np.mean(means, axis=0) / 4000, [0.3, 0.6, 0.8], rtol=0.3)


def test_one_absurd_reading_does_not_move_a_very_sparse_series():
    data = lumpy([0.03, 0.5, 0.5])
    model = tsar(data[:400], future=7)
    spiked, without = data.copy(), data.copy()
    spiked.iloc[-5, 0], without.iloc[-5, 0] = 999_999, np.nan
    assert_close(model.forecast(spiked)["tsar"], model.forecast(without)["tsar"])


def test_the_mean_of_very_sparse_demand_is_not_too_low():
    data = lumpy([0.02] * 40, rows=700)
    model = tsar(data[:500], future=14)
    means = [finite(model.forecast(data[:at])["tsar"]).mean() for at in range(500, 700, 40)]
    assert_close(np.mean(means), 0.02 * 4, rtol=0.15)


def test_low_quantiles_of_positive_skewed_series_do_not_collapse_to_zero():
    data = frame(np.random.default_rng(0).exponential(100, (1000, 12)))
    model = tsar(data[:600], future=24)
    lows = [wide(model.forecast(data[:at], quantiles=[0.1]), "tsar-q-10") for at in range(600, 960, 24)]
    assert_close(np.mean([finite(data.loc[low.index] - low) < 0 for low in lows]), 0.1, atol=0.05)


def test_a_series_whose_last_readings_are_about_to_leave_the_history_does_not_run_away(fitted, panel):
    data = panel.iloc[:ROWS].copy()
    data.iloc[4 - fitted.history :, 0] = np.nan
    with pytest.warns(TsarWarning, match="no reading of 1 series"):
        found = finite(fitted.forecast(data, [80], ids=["s0"]).iloc[:, 2:])
    assert panel["s0"].min() < found.min() < found.max() < panel["s0"].max()
