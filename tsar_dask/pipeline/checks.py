"""Refusing settings that a panel's rows and step cannot meet."""

import numpy as np
import pandas as pd

from tsar_dask.data.grid import DAY, Grid
from tsar_dask.data.holidays import Holidays
from tsar_dask.data.seasons import BUILT_IN_TERMS, Seasons
from tsar_dask.errors import TsarError, suggestion
from tsar_dask.methods.method import Split

RESERVED_NAMES = (*BUILT_IN_TERMS, "observed", "wild", "sigma")  # the other columns of `Model.series`


def check_holidays(holidays: Holidays | None, grid: Grid) -> None:
    if holidays and (grid.step_days > 100 or grid.counting):
        raise TsarError(f"Holidays cannot be told apart at a step of {grid}. Drop them.")


def period_days(name: str, text: str, grid: Grid) -> float:
    if name in RESERVED_NAMES:
        raise TsarError(f"A period cannot be named {name!r}, which is taken. Give it another name.")
    try:
        days = float(text) / DAY if grid.counting == "integer" else pd.Timedelta(text) / pd.Timedelta(days=1)
    except ValueError:
        days = np.nan
    if not days > 2 * grid.step_days:
        raise TsarError(
            f"The period {name!r} cannot be {text!r}. Give a length above two steps, like 12.42h or 29.53D; for step "
            f"numbers, like 24."
        )
    return days


def check_term(term: str, value: float | None, terms: list[str], seasons: Seasons) -> None:
    if term not in terms:
        raise TsarError(f"This baseline has no term {term!r}. {suggestion(term, terms)}")
    if value is None:
        return
    if seasons.cells:
        if value == 0:
            raise TsarError(f"The penalty {term!r} cannot be 0, which would leave unseen cells open. Use a small one.")
    elif value % 1 or value > seasons.limit(term):
        raise TsarError(
            f"The baseline term {term!r} cannot be {value:g} at a step of {seasons.grid}. Use a whole number from 0 to "
            f"{seasons.limit(term)}, or leave it out to have it searched."
        )


def check_rows(split: Split, train_fraction: float, least_training: int) -> None:
    length, held_out = split.past + split.future, split.rows - split.training
    if split.rows >= length and (not held_out or (split.training >= least_training and held_out > 1)):
        return
    needed = np.ceil(max(length, least_training / train_fraction, 2 / (1 - train_fraction))) if held_out else length
    raise TsarError(
        f"Too few rows: past {split.past} and future {split.future} need at least {needed:,.0f}, and there are "
        f"{split.rows:,}. Give more rows, or shorten past or future."
    )
