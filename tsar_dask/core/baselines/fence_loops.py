"""The compiled pass that sets each series' fences, from its readings and steps at a sample of rows."""

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.compiling import borrowing, compiled

LEAST_EVIDENCE = 20  # values that a series needs before any of them can be wild
LEAST_EVENTS = 3  # among those, in a sparse series, whose fences stand far out
TAIL_MARGIN = 3.0  # the fence stands this many (q99 − q90) beyond q99, so heavy tails get more room
JUMP_MARGIN, JUMP_SHARE = 3.0, 0.98  # times that quantile of the steps


@compiled
def fences_of(values: Array, rows: Array, ordered: Array, absurd: float) -> Array:
    """Return the fields of `Fences`. `ordered` holds the values at `rows`, sorted, and is overwritten."""
    fences, room = np.full((3, len(values)), np.inf), np.empty((2, len(rows) + 1))
    fences[0] = -np.inf
    for series in range(len(values)):
        low, high, reach = _range(ordered[series], absurd)
        if high > low:
            jump = JUMP_MARGIN * _large_step(values[series], rows, reach, room[0], room[1])
            fences[0, series], fences[1, series] = low, high
            fences[2, series] = jump if jump == jump else high - low
    return fences


@borrowing
def _range(ordered: Array, absurd: float) -> tuple[float, float, float]:
    """Return the low and the high fence, or NaN if too little is known; and how far out a value is absurd."""
    readings = _ordered_count(ordered, np.inf, True)
    median = _quantile(ordered[:readings], 0.5)
    resting = _ordered_count(ordered, median, True) - _ordered_count(ordered, median, False)
    is_sparse = 2 * resting > readings

    # The range is that of the events in a sparse series, and it ignores zeros, which may be dropouts.
    usual = ordered[: _drop(ordered[:readings], 0.0)]
    usual = usual[: _drop(usual, median if is_sparse else 0.0)]
    q10, q90 = _quantile(usual, 0.1), _quantile(usual, 0.9)
    reach = absurd * (max(q90, median) - min(q10, median))
    usual = usual[_ordered_count(usual, q10 - reach, False) : _ordered_count(usual, q90 + reach, True)]
    if len(usual) < (LEAST_EVENTS if is_sparse and readings >= LEAST_EVIDENCE else LEAST_EVIDENCE):
        return np.nan, np.nan, np.nan
    q01, q10, q90, q99 = _quantile(usual, 0.01), _quantile(usual, 0.1), _quantile(usual, 0.9), _quantile(usual, 0.99)
    low, high = min(q01 - TAIL_MARGIN * (q10 - q01), median), max(q99 + TAIL_MARGIN * (q99 - q90), median)
    return (low - reach, high + reach, reach) if is_sparse else (low, high, reach)


@borrowing
def _large_step(line: Array, rows: Array, reach: float, steps: Array, largest: Array) -> float:
    """Take a high quantile of the steps that move, and are not absurd. Only the few above it are sorted."""
    count = 0
    for row in rows:
        steps[np.uint64(count)] = step = abs(line[np.uint64(row + 1)] - line[np.uint64(row)])
        count += (step > 0) & (step <= reach)
    if not count:
        return np.nan
    last = count - 1 - _place(count, JUMP_SHARE)
    largest[: last + 1] = 0.0
    for step in steps[:count]:
        if step > largest[0]:  # which is the least of them
            place = 0
            while place < last and largest[place + 1] < step:
                largest[place], place = largest[place + 1], place + 1
            largest[place] = step
    return largest[0]


@borrowing
def _drop(ordered: Array, value: float) -> int:
    """Close up over the cells with this value, and count those that are left."""
    start, stop = _ordered_count(ordered, value, False), _ordered_count(ordered, value, True)
    for place in range(stop, len(ordered) if stop > start else stop):
        ordered[place - (stop - start)] = ordered[place]
    return len(ordered) - (stop - start)


@borrowing
def _ordered_count(ordered: Array, limit: float, or_equal: bool) -> int:
    """Count the values below a limit, by bisection. Gaps stand last."""
    least, most = 0, len(ordered)
    while least < most:
        middle = (least + most) // 2
        is_below = ordered[middle] <= limit if or_equal else ordered[middle] < limit
        least, most = (middle + 1, most) if is_below else (least, middle)
    return least


@borrowing
def _quantile(ordered: Array, share: float) -> float:
    return ordered[_place(len(ordered), share)] if len(ordered) else np.nan


@borrowing
def _place(count: int, share: float) -> int:
    return int(np.rint(share * (count - 1)))
