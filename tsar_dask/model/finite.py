"""The last check on numbers before anyone sees them: each is finite, or an error names its series."""

from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from itertools import product

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, spans
from tsar_dask.errors import TsarError, listing

SERIES_AT_ONCE = 1 << 14


class NotFinite(TsarError):
    """No finite number can be had for some series."""


def finite_series(*arrays: Array) -> Array:
    """Mark the series, on the first axis, that are finite throughout."""
    finite = np.ones(len(arrays[0]), dtype=bool)
    for each, part in product(arrays, spans(len(finite), SERIES_AT_ONCE)):
        finite[part] &= np.isfinite(each[part]).all(axis=tuple(range(1, each.ndim)))
    return finite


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
