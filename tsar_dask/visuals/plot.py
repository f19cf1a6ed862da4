"""Pictures of a model. Each function returns a Matplotlib figure, and needs the extra `plot`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.data.grid import YEAR_DAYS, TimeLike
from tsar_dask.data.location import StorageOptions
from tsar_dask.data.panel import find_series
from tsar_dask.data.sources import Source
from tsar_dask.data.zones import wall_clock
from tsar_dask.errors import TsarError
from tsar_dask.evaluation.backtest import average
from tsar_dask.model.inputs import Inputs
from tsar_dask.model.loading import parameters_of, predictor_of
from tsar_dask.model.model import Model

# Without the extra, the error comes when a picture is asked for, and not on import.
with suppress(ImportError):
    from matplotlib import dates, ticker
    from matplotlib.figure import Figure

__all__ = ["baseline", "directions", "errors", "forecast", "kernel", "search"]

INK, ACCENT, WARM, FAINT = "#30343b", "#1f62b5", "#c9561b", "#8b919a"
FORECASTER_STYLES = {
    "tsar": ("model", ACCENT),
    "seasonal_naive": ("seasonal naive", WARM),
    "baseline": ("baseline alone", FAINT),
}
MOST_LABELS = 16
MOST_KERNEL_CELLS = 600


def forecast(
    model: Model,
    data: Source,
    series: Any,
    level: Sequence[float] = (80, 95),
    prediction_time: TimeLike | None = None,
    *,
    read: Mapping[str, Any] | None = None,
    storage_options: StorageOptions = None,
) -> Figure:
    """Draw one series' forecast with its history, gaps and intervals, and with what came to pass if `data` has it."""
    parameters, (column,) = parameters_of(model), _columns(model, [series])
    inputs = Inputs.open(parameters, data, read, storage_options)
    origin = inputs.origin(prediction_time, predictor_of(model).available, model.past)
    rows = slice(origin + 1 - max(model.past, 4 * model.future), origin + 1 + model.future)
    times = inputs.panel.times(rows)
    table = model.forecast(inputs.panel, level, times[-model.future - 1], hide_future=True)
    table = table[table["unique_id"] == parameters.names[column]]
    if table.empty:
        raise TsarError(f"{series!r} is a predictor only, and has no forecast. Choose another series.")
    values = np.add(*predictor_of(model).cleaned(inputs.read_layers(rows), predictor_of(model).design(inputs, rows)))[
        column
    ]
    times, now = times.tz_localize(None), len(times) - model.future

    figure, (axes,) = _figure(1)
    axes.plot(times[:now], values[:now], color=INK, linewidth=1.2, marker=".", markersize=2, label="history")
    if not np.isnan(values[now:]).all():
        axes.plot(times[now:], values[now:], color=INK, linewidth=1, linestyle=":", label="actual")
    if len(gaps := times[:now][np.isnan(values[:now])]):
        axes.plot(gaps, np.full(len(gaps), 0.02), "|", color=WARM, transform=axes.get_xaxis_transform(), label="gap")
    axes.plot(times[now:], table["tsar"], color=ACCENT, marker=".", markersize=2, label="forecast")
    for depth, each in enumerate(sorted(level, reverse=True), 1):
        ends = (table[f"tsar-{end}-{each:g}"] for end in ("lo", "hi"))
        axes.fill_between(times[now:], *ends, color=ACCENT, alpha=0.12 * depth, linewidth=0, label=f"{each:g}%")
    locator = dates.AutoDateLocator(minticks=3, maxticks=6)
    axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    axes.set_title(_label(series), loc="left")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def baseline(model: Model, series: Any) -> Figure:
    """Draw one series' baseline through a week in each quarter, and through the year, as far as it was fitted."""
    seasons, columns = parameters_of(model).seasons, _columns(model, [series])
    rows = np.arange(max(0, seasons.rows - round(YEAR_DAYS / seasons.grid.step_days)), seasons.rows)
    # Whole weeks, spread over the span, are enough to draw a fine step.
    week = max(1, round(7 / seasons.grid.step_days))
    rows = rows[rows // week % max(1, len(rows) // 20_000) == 0][-200_000:]
    times = wall_clock(seasons.grid.times(rows), seasons.zone)
    curve = pd.Series(parameters_of(model).baselines.take(columns).mean(seasons.design(rows))[0], times)
    figure, panels = _figure(2 if week > 1 else 1)
    if week > 1:
        days = times.day_of_week + (times - times.normalize()) / pd.Timedelta(days=1)
        for quarter, name in enumerate(("Jan–Mar", "Apr–Jun", "Jul–Sep", "Oct–Dec"), 1):
            if (within := times.quarter == quarter).any():
                panels[0].plot(curve[within].groupby(days[within]).mean(), linewidth=1.2, label=name)
        panels[0].set_xticks(range(7), ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
        figure.legend(loc="outside upper center", ncols=4, frameon=False, columnspacing=1)
    panels[0].set_title(_label(series), loc="left")
    panels[-1].plot(curve.rolling(week, center=True).mean() if len(curve) > 2 * week else curve, color=ACCENT)
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    panels[-1].xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    panels[-1].set_ylabel("weekly mean" if len(curve) > 2 * week > 2 else "baseline")
    return figure


def kernel(model: Model, series: Sequence[Any] | None = None) -> Figure:
    """Draw the kernel as a heatmap, one block for each pair of `series`; by default of the first few."""
    fitted = parameters_of(model).kernel
    few = min(len(parameters_of(model).names), 8, max(MOST_KERNEL_CELLS // fitted.length, 2))
    columns = np.arange(few) if series is None else _columns(model, series)
    matrix = fitted.dense(columns)
    figure, (axes,) = _figure(1, height=4.6)
    reach = np.abs(matrix).max() or 1.0
    figure.colorbar(axes.imshow(matrix, cmap="RdBu_r", vmin=-reach, vmax=reach), shrink=0.7, label="covariance")
    centres, labels = (np.arange(len(columns)) + 0.5) * fitted.length, _labels(model, columns)
    axes.set_xticks(centres, labels, rotation=45, ha="right")
    axes.set_yticks(centres, labels)
    axes.grid(False)
    return figure


def directions(model: Model) -> Figure:
    """Draw each direction's share of the residuals' variance, and its weight on each series."""
    fitted = parameters_of(model).kernel
    figure, panels = _figure(2 if model.rank else 1, height=4.6 if model.rank else 1.2)
    if model.rank == 0:
        panels[0].set_axis_off()
        panels[0].text(0.5, 0.5, "The rank is 0: no directions are shared.", ha="center")
        return figure
    (count, rank), (spectrum, weights) = fitted.directions.shape, panels
    variances = np.diag(fitted.factor_lags[0])
    spectrum.bar(np.arange(1, rank + 1), variances / (variances.sum() + fitted.own_lags[:, 0].sum()), color=ACCENT)
    spectrum.set(xlabel="direction", ylabel="share of variance")
    spectrum.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    spectrum.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    reach = np.quantile(np.abs(fitted.directions), 0.99) or 1.0
    extent = (-0.5, count - 0.5, rank + 0.5, 0.5)
    image = weights.imshow(fitted.directions.T, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto", extent=extent)
    figure.colorbar(image, label="weight")
    weights.set(xlabel="series", ylabel="direction")
    weights.yaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    weights.grid(False)
    if count <= MOST_LABELS:
        weights.set_xticks(range(count), _labels(model, np.arange(count)), rotation=45, ha="right")
    return figure


def errors(table: pd.DataFrame) -> Figure:
    """Draw the scaled MSE by horizon, from the table that `backtest` returns."""
    figure, (axes,) = _figure(1)
    curves = average(table, ["model", "horizon"])["scaled_mse"]
    for forecaster, (label, colour) in FORECASTER_STYLES.items():
        axes.plot(curves[forecaster], color=colour, marker=".", markersize=3, label=label)
    axes.set(xlabel="steps ahead", ylabel="scaled MSE", ylim=(0, None))
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    figure.legend(loc="outside lower center", ncols=3, frameon=False, columnspacing=1)
    return figure


def search(model: Model) -> Figure:
    """Draw the score of each candidate kernel in the order tried, and the best so far. Triangles lie off the scale."""
    trace = model.trace
    figure, (axes,) = _figure(1, height=3.2 if len(trace) else 1.2)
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
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    figure.colorbar(dots, label="rank", ticks=ticker.MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def require_matplotlib() -> None:
    if "Figure" not in globals():
        raise TsarError("Plots and reports need Matplotlib. Install tsar-dask[plot].")


def _figure(panels: int, height: float | None = None) -> tuple[Figure, list[Any]]:
    require_matplotlib()
    figure = Figure(figsize=(5.4, height or 1.8 + 1.4 * panels), layout="constrained")
    stack = list(figure.subplots(panels, squeeze=False)[:, 0])
    for axes in stack:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#e6e8eb")
        axes.set_axisbelow(True)
    return figure, stack


def _columns(model: Model, series: Sequence[Any]) -> Any:
    return find_series(series, parameters_of(model).names, "series")


def _label(name: object, most: int = 50) -> str:
    """Keep a name short, and as text: Matplotlib would read dollar signs as mathematics."""
    text = str(name)
    return (text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}").replace("$", r"\$")


def _labels(model: Model, columns: Any) -> list[str]:
    return [_label(name, 16) for name in parameters_of(model).names[columns]]
