"""Writing a job's forecasts, and keeping them for `monitor`."""

import zlib
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tsar_dask.data.grid import microseconds
from tsar_dask.data.location import Location, PathLike
from tsar_dask.data.output import check_table_output, refuse_input
from tsar_dask.data.panel import Panel
from tsar_dask.data.publishing import Turn, check_folder, names_a_folder, publish
from tsar_dask.model.forecasting.request import Request
from tsar_dask.model.hierarchy import BOTTOM
from tsar_dask.model.model import Model
from tsar_dask.model.saved.loading import request_of
from tsar_dask.monitoring.archive import Archive, Kept, Part, Upload
from tsar_dask.operations.predict import Prediction
from tsar_dask.retraining.job import Job
from tsar_dask.retraining.registry import FOLDERS, Registry

if TYPE_CHECKING:
    from distributed import Client


def check_outputs(job: Job, file: PathLike) -> None:
    sources, others = [job.source, job.plan], [file, *(f"{job.registry}/{folder}" for folder in FOLDERS)]
    if job.metrics:
        refuse_input(Location.of(job.metrics, job.storage_options), [*sources, job.forecasts], others)
    if job.forecasts:
        check_table_output(output := Location.of(job.forecasts, job.storage_options), sources, others)
        if names_a_folder(job.forecasts, output):
            check_folder(output)


def take_turn(job: Job, registry: Registry) -> Turn:
    """Jobs that share a registry may each have a file of their own."""
    output = str(Location.of(job.forecasts)) if job.forecasts else ""
    return Turn.take(registry.location / "log" / f"forecasts-{zlib.crc32(output.encode()):08x}.json")


def write_forecasts(
    job: Job,
    registry: Registry,
    version: int,
    panel: Panel,
    client: "Client | None",
    turn: Turn,
    written: Callable[[bool], None],
) -> None:
    """`written` is told whether the job's own file is out, or a later run's. Only what was published is kept."""
    choices = job.model_dump(include={"h", "plan", "own_ends", "sum_over", "cumulative", "storage_options"})
    request = request_of(Model(registry.load(version)), panel, query=job.query, new_series=True, **choices)
    prediction = Prediction(request, job.query, client)
    archive, cutoff = Archive(registry.location), int(microseconds(panel.grid.times(np.array([request.origin])))[0])
    upload, parts = archive.begin(cutoff) if job.keep_forecasts else None, list[Part]()

    def tables(pieces: Iterator[tuple[pd.DataFrame, list[Part]]]) -> Iterator[pd.DataFrame]:
        parts.clear()  # of an attempt that the cluster has lost
        for table, kept_parts in pieces:
            parts.extend(kept_parts)
            yield table

    def published(pieces: Iterator[tuple[pd.DataFrame, list[Part]]]) -> bool:
        if not job.forecasts:
            deque(tables(pieces), maxlen=0)
            return True
        output, ranked = Location.of(job.forecasts, job.storage_options), replace(turn, rank=(cutoff, *turn.rank))
        return publish(tables(pieces), output, names_a_folder(job.forecasts, output), ranked)

    written(is_published := prediction.deliver(published, _Keep(upload, job.all_levels)))
    if upload and parts and is_published and (kept := job.keep_forecasts):
        archive.add(Kept(upload.folder.name, version, request.steps, job.levels, parts, _members(job, request)))
        archive.prune(pd.Timedelta(kept) if isinstance(kept, str) else kept, cutoff)


@dataclass(frozen=True)
class _Keep:
    upload: Upload | None
    has_levels: bool

    def __call__(self, table: pd.DataFrame, number: int) -> tuple[pd.DataFrame, list[Part]]:
        if self.upload is None:
            return table, []
        # Of all levels, the series are kept. The totals would count their errors again.
        return table, self.upload(table[table["aggregation"] == BOTTOM] if self.has_levels else table, number)


def _members(job: Job, request: Request) -> dict[str, list[str]] | None:
    if job.groups is None:
        return None
    grouping = request.grouping(job.groups)
    members = [list(map(str, request.names[series])) for series in grouping.members]
    return dict(zip(map(str, grouping.names), members, strict=True))
