"""Getting a model from wherever a user names one."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from tsar_dask.data.grid import TimeLike
from tsar_dask.data.location import Location, PathLike, StorageOptions
from tsar_dask.data.sources import Source
from tsar_dask.model.model import Model
from tsar_dask.model.parameters import Parameters
from tsar_dask.model.predictor import Predictor
from tsar_dask.model.saved.format import is_model, load
from tsar_dask.model.saved.versions import Versions
from tsar_dask.model.wanted import Wanted


def load_model(url: PathLike, storage_options: StorageOptions = None, *, version: int | None = None) -> Model:
    """Load a saved model, or a registry's current version or the one given."""
    registry = Versions(Location.of(url, storage_options))
    if version is not None or registry.state().entry:
        return Model(registry.load(version))
    return Model(load(registry.location))


def holds_model(location: Location) -> bool:
    return is_model(location) or Versions(location).state().entry > 0


def as_model(model: Model | PathLike, storage_options: StorageOptions = None) -> Model:
    return model if isinstance(model, Model) else load_model(model, storage_options)


def parameters_of(model: Model | PathLike, storage_options: StorageOptions = None) -> Parameters:
    """The way for other packages to a model's insides, which are no part of its public members."""
    return as_model(model, storage_options)._parameters


def predictor_of(model: Model) -> Predictor:
    return model._predictor


def forecast_in_pieces(
    model: Model, data: Source, wanted: Wanted, prediction_time: TimeLike | None = None, **options: Any
) -> Iterator[pd.DataFrame]:
    """Yield what `Model.forecast` joins, so that a wide panel's forecast can be written as it is made."""
    ids, groups, read, storage_options = (
        options.pop(name, None) for name in ("ids", "groups", "read", "storage_options")
    )
    return model._request(data, prediction_time, read, storage_options, **options).tables(wanted, ids, groups)
