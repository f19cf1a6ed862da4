"""What the network sees of a forecast: the candidates, their track record, and the sizes of recent changes.

All is in units of a local scale, so that one network serves series of any size, and series that it never saw.
Saved models call features by name. To change a formula, add it under a new name.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from tsar_dask.core.arrays import Array, ratio
from tsar_dask.core.combination.candidates import Targets, forecasts
from tsar_dask.core.combination.config import Config
from tsar_dask.core.combination.context import Context
from tsar_dask.core.combination.history import History, uniform
from tsar_dask.core.combination.track_record import track_record


@dataclass(frozen=True)
class Cells:
    """Forecasts to be combined. The last axis runs over cases, and within them over steps."""

    features: Array  # (features, cells)
    deviations: Array  # (candidates, cells): from the anchor, in local scales. The first is the Gaussian process
    prior_logits: Array  # (candidates, cells), with the track record counted in
    anchor: Array  # (cells,): the candidates' average under the prior weights, in the series' units
    scale: Array  # (cells,)

    def take(self, cells: Array | slice) -> Self:
        """Cells stay side by side in memory, which indexing by an array would not leave them."""
        arrays = (getattr(self, each.name) for each in fields(self))
        return type(self)(*(each[..., cells] if isinstance(cells, slice) else each.take(cells, -1) for each in arrays))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, each.name) for part in parts], axis=-1) for each in fields(cls)))


@dataclass(frozen=True)
class Evidence:
    """What features are made from. Arrays broadcast to (steps, cases)."""

    config: Config
    history: History
    lead: Array
    scale: Array
    anchor: Array
    events: Array
    sigma: Array
    seasonal_scale: Array  # of the residuals, relative to their size over all seasons
    disagreement: Array  # the candidates' mean distance from the anchor
    latest_error: Array

    def size(self, magnitude: Array) -> Array:
        """log(magnitude / scale), within limits; 0 where it is unknown."""
        least, most = self.config.size_range
        return np.nan_to_num(np.log(np.minimum(magnitude / self.scale + least, most)), copy=False)

    def change(self, measure: Callable[[Config], "Change"]) -> Array:
        of_residuals, lag, span = measure(self.config)
        line = self.history.residuals if of_residuals else self.history.values
        return self.size(self.history.change(line, lag, span, self.config.measured_rows))

    @property
    def trained_lead(self) -> Array:
        """Beyond the horizon only the track record knows the lead."""
        return np.minimum(self.lead, self.config.horizon)

    @property
    def level(self) -> Array:
        return self.history.last + self.history.values.mean(
            np.array([[self.history.rows - 1]]), self.config.recent_rows
        )


class Change(NamedTuple):
    """The mean of |x[t] − x[t − lag]| over the last `span` rows."""

    of_residuals: bool
    lag: int
    span: int


CHANGES: dict[str, Callable[[Config], Change]] = {
    "step": lambda config: Change(False, 1, config.recent_rows),
    "usual stride": lambda config: Change(False, config.stride, config.history),
    "seasonal change": lambda config: Change(False, config.season, config.recent_rows),
    "moment's residual step": lambda config: Change(True, 1, config.moment),
    "season's residual step": lambda config: Change(True, 1, config.season),
    "residual step": lambda config: Change(True, 1, config.recent_rows),
}

# Factors and offsets only bring each to about a mean of 0 and a spread of 1.
FEATURES: dict[str, Callable[[Evidence], Array]] = {
    "lead": lambda of: 2 * of.trained_lead / of.config.horizon - 1,
    "log lead": lambda of: 2 * np.log(of.trained_lead) / np.log(of.config.horizon + 1) - 1.3,
    "inverse lead": lambda of: 1 / of.trained_lead,
    "zeros": lambda of: 2 * np.mean(of.history.values.values[-of.config.recent_rows :] == -of.history.last, axis=0),
    "events": lambda of: np.arcsinh(of.events / of.scale),
    "seasonal scale": lambda of: 2 * np.log(of.seasonal_scale),
    "sigma": lambda of: of.size(of.sigma),
    "level": lambda of: of.size(np.abs(of.anchor)) / 2 - 1,
    "relative level": lambda of: of.size(np.abs(of.anchor)) - of.size(np.abs(of.level)),
    "disagreement": lambda of: of.size(of.disagreement),
    "latest error": lambda of: 2 * of.size(of.latest_error),
    **{name: partial(Evidence.change, measure=measure) for name, measure in CHANGES.items()},
}


def cells_of(context: Context, config: Config) -> Cells:
    history = History.of(context, config)
    lead, origin = uniform(context.steps.T + 1 + history.age), np.array([[history.rows - 1]])
    simple = forecasts(Targets(history, config, origin, lead, history.gain * context.baseline.T))
    is_absent = np.isnan(context.process.T)
    process = np.where(is_absent, 0.0, context.process.T - history.last)
    candidates = np.concatenate([process[None], simple])
    record = _with_process(track_record(history, config, lead, context.sigma), simple - process, config)

    handicaps = np.tensordot(config.sharpness, record, axes=1)
    logits = handicaps.min(axis=0) - handicaps
    logits[0, is_absent] = -np.inf
    logits -= _dissent(logits, candidates, record[1])
    weights = softmax(logits)

    def average(by_candidate: Array) -> Array:
        return np.einsum("ksc,ksc->sc", weights, by_candidate)

    seasonal = ratio(context.error_scale.T, context.sigma, 1.0)
    anchor, scale = average(candidates), np.exp(average(record[0])) * seasonal**config.seasonal_power
    deviations = (candidates - anchor) / scale
    deviations[0, is_absent] = 0

    anchor += history.last
    sizes = (history.gain * context.sigma, seasonal, scale * average(np.abs(deviations)), np.exp(average(record[1])))
    events = context.events.T + (context.gain.T - 1) * anchor
    evidence = Evidence(config, history, lead, scale, anchor, events, *sizes)
    named = np.stack([np.broadcast_to(FEATURES[name](evidence), scale.shape) for name in config.features])
    arrays = (np.concatenate([named, np.arcsinh(deviations)]), deviations, logits, anchor, scale)
    return Cells(*(each.mT.reshape(*each.shape[:-2], -1) for each in arrays))


def softmax(logits: Array) -> Array:
    """Along the first axis."""
    weights = np.exp(logits - logits.max(axis=0))
    weights /= weights.sum(axis=0)
    return weights


def _dissent(logits: Array, candidates: Array, latest_record: Array) -> Array:
    """A candidate far from the others is probably wrong, whatever its record. Two rounds approach a robust average."""
    weights, divisors = softmax(logits), np.ones(1)
    unit = np.exp(np.einsum("ksc,ksc->sc", weights, latest_record))
    for _ in range(2):
        shares = weights / divisors
        divisors = 1 + np.abs(candidates - np.einsum("ksc,ksc->sc", shares, candidates) / shares.sum(axis=0)) / unit
    return np.log(divisors)


def _with_process(record: Array, distances: Array, config: Config) -> Array:
    """The process is not replayed. It counts as good as any candidate, but for its distance d from that one:

    record² = min over the candidates of (their record² + (distance_weight · d)²)
    """
    squares = np.exp(2 * record) + np.square(config.distance_weight * distances)
    return np.concatenate([np.log(squares.min(axis=1, keepdims=True)) / 2, record], axis=1)
