"""One self-contained HTML page: what is coming, how far to trust it, and what looks wrong."""

import base64
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jinja2 import Environment, StrictUndefined

from tsar_dask.core.arrays import Array
from tsar_dask.data.location import Location, PathLike, StorageOptions
from tsar_dask.data.output import refuse_file_ending, refuse_input
from tsar_dask.data.panel import Panel
from tsar_dask.data.sources import Source
from tsar_dask.errors import TsarError, TsarWarning
from tsar_dask.evaluation.backtest import average, summarize
from tsar_dask.evaluation.origins import Rolling, Schedule
from tsar_dask.evaluation.scoring import usual_season
from tsar_dask.model.inputs import Inputs
from tsar_dask.model.model import Model
from tsar_dask.model.saved.loading import as_model, parameters_of, predictor_of
from tsar_dask.model.summary import summary
from tsar_dask.model.wanted import Wanted
from tsar_dask.operations.anomalies import anomalies
from tsar_dask.pipeline.cluster import ClientLike, connected
from tsar_dask.pipeline.engine import run
from tsar_dask.version import __version__
from tsar_dask.visuals import plot
from tsar_dask.visuals.canvas import png, require_matplotlib
from tsar_dask.visuals.forecasts import draw_forecast, shown_rows

LISTED = 10
ORIGINS = 30
LEAST_SEPARATE_FORECASTS = 5  # below which a verdict is only a first sign
LEVELS = [80.0, 95.0]
ANOMALY_SCORE = 5.0


@dataclass(frozen=True)
class Backtest:
    """A backtest on rows that its model was not fitted on."""

    model: Model
    table: pd.DataFrame
    origins: Array
    is_stand_in: bool = False  # for a model that has seen all rows


class Picture(NamedTuple):
    title: str
    caption: str
    url: str


def report(
    model: Model | PathLike,
    data: Source,
    output: PathLike,
    *,
    client: ClientLike = None,
    read: Mapping[str, Any] | None = None,
    storage_options: StorageOptions = None,
) -> None:
    """Backtest a model on `data`, and write the page to `output`. It needs the extra `plot`."""
    require_matplotlib()
    location = Location.of(output, storage_options)
    refuse_input(location, [model, data])
    refuse_file_ending(location, "an HTML page", allowed=("html", "htm"))
    parameters = parameters_of(model := as_model(model, storage_options))
    inputs = Inputs.open(parameters, data, read, storage_options, reads_attributes=True)
    panel, schedule = inputs.panel, Schedule(origins=ORIGINS)
    if is_stand_in := inputs.first_unseen_origin(parameters) >= inputs.rows_with_readings() - model.future:
        panel, settings = (
            panel.select(inputs.columns[inputs.columns >= 0]),
            parameters.settings.model_dump(exclude_none=True),
        )
        settings["attributes"] = [name for name in settings.get("attributes", ()) if name in panel.attributes]
        rolling = Rolling.of(panel, None, settings, schedule, None, None, None)
    else:
        rolling = Rolling.of(panel, model, {}, schedule, None, None, None)
    with connected(client) as found:
        table, scored = run(found, lambda engine: summarize(engine, rolling, Wanted(LEVELS, [])))
        location.write(page(model, panel, Backtest(Model(scored), table, rolling.rows, is_stand_in), found).encode())


def page(model: Model, panel: Panel, backtest: Backtest, client: ClientLike = None) -> str:
    """Lists and pictures cover a few series, so the size does not grow with the panel."""
    overall, by_series = average(backtest.table, "model"), average(backtest.table, ["unique_id", "model"]).unstack()
    by_series = by_series[by_series["scaled_mse"].notna().all(axis=1)]
    ranked = by_series.sort_values(("scaled_mse", "tsar"), ascending=False)
    ours, naive = overall["scaled_mse"][["tsar", "seasonal_naive"]]
    separate = len(np.unique((backtest.origins - backtest.origins[0]) // model.future))
    template = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    environment = Environment(autoescape=True, undefined=StrictUndefined)
    environment.filters |= {"number": _number, "moment": lambda time: _moment(time, panel)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TsarWarning)  # the backtest has given those that matter
        return environment.from_string(template).render(
            gain=None if np.isnan(ours) or naive == 0 else 1 - ours / naive,
            is_tentative=separate < LEAST_SEPARATE_FORECASTS,
            separate=separate,
            origins=[panel.grid.time(row) for row in backtest.origins],
            zone=panel.grid.zone,
            future=model.future,
            is_stand_in=backtest.is_stand_in,
            errors=overall,
            coverage={name.split("-")[1]: share for name, share in overall.loc["tsar"].filter(like="coverage").items()},
            wins=int((by_series["scaled_mse", "tsar"] < by_series["scaled_mse", "seasonal_naive"]).sum()),
            scored=len(by_series),
            season=usual_season(panel.grid),
            worst=ranked.head(LISTED),
            **_outlook(model, panel),
            **_recent_anomalies(backtest, panel, client),
            checks=list(_checked_forecasts(backtest, panel, ranked.index)),
            quality=_quality(model),
            insides=list(_insides(backtest.model, ranked.index)),
            summary={"Method": model.method} | summary(parameters_of(model)),
            version=__version__,
        )


def _outlook(model: Model, panel: Panel) -> dict[str, Any]:
    """Forecast the total from the last row on."""
    parameters, predictor = parameters_of(model), predictor_of(model)
    inputs, targets = Inputs.lined_up(parameters, panel), np.flatnonzero(predictor.targets)
    try:
        table = model.forecast(panel, LEVELS, groups={"total": parameters.names[targets]})
    except TsarError as error:  # such as covariates that do not reach ahead
        return {"outlook": None, "no_outlook": str(error)}
    rows = shown_rows(inputs.origin(None, predictor.available, model.past), model.past, model.future)
    values = predictor.read(inputs, rows, targets).screened
    # A gap in one series must not look like a dip in the total.
    bridged = pd.DataFrame(values[:, : -model.future].T).interpolate(limit_direction="both").sum(axis=1)
    history = np.r_[bridged.where(~np.isnan(values[:, : -model.future]).all(axis=0)), np.full(model.future, np.nan)]
    picture = _picture("", "", draw_forecast(panel.times(rows), history, table, LEVELS))
    return {"outlook": picture.url, "count": len(targets), "total": table, "peak": table.loc[table["tsar"].idxmax()]}


def _recent_anomalies(backtest: Backtest, panel: Panel, client: ClientLike) -> dict[str, Any]:
    """List each series' worst reading among the latest rows, which the backtest's model has not seen."""
    rows = max(7 * usual_season(panel.grid), backtest.model.future)
    start = panel.grid.time(max(int(backtest.origins[0]) + 1, panel.rows - rows))
    found = anomalies(backtest.model, panel, threshold=ANOMALY_SCORE, start=start, client=client)
    worst = found.sort_values("score", ascending=False).drop_duplicates("unique_id")
    return {"anomalies": worst.head(LISTED), "anomaly_count": len(found), "anomalies_since": start}


def _checked_forecasts(backtest: Backtest, panel: Panel, ranked: pd.Index) -> Iterator[Picture]:
    origin = panel.grid.time(int(backtest.origins[-1]))
    chosen = {ranked[len(ranked) // 2]: "A typical series", ranked[0]: "The worst series"} if len(ranked) else {}
    for name, title in reversed(chosen.items()):
        figure = plot.forecast(backtest.model, panel, name, prediction_time=origin)
        figure.axes[0].set_title("", loc="left")  # the browser has fonts for every name
        yield _picture(f"{title}: {name}", "The last forecast of the backtest, beside what came to pass.", figure)
    if backtest.model.future > 1 and len(ranked):
        yield _picture("Error by horizon", "Lower is better.", plot.errors(backtest.table))


def _insides(model: Model, ranked: pd.Index) -> Iterator[Picture]:
    """Leave out what would show nothing."""
    parameters = parameters_of(model)
    if len(ranked) and model.series.loc[[typical := ranked[len(ranked) // 2]], parameters.terms].to_numpy().any():
        figure = plot.baseline(model, typical)
        figure.axes[0].set_title("", loc="left")
        yield _picture(f"The baseline of {typical}", "Its seasons, without the residuals.", figure)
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
        "missing": series["missing"].mean(),
        "wild": int(series["wild"].sum()),
        "empty": int((series["observed"] == 0).sum()),
        "constant": int(((parameters.stats.spread == 0) & (series["observed"] > 0)).sum()),
        "listed": pd.concat([emptiest, wildest]).sort_values("missing", ascending=False),
    }


def _picture(title: str, caption: str, figure: Any) -> Picture:
    return Picture(title, caption, f"data:image/png;base64,{base64.b64encode(png(figure, dpi=170)).decode()}")


def _number(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:.3g}"


def _moment(time: Any, panel: Panel) -> str:
    if not isinstance(time, pd.Timestamp):
        return str(time)
    days = panel.grid.step_days
    return f"{time:%Y-%m-%d}" + ("" if days >= 1 else f" {time:%H:%M}" if days >= 1 / 1440 else f" {time:%H:%M:%S}")
