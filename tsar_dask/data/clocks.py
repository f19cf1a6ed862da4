"""Where a grid's rows lie in the week and the year, and how the clocks change among them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.core.support.cycles import WEEKDAYS, Cycle, SummerTime
from tsar_dask.data.almanac import EPOCH_WEEKDAY
from tsar_dask.data.grid import DAY, YEAR_DAYS, Grid, microseconds
from tsar_dask.data.zones import utc_offsets

HOUR, MINUTE = DAY // 24, DAY // 24 // 60
MOST_DAY_PHASES = 288  # opening hours change on the five minutes
YEAR_PHASES = 12 * 31  # so that a date keeps its phase in a leap year


def cycles_of(grid: Grid, fitted_rows: int) -> tuple[Cycle, ...]:
    """Those that opening hours may follow: the week, and the year once it has come round."""
    days = grid.step_days
    if grid.counting == "integer":
        return ()
    week = Cycle("week", WEEKDAYS * int(np.clip(1 / days + 1e-9, 1, MOST_DAY_PHASES)))
    year = Cycle("year", YEAR_PHASES if days < 2 else min(round(YEAR_DAYS / days), 52))
    return (week,) * (days < WEEKDAYS) + (year,) * (fitted_rows * days > YEAR_DAYS and year.phases > 1)


def slots_of(cycles: Sequence[Cycle], wall: pd.DatetimeIndex) -> dict[str, Array]:
    slots = {}
    for name, phases in cycles:
        if name == "week":
            slots[name] = (microseconds(wall) + EPOCH_WEEKDAY * DAY) * (phases // WEEKDAYS) // DAY
        else:
            dates = np.asarray((wall.year * 12 + wall.month - 1) * 31 + wall.day - 1, dtype=np.int64)
            slots[name] = dates * phases // YEAR_PHASES
    return slots


def summer_time(grid: Grid, fitted_rows: int, zone: str, rows: Array, wall: pd.DatetimeIndex) -> SummerTime | None:
    """Return None unless the zone's clocks change, and by whole rows."""
    if not grid.zone or grid.kind != "elapsed" or HOUR % grid.step or grid.step < MINUTE:
        return None
    offsets = utc_offsets(zone, grid.origin, grid.origin + fitted_rows * grid.step)
    if offsets.min() == offsets.max():
        return None
    standard = grid.origin + offsets.min()
    ahead = (microseconds(wall) - standard) // grid.step - rows
    return SummerTime(ahead, DAY // grid.step, int((standard + EPOCH_WEEKDAY * DAY) % (WEEKDAYS * DAY) // grid.step))
