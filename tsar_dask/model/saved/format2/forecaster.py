"""The calls in which older models differ from today's: the blend, steps beyond the horizon, totals and paths."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tsar_dask.core.arrays import Array, ratio
from tsar_dask.core.combination.context import FEW_READINGS, Context
from tsar_dask.core.distribution.copula import Copula
from tsar_dask.core.distribution.quantiles import interpolation
from tsar_dask.model.forecasting.forecaster import Combined, Forecaster
from tsar_dask.model.forecasting.horizons import continued
from tsar_dask.model.forecasting.inference import Inference, Window
from tsar_dask.model.saved.format2 import context as older
from tsar_dask.model.saved.format2.blend import Blend
from tsar_dask.model.saved.format2.network import KNOTS

LEAST_GROWTH, MOST_GROWTH = 0.1, 0.75  # as a power of the horizon; a random walk's is a half
WIDTH_SCORES = (-1.0, 1.0)
PATH_SCORES = np.unique(np.r_[KNOTS, -2.326, -1.645, -1.036, -0.674, -0.253, 0.253, 0.674, 1.036, 1.645, 2.326])


class Format2Forecaster(Forecaster):
    @property
    def path_scores(self) -> list[float]:
        return PATH_SCORES.tolist()

    def total_scores(self, scores: Sequence[float]) -> list[float]:
        return [*scores, *KNOTS]

    def total(self, inference: Inference, copula: Copula, scores: Sequence[float]) -> Array:
        mean, (quantiles, knots) = inference.mean.sum(axis=0), np.split(inference.quantiles, [len(scores)])
        deviations = _standard_deviations(knots)
        unit, share = copula.shared(inference.series, deviations.shape[1])
        common = unit.T @ (deviations * np.sqrt(share))
        deviation = np.sqrt(np.square(common).sum(axis=0) + np.sum(deviations**2 * (1 - share), axis=0))
        # Errors that move as one add their quantiles, skew and all. The more they cancel, the more Gaussian is the sum.
        together = ratio(deviation, deviations.sum(axis=0), otherwise=1.0)
        in_step = together * (np.sum(quantiles, axis=1) - mean)
        return mean + together * in_step + (1 - together) * np.outer(scores, deviation)

    def path_knots(self, inference: Inference) -> Array:
        return inference.unbounded.swapaxes(0, 1)

    def _has_history(self, gaps: Array) -> Array:
        return np.asarray(np.count_nonzero(~gaps, axis=1) >= FEW_READINGS)

    def _combined(
        self,
        context: Context,
        process_residuals: Array,
        lower: Array,
        upper: Array,
        scores: Sequence[float],
        effect_error: Array | None,
    ) -> Combined:
        blend = self.parameters.combination
        assert isinstance(blend, Blend)
        older_context = older.Context(
            context.values,
            context.past_baseline,
            context.baseline,
            context.process,
            process_residuals.mean(axis=1),
            context.error_scale,
            context.sigma,
            context.events,
            lower - context.events,
            context.steps[0],
        )
        mean, quantiles, process_weight = blend(older_context, self.future, scores)
        return Combined((mean + context.events).clip(lower, upper), quantiles + context.events, process_weight)

    def _of_all(self, window: Window, scores: Sequence[float] = ()) -> Inference:
        return Inference.join(list(self.inferences(window, np.arange(len(self.targets)), scores, self.future)))

    def _beyond_horizon(
        self, window: Window, series: Array, scores: Sequence[float], steps: int
    ) -> Iterator[Inference]:
        def of_all(each: Window) -> Inference:
            return self._of_all(each, [*scores, *WIDTH_SCORES] if len(scores) and each is window else ())

        whole = continued(self, window, steps, of_all).take(series)
        deviations = (
            _widened(whole, steps) * ~whole.known[:, None] if len(scores) else np.zeros((len(series), 0, steps))
        )
        yield replace(whole, unbounded=whole.mean[:, None] + deviations)


def _widened(whole: Inference, steps: int) -> Array:
    """Let quantiles go on spreading as they did over the fitted horizon; shaped (series, scores, steps)."""
    future = whole.unbounded.shape[2]
    deviations = whole.unbounded - whole.mean[:, None, :future]
    deviations, widths = deviations[:, :-2], deviations[:, -1] - deviations[:, -2]
    early, late = widths[:, : future // 2].sum(axis=1), widths[:, future // 2 :].mean(axis=1)
    # The middle of the later half lies three times as far out as that of the earlier.
    growth = np.log(ratio(late * (future // 2), early, otherwise=3**0.5).clip(1e-9)) / np.log(3)
    factors = (np.arange(future + 1, steps + 1) / future) ** growth.clip(LEAST_GROWTH, MOST_GROWTH)[:, None]
    at_the_end = deviations[:, :, future // 2 :].mean(axis=2) * np.maximum(ratio(widths[:, -1], late), 1)[:, None]
    return np.concatenate([deviations, at_the_end[:, :, None] * factors[:, None]], axis=2)


def _standard_deviations(knots: Array) -> Array:
    """Integrate over all quantiles, since a sum's spread feels the tails that lie beyond a series' own intervals."""
    points, weights = np.polynomial.hermite_e.hermegauss(20)
    values, weights = interpolation(points, KNOTS), weights / weights.sum()
    values -= weights @ values
    products = np.tensordot((values.T * weights) @ values, centred := knots - knots[len(knots) // 2], axes=1)
    return np.sqrt(np.sum(products * centred, axis=0).clip(0))
