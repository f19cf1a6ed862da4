"""Each model forecasts as the release that fitted it did."""

from tsar_dask.model.forecasting.forecaster import Forecaster, OnFailure
from tsar_dask.model.parameters import Parameters
from tsar_dask.model.saved.format2.forecaster import Format2Forecaster
from tsar_dask.model.warnings import warn_of_fallback


def forecaster_for(parameters: Parameters, on_failure: OnFailure = warn_of_fallback) -> Forecaster:
    return (Format2Forecaster if parameters.format_version <= 2 else Forecaster)(parameters, on_failure)
