"""Forecast and fill in very wide time series with gaps. The names listed here are the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tsar_dask.errors import TsarError, TsarWarning
from tsar_dask.version import __version__

if TYPE_CHECKING:
    from tsar_dask.model.model import Model
    from tsar_dask.operations import plot
    from tsar_dask.operations.backtest import backtest
    from tsar_dask.operations.correlate import correlate
    from tsar_dask.operations.impute import impute
    from tsar_dask.operations.ingest import ingest
    from tsar_dask.operations.registry import load_model, rollback, versions
    from tsar_dask.operations.report import report
    from tsar_dask.operations.retrain import retrain
    from tsar_dask.operations.trim import trim
    from tsar_dask.pipeline.api import tsar

# Imported on first use, so that a process that only predicts never loads Dask or numba.
_HOMES = {
    "Model": "model.model",
    "backtest": "operations.backtest",
    "correlate": "operations.correlate",
    "impute": "operations.impute",
    "ingest": "operations.ingest",
    "load_model": "operations.registry",
    "report": "operations.report",
    "retrain": "operations.retrain",
    "rollback": "operations.registry",
    "trim": "operations.trim",
    "tsar": "pipeline.api",
    "versions": "operations.registry",
}

__all__ = [
    "Model",
    "TsarError",
    "TsarWarning",
    "__version__",
    "backtest",
    "correlate",
    "impute",
    "ingest",
    "load_model",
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
        return import_module("tsar_dask.operations.plot")
    if name not in _HOMES:
        raise AttributeError(f"module 'tsar_dask' has no attribute {name!r}")
    return getattr(import_module(f"tsar_dask.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
