"""Examples to learn from: forecasts from earlier fits of a sample, of the rows that followed each.

Origins, cases and steps are drawn by hashing times and series' names. So another order of the series gives the same
examples, and another row or series leaves nearly all of them as they were.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np

from tsar_dask.core.arrays import Array, PerSeries, has_variation, ratio, spans
from tsar_dask.core.baselines.design import BaselineFit, Baselines, Design
from tsar_dask.core.combination.compiling import pays_in_training
from tsar_dask.core.combination.config import Config, Training
from tsar_dask.core.combination.context import FEW_READINGS, Context, Timeline
from tsar_dask.core.combination.features import Cells, cells_of
from tsar_dask.core.combination.process_errors import ProcessErrors
from tsar_dask.core.combination.sparse_means import activity_of
from tsar_dask.core.covariates.drivers import Drivers
from tsar_dask.core.covariates.effects import Adjustment, Effects
from tsar_dask.core.process.odd_windows import odd_windows
from tsar_dask.core.process.woodbury import Conditioner
from tsar_dask.core.sampling import hashed, lowest
from tsar_dask.core.windows import panel_windows, windows

CASES_AT_ONCE = 400
CELLS_AT_ONCE = 1 << 21
FAR = 1e6  # in local scales. Beyond it, the loss has the same slope and rounding sets in


@dataclass(frozen=True)
class CombinationSample(PerSeries):
    keys: Array  # of the names
    values: Array  # (series, rows), screened and without the covariates' effects
    drivers: Drivers  # with screened values as they were given; without rows if there are no effects
    fit: BaselineFit  # with the baselines of the training rows
    lower: Array
    available: Array  # (series, P + F)
    targets: Array
    is_off: Array  # (series, rows): closed, or never with a row
    is_solar: Array


class EarlierFit(NamedTuple):
    """The sample's model, had the data ended earlier. Arrays cover all rows."""

    values: Array  # without the effects
    baselines: Baselines
    effects: Effects | None = None
    adjustment: Adjustment = Adjustment()


class Fold(NamedTuple):
    """Origins that one earlier fit forecasts from."""

    origins: range
    times: Array  # a key for each
    share: float  # of all examples


@dataclass(frozen=True)
class Examples:
    """One for each cell."""

    cells: Cells
    actual: Array  # in local scales from the anchor
    floor: Array  # likewise
    activity: Array  # the share of the history's rows in which the series moves. Else events would pass for outliers
    series: Array
    spread: Array  # of the series
    origin: Array
    place: Array  # in [0, 1), from the series, the origin and the step
    step: Array
    slot: Array
    own_control: Array  # the process's error, in the series' units
    others_control: Array  # the mean of that in the other series

    def take(self, cells: Array) -> Self:
        return type(self)(self.cells.take(cells), *(getattr(self, each.name)[cells] for each in fields(self)[1:]))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        labels = (np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(cls)[1:])
        return cls(Cells.join([part.cells for part in parts]), *labels)


def cut_rows(sample: CombinationSample, split: int, training: Training) -> list[int]:
    """Choose the rows at which earlier fits end, so that the same number of readings follows each; and the last row.

    In a long panel one fit is as good as another. In a short one a baseline is the worse the staler it is, and the
    combination must see it as fresh as it will be in use.
    """
    readings = np.cumsum(np.count_nonzero(~np.isnan(sample.values), axis=0))
    cells, rows = sample.values.size + sample.drivers.values.size, len(readings)
    fits = int(np.clip(training.refitted_cells // cells, 1, training.most_fits))
    if fits == 1 and readings[split - 1] > 0.4 * readings[-1]:
        return [split, rows]
    cuts = np.searchsorted(readings, np.linspace(0.5 if fits > 2 else 2 / 3, 1, fits + 1)[:-1] * readings[-1]) + 1
    return [*np.unique(cuts.clip(FEW_READINGS, rows - 1)).tolist(), rows]


def rolling_forecasts(
    sample: CombinationSample,
    earlier: EarlierFit,
    design: Design,
    conditioner: Conditioner,
    fold: Fold,
    config: Config,
    training: Training,
) -> list[Examples]:
    past = sample.available.shape[1] - config.horizon
    first = fold.origins.start + 1 - config.history
    rows = np.arange(first, fold.origins.stop + config.horizon)
    within = rows.clip(0, sample.values.shape[1] - 1)
    design = design.at(within)
    values = np.where(rows == within, earlier.values[:, within], np.nan)
    adjustment = earlier.adjustment.at(np.s_[:, within])
    timeline = Timeline.of(adjustment, earlier.baselines, sample.fit.stats.never_negative, design, len(rows))
    timeline = timeline.on_wall_clock(design.clock, ~sample.is_solar, config.season)
    outcomes = timeline.removed(values)
    effects = earlier.effects if earlier.effects and earlier.effects.basis.looks_back else None
    lines = effects.basis.lines(sample.drivers.by_covariate, effects.own.centres) if effects else []

    drawn = _drawn_cases(sample, fold, config, training)
    all_origins = fold.origins.start + drawn.origins - first
    process_residuals = _process_residuals(values, earlier.baselines, design, conditioner, all_origins, config)
    is_forecast = _is_forecast(sample)[:, None] & ~sample.available[:, past:]
    residuals = values - timeline.usual_baseline
    process_errors = ProcessErrors(residuals, process_residuals, all_origins, is_forecast, timeline.sigma)
    examples = []
    for part in spans(len(drawn.keys), CASES_AT_ONCE):
        series, at, keys = drawn.series[part], drawn.places[part], drawn.keys[part]
        origins = all_origins[at]
        steps = ((hashed(keys, 1)[:, None] + np.arange(drawn.steps)) * config.horizon / drawn.steps).astype(np.int64)
        history = windows(values, series, origins, config.history, 0)
        history[:, -past:][~sample.available[series, :past]] = np.nan
        context = timeline.context(series, origins, config.horizon, history, process_residuals[series, :, at]).at(steps)
        actual = outcomes[series[:, None], origins[:, None] + 1 + steps]
        if effects:
            unforeseen = effects.unforeseen(lines, series, origins + first, steps)
            context = replace(context, events=unforeseen.applied(context.events), gain=unforeseen.gain * context.gain)
            actual = unforeseen.removed(actual)
        actual[sample.available[series[:, None], past + steps] | _is_unforeseeable(actual, context, training)] = np.nan
        by_case = (activity_of(context.values), series, sample.fit.stats.spread[series], origins + first)
        labels = (*(each[:, None] for each in by_case), hashed(keys[:, None], 2, steps), steps, context.slots)
        controls = process_errors.own_and_others(series[:, None], at[:, None], steps)
        floors, compiles = _floors(sample.lower[series, None], context), pays_in_training(sample.values.size)
        examples += _examples(context, config, compiles, actual, floors, *labels, *controls)
    return examples


class _Drawn(NamedTuple):
    origins: Array  # within the fold
    series: Array  # of each case
    places: Array  # of each case's origin, among those
    keys: Array  # of each case
    steps: int  # that a case forecasts


def _is_forecast(sample: CombinationSample) -> Array:
    return sample.targets & ~sample.available[:, -1] & (sample.fit.stats.spread > 0)


def _drawn_cases(sample: CombinationSample, fold: Fold, config: Config, training: Training) -> _Drawn:
    forecast = np.flatnonzero(_is_forecast(sample))
    cases = min(
        training.examples // min(config.horizon, training.least_steps), training.history_cells // config.history
    )
    count = int(fold.share * max(training.least_origins, 2 * cases / max(len(forecast), 1))) + 1
    origins = lowest(hashed(training.random_state, fold.times), count)
    draws = hashed(training.random_state, sample.keys[forecast, None], fold.times[origins]).ravel()
    chosen = lowest(draws, int(fold.share * cases) + 1)
    series, at = np.divmod(chosen, len(origins))
    steps = min(config.horizon, training.examples // cases)
    return _Drawn(origins, forecast[series], at, draws[chosen].view(np.uint64), steps)


def _floors(lower: Array, context: Context) -> Array:
    """Nothing lifts a quantile that a bound has cut, so only series that come to rest on one are cut in training."""
    floors = ratio(lower - context.events, context.gain)
    return np.where(np.fmin.reduce(context.values, axis=1, keepdims=True) <= np.maximum(floors, lower), floors, -np.inf)


def _is_unforeseeable(actual: Array, context: Context, training: Training) -> Array:
    """One series' new unit must not widen the tails of all."""
    low, high = (end.reduce(context.values, axis=1, keepdims=True) for end in (np.fmin, np.fmax))
    room = training.farthest_outcome * np.fmax(high - low, training.least_range * context.sigma[:, None])
    return (actual < low - room) | (actual > high + room)


def _examples(context: Context, config: Config, compiles: bool, *labels: Array) -> list[Examples]:
    """Keep the cells that have an outcome, and that a forecast would be combined for. Labels are by case and step."""
    usable = np.count_nonzero(~np.isnan(context.values), axis=1) >= FEW_READINGS
    usable &= (has_variation(context.values) | (context.sigma > 0)) & ~np.isnan(labels[0]).all(axis=1)
    if not usable.any():
        return []
    from tsar_dask.core.combination.loops.batches import batches, knows  # needs numba, as a fit does anyway

    context = context if usable.all() else context.take(usable)
    cells = Cells.join(list(batches(context, config))) if compiles and knows(config) else cells_of(context, config)
    actual, floor, *others = (each[usable].ravel() for each in np.broadcast_arrays(*labels))
    actual, floor = (((each - cells.anchor) / cells.scale).clip(-FAR, FAR) for each in (actual, floor))
    return [Examples(cells, actual, floor, *others).take(np.flatnonzero(~np.isnan(actual)))]


def _process_residuals(
    values: Array, baselines: Baselines, design: Design, conditioner: Conditioner, origins: Array, config: Config
) -> Array:
    """Return the process's forecasts less the baseline, shaped (series, F, origins); NaN for an odd window."""
    from tsar_dask.core.process.residual_loops import bridged_windows  # needs numba, which forecasts do without

    available = conditioner.available[:, :, None]
    past = available.shape[1] - config.horizon
    residuals = baselines.normalize(values, design)
    scale = baselines.scale(design)
    parts = []
    for part in spans(len(origins), max(1, CELLS_AT_ONCE // available.size)):
        known = np.where(available, panel_windows(residuals, origins[part], past, config.horizon), np.nan)
        odd = odd_windows(known[:, :past], config.odd_size)[:, None]
        bridged = bridged_windows(np.where(odd, np.nan, known), residuals)
        forecasts = conditioner.forecasts(np.where(available, bridged, 0.0), past)
        parts.append(np.where(odd, np.nan, forecasts * panel_windows(scale, origins[part], 0, config.horizon)))
    return np.concatenate(parts, axis=2)
