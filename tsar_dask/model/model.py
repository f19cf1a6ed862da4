"""The fitted model, as users meet it."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, spans, zero_filled
from tsar_dask.data.grid import TimeLike
from tsar_dask.data.location import Location, PathLike, StorageOptions
from tsar_dask.data.named_times import NamedTimes
from tsar_dask.data.sources import Source
from tsar_dask.model.answers.baseline_parts import with_calendar_effects
from tsar_dask.model.answers.explanations import explained
from tsar_dask.model.answers.fitted_values import fitted_values
from tsar_dask.model.answers.groups import Groups
from tsar_dask.model.answers.opening_hours import described
from tsar_dask.model.answers.paths import Draws, paths
from tsar_dask.model.answers.query import Query
from tsar_dask.model.answers.tables import as_frame, check_frame, labelled
from tsar_dask.model.answers.wanted import Wanted
from tsar_dask.model.finite import require_finite
from tsar_dask.model.forecasting.forecaster import Forecaster
from tsar_dask.model.forecasting.request import Request
from tsar_dask.model.forecasting.wide import LoadedParts, WideRequest
from tsar_dask.model.inputs.alignment import Inputs, open_plan
from tsar_dask.model.parameters import Parameters
from tsar_dask.model.saved.format import save
from tsar_dask.model.summary import as_html, as_text
from tsar_dask.model.widths import is_wide

if TYPE_CHECKING:
    import xarray
    from distributed import Client

Read = Mapping[str, Any] | None


class Model:
    """A seasonal baseline per series plus a Gaussian process on the residuals. Get one from `tsar` or `load_model`.

    Wherever a method takes `data`, that is any source that `tsar` takes, with `read` and `storage_options` as there.
    """

    def __init__(self, parameters: Parameters, *, _compiled: bool | None = None) -> None:
        self._parameters = parameters
        self._compiled = _compiled

    def predict(
        self,
        data: Source,
        prediction_time: TimeLike | None = None,
        *,
        read: Read = None,
        storage_options: StorageOptions = None,
    ) -> pd.DataFrame:
        """Return the rows t−P+1 … t+F of every series, with observed cells copied and all others inferred.

        t is `prediction_time`, by default the last row of `data`. Values after t are used if `data` has them.
        """
        request = self._request(data, prediction_time, read, storage_options, h=self.future, hide_future=False)
        pieces = request.forecasts(np.arange(len(request.names)))
        values = np.concatenate([np.hstack([piece.past, piece.predictive.mean]) for piece in pieces])
        return pd.DataFrame(values.T, request.times(self.past), request.names, copy=False)

    def forecast(
        self,
        data: Source,
        level: Sequence[float] | None = None,
        prediction_time: TimeLike | None = None,
        *,
        quantiles: Sequence[float] | None = None,
        h: int | None = None,
        ids: Sequence[Any] | None = None,
        groups: Groups | None = None,
        all_levels: bool = False,
        sum_over: int | str | None = None,
        cumulative: bool = False,
        plan: "Source | None" = None,
        own_ends: bool = False,
        new_series: bool | None = None,
        hide_future: bool = True,
        frame: str = "pandas",
        client: "Client | str | None" = None,
        read: Read = None,
        storage_options: StorageOptions = None,
    ) -> Any:
        """Return t+1 … t+F in long form: unique_id, ds and tsar, which is the mean.

        Args:
            level: percentages, which add tsar-lo-80, tsar-hi-80 and so on.
            quantiles: shares, which add tsar-q-10 and so on.
            h: the number of steps, if not the fitted `future`.
            ids: only these series.
            groups: totals in place of series. Give the series by group, or name attributes or parts of the names.
            all_levels: the series and every total of the model's hierarchy, told apart by the column `aggregation`.
            sum_over: sums over a number of rows, or over periods such as "D", "W" or "MS" that lie wholly ahead.
            cumulative: running sums from t+1 on.
            plan: a table of future covariates, which take the place of any in `data`. A value in its column `y` fixes
                that cell's forecast.
            own_ends: forecast each series from its own last reading up to t.
            new_series: False leaves out the series that the fit never saw. True also takes a plan of such alone.
            hide_future: False uses the readings after `prediction_time`, and returns them in place of forecasts.
            frame: "pandas", "polars", "arrow" or "xarray".
            client: a distributed.Client or a scheduler's address, whose workers then forecast pieces of the series.
        """
        check_frame(frame)
        query = Query(Wanted.parse(level, quantiles), ids, groups, all_levels)
        choices: dict[str, Any] = {"h": h, "hide_future": hide_future, "new_series": new_series}
        choices |= {"sum_over": sum_over, "cumulative": cumulative}
        choices |= {"own_ends": own_ends}
        request = self._request(data, prediction_time, read, storage_options, plan, query=query, **choices)
        if client is None:
            return as_frame(query.table(request), frame)
        from tsar_dask.pipeline.prediction import on_cluster  # so that a model needs no Dask without one

        return as_frame(on_cluster(client, request, query.table), frame)

    def sample(
        self,
        data: Source,
        n: int = 100,
        seed: int | None = None,
        prediction_time: TimeLike | None = None,
        *,
        h: int | None = None,
        ids: Sequence[Any] | None = None,
        groups: Groups | None = None,
        plan: "Source | None" = None,
        new_series: bool | None = None,
        hide_future: bool = True,
        read: Read = None,
        storage_options: StorageOptions = None,
    ) -> "xarray.DataArray":
        """Draw `n` joint paths, shaped (sample, time, series), whose quantiles are those of `forecast`."""
        draws = Draws.parse({"n": n, "seed": seed})
        choices = {"h": h, "hide_future": hide_future, "new_series": new_series}
        request = self._request(data, prediction_time, read, storage_options, plan, **choices)
        names, drawn = paths(request, ids, groups, draws)
        has_rows = ~np.isnan(drawn[0]).all(axis=0)
        drawn = drawn if has_rows.all() else drawn[..., has_rows]
        return labelled(drawn.mT, names, request.times()[has_rows])

    def fitted_values(
        self,
        data: Source,
        level: Sequence[float] | None = None,
        *,
        ids: Sequence[Any] | None = None,
        frame: str = "pandas",
        read: Read = None,
        storage_options: StorageOptions = None,
    ) -> Any:
        """Return unique_id, ds, y and tsar: the forecast of each row of `data` from the rows before it.

        On rows that the model was fitted on, these errors are smaller than those to come.
        """
        check_frame(frame)
        wanted = Wanted.parse(level)
        request = self._request(data, None, read, storage_options)
        return as_frame(fitted_values(self._forecaster, request, request.series(ids), wanted), frame)

    def explain(
        self,
        data: Source,
        prediction_time: TimeLike | None = None,
        *,
        h: int | None = None,
        ids: Sequence[Any] | None = None,
        groups: Groups | None = None,
        plan: "Source | None" = None,
        detail: bool = False,
        hide_future: bool = True,
        read: Read = None,
        storage_options: StorageOptions = None,
    ) -> pd.DataFrame:
        """Split a forecast into the columns baseline, common (from the factors) and own, which add up to tsar.

        `detail` adds the parts of the baseline: level, seasons, holidays, and "effect of NAME" for each covariate.
        """
        choices = {"h": h, "hide_future": hide_future, "new_series": None}
        request = self._request(data, prediction_time, read, storage_options, plan, **choices)
        return explained(request, ids, groups, detail)

    def baseline(self, times: Any) -> pd.DataFrame:
        """Return every series' baseline at any times on the model's grid, however distant."""
        seasons = self._parameters.seasons
        times = times if pd.api.types.is_list_like(times) else [times]
        rows = NamedTimes(seasons.grid, habits=self._parameters.reading.get("habits", {})).rows_at(times)
        index = times if isinstance(times, pd.DatetimeIndex) else seasons.grid.labels(seasons.grid.times(rows))
        values = with_calendar_effects(self._parameters, rows, self._parameters.baselines.mean(seasons.design(rows)))
        if support := self._parameters.support:
            values[support.usually_closed(seasons.clock(rows))] = 0.0
        require_finite("baseline", self._parameters.names, values)
        return pd.DataFrame(values.T, index, self._parameters.names)

    def factors(self, data: Source, *, read: Read = None, storage_options: StorageOptions = None) -> pd.DataFrame:
        """Return the normalized residuals of `data` along each direction. Gaps count as 0."""
        parameters = self._parameters
        inputs = Inputs.open(parameters, data, read, storage_options)

        def project(rows: slice) -> Array:
            design = self._forecaster.design(inputs, rows)
            residuals = zero_filled(parameters.baselines.normalize(self._forecaster.read(inputs, rows).usual, design))
            require_finite("residual", parameters.names, residuals)
            return residuals.T @ parameters.kernel.directions

        parts = [project(rows) for rows in spans(inputs.panel.rows, max(64, (1 << 23) // len(inputs.panel.names)))]
        return pd.DataFrame(np.concatenate(parts), inputs.panel.times(), self.directions.columns)

    def refit(
        self,
        data: Source,
        *,
        client: "Client | str | None" = None,
        read: Read = None,
        storage_options: StorageOptions = None,
    ) -> "Model":
        """Return a new model of `data`, with these settings and with what this fit has searched.

        Series may come and go. If most are new, or the rows have doubled or halved, all is searched again.
        """
        from tsar_dask.pipeline.engine import run
        from tsar_dask.pipeline.fit import fit, open_for_refit

        given = open_for_refit(self._parameters, data, read, storage_options)
        return Model(run(client, lambda engine: fit(engine, *given)))

    def save(self, url: PathLike, storage_options: StorageOptions = None) -> None:
        """Write the model to a path or URL. An older model there is replaced at once; anything else is refused."""
        save(self._parameters, Location.of(url, storage_options))

    @property
    def past(self) -> int:
        return self._parameters.settings.past

    @property
    def history(self) -> int:
        """The latest rows that a forecast uses if it is given them. It needs only `past` of them."""
        return self._parameters.history + self._parameters.margins[0]

    @property
    def future(self) -> int:
        return self._parameters.settings.future

    @property
    def method(self) -> str:
        return self._parameters.settings.method

    @property
    def rank(self) -> int:
        return self._parameters.kernel.rank

    @property
    def regularization(self) -> float:
        return self._parameters.tuning.chosen["regularization"]

    @property
    def hyperparameters(self) -> dict[str, float]:
        """The kernel's hyper-parameters, searched or fixed. Those of the baselines are in `series`."""
        return dict(self._parameters.tuning.chosen)

    @property
    def held_out_error(self) -> float | None:
        """The chosen kernel's score on the rows after the split; None if there was no split."""
        return self._parameters.tuning.held_out_error

    @property
    def trace(self) -> pd.DataFrame:
        """Each candidate that the kernel's search scored, in order. The score is its error plus a small margin."""
        tuning = self._parameters.tuning
        return pd.DataFrame(tuning.trace, columns=["round", *tuning.chosen, "error", "score"])

    @property
    def series(self) -> pd.DataFrame:
        """Per series: its observed and its wild cells, σ, its baseline's hyper-parameters, each covariate's effect,
        its status, the times at which it is closed or has no rows, whether it counts, and its ceiling.
        """
        parameters, stats = self._parameters, self._parameters.stats
        chosen = stats.chosen if parameters.seasons.cells else stats.chosen.astype(int)
        columns = {"observed": stats.observed.astype(int), "wild": stats.wild.astype(int)}
        columns |= {"sigma": parameters.baselines.sigma, **dict(zip(parameters.terms, chosen.T, strict=True))}
        if parameters.effects:
            names = (f"effect of {name}" for name in parameters.settings.varying)
            columns |= dict(zip(names, parameters.effects.slopes.T, strict=True))
        return pd.DataFrame(columns | described(parameters), parameters.names)

    @property
    def directions(self) -> pd.DataFrame:
        """The principal directions, series by factor."""
        columns = [f"factor_{number + 1}" for number in range(self.rank)]
        return pd.DataFrame(self._parameters.kernel.directions, self._parameters.names, columns, copy=True)

    def __repr__(self) -> str:
        return as_text(self._parameters)

    def _repr_html_(self) -> str:
        return as_html(self._parameters)

    @cached_property
    def _forecaster(self) -> Forecaster:
        return Forecaster(self._parameters, compiled=self._compiled)

    def _request(
        self,
        data: Source,
        prediction_time: TimeLike | None,
        read: Read,
        storage_options: StorageOptions,
        plan: "Source | None" = None,
        **choices: Any,
    ) -> Request:
        """The choice `query` lets a very wide model go by blocks."""
        parameters, query = self._parameters, choices.pop("query", None)
        inputs = Inputs.open(parameters, data, read, storage_options, choices.get("new_series", False) is not False)
        if (
            query
            and query.goes_by_blocks(plan, choices)
            and is_wide(len(parameters.names))
            and not parameters.hierarchy
        ):
            return WideRequest.of_parts(LoadedParts(parameters), lambda _: inputs, prediction_time, **choices)
        planned = None if plan is None else open_plan(parameters, plan, read, storage_options)
        return Request.of(self._forecaster, inputs, prediction_time, planned, **choices)
