"""Stage 3, in time linear in the series: lag sums of the factors and of each series' remainder."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from dask.delayed import Delayed

from tsar_dask.core.arrays import Array
from tsar_dask.core.process.autocovariance import lag_sums
from tsar_dask.core.process.kernel import ProjectedEstimate
from tsar_dask.core.process.residual_loops import own_lag_means
from tsar_dask.core.process.shocks import shock_basis, shock_loadings
from tsar_dask.core.process.smoother import LAGS
from tsar_dask.pipeline.blocks import Blocks
from tsar_dask.pipeline.directions import EstimateRequest, Factors, find_factors
from tsar_dask.pipeline.engine import Engine, task


def projected_estimate(engine: Engine, residuals: Blocks, request: EstimateRequest) -> Delayed:
    """Return a task for the `ProjectedEstimate` that serves each of the ranks."""
    factors, ranks = find_factors(engine, residuals, request), sorted({0, *request.ranks})
    details = {"ranks": ranks, "lags": request.lags, "smooths": request.smoothing_rank is not None}
    basis = task("kernel", _shock_basis, factors) if request.has_shocks else None
    parts = [
        task("kernel", _of_block, block, factors, basis, span=span, **details)
        for span, block in zip(residuals.spans, residuals.tasks(), strict=True)
    ]
    factor_lags = task("kernel", _factor_lags, factors, rank=ranks[-1], lags=request.lags)
    *parts, factor_lags = engine.keep("kernel", [*parts, factor_lags])
    return task("kernel", _estimate, factors, factor_lags, parts, ranks=ranks)


def _of_block(block: Array, factors: Factors, basis: Array | None, **details: Any) -> list[Array]:
    """Return the loadings of the shocks, and then the lags."""
    shocks = np.zeros((len(block), 0)) if basis is None else shock_loadings(block, basis)
    return [shocks, *_remainder_lags(block, factors, **details)]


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


def _shock_basis(factors: Factors) -> Array:
    return shock_basis(factors.series)


def _estimate(factors: Factors, factor_lags: Array, parts: list[list[Array]], ranks: list[int]) -> ProjectedEstimate:
    shocks, *by_rank = map(np.concatenate, zip(*parts, strict=True))
    estimate = ProjectedEstimate(factors.directions, factor_lags, dict(zip(ranks, by_rank, strict=False)))
    if len(by_rank) > len(ranks):
        smoothing_lags = own_lag_means(factors.series.astype(float), LAGS), by_rank[-1].astype(float)
        estimate = replace(estimate, smoothing_lags=smoothing_lags)
    return replace(estimate, shock_loadings=shocks)
