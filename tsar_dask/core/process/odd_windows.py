"""Windows whose baseline has stopped holding, as after a change of unit."""

import numpy as np

from tsar_dask.core.arrays import Array, spans

# A window whose residuals are this many times their usual size, and the panel's typical window's, is left out of the
# Gaussian process: its baseline no longer holds, and it would move the factors of all series.
ODD_SIZE = 6.0
SERIES_AT_ONCE = 1 << 14


def odd_windows(residuals: Array, odd_size: float = ODD_SIZE) -> Array:
    """Mark the windows, shaped (series, rows, ...), whose baseline has stopped holding."""
    sizes = np.concatenate([_sizes(residuals[part]) for part in spans(len(residuals), SERIES_AT_ONCE)])
    # Half of the series may be odd at once, since the lower median is taken.
    return sizes > odd_size * np.maximum(np.quantile(sizes, 0.5, axis=0, method="lower"), 1)


def _sizes(residuals: Array) -> Array:
    observed = ~np.isnan(residuals)
    return np.sqrt(np.square(np.where(observed, residuals, 0)).sum(axis=1) / np.maximum(observed.sum(axis=1), 1))
