"""The compiled search of harmonic baselines. It scores candidates from sums of rows, never from the rows.

A series' Gram matrices are the shared ones less its gaps. They are worked out only for the columns that its search
comes to, which are numbered by `slots` in the order in which it does.
"""

from typing import NamedTuple

import numpy as np
from numba import float64, int64
from numba.typed import Dict

from tsar_dask.core.arrays import Array
from tsar_dask.core.compiling import compiled
from tsar_dask.core.search import grid_number, walk

# A series with less than this part of its fair share of cells on one side of the split is lopsided.
LOPSIDED = 0.3


class Shared(NamedTuple):
    design: Array  # (rows, K), weighted
    grams: Array  # (2, K, K), before and after the split
    ridge: Array
    split: int
    own_splits: bool


class Terms(NamedTuple):
    """One entry for each term."""

    first_columns: Array
    widths: Array  # (terms, choices)
    penalty_factors: Array
    sizes: Array  # the numbers of choices
    least_rows: Array
    most_silences: Array
    moves: Array


class Sums(NamedTuple):
    """Room for one series' sums, by slot."""

    columns: Array  # of each slot
    slots: Array  # of each column, or -1
    grams: Array  # (3, K, K): before and after the split, and a Cholesky factor
    products: Array  # (2, K)
    ridge: Array
    rows: Array  # (2, rows) whose regressors are gathered, for each side of the split
    counts: Array  # of those; and last, of the slots in use
    are_gaps: Array  # whether they are the gaps, or else the readings
    gathered: Array  # (2, room)


@compiled
def search_block(
    shared: Shared, terms: Terms, weighted: Array, gaps: Array, products: Array, series: Array, coefficients: Array
) -> tuple[Array, Array]:
    """Search some series, and write their coefficients from the training rows and from all rows, shaped (2, M, K).

    `weighted` is 0 in the `gaps`, and `products`, shaped (2, M, K), is Aᵀx before and after the split. Return each
    series' cursor and its number of training cells.
    """
    total, width = shared.design.shape
    sums = Sums(
        np.empty(width, np.int64),
        np.empty(width, np.int64),
        np.empty((3, width, width)),
        np.empty((2, width)),
        np.empty(width),
        np.empty((2, total), np.int64),
        np.zeros(3, np.int64),
        np.zeros(2, np.bool_),
        np.empty((2, width * total)),  # of which only what is used takes memory
    )
    cursors, trained_on = np.zeros((len(series), len(terms.sizes)), np.int64), np.zeros(len(series), np.int64)
    scores, chosen, solution = Dict.empty(int64, float64), np.empty(width, np.int64), np.empty((2, width))
    for number, at in enumerate(series):
        split, span, trained_on[number] = _divide(shared, gaps[at], sums)
        line, cursor, own_products = weighted[at], cursors[number], products[:, at]
        silence = np.argmin(gaps[at, ::-1]) / max(span, 1) if gaps[at, -1] else 0.0
        is_searched = (span >= terms.least_rows) & (silence <= terms.most_silences)
        sizes, squares = np.where(is_searched, terms.sizes, 1), dot(line[split:], line[split:])
        scores.clear()
        unscored = walk(cursor, sizes, terms.moves, scores)
        while len(unscored) > 0 and sizes.max() > 1:
            _extend(shared, terms, unscored, line, own_products, sums)
            for candidate in unscored:
                slots = _slots(candidate, terms, sums, chosen)
                error = _held_out_error(sums, slots, squares, solution)
                for term in range(len(candidate)):
                    if candidate[term] > 0:
                        error *= terms.penalty_factors[term]
                scores[grid_number(candidate, sizes)] = error if error == error else np.inf  # or no walk would end
            unscored = walk(cursor, sizes, terms.moves, scores)
        _extend(shared, terms, [cursor], line, own_products, sums)
        slots = _slots(cursor, terms, sums, chosen)
        for rows_used in range(2):
            _solve(sums, slots, solution)
            for place, slot in enumerate(slots):
                coefficients[rows_used, at, sums.columns[slot]] = solution[0, place]
                sums.products[0, slot] += sums.products[1, slot]
                for other in slots:
                    sums.grams[0, slot, other] += sums.grams[1, slot, other]
    return cursors, trained_on


@compiled
def dot(left: Array, right: Array) -> float:
    total = 0.0
    for index in range(len(left)):
        total += left[index] * right[index]
    return total


@compiled
def _divide(shared: Shared, gaps: Array, sums: Sums) -> tuple[int, int, int]:
    """List the rows to gather on each side of a series' split. Return that, and its training rows' span and number."""
    total, split = len(gaps), shared.split
    before, after = split - gaps[:split].sum(), total - split - gaps[split:].sum()
    fair = (before + after) * split // total
    is_own = shared.own_splits and (before < LOPSIDED * fair or after < LOPSIDED * (before + after - fair))
    if is_own:
        split, before, after = np.flatnonzero(~gaps)[fair], fair, before + after - fair
    for side, (start, stop, readings) in enumerate(((0, split, before), (split, total, after))):
        sums.are_gaps[side], count = not is_own and 2 * readings >= stop - start, 0
        for row in range(start, stop):
            if gaps[row] == sums.are_gaps[side]:
                sums.rows[side, count] = row
                count += 1
        sums.counts[side] = count
    sums.slots[:], sums.counts[2] = -1, 0
    first, last = 0, split - 1
    while before and gaps[first]:
        first += 1
    while before and gaps[last]:
        last -= 1
    return split, last - first + 1 if before else 0, before


@compiled
def _extend(shared: Shared, terms: Terms, candidates: list[Array], line: Array, products: Array, sums: Sums) -> None:
    """Give a slot to each new column of these candidates, and work out its sums."""
    start = stop = sums.counts[2]
    for term in range(-1, len(terms.sizes)):
        first, width = (
            (0, 1)
            if term < 0
            else (terms.first_columns[term], max([terms.widths[term, each[term]] for each in candidates]))
        )
        for column in range(first, first + width):
            if sums.slots[column] < 0:
                sums.slots[column], sums.columns[stop], sums.ridge[stop] = stop, column, shared.ridge[column]
                stop += 1
    sums.counts[2] = stop
    for side in range(2 * (stop > start)):
        count, gram, columns = sums.counts[side], sums.grams[side], sums.columns
        gathered = sums.gathered[side, : stop * count].reshape(stop, count)
        for place in range(count):
            regressors = shared.design[sums.rows[side, place]]
            for slot in range(start, stop):
                gathered[slot, place] = regressors[columns[slot]]
        summed = np.dot(gathered[start:], gathered.T) if count else np.zeros((stop - start, stop))
        readings = line[sums.rows[side, : 0 if sums.are_gaps[side] else count]]
        for slot in range(start, stop):
            whole, own = shared.grams[side, columns[slot]], summed[slot - start]
            for other in range(slot + 1):
                gram[slot, other] = gram[other, slot] = (
                    whole[columns[other]] - own[other] if sums.are_gaps[side] else own[other]
                )
            sums.products[side, slot] = (
                products[side, columns[slot]] if sums.are_gaps[side] else dot(readings, gathered[slot])
            )


@compiled
def _slots(cursor: Array, terms: Terms, sums: Sums, room: Array) -> Array:
    room[0], count = 0, 1
    for term in range(len(cursor)):
        for offset in range(terms.widths[term, cursor[term]]):
            room[count] = sums.slots[terms.first_columns[term] + offset]
            count += 1
    return room[:count]


@compiled
def _held_out_error(sums: Sums, slots: Array, squares: float, solution: Array) -> float:
    _solve(sums, slots, solution)
    error, by_slot = squares, solution[1, : sums.counts[2]]
    by_slot[:] = 0.0
    for place, slot in enumerate(slots):
        by_slot[slot] = solution[0, place]
    for slot in slots:
        error += by_slot[slot] * (dot(by_slot, sums.grams[1, slot]) - 2 * sums.products[1, slot])
    # Below this floor the error is rounding, and the simpler candidate should win the tie.
    return max(error, 1e-12 * squares)


@compiled
def _solve(sums: Sums, slots: Array, room: Array) -> None:
    """Solve the ridge regression on `slots` by Cholesky, into the first row of `room`.

    LAPACK fails on a column that the observed rows cannot tell from the others; here it gets a coefficient of 0.
    """
    gram, factor, solution, inverse_pivots = sums.grams[0], sums.grams[2], room[0], room[1]
    for i, slot in enumerate(slots):
        squares, known = 0.0, 0.0
        for j in range(i):
            entry = gram[slot, slots[j]]
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            factor[i, j] = entry = entry * inverse_pivots[j]
            squares += entry * entry
            known += entry * solution[j]
        diagonal = gram[slot, slot] + sums.ridge[slot]
        inverse_pivots[i] = 1 / np.sqrt(diagonal - squares) if diagonal - squares > 1e-14 * abs(diagonal) else 0.0
        solution[i] = (sums.products[0, slot] - known) * inverse_pivots[i]
    for i in range(len(slots) - 1, -1, -1):
        solution[i] = coefficient = solution[i] * inverse_pivots[i]
        for j in range(i):
            solution[j] -= factor[i, j] * coefficient
