"""Stage 2: the leading directions of the residuals, and the factor series along them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed

from tsar_dask.core.arrays import Array
from tsar_dask.core.directions import directions_in_span, leading_eigenvectors
from tsar_dask.pipeline.blocks import Blocks
from tsar_dask.pipeline.engine import Engine, task, total

MOST_TILED_SERIES = 2048
OVERSAMPLING = 24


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


def find_factors(engine: Engine, residuals: Blocks, rank: int, directions: Delayed | None = None) -> Delayed:
    """Return a task for the `Factors` of complete residuals, along given directions or the leading ones."""
    if rank == 0:
        return task("directions", _no_factors, count=residuals.count, rows=residuals.rows)
    if directions is None:
        if residuals.count > MOST_TILED_SERIES and rank + OVERSAMPLING < min(residuals.count, residuals.rows):
            return _sketched_factors(engine, residuals, rank)
        (directions,) = engine.keep("directions", [tiled_directions(residuals, rank, _products)])
    pairs = zip(residuals.spans, residuals.tasks(), strict=True)
    parts = [task("factors", _project, block, directions, span=span) for span, block in pairs]
    return engine.keep("factors", [task("factors", Factors, directions, total("factors", parts))])[0]


def _sketched_factors(engine: Engine, residuals: Blocks, rank: int) -> Delayed:
    """Find the directions of a wide panel Z in two passes, where a Krylov solver would make dozens.

    The first pass turns random series Ω into a basis Q of ZᵀZΩ, which leans toward the leading factors. The second
    gives B = ZQ, whose leading singular vectors are the directions, and ZᵀB, from which the factor series follow.
    """
    noise = task("directions", _noise, count=rank + OVERSAMPLING, rows=residuals.rows)
    sketch = total("directions", [task("directions", _sketch, block, noise) for block in residuals.tasks()])
    (basis,) = engine.keep("directions", [task("directions", _orthonormal, sketch)])
    blocks = residuals.tasks()
    loadings = [task("directions", _products, block, basis) for block in blocks]
    parts = [task("factors", _project, *pair, span=slice(None)) for pair in zip(blocks, loadings, strict=True)]
    return engine.keep("factors", [task("factors", _factors_in_span, loadings, total("factors", parts), rank=rank)])[0]


def _products(left: Array, right: Array) -> Array:
    return left @ right.T


def _eigenvectors_of_tiles(tiles: list[Array], places: list[tuple[slice, slice]], rank: int) -> Array:
    count = places[-1][0].stop
    matrix = np.empty((count, count))
    for tile, (rows, columns) in zip(tiles, places, strict=True):
        matrix[rows, columns], matrix[columns, rows] = tile, tile.T
    return leading_eigenvectors(matrix, rank)


def _no_factors(count: int, rows: int) -> Factors:
    return Factors(np.zeros((count, 0)), np.zeros((0, rows)))


def _project(block: Array, directions: Array, span: slice) -> Array:
    return directions[span].T @ block


def _noise(count: int, rows: int) -> Array:
    return np.random.default_rng(0).standard_normal((count, rows))


def _sketch(block: Array, noise: Array) -> Array:
    return (noise @ block.T) @ block


def _orthonormal(lines: Array) -> Array:
    return np.ascontiguousarray(np.linalg.qr(lines.T)[0].T)


def _factors_in_span(loadings: list[Array], projected: Array, rank: int) -> Factors:
    directions, rotation = directions_in_span(np.concatenate(loadings), rank)
    return Factors(directions, rotation.T @ projected)
