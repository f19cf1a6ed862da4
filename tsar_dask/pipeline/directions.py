"""Stage 2: the leading directions of the residuals, and the factor series along them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from tsar_dask.core.arrays import Array
from tsar_dask.core.process.directions import directions_in_span, leading_eigenvectors
from tsar_dask.core.sampling import fixed_generator
from tsar_dask.pipeline.blocks import Blocks
from tsar_dask.pipeline.engine import Engine, task, total

MOST_TILED_SERIES = 2048
OVERSAMPLING = 24
EIGSH_TOLERANCE = 1e-6


class EstimateRequest(NamedTuple):
    ranks: list[int]  # that the estimate must serve
    lags: int
    directions: Delayed | None = None  # those of a warm start
    smoothing_rank: int | None = None
    by_eigsh: bool = False
    has_shocks: bool = False


@dataclass(frozen=True)
class Factors:
    directions: Array  # (M, R)
    series: Array  # (R, T): the residuals along each direction


def tiled_directions(residuals: Blocks, rank: int, correlate: Callable[[Array, Array], Array]) -> Delayed:
    """Build the lag-0 matrix from the tiles on and above its diagonal, and take its eigenvectors."""
    blocks = residuals.tasks()
    pairs = [(row, column) for row in range(len(blocks)) for column in range(row, len(blocks))]
    tiles = [task("correlations", correlate, blocks[row], blocks[column]) for row, column in pairs]
    places = [(residuals.spans[row], residuals.spans[column]) for row, column in pairs]
    return task("directions", _eigenvectors_of_tiles, tiles, places=places, rank=rank)


def find_factors(engine: Engine, residuals: Blocks, request: EstimateRequest) -> Delayed:
    """Return a task for the `Factors` of complete residuals, along given directions or the leading ones."""
    directions, size = request.directions, min(residuals.count, residuals.rows)
    rank = max(*request.ranks, min(request.smoothing_rank or 0, size))
    if directions is None:
        if rank == 0:
            return task("directions", _no_factors, count=residuals.count, rows=residuals.rows)
        if request.by_eigsh and 0 < max(request.ranks) < size - 1:
            residuals = residuals.kept(engine, "residuals")  # which it reads dozens of times
            return _sketched_factors(engine, residuals, rank, _leading_series(engine, residuals, max(request.ranks)))
        if residuals.count > MOST_TILED_SERIES:
            return _sketched_factors(engine, residuals, rank)
        (directions,) = engine.keep("directions", [tiled_directions(residuals, rank, _products)])
    pairs = zip(residuals.spans, residuals.tasks(), strict=True)
    parts = [task("factors", _project, block, directions, span=span) for span, block in pairs]
    return engine.keep("factors", [task("factors", Factors, directions, total("factors", parts))])[0]


def _leading_series(engine: Engine, residuals: Blocks, rank: int) -> Array:
    """Find the leading eigenvectors of ZᵀZ by `eigsh`, with each product a sum over the blocks on the workers."""
    blocks = residuals.tasks()

    def product(line: Array) -> Array:
        sent = engine.send("directions", line.reshape(1, -1))
        parts = [task("directions", _sketch, block, sent, precision=float) for block in blocks]
        return engine.compute("directions", [total("directions", parts)])[0]

    operator = LinearOperator((residuals.rows,) * 2, product, dtype=float)
    try:
        return eigsh(operator, rank, which="LA", v0=_noise(1, residuals.rows)[0], tol=EIGSH_TOLERANCE)[1].T
    except ArpackError:  # a panel of too low a rank, which the sketch finds exactly
        return np.zeros((0, residuals.rows))


def _sketched_factors(engine: Engine, residuals: Blocks, rank: int, exact: Array | None = None) -> Delayed:
    """Find the directions of a wide panel Z in two passes, where a Krylov solver would make dozens.

    The first pass turns random series Ω into a basis Q of ZᵀZΩ, which leans toward the leading factors. The second
    gives B = ZQ, whose leading singular vectors are the directions, and ZᵀB, from which the factor series follow.
    With `exact` leading factor series in the basis, the directions that belong to them are exact too.
    """
    noise = task("directions", _noise, count=rank + OVERSAMPLING, rows=residuals.rows)
    sketch = total("directions", [task("directions", _sketch, block, noise) for block in residuals.tasks()])
    known = engine.send("directions", np.zeros((0, residuals.rows)) if exact is None else exact)
    (basis,) = engine.keep("directions", [task("directions", _orthonormal, [known, sketch])])
    blocks = residuals.tasks()
    loadings = [task("directions", _products, block, basis) for block in blocks]
    parts = [task("factors", _project, *pair, span=slice(None)) for pair in zip(blocks, loadings, strict=True)]
    return engine.keep("factors", [task("factors", _factors_in_span, loadings, total("factors", parts), rank=rank)])[0]


def _products(left: Array, right: Array) -> Array:
    return left @ right.astype(left.dtype, copy=False).T


def _eigenvectors_of_tiles(tiles: list[Array], places: list[tuple[slice, slice]], rank: int) -> Array:
    count = places[-1][0].stop
    matrix = np.empty((count, count))
    for tile, (rows, columns) in zip(tiles, places, strict=True):
        matrix[rows, columns], matrix[columns, rows] = tile, tile.T
    return leading_eigenvectors(matrix, rank)


def _no_factors(count: int, rows: int) -> Factors:
    return Factors(np.zeros((count, 0)), np.zeros((0, rows)))


def _project(block: Array, directions: Array, span: slice) -> Array:
    return directions[span].T.astype(block.dtype, copy=False) @ block


def _noise(count: int, rows: int) -> Array:
    return fixed_generator().standard_normal((count, rows))


def _sketch(block: Array, noise: Array, precision: type | None = None) -> Array:
    block = block.astype(precision or block.dtype, copy=False)
    return (noise.astype(block.dtype) @ block.T) @ block


def _orthonormal(lines: list[Array]) -> Array:
    return np.ascontiguousarray(np.linalg.qr(np.concatenate(lines, dtype=float).T)[0].T)


def _factors_in_span(loadings: list[Array], projected: Array, rank: int) -> Factors:
    directions, rotation = directions_in_span(np.concatenate(loadings, dtype=float), rank)
    return Factors(directions, (rotation.T @ projected).astype(projected.dtype))
