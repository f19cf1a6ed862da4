"""The baseline and the Gaussian process at one origin, reusing the factors of earlier windows."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array, Selection, observed_mean, ratio, spans
from tsar_dask.core.baselines.design import Design
from tsar_dask.core.distribution.calibration import extended_variance, half_widths
from tsar_dask.core.process.odd_windows import odd_windows
from tsar_dask.core.process.posterior import Posterior
from tsar_dask.core.process.woodbury import Conditioner
from tsar_dask.errors import TsarError
from tsar_dask.model.finite import require_finite
from tsar_dask.model.inference import Inference, Window
from tsar_dask.model.inputs import Inputs
from tsar_dask.model.parameters import Parameters

KEPT_PATTERNS = 3
CELLS_AT_ONCE = 1 << 21
LEAST_NEGATIVE = 1e-9  # in a series' standard deviations; less may be rounding
DESIGN_MARGIN = 512  # rows that are made beyond a request, for the next origins


class Slab(NamedTuple):
    """All rows of some inputs. Arrays are shaped (M, rows)."""

    values: Array  # as given
    baseline: Array  # with the covariates' effects
    scale: Array
    residuals: Array  # with gaps where a cell is wild


class Predictor:
    def __init__(self, parameters: Parameters) -> None:
        self.parameters, settings, stats = parameters, parameters.settings, parameters.stats
        self.past, self.future = settings.past, settings.future
        self.history = parameters.combination.history if parameters.combination else self.past
        self.available, self.targets = settings.available(parameters.names), settings.targets(parameters.names)
        self.lower, self.upper = settings.bounds(parameters.names, stats.never_negative > 0)
        self._has_learned_bound = np.isnan(settings.given_lower(parameters.names))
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
        if combination := self.parameters.combination:
            odd = odd_windows(residuals[:, : self.past], combination.odd_size) | self.unlearned
            residuals[odd] = np.nan
        observed = np.pad(~np.isnan(residuals), ((0, 0), (0, layers.shape[2] - seen.stop)))
        try:
            posterior = self._posterior(observed, whole)
            factors = posterior.factors(residuals)
        except np.linalg.LinAlgError:
            raise TsarError("The kernel is singular for this window. Fit with a larger regularization.") from None
        return Window(inputs, origin, hide_future, layers, design, residuals, odd, posterior, factors)

    def infer(self, window: Window, series: Array, steps: int | None = None) -> Inference:
        """Infer the means of some series' past gaps and first `steps` future rows."""
        steps, layers, design = steps or self.future, window.layers[:, series], window.design
        baselines, future = self.parameters.baselines.take(series), np.s_[:, self.past : self.past + steps]
        clean, effects = self.cleaned(layers, design, series)
        baseline, scale = baselines.mean(design), baselines.scale(design)
        common, own = (scale * each for each in window.posterior.mean(window.residuals[series], series, window.factors))
        # Where the baseline says nothing of a series, the window's own level is the best guess.
        adrift = self.unlearned[series] | window.odd[series]
        common[adrift], own[adrift] = 0.0, observed_mean(clean[adrift] - baseline[adrift])[:, None]
        baseline += effects

        known, lower, upper = (
            np.isfinite(layers[0]),
            self.lower_bounds(clean + effects, series),
            self.upper[series, None],
        )
        filled = np.where(known, layers[0], (baseline + common + own).clip(lower, upper))
        require_finite("forecast", self.parameters.names, filled, series=series)
        departures = np.where(window.odd[series, None], np.nan, (common + own)[:, self.past :])
        parts = (filled[future], known[future], baseline[future], common[future], departures)
        return Inference(series, filled[:, : self.past], *parts, np.empty((len(series), 0, steps)), lower, upper)

    def quantiles(self, window: Window, inference: Inference, scores: Sequence[float]) -> Array:
        """Return the process's own, shaped (series, scores, steps)."""
        steps, baselines = inference.mean.shape[1], self.parameters.baselines.take(inference.series)
        within = min(steps, self.future)
        variance = window.posterior.variance(inference.series)[:, self.past : self.past + within]
        variance = extended_variance(np.where(inference.known[:, :within], 0.0, variance), steps)
        table = np.array(self.parameters.tuning.interval_multipliers)[np.arange(steps).clip(max=within - 1)]
        design = self.design(window.inputs, slice(window.origin + 1, window.origin + 1 + steps))
        scale = baselines.error_scale(design) * ~inference.known
        deviations = [np.sign(score) * scale * half_widths(variance, table, abs(score)) for score in scores]
        return inference.mean[:, None] + np.stack(deviations, axis=1)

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
