"""Training the blend's network on held-out forecasts: pinball loss for quantiles, and Huber's for the mean."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.combination.features import Features
from tsar_dask.core.combination.network import (
    ACCUMULATE,
    GAP_UNIT,
    LEAST_LOG_GAP,
    MEDIAN,
    OFFSET_UNIT,
    PROBABILITIES,
    USUAL_GAPS,
    Mixture,
    Network,
    gaps,
    mixture,
)

KNOT_WEIGHTS = np.array([1, 1, 1.5, 2, 3, 2, 1.5, 1, 1], dtype=np.float32)[:, None] / 7
HUBER_LIMIT = 10.0
PULL_RANGE = 3.0
MOST_SCORED = 12_000
DIRECT = ("output_bias", "horizon_slope")


class Schedule(NamedTuple):
    hidden: int
    process_logit: float  # the head start of the Gaussian process
    direct_steps: int  # that train the weights and widths alone, before the hidden layers join in
    checkpoints: tuple[int, ...]  # steps after which the network may be taken
    batch: int
    rate: float
    direct_rate: float
    noise: float  # added to the features, so that nothing is learned from their fine detail
    ridge: float  # on the weights' logits, for each separate forecast
    margin: float  # the gain that each further checkpoint must show, times the root of the separate forecasts


@dataclass(frozen=True)
class Examples:
    inputs: Features
    actual: Array  # in local scales from the anchor
    quantile_weights: Array
    mean_weights: Array

    def take(self, cells: Array | slice) -> Self:
        return type(self)(
            self.inputs.take(cells), self.actual[cells], self.quantile_weights[cells], self.mean_weights[cells]
        )


def train(examples: Examples, schedule: Schedule, separate_forecasts: float) -> list[Network]:
    """Return the network without its hidden layers, and then at each checkpoint. `examples` must be shuffled."""
    inputs, rng = examples.inputs, np.random.default_rng(0)
    network = Network.initial(len(inputs.features), len(inputs.deviations), schedule.hidden, schedule.process_logit)
    prior, ridge, total = network.copy(), schedule.ridge / separate_forecasts, len(examples.actual)
    size = min(schedule.batch, total)
    noise = schedule.noise * rng.standard_normal((len(inputs.features), 4 * size), dtype=np.float32)
    noise[0] = 0
    taken = []
    for deep, stops in ((False, (schedule.direct_steps,)), (True, schedule.checkpoints)):
        optimizer = _Adam(network, schedule)
        for step in range(1, stops[-1] + 1):
            start, offset = rng.integers(total - size + 1), rng.integers(3 * size)
            batch = examples.take(slice(start, start + size))
            gradients = _gradients(network, batch, noise[:, offset : offset + size] if deep else None)
            for name in DIRECT:
                mixtures = slice(2 * network.mean_rows.stop)
                gradients[name][mixtures] += ridge * (getattr(network, name) - getattr(prior, name))[mixtures]
            optimizer.step(gradients)
            if step in stops:
                taken.append(optimizer.average.copy())
        network = optimizer.average
    return taken


def best_checkpoints(networks: Sequence[Network], later: Examples, margin: float) -> tuple[int, int]:
    """Choose for the mean and for the quantiles, by rows later than those that the networks were trained on."""
    losses = np.array([_losses(network, later.take(slice(MOST_SCORED))) for network in networks])
    relative = losses / np.maximum(losses[0], 1e-12) + margin * np.arange(len(networks))[:, None]
    for_mean, for_quantiles = relative.argmin(axis=0).tolist()
    return for_mean, for_quantiles


def widening(network: Network, examples: Examples) -> float:
    """Return the factor on the quantiles' distances from the median that suits some examples best."""
    from scipy.optimize import minimize_scalar

    examples = examples.take(slice(2 * MOST_SCORED))
    quantiles = network.quantiles(examples.inputs)

    def loss(factor: float) -> float:
        return _pinball(quantiles[MEDIAN] + factor * (quantiles - quantiles[MEDIAN]), examples)

    # Where the loss is flat, as when all readings lie at a bound, nothing is changed.
    best = minimize_scalar(loss, bounds=(0.8, 1.5), method="bounded", options={"xatol": 0.005})
    return float(best.x) if best.fun < loss(1.0) else 1.0


def _losses(network: Network, examples: Examples) -> tuple[float, float]:
    miss = np.abs(np.maximum(network.mean(examples.inputs).centre, examples.inputs.floor) - examples.actual)
    huber = np.where(miss < HUBER_LIMIT, miss**2 / 2, HUBER_LIMIT * (miss - HUBER_LIMIT / 2))
    return float(huber @ examples.mean_weights), _pinball(network.quantiles(examples.inputs), examples)


def _pinball(quantiles: Array, examples: Examples) -> float:
    excess = np.maximum(quantiles, examples.inputs.floor) - examples.actual
    losses = excess * ((excess > 0) - PROBABILITIES[:, None]) * KNOT_WEIGHTS
    return float(losses.sum(axis=0) @ examples.quantile_weights)


def _gradients(network: Network, batch: Examples, noise: Array | None) -> dict[str, Array]:
    """Backpropagate both losses. Without `noise`, the hidden layers are left out."""
    inputs, actual, count = batch.inputs, batch.actual, len(batch.actual)
    features = inputs.features if noise is None else inputs.features + noise
    first, second = (None, None) if noise is None else network.hidden(features)
    outputs = network.outputs(features, second)
    mean, median = (mixture(outputs[rows], inputs) for rows in (network.mean_rows, network.quantile_rows))
    spacing = gaps(outputs)
    quantiles = median.centre + ACCUMULATE @ spacing

    # A quantile below the floor is raised to it, so it has nothing to learn from a reading at the floor.
    matters = (quantiles > inputs.floor) | (actual > inputs.floor + 1e-3)
    by_quantile = ((quantiles > actual) - PROBABILITIES[:, None]) * matters * KNOT_WEIGHTS
    by_quantile *= batch.quantile_weights / count
    by_mean = (mean.centre - actual).clip(-HUBER_LIMIT, HUBER_LIMIT) * (batch.mean_weights / count)
    # The exact gradient is in proportion to the gap, so a few huge ones could collapse all others, and for good.
    by_gap = (ACCUMULATE.T @ by_quantile) * spacing.clip(USUAL_GAPS / PULL_RANGE, USUAL_GAPS * PULL_RANGE)
    by_gap *= (by_gap < 0) | (spacing > 1.01 * math.exp(LEAST_LOG_GAP) * USUAL_GAPS)
    by_output = np.vstack(
        [
            *_through_mixture(mean, by_mean, inputs),
            *_through_mixture(median, by_quantile.sum(axis=0), inputs),
            GAP_UNIT * by_gap,
            by_gap.sum(axis=0),
        ]
    )
    gradients = {"output_bias": by_output.sum(axis=1, keepdims=True), "horizon_slope": by_output @ features[:1].T}
    if first is None or second is None:
        return gradients
    by_second = (network.output.T @ by_output) * (second > 0)
    by_first = (network.second.T @ by_second) * (first > 0)
    return gradients | {
        "output": by_output @ second.T,
        "second": by_second @ first.T,
        "second_bias": by_second.sum(axis=1, keepdims=True),
        "first": by_first @ features.T,
        "first_bias": by_first.sum(axis=1, keepdims=True),
    }


def _through_mixture(mixed: Mixture, by_centre: Array, inputs: Features) -> tuple[Array, Array]:
    return mixed.weights * (inputs.deviations - mixed.average) * by_centre, OFFSET_UNIT * by_centre


class _Adam:
    """Kingma and Ba's steps, in place, and a running average of the network that smooths their noise away."""

    def __init__(self, network: Network, schedule: Schedule) -> None:
        self.network, self.average, self.schedule, self.steps = network, network.copy(), schedule, 0
        self.moments = {name: np.zeros((2, *array.shape), np.float32) for name, array in network.arrays().items()}

    def step(self, gradients: dict[str, Array]) -> None:
        self.steps += 1
        unbiasing = (1 - 0.99**self.steps) ** 0.5 / (1 - 0.9**self.steps)
        for name, gradient in gradients.items():
            (drift, square), weights, average = (
                self.moments[name],
                getattr(self.network, name),
                getattr(self.average, name),
            )
            drift += 0.1 * (gradient - drift)
            square += 0.01 * (gradient**2 - square)
            rate = self.schedule.direct_rate if name in DIRECT else self.schedule.rate
            weights -= rate * unbiasing * drift / (np.sqrt(square) + 1e-6)
            average += max(4 / (self.steps + 3), 0.01) * (weights - average)
