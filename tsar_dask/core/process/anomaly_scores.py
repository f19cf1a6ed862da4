"""How far each residual lies from what the others imply, without letting a faulty one taint its neighbours."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from tsar_dask.core.arrays import Array
from tsar_dask.core.process.smoother import Smoother

SETTLING_ROWS = 192  # on either side of a slab, beyond which rows hardly matter
SUSPECT = 5.0
ROUNDS = 3


def with_margins(rows: slice | range, total: int) -> slice:
    """Return the rows that a smoother needs for some, of a panel's `total`."""
    return slice(max(rows.start - SETTLING_ROWS, 0), min(rows.stop + SETTLING_ROWS, total))


def anomaly_scores(smoother: Smoother, residuals: Array, wild: Array) -> tuple[Array, Array]:
    """Return each cell's expectation and score; the score is NaN in a gap. `wild` cells are scored but not believed.

    A spike is far from its neighbours in time. A lasting fault is not, but is far from the other series.
    """
    suspect, static = wild | np.isnan(residuals), smoother.without_time()
    for last in np.arange(ROUNDS) == ROUNDS - 1:
        believed = smoother.filled(np.where(suspect, np.nan, residuals))
        views = [(believed - each.surprise(believed), np.sqrt(each.own_bands[:, :1])) for each in (smoother, static)]
        sudden, lasting = (np.nan_to_num(np.abs(residuals - expected) * precision) for expected, precision in views)
        # A fault raises the scores around it too, so each round suspects only the highest of a time and of its
        # neighbours.
        sudden_now, lasting_now = sudden * ~suspect, lasting * ~suspect
        spikes = (sudden_now > SUSPECT) & (sudden_now == maximum_filter1d(sudden_now, 5, axis=1))
        spikes &= sudden_now > 0.7 * sudden_now.max(axis=0)
        faults = (lasting_now > SUSPECT) & (lasting_now > 0.7 * lasting_now.max(axis=0)) & (len(residuals) > 1)
        if last or not (spikes | faults).any():
            break
        suspect = suspect | spikes | faults
    scores = np.where(np.isnan(residuals), np.nan, np.maximum(sudden, lasting))
    return np.where(sudden >= lasting, views[0][0], views[1][0]), scores
