"""What a sample of series shows of the calendar that they follow: cycles, dates, workdays and the sun."""

from dataclasses import replace

import numpy as np

from tsar_dask.core.arrays import Array, ratio, zero_filled
from tsar_dask.core.baselines.dates import follows, found_dates
from tsar_dask.core.baselines.periods import Known, found_periods, without_profile
from tsar_dask.core.sampling import lowest
from tsar_dask.core.support.sunlight import follows_sun
from tsar_dask.data.almanac import yearly_names
from tsar_dask.data.calendars import day_counts
from tsar_dask.data.grid import DAY, HALF_MONTHS, MONTH_KINDS, YEAR_DAYS, Grid, microseconds
from tsar_dask.data.seasons import Findings, Seasons
from tsar_dask.pipeline.engine import Engine, task
from tsar_dask.pipeline.priors import Sample

STAGE = "survey"
PERIOD_SERIES, PERIOD_ROWS = 32, 1 << 13
DATE_SERIES, LEAST_DATE_YEARS, MOST_DATE_YEARS = 256, 1.1, 20
COARSE_DAY_ROWS = 48  # up to which the baseline has all of the day's harmonics
SMOOTH_HARMONICS = {1.0: 11, 7.0: 83}  # of a finer day and week, which the baseline's search finds by itself
BLUR = 2.5 / YEAR_DAYS  # in cycles a day


def surveyed(engine: Engine, sample: Sample, seasons: Seasons) -> Findings:
    return engine.compute(STAGE, [task(STAGE, _findings, sample.layers, keys=sample.keys, seasons=seasons)])[0]


def _findings(layers: Array, keys: Array, seasons: Seasons) -> Findings:
    def some(count: int) -> Array:
        values = layers[0, lowest(keys, count)]
        return np.where(np.isinf(values), np.nan, values)

    has_solar = follows_sun(layers[0], seasons.clock(np.arange(seasons.rows))).any()
    has_workdays = _has_workdays(some(DATE_SERIES), seasons)
    # Workdays come and go in several cycles, which say less than the calendar does.
    periods = Findings() if has_workdays else _periods(some(PERIOD_SERIES)[:, -PERIOD_ROWS:], seasons)
    dates = _dates(some(DATE_SERIES), seasons)
    return replace(periods, dates=dates, has_workdays=has_workdays, has_solar=bool(has_solar))


def _periods(values: Array, seasons: Seasons) -> Findings:
    step = seasons.grid.step_days
    rows = np.arange(seasons.rows)[-values.shape[1] :]
    known = [Known(days / step, int(days / step)) for days in seasons.periods.values()]
    folds = []
    if seasons.grid.counting != "integer":
        times = microseconds(seasons.wall(rows))
        known += [Known(YEAR_DAYS / step, 12), *[Known(YEAR_DAYS / 12 / step, 15)] * (step < 2)]
        for days, smooth in SMOOTH_HARMONICS.items():
            if step < days and len(rows) * step >= 2 * days:
                harmonics = int(days / step) if step * COARSE_DAY_ROWS > 0.99 else smooth
                values = without_profile(values, times % round(days * DAY), harmonics)
                known.append(Known(days / step, harmonics, BLUR * step * (days == 1)))
                folds = [times % round(days * DAY)] if harmonics < days / step / 2 else []
        if step >= 2 and len(rows) * step >= 2 * YEAR_DAYS and seasons.cycles[-1:]:
            folds = [seasons.cycles[-1].phases_of(seasons.clock(rows))]
    found = {_name(each.rows, seasons.grid): each for each in found_periods(values, known, folds)}
    found = {name: each for name, each in found.items() if name not in seasons.periods}
    return Findings(
        {name: each.rows for name, each in found.items()}, {name: each.gain for name, each in found.items()}
    )


def _name(rows: float, grid: Grid) -> str:
    if grid.counting == "integer" or grid.kind not in ("elapsed", "clock"):
        return f"{rows:.4g} steps"
    days = rows * grid.step_days
    units = {"D": 1, "h": 24, "min": 24 * 60, "s": 24 * 60 * 60}
    unit = next((unit for unit, count in units.items() if days * count >= 2), "s")
    return f"{days * units[unit]:.4g}{unit}"


def _dates(values: Array, seasons: Seasons) -> list[str]:
    grid = seasons.grid
    if grid.counting or grid.step_days >= 2 or seasons.rows * grid.step_days < LEAST_DATE_YEARS * YEAR_DAYS:
        return []
    rows = np.arange(seasons.rows)[-round(MOST_DATE_YEARS * YEAR_DAYS / grid.step_days) :]
    days, means = _daily_means(values[:, rows[0] :], seasons.days(rows))
    names = yearly_names(days)
    rules = {name: np.flatnonzero(each == name) for each in names for name in dict.fromkeys(each) if name}
    routines = [
        *seasons.almanac.places_in_month(days),
        *seasons.almanac.places_in_month(days, workdays=True),
        days.astype(int) % 14,
    ]
    return found_dates(means, rules, routines, seasons.almanac.holiday_names(days) != "")


def _daily_means(values: Array, days: Array) -> tuple[Array, Array]:
    """Return all days from the first to the last, and the means of those that have most of their readings."""
    present, starts = np.unique(np.maximum.accumulate(days), return_index=True)
    sums, counts = (np.add.reduceat(each, starts, axis=1) for each in (zero_filled(values), 1.0 * ~np.isnan(values)))
    is_whole = counts >= 0.8 * np.median(counts[counts > 0]) if counts.any() else False
    places = (present - present[0]).astype(int)
    means = np.full((len(values), places[-1] + 1), np.nan)
    means[:, places] = ratio(sums, counts * is_whole, np.nan)
    return present[0] + np.arange(means.shape[1]), means


def _has_workdays(values: Array, seasons: Seasons) -> bool:
    grid = seasons.grid
    if grid.kind not in (*MONTH_KINDS, *HALF_MONTHS) or grid.step_days > YEAR_DAYS / 3:
        return False
    return follows(values, day_counts(seasons, np.arange(seasons.rows))[0], round(YEAR_DAYS / grid.step_days))
