"""Rehearsals: forecasts from earlier fits of a sample, of the rows that followed each. The blend learns from them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array, PerSeries, spans
from tsar_dask.core.baselines.design import BaselineFit, Baselines, Design
from tsar_dask.core.combination.candidates import Cycle
from tsar_dask.core.combination.features import FEW_READINGS, Features, features_of
from tsar_dask.core.combination.timeline import Timeline, odd_windows
from tsar_dask.core.combination.training import Schedule
from tsar_dask.core.process.woodbury import Conditioner

CASES_AT_ONCE = 400


class Config(NamedTuple):
    cycles: tuple[Cycle, ...]
    history: int
    most_fits: int
    refitted_cells: int  # in all, which limits the number of earlier fits
    examples: int
    history_cells: int  # of all examples, which limits their origins
    least_steps: int  # that are drawn at each origin
    origins: int  # at most, in all
    short_share: float  # of the examples, that see `past` rows alone
    recency: float  # how often an example's weight halves, back to the first
    later_share: float  # of the origins, that judge what the earlier ones have taught
    process_lean: float  # added to the process's logit in the mean, since fitted weights are noisy and it is not
    schedule: Schedule


@dataclass(frozen=True)
class CombinationSample(PerSeries):
    values: Array  # (series, rows), screened and without the covariates' effects
    effects: Array  # of the covariates; (series, 1) and 0 if there are none
    fit: BaselineFit  # with the baselines of the training rows
    lower: Array
    available: Array  # (series, P + F)
    targets: Array


@dataclass(frozen=True)
class RollingForecasts:
    """One example for each cell of the last axis."""

    inputs: Features
    actual: Array
    spread: Array
    origin: Array
    row: Array


def cut_rows(sample: CombinationSample, training: int, rules: Config) -> list[int]:
    """Choose the rows at which earlier fits end, so that the same number of readings follows each; and the last row.

    In a long panel one fit is as good as another. In a short one a baseline is the worse the staler it is, and the
    blend must see it as fresh as it will be in use.
    """
    readings = np.cumsum(np.count_nonzero(~np.isnan(sample.values), axis=0))
    fits = int(np.clip(rules.refitted_cells // sample.values.size, 1, rules.most_fits))
    rows = len(readings)
    if fits == 1 and readings[training - 1] > 0.4 * readings[-1]:
        return [training, rows]
    cuts = np.searchsorted(readings, np.linspace(0.5 if fits > 2 else 2 / 3, 1, fits + 1)[:-1] * readings[-1]) + 1
    return [*np.unique(cuts.clip(3, rows - 1)).tolist(), rows]


def rolling_forecasts(
    sample: CombinationSample,
    baselines: Baselines,
    design: Design,
    conditioner: Conditioner,
    span: range,
    share: float,
    past: int,
    rules: Config,
) -> list[RollingForecasts]:
    """Forecast from the origins in `span`, whose examples are a `share` of all."""
    total, length, rng = sample.values.shape[1], sample.available.shape[1], np.random.default_rng(span.start)
    future, first = length - past, span.start + 1 - rules.history
    rows = np.arange(first, span.stop + future)
    inside, design = (rows >= 0) & (rows < total), design.at(rows.clip(0, total - 1))
    values = np.where(inside, sample.values[:, rows.clip(0, total - 1)], np.nan)
    effects = sample.effects[:, rows.clip(0, sample.effects.shape[1] - 1)] if sample.effects.any() else 0.0
    timeline = Timeline.of(values, effects, baselines, design, len(rows))

    is_forecast = sample.targets & ~sample.available[:, -1] & (sample.fit.stats.spread > 0)
    cases = min(rules.examples // min(future, rules.least_steps), rules.history_cells // rules.history)
    origins = (
        rng.permutation(np.array(span))[: int(share * max(rules.origins, 2 * cases // max(is_forecast.sum(), 1))) + 1]
        - first
    )
    departures = _departures(values, baselines, design, conditioner, origins, past)
    readings = np.cumsum(~np.isnan(values), axis=1)
    has_history = readings[:, origins] - readings[:, origins + 1 - rules.history] >= FEW_READINGS
    usable = has_history & is_forecast[:, None]
    chosen = rng.permutation(np.flatnonzero(usable))[: int(share * cases) + 1]
    drawn = max(rules.least_steps, int(share * rules.examples) // max(len(chosen), 1))

    rehearsals = []
    for part in spans(len(chosen), min(CASES_AT_ONCE, len(chosen) // 4 + 1)):
        series, at = np.divmod(chosen[part], len(origins))
        steps = np.sort(rng.permutation(future)[:drawn])
        context = timeline.context(
            series, origins[at], rules.history, steps, departures[series, :, at], sample.lower[series]
        )
        context.values[:, -past:][~sample.available[series, :past]] = np.nan
        context.values[rng.random(len(series)) < rules.short_share, :-past] = np.nan
        later = origins[at] + 1 + steps[:, None]
        actual = np.where(sample.available[series, past + steps[:, None]], np.nan, timeline.values[series, later])
        # What was hidden just now may have been all that a case had.
        actual[:, np.count_nonzero(~np.isnan(context.values), axis=1) < FEW_READINGS] = np.nan
        labels = np.broadcast_arrays(actual, sample.fit.stats.spread[series], origins[at] + first, later + first)
        rehearsals.append(
            RollingForecasts(features_of(context, rules.cycles, future), *(each.ravel() for each in labels))
        )
    return rehearsals


def _departures(
    values: Array, baselines: Baselines, design: Design, conditioner: Conditioner, origins: Array, past: int
) -> Array:
    """Return the process's forecasts less the baseline, shaped (series, F, origins); NaN for an odd window."""
    from tsar_dask.core.process.residual_loops import (
        bridged_windows,  # needs numba, which a model that predicts does without
    )

    available, residuals = conditioner.available[:, :, None], baselines.normalize(values, design)
    scale, parts = baselines.scale(design), []
    for part in spans(len(origins), max(1, (1 << 21) // available.size)):
        rows = origins[part] + np.arange(1 - past, available.shape[1] + 1 - past)[:, None]
        windows = np.where(available, residuals[:, rows], np.nan)
        odd = odd_windows(windows[:, :past])[:, None]
        windows = bridged_windows(np.where(odd, np.nan, windows), residuals)
        forecasts = conditioner.forecasts(np.where(available, windows, 0.0), past)
        parts.append(np.where(odd, np.nan, forecasts * scale[:, rows[past:]]))
    return np.concatenate(parts, axis=2)
