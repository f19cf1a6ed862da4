"""Beyond the fitted horizon, the Gaussian process goes on from its own means."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tsar_dask.core.arrays import Array, Selection
from tsar_dask.errors import TsarError
from tsar_dask.model.forecasting.inference import Inference, Window
from tsar_dask.model.forecasting.predictor import Predictor
from tsar_dask.model.inputs.alignment import Inputs

BY_STEP = ("mean", "known", "baseline", "common", "process_residuals")
MOST_HORIZONS = 1000  # each goes on from the last, so their time cannot be shared out


def check_horizon(steps: int, future: int) -> None:
    if steps > MOST_HORIZONS * future:
        raise TsarError(
            f"h cannot be {steps:,} for a model that was fitted for {future:,} steps. Give h up to "
            f"{MOST_HORIZONS * future:,}, or fit with a longer future."
        )


@dataclass(frozen=True)
class _Continued(Inputs):
    """Inputs in which `values` stand for the rows from `start` on."""

    start: int
    values: Array  # (M, rows)
    hides_the_rest: bool

    def read(self, rows: slice, series: Selection = slice(None)) -> Array:
        values = super().read(rows, series)
        places = np.arange(rows.start, rows.stop) - self.start
        if self.hides_the_rest:
            values[:, places >= 0] = np.nan
        inside = (places >= 0) & (places < self.values.shape[1])
        values[:, inside] = self.values[series][:, places[inside]]
        return values


def continued(predictor: Predictor, window: Window, steps: int, infer: Callable[[Window], Inference]) -> Inference:
    """Infer all series, a horizon at a time."""
    inputs = window.inputs
    start = window.origin + 1 - predictor.past
    rounds = [infer(window)]
    for done in range(predictor.future, steps, predictor.future):
        # The past is the first window's, without what a late series has not yet delivered.
        values = np.hstack([window.values_of(slice(None))[:, : predictor.past], *(each.mean for each in rounds)])
        so_far = _Continued(
            inputs.panel,
            inputs.columns,
            inputs.first_row,
            start,
            values,
            window.hides_future,
            known_rows=inputs.known_rows,
        )
        rounds.append(infer(predictor.condition(so_far, window.origin + done)))
    joined = {name: np.hstack([getattr(each, name) for each in rounds])[:, :steps] for name in BY_STEP}
    return replace(rounds[0], **joined)
