"""The spans of steps that a forecast is summed over. Only whole ones count."""

import re
from math import ceil
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from tsar_dask.core.arrays import Array
from tsar_dask.data.grid import MONTH_KINDS
from tsar_dask.data.panel import Panel
from tsar_dask.errors import TsarError

DAY = pd.Timedelta(days=1)
CURE = "Give a number of rows, or for dates a period such as h, D, W, W-SAT, MS, QS or YS."


class Spans(NamedTuple):
    starts: Array  # in steps
    stops: Array
    labels: pd.Index

    def running(self) -> "Spans":
        return self._replace(starts=0 * self.starts)


def spans_within(sum_over: int | str, panel: Panel, zone: str | None, origin: int, steps: int, is_limit: bool) -> Spans:
    """Return those that lie within the steps. If none does, take the first, unless the steps are a limit."""
    if isinstance(sum_over, str) and not sum_over.isdecimal():
        starts, stops, labels = _periods(sum_over, panel, zone, origin, steps)
    elif (size := int(sum_over)) > 0:
        stops = np.arange(size, max(steps, size) + 1, size)
        starts, labels = stops - size, panel.times(slice(origin, origin + stops[-1] + 1))[stops]
    else:
        raise TsarError(f"sum_over cannot be {sum_over!r}. {CURE}")
    if is_limit and stops[0] > steps:
        raise TsarError(f"No whole span of {sum_over!r} lies within {steps:,} steps. Raise h to {stops[0]:,} or more.")
    count = max(np.count_nonzero(stops <= steps), 1)
    return Spans(starts[:count], stops[:count], labels[:count])


def _periods(alias: str, panel: Panel, zone: str | None, origin: int, steps: int) -> Spans:
    """Cut and label the rows as pandas' `resample` would, on the clock that the seasons follow."""
    grid = panel.grid
    try:
        offset = to_offset(re.sub(r"^(\d*[MQY])$", r"\1E", alias))
    except ValueError:
        raise TsarError(f"sum_over cannot be {alias!r}. {CURE}") from None
    start = pd.Timestamp("2001-01-01") + offset
    length = (start + offset - start) / DAY
    rows = length / grid.step_days
    is_nested = offset.rule_code[0] in "MQY" if grid.kind in MONTH_KINDS else grid.step_days < 2
    if length <= 1 and rows > 1:
        is_nested = is_nested and abs(rows - round(rows)) < 1e-6
    if grid.counting or not is_nested or rows < 0.7:
        raise TsarError(f"Periods of {alias!r} do not hold whole rows of {grid}. Give sum_over a number of rows.")
    if offset.n > 1 and length > 1:
        raise TsarError(f"It is unclear where a span of {alias!r} would begin. Give rows, as sum_over={round(rows)}.")
    times = panel.times(slice(origin, origin + steps + 2 * ceil(1.2 * rows) + 2))
    local = times.tz_convert(zone) if zone and times.tz else times
    # The first period holds the origin, and the last is cut off.
    ends = pd.Series(np.arange(len(times)), local).resample(offset).max().dropna().astype(int)[:-1]
    labels = ends.index[1:].tz_convert(times.tz) if times.tz else ends.index[1:]
    return Spans(ends.to_numpy()[:-1], ends.to_numpy()[1:], labels)
