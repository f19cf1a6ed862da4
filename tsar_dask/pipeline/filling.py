"""The graph that fills gaps: one pass over slabs for what lies around each, and one that fills them."""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np
from dask.delayed import Delayed

from tsar_dask.core.arrays import Array, spans
from tsar_dask.core.filling.neighbours import Extent, Neighbours, outsides
from tsar_dask.core.filling.registers import Registers
from tsar_dask.core.process.anomaly_scores import with_margins
from tsar_dask.model.filling import Filled, Filling, Lives, window_stride
from tsar_dask.model.forecasting.predictor import Predictor
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.parameters import Parameters
from tsar_dask.pipeline.engine import Engine
from tsar_dask.pipeline.slabs import Slabs, slab_height

Finish = Callable[[Filled, range], Any]  # takes a slab in the panel's order of series, and its rows
PROFILE_ROWS, PROFILE_CELLS, LEAST_CYCLES = 1 << 13, 1 << 23, 8  # that tell when a register moves


def filling_height(engine: Engine, model: Parameters, inputs: Inputs) -> int:
    """Windows start at the same rows however the work is cut."""
    height, stride = slab_height(engine, inputs.panel), window_stride(model.settings.length)
    return height if model.smoother else stride * max(height // stride, 1)


def filling_tasks(
    engine: Engine, model: Parameters, inputs: Inputs, filling: Filling, finish: Finish
) -> Iterator[Delayed]:
    """Yield a task for what `finish` makes of each slab."""
    slabs, rows, length = Slabs(engine, model, inputs), inputs.panel.rows, model.settings.length
    parts = list(spans(rows, filling_height(engine, model, inputs)))
    extents = engine.compute("survey", [slabs.task("survey", _extent, part, first_row=part.start) for part in parts])
    whole = reduce(Extent.followed_by, extents)
    lives = engine.send("survey", Lives(*_life_spans(model, inputs, whole, filling), _registers(model, inputs, whole)))
    for part, outside in zip(parts, outsides(extents), strict=True):
        # A smoother takes the data's own ends for ends; a window may reach beyond them.
        padded = with_margins(part, rows) if model.smoother else slice(part.start - length, part.stop + length)
        kept = slice(part.start - padded.start, part.stop - padded.start)
        details = {"filling": filling, "rows": range(part.start, part.stop), "kept": kept, "finish": finish}
        yield slabs.task("impute", _fill, padded, lives, engine.send("survey", outside), **details)


def _extent(_: Predictor, inputs: Inputs, first_row: int) -> Extent:
    return Extent.of(inputs.read(slice(0, inputs.panel.rows)), first_row)


def _life_spans(model: Parameters, inputs: Inputs, whole: Extent, filling: Filling) -> tuple[Array, Array]:
    """Return the first and the last row at which each series is alive."""
    shape, end = whole.first.row.shape, inputs.panel.rows - 1
    if filling.has_edges:
        return np.zeros(shape), np.full(shape, end)
    first, last = whole.first.row, whole.last.row
    first = np.where(model.has_begun(inputs.first_row)[:, None], 0, first)
    has_ended = inputs.rows_with_readings() - 1 - last >= model.patience[:, None]
    return first, np.where(has_ended, last, end)


def _registers(model: Parameters, inputs: Inputs, whole: Extent) -> Registers:
    series, stop = np.flatnonzero(whole.is_register), inputs.rows_with_readings()
    rows = slice(max(stop - max(PROFILE_CELLS // max(len(series), 1), 16), stop - PROFILE_ROWS, 0), stop)
    cycles = [each for each in model.seasons.grid.season_rows if LEAST_CYCLES * each <= rows.stop - rows.start]
    return Registers.of(series, inputs.read(rows, series), rows.start, max(cycles, default=1))


def _fill(
    predictor: Predictor,
    inputs: Inputs,
    lives: Lives,
    outside: Neighbours,
    filling: Filling,
    rows: range,
    kept: slice,
    finish: Finish,
) -> Any:
    values, is_filled, bounds = filling.of_slab(predictor, inputs, lives, outside, rows, kept)
    order = np.argsort(inputs.columns)[np.count_nonzero(inputs.columns < 0) :]
    return finish(Filled(values[order], is_filled[order], [each[order] for each in bounds]), rows)
