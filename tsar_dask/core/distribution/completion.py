"""From a sample's copula to that of all series.

Held-out errors are known for a sample of the older series alone. The shocks of residuals are known for all.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tsar_dask.core.arrays import Array, PerSeries, root
from tsar_dask.core.distribution.copula import MOST_IN_FULL, Copula, HeldOutErrors
from tsar_dask.core.process.shocks import effective_rows

HALF_TRUSTED_READINGS = 4  # since a few readings of any two series look correlated
LEAST_AGE = 0.5  # of the usual number of readings


@dataclass(frozen=True)
class Shocks(PerSeries):
    loadings: Array  # (series, factors)
    readings: Array  # (series,)

    @property
    def trust(self) -> Array:
        return np.sqrt(self.readings / (self.readings + HALF_TRUSTED_READINGS))[:, None]

    def drawn_to(self, usual: Array | float) -> Array:
        """Return the loadings, moved toward the `usual` ones as far as readings are lacking."""
        return usual + self.trust * (self.loadings - usual)


@dataclass(frozen=True)
class Likeness:
    """Gives series the error loadings of those with like shocks, by ridge regression."""

    usual: Array
    slopes: Array
    intercept: Array  # such as a miss that all series share

    @classmethod
    def of(cls, shocks: Shocks, error_loadings: Array) -> Self:
        usual = shocks.loadings.mean(axis=0)
        traits = shocks.drawn_to(usual)
        slopes = np.linalg.solve(traits.T @ traits + np.eye(len(usual)), traits.T @ error_loadings)
        return cls(usual, slopes, (error_loadings - traits @ slopes).mean(axis=0))

    def error_loadings(self, shocks: Shocks) -> Array:
        return shocks.drawn_to(self.usual) @ self.slopes + self.intercept


def completed(errors: Copula, series: Array, shocks: Shocks, held_out: HeldOutErrors | None = None) -> Copula:
    """`errors` and `held_out` are of the `series`, and `shocks` of all."""
    errors = _topped_up(_extended(errors, series, shocks), shocks)
    if held_out is None:
        return errors
    # Only now, or what one group shares would be spread over all series.
    return _topped_up(errors.calibrated(held_out._replace(series=series[held_out.series])), shocks)


def _extended(errors: Copula, series: Array, shocks: Shocks) -> Copula:
    """What `errors` say of young series is a guess, so those are placed like the ones that they lack."""
    readings = shocks.readings[series]
    is_older = readings >= LEAST_AGE * np.median(readings)
    known = (errors if len(shocks.readings) <= MOST_IN_FULL else errors.of_low_rank()).loadings[is_older]
    loadings = Likeness.of(shocks.take(series[is_older]), known).error_loadings(shocks)
    loadings[series[is_older]] = known
    return replace(errors, loadings=loadings)


def _topped_up(errors: Copula, shocks: Shocks) -> Copula:
    """No forecast foresees a shock. So each of their factors must be at least as strong in the errors."""
    loadings = shocks.drawn_to(0)
    slopes = np.linalg.lstsq(loadings.T @ loadings, loadings.T @ errors.loadings)[0]
    lacking = loadings @ root(np.eye(len(slopes)) - slopes @ slopes.T)
    variances, rotation = np.linalg.eigh(lacking.T @ lacking)
    rows = effective_rows(int(shocks.readings.max(initial=1)))
    by_chance = (1 + np.sqrt(len(loadings) / rows)) ** 2  # the largest variance of noise (Marchenko and Pastur)
    is_real = variances > by_chance
    # Along any direction, the series' own shocks have a variance of 1.
    return errors.with_factors(lacking @ rotation[:, is_real] * np.sqrt(1 - 1 / variances[is_real]))
