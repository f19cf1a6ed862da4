"""Forecast and fill in very wide time series with gaps. The names listed here are the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tsar_dask.errors import TsarError, TsarWarning
from tsar_dask.version import __version__

if TYPE_CHECKING:
    from tsar_dask.evaluation.backtest import backtest
    from tsar_dask.evaluation.cross_validation import cross_validation
    from tsar_dask.model.model import Model
    from tsar_dask.model.saved.loading import load_model
    from tsar_dask.monitoring.monitor import monitor
    from tsar_dask.operations.anomalies import anomalies
    from tsar_dask.operations.correlate import correlate
    from tsar_dask.operations.impute import impute
    from tsar_dask.operations.incidents import incidents
    from tsar_dask.operations.ingest import ingest
    from tsar_dask.operations.trim import trim
    from tsar_dask.pipeline.api import tsar
    from tsar_dask.retraining.registry import rollback, versions
    from tsar_dask.retraining.retrain import retrain
    from tsar_dask.visuals import plot
    from tsar_dask.visuals.report import report

# Imported on first use, so that a process that only predicts never loads Dask or numba.
_HOMES = {
    "Model": "model.model",
    "anomalies": "operations.anomalies",
    "cross_validation": "evaluation.cross_validation",
    "backtest": "evaluation.backtest",
    "correlate": "operations.correlate",
    "impute": "operations.impute",
    "incidents": "operations.incidents",
    "ingest": "operations.ingest",
    "load_model": "model.saved.loading",
    "monitor": "monitoring.monitor",
    "report": "visuals.report",
    "retrain": "retraining.retrain",
    "rollback": "retraining.registry",
    "trim": "operations.trim",
    "tsar": "pipeline.api",
    "versions": "retraining.registry",
}

__all__ = [
    "Model",
    "TsarError",
    "TsarWarning",
    "__version__",
    "anomalies",
    "backtest",
    "correlate",
    "cross_validation",
    "impute",
    "incidents",
    "ingest",
    "load_model",
    "monitor",
    "plot",
    "report",
    "retrain",
    "rollback",
    "trim",
    "tsar",
    "versions",
]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module("tsar_dask.visuals.plot")
    if name not in _HOMES:
        raise AttributeError(f"module 'tsar_dask' has no attribute {name!r}")
    return getattr(import_module(f"tsar_dask.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
