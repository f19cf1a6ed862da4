"""Learning the network from forecasts at rolling origins.

The result is meant to be steady. Nothing is chosen by comparing scores, ridges hold the network near its prior as far
as evidence is lacking, and each example has its own place in the order of training, whichever others there are.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array, ratio
from tsar_dask.core.combination.combination import Combination
from tsar_dask.core.combination.config import SAFE_CANDIDATES, Config, Training
from tsar_dask.core.combination.loss import Loss
from tsar_dask.core.combination.network import SHAPES, Network, gap_scores
from tsar_dask.core.combination.rolling_origin import Examples
from tsar_dask.core.combination.sparse_means import Outcomes, learned_excess, sparsity_of
from tsar_dask.core.distribution.copula import HeldOutErrors
from tsar_dask.core.distribution.quantiles import QuantileFunction, mean_weights

GOLDEN_RATIO = (5**0.5 - 1) / 2  # steps of it spread evenly around a circle


class Trained(NamedTuple):
    combination: Combination
    errors: HeldOutErrors  # that it makes on its examples


def trained(examples: Examples, config: Config, training: Training, periods: tuple[int, ...] = (1,)) -> Trained:
    """`periods` are those of the examples' slots."""
    network = _learned_network(examples, config, training)
    quantiles = np.maximum(network(examples.cells, config).quantiles, examples.floor)
    sparse = np.flatnonzero(np.isfinite(examples.floor) & (examples.activity < 1))
    above_floor, sparsity = quantiles[:, sparse] - examples.floor[sparse], sparsity_of(examples.activity[sparse])
    excess = np.zeros(1)
    if len(sparse):
        units = (examples.cells.scale / examples.spread)[sparse]
        actual = units * (examples.actual - examples.floor)[sparse].clip(0)
        means = units * (mean_weights(config.knots) @ above_floor)
        excess = learned_excess(
            Outcomes(actual, means, sparsity, examples.origin[sparse], examples.slot[sparse]), periods
        )
        quantiles[:, sparse] += above_floor * sparsity * excess[examples.slot[sparse] % len(excess)]
    errors = _errors(QuantileFunction(config.knots, quantiles), examples)
    return Trained(Combination(config, network, excess), errors)


def _learned_network(examples: Examples, config: Config, training: Training) -> Network:
    evidence = independent_forecasts(examples, config.horizon)
    prior = Network.prior(config, training.hidden, np.random.default_rng(training.random_state))
    is_safe = np.isin(config.candidates, SAFE_CANDIDATES)
    prior.bias[1 + np.flatnonzero(is_safe)] = training.caution / evidence**0.5

    seasons = (np.ptp(examples.origin) + 1) / config.season
    ridge_weight = (1 + training.regime_seasons / seasons) / evidence
    network = _descended(prior, ridge_weight, examples.take(np.argsort(examples.place)), config, training)
    widening = np.log1p(training.widening / evidence**0.5)
    return replace(network, gap_bias=network.gap_bias + widening)


def _errors(curve: QuantileFunction, examples: Examples) -> HeldOutErrors:
    mean, (linear, _, _), _, _ = curve.moments()
    scale = examples.cells.scale
    labels = (examples.series, examples.origin, examples.step)
    controls = (examples.own_control, examples.others_control)
    return HeldOutErrors(scale * (examples.actual - mean), scale * linear, *labels, *controls)


def _descended(prior: Network, ridge_weight: float, examples: Examples, config: Config, training: Training) -> Network:
    """Minimize the mean loss plus `ridge_weight` times the ridges toward the `prior`."""
    loss, sizes, ridges = Loss(config, training), _sizes(examples, training), _ridges(prior, config, training)
    adam = _Adam(prior, _rates(training), training.steps)
    for batch in _batches(examples.place, training):
        cells, network = examples.cells.take(batch), adam.network
        made = network(cells, config)
        outcomes = (each[batch] for each in (examples.actual, examples.floor, sizes, examples.activity))
        slope = loss.slope(made.quantiles, *outcomes)
        slope *= loss.emphasis(made.quantiles) / min(training.batch, len(sizes))
        gradient = vars(network.gradient(cells, config, made, slope))
        moved = {name: array - getattr(prior, name) for name, array in vars(network).items()}
        adam.step({name: gradient[name] + ridge_weight * ridges[name] * moved[name] for name in moved})
    return adam.network


def independent_forecasts(examples: Examples, horizon: int) -> float:
    """Estimate n from 1 / n = 1 / cases + τ / (M' T), for M series and origins that span T rows.

    An error lasts τ = F · var(a case's mean error) / var(error) rows: 1 in white noise, and 2F/3 in a random walk.
    Series whose errors agree count as M' = M / (1 + 2 (M − 1) ρ²), where ρ is their correlation at one origin.
    """
    series, origins = (np.unique(each, return_inverse=True)[1] for each in (examples.series, examples.origin))
    count = series.max() + 1
    cases, case = np.unique(origins * count + series, return_inverse=True)
    squashed = np.tanh(examples.actual)
    errors = np.bincount(case, squashed) / np.bincount(case)
    lasting = max(horizon * float(ratio(errors.var(), squashed.var())), 1.0)
    errors -= errors.mean()
    sums, sizes = np.bincount(cases // count, errors), np.bincount(cases // count)
    correlation = max(float(ratio(sums @ sums - errors @ errors, sizes @ (sizes - 1) * errors.var())), 0.0)
    separate_series = count / (1 + 2 * (count - 1) * correlation**2)
    return 1 / (1 / len(cases) + lasting / (separate_series * (np.ptp(examples.origin) + 1)))


def _sizes(examples: Examples, training: Training) -> Array:
    """Let squared errors count in units of each series' standard deviation, so that means add up without bias."""
    sizes = examples.cells.scale / examples.spread
    squares = (sizes / np.exp(np.log(sizes).mean())).clip(*training.mean_size_range) ** 2
    return squares / squares.mean()


def _batches(places: Array, training: Training) -> Iterator[Array | slice]:
    """Yield the examples on one arc of the circle of places after another."""
    share = training.batch / len(places)
    for start in np.arange(training.steps) * GOLDEN_RATIO % 1:
        first, last = np.searchsorted(places, [start, (start + share) % 1])
        if share >= 1:
            yield slice(None)
        else:
            yield slice(first, last) if start + share < 1 else np.r_[first : len(places), :last]


def _ridges(prior: Network, config: Config, training: Training) -> dict[str, Array | float]:
    by_output = np.ones_like(prior.bias)
    by_output[-SHAPES - 1], by_output[-SHAPES:] = training.offset_ridge, training.shape_ridge
    return {
        "hidden": training.hidden_ridge,
        "hidden_bias": training.hidden_ridge,
        "output": training.hidden_ridge * by_output,
        "direct": training.direct_ridge * by_output,
        "bias": training.bias_ridge * by_output,
        # Outer knots have little part in the loss, so a ridge like the others' would keep them from learning.
        "gap_bias": training.gap_ridge * np.exp(-(gap_scores(config.knots)[:, None] ** 2) / 2),
    }


def _rates(training: Training) -> dict[str, float]:
    slow, fast = ("hidden", "hidden_bias", "output"), ("direct", "bias", "gap_bias")
    return dict.fromkeys(slow, training.rate) | dict.fromkeys(fast, training.bias_rate)


class _Adam:
    """Kingma and Ba's steps. The rate rises at first, and falls to 0 over the second half."""

    MOMENTUM, MEMORY, EPSILON, WARM_UP = 0.9, 0.99, 1e-4, 10

    def __init__(self, start: Network, rates: dict[str, float], steps: int) -> None:
        self.network = Network(**{name: array.copy() for name, array in vars(start).items()})
        self.moments = {name: np.zeros((2, *array.shape)) for name, array in vars(start).items()}
        self.rates, self.steps, self.done = rates, steps, 0

    def step(self, gradients: dict[str, Array]) -> None:
        self.done += 1
        pace = min(self.done / self.WARM_UP, 1, 2 * (1 - self.done / self.steps))
        pace *= (1 - self.MEMORY**self.done) ** 0.5 / (1 - self.MOMENTUM**self.done)
        for name, weights in vars(self.network).items():
            mean, square = self.moments[name]
            mean += (1 - self.MOMENTUM) * (gradients[name] - mean)
            square += (1 - self.MEMORY) * (gradients[name] ** 2 - square)
            weights -= pace * self.rates[name] * mean / (np.sqrt(square) + self.EPSILON)
