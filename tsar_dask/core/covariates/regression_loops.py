"""The compiled parts of each series' regression."""

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.compiling import borrowing, compiled

SIDE_BY_SIDE = 8  # columns, since each step of one moving mean waits for the last


@compiled
def detrend(columns: Array, weights: Array, share: float, rate: float) -> Array:
    """Turn `columns`, shaped (series, columns, rows), into √w (x − x̄ − share · m) in place. Return the means x̄.

    m is an exponential moving mean of x − x̄ over the earlier rows. Rows whose weight w is 0 are passed over.
    """
    count, width, rows = columns.shape
    means, steps, roots = np.zeros((count, width)), np.empty(rows), np.empty(rows)
    moving = np.empty(SIDE_BY_SIDE)
    for series in range(count):
        shares, seen = weights[series] / max(weights[series].sum(), 1e-300), 0
        for row in range(rows):
            # The first rows have few earlier ones to tell their level, so they count for less.
            roots[row] = np.sqrt(weights[series, row] * seen / (seen + 1))
            seen += weights[series, row] > 0
            steps[row] = max(rate, 1 / seen) if weights[series, row] > 0 else 0.0
        for first in range(0, width, SIDE_BY_SIDE):
            some, column_means = (
                columns[series, first : first + SIDE_BY_SIDE],
                means[series, first : first + SIDE_BY_SIDE],
            )
            for column in range(len(some)):
                column_means[column], moving[column] = _dot(shares, some[column], rows), 0.0
            for row in range(rows):
                root, step = roots[row], steps[row]
                for column in range(len(some)):
                    centred = some[column, row] - column_means[column]
                    some[column, row] = root * (centred - share * moving[column])
                    moving[column] = (1 - step) * moving[column] + step * centred
    return means


@compiled
def inverse_roots(grams: Array, ridges: Array) -> Array:
    """Return each lower triangular W with Wᵀ W = (gram + diag ridges)⁻¹, in a sixth of the work of an inverse by LU."""
    roots, lower = np.zeros(grams.shape), np.empty(grams.shape[1:])
    for series in range(len(grams)):
        _factor(grams[series], ridges, lower)
        for i in range(len(lower)):
            row = roots[series, i]
            for k in range(i):
                earlier, entry = roots[series, k], lower[i, k] / lower[i, i]
                for j in range(k + 1):
                    row[j] -= entry * earlier[j]
            row[i] = 1 / lower[i, i]
    return roots


@compiled
def ridge_solutions(grams: Array, ridges: Array, products: Array) -> Array:
    """Return each (gram + diag ridges)⁻¹ products."""
    solutions, lower = np.empty(products.shape), np.empty(grams.shape[1:])
    for series in range(len(grams)):
        _factor(grams[series], ridges, lower)
        solution = solutions[series]
        for i in range(len(lower)):
            solution[i] = (products[series, i] - _dot(lower[i], solution, i)) / lower[i, i]
        for i in range(len(lower) - 1, -1, -1):
            solution[i] = found = solution[i] / lower[i, i]
            for j in range(i):
                solution[j] -= lower[i, j] * found
    return solutions


@borrowing
def _factor(gram: Array, ridges: Array, lower: Array) -> None:
    """By Cholesky. No pivot is less than its ridge, but for rounding."""
    for j in range(len(gram)):
        lower[j, j] = pivot = np.sqrt(max(gram[j, j] - _dot(lower[j], lower[j], j), 0.0) + ridges[j])
        for i in range(np.uint64(j + 1), np.uint64(len(gram))):
            lower[i, j] = (gram[j, i] - _dot(lower[i], lower[j], j)) * (1 / pivot)


@borrowing
def _dot(left: Array, right: Array, count: int) -> float:
    total = 0.0
    for index in range(count):
        total += left[index] * right[index]
    return total
