"""Long tables of results, and the same in other libraries' frames."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.data.names import NameParts, split
from tsar_dask.data.output import arrow_table
from tsar_dask.errors import TsarError, suggestion

FRAMES = ("pandas", "polars", "arrow", "xarray")


def long_table(
    names: pd.Index, times: pd.Index, columns: Mapping[str, Any], parts: NameParts | None = None
) -> pd.DataFrame:
    """Lay out columns shaped (series, times), or flat in that order, with a row for each cell."""
    labels = {"ds": times.array.take(np.tile(np.arange(len(times)), len(names)))}
    labels = {"unique_id": names.to_flat_index().array.repeat(len(times))} | labels
    numbers = {name: values.ravel() if isinstance(values, np.ndarray) else values for name, values in columns.items()}
    table = pd.DataFrame(labels | numbers, copy=False)
    return with_parts(table, names, np.arange(len(names)).repeat(len(times)), parts) if parts else table


def forecast_table(
    names: pd.Index, times: pd.Index, columns: Mapping[str, Array], parts: NameParts | None = None
) -> pd.DataFrame:
    """A cell whose `tsar` is NaN gets no row."""
    table = long_table(names, times, columns, parts)
    return table.dropna(subset="tsar", ignore_index=True) if np.isnan(columns["tsar"]).any() else table


def with_parts(table: pd.DataFrame, names: pd.Index, series: Array, parts: NameParts | None) -> pd.DataFrame:
    """Add a column for each part of the names, given the series of each row."""
    for place, (part, column) in enumerate(split(names, parts).items() if parts else (), 1):
        table.insert(place, f"{part}_" if part in table else part, column.array.take(series))
    return table


def joined_tables(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Join column by column, so that memory never holds the whole table twice."""
    first, *others = pieces = list(tables)
    if not others:
        return first
    columns = {name: pd.concat([piece.pop(name) for piece in pieces], ignore_index=True) for name in list(first)}
    return pd.DataFrame(columns, copy=False)


def check_frame(frame: str) -> None:
    if frame not in FRAMES:
        raise TsarError(f"frame cannot be {frame!r}. {suggestion(frame, FRAMES)}")


def as_frame(table: pd.DataFrame, frame: str) -> Any:
    check_frame(frame)
    if frame == "pandas":
        return table
    if table["unique_id"].dtype == object:  # names of mixed kinds, or tuples
        table = table.assign(unique_id=table["unique_id"].map(str))
    if frame == "xarray":
        return _dataset(table)
    arrow = arrow_table(table)
    if frame == "arrow":
        return arrow
    try:
        import polars
    except ImportError:
        raise TsarError("frame='polars' needs Polars. Install the package polars.") from None
    return polars.from_arrow(arrow)


def labelled(values: Array, names: pd.Index, times: pd.Index) -> Any:
    """Label paths, shaped (sample, time, series)."""
    import xarray

    coordinates = {
        "sample": np.arange(len(values)),
        "time": times.rename(None),
        "series": names.to_flat_index().to_numpy(),
    }
    return xarray.DataArray(values, coordinates, tuple(coordinates), name="tsar")


def _dataset(table: pd.DataFrame) -> Any:
    """Give a variable for each column, by time and series. Times stay instants in their zone."""
    import xarray

    keys = {"cutoff": "cutoff", "time": "ds", "series": "unique_id"}
    keys = {dimension: column for dimension, column in keys.items() if column in table}
    coded = {dimension: pd.factorize(table[column], sort=dimension != "series") for dimension, column in keys.items()}
    places, shape = tuple(codes for codes, _ in coded.values()), [len(labels) for _, labels in coded.values()]
    dataset = xarray.Dataset(
        coords={name: np.asarray(labels) if name == "series" else labels for name, (_, labels) in coded.items()}
    )
    first_rows = np.unique(places[-1], return_index=True)[1]
    for at, name in enumerate(table):
        if 0 < at < table.columns.get_loc("ds"):  # a part of the names
            dataset.coords[name] = "series", table[name].to_numpy()[first_rows]
        elif name not in keys.values():
            dataset[name] = tuple(keys), np.full(shape, np.nan)
            dataset[name].values[places] = table[name]
    return dataset
