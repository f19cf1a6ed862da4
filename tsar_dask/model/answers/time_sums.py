"""Forecasts of series and totals, summed over spans of time."""

from collections.abc import Callable

import numpy as np

from tsar_dask.core.arrays import Array, spans
from tsar_dask.core.distribution.predictive import Predictive
from tsar_dask.core.distribution.time_sums import KNOTS, PATHS, summed, sums_between
from tsar_dask.core.process_settings import one_blas_thread
from tsar_dask.data.prefetch import mapped_ahead
from tsar_dask.model.answers.wanted import Wanted
from tsar_dask.model.forecasting.request import Request

CASES_AT_ONCE = 64
PATH_COPIES, QUANTILE_COPIES = 16, 3


def sum_cells(request: Request, wanted: Wanted, count: int) -> int:
    """Count the numbers that `count` cases' sums take. Their quantiles come from whole paths, in each thread."""
    if request.spans is None or not wanted.has_spread:
        return 0
    cases = min(count, CASES_AT_ONCE)
    threads = min(request.models[0][0].threads, -(-count // CASES_AT_ONCE))
    numbers = PATH_COPIES * PATHS * request.steps + QUANTILE_COPIES * len(KNOTS) * cases * len(request.labels)
    return threads * numbers


def answer_columns(
    request: Request, wanted: Wanted, predictive: Predictive, absent: Array, responses: Callable[[], Array]
) -> dict[str, Array]:
    """Return the columns of each step, or of each of the request's spans. `responses` say how long errors last."""
    if request.spans is None:
        return wanted.columns(predictive, absent)
    starts, stops, _ = request.spans
    predictive = predictive.fixed(absent, 0.0)
    is_empty = sums_between(1 * ~absent, np.r_[starts[0], stops[:-1]], stops) == 0
    if not wanted.has_spread:
        return wanted.columns(Predictive.point(sums_between(predictive.mean, starts, stops)), is_empty)
    lasting = responses()

    def columns(part: slice) -> dict[str, Array]:
        with one_blas_thread:
            return wanted.columns(summed(predictive[part], lasting[part], starts, stops), is_empty[part])

    parts = list(mapped_ahead(columns, list(spans(len(absent), CASES_AT_ONCE)), request.models[0][0].threads))
    return {name: np.vstack([part[name] for part in parts]) for name in parts[0]}
