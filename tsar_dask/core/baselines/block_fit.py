"""Screening and fitting one block of series, from raw values to baselines and residuals.

A raw block is shaped (1 + covariates, series, rows), with the values first.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array, bridged, spans
from tsar_dask.core.baselines.block_loops import copy_finite, damp, described, subtract_and_measure
from tsar_dask.core.baselines.damping import recent_rows, slowing
from tsar_dask.core.baselines.design import (
    LEAST_SCALE,
    ROUNDING,
    BaselineFit,
    Baselines,
    Design,
    Fitter,
    SeriesStats,
    SeriesTerms,
    combine,
)
from tsar_dask.core.baselines.outliers import Fences, Timetable
from tsar_dask.core.covariates.effects import Adjustment

# A part is large enough for huge pages and for fast products with the design, and bounds a task's working memory.
PART_CELLS, LEAST_PART = 1 << 19, 48
TREND, SLOWING = 1, 2  # columns of the design


class Part(NamedTuple):
    series: slice
    values: Array  # with gaps for infinite cells. It is overwritten by the next part
    infinite: Array


class PartFit(NamedTuple):
    fit: BaselineFit
    training: Array  # the coefficients from the training rows
    residuals: Array


def parts_of(raw: Array) -> Iterator[Part]:
    _, count, rows = raw.shape
    size = -(-count // max(1, count // max(PART_CELLS // rows, LEAST_PART)))
    # Stores mostly hold a row's series side by side, and then nothing is copied here.
    by_row, room = np.require(raw[0].T, float, ["C", "W"]), np.empty((size, rows))
    for series in spans(count, size):
        values = room[: series.stop - series.start]
        yield Part(series, values, copy_finite(by_row, series.start, values))


class Screened(NamedTuple):
    """What is left of a part, besides its values."""

    fences: Fences
    wild: Array  # (series,): how many
    readings: Array  # as given, but for the wild ones


def screened(part: Part, adjustment: Adjustment | None, design: Design, timetable: Timetable | None) -> Screened:
    """Take the effects out of a part's values, in place; and with a `timetable`, the wild readings."""
    values = readings = part.values
    if adjustment:
        readings = values.copy()
        values[:] = adjustment.removed(readings)
    fences = Fences.learn(values, timetable) if timetable else Fences.none(len(values))
    wild = fences.wild(values, design.holidays)
    values[wild] = readings[wild] = np.nan
    return Screened(fences, np.bincount(wild[0], minlength=len(values)).astype(float), readings)


def fit_part(
    part: Part, screen: Screened, design: Design, fitter: Fitter, terms: SeriesTerms, is_off: Array
) -> PartFit:
    """`is_off` marks the times that are closed or never have a row."""
    estimates = fitter.fit(bridged(part.values, is_off), terms)
    observed, spread, never_negative = described(screen.readings)
    stats = SeriesStats(observed, screen.wild, spread, never_negative, estimates.chosen)
    baselines, residuals = measured(estimates.final, part.values, design)
    if len(design.level_columns) > SLOWING:
        _slow_down(baselines.coefficients, part.values, design)
    return PartFit(BaselineFit(stats, screen.fences, baselines, part.infinite), estimates.training, residuals)


def _slow_down(coefficients: Array, values: Array, design: Design) -> None:
    """Set how the trends change after the last row. Each runs from 0 to 1 over the rows."""
    some, rows = np.flatnonzero(coefficients[:, TREND]), values.shape[1]
    residuals = values[some, recent_rows(rows)] - combine(coefficients[some], design.mean[recent_rows(rows)])
    coefficients[some, SLOWING] = rows * slowing(coefficients[some, TREND] / rows, residuals)


def measured(coefficients: Array, values: Array, design: Design) -> tuple[Baselines, Array]:
    """Measure the size of the residuals that `coefficients` leave in `values`, and return those normalized too."""
    residuals, excess = combine(coefficients, design.mean), np.empty(values.shape)
    subtract_and_measure(np.ascontiguousarray(values), residuals, excess)
    seasonal = excess @ design.scale @ np.linalg.pinv(design.scale.T @ design.scale, hermitian=True)
    sigma = damp(residuals, np.matmul(seasonal, design.scale.T, out=excess), LEAST_SCALE)
    # Values are centred before they are summed, so the constant leaves far less rounding than the other terms.
    sizes = np.abs(coefficients)
    sigma[sigma <= ROUNDING * np.maximum(sizes[:, 1:].max(axis=1, initial=0), sizes[:, 0] / 1000)] = 0.0
    sigma[np.isnan(sigma)] = 1.0
    residuals *= 1 / np.where(sigma > 0, sigma, np.nan)[:, None]
    return Baselines(coefficients, seasonal, sigma), residuals


def early_baselines(coefficients: Array, values: Array, design: Design, rows: int) -> Baselines:
    """Complete coefficients from the first `rows` alone. A series that is constant in those has no scale yet."""
    values = values[:, :rows]
    baselines, _ = measured(coefficients, values, design.at(slice(rows)))
    constant = np.fmin.reduce(values, axis=1) == np.fmax.reduce(values, axis=1)
    return replace(baselines, sigma=np.where(constant, 0.0, baselines.sigma))


def residuals_of(part: Part, adjustment: Adjustment | None, fit: BaselineFit, design: Design) -> Array:
    """Make the residuals of `fit_part` again."""
    values = adjustment.removed(part.values) if adjustment else part.values
    residuals = fit.baselines.normalize(values, design)
    if fit.stats.wild.any():
        residuals[fit.fences.wild(values, design.holidays)] = np.nan
    return residuals
