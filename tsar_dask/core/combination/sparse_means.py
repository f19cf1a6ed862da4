"""The mean of a series that mostly rests on its lower bound lies in a few upper quantiles.

The network's ridges and its robust loss leave that mean biased. One factor, from its own examples, takes the bias out.
"""

import numpy as np

from tsar_dask.core.arrays import Array, ratio

SPARSE_RESTS = 0.3  # the share of rows at rest from which the factor applies in full
MOST_EXCESS = 0.2


def activity_of(values: Array) -> Array:
    """Return the share of rows in which each series moves."""
    steps = np.diff(values, axis=1)
    rests = np.count_nonzero(steps == 0, axis=1)
    return 1 - rests / (np.count_nonzero(~np.isnan(steps), axis=1) + 1)


def sparsity_of(activity: Array) -> Array:
    return np.minimum((1 - activity) / SPARSE_RESTS, 1)


def learned_excess(actual: Array, means: Array, sparsity: Array, origins: Array) -> float:
    """Return the share by which outcomes exceed the means, as far as it is no chance. Both count from 0."""
    expected = np.sum(sparsity**2 * means)
    excess = ratio(np.sum(sparsity * (actual - means)), expected)
    misses = sparsity * (actual - means * (1 + sparsity * excess))
    by_origin = np.bincount(origins - origins.min(), misses)
    variance = ratio(by_origin @ by_origin, expected**2)
    trust = max(1 - ratio(variance, excess**2), 0)
    return float(np.clip(trust * excess, -MOST_EXCESS, MOST_EXCESS))


def corrected(quantiles: Array, values: Array, lower: Array, excess: float) -> None:
    """Stretch quantiles, shaped (knots, cases, steps), from a bound that their history of `values` reaches."""
    some = np.flatnonzero(np.fmin.reduce(values, axis=1) <= lower[:, 0])
    factors = 1 + excess * sparsity_of(activity_of(values[some]))[:, None]
    quantiles[:, some] = lower[some] + factors * (quantiles[:, some] - lower[some])
