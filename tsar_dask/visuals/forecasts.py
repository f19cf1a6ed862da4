"""Drawing a forecast, of one series or of the total of all."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.visuals.canvas import ACCENT, INK, WARM, new_figure, time_axis

if TYPE_CHECKING:
    from tsar_dask.visuals.canvas import Figure


def shown_rows(origin: int, past: int, future: int) -> slice:
    return slice(origin + 1 - max(past, 4 * future, 12), origin + 1 + future)


def total_of(values: Array) -> Array:
    """Add up series. A gap in one must not look like a dip in the total."""
    bridged = pd.DataFrame(values.T).interpolate(limit_direction="both").sum(axis=1)
    return np.where(np.isnan(values).all(axis=0), np.nan, bridged)


def draw_forecast(times: pd.Index, values: Array, table: pd.DataFrame, steps: int, levels: list[float]) -> Figure:
    """Draw `values` at `times`, whose last `steps` rows `table` forecasts, but for any that never have a reading."""
    now = len(times) - steps
    table = table.set_index("ds").reindex(times[now:])
    figure, (axes,) = new_figure(1)
    times = time_axis(axes, times)
    axes.plot(times[:now], values[:now], color=INK, linewidth=1.2, marker=".", markersize=2, label="history")
    if not np.isnan(values[now:]).all():
        axes.plot(
            times[now:], values[now:], color=INK, linewidth=1, linestyle=":", marker=".", markersize=2, label="actual"
        )
    is_gap = np.isnan(values[:now]) & np.logical_or.accumulate(~np.isnan(values[:now]))
    if len(gaps := times[:now][is_gap]):
        bottom = axes.get_xaxis_transform()
        axes.plot(gaps, np.full(len(gaps), 0.02), "|", color=WARM, transform=bottom, label="gap or wild reading")
    axes.plot(times[now:], table["tsar"], color=ACCENT, marker=".", markersize=2, label="forecast")
    for depth, each in enumerate(reversed(levels), 1):
        ends = (table[f"tsar-{end}-{each:g}"] for end in ("lo", "hi"))
        axes.fill_between(
            times[now:], *ends, color=ACCENT, alpha=0.24 * depth / len(levels), linewidth=0, label=f"{each:g}%"
        )
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure
