"""Products with a design, whose columns of the day and the week need only each series' sums by phase."""

import numpy as np

from tsar_dask.core.arrays import Array, as_slice

LEAST_CYCLES = 2


class FoldedDesign:
    """Some rows of a design, with weights that grow by the same factor from each row to the next."""

    def __init__(self, design: Array, weights: Array, period: int) -> None:
        self.is_periodic = np.zeros(design.shape[1], bool)
        if period > 1 and len(design) >= LEAST_CYCLES * period:
            self.is_periodic[:] = [np.abs(each[period:] - each[:-period]).max() < 1e-9 for each in design.T]
        self.cycle_weights = weights[::period] / weights[:1]
        self.first_cycle = (design[:period] * weights[:period, None])[:, self.is_periodic]
        self.others = np.ascontiguousarray(design.T[~self.is_periodic] * weights)

    def products(self, lines: Array, is_wanted: Array) -> Array:
        """Return `lines` times the weighted design. Columns that are not wanted may be left 0."""
        products = np.zeros((len(lines), len(self.is_periodic)))
        columns = np.flatnonzero(~self.is_periodic)
        for start, stop in np.flatnonzero(np.diff(is_wanted[columns], prepend=False, append=False)).reshape(-1, 2):
            products[:, as_slice(columns[start:stop])] = lines @ self.others[start:stop].T
        if self.is_periodic.any():
            products[:, as_slice(np.flatnonzero(self.is_periodic))] = self._by_phase(lines) @ self.first_cycle
        return products

    def _by_phase(self, lines: Array) -> Array:
        period = len(self.first_cycle)
        cycles, rest = divmod(lines.shape[1], period)
        sums = self.cycle_weights[:cycles] @ lines[:, : cycles * period].reshape(len(lines), cycles, period)
        sums[:, :rest] += self.cycle_weights[-1] * lines[:, cycles * period :]
        return sums
