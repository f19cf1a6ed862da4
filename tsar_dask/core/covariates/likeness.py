"""Which series are alike, by their attributes and the parts of their names."""

from collections.abc import Iterator

import numpy as np

from tsar_dask.core.arrays import Array, ratio
from tsar_dask.core.covariates.basis import FIRST_LABEL

MOST_VALUES, BANDS = 8, 5
LEAST_LIKENESS = 1e-4


def kinds_of(attributes: Array) -> Array:
    """Cut each attribute that is a number with many values into bands. Both are shaped (series, attributes)."""
    kinds = attributes.copy()
    for column in kinds.T:
        numbers = column[is_number := np.abs(column) < FIRST_LABEL]
        if len(np.unique(numbers)) > MOST_VALUES:
            column[is_number] = np.searchsorted(np.quantile(numbers, np.arange(1, BANDS) / BANDS), numbers)
    return kinds


def peers(kinds: Array, known_kinds: Array, traits: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the series of each kind, and weights on the known series that add up to 1.

    A known series that differs in an attribute counts for less: by the squared share of variance that the attribute
    leaves unexplained, in whichever of the `traits`, shaped (known series, traits), it explains best.
    """
    likeness = np.array([_unexplained(column, traits) ** 2 for column in known_kinds.T]).clip(LEAST_LIKENESS)
    distinct, numbers = np.unique(np.nan_to_num(kinds, nan=np.inf), axis=0, return_inverse=True)
    for number, kind in enumerate(distinct):
        logs = (known_kinds != kind) @ np.log(likeness)
        weights = np.exp(logs - logs.max())
        yield np.flatnonzero(numbers.ravel() == number), weights / weights.sum()


def _unexplained(column: Array, traits: Array) -> float:
    values, numbers = np.unique(column, return_inverse=True)
    if not 1 < len(values) < len(column):
        return 1.0
    means = np.array([np.bincount(numbers, trait) for trait in traits.T]).T / np.bincount(numbers)[:, None]
    within = np.square(traits - means[numbers]).sum(axis=0) / (len(column) - len(values))
    return float(ratio(within, traits.var(axis=0, ddof=1), 1.0).min(initial=1.0))
