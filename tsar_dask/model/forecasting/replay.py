"""Forecasts from many origins of one panel, each from what live use would have had. They are made as one batch."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tsar_dask.core.arrays import Array, ratio, spans
from tsar_dask.core.covariates.effects import Adjustment
from tsar_dask.core.process.many_windows import completed
from tsar_dask.core.process.woodbury import Mean
from tsar_dask.core.process_settings import one_blas_thread
from tsar_dask.core.support.cycles import Clock
from tsar_dask.core.windows import windows
from tsar_dask.data.prefetch import mapped_ahead
from tsar_dask.model.forecasting.cases import Cases, absent_ahead, timeline_of
from tsar_dask.model.forecasting.forecaster import CELLS_AT_ONCE, Forecaster
from tsar_dask.model.forecasting.inference import Forecast, Inference, Readings
from tsar_dask.model.forecasting.predictor import Predictor
from tsar_dask.model.forecasting.reconciling import reconciled_forecast, sums_here
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.inputs.cold_start import young_series

LEAST_BATCH = 4  # origins. A panel so wide that fewer fit keeps the cores busy with one


def replayed(
    forecaster: Forecaster, inputs: Inputs, origins: Array, series: Array, steps: int, has_spread: bool
) -> Iterator[Forecast]:
    """Yield the forecast at each of the sorted origins. What the factors add is not told apart."""
    if forecaster.parameters.hierarchy is None:
        yield from _unreconciled(forecaster, inputs, origins, series, steps, has_spread)
        return
    everyone, read = np.arange(len(forecaster.targets)), partial(sums_here, threads=forecaster.threads)
    made = _unreconciled(forecaster, inputs, origins, everyone, steps, has_spread=True)
    for origin, forecast in zip(origins.tolist(), made, strict=True):
        yield reconciled_forecast(forecaster, inputs, origin, True, forecast, read)[series]


def _unreconciled(
    forecaster: Forecaster, inputs: Inputs, origins: Array, series: Array, steps: int, has_spread: bool
) -> Iterator[Forecast]:
    parameters = forecaster.parameters
    size = CELLS_AT_ONCE // (len(forecaster.targets) * forecaster.case_cells(steps))
    # Beyond the horizon, and with a past covariate, even the rows before an origin depend on it.
    looks_back = parameters.effects and parameters.effects.basis.looks_back
    is_single = size < LEAST_BATCH or steps > forecaster.future or looks_back or parameters.combination is None
    # Young series are learned anew at each origin from the fit's end on.
    batched = 0 if is_single else len(origins)
    if batched and len(young_series(parameters, inputs, int(origins[-1]))):
        batched = int(np.searchsorted(origins, inputs.first_unseen_origin(parameters)))
    if batched:
        yield from _in_batches(forecaster, inputs, origins[:batched], series, steps, size)
    for origin in origins[batched:].tolist():
        current = forecaster.at(inputs, origin)
        window = current.condition(inputs, origin, hide_future=True)
        yield Forecast.join(list(current.forecasts(window, series, steps, has_spread)))


def _in_batches(
    forecaster: Forecaster, inputs: Inputs, origins: Array, series: Array, steps: int, size: int
) -> Iterator[Forecast]:
    def by_origin(some: Array) -> list[Forecast]:
        with one_blas_thread:
            forecast = forecaster.forecast(_Batch(forecaster, inputs, some).cases(series, steps))
        return [forecast[at :: len(some)] for at in range(len(some))]

    forecaster.expected_cases += len(origins) * len(series)
    stretches = np.split(origins, np.flatnonzero(np.diff(origins) > forecaster.history) + 1)
    batches = [stretch[part] for stretch in stretches for part in spans(len(stretch), size)]
    for batch in mapped_ahead(by_origin, batches, forecaster.threads):
        yield from batch


class _Batch:
    """The rows around some origins. Among its cases, the origin runs fastest."""

    def __init__(self, predictor: Predictor, inputs: Inputs, origins: Array) -> None:
        rows = slice(int(origins[0]) + 1 - predictor.history, int(origins[-1]) + 1 + predictor.future)
        self.predictor, self.inputs, self.origins = predictor, inputs, origins
        self.places = origins - rows.start
        self.values = inputs.read(rows)
        self.design = predictor.design(inputs, rows)
        adjustment = predictor.adjustment(inputs, rows, slice(None))
        self.timeline = timeline_of(predictor.parameters, slice(None), adjustment, self.design, rows.stop - rows.start)

    def cases(self, series: Array, steps: int) -> Cases:
        predictor, count = self.predictor, len(self.origins)
        process = self._inferred(steps)
        if not np.array_equal(series, np.arange(len(self.values))):
            process = process[(series[:, None] * count + np.arange(count)).ravel()]
        effect_error = None
        if predictor.parameters.effects:
            effect_error = np.empty(process.mean.shape)
            for at, origin in enumerate(self.origins.tolist()):
                effect_error[at::count] = predictor.effect_error(self.inputs, origin, process[at::count])
        readings = self._readings(series, predictor.history, steps)
        places = np.tile(self.places, len(series))
        cases = Cases.on(self.timeline, process.series, places, predictor, readings, process, effect_error)
        if not (support := predictor.parameters.support) or not support.own.absent.any():
            return cases
        absent = np.empty(process.mean.shape, bool)
        for some, clock in self._by_origin(predictor.history, steps):
            absent[some] = absent_ahead(predictor, self.inputs, readings.values[some], clock, series)
        return replace(cases, absent=absent)

    def _inferred(self, steps: int) -> Inference:
        """Infer all series, since each tells of the others."""
        predictor, count = self.predictor, len(self.origins)
        past, future = predictor.past, predictor.future
        everyone = np.arange(len(self.values))
        readings = self._readings(everyone, past, future)
        baseline = self._cut(self.timeline.usual_baseline, everyone, past, future)
        scale = self._cut(predictor.parameters.baselines.scale(self.design), everyone, past, future)
        residuals = ratio(readings.usual - baseline, scale, np.nan).reshape(len(everyone), count, -1).mT
        odd = predictor.odd(residuals)
        observed = np.where(predictor.available[:, :, None], np.where(odd[:, None], np.nan, residuals), 0.0)
        conditioner = predictor.conditioner(predictor.available)
        own = scale * conditioner.forecasts(completed(conditioner, observed), 0).mT.reshape(scale.shape)
        return predictor.inferred(everyone.repeat(count), readings, baseline, Mean(0 * own, own), odd.ravel(), steps)

    def _readings(self, series: Array, before: int, after: int) -> Readings:
        """What is wild depends on where the rows end, so each case is screened by itself."""
        predictor, holidays = self.predictor, self.design.holidays
        cases = series.repeat(len(self.origins))
        values = self._cut(self.values, series, before, after)
        values[:, before - predictor.past :][~predictor.available[cases, : predictor.past + after]] = np.nan
        adjustment = Adjustment(*(self._cut(each, series, before, after) for each in self.timeline.adjustment))
        if holidays is not None:
            holidays = self._cut(np.broadcast_to(holidays, self.values.shape), series, before, after)
        chances = None
        for some, clock in self._by_origin(before, after) if predictor.parameters.support else ():
            if (found := predictor.open_chances(values[some], adjustment.at(some), clock, series)) is not None:
                chances = np.ones(values.shape) if chances is None else chances
                chances[some] = found
        return predictor.cleaned(values, adjustment, chances, holidays, cases)

    def _by_origin(self, before: int, after: int) -> Iterator[tuple[slice, Clock]]:
        """Yield the cases of each origin, and the clock of their rows."""
        for at, place in enumerate(self.places.tolist()):
            yield slice(at, None, len(self.places)), self.design.clock.at(slice(place + 1 - before, place + 1 + after))

    def _cut(self, lines: Any, series: Array, before: int, after: int) -> Any:
        return windows(lines, series.repeat(len(self.places)), np.tile(self.places, len(series)), before, after)
