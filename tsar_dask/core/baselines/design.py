"""What turns values into normalized residuals and back: a mean and a scale per series and row.

Blocks are worked on in place where possible: on a worker, fresh memory costs more than the arithmetic.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from tsar_dask.core.arrays import Array, PerSeries, Selection
from tsar_dask.core.baselines.outliers import Fences
from tsar_dask.core.support.cycles import Clock

# Residuals this small beside the values are rounding error, so the series counts as constant.
ROUNDING = 1e-11
LEAST_SCALE = 0.25
RARE_SHARE = 0.05  # of the series


class Design(NamedTuple):
    """The regressors of some rows, which all series share."""

    mean: Any  # (rows, K), dense for harmonics and sparse for calendar cells
    scale: Array  # (rows, S), for the seasons of the residuals' size
    clock: Clock
    holidays: Array | None = None  # marks the rows that are never screened
    event_columns: tuple[int, ...] = ()  # of `mean`: holidays and days of the month
    level_columns: tuple[int, ...] = ()  # likewise: the constant and the trend
    annual_columns: tuple[int, ...] = ()  # and the year's season, if simple forecasts are to do without it

    def at(self, rows: slice | Array) -> "Design":
        holidays = None if self.holidays is None else self.holidays[rows]
        return self._replace(mean=self.mean[rows], scale=self.scale[rows], clock=self.clock.at(rows), holidays=holidays)


class Term(NamedTuple):
    """One hyper-parameter of a baseline, and the values that a series may give it."""

    name: str
    choices: tuple[float, ...]
    first_column: int = 0
    widths: tuple[int, ...] = ()  # how many columns of the design each choice uses
    least_rows: float = 0.0  # a series with a shorter training span takes the first choice
    penalty_factor: float = 1.0  # multiplies the held-out error of any choice but the first
    most_silence: float = np.inf  # a series that ended longer ago, in training spans, takes the first choice


class HarmonicRules(NamedTuple):
    """How the least squares and the search are set up."""

    split: int  # rows before it train and the others score
    ridge: float
    half_life: float  # rows after which a row's weight halves
    width: int
    reach: int
    own_splits: bool  # whether a lopsided series splits its own cells instead


class SeriesTerms(NamedTuple):
    """The terms of each series. Most have the same."""

    kinds: list[tuple[Term, ...]]
    numbers: Array  # (series,)
    has_solar: bool = False  # whether each kind is followed by its like for series that keep to standard time

    def take(self, series: Selection) -> "SeriesTerms":
        return self._replace(numbers=self.numbers[series])

    def by_clock(self, is_solar: Array) -> "SeriesTerms":
        return SeriesTerms(self.kinds, self.numbers + is_solar) if self.has_solar else self


class Estimates(NamedTuple):
    """The outcome of a block's baseline searches."""

    training: Array  # (series, K) coefficients from the rows before the split
    final: Array  # (series, K) coefficients from all rows
    chosen: Array  # (series, terms)


class Fitter(Protocol):
    """Searches and fits one form of baseline."""

    def fit(self, values: Array, terms: SeriesTerms) -> Estimates: ...


@dataclass(frozen=True)
class Baselines(PerSeries):
    coefficients: Array  # (series, K)
    scale_coefficients: Array  # (series, S)
    sigma: Array  # (series,) 0 for a constant series and 1 for an empty one

    def mean(self, design: Design) -> Array:
        return combine(self.coefficients, design.mean)

    def part(self, design: Design, columns: tuple[int, ...]) -> Array | float:
        """What some columns add to the mean."""
        used = [column for column in columns if self.coefficients[:, column].any()]
        return combine(self.coefficients[:, used], design.mean[:, used]) if used else 0.0

    def scale(self, design: Design) -> Array:
        return self.sigma[:, None] * _damped_scale(self.scale_coefficients, design)

    def error_scale(self, design: Design) -> Array:
        """The size of errors follows the seasons in full, though forecasts do best with a damped scale."""
        return self.sigma[:, None] * _damped_scale(self.scale_coefficients, design) ** 2

    def normalize(self, values: Array, design: Design) -> Array:
        """Return the normalized residuals; those of a constant series are gaps."""
        residuals = self.mean(design)
        np.subtract(values, residuals, out=residuals)
        residuals /= _damped_scale(self.scale_coefficients, design)
        residuals /= np.where(self.sigma > 0, self.sigma, np.nan)[:, None]
        return residuals


@dataclass(frozen=True)
class SeriesStats(PerSeries):
    """What the fit saw of each series, and chose for it."""

    observed: Array  # cells, without the wild ones
    wild: Array
    spread: Array  # standard deviation
    never_negative: Array  # 1 or 0
    chosen: Array  # (series, terms): the baseline's hyper-parameters


@dataclass(frozen=True)
class BaselineFit(PerSeries):
    stats: SeriesStats
    fences: Fences
    baselines: Baselines
    infinite: Array  # cells


@dataclass(frozen=True)
class PackedFit:
    """A fit without its coefficients of 0, which in a wide panel would fill the workers' memory and the network."""

    rest: BaselineFit  # whose coefficients are flat
    is_used: Array  # a bit for each coefficient
    shape: tuple[int, ...]

    @classmethod
    def of(cls, fit: BaselineFit) -> Self:
        is_used = fit.baselines.coefficients != 0
        flat = replace(fit.baselines, coefficients=fit.baselines.coefficients[is_used])
        return cls(replace(fit, baselines=flat), np.packbits(is_used), is_used.shape)

    def unpacked(self) -> BaselineFit:
        coefficients, flat = np.zeros(self.shape), self.rest.baselines
        coefficients.reshape(-1)[np.unpackbits(self.is_used, count=coefficients.size).view(bool)] = flat.coefficients
        return replace(self.rest, baselines=replace(flat, coefficients=coefficients))


def combine(coefficients: Array, regressors: Any) -> Array:
    """Most series have few harmonics, so the columns that few use are multiplied for those alone."""
    if isinstance(regressors, np.ndarray) and len(regressors) > 256 and len(coefficients) >= 32:
        is_used = coefficients != 0
        is_rare = np.count_nonzero(is_used, axis=0) < RARE_SHARE * len(coefficients)
        if 2 * np.count_nonzero(is_rare) > len(is_rare):
            total, few = _product(coefficients, regressors, ~is_rare), np.flatnonzero(is_used[:, is_rare].any(axis=1))
            total[few] += _product(coefficients[few], regressors, is_rare & is_used.any(axis=0))
            return total
    return np.ascontiguousarray(coefficients @ regressors.T)


def _product(coefficients: Array, regressors: Array, columns: Array) -> Array:
    return coefficients[:, columns] @ regressors.T[columns]


def _damped_scale(coefficients: Array, design: Design) -> Array:
    relative = coefficients @ design.scale.T
    relative += 1
    return np.sqrt(np.maximum(relative, LEAST_SCALE, out=relative), out=relative)
