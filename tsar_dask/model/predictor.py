"""Inference at one origin, in pieces of series, reusing the factors of earlier windows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array, PerSeries, Selection, has_variation, observed_mean, ratio, spans
from tsar_dask.core.baselines.design import Design
from tsar_dask.core.blas import one_blas_thread
from tsar_dask.core.combination.combination import Combination
from tsar_dask.core.combination.features import FEW_READINGS
from tsar_dask.core.combination.timeline import Timeline, odd_windows
from tsar_dask.core.distribution.calibration import half_widths
from tsar_dask.core.process.posterior import Posterior
from tsar_dask.core.process.woodbury import Conditioner
from tsar_dask.data.notes import warn
from tsar_dask.data.prefetch import mapped_ahead
from tsar_dask.errors import TsarError, listing
from tsar_dask.model.finite import finite_series, require_finite
from tsar_dask.model.inputs import Inputs
from tsar_dask.model.parameters import Parameters
from tsar_dask.progress import tracked

KEPT_PATTERNS = 3
CELLS_AT_ONCE = 1 << 21
DESIGN_MARGIN = 512  # rows that are made beyond a request, for the next origins


@dataclass(frozen=True)
class Inference(PerSeries):
    series: Array
    past: Array  # (series, P): observed cells as given, the others inferred
    mean: Array  # (series, steps), likewise
    known: Array  # (series, steps): which of those were observed
    baseline: Array  # (series, steps), with the covariates' effects
    common: Array  # (series, steps)
    unbounded: Array  # (series, scores, steps): a quantile at each normal score that was asked for
    lower: Array  # (series, 1)
    upper: Array

    def bounded(self, values: Array) -> Array:
        """Hold values shaped (..., series, steps) within the bounds, which a known value may exceed."""
        return values.clip(np.minimum(self.lower, self.mean), np.maximum(self.upper, self.mean))

    @property
    def quantiles(self) -> Array:
        """Shaped (scores, series, steps)."""
        return self.bounded(self.unbounded.swapaxes(0, 1))


class Window(NamedTuple):
    """The P + F rows of all series around an origin, and what the Gaussian process makes of them."""

    inputs: Inputs
    origin: int
    layers: Array  # (1 + covariates, M, P + F), as given
    design: Design
    residuals: Array  # (M, rows that hold any)
    odd: Array  # (M,): the series that were left out
    posterior: Posterior
    factors: Array


class Slab(NamedTuple):
    """All rows of some inputs. Arrays are shaped (M, rows)."""

    values: Array  # as given
    baseline: Array  # with the covariates' effects
    scale: Array
    residuals: Array  # with gaps where a cell is wild


class UnusableCombination(TsarError):
    """The blend's forecast is not finite, though the plain one is."""


class Predictor:
    def __init__(self, parameters: Parameters, falls_back: bool = True) -> None:
        """Where the blend fails, a predictor that `falls_back` warns and gives the plain forecast."""
        self.falls_back = falls_back
        self.parameters, settings, stats = parameters, parameters.settings, parameters.stats
        self.past, self.future = settings.past, settings.future
        self.history = parameters.combination.history if parameters.combination else self.past
        self.available, self.targets = settings.available(parameters.names), settings.targets(parameters.names)
        self.lower, self.upper = settings.bounds(parameters.names, stats.never_negative > 0)
        self.unlearned = (stats.spread == 0) & settings.rules.follows_unlearned
        self._conditioners: dict[bytes, Conditioner] = {}
        self._latest: tuple[bytes, Posterior] | None = None
        self._designed: tuple[range, Design] | None = None

    def cleaned(self, layers: Array, design: Design, series: Selection = slice(None)) -> tuple[Array, Array | float]:
        """Return the values with gaps for infinite and wild cells and without the covariates' effects, and those."""
        effects = self.parameters.effects.take(series).of(layers[1:]) if len(layers) > 1 else 0.0
        clean = np.where(np.isinf(layers[0]), np.nan, layers[0] - effects)
        clean[self.parameters.fences.take(series).wild(clean, design.holidays)] = np.nan
        return clean, effects

    def design(self, inputs: Inputs, rows: slice) -> Design:
        """Return the design at some rows of the inputs."""
        start, stop, kept = inputs.first_row + rows.start, inputs.first_row + rows.stop, self._designed
        if kept is None or start not in kept[0] or stop - 1 not in kept[0]:
            # Only a caller who has come back for nearby rows is likely to come again.
            nearby = kept is not None and abs(start - kept[0].start) < 2 * DESIGN_MARGIN + self.history
            made = range(start, stop + DESIGN_MARGIN * nearby)
            self._designed = kept = made, self.parameters.seasons.design(np.array(made))
        return kept[1].at(slice(start - kept[0].start, stop - kept[0].start))

    def slab(self, inputs: Inputs) -> Slab:
        rows, baselines = slice(0, inputs.panel.rows), self.parameters.baselines
        layers, design = inputs.read_layers(rows), self.design(inputs, rows)
        clean, effects = self.cleaned(layers, design)
        baseline, scale = baselines.mean(design), baselines.scale(design)
        return Slab(layers[0], baseline + effects, scale, ratio(clean - baseline, scale, np.nan))

    def condition(self, inputs: Inputs, origin: int, hide_future: bool = False, whole: bool = False) -> Window:
        """Infer the factors from all series. `whole` expects observations in all rows of the window."""
        rows = slice(origin + 1 - self.past, origin + 1 + self.future)
        design = self.design(inputs, slice(origin + 1 - self.history, rows.stop)).at(
            slice(self.history - self.past, None)
        )
        layers = inputs.read_layers(rows)
        if hide_future:
            layers[0][~self.available] = np.nan
        last_seen = np.flatnonzero(~np.isnan(layers[0]).all(axis=0)).max(initial=0)
        seen = slice(layers.shape[2] if whole else max(last_seen + 1, self._usual_rows))
        residuals = np.empty((layers.shape[1], seen.stop))
        for part in spans(len(residuals), CELLS_AT_ONCE // layers.shape[2] + 1):
            clean, _ = self.cleaned(layers[:, part], design, part)
            residuals[part] = self.parameters.baselines.take(part).normalize(clean[:, seen], design.at(seen))
        odd = np.zeros(len(residuals), dtype=bool)
        if self.parameters.combination:
            odd = odd_windows(residuals[:, : self.past]) | self.unlearned
            residuals[odd] = np.nan
        observed = np.pad(~np.isnan(residuals), ((0, 0), (0, layers.shape[2] - seen.stop)))
        try:
            posterior = self._posterior(observed, whole)
            return Window(inputs, origin, layers, design, residuals, odd, posterior, posterior.factors(residuals))
        except np.linalg.LinAlgError:
            raise TsarError("The kernel is singular for this window. Fit with a larger regularization.") from None

    def infer(self, window: Window, series: Array, scores: Sequence[float] = (), steps: int | None = None) -> Inference:
        """Infer some series' past gaps and first `steps` future rows, with a quantile at each normal score."""
        steps, layers, design = steps or self.future, window.layers[:, series], window.design
        baselines, future = self.parameters.baselines.take(series), np.s_[:, self.past : self.past + steps]
        clean, effects = self.cleaned(layers, design, series)
        baseline, scale = baselines.mean(design), baselines.scale(design)
        common, own = window.posterior.mean(window.residuals[series], series, window.factors)
        departures = scale * (common + own)
        # Where the baseline says nothing of a series, the window's own level is the best guess.
        adrift = self.unlearned[series] | window.odd[series]
        departures[adrift] = observed_mean(clean[adrift] - baseline[adrift])[:, None]
        baseline += effects

        observed, lower, upper = np.isfinite(layers[0]), self.lower[series, None], self.upper[series, None]
        filled = np.where(observed, layers[0], (baseline + departures).clip(lower, upper))
        unbounded = np.empty((len(series), len(scores), steps))
        parts = (filled[future], observed[future], baseline[future], (scale * common)[future], unbounded)
        plain = Inference(series, filled[:, : self.past], *parts, lower, upper)
        # The blend has never seen a series' own future, unless that is always known.
        by_process = (observed & ~self.available[series])[:, self.past :].any(axis=1) | (
            self.parameters.combination is None
        )
        if len(scores) and by_process.any():
            deviations = self._process_deviations(window, plain.take(by_process), scores)
            unbounded[by_process] = plain.mean[by_process, None] + deviations
        names = self.parameters.names
        require_finite("forecast", names, filled, series=series)
        result = plain
        if self.parameters.combination:
            departures = np.where(window.odd[series, None], np.nan, departures[:, self.past :])
            result = self._blended(self.parameters.combination, window, plain, departures, ~by_process, scores)
            if (failed := ~finite_series(result.mean, result.unbounded) & ~by_process).any():
                self._fall_back(window, plain.take(failed), scores, result, failed)
        require_finite("forecast", names, result.unbounded, series=series)
        return result

    def _fall_back(
        self, window: Window, plain: Inference, scores: Sequence[float], result: Inference, failed: Array
    ) -> None:
        if not self.falls_back:
            raise UnusableCombination
        warn(
            f"The learned combination gives no finite forecast of {listing(self.parameters.names[plain.series])}, so "
            "the baseline and the Gaussian process alone are used. Look for extreme readings."
        )
        result.mean[failed] = plain.mean
        if len(scores):
            result.unbounded[failed] = plain.mean[:, None] + self._process_deviations(window, plain, scores)

    def infer_in_pieces(
        self, window: Window, series: Array, scores: Sequence[float] = (), steps: int | None = None
    ) -> Iterator[Inference]:
        """Infer a few pieces of series at a time. Their size is round, so that they start with a store's chunks."""
        size = CELLS_AT_ONCE // (self.history + 64 * self.future)
        parts = list(spans(len(series), 250 * (size // 250) or max(size, 16)))
        if len(parts) == 1:
            yield self.infer(window, series, scores, steps)
            return

        def infer(part: slice) -> Inference:
            with one_blas_thread:
                return self.infer(window, series[part], scores, steps)

        yield from tracked("forecast", mapped_ahead(infer, parts), len(parts))

    def _process_deviations(self, window: Window, inference: Inference, scores: Sequence[float]) -> Array:
        future = np.s_[:, self.past : self.past + inference.mean.shape[1]]
        variance = np.where(inference.known, 0.0, window.posterior.variance(inference.series)[future])
        scale = self.parameters.baselines.take(inference.series).error_scale(window.design)[future] * ~inference.known
        table = np.array(self.parameters.tuning.interval_multipliers)[: variance.shape[1]]
        return np.stack([np.sign(score) * scale * half_widths(variance, table, abs(score)) for score in scores], axis=1)

    def _blended(
        self,
        blend: Combination,
        window: Window,
        plain: Inference,
        departures: Array,
        wanted: Array,
        scores: Sequence[float],
    ) -> Inference:
        series, steps, history = plain.series, np.arange(plain.mean.shape[1]), self.history
        rows = slice(window.origin + 1 - history, window.origin + 1 + self.future)
        earlier = window.inputs.read_layers(slice(rows.start, window.origin + 1 - self.past), series)
        layers, design = np.concatenate([earlier, window.layers[:, series]], axis=2), self.design(window.inputs, rows)
        baselines = self.parameters.baselines.take(series)
        timeline = Timeline.of(*self.cleaned(layers, design, series), baselines, design, self.future)
        timeline = replace(timeline, sigma=np.where(self.unlearned[series], 0.0, timeline.sigma))

        readings = timeline.values[:, :history]
        has_history = np.count_nonzero(~np.isnan(readings), axis=1) >= FEW_READINGS
        varies = has_variation(readings)
        cases = np.flatnonzero(wanted & has_history & (varies | ~self.unlearned[series]))
        deviation = self._deviation_without_history(plain, timeline.error_scale[:, steps], has_history)
        quantiles = plain.mean[:, None] + np.reshape(scores, (-1, 1)) * deviation[:, None]
        mean = plain.mean.copy()
        if len(cases):
            origins, lower = np.full(len(cases), history - 1), self.lower[series[cases]]
            context = timeline.context(cases, origins, history, steps, departures[cases], lower)
            blended = blend(context, self.future, scores)
            mean[cases] = (blended.mean + context.events).clip(plain.lower[cases], plain.upper[cases])
            quantiles[cases] = (blended.quantiles + context.events).swapaxes(0, 1)
        mean = np.where(plain.known, plain.mean, mean)
        quantiles = np.where(
            wanted[:, None, None], np.where(plain.known[:, None], mean[:, None], quantiles), plain.unbounded
        )
        return replace(plain, mean=mean, unbounded=quantiles)

    def _deviation_without_history(self, plain: Inference, error_scale: Array, has_history: Array) -> Array:
        """A series that the fit has hardly seen either may be anything that the panel's series are."""
        readings = self.parameters.stats.observed[plain.series, None]
        spread, size = self._typical_spread_and_size
        unknown = np.maximum(np.abs(plain.mean) / 2, np.where(readings > 0, 2 * spread, 2 * spread + size))
        is_constant = (self.unlearned[plain.series] & has_history)[:, None]
        return np.where(is_constant, 0.0, np.where(readings < FEW_READINGS, unknown, error_scale))

    @cached_property
    def _typical_spread_and_size(self) -> tuple[float, float]:
        stats = self.parameters.stats
        if not (varies := stats.spread > 0).any():
            return 1.0, 1.0
        sizes = np.abs(self.parameters.baselines.coefficients[varies, 0])
        return float(np.median(stats.spread[varies])), float(np.median(sizes))

    @cached_property
    def _usual_rows(self) -> int:
        return int(np.flatnonzero(self.available.any(axis=0))[-1]) + 1

    def _posterior(self, observed: Array, whole: bool) -> Posterior:
        key, latest = np.packbits(observed).tobytes(), self._latest
        if latest is None or latest[0] != key:
            # Known future values widen the usual pattern; all else that is missing is a gap in it.
            ahead = observed & ~self.available
            rows_reached = np.flip(np.logical_or.accumulate(np.flip(ahead.any(axis=0))))
            available = self.available | whole | np.outer(ahead.any(axis=1), rows_reached)
            self._latest = latest = key, Posterior(self._conditioner(available), observed)
        return latest[1]

    def _conditioner(self, available: Array) -> Conditioner:
        key = np.packbits(available).tobytes()
        kernel, regularization = self.parameters.kernel, self.parameters.tuning.chosen["regularization"]
        conditioner = self._conditioners.pop(key, None) or Conditioner(kernel, regularization, available)
        by_last_use = [*self._conditioners.items(), (key, conditioner)]
        self._conditioners = dict(by_last_use[-KEPT_PATTERNS:])
        return conditioner
