"""Values of covariates that mean closed: while one holds, a series reads 0."""

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean
from tsar_dask.core.covariates.basis import Basis, Closure, Covariate
from tsar_dask.core.covariates.config import Learning

LATEST_CLOSURES = 24  # rows


def found_closures(
    covariates: tuple[Covariate, ...], values: Array, by_covariate: Array, learning: Learning
) -> tuple[Closure, ...]:
    """Take the value that explains most zeros first, since a holiday may only mostly come with closed doors."""
    values, found = values.copy(), []
    tried = [
        Closure(at, value)
        for at, each in enumerate(covariates)
        for value in ((0.0,) if each.is_number else each.levels)
        if not each.is_past
    ]
    while tried := [
        each for each in tried if _missed_sales(values, by_covariate[each.covariate] == each.value, learning)
    ]:
        found.append(max(tried, key=lambda each: np.sum((values == 0) & (by_covariate[each.covariate] == each.value))))
        values[by_covariate[found[-1].covariate] == found[-1].value] = np.nan
    return tuple(found)


def followed(closures: tuple[Closure, ...], values: Array, by_covariate: Array) -> Array:
    """A series follows a closure unless its own latest readings there say otherwise; shaped (series, closures)."""
    follows = np.ones((len(values), len(closures)))
    for at, (covariate, value) in enumerate(closures):
        holds = (by_covariate[covariate] == value) & ~np.isnan(values)
        is_early = holds & (np.cumsum(holds[:, ::-1], axis=1)[:, ::-1] > LATEST_CLOSURES)
        sold, expected = _sales(np.where(is_early, np.nan, values), holds)
        follows[:, at] = 2 * sold <= expected
    return follows


def _missed_sales(values: Array, holds: Array, learning: Learning) -> bool:
    sold, expected = (each.sum() for each in _sales(values, holds))
    return bool(expected >= learning.closed_evidence and sold <= learning.closed_share * expected)


def _sales(values: Array, holds: Array) -> tuple[Array, Array]:
    """Count each series' readings other than 0 while a value `holds`, and those that its other rows would suggest."""
    sells = np.where(np.isnan(values), np.nan, values != 0)
    rates = observed_mean(np.where(holds, np.nan, sells))
    return np.sum(holds & (sells == 1), axis=1), rates * np.sum(holds & (sells == sells), axis=1)


def closed_cells(basis: Basis, values: Array, by_covariate: Array) -> Array | None:
    return basis.closed(by_covariate, followed(basis.closures, values, by_covariate)) if basis.closures else None
