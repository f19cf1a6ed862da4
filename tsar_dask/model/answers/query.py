"""The long table that a user asks of a request: of series, of totals, or of all levels."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.data.panel import as_text
from tsar_dask.errors import TsarError
from tsar_dask.model.answers.groups import Grouping, Groups
from tsar_dask.model.answers.tables import forecast_table, joined_tables
from tsar_dask.model.answers.time_sums import answer_columns, sum_cells
from tsar_dask.model.answers.totals import total_cells, totals
from tsar_dask.model.answers.wanted import Wanted
from tsar_dask.model.forecasting.pieces import Tabulated, as_numbers
from tsar_dask.model.forecasting.request import Request
from tsar_dask.model.hierarchy import BOTTOM

TABLE_LABELS = 3  # the numbers in a row beside its quantiles
PIECEWISE = "pick some with ids, or have `tsar-dask predict` write them piece by piece"


@dataclass(frozen=True)
class Query:
    wanted: Wanted
    ids: Sequence[Any] | None = None
    groups: Groups | None = None
    all_levels: bool = False

    def __post_init__(self) -> None:
        refuse_ids_with_groups(self.ids, self.groups)
        if self.all_levels and (self.ids is not None or self.groups is not None):
            raise TsarError("all_levels gives every series and total. Drop it, or ids and groups.")

    def goes_by_blocks(self, plan: object, choices: Mapping[str, Any]) -> bool:
        """Tell whether all series are asked for, and nothing that joins or moves their rows."""
        asked = (self.ids, self.groups, plan, choices.get("sum_over"))
        return all(each is None for each in asked) and not (
            self.all_levels or choices.get("own_ends") or choices.get("cumulative")
        )

    def tables(self, request: Request, write: Callable[[pd.DataFrame, int], Any] | None = None) -> Iterator[Any]:
        """Yield the table in pieces; or what `write` returns of each piece and a number that orders them."""
        is_plain = self.groups is None and not (self.all_levels or request.own_ends or request.spans)
        series = request.series(self.ids)
        # The parts' numbers would not keep another order of the series.
        if not is_plain or (write and (np.diff(series) < 0).any()):
            table = self.table(request)
            yield write(table, 0) if write else table
            return
        has_mixed_names = request.names.inferred_type.startswith("mixed")
        finish = Tabulated(self.wanted, request.times(), request.name_parts, write, has_mixed_names)
        yield from (each for _, each in request.pieces(series, self.wanted.has_spread, finish))

    def table(self, request: Request) -> pd.DataFrame:
        if request.own_ends and (self.groups is not None or self.all_levels or request.spans):
            raise TsarError("Series that end apart have no common times to add up. Drop own_ends, or the sums.")
        if self.all_levels:
            return self._of_all_levels(request)
        if self.groups is not None:
            grouping = request.grouping(self.groups)
            columns = self._of_totals(request, grouping, rows=len(grouping.names))
            return forecast_table(grouping.names, request.labels, columns)
        if request.own_ends:
            return self._from_own_ends(request, request.series(self.ids))
        order, columns = self._of_series(request, request.series(self.ids))
        return request.table(order, request.labels, columns)

    def _of_series(self, request: Request, series: Array) -> tuple[Array, dict[str, Array]]:
        """Return their order and columns. Numbers go straight to their place, and labels wait for the window to go."""
        request.check_memory(len(series), self._table_cells(request, len(series)), "" if request.spans else PIECEWISE)
        steps = len(request.labels)
        order = np.empty(len(series), dtype=np.int64)
        columns: dict[str, Array] = {}
        part = slice(0, 0)
        for some, numbers in self._numbers(request, series):
            part = slice(part.stop, part.stop + len(some))
            order[part] = some
            columns = columns or {name: np.empty((len(series), steps)) for name in numbers}
            for name, values in numbers.items():
                columns[name][part] = values
        return order, columns

    def _table_cells(self, request: Request, count: int) -> int:
        width = TABLE_LABELS + 2 * len(self.wanted.levels) + len(self.wanted.quantiles)
        return count * len(request.labels) * width + sum_cells(request, self.wanted, count)

    def _numbers(self, request: Request, series: Array) -> Iterator[tuple[Array, dict[str, Array]]]:
        wanted = self.wanted
        if request.spans is None:
            for offset, (some, numbers) in request.pieces(
                series, wanted.has_spread, partial(as_numbers, wanted=wanted)
            ):
                yield some + offset, numbers
            return
        for piece in request.forecasts(series, wanted.has_spread):
            responses = partial(request.impulse_responses, piece.series)
            yield piece.series, answer_columns(request, wanted, piece.predictive, piece.absent, responses)

    def _of_totals(self, request: Request, grouping: Grouping, rows: int) -> dict[str, Array]:
        """The table will have so many `rows` for each time."""
        adding = request.steps * total_cells(grouping, self.wanted.has_spread)
        request.check_memory(len(grouping.series), adding + self._table_cells(request, rows))
        pieces = request.forecasts(grouping.series, self.wanted.has_spread, for_totals=True)
        total = totals(pieces, grouping, request.copula if self.wanted.has_spread else None)
        return answer_columns(request, self.wanted, *total, partial(request.responses_of_totals, grouping))

    def _of_all_levels(self, request: Request) -> pd.DataFrame:
        levels = request.levels()
        members = [series for each in levels.values() for series in each.members]
        grouping = Grouping(pd.RangeIndex(len(members)), members, len(request.names))
        of_totals = self._of_totals(request, grouping, rows=len(members) + len(request.names))
        order, of_series = self._of_series(request, request.series(None))
        names = _told_apart({name: each.names for name, each in levels.items()} | {BOTTOM: request.names[order]})
        columns = {name: np.vstack([of_totals[name], of_series[name]]) for name in of_series}
        table = forecast_table(pd.Index(np.concatenate(list(names.values()))), request.labels, columns)
        of_cases = np.repeat(np.arange(len(names)), [len(each) for each in names.values()])
        of_rows = of_cases.repeat(np.count_nonzero(~np.isnan(columns["tsar"]), axis=1))
        table.insert(1, "aggregation", pd.Index(list(names)).take(of_rows))
        return table

    def _from_own_ends(self, request: Request, series: Array) -> pd.DataFrame:
        """Series that end together are one request, which sees nothing after that end."""
        last_rows = []
        for forecaster, inputs in request.models:
            delays = np.maximum(forecaster.past - forecaster.available.sum(axis=1), 0)
            last_rows.append(np.minimum(inputs.last_readings(request.origin) + delays, request.origin))
        ends = np.concatenate(last_rows)[series]
        tables, order = [], []
        for end in np.unique(ends).tolist():
            from_end = replace(request, origin=end, is_last_row=False, hide_future=True)
            from_end = replace(from_end, is_reconciled=request.is_reconciled and end == request.origin)
            for piece in from_end.forecasts(series[ends == end], self.wanted.has_spread):
                columns = self.wanted.columns(piece.predictive, piece.absent)
                tables.append(from_end.table(piece.series, from_end.times(), columns))
                order.append(piece.series.repeat(np.count_nonzero(~piece.absent, axis=1)))
        places = pd.Index(series).get_indexer(np.concatenate(order))
        return joined_tables(tables).take(np.argsort(places, kind="stable")).reset_index(drop=True)


def refuse_ids_with_groups(ids: Sequence[Any] | None, groups: Groups | None) -> None:
    if ids is not None and groups is not None:
        raise TsarError("groups gives totals in place of series, so ids cannot apply. Make a group of one series.")


def _told_apart(names: dict[str, pd.Index]) -> dict[str, pd.Index]:
    """Store 1 and item 1 must not share a name, so a level of totals that has any such becomes `store=1` and so on."""
    names = {level: as_text(each) for level, each in names.items()}
    joined = pd.Index(np.concatenate(list(names.values())))
    repeated = joined[joined.duplicated()]
    return {
        level: f"{level}=" + each if level != BOTTOM and each.isin(repeated).any() else each
        for level, each in names.items()
    }
