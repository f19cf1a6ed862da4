"""A run's outcome in Prometheus's text format, for the node exporter's textfile collector or a Pushgateway."""

import time
from collections.abc import Mapping
from typing import Any

from prometheus_client import CollectorRegistry, Gauge, generate_latest

from tsar_dask.monitoring.open_incidents import SYMPTOMS
from tsar_dask.retraining.alerts import ALERTS

STATUSES = ("published", "kept", "no_new_data", "stale", "empty", "suspect", "error")


def prometheus_text(outcome: Mapping[str, Any], registry: str) -> bytes:
    collectors, live = CollectorRegistry(), outcome["live"] or {}

    def gauge(name: str, meaning: str, values: Any, label: str | None = None) -> None:
        metric = Gauge(f"tsar_dask_{name}", meaning, ["registry", *filter(None, [label])], registry=collectors)
        for key, value in values.items() if label else [(None, values)]:
            if value is not None:
                metric.labels(registry, *filter(None, [key])).set(value)

    raised = {each["alert"] for each in outcome["alerts"]}
    gauge("run_timestamp_seconds", "When the last run ended.", time.time())
    gauge("run_duration_seconds", "How long it took.", outcome["seconds"])
    gauge("status", "1 for its status.", {status: status == outcome["status"] for status in STATUSES}, "status")
    gauge("problems", "The steps of it that failed without stopping it.", len(outcome["problems"]))
    gauge("version", "The current version.", outcome["current"])
    gauge("alert", "1 for each alert that it raised.", {name: name in raised for name in ALERTS}, "alert")
    if (incidents := outcome["incidents"]) is not None:
        counts = {kind: incidents[kind]["count"] if kind in incidents else 0 for kind in SYMPTOMS}
        gauge("incidents", "The series with an incident that is open, or new since the last version.", counts, "kind")
    gauge("live_cells", "The forecast cells that the live figures rest on.", live.get("count", 0))
    for name in ("wape", "bias", "mase") if live else ():
        by_model = {"tsar": live[name], "seasonal_naive": live["seasonal_naive"][name]}
        gauge(f"live_{name}", f"The {name} of the published forecasts in the latest rows.", by_model, "model")
    gauge("live_coverage", "The share of readings within their intervals.", live.get("coverage", {}), "level")
    return generate_latest(collectors)
