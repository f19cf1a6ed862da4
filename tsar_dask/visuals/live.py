"""How the published forecasts really did, as the report shows it."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from tsar_dask.data.location import Location
from tsar_dask.data.panel import Panel
from tsar_dask.monitoring.archive import Archive
from tsar_dask.monitoring.monitor import live_sums, live_table
from tsar_dask.pipeline.cluster import ClientLike
from tsar_dask.pipeline.engine import run
from tsar_dask.visuals.canvas import ACCENT, FAINT, WARM, new_figure, time_axis

if TYPE_CHECKING:
    from tsar_dask.visuals.canvas import Figure

MOST_POINTS = 100  # forecasts that are drawn one by one, and not by week


class Live(NamedTuple):
    """Tables as `monitor` gives them."""

    overall: pd.DataFrame  # by model
    over_time: pd.DataFrame  # by cutoff or by week, and with a column for each measure and model
    forecasts: int


def live_record(registry: Location, panel: Panel, client: ClientLike) -> Live | None:
    """Return None unless a kept forecast has met a reading."""
    archive, views = Archive(registry), [(), ("cutoff",), ("week",)]
    sums = run(client, lambda engine: live_sums(engine, archive, panel, views, None)) if archive.names() else None
    if sums is None or not sums[0]["count"].any():
        return None
    overall, by_cutoff, by_week = (live_table(each, panel) for each in sums)
    count = by_cutoff["cutoff"].nunique()
    table = by_week if count > MOST_POINTS and not panel.grid.counting and len(by_week) > 8 else by_cutoff
    return Live(overall.set_index("model"), table.set_index([table.columns[0], "model"]).unstack(), count)


def draw_live(live: Live, zone: str | None) -> Figure:
    table, coverages = live.over_time, list(live.overall.filter(like="coverage"))[:1]
    figure, panels = new_figure(2 + len(coverages), height=5.2)
    times = table.index.tz_convert(zone) if getattr(table.index, "tz", None) else table.index
    for axes, measure in zip(panels, ("wape", "bias", *coverages), strict=True):
        places = time_axis(axes, times)
        axes.plot(places, table[measure, "tsar"], color=ACCENT, marker=".", markersize=4, label="model")
        if measure == "wape":
            axes.plot(
                places, table[measure, "seasonal_naive"], color=WARM, marker=".", markersize=4, label="seasonal naive"
            )
            axes.set_ylim(0)
        else:
            axes.axhline(float(measure.partition("-")[2] or 0) / 100, color=FAINT, linewidth=1)
        axes.set_ylabel({"wape": "WAPE", "bias": "bias"}.get(measure, f"{measure.partition('-')[2]}% interval held"))
        axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
        axes.label_outer()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure
