"""Public holidays, by country code or from a list of dates."""

from datetime import date
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.errors import TsarError


def checked_holidays(holidays: str | list[str] | None) -> str | list[str] | None:
    try:
        if isinstance(holidays, list):
            return sorted({date.fromisoformat(day[:10]).isoformat() for day in holidays})
        if holidays is not None:
            _country_holidays(holidays, 2000)
    except (NotImplementedError, ValueError) as error:
        raise TsarError(
            f"holidays cannot be read: {error}. Give a country code such as US or DE-BY, or dates such as 2024-12-25."
        ) from None
    return holidays


def holiday_names(wall: pd.DatetimeIndex, holidays: str | list[str]) -> Array:
    """Name the holiday at each time, or give "". A listed date is named by its month and day."""
    days, places = np.unique(wall.to_numpy().astype("M8[D]"), return_inverse=True)
    if isinstance(holidays, str):
        years = (_country_holidays(holidays, int(year)) for year in wall.year.unique())
        names = {day: name for year in years for day, name in year.items()}
    else:
        names = {day: day[5:] for day in holidays}
    return np.array([names.get(day, "") for day in days.astype(str)], dtype=object)[places]


def is_holiday(wall: pd.DatetimeIndex, holidays: str | list[str]) -> Array:
    return holiday_names(wall, holidays) != ""


@lru_cache(maxsize=1024)
def _country_holidays(code: str, year: int) -> dict[str, str]:
    from holidays import country_holidays

    country, _, region = code.upper().partition("-")
    options: dict[str, Any] = {"subdiv": region or None, "years": year}
    # Named in the country's own language, since the default follows this machine's.
    language = country_holidays(country, **options).default_language
    return {day.isoformat(): name for day, name in country_holidays(country, language=language, **options).items()}
