"""Stage 3 of "auto": lag sums of the factors and of each series' remainder, in time linear in the series."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from dask.delayed import Delayed

from tsar_dask.core.arrays import Array
from tsar_dask.core.kernel import ProjectedEstimate
from tsar_dask.core.lag_correlations import lag_sums
from tsar_dask.core.residual_loops import own_lag_means
from tsar_dask.pipeline.blocks import Blocks
from tsar_dask.pipeline.directions import Factors, find_factors
from tsar_dask.pipeline.engine import Engine, task


def projected_estimate(
    engine: Engine, residuals: Blocks, ranks: Sequence[int], lags: int, directions: Delayed | None = None
) -> Delayed:
    """Return a task for the `ProjectedEstimate` that serves each of `ranks`."""
    factors, ranks = find_factors(engine, residuals, max(ranks), directions), sorted({0, *ranks})
    remainders = [
        task("kernel", _remainder_lags, block, factors, span=span, ranks=ranks, lags=lags)
        for span, block in zip(residuals.spans, residuals.tasks(), strict=True)
    ]
    factor_lags = task("kernel", _factor_lags, factors, lags=lags)
    *remainders, factor_lags = engine.keep("kernel", [*remainders, factor_lags])
    return task("kernel", _estimate, factors, factor_lags, remainders, ranks=ranks)


def _remainder_lags(block: Array, factors: Factors, span: slice, ranks: list[int], lags: int) -> Array:
    """Shaped (ranks, series, lags)."""
    results = [own_lag_means(np.ascontiguousarray(block), lags)]
    for lower, higher in pairwise(ranks):
        block = block - factors.directions[span, lower:higher] @ factors.series[lower:higher]
        results.append(own_lag_means(block, lags))
    return np.stack(results)


def _factor_lags(factors: Factors, lags: int) -> Array:
    return lag_sums(factors.series, factors.series, lags)[lags - 1 :] / factors.series.shape[1]


def _estimate(factors: Factors, factor_lags: Array, remainders: list[Array], ranks: list[int]) -> ProjectedEstimate:
    return ProjectedEstimate(factors.directions, factor_lags, dict(zip(ranks, np.hstack(remainders), strict=True)))
