"""Inverses of many symmetric Toeplitz matrices in quadratic time, by Durbin's recursion and Trench's formula."""

import numpy as np

from tsar_dask.core.arrays import Array

LEAST_INNOVATION = 1e-7  # of the variance. Below it the recursion loses digits that pivoting would keep


def toeplitz_inverses(lags: Array) -> Array | None:
    """Invert the matrices whose first rows are given; None unless all are clearly positive definite."""
    count, size = lags.shape
    filters, innovations = np.eye(1, size).repeat(count, axis=0), lags[:, 0].astype(float)
    for order in range(1, size):
        if not (innovations > LEAST_INNOVATION * np.abs(lags[:, 0])).all():
            return None
        reflections = -np.vecdot(filters[:, :order], lags[:, order:0:-1]) / innovations
        filters[:, 1 : order + 1] += reflections[:, None] * filters[:, order - 1 :: -1]
        innovations *= 1 - reflections**2
    if not (innovations > LEAST_INNOVATION * np.abs(lags[:, 0])).all():
        return None

    # Each row follows from the one before it, one place further along.
    inverses, forward, backward = np.empty((count, size, size)), filters[:, 1:], filters[:, :0:-1]
    inverses[:, 0] = inverses[:, :, 0] = filters / innovations[:, None]
    scaled_forward, scaled_backward = forward / innovations[:, None], backward / innovations[:, None]
    for row in range(size - 1):
        steps = forward[:, row, None] * scaled_forward - backward[:, row, None] * scaled_backward
        np.add(inverses[:, row, :-1], steps, out=inverses[:, row + 1, 1:])
    return inverses
