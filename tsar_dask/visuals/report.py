"""One self-contained HTML page: what is coming, how far to trust it, and what looks wrong."""

import base64
import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jinja2 import Environment, StrictUndefined

from tsar_dask.core.arrays import Array, has_variation
from tsar_dask.core.incidents.signs import LEAST_RUNS
from tsar_dask.data.location import Location, PathLike, StorageOptions
from tsar_dask.data.output import refuse_file_ending, refuse_input
from tsar_dask.data.panel import Panel, match
from tsar_dask.data.sources import Source
from tsar_dask.errors import TsarError, TsarWarning
from tsar_dask.evaluation.backtest import error_sums
from tsar_dask.evaluation.origins import Rolling, Schedule
from tsar_dask.evaluation.replays import usual_season
from tsar_dask.evaluation.scorer import Pooling, figures, pooled, table_of
from tsar_dask.model.answers.groups import Groups
from tsar_dask.model.answers.wanted import Wanted
from tsar_dask.model.forecasting.endings import ended
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.model import Model
from tsar_dask.model.saved.loading import as_model, parameters_of, predictor_of
from tsar_dask.model.saved.versions import Versions
from tsar_dask.model.summary import summary
from tsar_dask.monitoring.open_incidents import recent_incidents
from tsar_dask.monitoring.set_aside import SetAside, without
from tsar_dask.operations.incidents import labelled
from tsar_dask.pipeline.cluster import ClientLike, connected
from tsar_dask.pipeline.engine import run
from tsar_dask.version import __version__
from tsar_dask.visuals import plot
from tsar_dask.visuals.canvas import png, require_matplotlib
from tsar_dask.visuals.forecasts import draw_forecast, shown_rows, total_of
from tsar_dask.visuals.live import Live, draw_live, live_record

logger = logging.getLogger("tsar_dask")

LISTED = 10
ORIGINS = 30
LEAST_SEPARATE_FORECASTS = 5  # below which a verdict is only a first sign
LEVELS = [80.0, 95.0]
RECENT_DAYS, MOST_RECENT_ROWS = 14, 5000  # or as many rows as days, where times are no dates


@dataclass(frozen=True)
class Backtest:
    """A backtest on rows that its model was not fitted on."""

    model: Model
    sums: pd.DataFrame  # of its errors, by series and horizon
    origins: Array
    is_stand_in: bool = False  # for a model that has seen all rows


class Extras(NamedTuple):
    live: Live | None = None
    groups: Groups | None = None
    plan: PathLike | None = None
    storage_options: StorageOptions = None
    registry: Location | None = None
    set_aside: Sequence[SetAside] = ()


class Picture(NamedTuple):
    title: str
    caption: str
    url: str


def report(
    model: Model | PathLike,
    data: Source,
    output: PathLike,
    *,
    groups: Groups | None = None,
    client: ClientLike = None,
    read: Mapping[str, Any] | None = None,
    storage_options: StorageOptions = None,
) -> None:
    """Backtest a model on `data`, and write the page to `output`. It needs the extra `plot`.

    If `model` is a registry with kept forecasts, the page also shows how those did. `groups`, as in `monitor`, are by
    default the first part of the series' names, or else their first attribute.
    """
    require_matplotlib()
    location = Location.of(output, storage_options)
    refuse_input(location, [data], [model])
    refuse_file_ending(location, "an HTML page", allowed=("html", "htm"))
    registry = None if isinstance(model, Model) else Location.of(model, storage_options)
    parameters = parameters_of(model := as_model(model, storage_options))
    inputs = Inputs.open(parameters, data, read, storage_options, reads_attributes=True)
    set_aside = SetAside.known(Versions(registry), inputs.panel) if registry else []
    inputs = replace(inputs, panel=without(inputs.panel, set_aside))
    panel, schedule = inputs.panel, Schedule(origins=ORIGINS)
    if is_stand_in := inputs.first_unseen_origin(parameters) >= inputs.rows_with_readings() - model.future:
        panel = panel.select(inputs.columns[inputs.columns >= 0])
        settings = parameters.settings.model_dump(exclude_none=True)
        settings["attributes"] = [name for name in settings.get("attributes", ()) if name in panel.attributes]
        rolling = Rolling.of(panel, None, settings, schedule, None, None, None)
    else:
        rolling = Rolling.of(panel, model, {}, schedule, None, None, None)
    with connected(client) as found:
        sums, scored = run(found, lambda engine: error_sums(engine, rolling, Wanted(LEVELS, [])))
        backtest = Backtest(Model(scored), sums, rolling.rows, is_stand_in)
        live = live_record(registry, inputs.panel, found) if registry else None
        extras = Extras(live, groups, registry=registry, set_aside=set_aside)
        location.write_output(page(model, panel, backtest, extras, found).encode())


def page(model: Model, panel: Panel, backtest: Backtest, extras: Extras, client: ClientLike) -> str:
    """Lists and pictures cover a few series, so the size does not grow with the panel."""
    overall = pd.concat(figures(pooled(backtest.sums, []))).droplevel("all")
    by_series = _side_by_side(pooled(backtest.sums, ["series"]))
    by_series = by_series[by_series["scaled_mse"].notna().all(axis=1)]
    ranked = by_series.sort_values(("scaled_mse", "tsar"), ascending=False)
    if zone := panel.grid.zone and (parameters_of(model).seasons.zone or panel.grid.zone):
        panel = replace(panel, like=panel.like.tz_convert(zone))
    separate = len(np.unique((backtest.origins - backtest.origins[0]) // model.future))
    template = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    environment = Environment(autoescape=True, undefined=StrictUndefined)
    environment.filters |= {"number": _number, "percent": _percent, "moment": lambda time: _moment(time, panel)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TsarWarning)  # the backtest has given those that matter
        incidents, since = _incidents(model, panel, extras, client)
        typical = _typical(backtest.model, panel, ranked.index, incidents)
        return environment.from_string(template).render(
            gain=_gain(overall["mae"]),
            live_gain=_gain(extras.live.overall["wape"]) if extras.live else None,
            is_live_tentative=bool(extras.live and extras.live.forecasts < LEAST_SEPARATE_FORECASTS),
            is_tentative=separate < LEAST_SEPARATE_FORECASTS,
            separate=separate,
            origins=[panel.grid.time(row) for row in backtest.origins],
            zone=zone,
            future=model.future,
            is_stand_in=backtest.is_stand_in,
            errors=overall,
            faulty=_faulty(backtest.sums, incidents),
            coverage={name.split("-")[1]: share for name, share in overall.loc["tsar"].filter(like="coverage").items()},
            wins=int((by_series["mae", "tsar"] < by_series["mae", "seasonal_naive"]).sum()),
            scored=len(by_series),
            season=usual_season(panel.grid),
            worst=ranked.head(LISTED),
            **_by_group(backtest, panel, extras.groups),
            **_outlook(model, panel, extras),
            live=extras.live,
            live_picture=extras.live and _picture("", "", draw_live(extras.live, zone)).url,
            incidents=incidents.head(2 * LISTED),
            incident_count=len(incidents),
            open_count=int(incidents["is_open"].sum()),
            incidents_since=since,
            dead=incidents[incidents["is_open"] & incidents["kind"].isin(LEAST_RUNS)]
            .groupby("kind")["unique_id"]
            .agg(list),
            checks=list(_checked_forecasts(backtest, panel, ranked.index, typical)),
            quality=_quality(model),
            lives=_lives(model),
            insides=list(_insides(backtest.model, typical)),
            summary={"Method": model.method} | summary(parameters_of(model), lambda time: _moment(time, panel)),
            version=__version__,
        )


def _gain(errors: pd.Series) -> float | None:
    ours, naive = errors[["tsar", "seasonal_naive"]]
    return 1 - ours / naive if naive > 0 and np.isfinite(ours) else None


def _faulty(sums: pd.DataFrame, incidents: pd.DataFrame) -> dict[str, Any] | None:
    """Tell how the others did, if the error is mostly that of a few series with incidents."""
    by_series = pooled(sums, ["series"])
    is_faulty = by_series.index.get_level_values(0).isin(incidents["unique_id"])
    errors = figures(by_series)["tsar"]["mae"] * by_series["count"]
    if not 0 < is_faulty.mean() < 0.5 or not errors[is_faulty].sum() > errors[~is_faulty].sum():
        return None
    others = pd.concat(figures(pooled(by_series[~is_faulty], []))).droplevel("all")
    return {"count": int(is_faulty.sum()), "share": errors[is_faulty].sum() / errors.sum(), "others": others}


def _side_by_side(sums: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each value of the sums' one key, and a column for each figure and forecaster."""
    table = pd.concat(figures(sums), axis=1).swaplevel(axis=1).sort_index(axis=1)
    return table.set_axis(table.index.get_level_values(0))


def _by_group(backtest: Backtest, panel: Panel, groups: Groups | None) -> dict[str, Any]:
    """Pool the errors of each group's series, and list the largest groups."""
    parameters = parameters_of(backtest.model)
    names, parts = parameters.names, parameters.name_parts
    if groups is None and not parts and panel.attributes:
        columns, texts = match(names, panel.names), next(iter(panel.attributes.values()))
        groups = names.groupby(np.where((columns >= 0) & (texts[columns] != ""), texts[columns], "(none)"))
    if not (chosen := groups or next(iter(parts), None)):
        return {"groups": None}
    by_series = pooled(backtest.sums, ["series"]).assign(members=1)
    sums = Pooling(by=["group"]).pooled(by_series, chosen, parameters.keys)
    if not groups and sums["members"].max() == 1:
        return {"groups": None}
    table = _side_by_side(sums).rename(index=str)
    table["series", ""] = sums["members"].to_numpy()
    largest = (table["volume", "tsar"] * table["series", ""]).sort_values(ascending=False, kind="stable")
    return {"groups": table.loc[largest.index[: 2 * LISTED]], "group_count": len(table)}


def _outlook(model: Model, panel: Panel, extras: Extras) -> dict[str, Any]:
    """Forecast the total from the last row on."""
    parameters, predictor = parameters_of(model), predictor_of(model)
    inputs, targets = Inputs.lined_up(parameters, panel), np.flatnonzero(predictor.targets)
    try:
        total = {"total": parameters.names[targets]}
        table = model.forecast(panel, LEVELS, groups=total, plan=extras.plan, storage_options=extras.storage_options)
    except TsarError as error:
        logger.info("The report has no forecast of the total. %s", error)
        return {"outlook": None, "known_ahead": parameters.settings.covariates or []}
    rows = shown_rows(inputs.origin(None, predictor.available, model.past), model.past, model.future)
    targets = targets[~ended(parameters, inputs, rows.stop - model.future - 1, targets)]
    if table.empty or not len(targets):
        return {"outlook": None, "known_ahead": []}
    history = total_of(predictor.read(inputs, rows, targets).screened)
    history[-model.future :] = np.nan
    picture = _picture("", "", draw_forecast(panel.times(rows), history, table, model.future, LEVELS))
    return {"outlook": picture.url, "count": len(targets), "total": table, "peak": table.loc[table["tsar"].idxmax()]}


def _incidents(model: Model, panel: Panel, extras: Extras, client: ClientLike) -> tuple[pd.DataFrame, Any]:
    """Return the open and the recent incidents, in that order and each by its score, and since when they count."""
    rows = RECENT_DAYS if panel.grid.counting else min(round(RECENT_DAYS / panel.grid.step_days), MOST_RECENT_ROWS)
    parameters, end = parameters_of(model), Inputs.of(panel).rows_with_readings()
    first = max(end - max(rows, 1), 0)
    given = (parameters, panel, end, first, extras.registry, extras.set_aside)
    found = run(client, lambda engine: recent_incidents(engine, *given))
    names = Inputs.lined_up(parameters, panel).all_names(parameters.names)
    table = labelled(found, names, panel).assign(is_open=found["over"].to_numpy() >= end)
    return table.sort_values(["is_open", "score"], ascending=False), panel.grid.time(first)


def _typical(model: Model, panel: Panel, ranked: pd.Index, incidents: pd.DataFrame) -> pd.Index:
    """Choose the series of median error among those that are alive and well; none if no series is scored."""
    parameters = parameters_of(model)
    inputs = Inputs.lined_up(parameters, panel)
    rows = shown_rows(inputs.rows_with_readings() - 1, model.past, 0)
    moves = has_variation(inputs.read(rows, match(ranked, parameters.names)))
    live = ranked[moves & ~ranked.isin(incidents["unique_id"])]
    chosen = live if len(live) else ranked
    return chosen[len(chosen) // 2 :][:1]


def _checked_forecasts(backtest: Backtest, panel: Panel, ranked: pd.Index, typical: pd.Index) -> Iterator[Picture]:
    origin = panel.grid.time(int(backtest.origins[-1]))
    chosen = {typical[0]: "A typical series", ranked[0]: "The worst series"} if len(ranked) else {}
    for name, title in reversed(chosen.items()):
        figure = plot.forecast(backtest.model, panel, name, prediction_time=origin)
        figure.axes[0].set_title("", loc="left")  # the browser has fonts for every name
        yield _picture(f"{title}: {name}", "The last forecast of the backtest, beside what came to pass.", figure)
    if backtest.model.future > 1 and len(ranked):
        by_horizon = table_of(pooled(backtest.sums, ["horizon"]), panel.grid)
        yield _picture("Error by horizon", "Lower is better.", plot.errors(by_horizon))


def _insides(model: Model, typical: pd.Index) -> Iterator[Picture]:
    """Leave out what would show nothing."""
    parameters = parameters_of(model)
    if model.series.loc[typical, parameters.terms].to_numpy().any():
        figure = plot.baseline(model, typical[0])
        figure.axes[0].set_title("", loc="left")
        yield _picture(f"The baseline of {typical[0]}", "Its seasons, without the residuals.", figure)
    first = "; ".join(f"{number}: {name}" for number, name in enumerate(parameters.names[:8], 1))
    yield _picture(
        "The kernel", f"Each block pairs two series over one window. The series are {first}.", plot.kernel(model)
    )
    if model.rank:
        yield _picture(
            "Shared directions", "How much each explains, and which series it moves.", plot.directions(model)
        )
    if len(model.trace) > 1:
        caption = "Each dot is a candidate kernel, and the line the best so far. Triangles lie off the scale."
        yield _picture("The search", caption, plot.search(model))


def _quality(model: Model) -> dict[str, Any]:
    series, parameters = model.series, parameters_of(model)
    series = series.assign(missing=1 - (series["observed"] + series["wild"]) / parameters.seasons.rows)
    flawed = series[(series["missing"] >= 0.0005) | (series["wild"] > 0)]
    wildest = flawed[flawed["wild"] > 0].nlargest(LISTED // 2, "wild")
    emptiest = flawed.drop(wildest.index).nlargest(LISTED - len(wildest), "missing")
    return {
        "end": parameters.seasons.grid.time(parameters.seasons.rows - 1),
        "missing": series["missing"].mean(),
        "wild": int(series["wild"].sum()),
        "empty": int((series["observed"] == 0).sum()),
        "constant": int(((parameters.stats.spread == 0) & (series["observed"] > 0)).sum()),
        "listed": pd.concat([emptiest, wildest]).sort_values("missing", ascending=False),
    }


def _lives(model: Model) -> list[tuple[str, list[Any]]]:
    """Group the series that are new or have ended, and those with the most usual hours."""
    series = model.series
    if "status" not in series:
        return []
    found = [(status.capitalize(), series.index[series["status"] == status]) for status in ("new", "ended")]
    for column, label in {"closed": "Closed", "no_rows": "No rows"}.items():
        usual = series.loc[series[column] != "", column].value_counts().head(LISTED // 2).index
        found += [(f"{label}: {hours}", series.index[series[column] == hours]) for hours in usual]
    return [(label, names.tolist()) for label, names in found if len(names)]


def _picture(title: str, caption: str, figure: Any) -> Picture:
    return Picture(title, caption, f"data:image/png;base64,{base64.b64encode(png(figure, dpi=170)).decode()}")


def _percent(share: float, sign: str = "") -> str:
    return "–" if pd.isna(share) else f"{share:{sign}.1%}".replace("-", "−")


def _number(value: float) -> str:
    return "–" if pd.isna(value) else f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:.3g}"


def _moment(time: Any, panel: Panel) -> str:
    if not isinstance(time, pd.Timestamp):
        return str(time)
    time, days = time.tz_convert(panel.like.tz) if time.tz else time, panel.grid.step_days
    return f"{time:%Y-%m-%d}" + ("" if days >= 1 else f" {time:%H:%M}" if days >= 1 / 1440 else f" {time:%H:%M:%S}")
