"""Intervals: Gaussian ones from the conditional variance, stretched to cover what held-out errors did."""

from statistics import NormalDist

import numpy as np

from tsar_dask.core.arrays import Array

LEVELS = (20.0, 50.0, 70.0, 80.0, 90.0, 95.0, 98.0, 99.0)
# The Gaussian counts for this many errors, which matters only where held-out errors are few.
GAUSSIAN_WEIGHT = 30


def gaussian_half_width(level: float) -> float:
    return NormalDist().inv_cdf(0.5 + level / 200)


def interval_multipliers(errors: Array) -> Array:
    """Compare standardized errors, shaped (F, cases), with the Gaussian at each of LEVELS; shaped (F, levels)."""
    gaussian = np.array([gaussian_half_width(level) for level in LEVELS])
    table = np.ones((len(errors), len(LEVELS)))
    for step in range(len(errors)):
        # Neighbouring horizons are pooled, more of them further out, where errors change slowly.
        nearby = np.abs(errors[step - step // 4 : step + step // 4 + 1 : step // 8 + 1])
        sizes = nearby[~np.isnan(nearby)]
        if len(sizes):
            trust = len(sizes) / (len(sizes) + GAUSSIAN_WEIGHT)
            table[step] += trust * (np.percentile(sizes, LEVELS) / gaussian - 1)
    return table


def half_widths(variance: Array, table: Array, gaussian: float) -> Array:
    """Turn the variance of forecasts, shaped (M, F), into half-widths that never shrink with the horizon.

    `gaussian` is the half-width that a standard normal variable would have.
    """
    knots = np.array([gaussian_half_width(each) for each in LEVELS])
    inside = np.clip(gaussian, knots[0], knots[-1])
    multiples = np.array([np.interp(inside, knots, knots * row) for row in table]) * gaussian / inside
    return np.maximum.accumulate(np.sqrt(variance) * multiples, axis=1)


def extended_variance(variance: Array, steps: int) -> Array:
    """Go on from (M, F) to `steps` as an AR(1) process would, toward the normalized residuals' variance of 1."""
    future, last = variance.shape[1], variance[:, -1:]
    limit = np.maximum(last, 1.0)
    return np.hstack([variance, limit * (1 - (1 - last / limit) ** (np.arange(future + 1, steps + 1) / future))])
