"""The paper's greedy grid search.

`walk` is the algorithm. It only asks for scores, so the caller decides how to get them: as Dask tasks through
`greedy_search`, or inside a compiled loop.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache

import numpy as np
from numba.extending import register_jitable

from tsar_dask.core.arrays import Array

Candidate = dict[str, float]


@cache
def moves_within(sizes: tuple[int, ...], width: int, reach: int = 1) -> Array:
    """List the moves of ℓ₁ length up to `width`, and those up to `reach` along one axis, shaped (moves, axes)."""
    moves: list[tuple[int, ...]] = [()]
    for size in sizes:
        longer = ((*move, step) for move in moves for step in range(1 - size, size))
        moves = [move for move in longer if sum(map(abs, move)) <= width or _is_straight(move, reach)]
    return np.array(moves, dtype=np.int64).reshape(len(moves), len(sizes))


def _is_straight(move: tuple[int, ...], reach: int) -> bool:
    return sum(map(abs, move)) == max(map(abs, move)) <= reach


@register_jitable
def grid_number(cursor: Array, sizes: Array) -> int:
    """Number the grid's points in alphanumeric order; -1 outside the grid."""
    number = 0
    for axis in range(len(sizes)):
        if not 0 <= cursor[axis] < sizes[axis]:
            return -1
        number = number * sizes[axis] + cursor[axis]
    return number


@register_jitable
def walk(cursor: Array, sizes: Array, moves: Array, scores: Mapping[int, float]) -> list[Array]:
    """Move `cursor` downhill, in place, and return the neighbours that need a score before it can go on.

    `scores` is keyed by `grid_number`. An empty result means that the cursor rests on a local optimum.
    """
    while True:
        unscored = []
        best, best_move = (np.inf, np.inf, np.inf), 0
        for move in range(len(moves)):
            neighbour = cursor + moves[move]
            number = grid_number(neighbour, sizes)
            if number in scores:
                # Ties go to the smaller ℓ₁ norm, then to the alphanumerically smaller cursor.
                merit = (scores[number], float(neighbour.sum()), float(number))
                if merit < best:
                    best, best_move = merit, move
            elif number >= 0:
                unscored.append(neighbour)
        if len(unscored) > 0 or best[2] == grid_number(cursor, sizes):
            return unscored
        cursor += moves[best_move]


def greedy_search(
    ranges: Mapping[str, Sequence[float]],
    score_round: Callable[[list[Candidate]], Sequence[float]],
    width: int = 1,
    reach: int = 1,
    start: Mapping[str, float] | None = None,
) -> Candidate:
    """Find the candidate that scores lowest among its neighbours. No candidate is scored twice.

    Each range runs from simple to complex. The search sets out from the first values, or those nearest `start`.
    """
    start = start or {}
    sizes = np.array([len(values) for values in ranges.values()])
    cursor = np.array(
        [np.abs(np.subtract(values, start.get(name, values[0]))).argmin() for name, values in ranges.items()]
    )
    moves = moves_within(tuple(sizes.tolist()), width, reach)

    def candidate(at: Array) -> Candidate:
        return {name: values[index] for (name, values), index in zip(ranges.items(), at, strict=True)}

    scores: dict[int, float] = {}
    while unscored := walk(cursor, sizes, moves, scores):
        for at, score in zip(unscored, score_round([candidate(at) for at in unscored]), strict=True):
            scores[grid_number(at, sizes)] = score if np.isfinite(score) else np.inf
    return candidate(cursor)
