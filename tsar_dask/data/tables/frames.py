"""Tables in memory: pandas, Dask, Polars, Arrow, and whatever else exports an Arrow stream."""

from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd
import pyarrow as pa

from tsar_dask.core.arrays import spans
from tsar_dask.data.tables.table import CELLS_PER_BATCH, Table, flat
from tsar_dask.errors import TsarError

WHERE = "the frame"


def frame_table(frame: Any) -> Table:
    if isinstance(frame, pd.DataFrame):
        return Table(WHERE, _header(frame), _pandas_batches([frame]), keys=range(len(_index_levels(frame))))
    if hasattr(frame, "partitions"):  # Dask
        partitions = (partition.compute() for partition in frame.partitions)
        return Table(WHERE, _header(frame._meta), _pandas_batches(partitions))
    if hasattr(frame, "collect_schema") and hasattr(frame, "collect"):  # a lazy Polars frame
        frame = frame.collect()
    if hasattr(frame, "__arrow_c_stream__"):
        reader = pa.RecordBatchReader.from_stream(frame)
        return Table(WHERE, reader.schema.names, arrow_batches(reader))
    raise TsarError(
        f"Data of type {type(frame).__name__} has no time index. Give a DataFrame, an xarray object, or the path or "
        "URL of a store or a table file."
    )


def is_read_once(frame: Any) -> bool:
    """Tell a stream from a table, which can be read again."""
    return not any(hasattr(frame, sign) for sign in ("shape", "collect"))


def arrow_batches(batches: Iterable[pa.RecordBatch]) -> Iterator[list[pa.Array]]:
    for batch in batches:
        for rows in spans(batch.num_rows, rows_per_batch(batch.num_columns)):
            yield [flat(column[rows]) for column in batch.columns]


def rows_per_batch(width: int) -> int:
    return max(256, CELLS_PER_BATCH // max(width, 1))


def _index_levels(frame: pd.DataFrame) -> list[pd.Index]:
    """The levels of the index that carry more than row numbers."""
    is_nested = frame.index.nlevels > 1 and any(level.dtype.kind == "M" for level in frame.index.levels)
    levels = (frame.index.get_level_values(level) for level in range(frame.index.nlevels))
    return [
        level
        for level in levels
        if level.name not in frame.columns and (level.name is not None or level.dtype.kind not in "iuf" or is_nested)
    ]


def _header(frame: pd.DataFrame) -> list[Any]:
    return ["" if level.name is None else level.name for level in _index_levels(frame)] + list(frame.columns)


def _pandas_batches(frames: Iterable[pd.DataFrame]) -> Iterator[list[pa.Array]]:
    for frame in frames:
        for rows in spans(len(frame), rows_per_batch(frame.shape[1])):
            part = frame.iloc[rows]
            yield [_arrow(column) for column in [*_index_levels(part), *(column for _, column in part.items())]]


def _arrow(column: pd.Series | pd.Index) -> pa.Array:
    if isinstance(column.dtype, pd.SparseDtype):
        column = pd.Series(column.to_numpy())
    if isinstance(column.dtype, pd.PeriodDtype):
        column = pd.PeriodIndex(column).to_timestamp()
    if column.dtype == object and pd.api.types.infer_dtype(column) in ("datetime", "mixed", "mixed-integer"):
        # Arrow would give mixed offsets the first one's zone, and refuses numbers among text.
        return pa.array([None if pd.isna(cell) else str(cell) for cell in column], pa.string())
    return flat(pa.array(column, from_pandas=True))
