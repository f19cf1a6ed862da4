"""The leading principal directions."""

import numpy as np
from scipy.sparse.linalg import ArpackError, eigsh

from tsar_dask.core.arrays import Array
from tsar_dask.core.sampling import fixed_generator

# Below this size, or for a good share of all eigenvectors, the dense solver is the faster one.
DENSE_SIZE = 200


def leading_eigenvectors(matrix: Array, rank: int) -> Array:
    """Return the eigenvectors of the `rank` largest eigenvalues, largest first, shaped (size, rank)."""
    size = len(matrix)
    if size > DENSE_SIZE and 0 < 5 * rank < size:
        try:
            start = fixed_generator().standard_normal(size)
            return signed(eigsh(matrix, k=rank, which="LA", v0=start)[1][:, ::-1])
        except ArpackError:
            pass  # a matrix of too low a rank, such as that of constant series
    return signed(np.linalg.eigh(matrix)[1][:, ::-1][:, :rank])


def signed(directions: Array) -> Array:
    """Settle each direction's arbitrary sign."""
    return directions * signs(directions)


def signs(directions: Array) -> Array:
    return np.where(directions.sum(axis=0) < 0, -1.0, 1.0)


def directions_in_span(loadings: Array, rank: int) -> tuple[Array, Array]:
    """Find the leading eigenvectors V of B Bᵀ from a thin B, shaped (series, k). Return V and the W with V = B W."""
    rotation = leading_eigenvectors(loadings.T @ loadings, rank)
    lengths = np.linalg.norm(loadings @ rotation, axis=0)
    # A panel of lower rank than asked for leaves null directions, which then carry no weight.
    rotation = rotation / np.where(lengths > 1e-7 * lengths.max(initial=0), lengths, np.inf)
    rotation = rotation * signs(loadings @ rotation)
    return loadings @ rotation, rotation
