"""Scoring each reading against what its neighbours in time and the other series imply."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, spans
from tsar_dask.core.process.anomaly_scores import Habits, anomaly_scores, with_margins
from tsar_dask.data.grid import TimeLike
from tsar_dask.data.location import PathLike, StorageOptions
from tsar_dask.data.named_times import NamedTimes
from tsar_dask.data.options import Options
from tsar_dask.data.sources import Source
from tsar_dask.model.answers.tables import as_frame, check_frame, with_parts
from tsar_dask.model.expectation import positive_scale
from tsar_dask.model.finite import require_finite
from tsar_dask.model.forecasting.predictor import Predictor, Slab
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.model import Model
from tsar_dask.model.saved.loading import parameters_of
from tsar_dask.model.settings import Amount
from tsar_dask.model.warnings import warn_of_unscored
from tsar_dask.pipeline.cluster import ClientLike
from tsar_dask.pipeline.engine import Engine, run
from tsar_dask.pipeline.slabs import Slabs, habit_rows, slab_height

MOST_RESIDUAL = 1e12  # the smoother squares them in float32


class Request(Options):
    threshold: Amount = 0.0


def anomalies(
    model: Model | PathLike,
    data: Source,
    *,
    threshold: float = 0.0,
    start: TimeLike | None = None,
    frame: str = "pandas",
    client: ClientLike = None,
    read: Mapping[str, Any] | None = None,
    storage_options: StorageOptions = None,
) -> Any:
    """Return unique_id, ds, y, expected and score for each reading from `start` on that scores `threshold` or more.

    The score is the distance from `expected` in standard deviations, as if the series' own such distances were normal.
    A meter that departs from the others scores high, and a change that they share does not.
    """
    check_frame(frame)
    least, parameters = Request.parse({"threshold": threshold}).threshold, parameters_of(model, storage_options)
    inputs = Inputs.open(parameters, data, read, storage_options)
    warn_of_unscored(inputs)
    panel, first = inputs.panel, 0
    if start is not None:
        first = int(np.clip(NamedTimes.of(panel).row_of(start, last=False), 0, panel.rows - 1))

    def work(engine: Engine) -> list[tuple[Array, ...]]:
        slabs, tasks = Slabs(engine, parameters, inputs), []
        end = inputs.rows_with_readings()
        habits = slabs.task("habits", _habits, slice(max(end - habit_rows(engine, panel), 0), end))
        (habits,) = engine.keep("habits", [habits])
        for part in spans(panel.rows - first, slab_height(engine, panel)):
            kept = range(first + part.start, first + part.stop)
            rows = with_margins(kept, panel.rows)
            tasks.append(slabs.task("anomalies", _scored, rows, habits, first_row=rows.start, kept=kept, least=least))
        return engine.compute("anomalies", tasks)

    series, rows, *numbers = (np.concatenate(column) for column in zip(*run(client, work), strict=True))
    order = np.argsort(series, kind="stable")
    labels = {
        "unique_id": parameters.names.to_flat_index().array.take(series[order]),
        "ds": panel.times().array.take(rows[order]),
    }
    table = pd.DataFrame(
        labels | {name: column[order] for name, column in zip(("y", "expected", "score"), numbers, strict=True)}
    )
    return as_frame(with_parts(table, parameters.names, series[order], parameters.name_parts), frame)


def _residuals(slab: Slab) -> tuple[Array, Array, Array]:
    """Return the readings, the baseline and the residuals, which unlike the slab's own include the wild ones."""
    readings = np.where(np.isinf(slab.values), np.nan, slab.values)
    baseline = slab.baseline if slab.open_chances is None else slab.baseline * (slab.open_chances == 1)
    scale = positive_scale(slab.scale, baseline)
    return readings, baseline, ((readings - baseline) / scale).clip(-MOST_RESIDUAL, MOST_RESIDUAL)


def _habits(predictor: Predictor, inputs: Inputs) -> Habits:
    residuals = predictor.slab(inputs).residuals.clip(-MOST_RESIDUAL, MOST_RESIDUAL)
    return Habits.of(predictor.parameters.smoothing, residuals, inputs.first_row)


def _scored(
    predictor: Predictor, inputs: Inputs, habits: Habits, first_row: int, kept: range, least: float
) -> tuple[Array, ...]:
    """Return the series, row, reading, expectation and score of the cells in the `kept` rows that score enough."""
    readings, baseline, residuals = _residuals(slab := predictor.slab(inputs))
    smoother, is_wild = predictor.parameters.smoothing, np.isnan(slab.residuals)
    expected, scores = anomaly_scores(smoother, residuals, is_wild, habits, inputs.first_row)
    inside = np.s_[:, kept.start - first_row : kept.stop - first_row]
    numbers = (np.where(np.isnan(readings), 0.0, each) for each in (expected, scores))
    require_finite("score", predictor.parameters.names, *numbers)
    series, rows = np.nonzero(scores[inside] >= least)
    columns = (readings, baseline + slab.scale * expected, scores)
    return series, rows + kept.start, *(each[inside][series, rows].astype(float) for each in columns)
