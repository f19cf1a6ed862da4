"""The regularized Schur complement by Woodbury's formula, in time and memory linear in the number of series.

With A = D + λI on the observed cells and G = V A⁻¹ Vᵀ, the factors have the posterior covariance
S = Σ_lr (I + G Σ_lr)⁻¹ and mean S V A⁻¹ y. Σ_lr may be singular and the paper's kernel indefinite, so Σ_lr is never
inverted and every solve is by LU. The usual pattern of a window is factored once; `Posterior` corrects for gaps.

Windows have L rows, of which only the first n hold observations. Factor vectors run over time, then factor.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array, Selection
from tsar_dask.core.process.kernel import Kernel
from tsar_dask.core.process.own_blocks import own_blocks_of


class Mean(NamedTuple):
    """A conditional mean, in two parts that add up."""

    common: Array
    own: Array


class Conditioner:
    """A kernel factored for one pattern of available cells, shaped (M, L)."""

    def __init__(self, kernel: Kernel, regularization: float, available: Array) -> None:
        self.kernel = _with_invertible_blocks(kernel, regularization)
        self.regularization, self.available = regularization, available
        self.blocks = own_blocks_of(self.kernel, regularization, available)
        self.rows = self.blocks.rows
        self.prior = self.kernel.factor_covariance(self.rows)
        self.precision = self.blocks.precision()

    def forecasts(self, windows: Array, past: int) -> Array:
        """Return the means after `past` of (M, L, windows) that observe all available cells and hold 0 elsewhere."""
        seen = windows[:, : self.rows]
        common = self._common(seen)
        remainder = np.subtract(seen, common[:, : self.rows])
        return common[:, past:] + self.blocks.extrapolate(remainder, past)

    @cached_property
    def gain(self) -> Array:
        """The columns of S at the first n times."""
        return self.gain_at(self.precision)

    @cached_property
    def covariance(self) -> Array:
        """All of S."""
        return self.covariance_at(self.precision, self.gain)

    def gain_at(self, precision: Array) -> Array:
        return np.ascontiguousarray(np.linalg.solve(self.system(precision).T, self.prior.T).T)

    def covariance_at(self, precision: Array, gain: Array) -> Array:
        """Complete S from its first columns, by symmetry and by S = Σ_lr − S G Σ_lr."""
        size, covariance = len(precision), self.kernel.factor_covariance(self.kernel.length)
        covariance[size:, size:] -= gain[size:] @ precision @ self.prior[size:].T
        covariance[:, :size], covariance[:size, size:] = gain, gain[size:].T
        return covariance

    def common_and_weights(self, windows: Array) -> tuple[Array, Array]:
        """Return the common part of the means, and K⁻¹ y."""
        seen = windows[:, : self.rows]
        common = self._common(seen)
        return common, self.blocks.solve(seen - common[:, : self.rows])

    def _common(self, seen: Array) -> Array:
        projected = self.blocks.solve_and_project(seen)
        if "gain" in vars(self):  # which costs more than one solve
            return self.expand(self.gain @ projected)
        return self.expand(self.prior @ np.linalg.solve(self.system(self.precision), projected))

    def system(self, precision: Array, seen: slice | Array = slice(None)) -> Array:
        """Return I + G Σ_lr, at the places outside which G is 0."""
        system = precision[seen][:, seen] @ self.prior[: len(precision)][seen][:, seen]
        system[np.diag_indices(len(system))] += 1
        return system

    def expand(self, factors: Array, series: Selection = slice(None)) -> Array:
        """Apply Vᵀ to (L R, windows)."""
        length, rank, windows = self.kernel.length, self.kernel.rank, factors.shape[1]
        by_factor = factors.reshape(length, rank, windows).transpose(1, 0, 2).reshape(rank, length * windows)
        return (self.kernel.directions[series] @ by_factor).reshape(-1, length, windows)

    def spread(self, series: Array, rows: Array) -> Array:
        """Turn rows over time, shaped (k, n) and each of some series, into rows over time and factor."""
        return (rows[..., None] * self.kernel.directions[series, None, :]).reshape(len(rows), len(self.precision))

    def spread_times(self, series: Array, rows: Array, matrix: Array) -> Array:
        """Return `spread` times a matrix. Where a series has many rows, its direction is applied once for all."""
        starts = np.flatnonzero(np.diff(series, prepend=-1))
        if 2 * len(starts) > len(series):
            return self.spread(series, rows) @ matrix
        by_time = np.ascontiguousarray(matrix).reshape(self.rows, self.kernel.rank, matrix.shape[1])
        contracted = self.kernel.directions[series[starts]] @ by_time
        return np.concatenate([each @ contracted[:, at] for at, each in enumerate(np.split(rows, starts[1:]))])


def _with_invertible_blocks(kernel: Kernel, regularization: float) -> Kernel:
    """Rewrite the kernel so that A stays invertible as λ reaches 0, without changing any conditional mean."""
    if regularization >= 1e-4:
        return kernel
    count, own_lags, factor_lags = len(kernel.directions), kernel.own_lags.copy(), kernel.factor_lags.copy()
    if kernel.rank == count and kernel.shapes is None:
        # D vanishes at full rank, but then VᵀV = I, so an identity can move over from Σ_lr.
        own_lags[:, 0] += 1
        factor_lags[0] -= np.eye(count)
    elif regularization == 0:
        # Empty and constant series are independent of the others, so any variance will do.
        own_lags[np.abs(own_lags).max(axis=1) < 1e-12, 0] = 1
    return replace(kernel, own_lags=own_lags, factor_lags=factor_lags)
