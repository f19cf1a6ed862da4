"""One request for forecasts: its data, its origin, and the series that it is for."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.core.distribution.copula import Copula
from tsar_dask.core.process_settings import reused_memory
from tsar_dask.data.grid import TimeLike
from tsar_dask.data.machine import refuse_beyond_memory
from tsar_dask.data.names import NameParts, split
from tsar_dask.data.options import Options
from tsar_dask.data.panel import Panel, find_series
from tsar_dask.errors import TsarError
from tsar_dask.model import warnings
from tsar_dask.model.answers.aggregation import Groups, members, refuse_predictors, totals
from tsar_dask.model.answers.tables import joined_tables, long_table
from tsar_dask.model.answers.wanted import Wanted
from tsar_dask.model.finite import require_finite
from tsar_dask.model.forecasting.forecaster import Forecaster
from tsar_dask.model.forecasting.horizons import check_horizon
from tsar_dask.model.forecasting.inference import Inference
from tsar_dask.model.forecasting.overrides import with_overrides
from tsar_dask.model.forecasting.pieces import Finish, Here, Place, Tabulated, as_it_is, as_numbers
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.inputs.cold_start import cold_start
from tsar_dask.model.inputs.covariate_checks import check_covariates
from tsar_dask.model.saved.compatibility import forecaster_for
from tsar_dask.model.settings import Positive

TABLE_LABELS = 3  # the numbers in a row beside its quantiles
PIECEWISE = "pick some with ids, or have `tsar-dask predict` write them piece by piece"


class Choices(Options):
    h: Positive | None = None
    hide_future: bool = True
    new_series: bool | None = False
    own_ends: bool = False


@dataclass(frozen=True)
class Request:
    """Series are numbered through `names`: first the model's own, and then any new ones."""

    models: list[tuple[Forecaster, Inputs]]
    names: pd.Index
    origin: int
    is_last_row: bool
    steps: int
    hide_future: bool
    own_ends: bool
    plan: Panel | None
    place: Place

    @classmethod
    def of(
        cls,
        forecaster: Forecaster,
        inputs: Inputs,
        prediction_time: TimeLike | None,
        plan: Panel | None = None,
        **choices: Any,
    ) -> "Request":
        chosen, parameters = Choices.parse(choices), forecaster.parameters
        takes_new_series = chosen.new_series is not False
        warnings.warn_of_inputs(parameters, inputs, takes_new_series)
        origin = inputs.origin(prediction_time, forecaster.available, forecaster.past)
        steps = chosen.h or forecaster.future
        check_horizon(steps, forecaster.future)
        refuse_beyond_memory(f"A forecast of {steps:,} steps", forecaster.case_cells(steps), "h", steps)
        if plan:
            first = int(inputs.last_readings(origin).min()) if chosen.own_ends else origin
            inputs = inputs.with_plan(parameters, plan, slice(first + 1, origin + 1 + steps), chosen.new_series)
        models, names = [(forecaster, inputs)], parameters.names
        if takes_new_series and len(inputs.unknown_columns):
            launched, new_inputs = cold_start(
                parameters, inputs, origin, max(forecaster.history, parameters.seasons.recent_rows)
            )
            warnings.warn_of_unseen(launched)
            models.append((forecaster_for(launched), new_inputs))
            names = names.append(launched.names)
        # From the last row on, all that the data has is known.
        is_last_row = prediction_time is None
        hide_future = chosen.hide_future and not is_last_row
        return cls(models, names, origin, is_last_row, steps, hide_future, chosen.own_ends, plan, Here())

    def times(self, past: int = 0) -> pd.Index:
        return self.models[0][1].panel.times(slice(self.origin + 1 - past, self.origin + 1 + self.steps))

    @property
    def copula(self) -> Copula:
        first, *others = (forecaster.parameters.copula for forecaster, _ in self.models)
        return Copula(np.concatenate([each.loadings for each in (first, *others)]), first.gains, first.autocorrelation)

    def series(self, ids: Sequence[Any] | None) -> Array:
        """Find the series that a user has picked, by default all but the predictors."""
        if ids is None:
            return np.flatnonzero(self._targets() & self._is_wanted())
        if not len(picked := [ids] if isinstance(ids, str | int) else list(ids)):
            raise TsarError("ids names no series. Name some, or leave it out.")
        return self._forecast_only(pd.unique(find_series(picked, self.names, "ids")))

    def infer(self, series: Array, scores: Sequence[float] = ()) -> Iterator[Inference]:
        """Yield pieces, whose `series` count through `names`. The model's own come before new ones."""
        for offset, piece in self._pieces(series, scores, as_it_is):
            yield replace(piece, series=piece.series + offset)

    def tables(
        self,
        wanted: Wanted,
        ids: Sequence[Any] | None,
        groups: Groups | None,
        write: Callable[[pd.DataFrame, int], Any] | None = None,
    ) -> Iterator[Any]:
        """Yield the long table in pieces; or what `write` returns of each piece and a number that orders them."""
        if self.own_ends or groups is not None:
            table = self.whole_table(wanted, ids, groups)
            yield write(table, 0) if write else table
            return
        series = self.series(ids)
        if write and ids is not None and (np.diff(series) < 0).any():  # whose order the parts' numbers would not keep
            yield write(self.whole_table(wanted, ids, None), 0)
            return
        finish = Tabulated(wanted, self.times(), self._name_parts, write, self._has_mixed_names)
        yield from (each for _, each in self._pieces(series, wanted.scores, finish))

    def whole_table(self, wanted: Wanted, ids: Sequence[Any] | None, groups: Groups | None) -> pd.DataFrame:
        if groups is not None:
            if self.own_ends:
                raise TsarError("Series that end apart have no common times to add up. Drop groups, or own_ends.")
            if ids is not None:
                raise TsarError(
                    "groups gives totals in place of series, so ids cannot apply. Make a group of one series."
                )
            return self._totals(wanted, groups)
        if self.own_ends:
            return self._from_own_ends(wanted, self.series(ids))
        # The numbers go straight to their place, and the labels are made once the window is gone.
        series, stop, columns = self.series(ids), 0, dict[str, Array]()
        numbers_in_table = len(series) * self.steps * (TABLE_LABELS + len(wanted.scores))
        refuse_beyond_memory(f"A table of {len(series):,} series", numbers_in_table, "h", self.steps, PIECEWISE)
        order = np.empty(len(series), dtype=np.int64)
        for offset, (some, numbers) in self._pieces(series, wanted.scores, partial(as_numbers, wanted=wanted)):
            order[part := slice(stop, stop := stop + len(some))] = some + offset
            columns = columns or {name: np.empty((len(series), self.steps)) for name in numbers}
            for name, values in numbers.items():
                columns[name][part] = values
        return self.table(order, self.times(), columns)

    def _pieces(self, series: Array, scores: Sequence[float], finish: Finish) -> Iterator[tuple[int, Any]]:
        """Yield each finished piece after the number of its model's first series."""
        offset, rows = 0, slice(self.origin + 1, self.origin + 1 + self.steps)
        for forecaster, inputs in self.models:
            count = len(forecaster.targets)
            if len(own_series := series[(series >= offset) & (series < offset + count)] - offset):
                check_covariates(forecaster.parameters, inputs, own_series, rows)
                with reused_memory:
                    window = self.place.window(forecaster, inputs, self.origin, self.hide_future)
                    warnings.warn_of_window(forecaster, window, own_series, self.is_last_row and not offset)
                    numbered = replace(finish, offset=offset) if isinstance(finish, Tabulated) else finish
                    numbered = self._overridden(numbered, forecaster, inputs)
                    for piece in self.place.pieces(forecaster, window, own_series, scores, self.steps, numbered):
                        yield offset, piece
            offset += count

    def _overridden(self, finish: Finish, forecaster: Forecaster, inputs: Inputs) -> Finish:
        if self.plan is None:
            return finish
        first = self.origin + 1 - (inputs.panel.grid.row_of(self.plan.grid) or 0)
        return with_overrides(finish, self.plan, forecaster.parameters.names, slice(first, first + self.steps))

    def table(self, series: Array, times: pd.Index, columns: dict[str, Array]) -> pd.DataFrame:
        return long_table(self.names[series], times, columns, self._name_parts)

    @cached_property
    def _name_parts(self) -> NameParts:
        """Each piece of a table has the same types, though new series may have words where the model's have numbers."""
        parts, new = self.models[0][0].parameters.name_parts, self.names[len(self.models[0][0].targets) :]
        kinds = split(new, parts).dtypes if parts and len(new) else {}
        return {part: "text" if part in kinds and kinds[part].kind != "i" else kind for part, kind in parts.items()}

    @property
    def _has_mixed_names(self) -> bool:
        return self.names.inferred_type.startswith("mixed")

    def members(self, groups: Groups) -> dict[Any, Array]:
        is_target = self._targets() & self._is_wanted()
        return members(groups, self.names, self.models[0][0].parameters.name_parts, is_target)

    def _from_own_ends(self, wanted: Wanted, series: Array) -> pd.DataFrame:
        """Series that end together are one request, which sees nothing after that end."""
        delays = (np.maximum(each.past - each.available.sum(axis=1), 0) for each, _ in self.models)
        lasts = (inputs.last_readings(self.origin) for _, inputs in self.models)
        ends = np.concatenate([np.minimum(last + late, self.origin) for last, late in zip(lasts, delays, strict=True)])[
            series
        ]
        tables, order = [], []
        for end in np.unique(ends).tolist():
            from_end = replace(self, origin=end, is_last_row=False, hide_future=True)
            for piece in from_end.infer(series[ends == end], wanted.scores):
                tables.append(
                    from_end.table(piece.series, from_end.times(), wanted.columns(piece.mean, piece.quantiles))
                )
                order.append(piece.series)
        places = pd.Index(series).get_indexer(np.concatenate(order)).repeat(self.steps)
        return joined_tables(tables).take(np.argsort(places, kind="stable")).reset_index(drop=True)

    def _totals(self, wanted: Wanted, groups: Groups) -> pd.DataFrame:
        by_group = self.members(groups)
        needed, scores = self._forecast_only(np.unique(np.concatenate(list(by_group.values())))), wanted.scores
        forecaster = self.models[0][0]
        inference = Inference.join(list(self.infer(needed, forecaster.total_scores(scores) if scores else [])))
        means, quantiles = totals(forecaster, inference, by_group.values(), self.copula, scores)
        names = pd.Index(list(by_group), tupleize_cols=False)
        require_finite("total", names, means, quantiles.swapaxes(0, 1))
        return long_table(names, self.times(), wanted.columns(means, quantiles))

    def _is_wanted(self) -> Array:
        """Data that holds new series alone asks for those alone."""
        return np.concatenate([np.full(len(inputs.columns), (inputs.columns >= 0).any()) for _, inputs in self.models])

    def _targets(self) -> Array:
        return np.concatenate([forecaster.targets for forecaster, _ in self.models])

    def _forecast_only(self, series: Array) -> Array:
        refuse_predictors(series, self.names, self._targets())
        return series
