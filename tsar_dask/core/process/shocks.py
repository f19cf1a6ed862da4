"""The shocks of residuals, which are what the row before does not foretell, and how they move together."""

import numpy as np

from tsar_dask.core.arrays import Array, ratio

MOST_FACTORS = 32
RECENT_SHARE, LEAST_ROWS = 1 / 3, 128


def effective_rows(rows: int) -> float:
    """Recent rows weigh more, since series may begin to move together. Together they count like this many."""
    weights = _weights(rows) ** 2
    return float(weights.sum() ** 2 / (weights @ weights))


def shock_basis(factors: Array) -> Array:
    """Return orthonormal columns that span the shocks of the leading factor series."""
    shocks = _shocks(factors[:MOST_FACTORS].astype(float))
    variances, rotation = np.linalg.eigh(shocks @ shocks.T)
    sizes = np.sqrt(variances * (variances > 1e-8 * variances.max(initial=0)))
    # Turned back, so that rounding cannot flip a column.
    return shocks.T @ ratio(rotation, sizes) @ rotation.T


def shock_loadings(residuals: Array, basis: Array) -> Array:
    """The correlation of two series' shocks is the product of their rows. `residuals` have no gaps."""
    shocks = _shocks(residuals)
    return ratio(shocks @ basis.astype(shocks.dtype), np.sqrt(np.vecdot(shocks, shocks))[:, None])


def _shocks(lines: Array) -> Array:
    earlier, later = lines[:, :-1], lines[:, 1:]
    slopes = ratio(np.vecdot(earlier, later), np.vecdot(earlier, earlier)).clip(-1, 1)
    foretold = slopes[:, None].astype(lines.dtype) * earlier
    shocks = np.subtract(later, foretold, out=foretold)
    shocks *= _weights(shocks.shape[1]).astype(shocks.dtype)
    return shocks


def _weights(rows: int) -> Array:
    return np.exp(np.arange(1 - rows, 1) / max(RECENT_SHARE * rows, LEAST_ROWS))
