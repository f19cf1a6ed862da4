"""Stage 3 of "paper": the lag correlations of all pairs of series, in tiles that are reduced as they are made."""

import numpy as np
from dask.delayed import Delayed

from tsar_dask.core.arrays import Array
from tsar_dask.core.process.autocovariance import lag_correlations, own_correlations
from tsar_dask.core.process.kernel import PairwiseEstimate
from tsar_dask.pipeline.blocks import Blocks
from tsar_dask.pipeline.directions import EstimateRequest, tiled_directions
from tsar_dask.pipeline.engine import Engine, task, total

TILE_CELLS = 1 << 20


def tile_width(lags: int) -> int:
    """Return how many series a block may have, if a tile holds their pairs at all lags."""
    return max(1, int((TILE_CELLS / lags) ** 0.5))


def pairwise_estimate(engine: Engine, residuals: Blocks, request: EstimateRequest) -> Delayed:
    """Return a task for the `PairwiseEstimate` that serves each of the ranks."""
    rank, lags, directions = max(request.ranks), request.lags, request.directions
    if rank == 0:
        own = [task("kernel", own_correlations, block, lags=lags) for block in residuals.tasks()]
        return task("kernel", _without_factors, engine.keep("kernel", own), lags=lags)
    # Every block meets every other, so they are made once and kept.
    residuals = residuals.kept(engine, "residuals")
    blocks, spans = residuals.tasks(), residuals.spans
    if directions is None:
        (directions,) = engine.keep("directions", [tiled_directions(residuals, rank, _lag_zero)])
    own = [task("kernel", own_correlations, block, lags=lags) for block in blocks]
    rows_of_tiles = [
        total(
            "correlations",
            [
                task(
                    "correlations",
                    _reduced_tile,
                    blocks[row],
                    blocks[at],
                    directions,
                    spans=(span, spans[at]),
                    lags=lags,
                )
                for at in range(row, len(blocks))
            ],
        )
        for row, span in enumerate(spans)
    ]
    kept = engine.keep("correlations", own + rows_of_tiles)
    return task("kernel", _estimate, directions, total("kernel", kept[len(own) :]), kept[: len(own)])


def _lag_zero(left: Array, right: Array) -> Array:
    return lag_correlations(left, right, 1)[0]


def _reduced_tile(left: Array, right: Array, directions: Array, spans: tuple[slice, slice], lags: int) -> Array:
    """Return the share of V C(τ) Vᵀ, τ ≥ 0, that this tile and its mirror image hold."""
    reduced = directions[spans[0]].T @ lag_correlations(left, right, lags) @ directions[spans[1]]
    # c(j, i, τ) = c(i, j, −τ)
    return reduced[lags - 1 :] + (reduced[lags - 1 :: -1].mT if spans[0] != spans[1] else 0)


def _estimate(directions: Array, factor_lags: Array, own: list[Array]) -> PairwiseEstimate:
    return PairwiseEstimate(directions, factor_lags, np.concatenate(own))


def _without_factors(own: list[Array], lags: int) -> PairwiseEstimate:
    return _estimate(np.zeros((sum(map(len, own)), 0)), np.zeros((lags, 0, 0)), own)
