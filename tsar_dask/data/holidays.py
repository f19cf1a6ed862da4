"""Public holidays, by country code or from a list of dates."""

from datetime import date
from functools import lru_cache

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


def is_holiday(wall: pd.DatetimeIndex, holidays: str | list[str]) -> Array:
    if isinstance(holidays, str):
        holidays = [day for year in wall.year.unique() for day in _country_holidays(holidays, int(year))]
    return np.isin(wall.to_numpy().astype("M8[D]"), np.array(holidays, dtype="M8[D]"))


@lru_cache(maxsize=1024)
def _country_holidays(code: str, year: int) -> list[str]:
    from holidays import country_holidays

    country, _, region = code.upper().partition("-")
    return [day.isoformat() for day in country_holidays(country, subdiv=region or None, years=year)]
