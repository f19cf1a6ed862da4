"""One series' ridge regressions on subsets of a design's columns, from sums of rows and never from the rows.

Its Gram matrices are the shared ones less its gaps. They are worked out only for the columns that are asked for, which
are numbered by `slots` in that order. Indices are unsigned where that spares a loop the check for negative ones.
"""

from typing import Any, NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.compiling import borrowing, helping

# A series with less than this part of its fair share of cells on one side of the split is lopsided.
LOPSIDED = 0.3
SLOTS, SUMMED, FACTORED = 2, 3, 4  # places in `Sums.counts`


class Shared(NamedTuple):
    design: Array  # (rows, K), weighted
    grams: Array  # (2, K, K), before and after the split
    ridge: Array
    split: int
    own_splits: bool


class Sums(NamedTuple):
    """Room for one series' sums, by slot."""

    columns: Array  # of each slot
    slots: Array  # of each column, or -1
    grams: Array  # (2, K, K), before and after the split
    products: Array  # (2, K)
    ridge: Array
    rows: Array  # (2, rows) whose regressors are gathered, for each side of the split
    counts: Array  # of those; then of the slots in use, of those with sums, and of those in the factor
    are_gaps: Array  # whether they are the gaps, or else the readings
    gathered: Array  # (2, room)
    scratch: Array  # (K K,)


class Factor(NamedTuple):
    """The Cholesky factor L of some slots' Gram matrix. Its first rows serve any regression that starts alike."""

    slots: Array
    lower: Array  # (K, K)
    inverse_pivots: Array
    whitened: Array  # L⁻¹ times the products


def room_for(design: Array) -> tuple[Sums, Factor]:
    total, width = design.shape
    sums = Sums(
        columns=np.empty(width, np.uint32),
        slots=np.empty(width, np.int64),
        grams=np.empty((2, width, width)),
        products=np.empty((2, width)),
        ridge=np.empty(width),
        rows=np.empty((2, total), np.uint32),
        counts=np.zeros(5, np.int64),
        are_gaps=np.zeros(2, np.bool_),
        gathered=np.empty((2, width * total)),  # of which only what is used takes memory
        scratch=np.empty(width * width),
    )
    return sums, Factor(np.empty(width, np.uint32), np.empty((width, width)), np.empty(width), np.empty(width))


@borrowing
def dot(left: Array, right: Array) -> float:
    total = 0.0
    for index in range(len(left)):
        total += left[index] * right[index]
    return total


@borrowing
def begin(shared: Shared, gaps: Array, sums: Sums) -> tuple[int, int, int]:
    """List the rows to gather on each side of a series' split. Return that, and its training rows' span and number."""
    total, split = len(gaps), shared.split
    before, after = split - _marked(gaps[:split]), total - split - _marked(gaps[split:])
    fair = (before + after) * split // total
    is_own = shared.own_splits and (before < LOPSIDED * fair or after < LOPSIDED * (before + after - fair))
    if is_own:
        split, seen, before, after = 0, 0, fair, before + after - fair
        while seen < fair or gaps[split]:
            split, seen = split + 1, seen + (not gaps[split])
    for side, (start, stop, readings) in enumerate(((0, split, before), (split, total, after))):
        are_gaps, count = not is_own and 2 * readings >= stop - start, 0
        marks, rows = gaps[start:stop], sums.rows[side]
        for row in range(len(marks)):
            rows[np.uint64(count)] = start + row
            count += marks[row] == are_gaps
        sums.are_gaps[side], sums.counts[side] = are_gaps, count
    sums.slots[:], sums.counts[SLOTS:] = -1, 0
    first, last = 0, split - 1
    while before and gaps[first]:
        first += 1
    while before and gaps[last]:
        last -= 1
    return split, last - first + 1 if before else 0, before


@borrowing
def _marked(marks: Array) -> int:
    count = 0
    for row in range(len(marks)):
        count += marks[row]
    return count


@borrowing
def ask_for(sums: Sums, start: Any, stop: Any) -> None:
    """Give a slot to each of these columns that has none."""
    for column in range(start, stop):
        if sums.slots[column] < 0:
            sums.slots[column], sums.columns[sums.counts[SLOTS]] = sums.counts[SLOTS], column
            sums.counts[SLOTS] += 1


@helping
def sum_up(shared: Shared, line: Array, products: Array, sums: Sums) -> None:
    """Work out the sums of the new slots. `products`, shaped (2, K), are those of the design and the `line`."""
    start, stop = sums.counts[SUMMED], sums.counts[SLOTS]
    for side in range(2):
        count = sums.counts[side]
        gathered = sums.gathered[side, : stop * count].reshape(stop, count)
        summed = sums.scratch[: (stop - start) * stop].reshape(stop - start, stop)
        _gather(shared.design, sums.rows[side, :count], sums.columns[start:stop], gathered[start:])
        if count:
            np.dot(gathered[start:], gathered.T, summed)
        else:
            summed[:] = 0.0
        _enter(shared, line, products[side], gathered, summed, sums, side)
    sums.counts[SUMMED] = stop


@borrowing
def _gather(design: Array, rows: Array, columns: Array, out: Array) -> None:
    for place in range(len(rows)):
        regressors = design[rows[place]]
        for slot in range(len(columns)):
            out[slot, place] = regressors[columns[slot]]


@borrowing
def _enter(shared: Shared, line: Array, products: Array, gathered: Array, summed: Array, sums: Sums, side: int) -> None:
    gram, columns, rows, are_gaps = sums.grams[side], sums.columns, sums.rows[side], sums.are_gaps[side]
    for new in range(len(summed)):
        slot = np.uint64(sums.counts[SUMMED] + new)
        whole, own = shared.grams[side, columns[slot]], summed[new]
        for other in range(slot + np.uint64(1)):
            gram[slot, other] = gram[other, slot] = whole[columns[other]] - own[other] if are_gaps else own[other]
        product = products[columns[slot]] if are_gaps else 0.0
        for place in range(0 if are_gaps else gathered.shape[1]):
            product += line[rows[place]] * gathered[slot, place]
        sums.products[side, slot], sums.ridge[slot] = product, shared.ridge[columns[slot]]


@borrowing
def join_sides(sums: Sums, slots: Array) -> None:
    """Let the training sums of these slots hold all rows."""
    for slot in slots:
        sums.products[0, slot] += sums.products[1, slot]
        for other in slots:
            sums.grams[0, slot, other] += sums.grams[1, slot, other]
    sums.counts[FACTORED] = 0


@borrowing
def solve(sums: Sums, factor: Factor, slots: Array, solution: Array) -> None:
    """Regress the training rows on some slots.

    LAPACK fails on a column that the observed rows cannot tell from the others; here it gets a coefficient of 0.
    """
    kept, count = 0, len(slots)
    while kept < min(count, sums.counts[FACTORED]) and factor.slots[kept] == slots[kept]:
        kept += 1
    if kept < count:
        _factor_from(kept, sums, factor, slots)
    for i in range(count):
        solution[i] = factor.whitened[i]
    for i in range(count - 1, -1, -1):
        solution[i] = coefficient = solution[i] * factor.inverse_pivots[i]
        row = factor.lower[i]
        for j in range(i):
            solution[j] -= row[j] * coefficient


@borrowing
def _factor_from(kept: int, sums: Sums, factor: Factor, slots: Array) -> None:
    """It goes column by column, since the entries of one do not wait for each other."""
    (_, lower, inverse_pivots, whitened), count = factor, len(slots)
    for j in range(count):
        slot, known = slots[j], lower[j]
        gram = sums.grams[0, slot]
        if j >= kept:
            diagonal, squares, explained = gram[slot] + sums.ridge[slot], 0.0, 0.0
            for k in range(j):
                squares, explained = squares + known[k] * known[k], explained + known[k] * whitened[k]
            inverse_pivots[j] = 1 / np.sqrt(diagonal - squares) if diagonal - squares > 1e-14 * abs(diagonal) else 0.0
            factor.slots[j], whitened[j] = slot, (sums.products[0, slot] - explained) * inverse_pivots[j]
        for i in range(np.uint64(max(kept, j + 1)), np.uint64(count)):
            entry = gram[slots[i]]
            for k in range(j):
                entry -= lower[i, k] * known[k]
            lower[i, j] = entry * inverse_pivots[j]
    sums.counts[FACTORED] = count


@borrowing
def held_out_error(sums: Sums, slots: Array, solution: Array, squares: float) -> float:
    """`squares` are those of the held-out readings."""
    error = squares
    for i, slot in enumerate(slots):
        gram, shared = sums.grams[1, slot], 0.0
        for j in range(i):
            shared += gram[slots[j]] * solution[j]
        error += solution[i] * (gram[slot] * solution[i] + 2 * (shared - sums.products[1, slot]))
    return error
