"""Stage 3, in time linear in the series: lag sums of the factors and of each series' remainder."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from dask.delayed import Delayed

from tsar_dask.core.arrays import Array
from tsar_dask.core.process.autocovariance import lag_sums
from tsar_dask.core.process.kernel import ProjectedEstimate
from tsar_dask.core.process.residual_loops import own_lag_means
from tsar_dask.core.process.smoother import LAGS, coherence
from tsar_dask.pipeline.blocks import Blocks
from tsar_dask.pipeline.directions import EstimateRequest, Factors, find_factors
from tsar_dask.pipeline.engine import Engine, task


def projected_estimate(engine: Engine, residuals: Blocks, request: EstimateRequest) -> Delayed:
    """Return a task for the `ProjectedEstimate` that serves each of the ranks."""
    factors, ranks = find_factors(engine, residuals, request), sorted({0, *request.ranks})
    details = {"ranks": ranks, "lags": request.lags, "smooths": request.smoothing_rank is not None}
    remainders = [
        task("kernel", _remainder_lags, block, factors, span=span, **details)
        for span, block in zip(residuals.spans, residuals.tasks(), strict=True)
    ]
    factor_lags = task("kernel", _factor_lags, factors, rank=ranks[-1], lags=request.lags)
    *remainders, factor_lags = engine.keep("kernel", [*remainders, factor_lags])
    return task("kernel", _estimate, factors, factor_lags, remainders, ranks=ranks)


def _remainder_lags(
    block: Array, factors: Factors, span: slice, ranks: list[int], lags: int, smooths: bool
) -> list[Array]:
    """Return (series, lags) for each rank, and for a smoother its few lags at the full rank."""
    results = [own_lag_means(np.ascontiguousarray(block), lags)]
    stages = [(ends, lags) for ends in pairwise(ranks)] + [((ranks[-1], len(factors.series)), LAGS)] * smooths
    for (lower, higher), count in stages:
        explained = factors.directions[span, lower:higher].astype(block.dtype) @ factors.series[lower:higher]
        block = np.subtract(block, explained, out=explained)
        results.append(own_lag_means(block, count))
    return results


def _factor_lags(factors: Factors, rank: int, lags: int) -> Array:
    leading = factors.series[:rank].astype(float)
    return lag_sums(leading, leading, lags)[lags - 1 :] / leading.shape[1]


def _estimate(
    factors: Factors, factor_lags: Array, remainders: list[list[Array]], ranks: list[int]
) -> ProjectedEstimate:
    by_rank = [np.concatenate(parts) for parts in zip(*remainders, strict=True)]
    estimate = ProjectedEstimate(factors.directions, factor_lags, dict(zip(ranks, by_rank, strict=False)))
    if len(by_rank) == len(ranks):
        return estimate
    series, remainder_lags = factors.series.astype(float), by_rank[-1].astype(float)
    # Along a warm start's directions, the factors may have become correlated.
    variances, rotation = np.linalg.eigh(series @ series.T / series.shape[1])
    loadings = factors.directions @ (rotation * np.sqrt(variances.clip(0)))
    smoothing_lags = own_lag_means(series, LAGS), remainder_lags
    return replace(estimate, smoothing_lags=smoothing_lags, coherence=coherence(loadings, remainder_lags))
