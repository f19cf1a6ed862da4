"""Time zones, and wall-clock times around clock changes."""

from datetime import tzinfo
from functools import lru_cache

import numpy as np
import pandas as pd

from tsar_dask.errors import TsarError

TICK = pd.Timedelta(1, "us").as_unit("us")  # pandas 2 would count it, and all that it meets, in nanoseconds
MONTH = pd.Timedelta(days=30) // TICK
CHANGE_MONTHS = (3, 4, 9, 10, 11)


def checked_zone(name: str | None) -> str | None:
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError, TypeError, OSError):
        raise TsarError(f"There is no time zone {name!r}. Use an IANA name, such as Europe/Zurich.") from None
    return name


def zone_name(zone: tzinfo | None) -> str | None:
    """Name a zone so that pandas finds it again."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if file := getattr(zone, "_filename", None):  # dateutil
        return file.split("zoneinfo/")[-1]
    offset = pd.Timestamp(0, tz=zone).strftime("%z")
    return "UTC" if offset == "+0000" else f"{offset[:3]}:{offset[3:5]}"


def wall_clock(times: pd.DatetimeIndex, zone: str | None) -> pd.DatetimeIndex:
    """What a clock in `zone`, or in UTC, shows at these times. Naive times stay as they are."""
    return times if times.tz is None else times.tz_convert(zone or "UTC").tz_localize(None)


@lru_cache(maxsize=16)
def utc_offsets(zone: str, first: int, last: int) -> np.ndarray:
    """Sample a zone's offsets from one time to a year after another. All are in microseconds."""
    instants = np.arange(first, last + 13 * MONTH, MONTH)
    return wall_clock(pd.DatetimeIndex(instants.view("M8[us]"), tz="UTC"), zone).as_unit("us").asi8 - instants


def localize(wall: pd.DatetimeIndex, zone: str, at_end: bool = False) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Return the earlier and the later instant of each wall-clock time: equal for most, and NaT for skipped ones.

    With `at_end`, a time labels the end of its interval, and so keeps the offset that was in force just before it.
    """
    shift = TICK * int(at_end)
    summer, winter = (
        (wall - shift).tz_localize(zone, ambiguous=np.full(len(wall), is_summer), nonexistent="NaT") + shift
        for is_summer in (True, False)
    )
    return summer.where(summer <= winter, winter), winter.where(summer <= winter, summer)


def near_clock_change(wall: pd.DatetimeIndex) -> np.ndarray:
    """Mark the small hours of spring and autumn Sundays, when most countries move their clocks."""
    return np.asarray((wall.day_of_week == 6) & (wall.hour <= 3) & wall.month.isin(CHANGE_MONTHS))
