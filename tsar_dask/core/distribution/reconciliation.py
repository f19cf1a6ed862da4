"""Reconciliation: series move toward the forecasts of their totals, one level after another, from the finest up.

Totals are then the sums of the moved series, so all levels add up. Each step is two products with a sparse summing
matrix, and levels may cross.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean, ratio, zero_filled
from tsar_dask.core.distribution.predictive import Predictive

if TYPE_CHECKING:
    from scipy.sparse import csr_array

REACH = 3.0  # in standard deviations: the room of a series that is far from its bounds
FAR = 1.5  # in the sum of the series' standard deviations: a discrepancy that counts for half
MOST_MOVE = 0.9  # of that room, at one level
PRIOR_TRUST, PRIOR_DEVIATION = 0.15, 0.2
CHANCE_CORRELATION = 0.12  # of errors with discrepancies, that lasts through all origins since they share one fit


class Level(NamedTuple):
    matrix: "csr_array"  # (totals, series), with a 1 for each member
    means: Array  # (totals, steps): their own forecasts, or NaN


class Bottom(NamedTuple):
    """The series' forecasts. Each array is shaped (series, steps)."""

    means: Array
    deviations: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, predictive: Predictive) -> Self:
        knots, values = predictive.curve.knots, predictive.curve.values
        deviations = (values[-2] - values[1]) / (knots[-2] - knots[1])
        return cls(*np.broadcast_arrays(predictive.mean, deviations, predictive.lower, predictive.upper))

    def discrepancies(self, level: Level) -> Array:
        """A total that its series cannot come near has seen something else, such as one member's outage, and fades."""
        differences = level.means - level.matrix @ self.means
        distances = ratio(np.abs(differences), level.matrix @ self.deviations, np.inf)
        return differences / (1 + np.minimum(distances / FAR, 1e3) ** 4)

    def moved(self, level: Level, trust: float) -> Self:
        """Share out a part of each total's discrepancy by the room that its series have. Closed ones have none."""
        to_bound = np.minimum(self.means - self.lower, self.upper - self.means)
        room = np.minimum(to_bound, REACH * self.deviations).clip(0)
        discrepancies = zero_filled(self.discrepancies(level))
        moves = ratio(trust * discrepancies, level.matrix @ room).clip(-MOST_MOVE, MOST_MOVE)
        memberships = level.matrix.sum(axis=0)[:, None]  # groups may overlap
        return self._replace(means=self.means + room * ratio(level.matrix.T @ moves, memberships))


def reconciled(predictive: Predictive, levels: Sequence[Level], trust: Array) -> Predictive:
    bottom = Bottom.of(predictive)
    for level, share in zip(levels, trust, strict=True):
        bottom = bottom.moved(level, share)
    return predictive.moved_to(bottom.means)


def learned_trust(
    bottom: Bottom, levels: Sequence[Level], actual: Sequence[Array], origins: int, overlap: float
) -> Array:
    """Regress each level's held-out errors on its discrepancies, after the finer levels have had their turn.

    The steps run through one origin after another. `overlap` counts the origins that forecast one row.
    """
    trust = []
    for level, readings in zip(levels, actual, strict=True):
        errors, discrepancies = readings - level.matrix @ bottom.means, bottom.discrepancies(level)
        units = np.sqrt(observed_mean(errors**2 + (errors - discrepancies) ** 2))[:, None]
        is_known = ~np.isnan(errors + discrepancies)
        errors, discrepancies = (np.where(is_known, ratio(each, units), 0.0) for each in (errors, discrepancies))
        products = (errors * discrepancies).sum(axis=0).reshape(origins, -1).sum(axis=1)
        squares = np.square(discrepancies).sum(axis=0).reshape(origins, -1).sum(axis=1)
        trust.append(_shrunk_slope(products, squares, np.square(errors).sum(), overlap))
        bottom = bottom.moved(level, trust[-1])
    return np.array(trust)


def _shrunk_slope(products: Array, squares: Array, error_squares: float, overlap: float) -> float:
    """The slope's variance is from how the origins differ."""
    independent = np.count_nonzero(squares) / overlap
    if independent <= 1:
        return PRIOR_TRUST
    slope = products.sum() / squares.sum()
    scatter = np.square(products - slope * squares).sum() / squares.sum() ** 2
    variance = scatter * overlap * independent / (independent - 1)
    variance += CHANCE_CORRELATION**2 * error_squares / squares.sum()
    weight = PRIOR_DEVIATION**2 / (PRIOR_DEVIATION**2 + variance)
    return float(np.clip(PRIOR_TRUST + weight * (slope - PRIOR_TRUST), 0, 1))
