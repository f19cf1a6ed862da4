"""What a residual's neighbours, in time and across series, imply for it. This fills gaps and scores anomalies.

Each factor f = Vᵀz and each series' remainder z − V f is an AR(2) process. Their squared innovations add up to a
quadratic form zᵀQz, and Q is applied in time linear in the cells, for any pattern and any length of gaps.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array, ratio
from tsar_dask.core.process.kernel import Kernel

LAGS = 3
LEAST_VARIANCE = 1e-4
SECOND_SHARE = 0.6
MOST_ROUNDS, TOLERANCE = 40, 3e-3


class Bands(NamedTuple):
    """The diagonals of some AR(2) processes' precision matrices."""

    diagonals: Array  # (lines, LAGS)

    @classmethod
    def of(cls, lags: Array, weights: Array | float = 1.0) -> "Bands":
        """Solve the Yule-Walker equations, with each partial correlation held inside ±1."""
        variance = np.maximum(lags[:, 0], LEAST_VARIANCE)
        first = (lags[:, 1] / variance).clip(-0.999, 0.999)
        second = ((lags[:, 2] / variance - first**2) / (1 - first**2)).clip(-0.9, 0.9)
        innovation, first = variance * (1 - first**2) * (1 - second**2), first * (1 - second)
        diagonals = np.column_stack([1 + first**2 + second**2, first * (second - 1), -second])
        return cls(diagonals * (weights / innovation)[:, None])

    def __matmul__(self, lines: Array) -> Array:
        """Beyond its ends, each line is taken to stay at its last value."""
        padded, rows = np.pad(lines, ((0, 0), (2, 2)), mode="symmetric"), lines.shape[1]
        diagonals = self.diagonals.astype(lines.dtype)
        product = diagonals[:, :1] * lines
        for lag in (1, 2):
            neighbours = padded[:, 2 - lag : 2 - lag + rows] + padded[:, 2 + lag : 2 + lag + rows]
            neighbours *= diagonals[:, lag, None]
            product += neighbours
        return product


@dataclass(frozen=True)
class Smoother:
    directions: Array  # (series, K), orthonormal
    factor_lags: Array  # (K, LAGS)
    remainder_lags: Array  # (series, LAGS)

    @classmethod
    def of_kernel(cls, kernel: Kernel) -> "Smoother":
        lags = (np.diagonal(kernel.factor_lags, axis1=1, axis2=2).T, kernel.lags_of(slice(None)))
        return cls(kernel.directions, *(np.pad(each, ((0, 0), (0, 1)))[:, :LAGS] for each in lags))

    @classmethod
    def of_lines(cls, lines: Array) -> "Smoother":
        """Learn all directions of complete (series, rows) of unit variance, with a ridge that grows as rows get few."""
        count, rows = lines.shape
        directions = np.linalg.eigh(lines @ lines.T)[1]
        factors = directions.T @ lines
        lags = np.column_stack(
            [np.einsum("kt,kt->k", factors[:, lag:], factors[:, : rows - lag]) for lag in range(LAGS)]
        )
        return cls(directions, (lags + (0.003 + count / rows) * lags.mean(axis=0)) / rows, np.zeros((count, LAGS)))

    def take(self, series: Array) -> "Smoother":
        return Smoother(self.directions[series], self.factor_lags, self.remainder_lags[series])

    def filled(self, residuals: Array) -> Array:
        """Fill the NaN of (series, rows) with their conditional means, by preconditioned conjugate gradients."""
        from scipy.linalg import cho_solve_banded, cholesky_banded
        from scipy.sparse.linalg import LinearOperator, cg

        gaps = np.flatnonzero(np.isnan(residuals))
        filled, shape = np.nan_to_num(residuals).astype(np.float32, order="C"), (len(gaps), len(gaps))
        if len(gaps) == 0:
            return filled
        scattered = np.zeros_like(filled)

        def apply(values: Array) -> Array:
            scattered.ravel()[gaps] = values
            return self.apply(scattered).ravel()[gaps]

        # Each series' own band of Q, among its gaps, is solved exactly.
        series, bands = gaps // residuals.shape[1], np.zeros((LAGS, len(gaps)))
        for apart in range(min(LAGS, len(gaps))):
            earlier, later = slice(len(gaps) - apart), slice(apart, None)
            lags = gaps[later] - gaps[earlier]
            near = (lags < LAGS) & (series[later] == series[earlier])
            bands[apart, earlier] = self.own_bands[series[earlier], lags.clip(max=LAGS - 1)] * near
        factor = cholesky_banded(bands, lower=True), True
        within_series = LinearOperator(shape, lambda values: cho_solve_banded(factor, values), dtype=float)
        pull = -self.apply(filled).ravel()[gaps].astype(float)
        system = LinearOperator(shape, apply, dtype=float)
        filled.ravel()[gaps] = cg(system, pull, rtol=TOLERANCE, maxiter=MOST_ROUNDS, M=within_series)[0]
        return filled

    def apply(self, residuals: Array) -> Array:
        """Return Q z."""
        directions = self.directions.astype(residuals.dtype)
        factors = directions.T @ residuals
        product = self._remainder_bands @ (residuals - directions @ factors)
        product += directions @ (self._factor_bands @ factors - directions.T @ product)
        return product

    def surprise(self, residuals: Array) -> Array:
        """Return each cell less its mean given all the others."""
        return ratio(self.apply(residuals), self.own_bands[:, :1])

    def without_time(self) -> "Smoother":
        """Return the smoother in which only the other series at the same time count."""
        now = np.eye(1, LAGS)
        return Smoother(self.directions, self.factor_lags * now, self.remainder_lags * now)

    @cached_property
    def own_bands(self) -> Array:
        """The diagonals of each series' block of Q."""
        squares, own = np.square(self.directions), self._remainder_bands.diagonals
        through_others = [
            np.sum(self.directions @ ((self.directions.T * each) @ self.directions) * self.directions, axis=1)
            for each in own.T
        ]
        bands = (
            squares @ self._factor_bands.diagonals
            + own * (1 - 2 * self._leverage[:, None])
            + np.column_stack(through_others)
        )
        return bands * np.array([1 + 1e-6, 1, 1]) + np.array([1e-6, 0, 0])

    @cached_property
    def _leverage(self) -> Array:
        return np.square(self.directions).sum(axis=1)

    @cached_property
    def _factor_bands(self) -> Bands:
        return Bands.of(self.factor_lags)

    @cached_property
    def _remainder_bands(self) -> Bands:
        """Projection has shrunk each remainder, and taken as much of its freedom."""
        return Bands.of(self.remainder_lags, (1 - self._leverage).clip(0))


def with_second_opinion(values: Array, gaps: Array) -> Array:
    """Fill the gaps of some series again from the values themselves, and average that with how they are filled now.

    Within a long gap a series' own baseline is a guess, and the others know better what its seasons did.
    """
    centres, spreads = values.mean(axis=1, keepdims=True), values.std(axis=1, keepdims=True)
    scores = ratio(values - centres, spreads)
    second = centres + spreads * Smoother.of_lines(scores).filled(np.where(gaps, np.nan, scores))
    return np.where(gaps, values + SECOND_SHARE * (second - values), values)
