"""Beyond the fitted horizon, the Gaussian process goes on from its own means."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from tsar_dask.core.arrays import Array, Selection
from tsar_dask.data.grid import YEAR_DAYS
from tsar_dask.data.machine import refuse_beyond_memory
from tsar_dask.errors import TsarError
from tsar_dask.model.forecasting.inference import Inference, Window
from tsar_dask.model.forecasting.predictor import Predictor
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.parameters import Parameters

BY_STEP = ("mean", "known", "baseline", "common", "process_residuals")
HELD_COPIES = 2 * len(BY_STEP) + 2  # as rounds and joined, and the means so far
MOST_HORIZONS = 1000  # each goes on from the last, so their time cannot be shared out
CYCLE_DAYS = {"week": 7, "year": YEAR_DAYS}


def usual_steps(parameters: Parameters, origin: int) -> int:
    """Return `future`. If none of those steps ever has a row, as on a weekend, they count from the next that does."""
    future, support = parameters.settings.future, parameters.support
    if support is None or not support.hours.absent.any():
        return future
    cycle = support.hours.cycles[0]
    rows = origin + 1 + np.arange(ceil(CYCLE_DAYS[cycle.name] / parameters.seasons.grid.step_days) + 1)
    waiting = int(support.hours.absent[cycle.phases_of(parameters.seasons.clock(rows))].argmin())
    return future + waiting * (waiting >= future)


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
    inputs, count = window.inputs, len(predictor.targets)
    refuse_beyond_memory(f"Carrying {count:,} series beyond future", HELD_COPIES * count * steps, "h", steps)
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
