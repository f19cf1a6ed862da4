"""Getting a model from wherever a user names one."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from tsar_dask.data.grid import TimeLike
from tsar_dask.data.location import Location, PathLike, StorageOptions
from tsar_dask.data.sources import Source
from tsar_dask.data.store.documents import ROOT
from tsar_dask.model.answers.query import Query
from tsar_dask.model.forecasting.predictor import Predictor
from tsar_dask.model.forecasting.request import Request
from tsar_dask.model.forecasting.wide import WideRequest
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.model import Model
from tsar_dask.model.parameters import Parameters
from tsar_dask.model.saved.format import is_model, load
from tsar_dask.model.saved.parts import SavedParts
from tsar_dask.model.saved.versions import Versions


def load_model(url: PathLike, storage_options: StorageOptions = None, *, version: int | None = None) -> Model:
    """Load a saved model, or a registry's current version or the one given."""
    registry = Versions(Location.of(url, storage_options))
    if version is not None or registry.state().entry:
        return Model(registry.load(version))
    return Model(load(registry.location))


def holds_model(location: Location) -> bool:
    with location.unless_a_file():
        return is_model(location) or Versions(location).state().entry > 0
    return False


def as_model(model: Model | PathLike, storage_options: StorageOptions = None) -> Model:
    return model if isinstance(model, Model) else load_model(model, storage_options)


def parameters_of(model: Model | PathLike, storage_options: StorageOptions = None) -> Parameters:
    """The way for other packages to a model's insides, which are no part of its public members."""
    return as_model(model, storage_options)._parameters


def predictor_of(model: Model) -> Predictor:
    return model._forecaster


def request_of(model: Model, data: Source, prediction_time: TimeLike | None = None, **options: Any) -> Request:
    """Take the arguments of `Model.forecast` that say what is known, so that its pieces can be written as they come."""
    read, storage_options = options.pop("read", None), options.pop("storage_options", None)
    return model._request(data, prediction_time, read, storage_options, **options)


def saved_request(
    url: PathLike, data: Sequence[str], prediction_time: TimeLike | None, query: Query, **options: Any
) -> Request:
    """A very wide model stays where it is, if the data is one store. A table is read by the help of all its series."""
    storage_options, choices = options["storage_options"], dict(options)
    read, plan = choices.pop("read"), choices.pop("plan")
    del choices["storage_options"]
    if (
        query.goes_by_blocks(plan, choices)
        and len(data) == 1
        and (Location.of(data[0], storage_options) / ROOT).is_file()
    ):
        registry = Versions(Location.of(url, storage_options))
        if parts := SavedParts.open(registry.current_folder() if registry.state().entry else registry.location):
            given: dict[str, Any] = {"takes_new_series": choices["new_series"] is not False, "names": parts.names}
            opened = partial(Inputs.open, data=data, read=read, storage_options=storage_options, **given)
            return WideRequest.of_parts(parts, opened, prediction_time, **choices)
    return request_of(load_model(url, storage_options), data, prediction_time, query=query, **options)
