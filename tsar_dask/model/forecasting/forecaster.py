"""Forecasts of any length: the Gaussian process's, combined with simple ones where the model has learned how."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, has_variation
from tsar_dask.core.combination.combination import Combination
from tsar_dask.core.combination.compiling import expect
from tsar_dask.core.combination.context import FEW_READINGS, Context, Timeline
from tsar_dask.core.covariates.effects import Adjustment
from tsar_dask.core.distribution.copula import Copula
from tsar_dask.core.distribution.quantiles import KNOTS, Distribution
from tsar_dask.core.process_settings import one_blas_thread
from tsar_dask.data.prefetch import mapped_ahead
from tsar_dask.model.finite import finite_series, require_finite
from tsar_dask.model.forecasting.horizons import continued
from tsar_dask.model.forecasting.inference import Inference, Shared, Window
from tsar_dask.model.forecasting.predictor import Predictor
from tsar_dask.model.parameters import Parameters
from tsar_dask.progress import tracked

CELLS_AT_ONCE, CELLS_PER_STEP = 1 << 21, 64
STALE_SHARE = 0.125  # of the history

OnFailure = Callable[[pd.Index], None]


class Combined(NamedTuple):
    mean: Array  # (cases, steps)
    quantiles: Array  # (scores, cases, steps)
    process_weight: Array  # (cases, steps)


class Forecaster(Predictor):
    def __init__(self, parameters: Parameters, on_failure: OnFailure) -> None:
        """`on_failure` is told of series that the combination fails on. They get the plain forecast."""
        super().__init__(parameters)
        self.on_failure = on_failure

    def part(self, series: Array, shared: dict[int, Shared]) -> Self:
        part = super().part(series, shared)
        part._typical_spread_and_size = self._typical_spread_and_size
        return part

    def shared(self, window: Window, steps: int, has_scores: bool) -> dict[int, Shared]:
        """Return what `part` needs, for forecasts from a window."""
        shared = {}

        def noted(each: Window, covariance: Array | None = None) -> Window:
            shared[each.inputs.first_row + each.origin] = Shared(each.odd, each.factors, covariance)
            return each

        if steps > self.future:
            continued(self, window, steps, lambda each: self._of_all(noted(each)))
        needs_covariance = has_scores and self.parameters.combination is None
        noted(window, window.posterior.factor_covariance if needs_covariance else None)
        return shared

    def case_cells(self, steps: int) -> int:
        """Count the numbers that one series' forecast works on."""
        return self.history + CELLS_PER_STEP * steps

    def inferences(self, window: Window, series: Array, scores: Sequence[float], steps: int) -> Iterator[Inference]:
        """Yield `steps` rows of some series, in pieces, with a quantile at each normal score."""
        if steps > self.future:
            return self._beyond_horizon(window, series, scores, steps)
        return self._in_pieces(window, lambda part: self.infer(window, series[part], steps), len(series), scores, steps)

    @property
    def path_scores(self) -> list[float]:
        """The scores whose quantiles are the whole distribution."""
        combination = self.parameters.combination
        return list(combination.config.knots if isinstance(combination, Combination) else KNOTS)

    def path_knots(self, inference: Inference) -> Array:
        return inference.quantiles

    def total_scores(self, scores: Sequence[float]) -> list[float]:
        """Return the scores that `total` needs of each series."""
        return self.path_scores

    def total(self, inference: Inference, copula: Copula, scores: Sequence[float]) -> Array:
        """Return the quantiles of the series' sum, shaped (scores, steps)."""
        parts = Distribution(tuple(self.path_scores), inference.quantiles)
        return copula.total(inference.series, parts).quantiles(scores)

    def _beyond_horizon(
        self, window: Window, series: Array, scores: Sequence[float], steps: int
    ) -> Iterator[Inference]:
        whole = continued(self, window, steps, self._of_all)
        whole.process_residuals[window.odd] = np.nan
        return self._in_pieces(window, lambda part: whole.take(series[part]), len(series), scores, steps)

    def _of_all(self, window: Window) -> Inference:
        """Infer what a later horizon goes on from."""
        everyone = np.arange(len(self.targets))
        return Inference.join([self.infer(window, everyone[part]) for part in self._pieces(window, len(everyone), 1)])

    def _pieces(self, window: Window, count: int, steps: int) -> list[slice]:
        return self.pieces(window.inputs, count, CELLS_AT_ONCE // self.case_cells(max(steps, self.future)))

    def _in_pieces(
        self, window: Window, plain: Callable[[slice], Inference], count: int, scores: Sequence[float], steps: int
    ) -> Iterator[Inference]:
        def finished(part: slice) -> Inference:
            with one_blas_thread:
                return self._finished(window, plain(part), scores)

        expect(count)
        pieces = mapped_ahead(finished, parts := self._pieces(window, count, steps), self.threads)
        return tracked("forecast", pieces, len(parts)) if len(parts) > 1 and not self._shared else pieces

    def _finished(self, window: Window, plain: Inference, scores: Sequence[float]) -> Inference:
        """Give the process's means their quantiles, or put the combination's distribution in their place."""
        result = replace(plain, unbounded=np.empty((len(plain.series), len(scores), plain.mean.shape[1])))
        by_process = np.ones(len(plain.series), dtype=bool)
        if self.parameters.combination is not None:
            timeline = self._timeline(window, plain.series, plain.mean.shape[1])
            result = self.combined(plain, timeline, self.effect_error(window.inputs, window.origin, plain), scores)
            by_process = failed = ~finite_series(result.mean, result.unbounded)
            if failed.any():
                self.on_failure(self.parameters.names[plain.series[failed]])
                result.mean[failed], result.common[failed] = plain.mean[failed], plain.common[failed]
        if len(scores) and by_process.any():
            result.unbounded[by_process] = self.quantiles(window, plain.take(by_process), scores)
        require_finite("forecast", self.parameters.names, result.unbounded, series=plain.series)
        return result

    def combined(
        self, plain: Inference, timeline: Timeline, effect_error: Array | None, scores: Sequence[float]
    ) -> Inference:
        """The `timeline` has a line for each of the `plain` forecasts: its history, and the steps after that."""
        series, steps, history = plain.series, plain.mean.shape[1], self.history
        timeline = replace(timeline, sigma=np.where(self.unlearned[series], 0.0, timeline.sigma))
        readings, gain, events = timeline.values[:, :history], timeline.gain[:, history:], timeline.events[:, history:]
        as_given = (
            timeline.gain[:, :history] * readings + timeline.events[:, :history] if timeline.has_events else readings
        )
        lower = self.lower_bounds(as_given, series)
        has_history = self._has_history(np.isnan(readings))

        # A series that the fit never saw move, and that has not moved since, stays where it is.
        mean, common, is_constant = plain.mean.copy(), plain.common.copy(), self.unlearned[series] & has_history
        is_constant[is_constant] = ~has_variation(readings[is_constant])
        resting = gain[is_constant] * np.fmax.reduce(readings[is_constant], axis=1)[:, None] + events[is_constant]
        mean[is_constant] = resting.clip(lower[is_constant], plain.upper[is_constant])

        deviation = self._deviation_without_history(plain, timeline.error_scale) * ~is_constant[:, None] * gain
        deviation = deviation if effect_error is None else np.hypot(deviation, effect_error)
        quantiles = mean[:, None] + np.reshape(scores, (-1, 1)) * deviation[:, None]
        if len(cases := np.flatnonzero(has_history & ~is_constant)):
            process_residuals, case_errors = (
                plain.process_residuals[cases],
                None if effect_error is None else effect_error[cases],
            )
            context = timeline.last_context(cases, history, process_residuals[:, :steps])
            combined = self._combined(context, process_residuals, lower[cases], plain.upper[cases], scores, case_errors)
            mean[cases], quantiles[cases] = combined.mean, combined.quantiles.swapaxes(0, 1)
            common[cases] *= combined.process_weight
        mean = np.where(plain.known, plain.mean, mean)
        quantiles = np.where(plain.known[:, None], mean[:, None], quantiles)
        return replace(plain, mean=mean, common=common, unbounded=quantiles, lower=np.minimum(lower, plain.lower))

    def _has_history(self, gaps: Array) -> Array:
        """The few oldest rows of a series that has long been silent say less than its baseline does."""
        is_gone = gaps[:, int(STALE_SHARE * self.history) :].all(axis=1)
        return (np.count_nonzero(gaps, axis=1) <= self.history - FEW_READINGS) & ~is_gone

    def _combined(
        self,
        context: Context,
        process_residuals: Array,
        lower: Array,
        upper: Array,
        scores: Sequence[float],
        effect_error: Array | None,
    ) -> Combined:
        combination = self.parameters.combination
        assert isinstance(combination, Combination)
        distribution, process_weight = combination.forecast(context, lower, upper, effect_error)
        return Combined(distribution.mean, distribution.quantiles(scores), process_weight)

    def _timeline(self, window: Window, series: Array, steps: int) -> Timeline:
        """Return the history and the `steps` after it. Those rows that the window has are taken from there."""
        inputs, rows = window.inputs, slice(window.origin + 1 - self.history, window.origin + 1 + steps)
        within, values = self.past + min(steps, self.future), np.empty((len(series), self.history + steps))
        start, stop = self.history - self.past, self.history - self.past + within
        values[:, start:stop] = window.values_of(series)[:, :within]
        adjustments = [window.adjustment.at(np.s_[series, :within])]
        for place, part in ((0, slice(0, start)), (2, slice(stop, values.shape[1]))):
            if part.stop > part.start:
                part_rows = slice(rows.start + part.start, rows.start + part.stop)
                values[:, part] = inputs.read(part_rows, series)
                adjustments.insert(place, self.adjustment(inputs, part_rows, series))
        design, adjustment = self.design(inputs, rows), Adjustment.join(adjustments, axis=1)
        usual = self.cleaned(values, adjustment, design.holidays, series)
        return Timeline.of(usual, adjustment, self.parameters.baselines.take(series), design, steps)

    def _deviation_without_history(self, plain: Inference, error_scale: Array) -> Array:
        """A series that the fit has hardly seen either may be anything that the panel's series are."""
        readings = self.parameters.stats.observed[plain.series, None]
        spread, size = self._typical_spread_and_size
        unknown = np.maximum(np.abs(plain.mean) / 2, np.where(readings > 0, 2 * spread, 2 * spread + size))
        has_peers = (readings == 0) & self.parameters.baselines.coefficients[plain.series].any(axis=1, keepdims=True)
        return np.where((readings < FEW_READINGS) & ~has_peers, unknown, error_scale)

    @cached_property
    def _typical_spread_and_size(self) -> tuple[float, float]:
        stats = self.parameters.stats
        if not (varies := stats.spread > 0).any():
            return 1.0, 1.0
        sizes = np.abs(self.parameters.baselines.coefficients[varies, 0])
        return float(np.median(stats.spread[varies])), float(np.median(sizes))
