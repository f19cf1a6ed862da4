"""The non-parametric baseline: one value per calendar cell, smoothed cyclically along each axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from tsar_dask.core.arrays import Array, observed_mean
from tsar_dask.core.baselines.design import Estimates, SeriesTerms, Term
from tsar_dask.core.search import Candidate, greedy_search

PENALTIES = tuple(10.0**power for power in range(4, -4, -1))
SEARCH_TOLERANCE = 1e-4
FINAL_TOLERANCE = 1e-10


class CellFitter:
    """Searches each series' penalties, given the flat cell of each row in a calendar of some shape."""

    def __init__(self, cells: Array, shape: tuple[int, ...], split: int, width: int) -> None:
        self.cells, self.shape, self.split, self.width = cells, shape, split, width

    def fit(self, values: Array, terms: SeriesTerms) -> Estimates:
        fits = [self._fit_series(line, terms.kinds[number]) for line, number in zip(values, terms.numbers, strict=True)]
        return Estimates(*(np.array(column) for column in zip(*fits, strict=True)))

    def _fit_series(self, values: Array, terms: tuple[Term, ...]) -> tuple[Array, Array, list[float]]:
        centre = observed_mean(values)
        training, held_out = (self._cell_sums(values - centre, rows) for rows in np.s_[: self.split, self.split :])

        def score(candidate: Candidate) -> float:
            profile = smooth_cells(training, list(candidate.values()), SEARCH_TOLERANCE)
            counts, sums = held_out
            return float(np.sum(counts * profile**2 - 2 * sums * profile))

        ranges = {term.name: term.choices for term in terms}
        # Very stiff penalties all give a flat profile, so a step of one would see no slope.
        best = greedy_search(ranges, lambda round_: [score(each) for each in round_], self.width, reach=2)
        penalties = list(best.values())
        profiles = (
            smooth_cells(cell_sums, penalties, FINAL_TOLERANCE) for cell_sums in (training, training + held_out)
        )
        first, final = (centre + profile.ravel() for profile in profiles)
        return first, final, penalties

    def _cell_sums(self, values: Array, rows: slice) -> Array:
        """Count and sum the observed values in each cell; shaped (2, *shape)."""
        observed = ~np.isnan(values[rows])
        cells, size = self.cells[rows][observed], int(np.prod(self.shape))
        cell_sums = [np.bincount(cells, weights, minlength=size) for weights in (None, values[rows][observed])]
        return np.array(cell_sums, dtype=float).reshape(2, *self.shape)


def smooth_cells(cell_sums: Array, penalties: Sequence[float], tolerance: float) -> Array:
    """Minimize Σ (x − b[cell])² + Σ_axis penalty ‖b − roll(b, axis)‖² over the profile b."""
    counts, sums = cell_sums
    shape, size = counts.shape, counts.size
    frequencies = np.meshgrid(*map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1]), indexing="ij", sparse=True)
    roughness: Any = sum(p * (2 - 2 * np.cos(2 * np.pi * f)) for p, f in zip(penalties, frequencies, strict=True))

    def filtered(flat: Array, gain: Array) -> Array:
        return fft.irfftn(fft.rfftn(flat.reshape(shape)) * gain, shape).ravel()

    if not sums.any():
        return np.zeros(shape)
    # Cyclic differences are diagonal in the Fourier basis, where even counts would be solved in one step.
    system = LinearOperator((size, size), lambda b: counts.ravel() * b + filtered(b, roughness), dtype=float)
    even = LinearOperator((size, size), lambda b: filtered(b, 1 / (counts.mean() + roughness)), dtype=float)
    return cg(system, sums.ravel(), rtol=tolerance, M=even)[0].reshape(shape)
