"""How a store's or a model's first files were read, so that one night's file, which shows far less, is read alike.

Habits have the names of the reading options. Unlike an option, one of spelling or layout yields to a file that it
does not fit.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from tsar_dask.data.options import ReadOptions, listed, option
from tsar_dask.errors import TsarError, listing

Habits = Mapping[str, Any]

MEANINGS = ("timezone", "missing", "skip_columns", "duplicates", "resample", "absent")  # which hold for any later table
COLUMNS = ("time_column", "series_column", "value_column")
SPELLINGS = ("time_format", "date_order", "decimal", "encoding", "sheet", "blank_labels")
BY_LAYER = ("marks", "units", "roles")  # for the values and for each covariate
FACTS = ("timezone", "absent")  # the meanings that a later file may be the first to need
ANY_VALUES = ("y", "value", "target")  # headings that say nothing of what they hold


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
    kept = (*SPELLINGS, *(MEANINGS if is_first else FACTS))
    given = {name: getattr(options, name) for name in kept if getattr(options, name)}
    restated = {name: seen[name] for name in (*COLUMNS, "delimiter") if getattr(options, name) and name in seen}
    grown = {name: {**options.expected.habits.get(name, {}), **seen[name]} for name in BY_LAYER if name in seen}
    return {**seen, **options.expected.habits, **given, **restated, **grown}


def refuse_other_values(column: str, options: ReadOptions, where: str) -> None:
    """Refuse a column that would stand in for the usual one, unless the user has named it."""
    usual, taken = [each.casefold() for each in listed(options.habit("value_column"))], column.strip().casefold()
    if usual and not options.value_column and taken not in (*usual, "y") and not {*usual, taken} <= {*ANY_VALUES}:
        raise TsarError(
            f"{where} has no column {listing(listed(options.habit('value_column')))}, which has held the values so "
            f"far. If {column!r} holds the same, use {option('value_column', column)}."
        )


def of_earlier(habits: Habits, name_parts: Sequence[str]) -> Habits:
    """A store or a model that has no habits still knows the columns of its names' parts."""
    return {"series_column": list(name_parts), **habits} if name_parts else habits


def _unset(options: ReadOptions, names: Sequence[str]) -> list[str]:
    return [name for name in names if not getattr(options, name)]
