"""The incidents of the latest rows, as a job and a report tell of them."""

import json
from collections.abc import Sequence
from typing import Any

import pandas as pd

from tsar_dask.core.incidents.episodes import goes_on
from tsar_dask.core.incidents.record_loops import RARE
from tsar_dask.core.incidents.signs import LEAST_RUNS, LONG
from tsar_dask.data.grid import as_written
from tsar_dask.data.location import Location
from tsar_dask.data.panel import Panel, match, match_respelled
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.parameters import Parameters
from tsar_dask.monitoring.feed import Feed
from tsar_dask.monitoring.set_aside import SetAside, row_at
from tsar_dask.pipeline.engine import Engine
from tsar_dask.pipeline.incidents import SETTLING_DAYS, find_incidents, timing_of

LEAST_ROWS = 2400  # that are looked at, so that a night's cost does not grow with the store
RECORD = "log/incidents.json"
LISTED = 20
LASTING = ("shift", "scale")  # which a model can learn
SYMPTOMS = {
    "silent": "gave no readings",
    "zero": "read 0",
    "stuck": "repeated one value",
    "spike": "had a spike",
    "shift": "moved to another level",
    "scale": "read a multiple of the usual",
    "noise": "got rougher or smoother",
}


def recent_incidents(
    engine: Engine,
    model: Parameters,
    panel: Panel,
    stop: int,
    first: int,
    registry: Location | None,
    set_aside: Sequence[SetAside],
) -> pd.DataFrame:
    """Find those before row `stop` that are not over by row `first`."""
    top = max(first - max(LEAST_ROWS, 2 * SETTLING_DAYS * panel.grid.day_rows), 0)
    inputs = Inputs.lined_up(model, panel.between(top, stop))
    skipped = [row - top for each in set_aside for row in each.rows]
    found = find_incidents(engine, model, inputs, first - top, RARE, skipped)
    found[["start", "end", "over"]] += top
    record = json.loads((registry / RECORD).read() or b"{}") if registry else {}
    if not record.get("open") or (until := row_at(record["until"], panel)) >= stop:
        return found
    names = inputs.all_names(model.names)
    earlier = _recorded(record["open"], names, panel).assign(end=stop - 1, over=stop)
    # Each newer model has learned more of a fault, so what the last run left open is taken over, with its start.
    starts = found["series"].map(earlier.groupby("series")["start"].max())
    was_open = starts.notna() & (found["start"] <= until) & (found["over"] > until)
    found["start"] = found["start"].mask(was_open, starts).astype(int)
    is_found = earlier["series"].isin(found.loc[found["over"] >= stop, "series"])
    lost = earlier[~is_found & earlier["kind"].isin(LASTING)]
    return pd.concat([found, _going_on(lost, names, panel, until, stop)[found.columns].astype(found.dtypes)])


def _recorded(rows: list[list[Any]], names: pd.Index, panel: Panel) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=["name", "start", "kind", "score"])
    table["series"] = match(pd.Index(table["name"], dtype=object), names)
    table["start"] = table["start"].map({time: row_at(time, panel) for time in set(table["start"])})
    return table[(table["series"] >= 0) & (table["start"] >= 0)]


def _going_on(incidents: pd.DataFrame, names: pd.Index, panel: Panel, until: int, stop: int) -> pd.DataFrame:
    timing = timing_of(panel.grid)
    top = max(stop - 2 * timing.settling_rows, 0)
    lines = panel.read_or_gaps(match_respelled(names, panel.names)[incidents["series"]], slice(top, stop))
    starts = incidents["start"] - top
    return incidents.loc[[goes_on(*each, until - top, timing) for each in zip(lines, starts, strict=True)]]


def _record(found: pd.DataFrame, names: pd.Index, panel: Panel, stop: int, file: Location) -> None:
    rows = [
        [str(names[each.series]), as_written(panel.grid.time(each.start)), each.kind, each.score]
        for each in found[found["over"] >= stop].itertuples()
    ]
    if rows or file.is_file():
        file.write(json.dumps({"until": as_written(panel.grid.time(stop - 1)), "open": rows}).encode())


def _outline(found: pd.DataFrame, names: pd.Index, panel: Panel, stop: int) -> dict[str, Any]:
    """Count the series of each kind, and list the latest."""

    def listed(row: Any) -> dict[str, Any]:
        start, end = (as_written(panel.grid.time(each)) for each in (row.start, row.end))
        name, score = str(names[row.series]), round(row.score, 1)
        return {"unique_id": name, "start": start, "end": None if row.over >= stop else end, "score": score}

    latest = found.sort_values(["start", "score"], ascending=False).drop_duplicates(["series", "kind"])
    return {
        str(kind): {"count": len(some), "latest": list(map(listed, some.head(LISTED).itertuples()))}
        for kind, some in latest.groupby("kind")
    }


def open_incidents(
    engine: Engine, registry: Location, model: Parameters, panel: Panel, feed: Feed, seen: int, end: int
) -> dict[str, Any]:
    """Tell of those that are open, or lie beyond the rows `seen` before. An accepted change is no incident."""
    if (stop := feed.ongoing.rows.start if feed.ongoing else end) <= 0:
        return {}
    first, names = max(min(seen, stop - 1), 0), Inputs.lined_up(model, panel).all_names(model.names)
    found = recent_incidents(engine, model, panel, stop, first, registry, feed.set_aside)
    _record(found, names, panel, stop, registry / RECORD)
    is_accepted = (
        (feed.since > 0) & found["start"].between(feed.since, feed.since + LONG) & ~found["kind"].isin(LEAST_RUNS)
    )
    return _outline(found[(found["end"] >= first) & ~is_accepted], names, panel, stop)
