"""How a store's or a model's first files were read, so that one night's file, which shows far less, is read alike.

Habits have the names of the reading options. Unlike an option, one of spelling or layout yields to a file that it
does not fit.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from tsar_dask.data.options import ReadOptions, listed

Habits = Mapping[str, Any]

MEANINGS = ("timezone", "missing", "skip_columns", "duplicates", "resample")  # which hold for any later table
COLUMNS = ("time_column", "series_column", "value_column")
SPELLINGS = ("time_format", "date_order", "decimal", "encoding", "sheet")


def with_meanings(options: ReadOptions) -> ReadOptions:
    habits = options.expected.habits
    return options.model_copy(update={name: habits[name] for name in _unset(options, MEANINGS) if name in habits})


def with_columns(options: ReadOptions, header: Sequence[str | None]) -> ReadOptions:
    """Name the usual columns, given the table's own name for each of `usual_columns`, or None where it has none."""
    found = dict(zip(usual_columns(options), header, strict=True))
    named = {role: [found[name] for name in listed(options.expected.habits.get(role))] for role in COLUMNS}
    if None in named["series_column"]:  # a wide table, in which any column is a series
        named["value_column"] = []
    usable = {role: named[role] for role in _unset(options, COLUMNS) if named[role] and None not in named[role]}
    return options.model_copy(update={role: each[0] if len(each) == 1 else each for role, each in usable.items()})


def usual_columns(options: ReadOptions) -> list[str]:
    return [name for role in COLUMNS for name in listed(options.expected.habits.get(role))]


def learned(options: ReadOptions, seen: Habits, is_first: bool = True) -> dict[str, Any]:
    """Add what was `seen` in a source to the habits. A rule that one later file needed must not pass all the next."""
    kept = (*SPELLINGS, *(MEANINGS if is_first else ()))
    given = {name: getattr(options, name) for name in kept if getattr(options, name)}
    restated = {name: seen[name] for name in (*COLUMNS, "delimiter") if getattr(options, name) and name in seen}
    return {**seen, **options.expected.habits, **given, **restated}


def of_earlier(habits: Habits, name_parts: Sequence[str]) -> Habits:
    """A store or a model that has no habits still knows the columns of its names' parts."""
    return {"series_column": list(name_parts), **habits} if name_parts else habits


def _unset(options: ReadOptions, names: Sequence[str]) -> list[str]:
    return [name for name in names if not getattr(options, name)]
