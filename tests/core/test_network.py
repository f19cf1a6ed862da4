"""The features, the network, its loss and its training."""

from dataclasses import replace

import numpy as np
import pytest
from contexts import CONFIG, context_of
from panels import assert_close, finite
from scipy.special import ndtr

from tsar_dask.core.combination.config import Training
from tsar_dask.core.combination.features import cells_of
from tsar_dask.core.combination.loss import Loss
from tsar_dask.core.combination.network import Network
from tsar_dask.core.combination.rolling_origin import Examples
from tsar_dask.core.combination.training import independent_forecasts, trained
from tsar_dask.core.sampling import hashed, lowest

UNHINDERED = Training(batch=256, regime_seasons=0, shape_ridge=1, offset_ridge=1, widening=0)
UNBOUNDED = (np.array([[-np.inf]]), np.array([[np.inf]]))


def noise(cases, seed=0):
    return np.random.default_rng(seed).standard_normal((cases, 68))


def some_network(rng, size=0.2):
    prior = Network.prior(CONFIG, 5, rng)
    return Network(*(each + size * rng.standard_normal(each.shape) for each in vars(prior).values()))


def examples_of(context, actual, series=None):
    """Each case has an origin of its own, unless `series` of them share one."""
    cells, (cases, steps) = cells_of(context, CONFIG), actual.shape
    origin, member = np.divmod(np.arange(cases).repeat(steps), series or 1)
    scaled, ones = (actual.ravel() - cells.anchor) / cells.scale, np.ones(actual.size)
    places, step = hashed(np.arange(actual.size)), context.steps.ravel()
    controls = np.zeros((2, actual.size))
    return Examples(cells, scaled, -1e6 * ones, ones, member, ones, origin, places, step, origin + step, *controls)


def test_cells_do_not_depend_on_a_series_unit():
    values, baseline = 10 + noise(5).cumsum(axis=1)[:, :60], 10 + np.sin(np.arange(68))
    small = context_of(values, baseline)
    large = context_of(1e6 * values, 1e6 * baseline, sigma=1e6 * small.sigma, error_scale=1e6 * small.error_scale)
    ours, theirs = (cells_of(each, CONFIG) for each in (small, large))
    for name in ("features", "deviations", "prior_logits"):
        assert_close(getattr(theirs, name), getattr(ours, name), atol=1e-7)
    assert_close([theirs.anchor, theirs.scale], [1e6 * ours.anchor, 1e6 * ours.scale])


def test_a_cases_cells_do_not_depend_on_the_other_cases():
    values = noise(3)[:, :60]
    values[1, :20] = values[2, 50:] = np.nan
    together = cells_of(context_of(values), CONFIG)
    for case, line in enumerate(values):
        assert_close(cells_of(context_of(line), CONFIG).features, np.hsplit(together.features, 3)[case], atol=1e-9)


@pytest.mark.parametrize("process", [np.nan, 1e3], ids=["left out", "absurd"])
def test_a_process_that_is_of_no_use_has_no_weight(process):
    cells = cells_of(context_of(noise(4)[:, :60], process=np.full((4, 8), process)), CONFIG)
    made = Network.prior(CONFIG, 5, np.random.default_rng(0))(cells, CONFIG)
    assert finite(made.weights[0]).max() < 1e-6
    assert np.abs(cells.anchor + cells.scale * made.average).max() < 1.5


def test_quantiles_never_cross_whatever_the_weights():
    made = some_network(np.random.default_rng(0), 0.5)(cells_of(context_of(noise(20)[:, :60]), CONFIG), CONFIG)
    assert (np.diff(finite(made.quantiles), axis=0) >= 0).all()
    assert_close(made.weights.sum(axis=0), 1)


def test_the_gradient_is_that_of_finite_differences():
    rng, loss = np.random.default_rng(0), Loss(CONFIG, Training(huber_limit=2.0, smoothing=0.5))
    cells, network = cells_of(context_of(noise(12)[:, :60].cumsum(axis=1)), CONFIG), some_network(rng)
    outcomes = 2 * rng.standard_normal(96), rng.uniform(-4, 1, 96), rng.uniform(0.5, 2, 96), rng.uniform(0.5, 1, 96)
    made = network(cells, CONFIG)
    gradient = network.gradient(cells, CONFIG, made, loss.slope(made.quantiles, *outcomes))

    def total(name, step):
        moved = replace(network, **{name: getattr(network, name) + step})
        return loss.value(moved(cells, CONFIG).quantiles, *outcomes).sum()

    for name, array in vars(gradient).items():
        for step in 1e-6 * rng.standard_normal((3, *array.shape)):
            assert_close(np.sum(array * step), (total(name, step) - total(name, -step)) / 2, rtol=1e-5)


def test_the_loss_is_least_at_the_true_quantiles():
    loss, count = Loss(CONFIG, Training()), 20_000
    actual, ones = -np.log1p(-(np.arange(count) + 0.5) / count), np.ones(count)
    outcomes, truth = (actual, -9 * ones, 0 * ones, ones), -np.log(ndtr(-np.array(CONFIG.knots)))[:, None]
    pulls = [
        loss.slope(each + 0 * ones, *outcomes).mean(axis=1) / loss.knot_weights[:, 0] for each in (truth, truth + 0.1)
    ]
    assert_close(pulls[0], 0, atol=0.006)  # the rounded corner, where the density starts
    assert (pulls[1] > 0).all()


def test_training_finds_the_one_candidate_that_knows_and_narrows_the_intervals():
    def informed(seed):
        values = noise(600, seed)
        return context_of(values[:, :60], process=values[:, 60:] + 0.2 * noise(600, 9)[:, :8]), values[:, 60:]

    context, actual = informed(1)
    found, weight = trained(examples_of(*informed(0)), CONFIG, UNHINDERED).combination.forecast(
        context, *UNBOUNDED, None, False
    )
    low, high = found.quantiles([-1.2816, 1.2816])
    assert weight.mean() > 0.8
    assert np.std(finite(found.mean) - actual) < 0.25
    assert np.mean((low < actual) & (actual < high)) == pytest.approx(0.8, abs=0.05)


def test_with_little_evidence_the_network_stays_near_its_prior():
    def learned_offset(cases):
        context = context_of(noise(cases)[:, :60])
        combination = trained(examples_of(context, noise(cases)[:, 60:] + 1), CONFIG, Training(batch=256)).combination
        return combination.forecast(context_of(noise(50, 1)[:, :60]), *UNBOUNDED, None, False)[0].curve.median.mean()

    assert learned_offset(5) < 0.25
    assert learned_offset(1500) == pytest.approx(1, abs=0.15)


def test_errors_that_last_and_series_that_agree_count_as_fewer_forecasts():
    examples, errors = (
        examples_of(context_of(noise(1000)[:, :60]), noise(1000)[:, 60:], series=10),
        noise(1000, 1)[:, :8],
    )
    apart, lasting, alike = (
        independent_forecasts(replace(examples, actual=each.ravel()), 8)
        for each in (errors, errors[:, :1].repeat(8, axis=1), errors[::10].repeat(10, axis=0))
    )
    assert_close([apart, lasting, alike], 1000 / (1 + np.array([1, 8, 19])), rtol=0.15)


def test_a_sample_is_uniform_and_keeps_its_members_when_others_join():
    draws = hashed(7, np.arange(10_000))
    assert_close(np.histogram(draws, 10, (0, 1))[0], 1000, rtol=0.1)
    assert abs(np.corrcoef(draws, hashed(8, np.arange(10_000)))[0, 1]) < 0.03
    assert draws[lowest(draws, 100)].max() == np.sort(draws)[99]
    assert len(set(lowest(draws, 100)) - set(lowest(draws[:-10], 100))) <= 1


def test_a_silent_series_is_forecast_from_further_back():
    line = 2.0 * np.arange(68) + 0.01 * noise(1)[0]
    cells = cells_of(
        context_of(np.where(np.arange(60) < 55, line[:60], np.nan), process=np.full((1, 8), np.nan)), CONFIG
    )
    assert_close(cells.anchor, line[60:], atol=2)
