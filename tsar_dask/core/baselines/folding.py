"""Products with a design, whose columns of the day and the week need only each series' sums by phase."""

import numpy as np

from tsar_dask.core.arrays import Array

LEAST_CYCLES = 4


class FoldedDesign:
    """Some rows of a design, with weights that grow by the same factor from each row to the next."""

    def __init__(self, design: Array, weights: Array, period: int) -> None:
        cycles = len(design) // period if period > 1 else 0
        self.rows = cycles * period if cycles >= LEAST_CYCLES else 0
        self.is_periodic = np.full(design.shape[1], self.rows > 0)
        if self.rows:
            by_cycle = design[: self.rows].T.reshape(design.shape[1], cycles, period)
            self.is_periodic = np.ptp(by_cycle, axis=1).max(axis=1) < 1e-9
        self.cycle_weights = weights[: self.rows : period] / weights[:1]
        self.first_cycle = (design[:period] * weights[:period, None])[:, self.is_periodic]
        self.last_rows = design[self.rows :, self.is_periodic] * weights[self.rows :, None]
        self.others = np.ascontiguousarray(design[:, ~self.is_periodic] * weights[:, None])

    def products(self, lines: Array) -> Array:
        """Return `lines` times the weighted design."""
        if not self.rows:
            return lines @ self.others
        products = np.empty((len(lines), len(self.is_periodic)))
        by_phase = self.cycle_weights @ lines[:, : self.rows].reshape(len(lines), len(self.cycle_weights), -1)
        products[:, self.is_periodic] = by_phase @ self.first_cycle + lines[:, self.rows :] @ self.last_rows
        products[:, ~self.is_periodic] = lines @ self.others
        return products
