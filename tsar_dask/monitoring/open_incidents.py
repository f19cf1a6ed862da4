"""The incidents of the latest rows, as a job and a report tell of them."""

from typing import Any

import pandas as pd

from tsar_dask.core.incidents.record_loops import RARE
from tsar_dask.core.incidents.signs import LEAST_RUNS, LONG
from tsar_dask.data.grid import as_written
from tsar_dask.data.panel import Panel
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.parameters import Parameters
from tsar_dask.pipeline.engine import Engine
from tsar_dask.pipeline.incidents import SETTLING_DAYS, find_incidents

LEAST_ROWS = 2400  # that are looked at, so that a night's cost does not grow with the store
LISTED = 20
SYMPTOMS = {
    "silent": "gave no readings",
    "zero": "read 0",
    "stuck": "repeated one value",
    "spike": "had a spike",
    "shift": "moved to another level",
    "scale": "read a multiple of the usual",
    "noise": "got rougher or smoother",
}


def recent_incidents(engine: Engine, model: Parameters, panel: Panel, stop: int, first: int) -> pd.DataFrame:
    """Find those before row `stop` that are not over by row `first`. An older one starts with the rows looked at."""
    top = max(first - max(LEAST_ROWS, 2 * SETTLING_DAYS * panel.grid.day_rows), 0)
    found = find_incidents(engine, model, Inputs.lined_up(model, panel.between(top, stop)), first - top, RARE)
    found[["start", "end", "over"]] += top
    return found


def open_incidents(
    engine: Engine, model: Parameters, panel: Panel, stop: int, seen: int, accepted: int
) -> dict[str, Any]:
    """Count, by kind, the series with one that is open or lies beyond the rows `seen` before. List the latest.

    What a change has started at the row `accepted` is no incident.
    """
    if stop <= 0:
        return {}
    found = recent_incidents(engine, model, panel, stop, first := max(min(seen, stop - 1), 0))
    is_accepted = (accepted > 0) & found["start"].between(accepted, accepted + LONG) & ~found["kind"].isin(LEAST_RUNS)
    found = found[(found["end"] >= first) & ~is_accepted].sort_values(["start", "score"], ascending=False)

    def outline(row: Any) -> dict[str, Any]:
        start, end = (as_written(panel.grid.time(each)) for each in (row.start, row.end))
        name = str(model.names[row.series])
        return {
            "unique_id": name,
            "start": start,
            "end": None if row.over >= stop else end,
            "score": round(row.score, 1),
        }

    return {
        str(kind): {"count": len(some), "latest": list(map(outline, some.head(LISTED).itertuples()))}
        for kind, some in found.drop_duplicates(["series", "kind"]).groupby("kind")
    }
