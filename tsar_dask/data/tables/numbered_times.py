"""Times that are written as numbers: steps, Excel's days, epoch times, 20240131, and a year with its week or month."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from tsar_dask.data.evidence import Evidence, Interpretation, named, nearly_best, other_than, settle, such_that
from tsar_dask.data.grid import Grid, from_microseconds
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions, option
from tsar_dask.data.tables.dates import (
    YEARS_AHEAD,
    filled_share,
    first_that_fits,
    latest_year,
    on_grid,
    span_of,
    with_century,
)
from tsar_dask.errors import TsarError

STEPS, EXCEL, YEARS, MONTHS, QUARTERS = "step numbers", "Excel dates", "years", "months", "quarters"
WEEK_STARTS = {"ISO weeks": 0, "epidemiological weeks": 6}  # Monday and Sunday. Week 1 holds 4 January in both
YEAR_FIRST = {4: "%Y", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
OTHER_ORDERS = {6: ("%y%m%d", "%d%m%y", "%m%d%y"), 8: ("%d%m%Y", "%m%d%Y")}
EPOCH_UNITS = {"seconds": 1e6, "milliseconds": 1e3, "microseconds": 1.0, "nanoseconds": 1e-3}
EPOCH = "since 1970, in UTC"
EXCEL_DAYS_TO_1970 = 25_569
FIRST_YEAR, FIRST_EPOCH_YEAR, RECENT_YEARS = 1700, 1980, 15
NEARLY_AS_FULL = 0.9


def from_numbers(
    numbers: pd.Series, is_typed: bool, options: ReadOptions, notes: Notes, grid: Grid | None
) -> pd.Series | None:
    """Return their times, or None for step numbers. `is_typed` says that they did not come as text."""
    steps = Interpretation(STEPS, None, STEPS, option("time_format", "steps"))
    interpretations = [*_calendar_times(numbers), *[steps] * bool((numbers % 1 == 0).all())]
    if not interpretations:
        return None
    is_nixtlas = _heading(notes) == "ds"  # where a number is a step, and comes back as one
    chosen = settle(
        f"Times like {numbers.iloc[-1]:.15g}",
        interpretations,
        named(options.habit("time_numbers")),
        other_than(STEPS if grid else None),
        *_by_grid_and_heading(numbers, options, notes, grid),
        other_than(*(YEARS, EXCEL) * (is_nixtlas and is_typed)),
        named(MONTHS, *(each for each in YEAR_FIRST.values() if each != "%Y%j")),
        such_that(_is_recent),
        named("ISO weeks"),
        such_that(lambda each: each.name.endswith(EPOCH)),
        named(STEPS if is_nixtlas else YEARS),
        named(STEPS, EXCEL),
    )
    return _noted(chosen, notes)


def from_year_and_number(
    years: pd.Series, numbers: pd.Series, are_weeks: bool, options: ReadOptions, notes: Notes, grid: Grid | None
) -> pd.Series | None:
    """Read the text of 2023-07 or 2023-W07. Return None if those are no periods of a year."""
    has_one_digit = bool((numbers.str.len() == 1).all())
    interpretations = list(_periods(years.astype(int), numbers.astype(int), has_one_digit, are_weeks))
    if not interpretations:
        if are_weeks:
            raise TsarError(
                "The weeks are neither ISO weeks nor epidemiological ones, since a year has one too many. Give the "
                "date on which each week starts."
            )
        return None
    chosen = settle(
        f"Times like {years.iloc[-1]}-{numbers.iloc[-1]}",
        interpretations,
        named(options.habit("time_numbers")),
        *_by_grid_and_heading(None, options, notes, grid),
        named(MONTHS),
        named(QUARTERS),
        named("ISO weeks"),
    )
    return _noted(chosen, notes)


def excel_dates(numbers: pd.Series) -> pd.Series:
    seconds = np.round((numbers.to_numpy(float) - EXCEL_DAYS_TO_1970) * 86_400)
    return pd.Series(from_microseconds(seconds * 1e6))


def _noted(chosen: Interpretation, notes: Notes) -> pd.Series | None:
    if "%" not in chosen.name:
        notes.tell(f"Times: {chosen.name}")
    notes.habits["time_numbers"] = chosen.name
    return chosen.result


def _by_grid_and_heading(
    numbers: pd.Series | None, options: ReadOptions, notes: Notes, grid: Grid | None
) -> list[Evidence]:
    def share(each: Interpretation) -> float:
        if numbers is not None and (each.name == STEPS or each.name.endswith(EPOCH)):
            distinct = np.unique(numbers).astype(np.int64)
            return len(distinct) / (np.ptp(distinct) / max(np.gcd.reduce(np.diff(distinct)), 1) + 1)
        return filled_share(each.result, has_clocks=bool((each.result != each.result.dt.normalize()).any()))

    heading = _heading(notes)
    by_heading = {
        "step": named(STEPS),
        "elapsed": named(STEPS),
        "week": named(*WEEK_STARTS),
        "quarter": named(QUARTERS),
        "month": named(MONTHS),
        "year": named(YEARS),
        "dat": other_than(STEPS),
    }
    return [
        on_grid(None if options.resample else grid),
        nearly_best(share, NEARLY_AS_FULL),
        *(evidence for word, evidence in by_heading.items() if word in heading),
        _fuller_weeks,
    ]


def _fuller_weeks(left: list[Interpretation]) -> list[Interpretation]:
    """The two kinds of week differ in which years have 53, so the wrong kind leaves one week out."""
    weeks = named(*WEEK_STARTS)(left)
    return other_than(*WEEK_STARTS)(left) + (nearly_best(lambda each: filled_share(each.result), 1)(weeks))


def _heading(notes: Notes) -> str:
    return "".join(notes.habits.get("time_column", ())[-1:]).strip().lower()


def _is_recent(each: Interpretation) -> bool:
    this_year = latest_year() - YEARS_AHEAD
    return each.result is not None and this_year - RECENT_YEARS <= each.result.max().year <= latest_year()


def _calendar_times(numbers: pd.Series) -> Iterator[Interpretation]:
    middle = abs(numbers.median())
    if (numbers % 1 == 0).all() and numbers.min() > 0 and numbers.max() < 1e14:
        yield from _compact_dates(numbers.astype(np.int64))
    if (
        10_000 <= middle < 100_000
        and numbers.min() > 1000
        and (times := excel_dates(numbers)).min().year <= latest_year()
    ):
        yield Interpretation(EXCEL, times, f"{EXCEL} {span_of(times)}", option("time_format", "excel"))
    for unit, size in EPOCH_UNITS.items():
        if 1e13 <= middle * size < 1e16 and numbers.abs().max() * size < 1e18:
            times = pd.Series(from_microseconds(np.round(numbers.to_numpy() * size)))
            if times.max().year >= FIRST_EPOCH_YEAR:
                yield Interpretation(f"{unit} {EPOCH}", times.dt.tz_localize("UTC"), cure="dates in their place")


def _compact_dates(numbers: pd.Series) -> Iterator[Interpretation]:
    digits = len(str(numbers.max()))
    padded = digits + digits % 2  # a day or a month at the front loses its 0
    formats = dict.fromkeys(OTHER_ORDERS.get(padded, ()), padded)
    if FIRST_YEAR <= numbers.min() // 10 ** max(digits - 4, 0) <= latest_year():
        formats = ({YEAR_FIRST[digits]: digits} if digits in YEAR_FIRST else {}) | formats
        years, periods = divmod(numbers, 10 ** max(digits - 4, 0))
        is_fiscal = digits == 7 and periods.max() <= 13 and (years.nunique() > 1 or periods.max() == 12)  # 2024001
        if digits in (5, 6) or is_fiscal:
            yield from _periods(years, periods, has_one_digit=digits == 5, are_weeks=False)
    for spelling, width in formats.items():
        # A few go first, since most formats fail at once.
        if any(first_that_fits(_padded(some, width), (spelling,)).hasnans for some in (numbers[:100], numbers)):
            continue
        times = first_that_fits(_padded(numbers, width), (spelling,))
        times = with_century(times) if "%y" in spelling else times
        # Epoch seconds can pass for ten such digits, but not when they also step by whole minutes.
        are_minutes = width == 10 and (numbers.diff().dropna() % 60 == 0).all()
        if FIRST_YEAR <= times.min().year <= latest_year() and not are_minutes:
            name = YEARS if spelling == "%Y" else spelling
            yield Interpretation(name, times, f"dates {span_of(times)}", option("time_format", spelling))


def _padded(numbers: pd.Series, width: int) -> pd.Series:
    return numbers.astype(str).str.zfill(width)


def _periods(years: pd.Series, numbers: pd.Series, has_one_digit: bool, are_weeks: bool) -> Iterator[Interpretation]:
    if numbers.min() < 1:
        return
    if not are_weeks and numbers.max() == 13 and years.nunique() > 1:
        raise TsarError(
            "The times seem to number 13 fiscal periods in a year, which shows no dates. Give the date on which each "
            "starts, or if they are weeks write them like 2024-W13."
        )
    new_years = (years.to_numpy() - 1970).astype("M8[Y]")
    starts = {}
    if not are_weeks and numbers.max() <= 12:
        starts[MONTHS] = new_years + (numbers.to_numpy() - 1).astype("m8[M]")
    if not are_weeks and numbers.max() <= 4 and has_one_digit:
        starts[QUARTERS] = new_years + (3 * numbers.to_numpy() - 3).astype("m8[M]")
    for name, weekday in WEEK_STARTS.items() if are_weeks or not has_one_digit else ():
        weeks = _first_week(new_years, weekday) + (7 * numbers.to_numpy() - 7).astype("m8[D]")
        if (weeks < _first_week(new_years + np.timedelta64(1, "Y"), weekday)).all():
            starts[name] = weeks
    for name, days in starts.items():
        times = pd.Series(days.astype("M8[us]"))
        yield Interpretation(name, times, f"{name} {span_of(times)}", "the dates on which they start")


def _first_week(new_years: np.ndarray, weekday: int) -> np.ndarray:
    fourth = new_years.astype("M8[D]") + np.timedelta64(3, "D")
    return np.busday_offset(fourth, 0, roll="backward", weekmask=np.arange(7) == weekday)
