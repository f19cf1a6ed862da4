"""Inference on one window of raw values, reusing the factors of earlier windows."""

from dataclasses import dataclass

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean
from tsar_dask.core.baselines import Design
from tsar_dask.core.calibration import half_widths
from tsar_dask.core.conditioning import Conditioner, Posterior
from tsar_dask.errors import TsarError
from tsar_dask.model.parameters import Parameters

KEPT_PATTERNS = 3


@dataclass(frozen=True)
class Inference:
    """Arrays are shaped (series, P + F)."""

    values: Array  # observed cells as given, the others inferred
    observed: Array
    baseline: Array
    common: Array
    design: Design
    posterior: Posterior


class Predictor:
    def __init__(self, parameters: Parameters) -> None:
        self.parameters, settings, stats = parameters, parameters.settings, parameters.stats
        self.available, self.targets = settings.available(parameters.names), settings.targets(parameters.names)
        self.lower, self.upper = (
            bound[:, None] for bound in settings.bounds(parameters.names, stats.never_negative > 0)
        )
        self.unlearned = np.flatnonzero((stats.spread == 0) & settings.rules.follows_unlearned)
        self._conditioners: dict[bytes, Conditioner] = {}
        self._latest: tuple[bytes, Posterior] | None = None

    def cleaned(self, values: Array) -> Array:
        """Turn infinite and wild cells into gaps."""
        clean = np.where(np.isinf(values), np.nan, values)
        clean[self.parameters.fences.wild(clean)] = np.nan
        return clean

    def infer(self, values: Array, first_row: int, whole: bool = False) -> Inference:
        """Fill a window that starts at a row of the model's grid. `whole` expects observations in all its rows."""
        baselines = self.parameters.baselines
        design = self.parameters.seasons.design(first_row + np.arange(values.shape[1]))
        clean = self.cleaned(values)
        baseline, scale = baselines.mean(design), baselines.scale(design)
        residuals = np.divide(clean - baseline, scale, out=np.full(clean.shape, np.nan), where=scale > 0)
        try:
            posterior = self._posterior(~np.isnan(residuals), whole)
            common, own = posterior.mean(residuals)
        except np.linalg.LinAlgError:
            raise TsarError("The kernel is singular for this window. Fit with a larger regularization.") from None
        inferred = baseline + scale * (common + own)
        # The fit learned nothing of a series that was empty or constant, so the window's own level is the best guess.
        window_level = observed_mean(clean[self.unlearned] - baseline[self.unlearned])
        inferred[self.unlearned] = baseline[self.unlearned] + window_level[:, None]
        observed = np.isfinite(values)
        filled = np.where(observed, values, inferred.clip(self.lower, self.upper))
        return Inference(filled, observed, baseline, scale * common, design, posterior)

    def intervals(self, inference: Inference, levels: list[float]) -> list[tuple[Array, Array]]:
        """Return the lower and the upper ends at each level, shaped (series, F)."""
        if not levels:
            return []
        future = np.s_[:, self.parameters.settings.past :]
        known, centre = inference.observed[future], inference.values[future]
        variance = np.where(known, 0.0, inference.posterior.variance()[future])
        scale = np.where(known, 0.0, self.parameters.baselines.error_scale(inference.design)[future])
        table = np.array(self.parameters.tuning.interval_multipliers)
        widths = (scale * half_widths(variance, table, level) for level in levels)
        lower, upper = np.minimum(self.lower, centre), np.maximum(self.upper, centre)
        return [(np.maximum(centre - width, lower), np.minimum(centre + width, upper)) for width in widths]

    def _posterior(self, observed: Array, whole: bool) -> Posterior:
        key, latest = np.packbits(observed).tobytes(), self._latest
        if latest is None or latest[0] != key:
            # Known future values widen the usual pattern; all else that is missing is a gap in it.
            ahead = observed & ~self.available
            rows_reached = np.flip(np.logical_or.accumulate(np.flip(ahead.any(axis=0))))
            available = self.available | whole | np.outer(ahead.any(axis=1), rows_reached)
            self._latest = latest = key, self._conditioner(available).given(observed)
        return latest[1]

    def _conditioner(self, available: Array) -> Conditioner:
        key = np.packbits(available).tobytes()
        kernel, regularization = self.parameters.kernel, self.parameters.tuning.chosen["regularization"]
        conditioner = self._conditioners.pop(key, None) or Conditioner(kernel, regularization, available)
        by_last_use = [*self._conditioners.items(), (key, conditioner)]
        self._conditioners = dict(by_last_use[-KEPT_PATTERNS:])
        return conditioner


def checked_levels(level: object) -> list[float]:
    try:
        levels = sorted(set(np.ravel(np.array([] if level is None else level, dtype=float)).tolist()))
    except (TypeError, ValueError):
        levels = [np.nan]
    if not all(1 <= each < 100 for each in levels):
        raise TsarError(f"level cannot be {level!r}. Give percentages from 1 to below 100, such as [80, 95].")
    return levels
