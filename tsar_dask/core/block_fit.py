"""Screening and fitting one block of series, from raw values to baselines and residuals."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean
from tsar_dask.core.baselines import BaselineFit, Baselines, Design, Fitter, SeriesStats, Term
from tsar_dask.core.screening import Fences


def fit_block(
    raw: Array, design: Design, fitter: Fitter, terms: list[tuple[Term, ...]], screening_periods: Sequence[int] | None
) -> tuple[BaselineFit, Array, Array]:
    """Fit `raw`, shaped (series, rows). Also return its screened values, and the training rows' coefficients."""
    infinite = np.isinf(raw)
    values = np.where(infinite, np.nan, raw)
    fences = Fences.none(len(values)) if screening_periods is None else Fences.learn(values, screening_periods)
    wild_series, wild_rows = fences.wild(values)
    values[wild_series, wild_rows] = np.nan
    estimates = fitter.fit(values, terms)
    lowest, highest = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    deviations = values - observed_mean(values)[:, None]
    stats = SeriesStats(
        observed=np.count_nonzero(~np.isnan(values), axis=1).astype(float),
        wild=np.bincount(wild_series, minlength=len(values)).astype(float),
        spread=np.sqrt(observed_mean(deviations**2)) * (highest > lowest),
        never_negative=(lowest >= 0).astype(float),
        chosen=estimates.chosen,
    )
    baselines = Baselines.around(estimates.final, values, design)
    return BaselineFit(stats, fences, baselines, infinite.sum(axis=1)), values, estimates.training


def training_fit(fit: BaselineFit, coefficients: Array, values: Array, design: Design, rows: int) -> BaselineFit:
    """Give a fit the baselines that its first `rows` alone would have led to."""
    return replace(fit, baselines=Baselines.around(coefficients, values[:, :rows], design.at(slice(rows))))


def residuals_of(raw: Array, fit: BaselineFit, design: Design) -> Array:
    """Return the normalized residuals, with gaps where `fit_block` has screened."""
    values = np.where(np.isinf(raw), np.nan, raw) if fit.infinite.any() else raw
    residuals = fit.baselines.normalize(values, design)
    if fit.stats.wild.any():
        residuals[fit.fences.wild(values)] = np.nan
    return residuals
