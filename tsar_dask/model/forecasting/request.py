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
from tsar_dask.model.answers.groups import Grouping, Groups, refuse_predictors
from tsar_dask.model.answers.tables import forecast_table, joined_tables
from tsar_dask.model.answers.totals import totals
from tsar_dask.model.answers.wanted import Wanted
from tsar_dask.model.forecasting.endings import Ending, ended
from tsar_dask.model.forecasting.forecaster import Forecaster
from tsar_dask.model.forecasting.horizons import check_horizon, usual_steps
from tsar_dask.model.forecasting.inference import Forecast
from tsar_dask.model.forecasting.overrides import with_overrides
from tsar_dask.model.forecasting.pieces import Finish, Here, Place, Tabulated, as_it_is, as_numbers
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.inputs.cold_start import cold_start
from tsar_dask.model.inputs.covariate_checks import check_covariates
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
        chosen = Choices.parse(choices)
        parameters = forecaster.parameters
        takes_new_series = chosen.new_series is not False
        warnings.warn_of_inputs(parameters, inputs, takes_new_series)
        origin = inputs.origin(prediction_time, forecaster.available, forecaster.past)
        steps = chosen.h or usual_steps(parameters, inputs.first_row + origin)
        check_horizon(steps, forecaster.future)
        refuse_beyond_memory(f"A forecast of {steps:,} steps", forecaster.case_cells(steps), "h", steps)
        if plan:
            first = int(inputs.last_readings(origin).min()) if chosen.own_ends else origin
            inputs = inputs.with_plan(parameters, plan, slice(first + 1, origin + 1 + steps), chosen.new_series)
        models, names = [(forecaster.at(inputs, origin), inputs)], parameters.names
        if takes_new_series and len(inputs.unknown_columns):
            history = max(forecaster.history, parameters.seasons.recent_rows)
            launched, new_inputs = cold_start(parameters, inputs, inputs.unknown_columns, origin, history)
            warnings.warn_of_unseen(launched)
            models.append((Forecaster(launched, compiled=forecaster.compiled), new_inputs))
            names = names.append(launched.names)
        # From the last row on, all that the data has is known.
        is_last_row = prediction_time is None
        hide_future = chosen.hide_future and not is_last_row
        return cls(models, names, origin, is_last_row, steps, hide_future, chosen.own_ends, plan, Here())

    @property
    def rows(self) -> slice:
        """Those of the data that are forecast."""
        return slice(self.origin + 1, self.origin + 1 + self.steps)

    def times(self, past: int = 0) -> pd.Index:
        return self.models[0][1].panel.times(slice(self.rows.start - past, self.rows.stop))

    @property
    def copula(self) -> Copula:
        copulas = [forecaster.parameters.copula for forecaster, _ in self.models]
        return replace(copulas[0], loadings=np.concatenate([each.loadings for each in copulas]))

    def impulse_responses(self, series: Array) -> Array:
        """The model's own `series` must come before new ones."""
        by_model = self._by_model(series)
        return np.vstack(
            [each.impulse_responses(inputs, self.origin, own, self.steps) for _, each, inputs, own in by_model]
        )

    def series(self, ids: Sequence[Any] | None) -> Array:
        """Find the series that a user has picked, by default all but the predictors."""
        if ids is None:
            return np.flatnonzero(self._targets() & self._is_wanted())
        if not len(picked := [ids] if isinstance(ids, str | int) else list(ids)):
            raise TsarError("ids names no series. Name some, or leave it out.")
        return self._forecast_only(pd.unique(find_series(picked, self.names, "ids")))

    def forecasts(self, series: Array, has_spread: bool = False, for_totals: bool = False) -> Iterator[Forecast]:
        """Yield pieces, whose `series` count through `names`. The model's own come before new ones."""
        for offset, piece in self._pieces(series, has_spread, as_it_is, for_totals):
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
        yield from (each for _, each in self._pieces(series, wanted.has_spread, finish))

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
        return self._of_series(wanted, self.series(ids))

    def _of_series(self, wanted: Wanted, series: Array) -> pd.DataFrame:
        """The numbers go straight to their place, and the labels are made once the window is gone."""
        width = TABLE_LABELS + 2 * len(wanted.levels) + len(wanted.quantiles)
        cells = len(series) * self.steps * width
        refuse_beyond_memory(f"A table of {len(series):,} series", cells, "h", self.steps, PIECEWISE)
        order = np.empty(len(series), dtype=np.int64)
        columns: dict[str, Array] = {}
        part = slice(0, 0)
        for offset, (some, numbers) in self._pieces(series, wanted.has_spread, partial(as_numbers, wanted=wanted)):
            part = slice(part.stop, part.stop + len(some))
            order[part] = some + offset
            columns = columns or {name: np.empty((len(series), self.steps)) for name in numbers}
            for name, values in numbers.items():
                columns[name][part] = values
        return self.table(order, self.times(), columns)

    def _by_model(self, series: Array) -> Iterator[tuple[int, Forecaster, Inputs, Array]]:
        """Yield each model that has some of the series: its first series' number, and those in its own numbers."""
        offset = 0
        for forecaster, inputs in self.models:
            count = len(forecaster.targets)
            own = series[(series >= offset) & (series < offset + count)] - offset
            if len(own):
                yield offset, forecaster, inputs, own
            offset += count

    def _pieces(
        self, series: Array, has_spread: bool, finish: Finish, for_totals: bool = False
    ) -> Iterator[tuple[int, Any]]:
        """Yield each finished piece after the number of its model's first series."""
        for offset, forecaster, inputs, own in self._by_model(series):
            check_covariates(forecaster.parameters, inputs, own, self.rows)
            with reused_memory:
                window = self.place.window(forecaster, inputs, self.origin, self.hide_future)
                numbered = replace(finish, offset=offset) if isinstance(finish, Tabulated) else finish
                numbered = self._overridden(numbered, forecaster, inputs)
                live = own
                if for_totals:
                    silent = own[~np.isfinite(window.values[own, forecaster.past - 1])]
                    gone = silent[ended(forecaster.parameters, inputs, self.origin, silent)]
                    warnings.warn_of_ended(forecaster.parameters.names[gone])
                    numbered, live = Ending(numbered, gone), np.setdiff1d(own, gone)
                warnings.warn_of_window(forecaster, window, live, self.is_last_row and not offset)
                for piece in self.place.pieces(forecaster, window, own, self.steps, has_spread, numbered):
                    yield offset, piece

    def _overridden(self, finish: Finish, forecaster: Forecaster, inputs: Inputs) -> Finish:
        if self.plan is None:
            return finish
        first = self.origin + 1 - (inputs.panel.grid.row_of(self.plan.grid) or 0)
        return with_overrides(finish, self.plan, forecaster.parameters.names, slice(first, first + self.steps))

    def table(self, series: Array, times: pd.Index, columns: dict[str, Array]) -> pd.DataFrame:
        return forecast_table(self.names[series], times, columns, self._name_parts)

    @cached_property
    def _name_parts(self) -> NameParts:
        """Each piece of a table has the same types, though new series may have words where the model's have numbers."""
        parameters = self.models[0][0].parameters
        parts, new = parameters.name_parts, self.names[len(parameters.names) :]
        kinds = split(new, parts).dtypes if parts and len(new) else {}
        return {part: "text" if part in kinds and kinds[part].kind != "i" else kind for part, kind in parts.items()}

    @property
    def _has_mixed_names(self) -> bool:
        return self.names.inferred_type.startswith("mixed")

    def grouping(self, groups: Groups) -> Grouping:
        name_parts = self.models[0][0].parameters.name_parts
        return Grouping.of(groups, self.names, name_parts, self._targets() & self._is_wanted())

    def _from_own_ends(self, wanted: Wanted, series: Array) -> pd.DataFrame:
        """Series that end together are one request, which sees nothing after that end."""
        last_rows = []
        for forecaster, inputs in self.models:
            delays = np.maximum(forecaster.past - forecaster.available.sum(axis=1), 0)
            last_rows.append(np.minimum(inputs.last_readings(self.origin) + delays, self.origin))
        ends = np.concatenate(last_rows)[series]
        tables, order = [], []
        for end in np.unique(ends).tolist():
            from_end = replace(self, origin=end, is_last_row=False, hide_future=True)
            for piece in from_end.forecasts(series[ends == end], wanted.has_spread):
                tables.append(
                    from_end.table(piece.series, from_end.times(), wanted.columns(piece.predictive, piece.absent))
                )
                order.append(piece.series.repeat(np.count_nonzero(~piece.absent, axis=1)))
        places = pd.Index(series).get_indexer(np.concatenate(order))
        return joined_tables(tables).take(np.argsort(places, kind="stable")).reset_index(drop=True)

    def _totals(self, wanted: Wanted, groups: Groups) -> pd.DataFrame:
        grouping = self.grouping(groups)
        pieces = self.forecasts(self._forecast_only(grouping.series), wanted.has_spread, for_totals=True)
        total = totals(pieces, grouping, self.copula if wanted.has_spread else None)
        return forecast_table(grouping.names, self.times(), wanted.columns(*total))

    def _is_wanted(self) -> Array:
        """Data that holds new series alone asks for those alone."""
        return np.concatenate([np.full(len(inputs.columns), (inputs.columns >= 0).any()) for _, inputs in self.models])

    def _targets(self) -> Array:
        return np.concatenate([forecaster.targets for forecaster, _ in self.models])

    def _forecast_only(self, series: Array) -> Array:
        refuse_predictors(series, self.names, self._targets())
        return series
