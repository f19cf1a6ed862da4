"""What a row that a table lacks stands for: a gap, or a zero that was left out."""

from collections.abc import Iterable

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.data.evidence import Interpretation, settle
from tsar_dask.data.options import option

OFTEN = 0.1  # of a series' readings are 1, and of its rows absent
LEAST_ONES, LEAST_SERIES = 10, 0.05


def ask_about_absent(subject: str, as_zeros: str, as_gaps: str) -> None:
    zero = Interpretation("zero", meaning=as_zeros, cure=option("absent", "zero"))
    settle(subject, [zero, Interpretation("gap", meaning=as_gaps, cure=option("absent", "gap"))])


def are_counts_without_zeros(values: Array) -> bool:
    """Counts that are often 1 are sometimes 0, unless those rows were left out."""
    values = values[~np.isnan(values)]
    return _are_whole_and_never_zero(values) and int(np.sum(values == 1)) > OFTEN / 2 * len(values)


def refuse_omitted_zeros(cells: Iterable[Array], rows: Array, count: int, are_blanks_absent: bool) -> None:
    """`cells` yields the records of `count` series, and `rows` places their stamps."""
    given, ones = np.zeros((2, count), dtype=np.int64)
    first, last = np.full(count, rows.max()), np.full(count, rows.min())
    for records in cells:
        is_blank = np.isnan(records["value"])
        if not _are_whole_and_never_zero(records["value"][~is_blank]):
            return
        records = records[~is_blank] if are_blanks_absent else records
        series, places = records["series"].astype(np.intp), rows.take(records["stamp"])
        np.add.at(given, series, 1)
        np.add.at(ones, series[records["value"] == 1], 1)
        np.minimum.at(first, series, places)
        np.maximum.at(last, series, places)
    is_suspect = (ones > OFTEN * given) & (given < (1 - OFTEN) * (last - first + 1))
    if ones[is_suspect].sum() >= LEAST_ONES and is_suspect.mean() >= LEAST_SERIES:
        ask_about_absent(
            f"The values are counts that are often 1 and never 0, and {is_suspect.sum():,} series have none at many "
            "times. Those absent cells",
            as_zeros="times at which the count was 0, as in a table of sales",
            as_gaps="times at which it is unknown",
        )


def _are_whole_and_never_zero(values: Array) -> bool:
    return bool(values.all() and (np.floor(values) == values).all())
