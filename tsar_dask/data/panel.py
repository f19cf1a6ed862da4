"""A panel: named series on a time grid, whose values stay where they are until a part is read."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, as_slice
from tsar_dask.data.categories import Labels
from tsar_dask.data.grid import Grid
from tsar_dask.data.names import NameParts, canonical, loosely
from tsar_dask.data.packing import ANY_VALUE
from tsar_dask.errors import TsarError, listing, suggestion

Columns = slice | Array


class Values(Protocol):
    """Numbers by series and by stored row."""

    @property
    def chunks(self) -> tuple[int, int]:
        """The series and the rows that must be read together."""

    def read(self, columns: Columns, rows: slice) -> Array:
        """Return new float64 values, shaped (series, rows), with NaN for gaps."""


@dataclass(frozen=True)
class ArrayValues:
    """Values in memory, or in a lazy array that xarray or Dask made."""

    array: Any  # (series, rows)
    sentinels: Sequence[float] = ()
    chunks: tuple[int, int] = (1, 1)
    valid: tuple[float, float] = ANY_VALUE

    def read(self, columns: Columns, rows: slice) -> Array:
        return as_floats(self.array[columns, rows], self.sentinels, self.valid)


@dataclass(frozen=True)
class SharedValues:
    """One line that holds for every series, such as a weather station's."""

    line: Values
    count: int

    @property
    def chunks(self) -> tuple[int, int]:
        return self.line.chunks

    def read(self, columns: Columns, rows: slice) -> Array:
        count = len(range(self.count)[columns]) if isinstance(columns, slice) else len(columns)
        return self.line.read(slice(0, 1), rows).repeat(count, axis=0)


def as_floats(
    stored: Any, sentinels: Sequence[float], valid: tuple[float, float] = ANY_VALUE, is_ours: bool = False
) -> Array:
    """Keep the order in memory, since transposing costs more than reading. What `is_ours` need not be copied."""
    stored = np.asarray(stored)
    values = np.asarray(stored, dtype=float) if is_ours else np.array(stored, dtype=float)
    for sentinel in sentinels:
        # Compared in the stored type, in which -999.9 may have been rounded.
        values[stored == float(sentinel)] = np.nan
    if valid != ANY_VALUE:
        values[(values < valid[0]) | (values > valid[1])] = np.nan
    return values


@dataclass(frozen=True)
class Wide:
    """A table of series by time, before its times are placed on a grid."""

    times: pd.DatetimeIndex
    names: pd.Index
    values: Values
    grid: Grid | None = None  # where the source states one
    covariates: Mapping[str, Values] = field(default_factory=dict)
    name_parts: NameParts = field(default_factory=dict)
    labels: Labels = field(default_factory=dict)
    attributes: Mapping[str, Array] = field(default_factory=dict)
    habits: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Placement:
    """Where some stored rows belong among `count` rows of the grid."""

    stored: slice
    places: Array | None  # of each stored row, perhaps outside; None if they are the wanted rows, in order
    count: int

    def apply(self, values: Array) -> Array:
        if self.places is None:
            return values
        inside = (self.places >= 0) & (self.places < self.count)
        placed = np.full((len(values), self.count), np.nan)
        places, rows = self.places[inside], np.flatnonzero(inside)
        placed[:, as_slice(places)] = values[:, as_slice(rows)]
        return placed


@dataclass(frozen=True)
class Panel:
    names: pd.Index
    grid: Grid
    rows: int
    values: Values
    places: Array  # the grid row of each stored row; absent rows are gaps
    like: pd.DatetimeIndex = field(repr=False)  # has the zone, unit and name that results should have
    columns: Array | None = None  # the stored column of each series, if not all are used
    covariates: Mapping[str, Values] = field(default_factory=dict)  # stored like the values
    name_parts: NameParts = field(default_factory=dict)
    labels: Labels = field(default_factory=dict)  # of the covariates that hold words
    attributes: Mapping[str, Array] = field(default_factory=dict)  # as text, for each of the names
    habits: Mapping[str, Any] = field(default_factory=dict)  # see data.habits

    def with_covariates(self, names: Sequence[str]) -> "Panel":
        """Keep just these covariates, in this order."""
        if lacking := [name for name in names if name not in self.covariates]:
            raise missing_covariates(lacking)
        return (
            self
            if list(self.covariates) == names
            else replace(self, covariates={name: self.covariates[name] for name in names})
        )

    def layers(self) -> list["Panel"]:
        """Return the values, and each covariate as a panel of its own."""
        return [self, *map(self.layer, self.covariates)]

    def layer(self, covariate: str | None = None) -> "Panel":
        """Return one covariate, or else the values, alone."""
        return replace(self, values=self.values if covariate is None else self.covariates[covariate], covariates={})

    def read_layers(self, columns: Columns = slice(None), rows: slice | None = None) -> Array:
        """Return the values and the covariates, shaped (1 + covariates, series, rows)."""
        return stacked([layer.read(columns, rows) for layer in self.layers()])

    def read(self, columns: Columns = slice(None), rows: slice | None = None) -> Array:
        """Return values shaped (series, rows). Rows may reach beyond the panel, where all is NaN."""
        placement = self.placement(rows or slice(0, self.rows))
        return placement.apply(self.values.read(self.stored_columns(columns), placement.stored))

    def read_or_gaps(self, columns: Array, rows: slice) -> Array:
        """Read columns of which any may be −1, for a series that is not there."""
        if isinstance(together := as_slice(columns), slice):
            return self.read(together, rows)
        values = np.full((len(columns), rows.stop - rows.start), np.nan)
        if (present := columns >= 0).any():
            values[present] = self.read(columns[present], rows)
        return values

    def last_reading(self, end: int, columns: Array | None = None) -> int | None:
        """Return the last row before `end` in which any series has a value, or any of these."""
        columns = np.arange(len(self.names)) if columns is None else columns
        height = int(np.clip((1 << 23) // len(columns), 32, 256))
        for stop in range(end, 0, -height):
            values = self.read_or_gaps(columns, slice(stop - height, stop))
            if len(seen := np.flatnonzero(np.isfinite(values).any(axis=0))):
                return stop - height + int(seen[-1])
        return None

    def placement(self, rows: slice) -> Placement:
        count = rows.stop - rows.start
        wanted = np.flatnonzero((self.places >= max(rows.start, 0)) & (self.places < min(rows.stop, self.rows)))
        stored = slice(int(wanted[0]), int(wanted[-1]) + 1) if len(wanted) else slice(0, 0)
        places = np.where((self.places[stored] >= 0) & (self.places[stored] < self.rows), self.places[stored], -(2**62))
        places = places - rows.start
        return Placement(stored, None if np.array_equal(places, np.arange(count)) else places, count)

    def stored_columns(self, columns: Columns) -> Columns:
        if self.columns is not None:
            return as_slice(self.columns[columns])
        # A store may have gained series since it was opened.
        return slice(*columns.indices(len(self.names))) if isinstance(columns, slice) else columns

    def between(self, start: int, stop: int) -> "Panel":
        return replace(self, grid=self.grid.from_row(start), rows=stop - start, places=self.places - start)

    def select(self, series: Array) -> "Panel":
        columns = series if self.columns is None else self.columns[series]
        attributes = {name: texts[series] for name, texts in self.attributes.items()}
        return replace(self, names=self.names[series], columns=columns, attributes=attributes)

    def times(self, rows: slice | None = None) -> pd.Index:
        """Label rows in the manner of the source."""
        rows = rows or slice(0, self.rows)
        times = self.grid.times(np.arange(rows.start, rows.stop))
        if self.grid.counting:
            return self.grid.labels(times)
        if self.like.tz is not None:
            times = times.tz_convert(self.like.tz)
        try:
            return pd.DatetimeIndex(times.as_unit(self.like.unit), self.like.freq, name=self.like.name)
        except (ValueError, OverflowError):  # too distant for nanoseconds, or on another step than the source's
            return times.rename(self.like.name)


def missing_covariates(names: Iterable[str]) -> TsarError:
    return TsarError(
        f"The data has no covariate {listing(names)}. Give a long table with a column for each, or a store or an "
        "xarray dataset with a variable for each. `ingest --covariate NAME` puts one into a store."
    )


def stacked(layers: Sequence[Array]) -> Array:
    return layers[0][None] if len(layers) == 1 else np.stack(layers)


def refuse_repeated(names: Iterable[object], where: str) -> None:
    if isinstance(names, pd.Index) and names.inferred_type in ("integer", "string") and names.is_unique:
        return
    repeated = [name for name, count in Counter(map(str, names)).items() if count > 1]
    if repeated:
        raise TsarError(f"Column names are repeated in {where}: {listing(repeated)}. Give each series its own name.")


def match(wanted: pd.Index, names: pd.Index) -> Array:
    """Find each wanted series among `names`, or give -1. A file's "7" is a frame's 7."""
    if wanted.equals(names):
        return np.arange(len(names))
    if wanted.dtype.kind == names.dtype.kind == "i":
        return names.get_indexer(wanted)
    wanted, names = as_text(wanted), as_text(names)
    found = names.get_indexer(wanted)
    if len(missed := np.flatnonzero(found < 0)):
        taken = set(found.tolist())
        spellings = {canonical(name): at for at, name in enumerate(names) if at not in taken}
        found[missed] = [spellings.pop(canonical(name), -1) for name in wanted[missed]]
    return found


def match_respelled(wanted: pd.Index, names: pd.Index) -> Array:
    """Match too where one side has `7` or `NORTH`, and the other has `007` or `north` in its place."""
    found = match(wanted, names)
    if not len(missed := np.flatnonzero(found < 0)) or wanted.dtype.kind == names.dtype.kind == "i":
        return found
    untaken = np.flatnonzero(~np.isin(np.arange(len(names)), found))
    if len(untaken) and (keys := loosely(as_text(names))).is_unique:
        respelled = loosely(as_text(wanted[missed]))
        places = np.where(respelled.duplicated(keep=False), -1, keys[untaken].get_indexer(respelled))
        found[missed] = np.where(places < 0, -1, untaken[places])
    return found


def as_text(names: pd.Index) -> pd.Index:
    return names if names.inferred_type == "string" else pd.Index(list(map(str, names.tolist())), dtype=object)


def name_keys(names: pd.Index) -> Array:
    """Give each name a number, by which series are sampled in whatever order they come."""
    return pd.util.hash_array(as_text(names).to_numpy(object), categorize=False)


def find_series(wanted: Iterable[object], names: pd.Index, what: str) -> Array:
    """Find the series that the option `what` names, all of which must exist."""
    labels = pd.Index([str(name) for name in wanted], dtype=object)
    found = match(labels, names) if len(labels) else np.zeros(0, dtype=np.int64)
    if (found < 0).any():
        unknown = labels[found < 0]
        raise TsarError(f"{what} names unknown series: {listing(unknown)}. {suggestion(unknown[0], names)}")
    return found
