"""The mean of a series that mostly rests on its lower bound lies in a few upper quantiles.

The network's ridges and its robust loss leave that mean biased. Such a series is also too slow to show its own seasons,
though its total with others does. One factor for each phase of the week or the year, from held-out forecasts of all
such series, puts both right.
"""

from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array, ratio

SPARSE_RESTS = 0.3  # the share of rows at rest from which the factor applies in full
MOST_BIAS = 0.2
LEAST_F = 3.0  # the ratio of variances from which phases differ. Patterns drift, so a faint one does not last
EXCESS_RANGE = (-0.9, 2.0)


class Outcomes(NamedTuple):
    """Held-out cells. Readings and means count from the bound."""

    actual: Array
    means: Array
    sparsity: Array
    origins: Array
    slots: Array  # in the cycle


def activity_of(values: Array) -> Array:
    """Return the share of rows in which each series moves."""
    steps = np.diff(values, axis=1)
    rests = np.count_nonzero(steps == 0, axis=1)
    return 1 - rests / (np.count_nonzero(~np.isnan(steps), axis=1) + 1)


def sparsity_of(activity: Array) -> Array:
    return np.minimum((1 - activity) / SPARSE_RESTS, 1)


def learned_excess(outcomes: Outcomes, periods: tuple[int, ...]) -> Array:
    """Return the share by which readings exceed the means at each phase of the first period, as far as it is no chance.

    Any further period divides the first, as the day does the week.
    """
    actual, means, sparsity, origins, slots = outcomes
    excess = np.full(periods[0], _bias(sparsity * (actual - means), sparsity**2 * means, origins))
    for period in reversed(periods):
        misses = sparsity * (actual - means * (1 + sparsity * excess[slots % len(excess)]))
        excess += np.resize(_by_phase(misses, sparsity**2 * means, slots, period), len(excess))
    return excess.clip(*EXCESS_RANGE)


def corrected(quantiles: Array, values: Array, lower: Array, excess: Array) -> None:
    """Stretch quantiles, shaped (knots, cases, steps), from a bound that their history of `values` reaches."""
    some = np.flatnonzero(np.fmin.reduce(values, axis=1) <= lower[:, 0])
    if len(some):
        factors, floors = np.ones(excess.shape), np.zeros(lower.shape)
        factors[some] += excess[some] * sparsity_of(activity_of(values[some]))[:, None]
        floors[some] = lower[some]
        quantiles *= factors
        quantiles += (1 - factors) * floors


def _bias(misses: Array, expected: Array, origins: Array) -> float:
    bias = ratio(misses.sum(), expected.sum())
    by_origin = np.bincount(origins - origins.min(), misses - bias * expected)
    variance = ratio(by_origin @ by_origin, expected.sum() ** 2)
    trust = max(1 - ratio(variance, bias**2), 0)
    return float(np.clip(trust * bias, -MOST_BIAS, MOST_BIAS))


def _by_phase(misses: Array, expected: Array, slots: Array, period: int) -> Array:
    """Shrink each phase's share of misses by an analysis of variance. All series share a slot's accidents."""
    slots, numbers = np.unique(slots, return_inverse=True)
    misses, expected, phases = np.bincount(numbers, misses), np.bincount(numbers, expected), slots % period
    misses -= expected * ratio(misses.sum(), expected.sum())
    sizes = np.bincount(phases, expected, period)
    shares = ratio(np.bincount(phases, misses, period), sizes)
    seen = np.count_nonzero(sizes)
    freedom = np.count_nonzero(expected) - seen
    if seen < 2 or freedom < seen:
        return np.zeros(period)
    within = ratio((misses - expected * shares[phases]) ** 2, expected).sum() / freedom
    between = max(sizes @ shares**2 - LEAST_F * (seen - 1) * within, 0) / sizes.sum()
    return shares * ratio(between * sizes, between * sizes + within)
