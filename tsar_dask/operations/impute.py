"""Filling every gap of a panel into a new store."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tsar_dask.core.arrays import Array, spans
from tsar_dask.data.location import Location, PathLike, StorageOptions
from tsar_dask.data.panel import match
from tsar_dask.data.sources import Source
from tsar_dask.data.store.changes import Change
from tsar_dask.data.store.draft import Draft
from tsar_dask.data.store.writing import Outline, commit_new, create_group, store_chunks
from tsar_dask.errors import TsarError, listing
from tsar_dask.evaluation.scoring import shared_predictor
from tsar_dask.model.inputs import Inputs, align
from tsar_dask.model.loading import parameters_of
from tsar_dask.model.model import Model
from tsar_dask.model.predictor import Predictor
from tsar_dask.pipeline.blocks import affordable_rows, read_task
from tsar_dask.pipeline.cluster import ClientLike
from tsar_dask.pipeline.engine import Engine, run, task
from tsar_dask.version import __version__


def impute(
    model: Model | PathLike,
    data: Source,
    output: PathLike,
    *,
    client: ClientLike = None,
    read: Mapping[str, Any] | None = None,
    storage_options: StorageOptions = None,
) -> int:
    """Write `data` to a new store with every gap filled, from both sides in time and from the other series.

    Observed cells are unchanged, and the array `filled` marks the others. Return their number.
    """
    parameters, location = parameters_of(model, storage_options), Location.of(output, storage_options)
    inputs = Inputs.open(parameters, data, read, storage_options)
    panel, margin = inputs.panel, parameters.settings.length
    if (unknown := match(panel.names, parameters.names) < 0).any():
        raise TsarError(f"The model does not know {listing(panel.names[unknown])}. Fit it on all series of this data.")

    def work(engine: Engine, change: Change) -> int:
        height, width = store_chunks(len(panel.names))
        # Each task writes whole chunks, and windows start at the same rows however the work is cut.
        stride = _stride(margin)
        height = min(height, affordable_rows(engine, len(panel.names)), panel.rows // (2 * engine.threads))
        height = stride * max(height // stride, 1)
        outline = Outline(panel.grid, (panel.rows, len(panel.names)), (height, width), ["filled"])
        draft = change.draft(outline.specs)
        shared, tasks = shared_predictor(engine, parameters, inputs), []
        for rows in spans(panel.rows, height):
            values = read_task(
                engine, panel, slice(0, len(panel.names)), slice(rows.start - margin, rows.stop + margin)
            )
            tasks.append(task("impute", _fill, values, shared, draft=draft, rows=rows, first_row=inputs.first_row))
        filled = sum(engine.compute("impute", tasks))
        outline.write_coordinates(draft, panel.names)
        commit_new(change, draft, outline.attributes | {"imputed_by": f"tsar-dask {__version__}"}, engine.run_jobs)
        return filled

    return create_group(location, lambda change: run(client, lambda engine: work(engine, change)))


def _stride(length: int) -> int:
    """Only the middle third of a window is kept, so that each cell sees rows on both sides."""
    return max(length // 3, 1)


def _fill(raw: Array, shared: tuple[Predictor, Array], draft: Draft, rows: slice, first_row: int) -> int:
    """Fill and write `rows`. `raw` has a window's length of rows more on either side."""
    predictor, columns = shared
    length, present = predictor.parameters.settings.length, columns >= 0
    values, result = align(raw, columns), raw[:, length:-length].copy()
    gaps, stride = ~np.isfinite(result), _stride(length)
    lead = (length - stride) // 2
    for part in spans(result.shape[1], stride):
        if gaps[:, part].any():
            start = length + part.start - lead
            inference = predictor.infer(
                values[:, start : start + length], first_row + rows.start + start - length, whole=True
            )
            result[columns[present], part] = inference.values[present, lead : lead + part.stop - part.start]
    draft.write("value", (rows.start, 0), result.T)
    draft.write("filled", (rows.start, 0), gaps.T)
    return int(gaps.sum())
