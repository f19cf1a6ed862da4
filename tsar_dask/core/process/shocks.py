"""The shocks of residuals, which are what the row before does not foretell, and how they move together."""

import numpy as np

from tsar_dask.core.arrays import Array, ratio
from tsar_dask.core.compiling import compiled

MOST_BASIS_FACTORS = 32
LARGEST_SHOCK = 2.0  # in usual sizes, or one promotion would make its series look as one
LEAST_SHOCK = 1e-6  # smaller ones are those of gaps
RECENT_SHARE, LEAST_ROWS = 1 / 3, 128


def effective_rows(rows: int) -> float:
    """Recent rows weigh more, since series may begin to move together. Together they count like this many."""
    weights = _weights(rows) ** 2
    return float(weights.sum() ** 2 / (weights @ weights))


def shock_basis(factors: Array) -> Array:
    """Return orthonormal columns that span the shocks of the leading factor series."""
    shocks = _shocks(factors[:MOST_BASIS_FACTORS]).astype(float)
    variances, rotation = np.linalg.eigh(shocks @ shocks.T)
    sizes = np.sqrt(variances * (variances > 1e-8 * variances.max(initial=0)))
    # Turned back, so that rounding cannot flip a column.
    return shocks.T @ ratio(rotation, sizes) @ rotation.T


def shock_loadings(residuals: Array, basis: Array) -> Array:
    """The correlation of two series' shocks is the product of their rows. `residuals` have no gaps."""
    shocks = _shocks(residuals)
    return ratio(shocks @ basis.astype(shocks.dtype), np.sqrt(np.vecdot(shocks, shocks))[:, None])


def _shocks(lines: Array) -> Array:
    weights = _weights(lines.shape[1] - 1).astype(lines.dtype)
    shocks = np.empty((len(lines), len(weights)), lines.dtype)
    _write_shocks(np.ascontiguousarray(lines), weights, shocks)
    return shocks


@compiled
def _write_shocks(lines: Array, weights: Array, shocks: Array) -> None:
    """They are clipped, centred and weighted."""
    number = lines.dtype.type
    for series in range(len(lines)):
        earlier, later, own = lines[series], lines[series, 1:], shocks[series]
        products = squares = sizes = roots = total = count = number(0)
        for row in range(len(own)):
            products += earlier[row] * later[row]
            squares += earlier[row] * earlier[row]
        slope = number(products / squares if squares > abs(products) else np.sign(products))
        for row in range(len(own)):
            own[row] = later[row] - slope * earlier[row]
            sizes += abs(own[row])
            roots += np.sqrt(abs(own[row]))
        # A measure of size that spikes raise little, and that the zeros of gaps do not lower.
        limit = number(LARGEST_SHOCK * (sizes / roots) * (sizes / roots) if roots > 0 else 0)
        for row in range(len(own)):
            shock = own[row] if own[row] < limit else limit
            own[row] = shock if shock > -limit else -limit
            weight = weights[row] * weights[row] * (abs(shock) > LEAST_SHOCK)
            total += weight * own[row]
            count += weight
        # Clipping a slow item's rare sales leaves a mean below 0, which all such items would share.
        mean = number(total / count if count > 0 else 0)
        for row in range(len(own)):
            own[row] = weights[row] * (own[row] - mean) * (abs(own[row]) > LEAST_SHOCK)


def _weights(rows: int) -> Array:
    return np.exp(np.arange(1 - rows, 1) / max(RECENT_SHARE * rows, LEAST_ROWS))
