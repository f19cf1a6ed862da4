"""What the other series imply for each residual, from one sum over all series at the same row."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from tsar_dask.core.arrays import Array, Selection
from tsar_dask.core.process.smoother import Smoother

LEAST_OWN_VARIANCE = 0.05
KNEE, LARGEST = 3.0, 30.0  # residuals are compressed beyond the first, so that one fault moves the others little
MOST_DISSENT = 3.0  # from what the others imply. A residual that is further out tells nothing of them
SHARED_CHANGE = 0.3
HELD_ROWS = 24  # for which a residual stands in for the gap after it


@dataclass(frozen=True)
class Peers:
    """A factor model of the residuals, whose factors have unit variance."""

    loadings: Array  # (series, K)
    own_variances: Array  # (series,)
    factor_covariance: Array  # (K, K), given all series

    @classmethod
    def of(cls, smoother: Smoother, present: Array, means: Array) -> Self:
        """`means` are the series' levels, in their residuals' units. Any panel may rise or fall in proportion."""
        loadings = smoother.directions[present] * np.sqrt(smoother.factor_lags[:, 0].clip(0))
        loadings = np.column_stack([loadings, _compressed(SHARED_CHANGE * means[:, None])])
        own_variances = smoother.remainder_lags[present, 0].clip(0) + LEAST_OWN_VARIANCE
        precision = np.eye(loadings.shape[1]) + (loadings.T / own_variances) @ loadings
        return cls(loadings, own_variances, np.linalg.inv(precision))

    def take(self, series: Selection) -> "Peers":
        return Peers(self.loadings[series], self.own_variances[series], self.factor_covariance)

    def factors(self, residuals: Array, earlier: Sequence[Array]) -> Array:
        """Return these series' part of the factors, shaped (K, rows). The parts of all series add up.

        `earlier` are the factors of each round so far, which show the faulty residuals.
        """
        return (self.factor_covariance @ self.loadings.T / self.own_variances) @ self._trusted(residuals, earlier)

    def implied(self, residuals: Array, rounds: Sequence[Array]) -> Array:
        implied = self._by_others(self._trusted(residuals, rounds[:-1]), rounds[-1])
        return KNEE * np.sinh(implied.clip(-LARGEST, LARGEST) / KNEE)

    def _trusted(self, residuals: Array, rounds: Sequence[Array]) -> Array:
        trusted = given = _compressed(residuals)
        for factors in rounds:
            implied = self._by_others(trusted, factors)
            is_faulty = (np.abs(given - implied) > MOST_DISSENT) & (np.abs(given) > np.abs(implied))
            trusted = np.where(is_faulty, implied, given)
        return trusted

    def _by_others(self, trusted: Array, factors: Array) -> Array:
        """Leave each series' own part out of what the factors say of it."""
        leverage = (np.vecdot(self.loadings @ self.factor_covariance, self.loadings) / self.own_variances)[:, None]
        return (self.loadings @ factors - leverage * trusted) / (1 - leverage)


def _compressed(residuals: Array) -> Array:
    compressed = KNEE * np.arcsinh(residuals.clip(-LARGEST, LARGEST) / KNEE)
    gappy, rows = np.flatnonzero(np.isnan(residuals).any(axis=1)), np.arange(residuals.shape[1])
    last = np.maximum.accumulate(np.where(np.isnan(residuals[gappy]), 0, rows), axis=1)
    fading = (1 - (rows - last) / HELD_ROWS).clip(0)
    compressed[gappy] = np.nan_to_num(np.take_along_axis(compressed[gappy], last, axis=1)) * fading
    return compressed
