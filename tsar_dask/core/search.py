"""The paper's greedy grid search. `baselines/harmonic_loops.py` takes the same steps in a compiled loop."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache

import numpy as np

from tsar_dask.core.arrays import Array

Candidate = dict[str, float]
Point = tuple[int, ...]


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

    def candidate(at: Point) -> Candidate:
        return {name: values[index] for (name, values), index in zip(ranges.items(), at, strict=True)}

    def merit(at: Point) -> tuple[float, int, Point]:
        """Ties go to the smaller ℓ₁ norm, then to the alphanumerically smaller point."""
        return scores[at], sum(at), at

    scores: dict[Point, float] = {}
    while True:
        near = (tuple(at.tolist()) for at in cursor + moves if ((at >= 0) & (at < sizes)).all())
        if not (unscored := [at for at in near if at not in scores]):
            return candidate(tuple(cursor))
        for at, score in zip(unscored, score_round([candidate(at) for at in unscored]), strict=True):
            scores[at] = score if np.isfinite(score) else np.inf
        cursor = np.array(min(scores, key=merit))
