"""The baseline and the Gaussian process at one origin, reusing the factors of earlier windows."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from tsar_dask.core.arrays import Array, Selection, observed_mean, padded, ratio, spans
from tsar_dask.core.baselines.design import Design
from tsar_dask.core.covariates.effects import Adjustment, Effects
from tsar_dask.core.distribution.calibration import extended_variance, half_widths
from tsar_dask.core.distribution.quantiles import widened
from tsar_dask.core.process.odd_windows import odd_windows
from tsar_dask.core.process.posterior import Posterior
from tsar_dask.core.process.woodbury import Conditioner, Mean
from tsar_dask.core.process_settings import one_blas_thread
from tsar_dask.data.machine import machine_cores
from tsar_dask.data.prefetch import mapped_ahead
from tsar_dask.errors import TsarError
from tsar_dask.model.finite import require_finite
from tsar_dask.model.forecasting.inference import Inference, Readings, Shared, Window
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.parameters import Parameters

KEPT_PATTERNS = 3
MOST_THREADS = 32  # beyond which they wait for the interpreter
WINDOW_CELLS = 1 << 18  # that are screened at once
LEAST_NEGATIVE = 1e-9  # in a series' standard deviations; less may be rounding
RECENT_ROWS = 7  # at least, or a season: those against which an effect is uncertain
DESIGN_MARGIN = 512  # rows that are made beyond a request, for the next origins


class Slab(NamedTuple):
    """All rows of some inputs. Arrays are shaped (M, rows)."""

    values: Array  # as given
    baseline: Array  # with the covariates' effects
    scale: Array
    residuals: Array  # with gaps where a cell is wild
    adjustment: Adjustment


class Predictor:
    def __init__(self, parameters: Parameters) -> None:
        self.parameters, settings, stats = parameters, parameters.settings, parameters.stats
        self.past, self.future = settings.past, settings.future
        self.history, self.margins = parameters.history, parameters.margins
        self.available, self.targets = settings.available(parameters.names), settings.targets(parameters.names)
        self.lower, self.upper = settings.bounds(parameters.names, stats.never_negative > 0)
        self._has_learned_bound = np.isnan(settings.given_lower(parameters.names))
        self.unlearned = (stats.spread == 0) & settings.rules.follows_unlearned
        effects = parameters.effects
        self.recent_rows = max(effects.basis.season, RECENT_ROWS) if isinstance(effects, Effects) else 0
        self.threads = min(machine_cores(), MOST_THREADS)
        self._conditioners: dict[bytes, Conditioner] = {}
        self._latest: tuple[bytes, Posterior] | None = None
        self._designed: tuple[range, Design] | None = None
        self._shared: dict[int, Shared] = {}  # by origin on the model's grid, if these series are a part of a panel

    def part(self, series: Array, shared: dict[int, Shared]) -> Self:
        """Return a predictor of some series that is small enough to send, and infers them as this one would."""
        part = copy(self)
        for name in ("available", "targets", "lower", "upper", "_has_learned_bound", "unlearned"):
            setattr(part, name, getattr(self, name)[series])
        part.parameters, part._conditioners, part._latest, part._designed = self.parameters.take(series), {}, None, None
        part._shared = {origin: each._replace(odd=each.odd[series]) for origin, each in shared.items()}
        return part

    def read(self, inputs: Inputs, rows: slice, series: Selection = slice(None)) -> Readings:
        values, adjustment = inputs.read(rows, series), self.adjustment(inputs, rows, series)
        return Readings(
            values, self.cleaned(values, adjustment, self.design(inputs, rows).holidays, series), adjustment
        )

    def cleaned(self, values: Array, adjustment: Adjustment, holidays: Array | None, series: Selection) -> Array:
        """Take the effects out of some values, and make gaps of the infinite and the wild."""
        usual = adjustment.removed(values)
        usual[np.isinf(usual)] = np.nan
        usual[self.parameters.fences.take(series).wild(usual, holidays)] = np.nan
        return usual

    def adjustment(self, inputs: Inputs, rows: slice, series: Selection) -> Adjustment:
        effects = self.parameters.effects
        return (
            effects.take(series).adjustment(inputs.conditions(self.parameters, rows, series))
            if effects
            else Adjustment()
        )

    def effect_error(self, inputs: Inputs, origin: int, inference: Inference) -> Array | None:
        """Return the standard deviation of each forecast's effects, in the series' units."""
        if not isinstance(effects := self.parameters.effects, Effects):
            return None
        effects, recent = effects.take(inference.series), self.recent_rows
        rows = slice(origin + 1 - recent, origin + 1 + inference.mean.shape[1])
        conditions, units = inputs.conditions(self.parameters, rows, inference.series), effects.own.units[:, None]
        is_closed = effects.basis.closed(conditions.covariates[..., conditions.rows], effects.own.closes)[:, recent:]
        sizes = np.where(units > 0, units, np.abs(inference.mean))
        return effects.standard_error(conditions, recent) * sizes * ~(is_closed | inference.known)

    def lower_bounds(self, readings: Array, series: Selection = slice(None)) -> Array:
        """A bound that the fit has only inferred yields to the readings; shaped (series, 1)."""
        is_negative = np.fmin.reduce(readings, axis=1) < -LEAST_NEGATIVE * self.parameters.stats.spread[series]
        return np.where(self._has_learned_bound[series] & is_negative, -np.inf, self.lower[series])[:, None]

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
        (values, usual, adjustment), design = self.read(inputs, rows), self.design(inputs, rows)
        baseline, scale = baselines.mean(design), baselines.scale(design)
        residuals = ratio(usual - baseline, scale, np.nan)
        return Slab(values, adjustment.applied(baseline), adjustment.gain * scale, residuals, adjustment)

    @staticmethod
    def pieces(inputs: Inputs, count: int, size: int) -> list[slice]:
        """Cut series into pieces of about that size. They hold whole chunks of a store, unless those are far wider."""
        chunk = inputs.panel.values.chunks[0]
        return list(spans(count, max(size // chunk, 1) * chunk if chunk <= 4 * size else max(size, 16)))

    def window_rows(self, origin: int) -> slice:
        return slice(origin + 1 - self.past, origin + 1 + self.future)

    def condition(
        self, inputs: Inputs, origin: int, hide_future: bool = False, whole: bool = False, values: Array | None = None
    ) -> Window:
        """Infer the factors from all series. `whole` expects observations in all rows of the window.

        `values` are those of the window, if they have been read already.
        """
        rows, inputs = self.window_rows(origin), inputs if whole else inputs.seen_from(origin)
        design = self.design(inputs, slice(origin + 1 - self.history, rows.stop)).at(
            slice(self.history - self.past, None)
        )
        count, length = self.available.shape
        parts = self.pieces(inputs, count, WINDOW_CELLS // (length + sum(self.margins)))
        held = self._held(
            lambda part: inputs.read(rows, part) if values is None else values[part], parts, hide_future, whole
        )
        residuals, seen = np.empty(held.shape), slice(held.shape[1])

        def normalize(part: slice) -> Adjustment:
            adjustment = self.adjustment(inputs, rows, part)
            usual = self.cleaned(padded(held[part], length), adjustment, design.holidays, part)
            with one_blas_thread:
                residuals[part] = self.parameters.baselines.take(part).normalize(usual[:, seen], design.at(seen))
            return adjustment

        adjustments = list(mapped_ahead(normalize, parts, self.threads))
        shared = self._shared.get(inputs.first_row + origin)
        residuals[odd := shared.odd if shared else self.odd(residuals)] = np.nan
        observed = np.pad(~np.isnan(residuals), ((0, 0), (0, length - seen.stop)))
        try:
            posterior = self._posterior(observed, whole)
            factors = shared.factors if shared else posterior.factors(residuals)
        except np.linalg.LinAlgError:
            raise TsarError("The kernel is singular for this window. Fit with a larger regularization.") from None
        adjustment = Adjustment.join(adjustments)
        return Window(inputs, origin, hide_future, held, adjustment, design, odd, posterior, factors)

    def _held(self, read: Callable[[slice], Array], parts: list[slice], hide_future: bool, whole: bool) -> Array:
        """Read a window up to its last row with any value. In a wide panel, the empty future would double its size."""
        usual = self.past + self.future if whole else self._usual_rows
        values = np.empty((len(self.available), usual))

        def later_rows(part: slice) -> Array:
            part_values = np.where(self.available[part], read(part), np.nan) if hide_future else read(part)
            values[part], last = (
                part_values[:, :usual],
                np.flatnonzero(~np.isnan(part_values).all(axis=0)).max(initial=0),
            )
            return part_values[:, usual : last + 1].copy()

        later = list(mapped_ahead(later_rows, parts, self.threads))
        further = max(each.shape[1] for each in later)
        return np.hstack([values, np.vstack([padded(each, further) for each in later])]) if further else values

    def odd(self, residuals: Array) -> Array:
        """Mark the windows, shaped (series, rows, ...), that the process leaves out."""
        if (combination := self.parameters.combination) is None:
            return np.zeros(residuals[:, 0].shape, dtype=bool)
        return (odd_windows(residuals[:, : self.past], combination.odd_size).T | self.unlearned).T

    def infer(self, window: Window, series: Array, steps: int | None = None) -> Inference:
        """Infer the means of some series' past gaps and first `steps` future rows."""
        values, adjustment, design = window.values_of(series), window.adjustment.at(series), window.design
        readings = Readings(values, self.cleaned(values, adjustment, design.holidays, series), adjustment)
        baselines = self.parameters.baselines.take(series)
        baseline, scale, odd = baselines.mean(design), baselines.scale(design), window.odd[series]
        residuals = np.where(odd[:, None], np.nan, ratio(readings.usual - baseline, scale, np.nan))
        mean = window.posterior.mean(residuals, series, window.factors)
        in_units = Mean(scale * mean.common, scale * mean.own)
        return self.inferred(series, readings, baseline, in_units, odd, steps or self.future)

    def inferred(
        self, series: Array, readings: Readings, baseline: Array, mean: Mean, odd: Array, steps: int
    ) -> Inference:
        """Finish windows, given the process's `mean` in the series' units. A series may come more than once."""
        (values, usual, adjustment), (common, own), future = readings, mean, np.s_[:, self.past : self.past + steps]
        # Where the baseline says nothing of a series, the window's own level is the best guess.
        adrift = self.unlearned[series] | odd
        common[adrift], own[adrift] = 0.0, observed_mean(usual[adrift] - baseline[adrift])[:, None]

        known, upper = np.isfinite(values), self.upper[series, None]
        lower = self.lower_bounds(adjustment.applied(usual), series)
        filled = np.where(known, values, adjustment.applied(baseline + common + own).clip(lower, upper))
        require_finite("forecast", self.parameters.names, filled, series=series)
        process_residuals = np.where(odd[:, None], np.nan, (common + own)[:, self.past :])
        parts = (
            filled[future],
            known[future],
            adjustment.applied(baseline)[future],
            (adjustment.gain * common)[future],
        )
        return Inference(
            series, filled[:, : self.past], *parts, process_residuals, np.empty((len(series), 0, steps)), lower, upper
        )

    def quantiles(self, window: Window, inference: Inference, scores: Sequence[float]) -> Array:
        """Return the process's own, shaped (series, scores, steps)."""
        steps, baselines = inference.mean.shape[1], self.parameters.baselines.take(inference.series)
        within = min(steps, self.future)
        shared = self._shared.get(window.inputs.first_row + window.origin)
        variance = window.posterior.variance(inference.series, shared.factor_covariance if shared else None)
        variance = variance[:, self.past : self.past + within]
        variance = extended_variance(np.where(inference.known[:, :within], 0.0, variance), steps)
        table = np.array(self.parameters.tuning.interval_multipliers)[np.arange(steps).clip(max=within - 1)]
        rows = slice(window.origin + 1, window.origin + 1 + steps)
        scale = baselines.error_scale(self.design(window.inputs, rows)) * ~inference.known
        scale *= self.adjustment(window.inputs, rows, inference.series).gain
        deviations = [np.sign(score) * scale * half_widths(variance, table, abs(score)) for score in scores]
        quantiles, effect_error = (
            inference.mean + np.stack(deviations),
            self.effect_error(window.inputs, window.origin, inference),
        )
        return (
            quantiles if effect_error is None else widened(quantiles, inference.mean, scores, effect_error)
        ).swapaxes(0, 1)

    @cached_property
    def _usual_rows(self) -> int:
        return max(int(np.flatnonzero(self.available.any(axis=0))[-1]) + 1, self.past)

    def _posterior(self, observed: Array, whole: bool) -> Posterior:
        key, latest = np.packbits(observed).tobytes(), self._latest
        if latest is None or latest[0] != key:
            # Known future values widen the usual pattern; all else that is missing is a gap in it.
            ahead = observed & ~self.available
            rows_reached = np.flip(np.logical_or.accumulate(np.flip(ahead.any(axis=0))))
            available = self.available | whole | np.outer(ahead.any(axis=1), rows_reached)
            self._latest = latest = key, Posterior(self.conditioner(available), observed)
        return latest[1]

    def conditioner(self, available: Array) -> Conditioner:
        key = np.packbits(available).tobytes()
        kernel, regularization = self.parameters.kernel, self.parameters.tuning.chosen["regularization"]
        conditioner = self._conditioners.pop(key, None) or Conditioner(kernel, regularization, available)
        by_last_use = [*self._conditioners.items(), (key, conditioner)]
        self._conditioners = dict(by_last_use[-KEPT_PATTERNS:])
        return conditioner
