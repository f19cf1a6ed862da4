"""The calendar as effects see it: waves that they may follow, holidays, weeks of the year, and rival seasons."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.covariates.basis import Calendar
from tsar_dask.data.almanac import weekdays_of
from tsar_dask.data.grid import YEAR_DAYS
from tsar_dask.data.seasons import MOST_NAMED_HOLIDAYS, Seasons

ANY_HOLIDAY = ""
NEARBY_DAYS, NEARBY_ROWS = 7, 1  # the latter at a step of a week or more
STRETCHES = ((-14, -5), (-4, -1), (1, 4), (5, 10), (11, 20))  # of days from a holiday, for rows longer than a week
WAVE_COUNTS = {"daily": 2, "weekly": 3}  # of the shortest season that the step shows
RIVAL_COUNTS = {"daily": 6, "weekly": 10, "annual": 3, "daily_annual": 1}
TREND_POWERS = (0.5, 1.0)  # steady growth is curved on a logarithmic scale
TREND_RISE = 100.0  # so great that no ridge leaves a part of the trend to a covariate
WEEKS = 52
SHARE_UNIT = 10.0  # so that a column of days is of about the size that priors expect
START_UP_DAYS = 21  # what a panel does in its first weeks is no sign of what it does every year
OWN_PERIOD_COUNT = 3
ROWS_PER_HARMONIC = 8


def calendar_of(seasons: Seasons, holidays: Sequence[str], rows: Array) -> Calendar:
    terms = [term for term in WAVE_COUNTS if seasons.limit(term) and _has_seen(seasons, term, 3)][:1]
    waves = _harmonics(seasons, {term: WAVE_COUNTS[term] for term in terms}, rows)
    nearby = stretches = np.zeros((0, 0, len(rows)))
    weekdays = np.zeros((0, len(rows)))
    if holidays:
        nearby, stretches = _by_rows(seasons, holidays, rows), _by_stretches(seasons, holidays, rows)
    if holidays and seasons.grid.step_days < 2 and seasons.grid.kind != "business":
        weekdays = seasons.almanac.is_weekday(seasons.days(rows))[None]
    days = day_counts(seasons, rows) if seasons.found.has_workdays else np.zeros((0, len(rows)))
    return Calendar(waves, nearby, stretches, weekdays, days, _weeks(seasons, rows))


def day_counts(seasons: Seasons, rows: Array) -> Array:
    """Count the workdays, the days, the Saturdays and the Fridays that long rows have beyond the usual, as shares."""
    starts, stops = seasons.spans(rows)
    days = np.arange(starts.min(), stops.max())
    is_weekday = seasons.almanac.is_weekday(days)
    usual = 1 - len(seasons.almanac.weekend) / 7
    # Holidays have effects of their own. One that falls on a weekend only takes no workday away.
    is_holiday = seasons.almanac.is_off(days)
    by_day = [
        (is_weekday - usual) * ~is_holiday,
        np.ones(len(days)),
        *((weekdays_of(days) == at) - 1 / 7 for at in (5, 4)),
    ]
    sums = np.cumsum(np.pad(by_day, ((0, 0), (1, 0))), axis=1) / seasons.grid.step_days
    counts = sums[:, (stops - days[0]).astype(int)] - sums[:, (starts - days[0]).astype(int)]
    counts[1] -= 1
    return SHARE_UNIT * counts.round(9)


def rival_seasons(seasons: Seasons) -> Array:
    """Return a constant, trends and harmonics over the fitted rows, which effects are estimated beside."""
    wanted, rows = (
        RIVAL_COUNTS | dict.fromkeys([*seasons.periods, *seasons.found.periods], OWN_PERIOD_COUNT),
        np.arange(seasons.rows),
    )
    if seasons.has_holidays:  # or the day after New Year would get the credit for a month's first workday
        wanted |= {"workday_of_month": 2}
    most = seasons.rows // ROWS_PER_HARMONIC
    counts = {term: min(count, most) for term, count in wanted.items() if _has_seen(seasons, term, 0.9)}
    trends = (TREND_RISE * (rows / len(rows)) ** power for power in TREND_POWERS)
    return np.vstack([np.ones(len(rows)), *trends, _harmonics(seasons, counts, rows)])


def recurring_holidays(seasons: Seasons) -> tuple[str, ...]:
    """Name those that get effects of their own. All share those of any holiday."""
    first, last = seasons.spans(np.array([0, seasons.rows - 1]))
    found = Counter(name for name in seasons.almanac.holiday_names(np.arange(first[0], last[1])) if name)
    least = 1 if isinstance(seasons.holidays, dict) else 2
    names = [name for name, days in found.most_common(MOST_NAMED_HOLIDAYS) if days >= least]
    return (ANY_HOLIDAY, *names) if len(found) > 1 else (ANY_HOLIDAY,)


def _weeks(seasons: Seasons, rows: Array) -> Array:
    """A rush before Christmas is too sharp for harmonics, and only a panel can tell it from chance."""
    if not 1 <= seasons.grid.step_days <= 7 or not _has_seen(seasons, "annual", 1):
        return np.zeros((0, len(rows)))
    places = (seasons.wall(rows).day_of_year.to_numpy() - 1) * WEEKS / YEAR_DAYS
    nearness = (1 - np.abs((places - np.arange(WEEKS)[:, None] + WEEKS / 2) % WEEKS - WEEKS / 2)).clip(0)
    return nearness * (rows * seasons.grid.step_days >= START_UP_DAYS)


def _has_seen(seasons: Seasons, term: str, cycles: float) -> bool:
    return seasons.rows * seasons.grid.step_days >= cycles * seasons.period(term)


def _harmonics(seasons: Seasons, counts: dict[str, int], rows: Array) -> Array:
    counts = {term: min(count, seasons.limit(term)) for term, count in counts.items()}
    return replace(seasons, counts=counts).harmonics(rows)[:, 1:].T


def _by_rows(seasons: Seasons, holidays: Sequence[str], rows: Array) -> Array:
    """Count each holiday's days in each row, and in the days or rows around it; shaped (holidays, distances, rows)."""
    if seasons.grid.step_days < 2:
        starts = seasons.days(rows) - np.arange(-NEARBY_DAYS, NEARBY_DAYS + 1)[:, None]
        return _counts(seasons, holidays, starts, starts + 1)
    around = rows - np.arange(-NEARBY_ROWS, NEARBY_ROWS + 1)[:, None]
    starts, stops = (each.reshape(around.shape) for each in seasons.spans(around.ravel()))
    return _counts(seasons, holidays, starts, stops)


def _by_stretches(seasons: Seasons, holidays: Sequence[str], rows: Array) -> Array:
    """Return the share of each stretch of days around a holiday that falls into each long row."""
    if seasons.grid.step_days <= 7:
        return np.zeros((len(holidays), 0, len(rows)))
    starts, stops = seasons.spans(rows)
    distances = [np.arange(first, last + 1)[:, None] for first, last in STRETCHES]
    return np.stack([_counts(seasons, holidays, starts - each, stops - each).mean(axis=1) for each in distances], 1)


def _counts(seasons: Seasons, holidays: Sequence[str], starts: Array, stops: Array) -> Array:
    names = seasons.almanac.holiday_names(np.arange(first := starts.min(), stops.max()))
    marks = np.array([names != "" if name == ANY_HOLIDAY else names == name for name in holidays])
    sums = np.cumsum(np.pad(marks, ((0, 0), (1, 0))), axis=1).astype(np.uint8)  # which may wrap around
    return sums[:, (stops - first).astype(int)] - sums[:, (starts - first).astype(int)]
