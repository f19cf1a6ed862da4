"""The blend: a learned average of the Gaussian process and some rules of thumb, behind the combination's interface."""

from dataclasses import dataclass, replace

import numpy as np

from tsar_dask.core.arrays import Array, ratio, spans
from tsar_dask.core.combination.combination import Combined
from tsar_dask.core.combination.context import Context
from tsar_dask.core.distribution.predictive import Predictive
from tsar_dask.core.distribution.quantiles import QuantileFunction
from tsar_dask.model.saved.format2.candidates import Cycle
from tsar_dask.model.saved.format2.features import features_of
from tsar_dask.model.saved.format2.network import KNOTS, MEDIAN, Network

LEAST_GROWTH, MOST_GROWTH = 0.1, 0.75  # of the quantiles' spread, as a power of the lead; a random walk's is a half


@dataclass(frozen=True)
class Blend:
    cycles: tuple[Cycle, ...]
    history: int
    horizon: int
    for_mean: Network
    for_quantiles: Network
    widening: float
    odd_size: float = 6.0
    knots: tuple[float, ...] = tuple(KNOTS.tolist())

    def forecast(
        self, context: Context, lower: Array, upper: Array, effect_error: Array | None, compiled: bool
    ) -> Combined:
        """The mean has a network of its own. Beyond the horizon it goes on from itself, a horizon at a time."""
        steps = context.steps.shape[1]
        mean, process_weight = np.empty((2, *context.steps.shape))
        for part in spans(steps, self.horizon):
            window = context if steps <= self.horizon else self._moved_on(context, mean, part)
            features = features_of(window, lower - window.events, self.cycles, self.horizon)
            mixture = self.for_mean.mean(features)
            centre = _by_case(features.anchor + features.scale * mixture.centre, window)
            mean[:, part] = (centre + window.events).clip(lower, upper)
            process_weight[:, part] = _by_case(mixture.weights[0], window)
            if part.start == 0:
                knots = self.for_quantiles.quantiles(features)
                knots = knots[MEDIAN] + self.widening * (knots - knots[MEDIAN])
                errors = _by_case(features.anchor + features.scale * knots, window) + window.events - mean[:, part]
        if steps > self.horizon:
            errors = _spreading(QuantileFunction(self.knots, errors), steps)
        return Combined(
            Predictive.continuous(mean, QuantileFunction(self.knots, mean + errors), lower, upper), process_weight
        )

    def _moved_on(self, context: Context, mean: Array, part: slice) -> Context:
        """Return the context of some steps, with the means before them as its latest readings."""
        window = context.at(context.steps[:, part])
        done = np.s_[:, : part.start]
        return replace(
            window,
            values=np.hstack([context.values, mean[done] - context.events[done]])[:, part.start :],
            past_baseline=np.hstack([context.past_baseline, context.baseline[done]])[:, part.start :],
            steps=window.steps - part.start,
            process_level=np.mean(window.process - window.baseline, axis=1),
        )


def _by_case(cells: Array, context: Context) -> Array:
    return cells.reshape(*cells.shape[:-1], -1, len(context.values)).mT


def _spreading(errors: QuantileFunction, steps: int) -> Array:
    """Let the errors' quantiles go on spreading as they did over the fitted horizon."""
    horizon = errors.values.shape[2]
    widths = np.diff(errors.quantiles([-1.0, 1.0]), axis=0)[0]
    early = widths[:, : horizon // 2].sum(axis=1)
    late = widths[:, horizon // 2 :].mean(axis=1)
    # The middle of the later half lies three times as far out as that of the earlier.
    growth = np.log(ratio(late * (horizon // 2), early, otherwise=3**0.5).clip(1e-9)) / np.log(3)
    factors = (np.arange(horizon + 1, steps + 1) / horizon) ** growth.clip(LEAST_GROWTH, MOST_GROWTH)[:, None]
    at_the_end = errors.values[:, :, horizon // 2 :].mean(axis=2) * np.maximum(ratio(widths[:, -1], late), 1)
    return np.concatenate([errors.values, at_the_end[:, :, None] * factors], axis=2)
