"""The gaps of many windows, filled with their conditional means, which leaves all other means as they are.

With K the covariance of the available cells, the gaps U take the values that make K⁻¹ y vanish on U. Cells are numbered
by series and then by time.
"""

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.process.posterior import Posterior
from tsar_dask.core.process.woodbury import Conditioner

# Beyond this many gaps in a window, a dense solve costs more than correcting series by series.
MOST_DENSE_GAPS = 256
MOST_SHARED_GAPS = 2048


def completed(base: Conditioner, windows: Array) -> Array:
    """`windows` are shaped (M, L, windows), with NaN in their gaps."""
    gaps = np.isnan(windows)
    if not gaps.any():
        return windows
    filled = np.ascontiguousarray(np.where(gaps, 0.0, windows))
    weights = np.pad(base.common_and_weights(filled)[1], ((0, 0), (0, gaps.shape[1] - base.rows), (0, 0)))
    by_cell, weights, is_gap = (each.reshape(-1, gaps.shape[2]) for each in (filled, weights, gaps))
    counts, cells = is_gap.sum(axis=0), np.flatnonzero(is_gap.any(axis=1))
    if len(cells) <= min(MOST_SHARED_GAPS, counts.sum() / 2):
        by_cell[cells] += _together(_inverse_corner(base, cells), weights[cells], is_gap[cells])
        return filled
    for at in np.flatnonzero(counts):
        gap_cells = np.flatnonzero(is_gap[:, at])
        if len(gap_cells) <= MOST_DENSE_GAPS:
            by_cell[gap_cells, at] = -np.linalg.solve(_inverse_corner(base, gap_cells), weights[gap_cells, at])
        else:
            mean = Posterior(base, ~gaps[:, :, at]).mean(filled[:, :, at])
            by_cell[gap_cells, at] = (mean.common + mean.own).ravel()[gap_cells]
    return filled


def _together(corner: Array, weights: Array, gaps: Array) -> Array:
    """Nearby windows have their gaps in the same cells. Those that all lack, as a silent series', are solved for once.

    Return the gaps' values and 0 elsewhere, shaped (cells, windows) like `weights` and `gaps`.
    """
    always, others = (np.flatnonzero(gaps.all(axis=1) == each) for each in (True, False))
    right_sides, link = np.hstack([corner[np.ix_(always, others)], weights[always]]), corner[np.ix_(others, always)]
    response, settled = np.hsplit(np.linalg.solve(corner[np.ix_(always, always)], right_sides), [len(others)])
    rest, pulls = corner[np.ix_(others, others)] - link @ response, weights[others] - link @ settled
    values = np.zeros(gaps.shape)
    for at, gap_cells in enumerate(map(np.flatnonzero, gaps[others].T)):
        values[others[gap_cells], at] = -np.linalg.solve(rest[np.ix_(gap_cells, gap_cells)], pulls[gap_cells, at])
    values[always] = -settled - response @ values[others]
    return values


def _inverse_corner(base: Conditioner, cells: Array) -> Array:
    """Return K⁻¹ at some cells of a window."""
    series, times = np.divmod(cells, base.kernel.length)
    rows = base.blocks.inverse_rows(series, times[:, None])[:, 0]
    response = base.spread_times(series, rows, base.gain[: len(base.precision)])
    return rows[:, times] * (series[:, None] == series) - base.spread_times(series, rows, response.T).T
