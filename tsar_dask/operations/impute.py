"""Filling the gaps of a panel, into a new store or a table."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.data.grid import Grid
from tsar_dask.data.location import Location, PathLike, StorageOptions
from tsar_dask.data.options import Options
from tsar_dask.data.output import check_table_output, names_a_table
from tsar_dask.data.publishing import publish
from tsar_dask.data.sources import Source
from tsar_dask.data.store.changes import Change
from tsar_dask.data.store.draft import Draft
from tsar_dask.data.store.writing import Outline, commit_new, create_group, store_chunks
from tsar_dask.errors import TsarError, listing
from tsar_dask.model.answers.tables import with_parts
from tsar_dask.model.answers.wanted import checked_levels
from tsar_dask.model.filling import Filled, Filling
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.model import Model
from tsar_dask.model.parameters import Parameters
from tsar_dask.model.saved.loading import parameters_of
from tsar_dask.model.settings import Positive
from tsar_dask.pipeline.cluster import ClientLike
from tsar_dask.pipeline.engine import Engine, run
from tsar_dask.pipeline.filling import filling_height, filling_tasks
from tsar_dask.version import __version__


class Request(Options):
    max_gap: Positive | str | None
    edges: bool


def impute(
    model: Model | PathLike,
    data: Source,
    output: PathLike,
    *,
    level: Sequence[float] | None = None,
    max_gap: int | str | None = None,
    edges: bool = False,
    client: ClientLike = None,
    read: Mapping[str, Any] | None = None,
    storage_options: StorageOptions = None,
) -> int:
    """Copy `data` with its gaps filled, from both sides in time and from the other series. Return the cells filled.

    Readings are unchanged, and `filled` marks the other values.

    Args:
        output: a table file such as "filled.csv", or else a new store.
        level: the coverage of intervals around the fills, such as [80].
        max_gap: leave gaps open that are longer than this many rows, or than a length of time such as "3D".
        edges: also fill before a series' first reading, after it has ended, and at times that never have a row.
    """
    request, levels = Request.parse({"max_gap": max_gap, "edges": edges}), checked_levels(level)
    parameters, location = parameters_of(model, storage_options), Location.of(output, storage_options)
    if is_table := names_a_table(location):
        check_table_output(location, [data], [model])
    inputs = Inputs.open(parameters, data, read, storage_options)
    if len(unknown := inputs.panel.names[inputs.unknown_columns]):
        raise TsarError(
            f"The model does not know {listing(unknown)}. Fit it on all series of this data, as `model.refit(data)` "
            "or `tsar-dask fit --from MODEL` does quickly."
        )
    filling = Filling(levels, _rows_of(request.max_gap, inputs.panel.grid), request.edges)
    if is_table:
        return run(client, lambda engine: _write_table(engine, parameters, inputs, filling, location))
    return create_group(
        location, lambda change: run(client, lambda engine: _write_store(engine, parameters, inputs, filling, change))
    )


def _rows_of(max_gap: int | str | None, grid: Grid) -> float:
    if not isinstance(max_gap, str) or max_gap.isdigit():
        return float(max_gap or np.inf)
    try:
        days = pd.Timedelta(max_gap) / pd.Timedelta(days=1)
    except ValueError:
        days = np.nan
    if not days > 0 or grid.counting == "integer":
        raise TsarError(f"max_gap cannot be {max_gap!r}. Give rows, or for dated rows a length such as 36h or 3D.")
    return days / grid.step_days + 1e-6


def _bound_names(name: str, levels: Sequence[float]) -> list[str]:
    return [f"{name}-{end}-{level:g}" for level in levels for end in ("lo", "hi")]


def _write_store(engine: Engine, model: Parameters, inputs: Inputs, filling: Filling, change: Change) -> int:
    panel, bounds = inputs.panel, _bound_names("value", filling.levels)
    chunks = filling_height(engine, model, inputs), store_chunks(len(panel.names))[1]
    shape = panel.rows, len(panel.names)
    outline = Outline(panel.grid, shape, chunks, ["filled"], name_parts=panel.name_parts, bounds=bounds)
    draft = change.draft(outline.specs)
    tasks = filling_tasks(engine, model, inputs, filling, partial(_write_slab, draft=draft, bounds=bounds))
    count = sum(engine.compute("impute", list(tasks)))
    outline.write_coordinates(draft, panel.names)
    commit_new(change, draft, outline.attributes | {"imputed_by": f"tsar-dask {__version__}"}, engine.run_jobs)
    return count


def _write_slab(slab: Filled, rows: range, draft: Draft, bounds: list[str]) -> int:
    for name, array in zip(["value", "filled", *bounds], [slab.values, slab.is_filled, *slab.bounds], strict=True):
        draft.write(name, (rows.start, 0), array.T)
    return int(slab.is_filled.sum())


def _write_table(engine: Engine, model: Parameters, inputs: Inputs, filling: Filling, location: Location) -> int:
    """Rows are in the order of time. Only a few slabs are held at once."""
    panel, counts = inputs.panel, []
    tasks = filling_tasks(engine, model, inputs, filling, _with_rows)

    def tables() -> Iterator[pd.DataFrame]:
        while some := list(islice(tasks, engine.threads)):
            for slab, rows in engine.compute("impute", some):
                counts.append(int(slab.is_filled.sum()))
                series = np.tile(np.arange(len(panel.names)), len(rows))
                times = panel.times(slice(rows.start, rows.stop)).array.repeat(len(panel.names))
                names = ["y", "filled", *_bound_names("y", filling.levels)]
                arrays = (each.T.ravel() for each in (slab.values, slab.is_filled, *slab.bounds))
                labels = {"unique_id": panel.names.to_flat_index().array.take(series), "ds": times}
                table = pd.DataFrame(labels | dict(zip(names, arrays, strict=True)))
                yield with_parts(table, panel.names, series, panel.name_parts)

    publish(tables(), location)
    return sum(counts)


def _with_rows(slab: Filled, rows: range) -> tuple[Filled, range]:
    return slab, rows
