"""Wide panels in pandas and xarray objects."""

import re
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.data.categories import coded
from tsar_dask.data.habits import refuse_other_values
from tsar_dask.data.names import NameParts, canonical, joined
from tsar_dask.data.options import ReadOptions, listed, option
from tsar_dask.data.packing import default_fill, valid_range
from tsar_dask.data.panel import ArrayValues, Wide, refuse_repeated
from tsar_dask.data.tables.absent import are_counts_without_zeros
from tsar_dask.data.tables.columns import columns_to_skip
from tsar_dask.data.tables.layout import ID_LIKE
from tsar_dask.data.zones import checked_zone
from tsar_dask.errors import TsarError, listing, suggestion

LOOKED_AT_ROWS = 256


def wide_frame(frame: pd.DataFrame, options: ReadOptions) -> Wide | None:
    """Take a frame of numbers by time as it is. Any other frame is left to the table reader."""
    if not frame.columns.is_unique or frame.columns.inferred_type.startswith("mixed"):
        refuse_repeated(frame.columns, "the frame")
    index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    is_long = options.series_column or options.time_column or options.covariates or "unique_id" in frame.columns
    is_long = (
        is_long
        or frame.columns.to_flat_index().isin(options.expected.attributes).any()
        or options.layout
        or _has_spellings(frame.columns)
    )
    if frame.shape[1] < 16 and not is_long:  # few enough for one of them to be an id
        is_long = not index.is_unique or any(re.fullmatch(ID_LIKE, str(name)) for name in frame.columns)
    if is_long or columns_to_skip(frame.columns, options) or not isinstance(index, pd.DatetimeIndex) or index.hasnans:
        return None
    kinds = set(frame.dtypes.to_numpy())
    if any(kind.kind not in "fiub" for kind in kinds):
        return None
    plain = all(isinstance(kind, np.dtype) and kind.kind != "b" for kind in kinds)
    values = frame.to_numpy() if plain else frame.to_numpy(dtype=float, na_value=np.nan)
    if _may_omit_zeros(values, index, options):
        return None
    return Wide(index, frame.columns, ArrayValues(values.T, options.sentinels))


def _may_omit_zeros(values: Array, times: pd.DatetimeIndex, options: ReadOptions) -> bool:
    """A table of sales that was pivoted has blanks where nothing was sold."""
    if options.absent or options.expected.first_rows is not None:  # a model's data is read as its first was
        return options.absent == "zero"
    some = values[-LOOKED_AT_ROWS:, :LOOKED_AT_ROWS].astype(float)
    has_holes = np.isnan(some).any() or len(np.unique(np.diff(times[-LOOKED_AT_ROWS:].asi8))) > 4
    return bool(has_holes) and are_counts_without_zeros(some.ravel())


def _has_spellings(names: pd.Index) -> bool:
    if names.inferred_type != "string" or "".join(names.tolist()).isascii():
        return False
    return len(set(map(canonical, names))) < len(names)


@dataclass(frozen=True)
class Arrangement:
    """Which variables of a dataset hold the panel."""

    times: pd.DatetimeIndex
    names: pd.Index
    variables: list[str]  # one with both dimensions, or one for each series
    time_dimension: str
    covariates: list[str]
    name_parts: NameParts
    attributes: dict[str, Array]
    habits: dict[str, Any]


def arrange(dataset: Any, options: ReadOptions, where: str) -> Arrangement:
    time = _time_coordinate(dataset, options, where)
    dimension = time.dims[0]
    unwanted = (time.name, time.attrs.get("bounds"), *options.skip_columns, *options.covariates)
    timed = {
        str(name): each for name, each in dataset.data_vars.items() if dimension in each.dims and name not in unwanted
    }
    # Maps and cubes are series too, unless there is something plainer.
    along_time = {name: each for name, each in timed.items() if each.ndim <= 2 or name == options.value_column}
    along_time = along_time if any(each.dtype.kind in "fiub" for each in along_time.values()) else timed
    panels = [name for name, variable in along_time.items() if variable.ndim >= 2 and variable.dtype.kind in "fiu"]
    if options.value_column and options.value_column not in along_time:
        hint = suggestion(options.value_column, along_time)
        raise TsarError(f"{where} has no variable {options.value_column!r} along time. {hint}")
    if not options.value_column and (usual := [name for name in panels if [name] == options.habit("value_column")]):
        panels = usual
    if len(panels) > 1 and "value" not in panels and not options.value_column:
        raise TsarError(
            f"{where} holds several panels: {listing(panels)}. Choose with {option('value_column', 'NAME')}."
        )
    variables = [options.value_column] if options.value_column else ["value"] if "value" in panels else panels
    variables = variables or list(along_time)
    if not variables or any(along_time[name].dtype.kind not in "fiub" for name in variables):
        raise TsarError(
            f"{where} holds no panel of numbers. It needs one variable by time and series, or one for each series."
        )
    habits = {"value_column": variables} if panels and variables != ["value"] else {}
    if habits:
        refuse_other_values(variables[0], options, where)
    others = [other for other in along_time[variables[0]].dims if other != dimension]
    names, parts = _series_names(dataset, others[0], options) if len(others) == 1 else pd.Index(variables), {}
    if len(others) > 1:
        levels = [_series_names(dataset, other, ReadOptions()) for other in others]
        names = pd.Index([joined(name) for name in product(*levels)])
        parts = {
            other: "integer" if level.dtype.kind == "i" else "text" for other, level in zip(others, levels, strict=True)
        }
    refuse_repeated(names, where)
    times = time.to_index()
    times = pd.DatetimeIndex(times if isinstance(times, pd.DatetimeIndex) else times.to_datetimeindex(time_unit="us"))
    if times.hasnans:
        raise TsarError(f"{where} has rows without a time. Fill in its time coordinate, or drop those rows.")
    if times.tz is None and (zone := checked_zone(time.attrs.get("timezone"))):
        times = times.tz_localize("UTC").tz_convert(zone)
    covariates = [name for name in options.covariates if name in dataset.variables]
    for name in covariates:
        if not {dimension} <= set(dataset[name].dims) <= set(along_time[variables[0]].dims):
            raise TsarError(f"The covariate {name!r} must run along time, and along the series or nothing else.")
    attributes = {
        name: _by_series(dataset[name], along_time[variables[0]], dimension)
        for name in options.expected.attributes
        if name in dataset.variables
    }
    return Arrangement(times, names, variables, dimension, covariates, parts, attributes, habits)


def _by_series(attribute: Any, values: Any, time_dimension: str) -> Array:
    one_row = values.isel({time_dimension: 0}, drop=True)
    if not one_row.dims or not set(attribute.dims) <= set(one_row.dims):
        raise TsarError(f"The attribute {attribute.name!r} must run along the series, and not along time.")
    cells = pd.Series(attribute.broadcast_like(one_row).transpose(*one_row.dims).values.ravel())
    return np.array(
        ["" if pd.isna(cell) else cell.decode() if isinstance(cell, bytes) else str(cell) for cell in cells], object
    )


def wide_xarray(source: Any, options: ReadOptions, where: str) -> Wide:
    dataset = source if hasattr(source, "data_vars") else source.to_dataset(name=str(source.name or "value"))
    found = arrange(dataset, options, where)
    array = dataset[found.variables[0]]
    if array.ndim == 1:
        array = dataset[found.variables].map(_readings_alone).to_dataarray()

    def by_series(layer: Any) -> ArrayValues:
        variable = (
            (layer if layer is array else layer.broadcast_like(array))
            .transpose(*array.transpose(..., found.time_dimension).dims)
            .variable
        )
        data = (
            variable if variable.ndim == 2 and variable.chunks is None else variable.data.reshape(len(found.names), -1)
        )
        return ArrayValues(
            data, [*options.sentinels, *default_fill(layer)], getattr(data, "chunksize", (1, 1)), valid_range(layer)
        )

    covariates, labels = {}, {}
    for name in found.covariates:
        layer = dataset[name]
        if layer.dtype.kind not in "fiub":
            codes, labels[name] = coded(layer.values)
            layer = layer.copy(data=codes)
        covariates[name] = by_series(layer)
    details = (covariates, found.name_parts, labels, found.attributes, found.habits)
    return Wide(found.times, found.names, by_series(array), None, *details)


def _readings_alone(variable: Any) -> Any:
    """Each variable has its own marks and valid range, which joining them would lose."""
    low, high = valid_range(variable)
    return variable.where((variable >= low) & (variable <= high) & ~variable.isin(default_fill(variable))).drop_attrs()


def _time_coordinate(dataset: Any, options: ReadOptions, where: str) -> Any:
    def holds_times(name: str) -> bool:
        variable = dataset[name]
        is_time = variable.dtype.kind == "M" or type(dataset.indexes.get(name)).__name__ == "CFTimeIndex"
        return variable.ndim == 1 and is_time

    names = [name for name in dataset.variables if holds_times(name) and listed(options.time_column) in ([], [name])]
    if not names:
        raise TsarError(f"{where} has no time index. Give it a coordinate of dates and times.")
    return dataset[min(names, key=lambda name: (name != "time", name not in dataset.dims))]


def _series_names(dataset: Any, dimension: str, options: ReadOptions) -> pd.Index:
    """Use the dimension's own coordinate, else a text variable along it, else its positions."""
    along = [str(name) for name, variable in dataset.variables.items() if variable.dims == (dimension,)]
    chosen = listed(options.series_column)
    if len(chosen) > 1 or not set(chosen) <= set(along):
        raise TsarError(
            f"There is no coordinate {listing(chosen)} that names the series. {suggestion(chosen[0], along)}"
        )
    texts = [name for name in along if dataset[name].dtype.kind in "OSUT"]
    name = chosen[0] if chosen else (texts[0] if texts and dimension not in along else dimension)
    if (values := dataset[name].values).dtype.kind == "i":
        return pd.Index(values.astype(np.int64))
    return pd.Index([each.decode() if isinstance(each, bytes) else each for each in values.tolist()])
