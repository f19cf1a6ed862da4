"""Pictures of a model. Each function returns a Matplotlib figure, and needs the extra `plot`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.data.grid import YEAR_DAYS, TimeLike
from tsar_dask.data.location import PathLike, StorageOptions
from tsar_dask.data.panel import find_series
from tsar_dask.data.sources import Source
from tsar_dask.data.zones import wall_clock
from tsar_dask.errors import TsarError
from tsar_dask.model.answers.groups import Groups
from tsar_dask.model.answers.query import Query
from tsar_dask.model.answers.responses import response
from tsar_dask.model.answers.wanted import Wanted, checked_levels
from tsar_dask.model.forecasting.endings import ended
from tsar_dask.model.model import Model
from tsar_dask.model.saved.loading import as_model, parameters_of, predictor_of, request_of
from tsar_dask.visuals.canvas import ACCENT, FAINT, INK, WARM, fonts_for, label, new_figure, time_axis, whole_ticks
from tsar_dask.visuals.forecasts import draw_forecast, shown_rows, total_of

if TYPE_CHECKING:
    from tsar_dask.visuals.canvas import Figure

__all__ = ["baseline", "directions", "effect", "errors", "forecast", "kernel", "search"]

FORECASTER_STYLES = {
    "tsar": ("model", ACCENT),
    "seasonal_naive": ("seasonal naive", WARM),
    "baseline": ("baseline alone", FAINT),
}
MOST_LABELS = 16
MOST_KERNEL_CELLS = 600


def forecast(
    model: Model | PathLike,
    data: Source,
    series: Any,
    level: float | Sequence[float] | None = (80, 95),
    prediction_time: TimeLike | None = None,
    *,
    groups: Groups | None = None,
    plan: Source | None = None,
    read: Mapping[str, Any] | None = None,
    storage_options: StorageOptions = None,
) -> Figure:
    """Draw one series' forecast with its history, gaps and intervals, and with what came to pass if `data` has it.

    With `groups`, as in `Model.forecast`, `series` names one of their totals.
    """
    model, levels = as_model(model, storage_options), checked_levels(level)
    if groups is None and not predictor_of(model).targets[_columns(model, [series])[0]]:
        raise TsarError(f"{series!r} is a predictor only, and has no forecast. Choose another series.")
    new_series = False if groups is None else None
    options = {"plan": plan, "new_series": new_series, "read": read, "storage_options": storage_options}
    request = request_of(model, data, prediction_time, **options)
    if groups is None:
        members, query = request.series([series]), Query(Wanted(levels, []), ids=[series])
    else:
        grouping = request.grouping(groups)
        members = grouping.members[find_series([series], grouping.names, "series")[0]]
        query = Query(Wanted(levels, []), groups={series: list(request.names[members])})
    rows = shown_rows(request.origin, model.past, request.steps)
    readings = []
    for _, predictor, inputs, own in request.by_model(members):
        live = own if groups is None else own[~ended(predictor.parameters, inputs, request.origin, own)]
        readings.append(predictor.read(inputs, rows, live).screened)
    times = request.models[0][1].panel.times(rows)
    figure = draw_forecast(times, total_of(np.vstack(readings)), query.table(request), request.steps, levels)
    _title(figure, label(request.names[members[0]] if groups is None else series, members[0]))
    return figure


def baseline(model: Model | PathLike, series: Any) -> Figure:
    """Draw one series' baseline through a week in each quarter, and through the year, as far as it was fitted."""
    seasons, columns = parameters_of(model := as_model(model)).seasons, _columns(model, [series])
    rows = np.arange(max(0, seasons.rows - round(YEAR_DAYS / seasons.grid.step_days)), seasons.rows)
    # Whole weeks, spread over the span, are enough to draw a fine step.
    week = 1 if seasons.grid.counting else max(1, round(7 / seasons.grid.step_days))
    rows = rows[rows // week % max(1, len(rows) // 20_000) == 0][-200_000:]
    times = wall_clock(seasons.grid.times(rows), seasons.zone)
    curve = pd.Series(parameters_of(model).baselines.take(columns).mean(seasons.design(rows))[0], times)
    slow = curve.rolling(week, center=True).mean() if len(curve) > 2 * week else curve
    has_slow_part = week == 1 or slow.max() - slow.min() > 0.02 * np.ptp(curve.to_numpy())
    figure, panels = new_figure(2 if week > 1 and has_slow_part else 1)
    if week > 1:
        days = times.day_of_week + (times - times.normalize()) / pd.Timedelta(days=1)
        for quarter, name in enumerate(("Jan–Mar", "Apr–Jun", "Jul–Sep", "Oct–Dec"), 1):
            if (within := times.quarter == quarter).any():
                panels[0].plot(curve[within].groupby(days[within]).mean(), linewidth=1.2, label=name)
        panels[0].set_xlabel(f"time in {seasons.zone}" if seasons.zone else "")
        panels[0].set_xticks(range(7), ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
        figure.legend(loc="outside upper center", ncols=4, frameon=False, columnspacing=1)
    _title(figure, label(parameters_of(model).names[columns[0]], columns[0]))
    if has_slow_part:
        panels[-1].plot(time_axis(panels[-1], seasons.grid.labels(seasons.grid.times(rows))), slow, color=ACCENT)
        panels[-1].set_ylabel("weekly mean" if len(curve) > 2 * week > 2 else "baseline")
    return figure


def effect(model: Model | PathLike, covariate: str, series: Any) -> Figure:
    """Draw how one series changes with a covariate. The band or line spans the times of the day, or else the week."""
    columns = _columns(model := as_model(model), [series])
    values, changes = response(parameters_of(model), covariate, columns[0])
    figure, (axes,) = new_figure(1)
    mean, low, high = changes.mean(axis=1), changes.min(axis=1), changes.max(axis=1)
    if isinstance(values, list):
        labels = [label(value, number, 16) for number, value in enumerate(values)]
        axes.bar(range(len(values)), mean, color=ACCENT)
        axes.vlines(range(len(values)), low, high, color=INK)
        slant = {"rotation": 45, "ha": "right"} if len(values) > 4 else {}
        axes.set_xticks(range(len(values)), labels, family=fonts_for("".join(labels)), **slant)
    else:
        axes.plot(values, mean, color=ACCENT)
        axes.fill_between(values, low, high, color=ACCENT, alpha=0.2, linewidth=0)
    axes.axhline(0, color=FAINT, linewidth=0.8)
    name = label(covariate, 0) if fonts_for(covariate) else "covariate"
    axes.set_xlabel(name, family=fonts_for(name))
    axes.set_ylabel("change from usual")
    _title(figure, label(parameters_of(model).names[columns[0]], columns[0]))
    return figure


def kernel(model: Model | PathLike, series: Sequence[Any] | None = None) -> Figure:
    """Draw the kernel as a heatmap, one block for each pair of `series`; by default of the first few."""
    fitted = parameters_of(model := as_model(model)).kernel
    few = min(len(parameters_of(model).names), 8, max(MOST_KERNEL_CELLS // fitted.length, 2))
    columns = np.arange(few) if series is None else _columns(model, series)
    matrix = fitted.dense(columns)
    figure, (axes,) = new_figure(1, height=4.6)
    reach = np.abs(matrix).max() or 1.0
    figure.colorbar(axes.imshow(matrix, cmap="RdBu_r", vmin=-reach, vmax=reach), shrink=0.7, label="covariance")
    centres, labels = (np.arange(len(columns)) + 0.5) * fitted.length, _tick_labels(model, columns)
    axes.set_xticks(centres, **labels, rotation=45, ha="right")
    axes.set_yticks(centres, **labels)
    axes.grid(False)
    return figure


def directions(model: Model | PathLike) -> Figure:
    """Draw each direction's share of the residuals' variance, and its weight on each series."""
    fitted = parameters_of(model := as_model(model)).kernel
    figure, panels = new_figure(2 if model.rank else 1, height=4.6 if model.rank else 1.2)
    if model.rank == 0:
        panels[0].set_axis_off()
        panels[0].text(0.5, 0.5, "The rank is 0: no directions are shared.", ha="center")
        return figure
    (count, rank), (spectrum, weights) = fitted.directions.shape, panels
    variances = np.diag(fitted.factor_lags[0])
    spectrum.bar(
        np.arange(1, rank + 1), variances / (variances.sum() + fitted.lags_of(slice(None))[:, 0].sum()), color=ACCENT
    )
    spectrum.set(xlabel="direction", ylabel="share of variance")
    spectrum.yaxis.set_major_formatter("{x:.0%}")
    spectrum.xaxis.set_major_locator(whole_ticks())
    reach = np.quantile(np.abs(fitted.directions), 0.99) or 1.0
    extent = (-0.5, count - 0.5, rank + 0.5, 0.5)
    image = weights.imshow(fitted.directions.T, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto", extent=extent)
    figure.colorbar(image, label="weight")
    weights.set(xlabel="series", ylabel="direction")
    weights.yaxis.set_major_locator(whole_ticks())
    weights.grid(False)
    if count <= MOST_LABELS:
        weights.set_xticks(range(count), **_tick_labels(model, np.arange(count)), rotation=45, ha="right")
    return figure


def errors(table: pd.DataFrame) -> Figure:
    """Draw the scaled MSE by horizon, from the table that `backtest` returns."""
    figure, (axes,) = new_figure(1)
    scored = table.dropna(subset="scaled_mse")
    sums = (
        scored.assign(total=scored["scaled_mse"] * scored["count"])
        .groupby(["model", "horizon"])[["total", "count"]]
        .sum()
    )
    curves = sums["total"] / sums["count"]
    for forecaster, (name, colour) in FORECASTER_STYLES.items():
        axes.plot(curves[forecaster], color=colour, marker=".", markersize=3, label=name)
    axes.set(xlabel="steps ahead", ylabel="scaled MSE", ylim=(0, None))
    axes.xaxis.set_major_locator(whole_ticks())
    figure.legend(loc="outside lower center", ncols=3, frameon=False, columnspacing=1)
    return figure


def search(model: Model | PathLike) -> Figure:
    """Draw the score of each candidate kernel in the order tried, and the best so far. Triangles lie off the scale."""
    trace = as_model(model).trace
    figure, (axes,) = new_figure(1, height=3.2 if len(trace) else 1.2)
    if trace.empty:
        axes.set_axis_off()
        axes.text(0.5, 0.5, "Nothing was searched.", ha="center")
        return figure
    numbers, scores = np.arange(1, len(trace) + 1), trace["score"].replace(np.inf, np.nan)
    # One terrible candidate would flatten all the others.
    ceiling = max(scores.quantile(0.9), scores.iloc[:1].max(), scores.min())
    dots = axes.scatter(numbers, scores.clip(upper=ceiling), c=trace["rank"], cmap="viridis", s=18, zorder=3)
    axes.step(numbers, scores.cummin(), where="post", color=FAINT)
    axes.plot(numbers[scores > ceiling], np.full((scores > ceiling).sum(), ceiling), "^", color=FAINT, zorder=4)
    axes.set(xlabel="candidate", ylabel="score")
    axes.xaxis.set_major_locator(whole_ticks())
    figure.colorbar(dots, label="rank", ticks=whole_ticks())
    return figure


def _columns(model: Model, series: Sequence[Any]) -> Array:
    return find_series(series, parameters_of(model).names, "series")


def _title(figure: Figure, text: str) -> None:
    figure.axes[0].set_title(text, loc="left", family=fonts_for(text))


def _tick_labels(model: Model, columns: Array) -> dict[str, Any]:
    labels = [label(parameters_of(model).names[column], column, 16) for column in columns]
    return {"labels": labels, "family": fonts_for("".join(labels))}
