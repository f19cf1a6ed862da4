"""Forecasts from many origins of one panel, each from what live use would have had. They are made as one batch."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tsar_dask.core.arrays import Array, ratio, spans
from tsar_dask.core.combination.compiling import expect
from tsar_dask.core.combination.context import Timeline
from tsar_dask.core.covariates.effects import Adjustment, Effects
from tsar_dask.core.process.many_windows import completed
from tsar_dask.core.process.woodbury import Mean
from tsar_dask.core.process_settings import one_blas_thread
from tsar_dask.data.prefetch import mapped_ahead
from tsar_dask.model.finite import finite_series
from tsar_dask.model.forecasting.forecaster import Forecaster
from tsar_dask.model.forecasting.inference import Inference, Readings
from tsar_dask.model.inputs.alignment import Inputs

CELLS_AT_ONCE = 1 << 21  # of the cases' histories
LEAST_BATCH = 4  # origins. A panel so wide that fewer fit keeps the cores busy with one


def replayed(
    forecaster: Forecaster, inputs: Inputs, origins: Array, series: Array, scores: Sequence[float], steps: int
) -> Iterator[Inference]:
    """Yield the inference at each of the sorted origins. What the factors add is not told apart."""

    def one_by_one(some: Array) -> Iterator[Inference]:
        for origin in some.tolist():
            window = forecaster.condition(inputs, origin, hide_future=True)
            yield Inference.join(list(forecaster.inferences(window, series, scores, steps)))

    def together(some: Array) -> list[Inference]:
        with one_blas_thread:
            found = _Batch(forecaster, inputs, some).inference(series, scores, steps)
        if not finite_series(found.mean, found.unbounded).all():
            return list(one_by_one(some))  # which falls back, and says so
        return [found.take(slice(at, None, len(some))) for at in range(len(some))]

    parameters, size = forecaster.parameters, CELLS_AT_ONCE // (len(forecaster.targets) * forecaster.case_cells(steps))
    # Beyond the horizon, and with a past covariate, even the rows before an origin depend on it.
    looks_back = isinstance(parameters.effects, Effects) and parameters.effects.basis.looks_back
    if size < LEAST_BATCH or steps > forecaster.future or looks_back or parameters.combination is None:
        yield from one_by_one(origins)
        return
    expect(len(origins) * len(series))
    stretches = np.split(origins, np.flatnonzero(np.diff(origins) > forecaster.history) + 1)
    batches = [stretch[part] for stretch in stretches for part in spans(len(stretch), size)]
    for batch in mapped_ahead(together, batches, forecaster.threads):
        yield from batch


class _Batch:
    """The rows around some origins. A case is a series at an origin, and the origin runs fastest."""

    def __init__(self, forecaster: Forecaster, inputs: Inputs, origins: Array) -> None:
        self.forecaster, self.inputs, self.origins = forecaster, inputs, origins
        self.rows = slice(int(origins[0]) + 1 - forecaster.history, int(origins[-1]) + 1 + forecaster.future)
        self.values, self.design = inputs.read(self.rows), forecaster.design(inputs, self.rows)
        self.adjustment = forecaster.adjustment(inputs, self.rows, slice(None))
        baselines, zeros = forecaster.parameters.baselines, np.zeros(self.values.shape)
        # Its values are what takes the calendar's events out of any readings.
        self.timeline = Timeline.of(zeros, self.adjustment, baselines, self.design, len(self.design.scale))
        self.scale = baselines.scale(self.design)

    def inference(self, series: Array, scores: Sequence[float], steps: int) -> Inference:
        forecaster, count = self.forecaster, len(self.origins)
        cases = (series[:, None] * count + np.arange(count)).ravel()
        plain = self._plain(steps)
        plain = plain if len(cases) == len(plain.series) and (np.diff(series) > 0).all() else plain.take(cases)
        by_origin = [
            forecaster.effect_error(self.inputs, origin, plain.take(slice(at, None, count)))
            for at, origin in enumerate(self.origins.tolist())
        ]
        effect_error = None if by_origin[0] is None else np.stack(by_origin, axis=1).reshape(-1, steps)  # type: ignore[arg-type]
        return forecaster.combined(plain, self._timeline(series, steps), effect_error, scores)

    def _plain(self, steps: int) -> Inference:
        forecaster, count, everyone = self.forecaster, len(self.origins), np.arange(len(self.values))
        past, future = forecaster.past, forecaster.future
        readings = self._readings(everyone, past, future)
        baseline = self._cut(self.timeline.baseline - self.timeline.values, everyone, past, future)
        scale = self._cut(self.scale, everyone, past, future)
        residuals = ratio(readings.usual - baseline, scale, np.nan).reshape(len(everyone), count, -1).mT
        odd, available = forecaster.odd(residuals), forecaster.available[:, :, None]
        conditioner = forecaster.conditioner(forecaster.available)
        windows = completed(conditioner, np.where(available, np.where(odd[:, None], np.nan, residuals), 0.0))
        own = scale * conditioner.forecasts(windows, 0).mT.reshape(scale.shape)
        return forecaster.inferred(everyone.repeat(count), readings, baseline, Mean(0 * own, own), odd.ravel(), steps)

    def _timeline(self, series: Array, steps: int) -> Timeline:
        whole, history = self.timeline, self.forecaster.history
        usual = self._readings(series, history, steps).usual
        baseline = self._cut(whole.baseline, series, history, steps)
        error_scale = self._cut(whole.error_scale, series, 0, steps)
        events, gain = (np.broadcast_to(each, usual.shape) for each in (0.0, 1.0))
        if whole.has_events:
            calendar, events, gain = (
                self._cut(each, series, history, steps) for each in (whole.values, whole.events, whole.gain)
            )
            usual += calendar
        sigma = whole.sigma[series].repeat(len(self.origins))
        return replace(
            whole, values=usual, baseline=baseline, events=events, gain=gain, error_scale=error_scale, sigma=sigma
        )

    def _readings(self, series: Array, before: int, after: int) -> Readings:
        """What is wild depends on where the rows end, so each case is screened by itself."""
        forecaster, cases, holidays = self.forecaster, series.repeat(len(self.origins)), self.design.holidays
        values = self._cut(self.values, series, before, after)
        values[:, before - forecaster.past :][~forecaster.available[cases, : forecaster.past + after]] = np.nan
        adjustment = Adjustment(*(self._cut(each, series, before, after) for each in self.adjustment))
        if holidays is not None:
            holidays = self._cut(np.broadcast_to(holidays, self.values.shape), series, before, after)
        return Readings(values, forecaster.cleaned(values, adjustment, holidays, cases), adjustment)

    def _cut(self, lines: Any, series: Array, before: int, after: int) -> Any:
        """Cut the rows around each case's origin. One number for all stays as it is."""
        if not isinstance(lines, np.ndarray):
            return lines
        starts = self.origins + 1 - before - self.rows.start
        return sliding_window_view(lines, before + after, axis=1)[series[:, None], starts].reshape(-1, before + after)
