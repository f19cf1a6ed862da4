"""The live figures of a run, and the alerts that they raise."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tsar_dask.data.grid import as_written
from tsar_dask.data.panel import Panel
from tsar_dask.monitoring.archive import Archive
from tsar_dask.monitoring.monitor import live_sums, live_table
from tsar_dask.monitoring.open_incidents import SYMPTOMS
from tsar_dask.monitoring.scores import rows_of
from tsar_dask.pipeline.engine import Engine
from tsar_dask.retraining.gate import gate_rows
from tsar_dask.retraining.job import Alerts, Job

ALERTS = ("wape", "naive", "bias", "coverage", "series", "unfollowed")
ONE_SIDED = 0.5  # of the error. Below that, a bias is noise in readings that lie around 0


def live_figures(engine: Engine, archive: Archive, panel: Panel, first: int) -> dict[str, Any] | None:
    """Score the kept forecasts on the readings from a row on; None if they have met none."""
    found = live_sums(engine, archive, panel, [()], first)
    if found is None or not found[0]["count"].any():
        return None
    table = live_table(found[0], panel).set_index("model").astype(object).replace(np.nan, None)
    ours, measures = table.loc["tsar"], ["wape", "bias", "mase"]
    return {
        "since": as_written(panel.grid.time(first)),
        **ours[["count", "wild", *measures]].to_dict(),
        "coverage": {name.partition("-")[2]: share for name, share in ours.filter(like="coverage").items()},
        "seasonal_naive": table.loc["seasonal_naive", measures].to_dict(),
    }


def first_live_row(archive: Archive, panel: Panel, end: int, job: Job) -> int:
    """The latest rows are the gate's, or reach back over enough forecasts if those are short and far apart."""
    if job.alerts.rows:
        return end - job.alerts.rows
    cutoffs = rows_of(panel.grid, archive.cutoffs())
    cells = (job.h or job.model.future) * (1 if job.ids or job.groups else len(panel.names))
    latest = cutoffs[cutoffs < end - 1][-(1 + 2 * job.alerts.min_count // cells) :]
    return int(min(end - gate_rows(job.gate, end, job.model.future), latest.min(initial=end) + 1))


def alerts(live: dict[str, Any] | None, incidents: dict[str, Any] | None, limits: Alerts) -> list[dict[str, str]]:
    raised = [("series", _described(kind, each)) for kind, each in (incidents or {}).items()]
    if live and live["count"] >= limits.min_count:
        raised += [(name, f"Since {live['since']}, {message}.") for name, message in _beyond(live, limits)]
    return [{"alert": name, "message": message} for name, message in raised]


def _described(kind: str, incidents: dict[str, Any]) -> str:
    count = incidents["count"]
    names = [repr(each["unique_id"]) + (" (ended)" if each["end"] else "") for each in incidents["latest"]]
    shown = ", ".join(names) + (", …" if count > len(names) else "")
    return f"{count:,} series {SYMPTOMS[kind]}: {shown}."


def _beyond(live: dict[str, Any], limits: Alerts) -> Iterator[tuple[str, str]]:
    wape, bias, mase, naive = live["wape"], live["bias"], live["mase"], live["seasonal_naive"]["mase"]
    if wape and limits.max_wape is not None and wape > limits.max_wape:
        yield "wape", f"the WAPE is {wape:.1%}; the limit is {limits.max_wape:.1%}"
    if mase and mase > limits.max_ratio_to_naive * naive:
        yield "naive", f"the MASE is {mase:.3g}, over {limits.max_ratio_to_naive:g} times seasonal naive's {naive:.3g}"
    if bias and abs(bias) > max(limits.max_bias, ONE_SIDED * wape):
        side = "high" if bias > 0 else "low"
        yield "bias", f"forecasts are {abs(bias):.1%} too {side}; the limit is {limits.max_bias:.1%}"
    for level, share in live["coverage"].items():
        if share is not None and share < float(level) / 100 - limits.max_coverage_gap:
            yield "coverage", f"the {level}% intervals hold only {share:.0%} of the readings"
