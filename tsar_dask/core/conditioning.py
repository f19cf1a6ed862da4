"""The regularized Schur complement by Woodbury's formula, in time and memory linear in the number of series.

With A = D + λI on the observed cells and G = V A⁻¹ Vᵀ, the factors have the posterior covariance
S = Σ_lr (I + G Σ_lr)⁻¹ and mean S V A⁻¹ y. Σ_lr may be singular and the paper's kernel indefinite, so Σ_lr is never
inverted and every solve is by LU. The usual pattern of a window is factored once, and gaps are corrections to it.

Windows have L rows, of which only the first n hold observations. Factor vectors run over time, then factor.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array, spans
from tsar_dask.core.kernel import Kernel

# Bounds the (series, L, L) temporaries.
CELLS_AT_ONCE = 1 << 20
# Beyond this many gaps in a window, a dense solve costs more than correcting series by series.
MOST_DENSE_GAPS = 256


class Mean(NamedTuple):
    """A conditional mean, in two parts that add up."""

    common: Array
    own: Array


class Downdate(NamedTuple):
    """What u gaps U take from the A⁻¹ of each of some series: A⁻¹ becomes A⁻¹ − rowsᵀ solved."""

    series: Array
    rows: Array  # (series, u, n): A⁻¹[U, :]
    solved: Array  # (series, u, n): A⁻¹[U, U]⁻¹ A⁻¹[U, :]


class Conditioner:
    """A kernel factored for one pattern of available cells, shaped (M, L)."""

    def __init__(self, kernel: Kernel, regularization: float, available: Array) -> None:
        self.kernel = _with_invertible_blocks(kernel, regularization)
        self.regularization = regularization
        self.available = available
        self.rows = int(np.flatnonzero(available.any(axis=0)).max(initial=0)) + 1
        self.batches = list(spans(len(available), max(1, CELLS_AT_ONCE // kernel.length**2)))
        self.inverses = np.empty((len(available), self.rows, self.rows))
        for batch in self.batches:
            self.inverses[batch] = self._inverse_blocks(batch)
        self.prior = self.kernel.factor_covariance(self.rows)
        self.precision = _weighted_sum(kernel.directions, self.inverses)

    def means(self, windows: Array) -> Mean:
        """Condition on windows, shaped (M, L, windows), that observe all available cells and hold 0 elsewhere."""
        common, weights = self._common_and_weights(windows)
        return Mean(common, self.own(weights))

    def completed(self, windows: Array) -> Array:
        """Fill the NaN of many windows with their conditional means, which leaves all other means as they are.

        With K the covariance of the available cells, the gaps U take the values that make K⁻¹ y vanish on U.
        """
        gaps = np.isnan(windows)
        if not gaps.any():
            return windows
        filled = np.where(gaps, 0.0, windows)
        _, weights = self._common_and_weights(filled)
        factor_covariance, by_window = self.gain[: len(self.precision)], np.moveaxis(gaps, 2, 0).copy()
        for at in np.flatnonzero(by_window.any(axis=(1, 2))):
            series, times = np.divmod(np.flatnonzero(by_window[at]), self.kernel.length)
            if len(series) > MOST_DENSE_GAPS:
                mean = self.given(~by_window[at]).mean(filled[:, :, at])
                filled[series, times, at] = (mean.common + mean.own)[series, times]
                continue
            rows = self.inverses[series, times]
            spread = self.spread(series, rows[:, None])
            corner = rows[:, times] * (series[:, None] == series) - spread @ factor_covariance @ spread.T
            filled[series, times, at] = -np.linalg.solve(corner, weights[series, times, at])
        return filled

    def given(self, observed: Array) -> "Posterior":
        """Correct for the gaps of one window. `observed` is shaped (M, L) and lies within the available cells."""
        return Posterior(self, observed)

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

    def _common_and_weights(self, windows: Array) -> tuple[Array, Array]:
        """Return the common part of the means, and K⁻¹ y."""
        seen = windows[:, : self.rows]
        factors = self.prior @ np.linalg.solve(self.system(self.precision), self.project(self.inverses @ seen))
        common = self.expand(factors)
        return common, self.inverses @ (seen - common[:, : self.rows])

    def _inverse_blocks(self, batch: slice) -> Array:
        """Invert A on the available cells, with zeros in the rows and columns of the others."""
        available = self.available[batch, : self.rows]
        both = available[:, :, None] & available[:, None, :]
        blocks = self.kernel.own_blocks(batch)[:, : self.rows, : self.rows] * both
        diagonal = np.arange(self.rows)
        blocks[:, diagonal, diagonal] += np.where(available, self.regularization, 1.0)
        return np.linalg.inv(blocks) * both

    def system(self, precision: Array) -> Array:
        """Return I + G Σ_lr."""
        system = precision @ self.prior[: len(precision)]
        system[np.diag_indices(len(system))] += 1
        return system

    def project(self, cells: Array) -> Array:
        """Apply V to (M, n, windows)."""
        count, rows, windows = cells.shape
        projected = self.kernel.directions.T @ cells.reshape(count, -1)
        return projected.reshape(-1, rows, windows).transpose(1, 0, 2).reshape(-1, windows)

    def expand(self, factors: Array) -> Array:
        """Apply Vᵀ to (L R, windows)."""
        length, rank, windows = self.kernel.length, self.kernel.rank, factors.shape[1]
        by_factor = factors.reshape(length, rank, windows).transpose(1, 0, 2).reshape(rank, length * windows)
        return (self.kernel.directions @ by_factor).reshape(-1, length, windows)

    def spread(self, series: Array, rows: Array) -> Array:
        """Turn rows over time, shaped (series, u, n), into rows over time and factor, shaped (series u, n R)."""
        count = len(series) * rows.shape[1]
        return (rows[..., None] * self.kernel.directions[series, None, None, :]).reshape(count, len(self.precision))

    def own(self, weights: Array) -> Array:
        """Apply D to (M, n, windows)."""
        own = np.empty((len(weights), self.kernel.length, weights.shape[2]))
        for batch in self.batches:
            blocks = np.ascontiguousarray(self.kernel.own_blocks(batch)[:, :, : self.rows])
            np.matmul(blocks, weights[batch], out=own[batch])
        return own


class Posterior:
    """The conditional distribution of one window.

    Its k gaps lower G by rank k. While k is small, S follows by Woodbury's formula again; otherwise the factors'
    system is solved afresh. Either way the blocks of series without gaps are reused.
    """

    def __init__(self, base: Conditioner, observed: Array) -> None:
        self.base = base
        gaps = (base.available & ~observed)[:, : base.rows]
        self.downdates = _downdates(base.inverses, gaps)
        self.few_gaps = gaps.sum() <= len(base.precision)

    def mean(self, window: Array) -> Mean:
        """Condition on a window shaped (M, L), with NaN in its gaps."""
        base = self.base
        seen = np.nan_to_num(window[:, : base.rows, None])
        common = base.expand(self._factors(base.project(self._solve_blocks(seen))))
        own = base.own(self._solve_blocks(seen - common[:, : base.rows]))
        return Mean(common[:, :, 0], own[:, :, 0])

    def variance(self) -> Array:
        """Return the variance of each unobserved cell, noise included; shaped (M, L)."""
        base, kernel = self.base, self.base.kernel
        length, rank, rows = kernel.length, kernel.rank, base.rows
        covariance = self._covariance().reshape(length, rank, length, rank)
        by_pair = covariance.transpose(1, 3, 0, 2).reshape(rank * rank, length * length)
        variance = np.empty(kernel.own_lags.shape)
        for batch in base.batches:
            blocks = np.ascontiguousarray(kernel.own_blocks(batch)[:, :, :rows])
            weights = blocks @ self._inverse_blocks(batch)
            own = kernel.own_lags[batch, :1] - np.sum(weights * blocks, axis=2)
            # The own part absorbs some of the factors' error; `unabsorbed` carries the rest to each cell.
            unabsorbed = np.eye(length) - np.pad(weights, ((0, 0), (0, 0), (0, length - rows)))
            factor_error = (_pairs(kernel.directions[batch]) @ by_pair).reshape(-1, length, length)
            variance[batch] = own + np.sum(unabsorbed @ factor_error * unabsorbed, axis=2)
        # The paper's indefinite kernel can give a negative variance.
        return np.maximum(variance + base.regularization, 1e-6)

    def _solve_blocks(self, cells: Array) -> Array:
        solved = self.base.inverses @ cells
        for downdate in self.downdates:
            solved[downdate.series] -= downdate.rows.mT @ (downdate.solved @ cells[downdate.series])
        return solved

    def _inverse_blocks(self, batch: slice) -> Array:
        inverses = self.base.inverses[batch].copy()
        for series, rows, solved in self.downdates:
            inside = (series >= batch.start) & (series < batch.stop)
            inverses[series[inside] - batch.start] -= rows[inside].mT @ solved[inside]
        return inverses

    def _factors(self, projected: Array) -> Array:
        base = self.base
        if not self.few_gaps:
            return base.prior @ np.linalg.solve(base.system(self._precision), projected)
        if self.downdates:
            lost, response, system = self._low_rank_loss
            projected = projected + lost.T @ np.linalg.solve(system, response @ projected)
        return base.gain @ projected

    def _covariance(self) -> Array:
        base = self.base
        if not self.few_gaps:
            return base.covariance_at(self._precision, base.gain_at(self._precision))
        if not self.downdates:
            return base.covariance
        lost, _, system = self._low_rank_loss
        return base.covariance + (base.gain @ lost.T) @ np.linalg.solve(system, self._solved() @ base.gain.T)

    @cached_property
    def _precision(self) -> Array:
        """G without the gaps."""
        series = np.concatenate([downdate.series for downdate in self.downdates])
        losses = np.concatenate([downdate.rows.mT @ downdate.solved for downdate in self.downdates])
        return self.base.precision - _weighted_sum(self.base.kernel.directions[series], losses)

    @cached_property
    def _low_rank_loss(self) -> tuple[Array, Array, Array]:
        """The gaps take lostᵀ solved from G. Return lost and solved S, shaped (k, n R), and I − solved S lostᵀ."""
        base, size = self.base, len(self.base.precision)
        lost = np.concatenate([base.spread(each.series, each.rows) for each in self.downdates])
        series = np.concatenate([each.series for each in self.downdates])
        if len(series) > base.kernel.rank:
            response = self._solved() @ base.gain[:size]
        else:  # few series, perhaps with long gaps: contract S with their directions first
            contracted = (base.kernel.directions[series] @ base.gain[:size].reshape(base.rows, -1, size)).swapaxes(0, 1)
            groups = np.split(contracted, np.cumsum([len(each.series) for each in self.downdates])[:-1])
            pairs = zip(self.downdates, groups, strict=True)
            response = np.concatenate([(each.solved @ group).reshape(-1, size) for each, group in pairs])
        return lost, response, np.eye(len(lost)) - response @ lost.T

    def _solved(self) -> Array:
        return np.concatenate([self.base.spread(each.series, each.solved) for each in self.downdates])


def _downdates(inverses: Array, gaps: Array) -> list[Downdate]:
    """Group the series by their number of gaps, so that each group is one batched solve."""
    counts = gaps.sum(axis=1)
    groups = []
    for count in np.unique(counts[counts > 0]):
        series = np.flatnonzero(counts == count)
        places = np.nonzero(gaps[series])[1].reshape(len(series), count)
        rows = inverses[series[:, None], places]
        corner = np.take_along_axis(rows, places[:, None, :], axis=2)
        groups.append(Downdate(series, rows, rows / corner if count == 1 else np.linalg.solve(corner, rows)))
    return groups


def _pairs(directions: Array) -> Array:
    """Flatten each series' v vᵀ."""
    return (directions[:, :, None] * directions[:, None, :]).reshape(len(directions), -1)


def _weighted_sum(directions: Array, blocks: Array) -> Array:
    """Return Σ_i blocks[i] ⊗ v_i v_iᵀ."""
    (count, rank), rows = directions.shape, blocks.shape[1]
    total = np.zeros((rows * rows, rank * rank))
    for batch in spans(count, max(1, 4 * CELLS_AT_ONCE // max(rank, 1) ** 2)):
        total += blocks[batch].reshape(-1, rows * rows).T @ _pairs(directions[batch])
    return total.reshape(rows, rows, rank, rank).transpose(0, 2, 1, 3).reshape(rows * rank, rows * rank)


def _with_invertible_blocks(kernel: Kernel, regularization: float) -> Kernel:
    """Rewrite the kernel so that A stays invertible as λ reaches 0, without changing any conditional mean."""
    count, own_lags, factor_lags = len(kernel.directions), kernel.own_lags.copy(), kernel.factor_lags.copy()
    if kernel.rank == count and regularization < 1e-4:
        # D vanishes at full rank, but then VᵀV = I, so an identity can move over from Σ_lr.
        own_lags[:, 0] += 1
        factor_lags[0] -= np.eye(count)
    elif regularization == 0:
        # Empty and constant series are independent of the others, so any variance will do.
        own_lags[np.abs(own_lags).max(axis=1) < 1e-12, 0] = 1
    return replace(kernel, own_lags=own_lags, factor_lags=factor_lags)
