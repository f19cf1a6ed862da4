"""One self-contained HTML page on how good a model is, and what it has learned."""

import base64
import io
import warnings
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, StrictUndefined

from tsar_dask.data.location import Location, PathLike, StorageOptions
from tsar_dask.data.output import refuse_file_ending, refuse_input
from tsar_dask.data.panel import Panel
from tsar_dask.data.sources import Source
from tsar_dask.evaluation.backtest import average, backtest
from tsar_dask.evaluation.scoring import usual_season
from tsar_dask.model.inputs import Inputs
from tsar_dask.model.loading import parameters_of
from tsar_dask.model.model import Model
from tsar_dask.model.summary import summary
from tsar_dask.pipeline.cluster import ClientLike
from tsar_dask.version import __version__
from tsar_dask.visuals import plot

UNSEEN_ROWS = "Measured on rows that came after those the model was fitted on."
REFITTED = (
    "The data has no rows that this model has not seen. So a model with the same settings was fitted on the first "
    "four fifths, and measured on the rest."
)
LISTED_SERIES = 10
ORIGINS = 30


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
    plot.require_matplotlib()
    parameters, location = parameters_of(model, storage_options), Location.of(output, storage_options)
    refuse_file_ending(location, "an HTML page", allowed=("html", "htm"))
    refuse_input(location, [model, data])
    inputs, model = Inputs.open(parameters, data, read, storage_options), Model(parameters)
    panel = inputs.panel
    if inputs.first_unseen_origin(parameters) < panel.rows - model.future:
        table, method = backtest(panel, model=model, origins=ORIGINS, client=client), UNSEEN_ROWS
    else:
        known = panel.select(inputs.columns[inputs.columns >= 0])
        settings = parameters.settings.model_dump(exclude_none=True)
        table, method = backtest(known, origins=ORIGINS, client=client, **settings), REFITTED
    location.write(page(model, panel, table, method).encode())


def page(model: Model, panel: Panel, table: pd.DataFrame, method: str) -> str:
    """Lay out a backtest's `table`. Lists and pictures cover a few series, so the size does not grow with the panel."""
    overall = average(table, "model")
    by_series = average(table, ["unique_id", "model"])["scaled_mse"].unstack().dropna()
    ranked = by_series.sort_values("tsar", ascending=False)
    ours, naive = overall["scaled_mse"][["tsar", "seasonal_naive"]]
    template = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    page_template = Environment(autoescape=True, undefined=StrictUndefined).from_string(template)
    return page_template.render(
        gain=None if np.isnan(ours) or naive == 0 else 1 - ours / naive,
        errors=overall["scaled_mse"],
        coverage={name.split("-")[1]: share for name, share in overall.loc["tsar"].filter(like="coverage").items()},
        wins=int((by_series["tsar"] < by_series["seasonal_naive"]).sum()),
        scored=len(by_series),
        forecasts=int(table.loc[table["model"] == "tsar", "count"].sum()),
        method=method,
        season=usual_season(panel.grid),
        worst=ranked.head(LISTED_SERIES),
        quality=_quality(model),
        pictures=_pictures(model, panel, table, ranked.index),
        summary={"Method": model.method} | summary(parameters_of(model)),
        version=__version__,
    )


def _quality(model: Model) -> dict[str, Any]:
    series, rows = model.series, parameters_of(model).seasons.rows
    series = series.assign(missing=1 - (series["observed"] + series["wild"]) / rows)
    flawed = series[(series["missing"] >= 0.0005) | (series["wild"] > 0)]
    wildest = flawed[flawed["wild"] > 0].nlargest(LISTED_SERIES // 2, "wild")
    emptiest = flawed.drop(wildest.index).nlargest(LISTED_SERIES - len(wildest), "missing")
    return {
        "missing": series["missing"].mean(),
        "wild": int(series["wild"].sum()),
        "empty": int((series["observed"] == 0).sum()),
        "constant": int(((parameters_of(model).stats.spread == 0) & (series["observed"] > 0)).sum()),
        "listed": pd.concat([emptiest, wildest]).sort_values("missing", ascending=False),
    }


def _pictures(model: Model, panel: Panel, table: pd.DataFrame, ranked: pd.Index) -> list[tuple[str, str, str]]:
    """Return each picture's title, caption and data URL."""
    figures = [("Error by horizon", "Lower is better.", plot.errors(table))]
    if len(ranked):
        typical, origin = ranked[len(ranked) // 2], panel.grid.time(panel.rows - 1 - model.future)
        for title, name in {"A typical series": typical, "The worst series": ranked[0]}.items():
            picture = plot.forecast(model, panel, name, prediction_time=origin)
            figures.append((title, "The last forecast that the data can check.", picture))
        figures.append(
            ("A baseline by season", "The typical series, without its residuals.", plot.baseline(model, typical))
        )
    figures += [
        ("The kernel", "Each block pairs two series over one window of past and future.", plot.kernel(model)),
        ("Shared directions", "How much each one explains, and which series it moves.", plot.directions(model)),
        (
            "The search",
            "Each dot is a candidate kernel, and the line the best so far. Triangles lie off the scale.",
            plot.search(model),
        ),
    ]
    return [(title, caption, _data_url(figure)) for title, caption, figure in figures]


def _data_url(figure: Any) -> str:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(content := io.BytesIO(), format="png", dpi=170, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}"
