"""The compiled search of one series' harmonic baseline. It sees sums of rows, never the rows."""

import numpy as np
from numba import float64, int64
from numba.typed import Dict

from tsar_dask.core.arrays import Array
from tsar_dask.core.compiling import compiled
from tsar_dask.core.search import grid_number, walk


@compiled
def search_series(
    grams: Array,
    products: Array,
    held_out_squares: float,
    ridge: Array,
    first_columns: Array,
    widths: Array,
    penalty_factors: Array,
    sizes: Array,
    moves: Array,
    training: Array,
    final: Array,
) -> Array:
    """Return the best cursor, and write its coefficients to `training` and, refitted on all rows, to `final`.

    `products`, shaped (2, K), is Aᵀx before and after the split. `grams`, shaped (3, K, K), is AᵀA likewise and then
    room for a Cholesky factor; it is overwritten.
    """
    cursor = np.zeros(len(sizes), dtype=np.int64)
    scores = Dict.empty(int64, float64)
    training_gram, held_out_gram, factor = grams[0], grams[1], grams[2]
    unscored = walk(cursor, sizes, moves, scores)
    while len(unscored) > 0 and len(moves) > 1:
        for candidate in unscored:
            columns = _columns(candidate, first_columns, widths)
            _solve(training_gram, products[0], ridge, columns, factor, training)
            error = held_out_squares
            for column in columns:
                error += training[column] * (dot(held_out_gram[column], training) - 2 * products[1, column])
            # Below this floor the error is rounding, and the simpler candidate should win the tie.
            error = max(error, 1e-12 * held_out_squares)
            for term in range(len(candidate)):
                if candidate[term] > 0:
                    error *= penalty_factors[term]
            scores[grid_number(candidate, sizes)] = error
        unscored = walk(cursor, sizes, moves, scores)
    columns = _columns(cursor, first_columns, widths)
    _solve(training_gram, products[0], ridge, columns, factor, training)
    training_gram += held_out_gram
    _solve(training_gram, products[0] + products[1], ridge, columns, factor, final)
    return cursor


@compiled
def dot(left: Array, right: Array) -> float:
    total = 0.0
    for index in range(len(left)):
        total += left[index] * right[index]
    return total


@compiled
def _columns(cursor: Array, first_columns: Array, widths: Array) -> list[int]:
    columns = [0]
    for term in range(len(cursor)):
        for offset in range(widths[term, cursor[term]]):
            columns.append(first_columns[term] + offset)
    return columns


@compiled
def _solve(gram: Array, products: Array, ridge: Array, columns: list[int], factor: Array, out: Array) -> None:
    """Solve the ridge regression on `columns` by Cholesky, into `out`.

    LAPACK fails on a column that the observed rows cannot tell from the others; here it gets a coefficient of 0.
    """
    count = len(columns)
    solution, inverse_pivots = np.empty(count), np.empty(count)
    for i in range(count):
        row, source = factor[i], gram[columns[i]]
        for j in range(i):
            row[j] = (source[columns[j]] - dot(row[:j], factor[j])) * inverse_pivots[j]
        diagonal = source[columns[i]] + ridge[columns[i]]
        pivot = diagonal - dot(row[:i], row)
        inverse_pivots[i] = 1 / np.sqrt(pivot) if pivot > 1e-14 * abs(diagonal) else 0.0
        solution[i] = (products[columns[i]] - dot(row[:i], solution)) * inverse_pivots[i]
    out[:] = 0.0
    for i in range(count - 1, -1, -1):
        coefficient = solution[i] * inverse_pivots[i]
        out[columns[i]] = coefficient
        for j in range(i):
            solution[j] -= factor[i, j] * coefficient
