"""The graph that finds incidents: one pass over blocks of series for what they share, and one to judge each."""

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, ratio
from tsar_dask.core.incidents.episodes import Timing, incidents_of
from tsar_dask.core.incidents.peers import Peers
from tsar_dask.core.incidents.signs import Series
from tsar_dask.core.sampling import hashed, lowest
from tsar_dask.data.grid import Grid
from tsar_dask.model.expectation import Expectation
from tsar_dask.model.forecasting.predictor import Predictor
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.parameters import Parameters
from tsar_dask.pipeline.blocks import value_blocks
from tsar_dask.pipeline.engine import Engine, task, total

BLOCK_CELLS = 1 << 21
SETTLING_DAYS = 35  # or rows, at a longer step
LEVEL_ROWS, LEAST_LEVEL = 256, 0.1
COLUMNS = {"series": int, "start": int, "end": int, "over": int, "kind": str, "score": float}


def find_incidents(engine: Engine, model: Parameters, inputs: Inputs, first: int, threshold: float) -> pd.DataFrame:
    """Return those that are not over by row `first`, with the model's series and the panel's rows."""
    present = np.flatnonzero(inputs.columns >= 0)
    present = present[np.argsort(inputs.columns[present])]
    panel = inputs.panel.between(0, inputs.rows_with_readings())
    if len(present) < len(panel.names):
        panel = panel.select(inputs.columns[present])
    blocks = value_blocks(engine, panel, max(BLOCK_CELLS // panel.rows, 1))
    peers, first_row = Peers.of(model.smoothing, present, _levels(model)[present]), inputs.first_row
    parts = [engine.send("model", (model.take(present[span]), peers.take(span))) for span in blocks.spans]
    factors = None
    if len(present) > 1:
        sums = [task("peers", _factors, *each, first_row=first_row) for each in zip(blocks.tasks(), parts, strict=True)]
        (factors,) = engine.keep("peers", [total("peers", sums)])
    choices = {"first_row": first_row, "first": first, "threshold": threshold}
    tasks = [task("incidents", _found, *each, factors, **choices) for each in zip(blocks.tasks(), parts, strict=True)]
    found = [
        (present[span.start + series], *rest)
        for span, rows in zip(blocks.spans, engine.compute("incidents", tasks), strict=True)
        for series, *rest in rows
    ]
    table = pd.DataFrame(found, columns=list(COLUMNS)).astype(COLUMNS)
    return table.sort_values(["series", "start"], ignore_index=True)


def timing_of(grid: Grid) -> Timing:
    settling_rows = SETTLING_DAYS * grid.day_rows
    return Timing(settling_rows, max((rows for rows in grid.season_rows if rows <= settling_rows), default=1))


def _levels(model: Parameters) -> Array:
    """Return each series' mean baseline, in its residuals' standard deviations."""
    design = model.seasons.design(lowest(hashed(np.arange(model.seasons.rows)), LEVEL_ROWS))
    return ratio(model.baselines.coefficients @ np.ravel(design.mean.mean(axis=0)), model.baselines.sigma)


def _expected(layers: Array, model: Parameters, first_row: int) -> Expectation:
    """Before a series' first reading that is not 0, nothing is due, unless the fit saw it earlier."""
    _, count, rows = layers.shape
    inputs = Inputs.in_memory(model, layers, np.arange(count), first_row)
    expected = Expectation.of(Predictor(model), inputs, slice(0, rows))
    has_begun = np.logical_or.accumulate(np.abs(expected.readings) > 0, axis=1)
    has_begun[model.has_begun(first_row) & (model.stats.spread > 0)] = True
    expected.readings[~has_begun] = np.nan
    return expected._replace(is_due=expected.is_due & has_begun)


def _residuals(expected: Expectation) -> Array:
    return (expected.readings - expected.baseline) / expected.scale


def _factors(layers: Array, part: tuple[Parameters, Peers], first_row: int) -> Array:
    model, peers = part
    return peers.factors(_residuals(_expected(layers, model, first_row)))


def _found(
    layers: Array, part: tuple[Parameters, Peers], factors: Array | None, first_row: int, first: int, threshold: float
) -> list[tuple[int, int, int, int, str, float]]:
    model, peers = part
    readings, baseline, scale, is_due, is_wild = expected = _expected(layers, model, first_row)
    implied = [None] * len(readings) if factors is None else peers.implied(_residuals(expected), factors)
    are_counts = model.support.own.is_count if model.support else np.zeros(len(readings), bool)
    # A series that is not negative and varies that much about its mean may be 0 in most rows.
    pauses = 2 / np.maximum(_levels(model) ** 2, LEAST_LEVEL**2)
    fitted_rows = np.full(len(readings), model.seasons.rows - first_row)
    lines = zip(readings, is_due, baseline, scale, implied, is_wild, are_counts, pauses, fitted_rows, strict=True)
    timing = timing_of(model.seasons.grid)
    return [
        (number, each.start, each.end, each.over, each.kind, each.score)
        for number, line in enumerate(lines)
        for each in incidents_of(Series(*line), threshold, timing)
        if each.over > first
    ]
