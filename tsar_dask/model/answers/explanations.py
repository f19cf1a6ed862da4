"""A forecast's means, split into their parts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, zero_filled
from tsar_dask.model.answers.baseline_parts import baseline_parts
from tsar_dask.model.answers.groups import Groups
from tsar_dask.model.answers.query import refuse_ids_with_groups
from tsar_dask.model.answers.tables import forecast_table, joined_tables
from tsar_dask.model.forecasting.inference import Forecast
from tsar_dask.model.forecasting.request import Request


def explained(request: Request, ids: Sequence[Any] | None, groups: Groups | None, detail: bool) -> pd.DataFrame:
    refuse_ids_with_groups(ids, groups)
    if groups is None:
        pieces = request.forecasts(request.series(ids))
        return joined_tables(
            request.table(each.series, request.times(), _parts(request, each, detail)) for each in pieces
        )
    grouping = request.grouping(groups)
    matrix = grouping.matrix.tocsc()

    def sums(piece: Forecast) -> dict[str, Array]:
        parts = _parts(request, piece, detail) | {"members": np.ones(piece.absent.shape)}
        return {name: matrix[:, piece.series] @ (zero_filled(part) * ~piece.absent) for name, part in parts.items()}

    by_piece = map(sums, request.forecasts(grouping.series, for_totals=True))
    columns = reduce(lambda left, right: {name: left[name] + right[name] for name in left}, by_piece)
    columns["tsar"][columns.pop("members") == 0] = np.nan
    return forecast_table(grouping.names, request.times(), columns)


def _parts(request: Request, piece: Forecast, detail: bool) -> dict[str, Array]:
    mean = piece.predictive.mean
    columns = {"tsar": np.where(piece.absent, np.nan, mean), "baseline": piece.baseline, "common": piece.common}
    columns["own"] = mean - piece.baseline - piece.common
    if detail:
        ((_, forecaster, inputs, own),) = request.by_model(piece.series)
        columns |= baseline_parts(
            forecaster, inputs.seen_from(request.origin), request.rows, replace(piece, series=own)
        )
    return columns
