"""From times as written to instants: offsets, named zones and clock changes."""

import re
from collections.abc import Callable
from datetime import timedelta, timezone

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.data.grid import DAY, Grid, from_microseconds, microseconds
from tsar_dask.data.local_times import NAME_THE_ZONE, NO_PLACE, zone_for
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions, option
from tsar_dask.data.tables.times import Clocks
from tsar_dask.data.zones import localize, near_clock_change, zone_name
from tsar_dask.errors import TsarError, listing


def instants(
    clocks: Clocks, options: ReadOptions, grid: Grid | None, notes: Notes, repeats: Callable[[Array], int]
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Return the earlier and the later instant of each time, which differ in the hour that autumn repeats.

    `repeats` counts how often a series comes twice at the times that it is asked about.
    """
    if clocks.elapsed is not None:
        times = _within_days(clocks, options, grid, notes)
        return times, times
    if clocks.counting and options.timezone:
        raise TsarError("Step numbers and elapsed times have no zone. Name none.")
    naive = np.isnan(clocks.offsets)
    zone = zone_for(bool(naive.any()), options, grid, notes)
    wall = from_microseconds(clocks.wall)
    if naive.all() and zone is None:
        return wall, wall
    if naive.any() and zone is None:
        raise TsarError(f"Some times have a UTC offset and others, like {wall[naive][0]}, have none. {NAME_THE_ZONE}.")
    earlier = clocks.wall - np.nan_to_num(clocks.offsets).astype(np.int64)
    later = earlier.copy()
    if zone and naive.any():
        earlier[naive], later[naive] = map(microseconds, _on_local_clock(wall, naive, zone, notes, repeats))
    if options.resample and not (options.timezone or clocks.zone or naive.any()):
        _refuse_unknown_days(clocks.offsets, options, grid)
    zone = (clocks.zone if grid and not naive.any() else None) or zone or clocks.zone or _zone_of(clocks.offsets)
    first, second = (from_microseconds(each).tz_localize("UTC").tz_convert(zone) for each in (earlier, later))
    return first, second


def _refuse_unknown_days(offsets: Array, options: ReadOptions, grid: Grid | None) -> None:
    """Offsets that change name no zone, and so do not say where the days of a forecast start."""
    is_daily = grid.step_days >= 1 if grid else not re.fullmatch(r"[\d.]*(h|min|[mu]?s)", options.step or "h")
    known = grid.zone if grid else None
    has_changed = np.ptp(offsets) > 0 or (known and known[0] in "+-" and known != _zone_of(offsets))
    if is_daily and has_changed and (not known or re.fullmatch(NO_PLACE, known)):
        cure = option("timezone", known) if known else f"{option('timezone', 'America/New_York')}, or UTC"
        raise TsarError(f"The times' offset from UTC changes. Say by whose clock the days count, as in {cure}.")


def _within_days(clocks: Clocks, options: ReadOptions, grid: Grid | None, notes: Notes) -> pd.DatetimeIndex:
    """Place numbered periods after their day's midnight."""
    days, zone = from_microseconds(clocks.wall), zone_for(True, options, grid, notes)
    midnights, ends = (
        each.tz_localize(zone, ambiguous=np.ones(len(days), dtype=bool), nonexistent="shift_forward")
        for each in (days, days + pd.Timedelta(days=1))
    )
    times = midnights + pd.to_timedelta(clocks.elapsed, "us")
    if (beyond := times >= ends).any():
        cure = f"Check them, and that the zone is {zone}" if zone else NAME_THE_ZONE
        raise TsarError(f"{listing(days[beyond].unique().date)} has more periods than fit into that day. {cure}.")
    last = pd.Series(clocks.elapsed).groupby(days).max()
    short = (last.max() - last == DAY // 24) & near_clock_change(last.index)
    if short.any() and not zone:
        raise TsarError(
            f"{listing(last.index[short].date)} is an hour short, just where clocks change, so its periods do not show "
            f"their times. {NAME_THE_ZONE}; if the hour is only missing, use UTC."
        )
    return times


def _zone_of(offsets: Array) -> str | None:
    return zone_name(timezone(timedelta(microseconds=offsets[0]))) if np.ptp(offsets) == 0 else "UTC"


def _on_local_clock(
    wall: pd.DatetimeIndex, naive: Array, zone: str, notes: Notes, repeats: Callable[[Array], int]
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Meters label an interval by its start or by its end, and only a clock change shows which."""
    readings = [localize(wall[naive], zone, at_end) for at_end in (False, True)]
    skipped = [earlier.isna() for earlier, _ in readings]
    if all(each.any() for each in skipped):
        raise TsarError(
            f"These times do not exist in {zone}, whose clocks skip them: {listing(wall[naive][skipped[0]])}. If the "
            f"times are in UTC or in standard time all year, say so with {option('timezone', 'UTC')} or an offset."
        )
    at_end = bool(skipped[0].any())
    if not at_end and not skipped[1].any():
        twice = [np.flatnonzero(naive)[earlier != later] for earlier, later in readings]
        at_end = len(twice[1]) > 0 and repeats(twice[1]) > repeats(twice[0])
    if at_end:
        notes.habits["label_ends"] = True
        notes.tell("Times label the end of their interval, as the clock changes show")
    return readings[at_end]
