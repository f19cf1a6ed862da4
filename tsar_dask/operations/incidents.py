"""One row for each thing that went wrong with a series."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from tsar_dask.core.incidents.record_loops import RARE
from tsar_dask.data.grid import TimeLike
from tsar_dask.data.location import PathLike, StorageOptions
from tsar_dask.data.named_times import NamedTimes
from tsar_dask.data.options import Options
from tsar_dask.data.panel import Panel
from tsar_dask.data.sources import Source
from tsar_dask.errors import TsarError
from tsar_dask.model.answers.tables import as_frame, check_frame, with_parts
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.model import Model
from tsar_dask.model.saved.loading import parameters_of
from tsar_dask.model.warnings import warn_of_unjudged
from tsar_dask.pipeline.cluster import ClientLike
from tsar_dask.pipeline.engine import run
from tsar_dask.pipeline.incidents import find_incidents


class Request(Options):
    threshold: Annotated[float, Field(gt=0, allow_inf_nan=False)]


def incidents(
    model: Model | PathLike,
    data: Source,
    *,
    threshold: float = RARE,
    start: TimeLike | None = None,
    frame: str = "pandas",
    client: ClientLike = None,
    read: Mapping[str, Any] | None = None,
    storage_options: StorageOptions = None,
) -> Any:
    """Return unique_id, start, end, kind and score for each incident that is open at `start`, or begins later.

    The kinds are silent, zero, stuck, spike, shift, scale and noise. Each series is judged by its own earlier rows in
    `data`, so give its history too. An incident starts at the first row that shows it, and ends at the data's last row
    while it is open. A score of s is expected of a sound series about once in 10^s readings.
    """
    check_frame(frame)
    if frame == "xarray":
        raise TsarError("Incidents lie on no grid of times, so frame cannot be 'xarray'. Leave it out.")
    least, parameters = Request.parse({"threshold": threshold}).threshold, parameters_of(model, storage_options)
    inputs = Inputs.open(parameters, data, read, storage_options)
    warn_of_unjudged(parameters.names, inputs)
    first = 0
    if start is not None:
        first = int(np.clip(NamedTimes.of(inputs.panel).row_of(start, last=False), 0, inputs.rows_with_readings() - 1))
    found = run(client, lambda engine: find_incidents(engine, parameters, inputs, first, least))
    names = inputs.all_names(parameters.names)
    table = with_parts(labelled(found, names, inputs.panel), names, found["series"].to_numpy(), parameters.name_parts)
    return as_frame(table, frame)


def labelled(found: pd.DataFrame, names: pd.Index, panel: Panel) -> pd.DataFrame:
    """Put names and times in the place of numbers."""
    times = panel.times().array
    ends = {end: times.take(found[end].to_numpy()) for end in ("start", "end")}
    others = {name: found[name].to_numpy() for name in ("kind", "score")}
    return pd.DataFrame({"unique_id": names.to_flat_index().array.take(found["series"].to_numpy()), **ends, **others})
