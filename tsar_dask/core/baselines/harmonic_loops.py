"""The greedy search of each series' harmonic baseline, compiled. Its steps are those of `core.search`."""

from typing import Any, NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.baselines.least_squares_loops import (
    Factor,
    Shared,
    Sums,
    ask_for,
    begin,
    dot,
    held_out_error,
    join_sides,
    solve,
    sum_up,
)
from tsar_dask.core.compiling import borrowing, compiled

ROUNDING = 1e-12  # of the held-out squares. Errors that differ by less are a tie, which the simpler candidate wins
REMEMBERED = 1021  # candidates. One that is forgotten is only scored again

Merit = tuple[float, Any, Any]  # a candidate's score, its ℓ₁ norm, and its number in alphanumeric order


class Terms(NamedTuple):
    """One entry for each term."""

    first_columns: Array
    widths: Array  # (terms, choices)
    penalty_factors: Array
    sizes: Array  # the numbers of choices
    least_rows: Array
    most_silences: Array
    moves: Array  # (moves, terms). Those along one term stand together, the longest first


class Round(NamedTuple):
    """Room for the neighbours of a cursor that have no score yet."""

    cursors: Array  # (moves, terms)
    numbers: Array
    moved: Array  # the last term in which each differs from the cursor
    scored: Array  # (REMEMBERED,): numbers, each at its remainder
    slots: Array
    solution: Array


@compiled
def search_block(
    shared: Shared,
    terms: Terms,
    room: tuple[Sums, Factor],
    weighted: Array,
    gaps: Array,
    products: Array,
    series: Array,
    coefficients: Array,
) -> tuple[Array, Array]:
    """Search some series, and write their coefficients from the training rows and from all rows, shaped (2, M, K).

    `weighted` is 0 in the `gaps`, and `products`, shaped (M, 2, K), is Aᵀx before and after the split. Return each
    series' cursor and its number of training cells.
    """
    (sums, factor), width, (moves, count) = room, shared.design.shape[1], terms.moves.shape
    places, scored = np.empty((2, moves), np.int64), np.empty(REMEMBERED, np.int64)
    near = Round(np.empty_like(terms.moves), places[0], places[1], scored, np.empty(width, np.uint32), np.empty(width))
    cursors, trained_on = np.zeros((len(series), count), np.int64), np.zeros(len(series), np.int64)
    sizes = np.empty(count, np.int64)
    for number, at in enumerate(series):
        line, cursor = weighted[at], cursors[number]
        split, span, trained_on[number] = begin(shared, gaps[at], sums)
        _limit(terms, gaps[at], span, sizes)
        best, squares = (np.inf, np.int64(0), np.int64(0)), dot(line[split:], line[split:])
        scored.fill(-1)
        unscored = _look_around(terms, cursor, sizes, near, sums)
        while unscored:
            sum_up(shared, line, products[at], sums)
            best = _move(terms, cursor, best, near, unscored, sums, factor, squares)
            unscored = _look_around(terms, cursor, sizes, near, sums)
        _finish(terms, cursor, near, sums, factor, coefficients[:, at])
    return cursors, trained_on


@borrowing
def _limit(terms: Terms, gaps: Array, span: int, sizes: Array) -> None:
    """Write how many choices a series has for each term."""
    silent = 0
    while silent < len(gaps) and gaps[len(gaps) - 1 - silent]:
        silent += 1
    for term in range(len(sizes)):
        is_searched = span >= terms.least_rows[term] and silent / max(span, 1) <= terms.most_silences[term]
        sizes[term] = terms.sizes[term] if is_searched else 1


@borrowing
def _look_around(terms: Terms, cursor: Array, sizes: Array, near: Round, sums: Sums) -> int:
    """List the neighbours that have no score yet, ask for their columns, and count them."""
    count = 0
    for move in range(len(terms.moves)):
        number, moved, is_inside = 0, 0, True
        for term in range(len(cursor)):
            near.cursors[count, term] = choice = cursor[term] + terms.moves[move, term]
            number, is_inside = number * sizes[term] + choice, is_inside and 0 <= choice < sizes[term]
            moved = term if terms.moves[move, term] else moved
        if is_inside and near.scored[number % REMEMBERED] != number:
            near.scored[number % REMEMBERED], near.numbers[count], near.moved[count] = number, number, moved
            count += 1
    ask_for(sums, np.int64(0), np.int64(1))
    for term in range(len(cursor)):
        width = 0
        for at in range(count):
            width = max(width, terms.widths[term, near.cursors[at, term]])
        ask_for(sums, terms.first_columns[term], terms.first_columns[term] + width)
    return count


@borrowing
def _move(
    terms: Terms, cursor: Array, best: Merit, near: Round, count: int, sums: Sums, factor: Factor, squares: float
) -> Merit:
    """Score the neighbours, and move the cursor to the best candidate so far."""
    for at in range(count):
        candidate, steps = near.cursors[at], 0
        slots = near.slots[: _list_slots(terms, candidate, near.moved[at], sums, near.slots)]
        solve(sums, factor, slots, near.solution)
        error = max(held_out_error(sums, slots, near.solution, squares), ROUNDING * squares)
        for term in range(len(candidate)):
            error, steps = error * (terms.penalty_factors[term] if candidate[term] else 1.0), steps + candidate[term]
        merit = (error + ROUNDING * squares * steps, steps, near.numbers[at])
        if merit < best:
            best = merit
            for term in range(len(candidate)):
                cursor[term] = candidate[term]
    return best


@borrowing
def _list_slots(terms: Terms, cursor: Array, last: int, sums: Sums, slots: Array) -> int:
    """One term goes `last`, so that the candidates along it share one factor."""
    slots[0], count = 0, 1
    for turn in range(len(cursor)):
        term = last if turn == len(cursor) - 1 else turn + (turn >= last)
        for offset in range(terms.widths[term, cursor[term]]):
            slots[count] = sums.slots[terms.first_columns[term] + offset]
            count += 1
    return count


@borrowing
def _finish(terms: Terms, cursor: Array, near: Round, sums: Sums, factor: Factor, coefficients: Array) -> None:
    slots = near.slots[: _list_slots(terms, cursor, len(cursor) - 1, sums, near.slots)]
    for rows_used in range(2):
        if rows_used:
            join_sides(sums, slots)
        solve(sums, factor, slots, near.solution)
        for place, slot in enumerate(slots):
            coefficients[rows_used, sums.columns[slot]] = near.solution[place]
