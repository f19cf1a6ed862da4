"""What turns values into normalized residuals and back: a mean and a scale per series and row.

Blocks are worked on in place where possible: on a worker, fresh memory costs more than the arithmetic.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from tsar_dask.core.arrays import Array, PerSeries, observed_mean, ratio

# Residuals this small beside the values are rounding error, so the series counts as constant.
ROUNDING = 1e-11
LEAST_SWING = 0.25


class Design(NamedTuple):
    """The regressors of some rows, which all series share."""

    mean: Any  # (rows, K), dense for harmonics and sparse for calendar cells
    swing: Array  # (rows, S), for the seasons of the residuals' size


class Term(NamedTuple):
    """One hyper-parameter of a baseline, and the values that a series may give it."""

    name: str
    choices: tuple[float, ...]
    first_column: int = 0
    widths: tuple[int, ...] = ()  # how many columns of the design each choice uses
    least_rows: float = 0.0  # a series with a shorter training span takes the first choice
    handicap: float = 1.0  # multiplies the held-out error of any choice but the first


class Estimates(NamedTuple):
    """The outcome of a block's baseline searches."""

    training: Array  # (series, K) coefficients from the rows before the split
    final: Array  # (series, K) coefficients from all rows
    chosen: Array  # (series, terms)


class Fitter(Protocol):
    """Searches and fits one form of baseline."""

    def fit(self, values: Array, terms: list[tuple[Term, ...]]) -> Estimates: ...


@dataclass(frozen=True)
class Baselines(PerSeries):
    coefficients: Array  # (series, K)
    swing_coefficients: Array  # (series, S)
    sigma: Array  # (series,) 0 for a constant series and 1 for an empty one

    @classmethod
    def around(cls, coefficients: Array, values: Array, design: Design) -> "Baselines":
        """Measure the size of the residuals that `coefficients` leave in `values`."""
        sizes = _combine(coefficients, design.mean)
        np.abs(np.subtract(values, sizes, out=sizes), out=sizes)
        gaps, usual = np.isnan(sizes), observed_mean(sizes)[:, None]
        # Regress the relative excess over the usual size, of which a gap has none.
        np.copyto(sizes, usual, where=gaps)
        excess = ratio(sizes @ design.swing - usual * design.swing.sum(axis=0), usual)
        swing = excess @ np.linalg.pinv(design.swing.T @ design.swing, hermitian=True)
        sizes /= _damped_swing(swing, design)
        sizes[gaps] = np.nan
        sigma = np.sqrt(observed_mean(np.square(sizes, out=sizes)))
        sigma[sigma <= ROUNDING * np.abs(coefficients).max(axis=1)] = 0.0
        sigma[gaps.all(axis=1)] = 1.0
        return cls(coefficients, swing, sigma)

    def mean(self, design: Design) -> Array:
        return _combine(self.coefficients, design.mean)

    def scale(self, design: Design) -> Array:
        return self.sigma[:, None] * _damped_swing(self.swing_coefficients, design)

    def error_scale(self, design: Design) -> Array:
        """The size of errors follows the seasons in full, though forecasts do best with a damped scale."""
        return self.sigma[:, None] * _damped_swing(self.swing_coefficients, design) ** 2

    def normalize(self, values: Array, design: Design) -> Array:
        """Return the normalized residuals; those of a constant series are gaps."""
        residuals = self.mean(design)
        np.subtract(values, residuals, out=residuals)
        residuals /= _damped_swing(self.swing_coefficients, design)
        residuals /= np.where(self.sigma > 0, self.sigma, np.nan)[:, None]
        return residuals


def _combine(coefficients: Array, regressors: Any) -> Array:
    return np.ascontiguousarray(coefficients @ regressors.T)


def _damped_swing(coefficients: Array, design: Design) -> Array:
    swing = coefficients @ design.swing.T
    swing += 1
    return np.sqrt(np.maximum(swing, LEAST_SWING, out=swing), out=swing)
