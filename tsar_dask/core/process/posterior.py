"""The conditional distribution of one window, as a correction for its gaps to the usual pattern's factors."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from tsar_dask.core.arrays import Array, Selection, indices, spans, zero_filled
from tsar_dask.core.process.own_blocks import KEPT_CELLS, Downdate, by_time, kronecker_sum, pairs
from tsar_dask.core.process.woodbury import Conditioner, Mean

ROWS_AT_ONCE = 1 << 21  # cells of the downdates that are made at once
# Beyond this much work to take the gaps out of G, it is cheaper to iterate.
MOST_DIRECT_WORK = 1 << 28
TOLERANCE = 1e-9
KEPT_BATCHES = 4


class Posterior:
    """k gaps lower G by rank k. While k is small, S follows by Woodbury's formula again. Otherwise the factors' system
    is solved afresh, or in a wide panel iteratively. The blocks of series without gaps are always reused.
    """

    def __init__(self, base: Conditioner, observed: Array) -> None:
        """`observed` is shaped (M, L), and lies within the available cells."""
        self.base, self.blocks = base, base.blocks
        self.gaps = (base.available & ~observed)[:, : base.rows]
        counts = self.gaps.sum(axis=1)
        self.gappy, self.few_gaps = np.flatnonzero(counts), counts.sum() <= len(base.precision)
        batch_numbers = np.cumsum(counts[self.gappy]) * base.rows // ROWS_AT_ONCE
        self._batches = np.split(self.gappy, np.flatnonzero(np.diff(batch_numbers)) + 1)
        self._kept = list(self._make_downdates()) if counts.sum() * base.rows <= KEPT_CELLS // 2 else None

    def factors(self, window: Array) -> Array:
        """Return the factors' means, shaped (L R, 1), given a window shaped (M, n or more) with NaN in its gaps."""
        base = self.base
        projected = np.zeros((len(base.precision), 1))
        for part in spans(len(window), ROWS_AT_ONCE // base.rows):
            projected += self.blocks.solve_and_project(self._seen(window[part]), part)
        for series, rows, solved in self._downdates():
            projected -= self.blocks.project(rows.mT @ (solved @ self._seen(window[series])), series)
        factors = self._solve_factors(projected) if len(projected) else np.zeros((0, 1))
        if len(self._batches) > KEPT_BATCHES:  # so wide a panel goes on in pieces, which make their own
            self._kept = None
        return factors

    def mean(self, window: Array, series: Selection = slice(None), factors: Array | None = None) -> Mean:
        """Return the means of some series, whose window is given. For less than all, give the `factors` too."""
        base = self.base
        common = base.expand(self.factors(window) if factors is None else factors, series)
        remainder = self._seen(window) - common[:, : base.rows]
        weights = self.blocks.solve(remainder, series)
        for members, rows, solved in self._downdates_within(series):
            weights[members] -= rows.mT @ (solved @ remainder[members])
        return Mean(common[:, :, 0], self.blocks.apply(weights, series)[:, :, 0])

    def variance(self, series: Selection = slice(None), factor_covariance: Array | None = None) -> Array:
        """Return the variance of each unobserved cell, noise included; shaped (series, L).

        If these series are a part of a panel, give the whole one's `factor_covariance`.
        """
        factor_covariance = self.factor_covariance if factor_covariance is None else factor_covariance
        kernel, length, rows, parts = self.base.kernel, self.base.kernel.length, self.base.rows, []
        for _, some in self.blocks.batches(series):
            inverses, blocks = self.blocks.inverses(some), np.ascontiguousarray(kernel.own_blocks(some)[:, :, :rows])
            for members, lost, solved in self.blocks.downdates(some, self.gaps[some]):
                inverses[members] -= lost.mT @ solved
            weights = blocks @ inverses
            own = blocks[:, :1, 0] - np.sum(weights * blocks, axis=2)
            # The own part absorbs some of the factors' error; `unabsorbed` carries the rest to each cell.
            unabsorbed = np.eye(length) - np.pad(weights, ((0, 0), (0, 0), (0, length - rows)))
            outer = pairs(kernel.directions[some]).reshape(len(some), -1)
            factor_error = (outer @ factor_covariance).reshape(-1, length, length)
            parts.append(own + np.sum(unabsorbed @ factor_error * unabsorbed, axis=2))
        # The paper's indefinite kernel can give a negative variance.
        return np.maximum(np.concatenate(parts) + self.base.regularization, 1e-6)

    def _seen(self, window: Array) -> Array:
        return zero_filled(window[:, : self.base.rows, None])

    def _make_downdates(self) -> Iterator[Downdate]:
        for batch in self._batches:
            yield from (
                each._replace(series=batch[each.series]) for each in self.blocks.downdates(batch, self.gaps[batch])
            )

    def _downdates(self) -> Iterable[Downdate]:
        return self._make_downdates() if self._kept is None else self._kept

    def _downdates_within(self, series: Selection) -> Iterable[Downdate]:
        chosen = indices(series, len(self.gaps))
        if np.array_equal(chosen, np.arange(len(self.gaps))):
            return self._downdates()
        if self._kept is None or len(np.unique(chosen)) < len(chosen):
            return self.blocks.downdates(chosen, self.gaps[chosen])
        places = np.full(len(self.gaps), -1)
        places[chosen] = np.arange(len(chosen))
        picks = ((each, places[each.series] >= 0) for each in self._kept)
        return [
            Downdate(places[each.series[some]], each.rows[some], each.solved[some])
            for each, some in picks
            if some.any()
        ]

    def _solve_factors(self, projected: Array) -> Array:
        base = self.base
        if not self.few_gaps:
            if (
                len(self.gappy) * len(projected) ** 2 > MOST_DIRECT_WORK
                and (found := self._iterated(projected)) is not None
            ):
                return found
            # Times at which nothing is observed drop out of the system.
            is_observed = (base.available[:, : base.rows] & ~self.gaps).any(axis=0)
            seen = slice(None) if is_observed.all() else np.flatnonzero(is_observed.repeat(base.kernel.rank))
            return base.prior[:, seen] @ np.linalg.solve(base.system(self._precision, seen), projected[seen])
        if len(self.gappy):
            lost, response, system = self._low_rank_loss
            projected = projected + lost.T @ np.linalg.solve(system, response @ projected)
        return base.gain @ projected

    def _iterated(self, projected: Array) -> Array | None:
        """The factors f = S x solve x − (G − G_gaps) S x = V A⁻¹ y, which few gaps leave close to the identity."""
        from scipy.sparse.linalg import LinearOperator, gmres

        base, size = self.base, len(projected)

        def apply(guess: Array) -> Array:
            factors, result = (base.gain[:size] @ guess.ravel()).reshape(base.rows, -1), guess.reshape(-1, 1).copy()
            for series, rows, solved in self._downdates():
                common = base.kernel.directions[series] @ factors.T
                result -= self.blocks.project(rows.mT @ (solved @ common[..., None]), series)
            return result

        system = LinearOperator((size, size), apply, dtype=float)
        solution, failed = gmres(system, projected[:, 0], rtol=TOLERANCE, restart=60, maxiter=2)
        return None if failed else base.gain @ solution[:, None]

    @cached_property
    def factor_covariance(self) -> Array:
        """S, shaped (R R, L L)."""
        base, length, rank = self.base, self.base.kernel.length, self.base.kernel.rank
        if not self.few_gaps:
            covariance = base.covariance_at(self._precision, base.gain_at(self._precision))
        elif len(self.gappy):
            lost, _, system = self._low_rank_loss
            solved = base.spread(self._by_gap.series, self._by_gap.solved)
            covariance = base.covariance + (base.gain @ lost.T) @ np.linalg.solve(system, solved @ base.gain.T)
        else:
            covariance = base.covariance
        return covariance.reshape(length, rank, length, rank).transpose(1, 3, 0, 2).reshape(rank**2, length**2)

    @cached_property
    def _precision(self) -> Array:
        """G without the gaps."""
        directions = self.base.kernel.directions
        losses = (
            kronecker_sum(rows[part].mT @ solved[part], pairs(directions[some]))
            for series, rows, solved in self._downdates()
            for part, some in self.blocks.batches(series)
        )
        return self.base.precision - by_time(sum(losses))

    @cached_property
    def _low_rank_loss(self) -> tuple[Array, Array, Array]:
        """The gaps take lostᵀ solved from G. Return lost and solved S, shaped (k, n R), and I − solved S lostᵀ."""
        base, (series, rows, solved) = self.base, self._by_gap
        response = base.spread_times(series, solved, base.gain[: len(base.precision)])
        system = np.eye(len(series)) - base.spread_times(series, rows, response.T).T
        return base.spread(series, rows), response, system

    @cached_property
    def _by_gap(self) -> Downdate:
        """All downdates as one, with a series and a row for each gap."""
        flat = [
            (series.repeat(rows.shape[1]), *(each.reshape(-1, self.base.rows) for each in (rows, solved)))
            for series, rows, solved in self._downdates()
        ]
        return Downdate(*map(np.concatenate, zip(*flat, strict=True)))
