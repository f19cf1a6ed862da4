"""Screening and fitting one block of series, from raw values to baselines and residuals.

A raw block is shaped (1 + covariates, series, rows), with the values first.
"""

from dataclasses import replace

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean
from tsar_dask.core.baselines import BaselineFit, Baselines, Design, Fitter, SeriesStats, Term, combine
from tsar_dask.core.covariates import Effects
from tsar_dask.core.screening import Fences, Timetable


def fit_block(
    raw: Array, design: Design, fitter: Fitter, terms: list[tuple[Term, ...]], timetable: Timetable | None
) -> tuple[BaselineFit, Array, Array]:
    """Fit a block, screened if there is a `timetable`. Also return the values that were fitted, and the coefficients
    from the training rows.
    """
    infinite = np.isinf(raw[0])
    values, effects = np.where(infinite, np.nan, raw[0]), Effects.none(raw.shape[1])
    if len(raw) > 1:
        # What looks wild may be a covariate's doing, so only the absurd is left out here.
        sane = np.where(Fences.learn(values, timetable).absurd(values), np.nan, values) if timetable else values
        effects = Effects.learn(
            sane, raw[1:], lambda lines: lines - combine(fitter.fit(lines, terms).final, design.mean)
        )
        values -= effects.of(raw[1:])
    fences = Fences.learn(values, timetable) if timetable else Fences.none(len(values))
    wild_series, wild_rows = fences.wild(values, design.holidays)
    values[wild_series, wild_rows] = np.nan
    estimates = fitter.fit(values, terms)
    readings = np.where(np.isnan(values), np.nan, raw[0]) if len(raw) > 1 else values
    lowest, highest = np.fmin.reduce(readings, axis=1), np.fmax.reduce(readings, axis=1)
    deviations = readings - observed_mean(readings)[:, None]
    stats = SeriesStats(
        observed=np.count_nonzero(~np.isnan(values), axis=1).astype(float),
        wild=np.bincount(wild_series, minlength=len(values)).astype(float),
        spread=np.sqrt(observed_mean(deviations**2)) * (highest > lowest),
        never_negative=(lowest >= 0).astype(float),
        chosen=estimates.chosen,
    )
    baselines = Baselines.around(estimates.final, values, design)
    return BaselineFit(stats, fences, baselines, effects, infinite.sum(axis=1)), values, estimates.training


def early_baselines(coefficients: Array, values: Array, design: Design, rows: int) -> Baselines:
    """Complete coefficients from the first `rows` alone. A series that is constant in those has no scale yet."""
    values = values[:, :rows]
    baselines = Baselines.around(coefficients, values, design.at(slice(rows)))
    constant = np.fmin.reduce(values, axis=1) == np.fmax.reduce(values, axis=1)
    return replace(baselines, sigma=np.where(constant, 0.0, baselines.sigma))


def residuals_of(raw: Array, fit: BaselineFit, design: Design) -> Array:
    """Return the normalized residuals, with gaps where `fit_block` has screened."""
    values = np.where(np.isinf(raw[0]), np.nan, raw[0]) if fit.infinite.any() else raw[0]
    values = values - fit.effects.of(raw[1:]) if len(raw) > 1 else values
    residuals = fit.baselines.normalize(values, design)
    if fit.stats.wild.any():
        residuals[fit.fences.wild(values, design.holidays)] = np.nan
    return residuals
