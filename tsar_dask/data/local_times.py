"""Times without a zone, from any source: the zone that they are read in, and signs that they need one."""

import re

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.data.grid import DAY, Grid
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions, option
from tsar_dask.data.zones import near_clock_change
from tsar_dask.errors import TsarError

NAME_THE_ZONE = f"If the times are local, name their zone, as in {option('timezone', 'America/New_York')}"
NO_PLACE = r"(Etc/)?(UTC|GMT).*|[+-].*"


def zone_for(naive: bool, options: ReadOptions, grid: Grid | None, notes: Notes) -> str | None:
    """Return the zone to read naive times in, and refuse times that cannot go on `grid`."""
    if grid and grid.zone is None and (options.timezone or not naive):
        raise TsarError(
            "These times have a zone, but those of the model or store have none. Give plain wall-clock times, "
            "as from tz_localize(None), and name no zone."
        )
    if naive and grid and grid.zone and not options.timezone:
        # Offsets and epoch times name no place, so they do not show whose clock such times are on.
        if grid.step_days < 1 and re.fullmatch(NO_PLACE, grid.zone):
            raise TsarError(
                f"These times have no zone, and those of the model or store had offsets or were in UTC. Say which "
                f"clock they are on with {option('timezone', grid.zone)}, or with a zone such as Europe/Berlin."
            )
        notes.tell(f"Times without a zone were read as {grid.zone}")
    return options.timezone or (grid.zone if grid else None)


def zone_hint(grid: Grid, rows: Array) -> str:
    """Point to the zone if naive times go astray after rows that lie where clocks change."""
    if grid.zone or grid.counting or grid.step_days >= 1:
        return ""
    times = grid.times(rows)
    is_near = near_clock_change(times) | near_clock_change(times.ceil("D"))
    return f" {NAME_THE_ZONE}." if is_near.any() else ""


def note_skipped_hours(grid: Grid, rows: Array, notes: Notes) -> None:
    """Point out naive times that lack exactly one small hour of a spring or autumn Sunday."""
    if grid.zone or grid.counting or grid.kind != "elapsed" or grid.step > DAY // 24:
        return
    rows = np.unique(rows)
    leaps = np.diff(rows)
    before = rows[:-1][leaps * grid.step == DAY // 24 + grid.step]
    # Among many absent rows, one such hour would be chance.
    if len(before) and (signs := near_clock_change(grid.times(before + 1)).sum()) * 20 >= len(before):
        notes.count(f"Hours that are absent just where clocks change. {NAME_THE_ZONE}", signs)
