"""Forecasts of any length. Beyond the fitted horizon, the model goes on from its own means."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tsar_dask.core.arrays import Array, Selection, ratio
from tsar_dask.model.inputs import Inputs
from tsar_dask.model.predictor import Inference, Predictor, Window

LEAST_GROWTH, MOST_GROWTH = 0.1, 0.75  # as a power of the horizon; a random walk's is a half
WIDTH_SCORES = (-1.0, 1.0)


@dataclass(frozen=True)
class _Continued(Inputs):
    """Inputs in which forecasts stand for the rows from `start` on."""

    start: int
    forecasts: Array  # (M, rows)
    hides_the_rest: bool

    def read_layers(self, rows: slice, series: Selection = slice(None)) -> Array:
        layers, places = super().read_layers(rows, series), np.arange(rows.start, rows.stop) - self.start
        if self.hides_the_rest:
            layers[0][:, places >= 0] = np.nan
        inside = (places >= 0) & (places < self.forecasts.shape[1])
        layers[0][:, inside] = self.forecasts[series][:, places[inside]]
        return layers


def inferences(
    predictor: Predictor, window: Window, series: Array, scores: Sequence[float], steps: int, hide_future: bool = False
) -> Iterator[Inference]:
    """Yield `steps` rows of some series, in pieces."""
    if steps <= predictor.future:
        yield from predictor.infer_in_pieces(window, series, scores, steps)
        return

    def of_all(window: Window, scores: Sequence[float] = ()) -> Inference:
        everyone = np.arange(len(predictor.targets))
        return Inference.join(list(predictor.infer_in_pieces(window, everyone, scores)))

    rounds, inputs = [of_all(window, [*scores, *WIDTH_SCORES] if len(scores) else ())], window.inputs
    for done in range(predictor.future, steps, predictor.future):
        so_far = np.hstack([each.mean for each in rounds])
        continued = _Continued(inputs.panel, inputs.columns, inputs.first_row, window.origin + 1, so_far, hide_future)
        rounds.append(of_all(predictor.condition(continued, window.origin + done)))
    first = rounds[0].take(series)
    mean, known, baseline, common = (
        np.hstack([getattr(each, name)[series] for each in rounds])[:, :steps]
        for name in ("mean", "known", "baseline", "common")
    )
    deviations = _widened(first, steps) * ~known[:, None] if len(scores) else np.zeros((len(series), 0, steps))
    yield replace(first, mean=mean, known=known, baseline=baseline, common=common, unbounded=mean[:, None] + deviations)


def _widened(first: Inference, steps: int) -> Array:
    """Let each series' quantiles go on spreading as they did over the fitted horizon; shaped (series, scores,
    steps).
    """
    deviations, future = first.unbounded - first.mean[:, None], first.mean.shape[1]
    deviations, widths = deviations[:, :-2], deviations[:, -1] - deviations[:, -2]
    early, late = widths[:, : future // 2].sum(axis=1), widths[:, future // 2 :].mean(axis=1)
    # The middle of the later half lies three times as far out as that of the earlier.
    growth = np.log(ratio(late * (future // 2), early, otherwise=3**0.5).clip(1e-9)) / np.log(3)
    factors = (np.arange(future + 1, steps + 1) / future) ** growth.clip(LEAST_GROWTH, MOST_GROWTH)[:, None]
    at_the_end = deviations[:, :, future // 2 :].mean(axis=2) * np.maximum(ratio(widths[:, -1], late), 1)[:, None]
    return np.concatenate([deviations, at_the_end[:, :, None] * factors[:, None]], axis=2)
