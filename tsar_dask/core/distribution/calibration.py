"""Intervals: Gaussian ones from the conditional variance, stretched to cover what held-out errors did."""

from statistics import NormalDist

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.distribution.quantiles import QuantileFunction

LEVELS = (20.0, 50.0, 70.0, 80.0, 90.0, 95.0, 98.0, 99.0)
# The Gaussian counts for this many errors, which matters only where held-out errors are few.
GAUSSIAN_WEIGHT = 30
# The normal score at each interval's upper end, and one further out, from which tails go on in proportion.
_UPPER = tuple(NormalDist().inv_cdf(0.5 + level / 200) for level in (*LEVELS, 99.9))
PLAIN_KNOTS = (*(-score for score in reversed(_UPPER)), 0.0, *_UPPER)


def interval_multipliers(errors: Array) -> Array:
    """Compare standardized errors, shaped (F, cases), with the Gaussian at each of LEVELS; shaped (F, levels)."""
    gaussian = np.array(_UPPER[:-1])
    table = np.ones((len(errors), len(LEVELS)))
    for step in range(len(errors)):
        # Neighbouring horizons are pooled, more of them further out, where errors change slowly.
        nearby = np.abs(errors[step - step // 4 : step + step // 4 + 1 : step // 8 + 1])
        sizes = nearby[~np.isnan(nearby)]
        if len(sizes):
            trust = len(sizes) / (len(sizes) + GAUSSIAN_WEIGHT)
            table[step] += trust * (np.percentile(sizes, LEVELS) / gaussian - 1)
    return table


def calibrated_errors(variance: Array, table: Array) -> QuantileFunction:
    """Return errors that never shrink with the horizon, from the forecasts' variance, shaped (series, steps)."""
    multipliers = np.column_stack([table, table[:, -1]]).T
    half_widths = np.sqrt(variance) * (multipliers * np.array(_UPPER)[:, None])[:, None]
    half_widths = np.maximum.accumulate(half_widths, axis=2)
    return QuantileFunction(PLAIN_KNOTS, np.concatenate([-half_widths[::-1], [0 * variance], half_widths]))


def extended_variance(variance: Array, steps: int) -> Array:
    """Go on from (M, F) to `steps` as an AR(1) process would, toward the normalized residuals' variance of 1."""
    future = variance.shape[1]
    last = variance[:, -1:]
    limit = np.maximum(last, 1.0)
    return np.hstack([variance, limit * (1 - (1 - last / limit) ** (np.arange(future + 1, steps + 1) / future))])
