"""Forecasts of any length: the Gaussian process's, combined with simple ones where the model has learned how."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, has_variation, spans
from tsar_dask.core.blas import one_blas_thread
from tsar_dask.core.combination.combination import Combination
from tsar_dask.core.combination.compiling import expect
from tsar_dask.core.combination.context import FEW_READINGS, Context, Timeline
from tsar_dask.core.covariates.effects import Adjustment
from tsar_dask.core.distribution.copula import Copula
from tsar_dask.core.distribution.quantiles import KNOTS, Distribution
from tsar_dask.data.prefetch import mapped_ahead
from tsar_dask.model.finite import finite_series, require_finite
from tsar_dask.model.horizons import continued
from tsar_dask.model.inference import Inference, Window
from tsar_dask.model.parameters import Parameters
from tsar_dask.model.predictor import CELLS_AT_ONCE, Predictor
from tsar_dask.progress import tracked

OnFailure = Callable[[pd.Index], None]


class Combined(NamedTuple):
    mean: Array  # (cases, steps)
    quantiles: Array  # (scores, cases, steps)
    process_weight: Array  # (cases, steps)


class Forecaster(Predictor):
    def __init__(self, parameters: Parameters, on_failure: OnFailure) -> None:
        """`on_failure` is told of series that the combination fails on. They get the plain forecast."""
        super().__init__(parameters)
        self._on_failure = on_failure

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
        def of_all(window: Window) -> Inference:
            everyone = np.arange(len(self.targets))
            return Inference.join([self.infer(window, everyone[part]) for part in self._pieces(len(everyone), 1)])

        whole = continued(self, window, steps, of_all)
        whole.departures[window.odd] = np.nan
        return self._in_pieces(window, lambda part: whole.take(series[part]), len(series), scores, steps)

    def _pieces(self, count: int, steps: int) -> list[slice]:
        """Their size is round, so that they start with a store's chunks."""
        size = CELLS_AT_ONCE // (self.history + 64 * max(steps, self.future))
        return list(spans(count, 250 * (size // 250) or max(size, 16)))

    def _in_pieces(
        self, window: Window, plain: Callable[[slice], Inference], count: int, scores: Sequence[float], steps: int
    ) -> Iterator[Inference]:
        def finished(part: slice) -> Inference:
            with one_blas_thread:
                return self._finished(window, plain(part), scores)

        parts = self._pieces(count, steps)
        expect(count)
        return (
            map(finished, parts) if len(parts) == 1 else tracked("forecast", mapped_ahead(finished, parts), len(parts))
        )

    def _finished(self, window: Window, plain: Inference, scores: Sequence[float]) -> Inference:
        """Give the process's means their quantiles, or put the combination's distribution in their place."""
        result = replace(plain, unbounded=np.empty((len(plain.series), len(scores), plain.mean.shape[1])))
        # The combination has never seen a series' own future, unless that is always known.
        given = np.isfinite(window.readings.values[plain.series]) & ~self.available[plain.series]
        by_process = np.asarray(given[:, self.past :].any(axis=1)) | (self.parameters.combination is None)
        if not by_process.all():
            result = self._with_combination(window, result, ~by_process, scores)
            if (failed := ~finite_series(result.mean, result.unbounded) & ~by_process).any():
                self._on_failure(self.parameters.names[plain.series[failed]])
                result.mean[failed], result.common[failed] = plain.mean[failed], plain.common[failed]
                by_process |= failed
        if len(scores) and by_process.any():
            result.unbounded[by_process] = self.quantiles(window, plain.take(by_process), scores)
        require_finite("forecast", self.parameters.names, result.unbounded, series=plain.series)
        return result

    def _with_combination(self, window: Window, plain: Inference, wanted: Array, scores: Sequence[float]) -> Inference:
        series, steps, history = plain.series, plain.mean.shape[1], self.history
        timeline = self._timeline(window, series, steps)
        readings = timeline.values[:, :history]
        lower = self.lower_bounds(timeline.gain[:, :history] * readings + timeline.events[:, :history], series)
        has_history = np.count_nonzero(~np.isnan(readings), axis=1) >= FEW_READINGS
        is_constant = self.unlearned[series] & has_history & ~has_variation(readings)

        deviation = self._deviation_without_history(plain, timeline.error_scale) * ~is_constant[:, None]
        deviation *= timeline.gain[:, history:]
        if (doubt := self.doubt(window, plain)) is not None:
            deviation = np.hypot(deviation, doubt)
        # A series that the fit never saw move, and that has not moved since, stays where it is.
        resting = timeline.gain[:, history:] * np.fmax.reduce(readings, axis=1)[:, None] + timeline.events[:, history:]
        mean, common = np.where(is_constant[:, None], resting, plain.mean).clip(lower, plain.upper), plain.common.copy()
        quantiles = mean[:, None] + np.reshape(scores, (-1, 1)) * deviation[:, None]
        if len(cases := np.flatnonzero(wanted & has_history & ~is_constant)):
            origins, departures = np.full(len(cases), history - 1), plain.departures[cases]
            context = timeline.context(cases, origins, history, np.arange(steps), departures[:, :steps])
            combined = self._combined(
                context, departures, lower[cases], plain.upper[cases], scores, None if doubt is None else doubt[cases]
            )
            mean[cases], quantiles[cases] = combined.mean, combined.quantiles.swapaxes(0, 1)
            common[cases] *= combined.process_weight
        mean = np.where(plain.known, plain.mean, mean)
        quantiles = np.where(plain.known[:, None], mean[:, None], quantiles)
        return replace(plain, mean=mean, common=common, unbounded=quantiles, lower=np.minimum(lower, plain.lower))

    def _combined(
        self,
        context: Context,
        departures: Array,
        lower: Array,
        upper: Array,
        scores: Sequence[float],
        doubt: Array | None,
    ) -> Combined:
        combination = self.parameters.combination
        assert isinstance(combination, Combination)
        distribution, process_weight = combination.forecast(context, lower, upper, doubt)
        return Combined(distribution.mean, distribution.quantiles(scores), process_weight)

    def _timeline(self, window: Window, series: Array, steps: int) -> Timeline:
        """Return the history and the `steps` after it."""
        rows = slice(window.origin + 1 - self.history, window.origin + 1 + steps)
        inputs, (values, _, adjustment) = window.inputs, window.readings.take(series)
        earlier, within = slice(rows.start, window.origin + 1 - self.past), np.s_[:, : self.past + steps]
        parts = (
            [(inputs.read(earlier, series), self.adjustment(inputs, earlier, series))]
            if self.history > self.past
            else []
        )
        parts.append((values[within], adjustment.at(within)))
        if steps > self.future:
            later = slice(window.origin + 1 + self.future, rows.stop)
            parts.append((inputs.read(later, series), self.adjustment(inputs, later, series)))
        values, adjustment = (
            np.hstack([each for each, _ in parts]),
            Adjustment.join([each for _, each in parts], axis=1),
        )
        design, baselines = self.design(inputs, rows), self.parameters.baselines.take(series)
        timeline = Timeline.of(self.cleaned(values, adjustment, design, series), adjustment, baselines, design, steps)
        return replace(timeline, sigma=np.where(self.unlearned[series], 0.0, timeline.sigma))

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
