"""Times without a zone, from any source: the zone that they are read in, and signs that they need one."""

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.data.grid import DAY, Grid
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions, option
from tsar_dask.data.zones import near_clock_change
from tsar_dask.errors import TsarError

NAME_THE_ZONE = f"If the times are local, name their zone, as in {option('timezone', 'America/New_York')}"


def zone_for(naive: bool, options: ReadOptions, grid: Grid | None, notes: Notes) -> str | None:
    """Return the zone to read naive times in, and refuse times that cannot go on `grid`."""
    if grid and grid.zone is None and (options.timezone or not naive):
        raise TsarError(
            "These times have a zone, but those of the model or store have none. Give plain wall-clock times, "
            "as from tz_localize(None), and name no zone."
        )
    if naive and grid and grid.zone and not options.timezone:
        notes.count(f"Sources without a time zone, read as {grid.zone}", 1)
    return options.timezone or (grid.zone if grid else None)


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
