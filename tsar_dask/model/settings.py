"""The arguments of a fit, checked before any work starts and kept with the model."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, PrivateAttr, field_validator, model_validator

from tsar_dask.core.arrays import Array
from tsar_dask.data.grid import Grid
from tsar_dask.data.holidays import Holidays, checked_holidays
from tsar_dask.data.options import FurtherColumns, Options
from tsar_dask.data.panel import find_series, match
from tsar_dask.data.steps import steps_in
from tsar_dask.data.zones import checked_zone
from tsar_dask.errors import TsarError, listing
from tsar_dask.methods import METHODS, Method

Count = Annotated[int, Field(ge=0)]
Positive = Annotated[int, Field(ge=1)]
Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Share = Annotated[float, Field(ge=0, le=1)]
UNCHOSEN = 0  # `past`, until `for_panel` chooses it
GRAND_TOTAL = "total"
FAR_TOO_LONG = 100
PER_SERIES_SETTINGS = ("series_baselines", "late", "ahead", "predictors", "lower", "upper", "hierarchy")
Level = str | Annotated[list[str], Field(min_length=1)] | dict[str, list[str]]
Bound = float | dict[str, float] | None


class KernelSettings(Options):
    """What `"auto"` searches beside the rank and the regularization."""

    level: Amount | None = None
    pooling: Share | None = None
    shrinkage: Share | None = None


class Settings(FurtherColumns):
    past: Positive = UNCHOSEN
    future: Positive
    method: Literal["auto", "paper"] = "auto"
    rank: Count | None = None
    regularization: Amount | None = None
    baseline: dict[str, Amount | None] | None = None
    series_baselines: dict[str, dict[str, Amount | None]] | None = None
    train_fraction: Annotated[float, Field(gt=0, lt=1)] = 2 / 3
    search_width: Positive = 1
    kernel: KernelSettings | None = None
    search_origins: Positive | None = None
    screen: bool | None = None
    timezone: str | None = None
    holidays: Holidays | None = None
    periods: dict[str, str] | None = None
    calendar_cells: Literal["month", "week"] | None = None
    late: dict[str, Count] | None = None
    ahead: dict[str, Count] | None = None
    predictors: list[str | int] | None = None
    lower: Bound = None
    upper: Bound = None
    adapt: bool | None = None
    eigensolver: Literal["auto", "eigsh"] | None = None
    hierarchy: list[Level] | None = None

    _length: str | None = PrivateAttr(None)  # which stands for `future`, until `on_grid` counts its rows

    _zone_exists = field_validator("timezone")(checked_zone)
    _holidays_exist = field_validator("holidays")(checked_holidays)

    @field_validator("hierarchy", mode="before")
    @classmethod
    def _list_the_levels(cls, given: Any) -> Any:
        """One level may stand alone, and series may have names of any kind."""

        def texts(series: Any) -> list[str]:
            names = [series] if isinstance(series, str | int) else series
            return [str(tuple(name) if isinstance(name, list) else name) for name in names]

        levels = [given] if isinstance(given, str | dict) else given
        if not isinstance(levels, list):
            return given
        return [
            {group: texts(series) for group, series in level.items()} if isinstance(level, dict) else level
            for level in levels
            if level != GRAND_TOTAL  # which is always one
        ]

    @model_validator(mode="after")
    def _refuse_contradictions(self) -> Self:
        self.rules.refuse_kernel_settings(self.kernel.model_dump(exclude_none=True) if self.kernel else {})
        if self.adapt and self.rules is METHODS[self.method]:
            raise TsarError(f"The method {self.method!r} has no additions. Drop adapt, or use the default method.")
        if self.calendar_cells and self.periods:
            raise TsarError("periods add harmonics, which calendar_cells replaces. Drop one of the two.")
        if both := set(self.late or ()) & set(self.ahead or ()):
            raise TsarError(f"A series cannot be both late and ahead: {listing(sorted(both))}. Choose one.")
        if blind := [name for name, steps in (self.late or {}).items() if steps >= self.past != UNCHOSEN]:
            raise TsarError(f"{listing(blind)} would arrive too late for a window of {self.past} rows. Raise past.")
        return self

    @model_validator(mode="before")
    @classmethod
    def _leave_past_open(cls, given: Any) -> Any:
        is_open = isinstance(given, dict) and given.get("past", 1) is None
        return {name: value for name, value in given.items() if name != "past"} if is_open else given

    @model_validator(mode="wrap")
    @classmethod
    def _take_a_length(cls, given: Any, validate: Callable[[Any], Self]) -> Self:
        future = given.get("future") if isinstance(given, dict) else None
        if not isinstance(future, str):
            return validate(given)
        settings = validate(given | {"future": int(future) if future.isdecimal() else 1})
        settings._length = None if future.isdecimal() else future
        return settings

    def on_grid(self, grid: Grid) -> Self:
        if self._length is None:
            return self
        counted = self.model_copy(update={"future": steps_in(self._length, grid)})
        counted._length = None
        return counted

    def for_panel(self, grid: Grid, rows: int) -> Self:
        """Choose `past`, if the user has not."""
        for name in ("past", "future"):
            if (length := getattr(self, name)) > FAR_TOO_LONG * rows:  # lesser excess is refused with what it needs
                raise TsarError(f"Too few rows: {name} is {length:,}, and there are {rows:,}. Shorten it.")
        if too_late := [name for name, steps in (self.late or {}).items() if 2 * steps >= rows and not self.past]:
            raise TsarError(f"{listing(too_late)} cannot be late by half of the {rows:,} rows or more. Lower late.")
        if self.past != UNCHOSEN:
            return self
        latest = max((self.late or {}).values(), default=0)
        return self.model_copy(update={"past": max(self.rules.default_past(grid, rows, self.future), 2 * latest)})

    def for_series(self, names: pd.Index) -> Self:
        """Drop what names any series but these."""

        def kept(given: Any) -> Any:
            if not isinstance(given, dict | list):
                return given
            places = match(pd.Index(list(map(str, given)), dtype=object), names) if given else ()
            known = [name for name, place in zip(given, places, strict=True) if place >= 0]
            return known if isinstance(given, list) else {name: given[name] for name in known}

        def level(given: Level) -> Level:
            if not isinstance(given, dict):
                return given
            return {group: left for group, members in given.items() if (left := kept(members))}

        changes = {name: kept(getattr(self, name)) for name in PER_SERIES_SETTINGS if name != "hierarchy"}
        levels = self.hierarchy and list(filter(None, map(level, self.hierarchy)))
        return self.model_copy(update=changes | {"hierarchy": levels})

    def for_other_series(self) -> Self:
        """Drop what names single series."""
        named = [name for name in PER_SERIES_SETTINGS if isinstance(getattr(self, name), dict | list)]
        return self.model_copy(update=dict.fromkeys(named))

    @property
    def hierarchy_keys(self) -> list[str]:
        """The parts of names and the attributes that the levels go by."""
        levels = ([level] if isinstance(level, str) else level for level in self.hierarchy or ())
        return list(dict.fromkeys(key for level in levels if isinstance(level, list) for key in level))

    @property
    def length(self) -> int:
        """The rows of a window."""
        return self.past + self.future

    @property
    def rules(self) -> Method:
        """Whoever fixes the rank and the regularization asks for the plain model, unless `adapt` says otherwise."""
        adapts = None in (self.rank, self.regularization) if self.adapt is None else self.adapt
        return METHODS[self.method].adapting() if adapts else METHODS[self.method]

    @property
    def fixed_kernel(self) -> dict[str, float]:
        """The kernel's hyper-parameters that are given, and so not searched."""
        given = {"rank": self.rank, "regularization": self.regularization} | dict(self.kernel or {})
        return {name: value for name, value in given.items() if value is not None}

    @property
    def screens(self) -> bool:
        return self.rules.screens if self.screen is None else self.screen

    def available(self, names: pd.Index) -> Array:
        """Mark the cells of a window that live use has; shaped (series, length)."""
        rows = self.past + _per_series(self.ahead, names, "ahead", 0) - _per_series(self.late, names, "late", 0)
        return np.arange(self.length) < rows[:, None]

    def targets(self, names: pd.Index) -> Array:
        """Mark the series that are forecast, rather than used as predictors only."""
        targets = np.ones(len(names), dtype=bool)
        targets[find_series(self.predictors or (), names, "predictors")] = False
        return targets

    def bounds(self, names: pd.Index, never_negative: Array) -> tuple[Array, Array]:
        lower, upper = self.given_lower(names), _per_series(self.upper, names, "upper", np.inf)
        if (crossed := np.isnan(upper) | (lower > upper)).any():
            raise TsarError(f"The lower bound lies above the upper one for {listing(names[crossed])}. Correct them.")
        usual = np.where(never_negative & self.rules.keeps_sign & (upper >= 0), 0.0, -np.inf)
        return np.where(np.isnan(lower), usual, lower), upper

    def given_lower(self, names: pd.Index) -> Array:
        """Return each series' lower bound, or NaN where the user has set none."""
        return _per_series(self.lower, names, "lower", np.nan)

    def check_against(self, names: pd.Index) -> None:
        """Refuse what is impossible for these series."""
        if self.rank is not None and self.rank > len(names):
            raise TsarError(f"rank cannot be {self.rank} with {len(names)} series. Use 0 to {len(names)}, or None.")
        if not (self.targets(names) & ~self.available(names)[:, -1]).any():
            raise TsarError("Every series is a predictor or known ahead, so nothing is left to forecast. Free one.")
        self.bounds(names, np.zeros(len(names), dtype=bool))


def _per_series(
    given: float | dict[str, float] | dict[str, int] | None, names: pd.Index, what: str, default: float
) -> Array:
    if not isinstance(given, dict):
        return np.full(len(names), default if given is None else given, dtype=float)
    values = np.full(len(names), default, dtype=float)
    values[find_series(given, names, what)] = list(given.values())
    return values
