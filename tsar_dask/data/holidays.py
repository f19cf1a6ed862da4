"""Public holidays, by country code or from lists of dates."""

from datetime import date
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.errors import TsarError

Holidays = str | list[str] | dict[str, list[str]]  # a country's code, dates, or dates by name


def checked_holidays(holidays: Holidays | None) -> Holidays | None:
    def dates(days: list[str]) -> list[str]:
        return sorted({date.fromisoformat(day[:10]).isoformat() for day in days})

    try:
        if isinstance(holidays, dict):
            if "" in holidays:
                raise ValueError("one has an empty name")
            return {name: dates(days) for name, days in holidays.items()}
        if isinstance(holidays, list):
            return dates(holidays)
        if holidays is not None:
            _calendar(holidays)
    except (NotImplementedError, ValueError) as error:
        raise TsarError(
            f"holidays cannot be read: {error}. Give a country code such as US or DE-BY, or dates such as 2024-12-25."
        ) from None
    return holidays


def holiday_names(wall: pd.DatetimeIndex | Array, holidays: Holidays) -> Array:
    """Name the holiday at each time, or give "". A listed date is named by its month and day."""
    if not holidays:
        return np.full(len(wall), "", dtype=object)
    days, places = np.unique(np.asarray(wall).astype("M8[D]"), return_inverse=True)
    if isinstance(holidays, str):
        years = (_country_holidays(holidays, 1970 + int(year)) for year in np.unique(days.astype("M8[Y]")).astype(int))
        names = {day: name for year in years for day, name in year.items()}
    elif isinstance(holidays, dict):
        names = {day: name for name, listed in holidays.items() for day in listed}
    else:
        names = {day: day[5:] for day in holidays}
    return np.array([names.get(day, "") for day in days.astype(str)], dtype=object)[places]


def weekend_of(holidays: Holidays | None) -> list[int]:
    """Return the days of the week that are off, with Monday as 0."""
    return _country_weekend(holidays) if isinstance(holidays, str) else [5, 6]


@lru_cache(maxsize=64)
def _country_weekend(code: str) -> list[int]:
    return sorted(_calendar(code).weekend)


@lru_cache(maxsize=1024)
def _country_holidays(code: str, year: int) -> dict[str, str]:
    calendar = _calendar(code)
    # A feast is the same before its date is confirmed.
    calendar.estimated_label = "%s"
    calendar.get(date(year, 1, 1))  # which fills in the year
    return {day.isoformat(): name for day, name in calendar.items()}


def _calendar(code: str) -> Any:
    from holidays import country_holidays

    country, _, region = code.partition("-")
    whole = country_holidays(country.upper())
    regions = {each.casefold(): each for each in [*whole.subdivisions, *whole.subdivisions_aliases]}
    # Named in the country's own language, since the default follows this machine's.
    return country_holidays(
        country.upper(), regions.get(region.casefold(), region) or None, language=whole.default_language
    )
