"""The distribution of a sum over some steps, from paths. All series get the same shocks, so each sum is repeatable."""

from functools import lru_cache

import numpy as np

from tsar_dask.core.arrays import Array, spans
from tsar_dask.core.distribution.copula import accumulator
from tsar_dask.core.distribution.predictive import Predictive
from tsar_dask.core.distribution.quantiles import QuantileFunction, normal_scores, normal_shares
from tsar_dask.core.sampling import fixed_generator

PATHS = 1000
CELLS_AT_ONCE = 1 << 18
KNOTS = tuple(np.linspace(-3.1, 3.1, 63).tolist())  # close enough for the steps of a count


def sums_between(values: Array, starts: Array, stops: Array) -> Array:
    """Add up the last axis. The starts are all the same, or each is the stop before it."""
    sums = np.add.reduceat(values[..., : stops[-1]], np.r_[starts[0], stops[:-1]], axis=-1)
    return sums.cumsum(axis=-1) if starts[0] == starts[-1] else sums


def summed(predictive: Predictive, responses: Array, starts: Array, stops: Array) -> Predictive:
    """`responses` say how long each case's errors last."""
    cases, steps = predictive.mean.shape
    shocks, uniforms = _draws(steps)
    ranks = (PATHS * normal_shares(np.array(KNOTS))).astype(int)
    values = np.empty((len(KNOTS), cases, len(stops)))
    for part in spans(cases, max(CELLS_AT_ONCE // shocks.size, 1)):
        paths = predictive[part].at_scores(accumulator(responses[part])(shocks), uniforms)
        values[:, part] = np.sort(sums_between(paths, starts, stops), axis=0)[ranks]
    lower, upper = (sums_between(bound, starts, stops) for bound in predictive.ends)
    is_count = sums_between(1 * ~predictive.is_whole, starts, stops) == 0
    mean = sums_between(predictive.mean, starts, stops)
    return Predictive(mean, QuantileFunction(KNOTS, values), lower, upper, is_count)


@lru_cache(1)
def _draws(steps: int) -> tuple[Array, Array]:
    """Return normal shocks and uniform numbers, shaped (paths, 1, steps), which are more even than chance would be."""
    rng = fixed_generator()
    shares = np.tile((np.arange(PATHS // 2)[:, None] + 0.5) / (PATHS // 2), steps)
    shocks, uniforms = normal_scores(rng.permuted(shares, axis=0)), rng.permuted(shares, axis=0)
    if steps <= len(shocks):  # then no two steps need be correlated
        left, _, right = np.linalg.svd(shocks, full_matrices=False)
        shocks = left @ right * len(shocks) ** 0.5
    return np.vstack([shocks, -shocks])[:, None], np.vstack([uniforms, 1 - uniforms])[:, None]
