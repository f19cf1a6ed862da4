"""Learning the network from forecasts at rolling origins.

The result is meant to be steady. Nothing is chosen by comparing scores, ridges hold the network near its prior as far
as evidence is lacking, and each example has its own place in the order of training, whichever others there are.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tsar_dask.core.arrays import Array, ratio
from tsar_dask.core.combination.combination import Combination
from tsar_dask.core.combination.config import Config, Training
from tsar_dask.core.combination.features import LEAD_FEATURES, Cells
from tsar_dask.core.combination.loss import Loss, Outcomes
from tsar_dask.core.combination.network import SHAPES, Network
from tsar_dask.core.combination.rolling_origin import Examples
from tsar_dask.core.sampling import hashed

GOLDEN_RATIO = (5**0.5 - 1) / 2  # steps of it spread evenly around a circle
NOISE_ROWS = 4099


def trained(examples: Examples, config: Config, training: Training) -> Combination:
    examples = examples.take(np.argsort(examples.place))
    outcomes, evidence = _outcomes(examples, training), independent_forecasts(examples, config.horizon)
    rng, loss = np.random.default_rng(training.random_state), Loss(config, training)
    prior = Network.prior(config, training.hidden, rng)
    is_lead = np.isin(np.arange(prior.direct.shape[1]), [config.features.index(name) for name in LEAD_FEATURES])
    noise = training.noise * rng.standard_normal((NOISE_ROWS, len(is_lead))) * ~is_lead
    noise_rows = (hashed(examples.place.view(np.uint64)) * NOISE_ROWS).astype(np.int64)

    adam, ridges = _Adam(prior, _rates(is_lead, training), training.steps), _ridges(prior, is_lead, training)
    for step, batch in enumerate(_batches(examples.place, training)):
        cells: Cells = examples.cells.take(batch)
        cells = replace(cells, features=cells.features + noise[(noise_rows[batch] + step) % NOISE_ROWS].T)
        made = adam.network(cells, config)
        slope = loss.slope(made.quantiles, outcomes.take(batch)) / min(training.batch, len(examples.place))
        gradient, weights = vars(adam.network.gradient(cells, config, made, slope)), vars(adam.network)
        adam.step(
            {
                name: gradient[name] + ridges[name] / evidence * (weights[name] - start)
                for name, start in vars(prior).items()
            }
        )
    widening = np.log1p(training.widening / evidence**0.5)
    return Combination(config, replace(adam.network, gap_bias=adam.network.gap_bias + widening))


def independent_forecasts(examples: Examples, horizon: int) -> float:
    """Estimate n from 1 / n = 1 / cases + √F / (M' T).

    Forecasts from T origins overlap, and M series whose errors agree count as fewer:
    M' = M / (1 + 2 (M − 1) ρ²), where ρ is the correlation of two series' squashed errors at one origin.
    """
    series, origins = (np.unique(each, return_inverse=True)[1] for each in (examples.series, examples.origin))
    count = series.max() + 1
    cases, case = np.unique(origins * count + series, return_inverse=True)
    errors = np.bincount(case, np.tanh(examples.actual)) / np.bincount(case)
    errors -= errors.mean()
    sums, sizes = np.bincount(cases // count, errors), np.bincount(cases // count)
    correlation = max(float(ratio(sums @ sums - errors @ errors, sizes @ (sizes - 1) * errors.var())), 0.0)
    separate_series = count / (1 + 2 * (count - 1) * correlation**2)
    return 1 / (1 / len(cases) + horizon**0.5 / (separate_series * (np.ptp(examples.origin) + 1)))


def _outcomes(examples: Examples, training: Training) -> Outcomes:
    ages = (examples.origin.max() - examples.origin) / (np.ptp(examples.origin) + 1)
    recent = 0.5 ** (ages / training.half_life)
    # Squared errors count in units of each series' standard deviation, within limits.
    size = examples.cells.scale / examples.spread
    for_mean = recent * (size / np.exp(np.log(size).mean())).clip(*training.size_range) ** 2
    for_mean *= training.mean_weight / for_mean.mean()
    return Outcomes(examples.actual, examples.floor, recent / recent.mean(), for_mean)


def _batches(places: Array, training: Training) -> Iterator[Array | slice]:
    """Yield the examples on one arc of the circle of places after another."""
    share = training.batch / len(places)
    for start in np.arange(training.steps) * GOLDEN_RATIO % 1:
        first, last = np.searchsorted(places, [start, (start + share) % 1])
        if share >= 1:
            yield slice(None)
        else:
            yield slice(first, last) if start + share < 1 else np.r_[first : len(places), :last]


def _ridges(prior: Network, is_lead: Array, training: Training) -> dict[str, Array | float]:
    by_output = np.ones_like(prior.bias)
    by_output[-SHAPES - 1], by_output[-SHAPES:] = training.offset_ridge, training.shape_ridge
    return {
        "hidden": training.hidden_ridge,
        "hidden_bias": training.hidden_ridge,
        "output": training.hidden_ridge * by_output,
        "direct": np.where(is_lead, training.lead_ridge, training.direct_ridge) * by_output,
        "bias": training.bias_ridge * by_output,
        "gap_bias": training.gap_ridge,
    }


def _rates(is_lead: Array, training: Training) -> dict[str, Array | float]:
    rates: dict[str, Array | float] = dict.fromkeys(("hidden", "hidden_bias", "output"), training.rate)
    rates |= dict.fromkeys(("bias", "gap_bias"), training.bias_rate)
    return rates | {"direct": np.where(is_lead, training.bias_rate, training.rate)}


class _Adam:
    """Kingma and Ba's steps. The rate rises at first, and falls to 0 over the second half."""

    MOMENTUM, MEMORY, EPSILON, WARM_UP = 0.9, 0.99, 1e-4, 10

    def __init__(self, start: Network, rates: dict[str, Array | float], steps: int) -> None:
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
