"""Cases, which are series at origins, with all that is known of them there."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tsar_dask.core.arrays import Array, Selection, padded
from tsar_dask.core.baselines.design import Design
from tsar_dask.core.combination.combination import Combination
from tsar_dask.core.combination.context import Context, Timeline
from tsar_dask.core.covariates.effects import Adjustment
from tsar_dask.core.distribution.quantiles import QuantileFunction
from tsar_dask.core.support.cycles import Clock
from tsar_dask.core.support.outlook import Outlook
from tsar_dask.model.forecasting.inference import Inference, Readings, Window
from tsar_dask.model.forecasting.predictor import Predictor
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.parameters import Parameters


@dataclass(frozen=True)
class Cases:
    process: Inference
    effect_error: Array | None = None  # (cases, steps): the standard deviation of the covariates' effects
    context: Context | None = None  # if the model has a combination
    errors: QuantileFunction | None = None  # of the process, if it has none and more than the mean is wanted
    outlook: Outlook | None = None  # if it has a support too
    absent: Array | None = None  # as in `Forecast`

    @classmethod
    def live(cls, predictor: Predictor, window: Window, process: Inference, has_spread: bool) -> Self:
        """Some series at a window's origin."""
        if predictor.parameters.combination is None and not has_spread:
            return cls(process)
        effect_error = predictor.effect_error(window.inputs, window.origin, process)
        if predictor.parameters.combination is None:
            return cls(process, effect_error, errors=predictor.errors(window, process))
        steps = process.mean.shape[1]
        rows = slice(window.origin + 1 - predictor.history, window.origin + 1 + steps)
        design = predictor.design(window.inputs, rows)
        values, adjustment = _read(predictor, window, process.series, rows)
        readings = predictor.readings(values, adjustment, design, process.series)
        timeline = timeline_of(predictor.parameters, process.series, adjustment, design, steps)
        cases = cls.on(timeline, slice(None), predictor.history - 1, predictor, readings, process, effect_error)
        return replace(
            cases, absent=absent_ahead(predictor, window.inputs, readings.values, design.clock, process.series)
        )

    @classmethod
    def on(
        cls,
        timeline: Timeline,
        lines: Selection,
        origins: Array | int,
        predictor: Predictor,
        readings: Readings,
        process: Inference,
        effect_error: Array | None,
    ) -> Self:
        """Each case is at a line and an origin of the timeline. Its `readings` begin with its history."""
        history = np.s_[:, : predictor.history]
        usual = readings.usual[history]
        context = timeline.context(lines, origins, process.mean.shape[1], usual, process.process_residuals)
        context = replace(context, sigma=np.where(predictor.unlearned[process.series], 0.0, context.sigma))
        lower = predictor.lower_bounds(readings.adjustment.at(history).applied(usual), process.series)
        outlook = None
        if support := predictor.parameters.support:
            chances = None if readings.open_chances is None else readings.open_chances[:, predictor.history :]
            outlook = Outlook.of(support.own.take(process.series), readings.values[history], usual, chances)
        return cls(replace(process, lower=np.minimum(lower, process.lower)), effect_error, context, outlook=outlook)


def timeline_of(
    parameters: Parameters, series: Selection, adjustment: Adjustment, design: Design, scaled_rows: int
) -> Timeline:
    baselines, never_negative = parameters.baselines.take(series), parameters.stats.never_negative[series]
    timeline = Timeline.of(adjustment, baselines, never_negative, design, scaled_rows)
    if not parameters.support or not isinstance(parameters.combination, Combination):
        return timeline
    follows = ~parameters.support.own.schedule.is_solar[series]
    return timeline.on_wall_clock(design.clock, follows, parameters.combination.config.season)


def absent_ahead(predictor: Predictor, inputs: Inputs, values: Array, clock: Clock, series: Array) -> Array | None:
    """`values` are a history and the steps that follow it. A covariate at a time that had none announces a row."""
    if (support := predictor.parameters.support) is None:
        return None
    absent, history = support.take(series).absent_cells(values, clock), predictor.history
    known_ahead = len(predictor.parameters.settings.covariates or ())
    if known_ahead and len(some := np.flatnonzero(absent.any(axis=1))):
        rows = slice(int(clock.rows[0]) - inputs.first_row, int(clock.rows[-1]) + 1 - inputs.first_row)
        for covariate in inputs.read_covariates(rows, series[some])[:known_ahead]:
            had_none = support.take(series[some]).absent_cells(padded(covariate[:, :history], len(clock.rows)), clock)
            absent[some] &= ~(had_none & np.isfinite(covariate))
    return absent[:, history:]


def _read(predictor: Predictor, window: Window, series: Array, rows: slice) -> tuple[Array, Adjustment]:
    """Take from the window those rows that it has, and read the others."""
    inputs = window.inputs
    shared = predictor.window_rows(window.origin)
    width = min(rows.stop, shared.stop) - shared.start
    values = [window.values_of(series)[:, :width]]
    adjustments = [window.adjustment.at(np.s_[series, :width])]
    for place, further in ((0, slice(rows.start, shared.start)), (2, slice(shared.stop, rows.stop))):
        if further.stop > further.start:
            values.insert(place, inputs.read(further, series))
            adjustments.insert(place, predictor.adjustment(inputs, further, series))
    joined = np.hstack(values)
    if window.hides_future:
        joined[:, shared.stop - rows.start :] = np.nan
    return joined, Adjustment.join(adjustments, axis=1)
