"""Checked groups of options, and the options that say how to read a source."""

import re
import shlex
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from datetime import date, timedelta, tzinfo
from pathlib import PurePath
from typing import Any, Literal, NamedTuple, Self, get_args

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, PrivateAttr, ValidationError, field_validator, model_validator

from tsar_dask.data.zones import checked_zone, zone_name
from tsar_dask.errors import TsarError, listing, suggestion


class Options(BaseModel):
    """Refuses unknown keys and wrong types, in plain words."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, ser_json_inf_nan="constants")

    @classmethod
    def parse(cls, given: Mapping[str, Any] | None) -> Self:
        try:
            return cls.model_validate(_plain({} if given is None else given))
        except ValidationError as error:
            # A union reports once for each of its types; the first report on each option is enough.
            problems = {problem["loc"][:1]: cls._explain(problem) for problem in reversed(error.errors())}
            raise TsarError(" ".join(reversed(problems.values()))) from None

    @classmethod
    def _explain(cls, problem: Mapping[str, Any]) -> str:
        group, path = cls, []
        for key in problem["loc"]:
            path.append(str(key))
            field = group.model_fields.get(key)
            kinds = (field.annotation, *get_args(field.annotation)) if field else ()
            inner = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Options)]
            if not inner:
                break
            group = inner[0]
        name = ".".join(path)
        match "missing" if problem["input"] is None and problem["type"].endswith("_type") else problem["type"]:
            case "extra_forbidden":
                return f"There is no option {name!r}. {suggestion(path[-1], group.model_fields)}"
            case "missing":
                return f"The option {name!r} is missing. Add it."
            case "value_error":
                return str(problem["ctx"]["error"])
        shown = "this value" if "storage_options" in path else repr(problem["input"])
        return f"{name or 'A group of options'} cannot be {shown}: {problem['msg'].replace('Input', 'it', 1)}."


def _plain(value: Any) -> Any:
    """Reduce NumPy, pandas and date objects to what JSON and TOML would hold."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | np.ndarray | pd.Index):
        return [_plain(item) for item in value]
    if isinstance(value, pd.Period):
        return str(value if value.freqstr[0] in "DMQY" else value.to_timestamp())
    if isinstance(value, date | timedelta | PurePath | np.datetime64):
        return str(value)
    if isinstance(value, tzinfo):
        return zone_name(value)
    return value.item() if isinstance(value, np.generic) else value


Rule = Literal["first", "last", "mean", "sum", "min", "max"]


class FurtherColumns(Options):
    """Those of a table beside its names, times and values."""

    covariates: list[str] | None = None
    past_covariates: list[str] | None = None
    attributes: list[str] | None = None

    @model_validator(mode="after")
    def _have_one_role_each(self) -> Self:
        roles = Counter(
            name for each in (self.covariates, self.past_covariates, self.attributes) for name in {*(each or ())}
        )
        if twice := [name for name, count in roles.items() if count > 1]:
            raise TsarError(
                f"{listing(twice)} is named under more than one of covariates, past_covariates and attributes. "
                "Choose one."
            )
        return self

    @property
    def varying(self) -> list[str]:
        """The covariates of both kinds, in the order of a panel's layers."""
        return list(dict.fromkeys([*(self.covariates or ()), *(self.past_covariates or ())]))


class Expected(NamedTuple):
    """What a model or a store knows of its tables."""

    attributes: Sequence[str] = ()
    categories: Mapping[str, Sequence[str]] = {}  # the covariates that hold words, with those so far
    numbers: Sequence[str] = ()  # and those that cannot
    name_parts: Sequence[str] = ()
    reads_attributes: bool = True  # or else passes over them
    is_plan: bool = False  # which has only the cells that it means
    may_be_empty: Sequence[str] = ()  # the categories whose empty cells are kept apart from those not given
    habits: Mapping[str, Any] = {}  # see data.habits
    recalls_unwritten: bool = False  # from other data, which must not let a bad copy of a store pass
    names: Callable[[], pd.Index] = lambda: pd.Index([])  # of its series, which a store has to read first
    rows: int = 0  # that it has so far
    first_rows: np.ndarray | None = None  # of a model's series: where each starts on its grid, infinite if it has not


class ReadOptions(Options):
    """What a source leaves unsaid. Each is detected where it can be, and asked for where it cannot."""

    time_column: str | list[str] | None = None  # or several, such as a date and a time of day
    series_column: str | list[str] | None = None  # or several, for the parts of a name
    value_column: str | None = None
    skip_columns: list[str] = []
    timezone: str | None = None
    time_format: str | None = None
    date_order: Literal["day-first", "month-first", "year-first"] | None = None
    step: str | None = None
    resample: Rule | Literal["nearest"] | None = None
    duplicates: Rule | None = None
    absent: Literal["zero", "gap"] | None = None
    missing: list[str | float] = []
    decimal: Literal[".", ","] | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    unwritten: Literal["gap", "zero"] | None = None
    layout: Literal["date-columns", "day-rows", "file-per-series"] | None = None
    blank_labels: Literal["above", "empty"] | None = None
    allow_jumps: bool = False
    covariates: list[str] = []

    _expected: Expected = PrivateAttr(Expected())
    _zone_exists = field_validator("timezone")(checked_zone)

    @property
    def expected(self) -> Expected:
        return self._expected

    def expecting(self, expected: Expected) -> Self:
        options = self.model_copy()
        options._expected = expected
        return options

    def habit(self, name: str) -> Any:
        return self._expected.habits.get(name)

    @property
    def sentinels(self) -> list[float]:
        """The numbers among `missing`."""
        marks = (str(each).strip().replace(",", ".") for each in self.missing)
        return [float(mark) for mark in marks if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", mark)]


def listed(names: str | list[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else names or []


def option(name: str, value: str) -> str:
    """Name a reading option in a message, as both the command line and Python spell it."""
    in_python = f'["{value}"]' if name == "missing" else f'"{value}"'
    in_shell = shlex.quote(value) if " " in value else value
    return f'--{name.replace("_", "-")} {in_shell} (in Python, read={{"{name}": {in_python}}})'
