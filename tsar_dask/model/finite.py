"""The last check on numbers before anyone sees them: each is finite, or an error names its series."""

from collections.abc import Iterator
from dataclasses import fields, is_dataclass

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.errors import TsarError, listing


class NotFinite(TsarError):
    """No finite number can be had for some series."""


def finite_series(*arrays: Array) -> Array:
    """Mark the series, on the first axis, that are finite throughout."""
    return np.all([np.isfinite(each).all(axis=tuple(range(1, each.ndim))) for each in arrays], axis=0)


def require_finite(what: str, names: pd.Index, *arrays: Array, series: Array | slice = slice(None)) -> None:
    """The first axis of each array runs over the `series` among `names`."""
    if not (finite := finite_series(*arrays)).all():
        faulty = names[series][~finite]
        raise NotFinite(
            f"No finite {what} can be had for {len(faulty):,} series ({listing(faulty)}). The likely cause is "
            "readings too large or too small to be squared. Give them another unit, or if they stand for gaps, "
            "name them with the reading option `missing` (--missing)."
        )


def is_finite(record: object) -> bool:
    """Tell whether all numbers in a dataclass, and in those within it, are finite."""
    return all(np.isfinite(each).all() for each in _numbers(record))


def _numbers(record: object) -> Iterator[Array | float]:
    if isinstance(record, np.ndarray | float):
        yield record
    elif is_dataclass(record):
        for field in fields(record):
            yield from _numbers(getattr(record, field.name))
