"""Finding the grid that some times lie on, and placing them on it."""

import re
from collections.abc import Iterator
from dataclasses import replace
from math import ceil

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from tsar_dask.core.arrays import Array, ordered_set
from tsar_dask.data.grid import DAY, HALF_MONTHS, MONTH_KINDS, YEAR_DAYS, Counting, Grid, Kind, microseconds
from tsar_dask.data.local_times import zone_hint
from tsar_dask.data.options import ReadOptions, option
from tsar_dask.data.zones import wall_clock, zone_name
from tsar_dask.errors import TsarError, listing

HOUR = DAY // 24
MOST_ROWS = 100_000_000
# A jump is taken for a slip if it is this many times the data's own gaps, and the rows on its shorter side.
STRAY_FACTOR = 10
# Shorter ones are outages. A mistyped month or year jumps further, and so does any slip at a fine step.
STRAY_DAYS, STRAY_ROWS = 27, 100_000
MONTH_STEPS: dict[str, Kind] = {"S": "month", "E": "month end"}


def place(
    times: pd.DatetimeIndex,
    options: ReadOptions,
    grid: Grid | None = None,
    known_leap: int = 1,
    counting: Counting | None = None,
) -> tuple[Grid, Array]:
    """Return the row of each time, on `grid` or else on a grid of their own that starts at the first."""
    distinct = times if times.is_monotonic_increasing and times.is_unique else times.unique().sort_values()
    if grid and grid.counting != counting:
        kinds = {None: "dates", "integer": "step numbers", "duration": "elapsed times"}
        raise TsarError(f"These times are {kinds[counting]}. Give {kinds[grid.counting]}, as the model or store has.")
    with_step = "" if grid else f" and {option('step', '1h')}"
    if grid is None:
        if options.resample and not options.step:
            raise TsarError(f"Resampling needs a step. Name it with {option('step', '1h')}.")
        if options.step and options.step.isdigit() != (counting == "integer"):
            raise TsarError(
                f"{options.step!r} is not a step of these times. Write it like "
                f"{'1' if counting == 'integer' else '15min, 1h or MS'}."
            )
        grid = _named_grid(distinct, options) if options.step else infer_grid(distinct)
        if counting:
            step = grid.step if grid.kind == "elapsed" else _commonest(np.diff(microseconds(distinct)))
            grid = replace(Grid.through(grid.times(np.array([0])), "elapsed", step, None), counting=counting)
        grid = grid.from_row(rows_of(distinct[:1], grid, options)[0])
    if not options.resample and (off := grid.off_grid(distinct)).any():
        raise TsarError(
            f"{off.sum():,} of the times lie off the grid of {grid} through {grid.time(0)}: "
            f"{listing(grid.labels(distinct[off]))}.{zone_hint(grid, grid.floor(distinct[off][[0, -1]]))} "
            f"Correct them, or resample with {option('resample', 'mean')}{with_step}."
        )
    refuse_strays(ordered_set(grid.floor(distinct)), grid, options, known_leap)
    return grid, rows_of(times, grid, options)


def infer_grid(times: pd.DatetimeIndex) -> Grid:
    """Return the first grid that holds all of these sorted, distinct times, or else the one that holds the most."""
    if len(times) < 2:
        raise TsarError(f"Too few rows: one time shows no step. Give more rows, or {option('step', '1h')}.")
    missed: dict[Grid, int] = {}
    for grid in _candidates(times):
        missed[grid] = int(grid.off_grid(times).sum())
        if missed[grid] == 0:
            return grid
    best = min(missed, key=missed.__getitem__)
    # Many misses mean that the commonest step is a multiple of the real one, unless the times merely jitter.
    divisor = int(np.gcd.reduce(np.diff(microseconds(times))))
    if 4 * missed[best] > len(times) and best.step_days * DAY <= 6 * divisor:
        return Grid.through(times[:1], "elapsed", divisor, best.zone)
    return best


def _candidates(times: pd.DatetimeIndex) -> Iterator[Grid]:
    zone = zone_name(times.tz)
    wall = wall_clock(times, zone)
    elapsed_step, clock_step = (_commonest(np.diff(microseconds(each))) for each in (times, wall))
    steps: list[tuple[Kind, int]] = [("elapsed", elapsed_step)]
    # Longer steps follow the clock through its changes; an hourly grid just runs on.
    if zone and clock_step > HOUR:
        steps.insert(0, ("clock", clock_step))
    if clock_step == DAY and wall.day_of_week.max() < 5 and (wall[-1] - wall[0]).days >= 7:
        steps.insert(0, ("business", 1))
    if 13 * DAY <= clock_step <= 17 * DAY:
        steps += [(kind, 1) for kind in HALF_MONTHS]
    if clock_step >= 25 * DAY:
        months = max(int(np.gcd.reduce(np.diff(wall.year * 12 + wall.month))), 1)
        steps[:0] = [(kind, months) for kind in MONTH_KINDS]
    # Any one time may be the stray, so the grid is tried through several. The latest day fixes a monthly grid.
    anchors = dict.fromkeys([int(np.argmax(wall.day)), 0, len(times) // 2, len(times) - 1])
    for kind, step in steps:
        for anchor in anchors:
            grid = Grid.through(times[anchor : anchor + 1], kind, step, zone)
            if kind == "month" or 0 <= grid.offset < DAY:
                yield grid


def _commonest(steps: Array) -> int:
    values, counts = np.unique(steps[steps > 0], return_counts=True)
    return int(values[counts.argmax()]) if len(values) else HOUR


def _named_grid(times: pd.DatetimeIndex, options: ReadOptions) -> Grid:
    kind, step = _parse_step(options.step or "")
    zone, first = zone_name(times.tz), times[:1]
    if options.resample:
        start = _round_start(wall_clock(first, zone)[0].normalize(), kind, step)
        first = pd.DatetimeIndex([start]).tz_localize(zone, ambiguous=np.array([True]), nonexistent="shift_forward")
    grid = Grid.through(first, kind, step, zone)
    if kind == "elapsed" and zone and step > HOUR:  # such a step follows the clock, unless the times show otherwise
        by_clock = Grid.through(first, "clock", step, zone)
        return by_clock if options.resample or by_clock.off_grid(times).sum() <= grid.off_grid(times).sum() else grid
    return grid


def _round_start(day: pd.Timestamp, kind: Kind, step: int) -> pd.Timestamp:
    """Find where resampled intervals begin: at midnight, on a Monday, or with a month, quarter or year."""
    if kind == "business":
        return pd.offsets.BDay().rollback(day)
    if kind in HALF_MONTHS:
        return day.replace(day=HALF_MONTHS[kind][0] + 1)
    if kind in MONTH_KINDS:
        start = day.replace(day=1) - pd.DateOffset(months=(day.month - 1) % step)
        return start if kind == "month" else start - pd.Timedelta(days=1)
    return day if step % (7 * DAY) else pd.offsets.Week(weekday=0).rollback(day)


def _parse_step(text: str) -> tuple[Kind, int]:
    if text.isdigit() and int(text):  # of step numbers
        return "elapsed", int(text)
    try:
        offset = to_offset(text)
        name = offset.rule_code.split("-")[0]
        if offset.n > 0:
            if name in ("SMS", "SME") and offset.n == 1:
                return "1st and 15th" if name == "SMS" else "15th and last", 1
            if name == "B":
                return "business", offset.n
            if name[0] in "MQY":
                return MONTH_STEPS[name[1:]], offset.n * {"M": 1, "Q": 3, "Y": 12}[name[0]]
            return "elapsed", int(pd.Timedelta(offset.n, name) / pd.Timedelta(1, "us"))
    except (ValueError, KeyError):
        pass
    raise TsarError(f"{text!r} is not a step. Write it like 30s, 15min, 1h, 1D, B, W, MS, ME or QS.")


def steps_in(length: str, grid: Grid) -> int:
    """Count the steps that cover a length of time, such as 1D, 2W or 3M."""
    months = re.fullmatch(r"(\d*)([MQY])", length)
    try:
        if months:
            days = int(months[1] or 1) * {"M": 1, "Q": 3, "Y": 12}[months[2]] * YEAR_DAYS / 12
        else:
            days = pd.Timedelta(length) / pd.Timedelta(days=1)
    except ValueError:
        days = np.nan
    if grid.counting == "integer" or not days > 0.7 * grid.step_days:
        raise TsarError(
            f"future cannot be {length!r} at a step of {grid}. Give a number of rows, or for dates a length of at "
            "least one step, such as 6h, 1D, 2W, 3M or 1Y."
        )
    return ceil(days / grid.step_days - 1e-6)


def period_starts(grid: Grid, rows: Array) -> pd.DatetimeIndex:
    """Return the first moment of what is resampled into each row. A month's end stands for the month before it."""
    if grid.kind == "month end":
        return replace(grid, kind="month", origin=grid.origin + 1 - grid.step, offset=0).times(rows)
    return grid.times(rows)


def rows_of(times: pd.DatetimeIndex, grid: Grid, options: ReadOptions) -> Array:
    rows = grid.floor(times)
    if options.resample == "nearest":
        return rows + (grid.times(rows + 1) - times <= times - grid.times(rows))
    if options.resample and grid.kind == "month end":
        return rows + (grid.times(rows).normalize() < times.normalize())
    return rows


def refuse_strays(rows: Array, grid: Grid, options: ReadOptions, known_leap: int = 1) -> None:
    """Refuse sorted rows that span too many, or that jump far beyond their own gaps and `known_leap`."""
    if len(rows) < 2:
        return
    leaps = np.diff(rows)
    shorter_side = np.minimum(np.arange(1, len(rows)), np.arange(len(leaps), 0, -1))
    is_long = (leaps * grid.step_days >= STRAY_DAYS) | (leaps > STRAY_ROWS)
    # Two parts of like size, such as two summers, must lie further apart still.
    factor = np.where(5 * shorter_side < len(rows), STRAY_FACTOR, STRAY_FACTOR**2)
    suspect = is_long & (leaps > factor * shorter_side)
    stray = suspect & (leaps > STRAY_FACTOR * leaps[~suspect].max(initial=known_leap))
    if leaps.sum() < MOST_ROWS and not stray.any():
        return
    at = int(np.argmax(leaps * stray if stray.any() else leaps))
    jump = f"The times jump from {grid.time(rows[at])} to {grid.time(rows[at + 1])}"
    if leaps.sum() >= MOST_ROWS:
        raise TsarError(
            f"{jump}, and span {leaps.sum() + 1:,} rows of {grid}. If one is mistyped, correct it. At most "
            f"{MOST_ROWS:,} rows are supported."
        )
    if not options.allow_jumps:
        raise TsarError(
            f"{jump}, far beyond the data's other gaps. If one is mistyped, correct it. If the jump is real, use "
            '--allow-jumps (in Python, read={"allow_jumps": True}).'
        )
