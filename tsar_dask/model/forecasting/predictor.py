"""The baseline and the Gaussian process at one origin, reusing the factors of earlier windows."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from tsar_dask.core.arrays import Array, Selection, observed_mean, padded, ratio, spans
from tsar_dask.core.baselines.design import Design
from tsar_dask.core.covariates.effects import Adjustment
from tsar_dask.core.distribution.calibration import calibrated_errors, extended_variance
from tsar_dask.core.distribution.persistence import impulse_responses
from tsar_dask.core.distribution.quantiles import QuantileFunction
from tsar_dask.core.process.odd_windows import odd_windows
from tsar_dask.core.process.posterior import Posterior
from tsar_dask.core.process.woodbury import Conditioner, Mean
from tsar_dask.core.process_settings import one_blas_thread
from tsar_dask.core.support.cycles import Clock
from tsar_dask.data.machine import machine_cores
from tsar_dask.data.prefetch import mapped_ahead
from tsar_dask.errors import TsarError
from tsar_dask.model.finite import require_finite
from tsar_dask.model.forecasting.inference import Inference, Readings, Shared, Window
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.parameters import Parameters
from tsar_dask.model.widths import is_wide, representatives

KEPT_PATTERNS = 3
MOST_THREADS = 32  # beyond which they wait for the interpreter
LEAST_PIECE = 16  # series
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
    open_chances: Array | None


class Predictor:
    def __init__(self, parameters: Parameters) -> None:
        settings, stats = parameters.settings, parameters.stats
        self.parameters = parameters
        self.past, self.future = settings.past, settings.future
        self.history = parameters.history
        self.margins = parameters.margins
        self.available = settings.available(parameters.names)
        self.targets = settings.targets(parameters.names)
        self.lower, self.upper = settings.bounds(parameters.names, stats.never_negative > 0)
        self._has_learned_bound = np.isnan(settings.given_lower(parameters.names))
        self.unlearned = (stats.spread == 0) & settings.rules.follows_unlearned
        effects = parameters.effects
        self.recent_rows = max(effects.basis.season, RECENT_ROWS) if effects else 0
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
        part.parameters = self.parameters.take(series)
        part._conditioners = {}
        part._latest = part._designed = None
        part._shared = {
            origin: each if each.odd is None else each._replace(odd=each.odd[series]) for origin, each in shared.items()
        }
        return part

    def given(self, shared: dict[int, Shared]) -> Self:
        """Work on one block of a panel, beside others."""
        self._shared, self.threads = shared, 1
        return self

    def read(self, inputs: Inputs, rows: slice, series: Selection = slice(None)) -> Readings:
        values, design = inputs.read(rows, series), self.design(inputs, rows)
        return self.readings(values, self.adjustment(inputs, rows, series), design, series)

    def readings(self, values: Array, adjustment: Adjustment, design: Design, series: Selection) -> Readings:
        chances = self.open_chances(values, adjustment, design.clock, series)
        return self.cleaned(values, adjustment, chances, design.holidays, series)

    def open_chances(self, values: Array, adjustment: Adjustment, clock: Clock, series: Selection) -> Array | None:
        support = self.parameters.support
        return support.take(series).open_chances(values, clock, adjustment.is_closed) if support else None

    def cleaned(
        self, values: Array, adjustment: Adjustment, chances: Array | None, holidays: Array | None, series: Selection
    ) -> Readings:
        """Take the effects out of some values, and make gaps of the closed, the infinite and the wild."""
        if chances is not None:
            adjustment = adjustment.closing((chances < 1) & ~(np.abs(values) > 0))
        usual = adjustment.removed(values)
        usual[np.isinf(usual)] = np.nan
        usual[self.parameters.fences.take(series).wild(usual, holidays)] = np.nan
        return Readings(values, usual, adjustment, chances)

    def adjustment(self, inputs: Inputs, rows: slice, series: Selection) -> Adjustment:
        if self.parameters.effects is None:
            return Adjustment()
        return self.parameters.effects.take(series).adjustment(inputs.conditions(self.parameters, rows, series))

    def effect_error(self, inputs: Inputs, origin: int, inference: Inference) -> Array | None:
        """Return the standard deviation of each forecast's effects, in the series' units."""
        if self.parameters.effects is None:
            return None
        effects = self.parameters.effects.take(inference.series)
        rows = slice(origin + 1 - self.recent_rows, origin + 1 + inference.mean.shape[1])
        conditions = inputs.conditions(self.parameters, rows, inference.series)
        is_closed = effects.basis.closed(conditions.covariates[..., conditions.rows], effects.own.closes)
        units = effects.own.units[:, None]
        sizes = np.where(units > 0, units, np.abs(inference.mean))
        return effects.standard_error(conditions, self.recent_rows) * sizes * ~is_closed[:, self.recent_rows :]

    def impulse_responses(self, inputs: Inputs, origin: int, series: Array, steps: int) -> Array:
        """Return how long each series' errors last, shaped (series, steps)."""
        parts = self.recent_residuals(inputs, origin, series)
        return np.vstack([impulse_responses(lags, residuals, steps) for _, lags, residuals in parts])

    def recent_residuals(self, inputs: Inputs, origin: int, series: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield some series at a time, their kernel's autocovariances, and their history's normalized residuals."""
        rows = slice(origin + 1 - self.history, origin + 1)
        for part in self.pieces(inputs, len(series), WINDOW_CELLS // self.history):
            some = series[part]
            usual = self.read(inputs.seen_from(origin), rows, some).usual
            residuals = self.parameters.baselines.take(some).normalize(usual, self.design(inputs, rows))
            yield some, self.parameters.kernel.autocovariances(some), residuals

    def lower_bounds(self, readings: Array, series: Selection = slice(None)) -> Array:
        """A bound that the fit has only inferred yields to the readings; shaped (series, 1)."""
        is_negative = np.fmin.reduce(readings, axis=1) < -LEAST_NEGATIVE * self.parameters.stats.spread[series]
        return np.where(self._has_learned_bound[series] & is_negative, -np.inf, self.lower[series])[:, None]

    def design(self, inputs: Inputs, rows: slice) -> Design:
        """Return the design at some rows of the inputs."""
        start, stop = inputs.first_row + rows.start, inputs.first_row + rows.stop
        kept = self._designed
        if kept is None or start not in kept[0] or stop - 1 not in kept[0]:
            # Only a caller who has come back for nearby rows is likely to come again.
            nearby = kept is not None and abs(start - kept[0].start) < 2 * DESIGN_MARGIN + self.history
            made = range(start, stop + DESIGN_MARGIN * nearby)
            self._designed = kept = made, self.parameters.seasons.design(np.array(made))
        return kept[1].at(slice(start - kept[0].start, stop - kept[0].start))

    def slab(self, inputs: Inputs) -> Slab:
        rows = slice(0, inputs.panel.rows)
        values, usual, adjustment, chances = self.read(inputs, rows)
        design = self.design(inputs, rows)
        baseline = self.parameters.baselines.mean(design)
        scale = self.parameters.baselines.scale(design)
        residuals = ratio(usual - baseline, scale, np.nan)
        return Slab(values, adjustment.applied(baseline), adjustment.gain * scale, residuals, adjustment, chances)

    @staticmethod
    def pieces(inputs: Inputs, count: int, size: int) -> list[slice]:
        """Cut series into pieces of about that size. They hold whole chunks of a store, unless those are far wider."""
        chunk = inputs.panel.values.chunks[0]
        return list(spans(count, max(size // chunk, 1) * chunk if chunk <= 4 * size else max(size, LEAST_PIECE)))

    def window_rows(self, origin: int) -> slice:
        return slice(origin + 1 - self.past, origin + 1 + self.future)

    def condition(
        self, inputs: Inputs, origin: int, hide_future: bool = False, whole: bool = False, values: Array | None = None
    ) -> Window:
        """Infer the factors from all series. `whole` expects observations in all rows of the window.

        `values` are those of the window, if they have been read already.
        """
        rows = self.window_rows(origin)
        inputs = inputs if whole else inputs.seen_from(origin)
        # The history's design is made in the same go, since the combination will ask for it.
        design = self.design(inputs, slice(origin + 1 - self.history, rows.stop))
        design = design.at(slice(self.history - self.past, None))
        count, length = self.available.shape
        parts = self.pieces(inputs, count, WINDOW_CELLS // (length + sum(self.margins)))
        held = self._held(
            lambda part: inputs.read(rows, part) if values is None else values[part], parts, hide_future, whole
        )
        residuals = np.empty(held.shape)
        seen = slice(held.shape[1])

        def normalize(part: slice) -> Adjustment:
            adjustment = self.adjustment(inputs, rows, part)
            usual = self.readings(padded(held[part], length), adjustment, design, part).usual
            with one_blas_thread:
                residuals[part] = self.parameters.baselines.take(part).normalize(usual[:, seen], design.at(seen))
            return adjustment

        adjustments = list(mapped_ahead(normalize, parts, self.threads))
        shared = self._shared.get(inputs.first_row + origin)
        odd = shared.odd if shared and shared.odd is not None else self.odd(residuals)
        residuals[odd] = np.nan
        observed = np.pad(~np.isnan(residuals), ((0, 0), (0, length - seen.stop)))
        try:
            posterior = self._posterior(observed, whole)
            if shared is None and is_wide(count):
                some = representatives(self.parameters.names, self.parameters.settings)
                sample = self.part(some, {}).condition(
                    replace(inputs, columns=inputs.columns[some]),
                    origin,
                    hide_future,
                    whole,
                    padded(held[some], length),
                )
                shared = Shared(odd, sample.factors)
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
            values[part] = part_values[:, :usual]
            last = np.flatnonzero(~np.isnan(part_values).all(axis=0)).max(initial=0)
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
        readings = self.readings(window.values_of(series), window.adjustment.at(series), window.design, series)
        baselines = self.parameters.baselines.take(series)
        baseline, scale = baselines.mean(window.design), baselines.scale(window.design)
        odd = window.odd[series]
        residuals = np.where(odd[:, None], np.nan, ratio(readings.usual - baseline, scale, np.nan))
        mean = window.posterior.mean(residuals, series, window.factors)
        in_units = Mean(scale * mean.common, scale * mean.own)
        return self.inferred(series, readings, baseline, in_units, odd, steps or self.future)

    def inferred(
        self, series: Array, readings: Readings, baseline: Array, mean: Mean, odd: Array, steps: int
    ) -> Inference:
        """Finish windows, given the process's `mean` in the series' units. A series may come more than once."""
        values, usual, adjustment, _ = readings
        common, own = mean
        # Where the baseline says nothing of a series, the window's own level is the best guess.
        adrift = self.unlearned[series] | odd
        common[adrift], own[adrift] = 0.0, observed_mean(usual[adrift] - baseline[adrift])[:, None]

        known = np.isfinite(values)
        lower = self.lower_bounds(adjustment.applied(usual), series)
        upper = self.upper[series, None]
        filled = np.where(known, values, adjustment.applied(baseline + common + own).clip(lower, upper))
        require_finite("forecast", self.parameters.names, filled, series=series)
        future = np.s_[:, self.past : self.past + steps]
        return Inference(
            series=series,
            past=filled[:, : self.past],
            mean=filled[future],
            known=known[future],
            baseline=adjustment.applied(baseline)[future],
            common=(adjustment.gain * common)[future],
            process_residuals=np.where(odd[:, None], np.nan, (common + own)[:, self.past :]),
            lower=lower,
            upper=upper,
        )

    def errors(self, window: Window, inference: Inference) -> QuantileFunction:
        """Return the distribution of the process's errors, in the series' units."""
        series, steps = inference.series, inference.mean.shape[1]
        within = min(steps, self.future)
        shared = self._shared.get(window.inputs.first_row + window.origin)
        variance = window.posterior.variance(series, shared.factor_covariance if shared else None)
        variance = np.where(inference.known[:, :within], 0.0, variance[:, self.past : self.past + within])
        table = np.array(self.parameters.tuning.interval_multipliers)[np.arange(steps).clip(max=within - 1)]
        errors = calibrated_errors(extended_variance(variance, steps), table)

        rows = slice(window.origin + 1, window.origin + 1 + steps)
        scale = self.parameters.baselines.take(series).error_scale(self.design(window.inputs, rows))
        scale *= self.adjustment(window.inputs, rows, series).gain
        return replace(errors, values=scale * errors.values)

    @cached_property
    def _usual_rows(self) -> int:
        return max(int(np.flatnonzero(self.available.any(axis=0))[-1]) + 1, self.past)

    def _posterior(self, observed: Array, whole: bool) -> Posterior:
        key = np.packbits(observed).tobytes()
        latest = self._latest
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
        self._conditioners[key] = conditioner  # in place, since other predictors of this kernel share them
        for unused in list(self._conditioners)[:-KEPT_PATTERNS]:
            self._conditioners.pop(unused, None)
        return conditioner
