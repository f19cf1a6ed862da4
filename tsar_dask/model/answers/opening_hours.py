"""What a fit has learned of each series' life and hours, in words."""

from calendar import day_abbr, month_abbr, monthrange
from collections.abc import Callable
from itertools import groupby

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.support.cycles import WEEKDAYS, Cycle
from tsar_dask.data.clocks import YEAR_PHASES
from tsar_dask.model.parameters import Parameters

DAY_MINUTES = 24 * 60


def described(parameters: Parameters) -> dict[str, Array]:
    """Return the columns that `Model.series` has of these."""
    if (support := parameters.support) is None:
        return {}
    own, cycles = support.own, support.hours.cycles
    closed = own.schedule.closed.copy()
    closed[:, : own.absent.shape[1]] &= ~own.absent
    return {
        "status": statuses(parameters),
        "closed": _in_words(closed, cycles),
        "no_rows": _in_words(own.absent, cycles[:1]),
        "counts": own.is_count,
        "ceiling": np.where(np.isfinite(own.ceiling), own.ceiling, np.nan),
    }


def statuses(parameters: Parameters) -> Array:
    """Say of each series whether it was empty, ended, new or live in the fit's last row."""
    if (support := parameters.support) is None:
        return np.full(len(parameters.names), "live", dtype=object)
    launch, last = support.own.schedule.launch, support.own.last_reading
    is_new = (launch > last.max() - parameters.long_silence) & (launch > launch.min())
    kinds = np.select([last < 0, last.max() - last >= parameters.patience, is_new & (launch <= last)], [0, 1, 2], 3)
    return np.array(["empty", "ended", "new", "live"], dtype=object)[kinds]


def _in_words(packed: Array, cycles: list[Cycle]) -> Array:
    texts = np.full(len(packed), "", dtype=object)
    if len(some := np.flatnonzero(packed.any(axis=1))):
        patterns, numbers = np.unique(packed[some], axis=0, return_inverse=True)
        stops = np.cumsum([cycle.phases for cycle in cycles])
        by_pattern = []
        for pattern in np.unpackbits(patterns, axis=1):
            by_cycle = zip(cycles, np.split(pattern, stops), strict=False)
            parts = ((_week if cycle.name == "week" else _year)(marks) for cycle, marks in by_cycle)
            by_pattern.append("; ".join(filter(None, parts)))
        texts[some] = np.array(by_pattern, dtype=object)[numbers.ravel()]
    return texts


def _week(marks: Array) -> str:
    """Such as "Mon–Sat 20:00–08:00; Sun"."""
    by_day = marks.reshape(WEEKDAYS, -1)

    def time(phase: int) -> str:
        return "{:02}:{:02}".format(*divmod(phase * DAY_MINUTES // by_day.shape[1] % DAY_MINUTES, 60))

    parts = []
    for pattern in dict.fromkeys(tuple(day) for day in by_day if day.any()):
        days = (by_day == pattern).all(axis=1)
        which = "" if days.all() else _stretches(days, day_abbr.__getitem__, day_abbr.__getitem__)
        hours = "" if all(pattern) else _stretches(np.array(pattern), time, lambda last: time(last + 1))
        parts.append(f"{which} {hours}".strip() or "always")
    return "; ".join(parts)


def _year(marks: Array) -> str:
    """Such as "May–Oct" or "Dec 25"."""

    def date(place: int) -> str:
        month, day = divmod(place, 31)
        return month_abbr[month + 1] + (f" {day + 1}" if len(marks) > 12 else "")

    if len(marks) == YEAR_PHASES:  # of which some are no dates
        places = [31 * month + day for month in range(12) for day in range(monthrange(2001, month + 1)[1])]
        return _stretches(marks[places], lambda first: date(places[first]), lambda last: date(places[last]))
    return _stretches(
        marks,
        lambda first: date(-(-first * YEAR_PHASES // len(marks))),
        lambda last: date(-(-(last + 1) * YEAR_PHASES // len(marks)) - 1),
    )


def _stretches(marks: Array, start: Callable[[int], str], end: Callable[[int], str]) -> str:
    """Name the runs of marked phases, of which one may go round the cycle's end."""
    phases = np.roll(np.arange(len(marks)), -int(marks.argmin())).tolist()
    runs = sorted(list(run) for is_marked, run in groupby(phases, lambda phase: bool(marks[phase])) if is_marked)
    return ", ".join("–".join(dict.fromkeys([start(run[0]), end(run[-1])])) for run in runs)
