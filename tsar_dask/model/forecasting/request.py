"""One request for forecasts: its data, its origin, and the series that it is for."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, observed_mean, spans, zero_filled
from tsar_dask.core.distribution.copula import Copula
from tsar_dask.core.distribution.persistence import impulse_responses
from tsar_dask.core.distribution.quantiles import KNOTS
from tsar_dask.core.process_settings import reused_memory
from tsar_dask.data.grid import TimeLike
from tsar_dask.data.machine import refuse_beyond_memory
from tsar_dask.data.names import NameParts, split
from tsar_dask.data.options import Options
from tsar_dask.data.panel import Panel, find_series
from tsar_dask.errors import TsarError
from tsar_dask.model import warnings
from tsar_dask.model.answers.groups import Grouping, Groups, Keys, refuse_predictors
from tsar_dask.model.answers.tables import forecast_table
from tsar_dask.model.forecasting.endings import ended, without_rows
from tsar_dask.model.forecasting.forecaster import Forecaster
from tsar_dask.model.forecasting.horizons import check_horizon, usual_steps
from tsar_dask.model.forecasting.inference import Forecast, Window
from tsar_dask.model.forecasting.overrides import listed_rows, overrides
from tsar_dask.model.forecasting.pieces import Amended, Amendment, Finish, Here, Place, as_it_is, numbered
from tsar_dask.model.forecasting.reconciling import reconciled_forecast
from tsar_dask.model.forecasting.spans import Spans, spans_within
from tsar_dask.model.hierarchy import levels_of
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.inputs.cold_start import cold_start
from tsar_dask.model.inputs.covariate_checks import check_covariates
from tsar_dask.model.settings import Positive

PIECE_SERIES = 4096  # of a reconciled forecast
RECONCILED_COPIES = 5  # of its quantiles, that memory holds at once


class Choices(Options):
    h: Positive | None = None
    hide_future: bool = True
    new_series: bool | None = False
    own_ends: bool = False
    sum_over: Positive | str | None = None
    cumulative: bool = False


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
    spans: Spans | None  # that the steps are summed over
    place: Place
    is_reconciled: bool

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
        warnings.warn_of_columns(parameters.names, inputs, takes_new_series)
        origin = inputs.origin(prediction_time, forecaster.available, forecaster.past)
        steps = chosen.h or usual_steps(parameters, inputs.first_row + origin)
        check_horizon(steps, forecaster.future)
        summed = None
        if chosen.sum_over is not None or chosen.cumulative:
            sum_over, zone = chosen.sum_over or 1, parameters.seasons.zone
            summed = spans_within(sum_over, inputs.panel, zone, origin, steps, is_limit=chosen.h is not None)
            summed, steps = summed.running() if chosen.cumulative else summed, int(summed.stops[-1])
            check_horizon(steps, forecaster.future)
        if plan:
            first = int(inputs.last_readings(origin).min()) if chosen.own_ends else origin
            inputs = inputs.with_plan(parameters, plan, slice(first + 1, origin + 1 + steps), chosen.new_series)
        models, names = [(forecaster.at(inputs, origin), inputs)], parameters.names
        if takes_new_series and len(inputs.unknown_columns):
            models.append(of_new_series(forecaster, inputs, origin))
            names = inputs.all_names(names)
        # From the last row on, all that the data has is known.
        is_last_row = prediction_time is None
        hide_future = chosen.hide_future and not is_last_row
        choice = (hide_future, chosen.own_ends, plan, summed)
        return cls(models, names, origin, is_last_row, steps, *choice, Here(), parameters.hierarchy is not None)

    @property
    def rows(self) -> slice:
        """Those of the data that are forecast."""
        return slice(self.origin + 1, self.origin + 1 + self.steps)

    def times(self, past: int = 0) -> pd.Index:
        return self.models[0][1].panel.times(slice(self.rows.start - past, self.rows.stop))

    @property
    def labels(self) -> pd.Index:
        """The times of the steps, or of the spans."""
        return self.spans.labels if self.spans else self.times()

    @property
    def copula(self) -> Copula:
        copulas = [forecaster.parameters.copula for forecaster, _ in self.models]
        copula = replace(copulas[0], loadings=np.concatenate([each.loadings for each in copulas]))
        return copula.amended(self._reconciled[1].amendments) if self.is_reconciled else copula

    def impulse_responses(self, series: Array) -> Array:
        """The model's own `series` must come before new ones."""
        by_model = self.by_model(series)
        return np.vstack(
            [each.impulse_responses(inputs, self.origin, own, self.steps) for _, each, inputs, own in by_model]
        )

    def responses_of_totals(self, grouping: Grouping) -> Array:
        """A total's errors last as the sum of its members' residuals says."""
        matrix, lags, residuals = grouping.matrix.tocsc(), np.zeros(1), np.zeros(1)
        for offset, forecaster, inputs, own in self.by_model(grouping.series):
            for some, own_lags, own_residuals in forecaster.recent_residuals(inputs, self.origin, own):
                sigma, members = forecaster.parameters.baselines.sigma[some, None], matrix[:, offset + some]
                centred = zero_filled(own_residuals - observed_mean(own_residuals)[:, None])
                lags = lags + members @ (sigma**2 * own_lags)
                residuals = residuals + members @ (sigma * centred)
        return impulse_responses(lags, np.where(residuals == 0, np.nan, residuals), self.steps)

    def series(self, ids: Sequence[Any] | None) -> Array:
        """Find the series that a user has picked, by default all but the predictors."""
        if ids is None:
            return np.flatnonzero(self._targets() & self._is_wanted())
        if not len(picked := [ids] if isinstance(ids, str | int) else list(ids)):
            raise TsarError("ids names no series. Name some, or leave it out.")
        series = pd.unique(find_series(picked, self.names, "ids"))
        refuse_predictors(series, self.names, self._targets())
        return series

    def check_memory(self, count: int, answer_cells: int = 0, other_cure: str = "") -> None:
        """All that a forecast of `count` series holds is counted together, so that the h which a refusal names fits."""
        forecaster = self.models[0][0]
        reconciling = RECONCILED_COPIES * len(KNOTS) * len(forecaster.targets) * self.is_reconciled
        working = self.steps * (forecaster.step_cells(count, self.steps) + reconciling)
        other_cure = other_cure if answer_cells > working else ""  # since it shrinks the answer alone
        refuse_beyond_memory(f"This forecast of {count:,} series", working + answer_cells, "h", self.steps, other_cure)

    def forecasts(self, series: Array, has_spread: bool = False, for_totals: bool = False) -> Iterator[Forecast]:
        """Yield pieces, whose `series` count through `names`. The model's own come before new ones."""
        for offset, piece in self.pieces(series, has_spread, as_it_is, for_totals):
            yield replace(piece, series=piece.series + offset)

    def by_model(self, series: Array) -> Iterator[tuple[int, Forecaster, Inputs, Array]]:
        """Yield each model that has some of the series: its first series' number, and those in its own numbers."""
        offset = 0
        for forecaster, inputs in self.models:
            count = len(forecaster.targets)
            own = series[(series >= offset) & (series < offset + count)] - offset
            if len(own):
                yield offset, forecaster, inputs, own
            offset += count

    def pieces(
        self, series: Array, has_spread: bool, finish: Finish, for_totals: bool = False
    ) -> Iterator[tuple[int, Any]]:
        """Yield each finished piece after the number of its model's first series."""
        self.check_memory(len(series))
        for offset, forecaster, inputs, own in self.by_model(series):
            check_covariates(forecaster.parameters, inputs, own, self.rows)
            with reused_memory:
                whole = self._reconciled if self.is_reconciled and not offset else None
                window = whole[0] if whole else self.place.window(forecaster, inputs, self.origin, self.hide_future)
                is_live = np.ones(len(own), bool)
                amendments = [self._overrides(forecaster, inputs)]
                if for_totals:
                    is_live = ~self._has_ended(forecaster, inputs, window, own)
                    amendments.insert(0, partial(without_rows, own[~is_live]))
                elif self.spans is None:
                    amendments.append(listed_rows(forecaster.parameters, inputs, self.rows))
                amended = Amended(amendments, numbered(finish, offset))
                warnings.warn_of_window(forecaster, window, own[is_live], self.is_last_row and not offset)
                if whole:
                    parts = (own[part] for part in spans(len(own), PIECE_SERIES))
                    made: Iterator[Any] = (amended(whole[1][some], self.names[some]) for some in parts)
                else:
                    made = self.place.pieces(forecaster, window, own, self.steps, has_spread, amended)
                for piece in made:
                    yield offset, piece

    @cached_property
    def _reconciled(self) -> tuple[Window, Forecast]:
        """Each series' forecast depends on all the others', so all are held."""
        forecaster, inputs = self.models[0]
        everyone = np.arange(len(forecaster.targets))
        window = self.place.window(forecaster, inputs, self.origin, self.hide_future)
        forecast = Forecast.join(list(self.place.pieces(forecaster, window, everyone, self.steps, True, as_it_is)))
        read = partial(self.place.sums, threads=forecaster.threads)
        return window, reconciled_forecast(forecaster, inputs, self.origin, self.hide_future, forecast, read)

    def _has_ended(self, forecaster: Forecaster, inputs: Inputs, window: Window, series: Array) -> Array:
        has_ended = ~np.isfinite(window.values[series, forecaster.past - 1])
        has_ended[has_ended] = ended(forecaster.parameters, inputs, self.origin, series[has_ended])
        warnings.warn_of_ended(forecaster.parameters.names[series[has_ended]])
        return has_ended

    def _overrides(self, forecaster: Forecaster, inputs: Inputs) -> Amendment | None:
        if self.plan is None:
            return None
        first = self.origin + 1 - (inputs.panel.grid.row_of(self.plan.grid) or 0)
        return overrides(self.plan, forecaster.parameters.names, slice(first, first + self.steps))

    def table(self, series: Array, times: pd.Index, columns: dict[str, Array]) -> pd.DataFrame:
        return forecast_table(self.names[series], times, columns, self.name_parts)

    @property
    def new_names(self) -> pd.Index:
        return self.names[len(self.models[0][0].targets) :]

    @cached_property
    def name_parts(self) -> NameParts:
        """Each piece of a table has the same types, though new series may have words where the model's have numbers."""
        parts, new = self.models[0][0].parameters.name_parts, self.new_names
        kinds = split(new, parts).dtypes if parts and len(new) else {}
        return {part: "text" if part in kinds and kinds[part].kind != "i" else kind for part, kind in parts.items()}

    def grouping(self, groups: Groups) -> Grouping:
        return Grouping.of(groups, self._keys, self._targets() & (isinstance(groups, Mapping) | self._is_wanted()))

    def levels(self) -> dict[str, Grouping]:
        """Those of the model's hierarchy, with any new series."""
        if (hierarchy := self.models[0][0].parameters.settings.hierarchy) is None:
            raise TsarError("all_levels needs a model with levels. Fit with hierarchy (--hierarchy), or give groups.")
        return levels_of(hierarchy, self._keys, self._targets())

    @cached_property
    def _keys(self) -> Keys:
        first, *new = (forecaster.parameters.keys for forecaster, _ in self.models)
        if not new:
            return first
        attributes = {name: np.r_[texts, new[0].attributes[name]] for name, texts in first.attributes.items()}
        return Keys(self.names, first.parts, attributes)

    def _is_wanted(self) -> Array:
        """Data that holds new series alone asks for those alone."""
        return np.concatenate([np.full(len(inputs.columns), (inputs.columns >= 0).any()) for _, inputs in self.models])

    def _targets(self) -> Array:
        return np.concatenate([forecaster.targets for forecaster, _ in self.models])


def of_new_series(forecaster: Forecaster, inputs: Inputs, origin: int) -> tuple[Forecaster, Inputs]:
    """Return a model of the series that only the data has."""
    history = max(forecaster.history, forecaster.parameters.seasons.recent_rows)
    launched, new_inputs = cold_start(forecaster.parameters, inputs, inputs.unknown_columns, origin, history)
    warnings.warn_of_unseen(launched.unseen)
    return Forecaster(launched, compiled=forecaster.compiled), new_inputs
