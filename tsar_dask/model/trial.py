"""A fit checks its own parameters and one forecast, before anyone relies on them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.data.notes import warn
from tsar_dask.errors import TsarError
from tsar_dask.model.finite import is_finite, require_finite
from tsar_dask.model.forecasting.forecaster import Forecaster
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.parameters import Parameters

TRIED_SERIES, TRIED_ROWS = 64, 1024
LEAST_REGULARIZATION = 1e-3  # a part of a kernel may be singular where the whole is not


def trial_input(layers: Array) -> Array:
    """Keep the last rows of the first series, which stand in for all, so that the trial need not read them again."""
    return layers[:, :TRIED_SERIES, -TRIED_ROWS:].copy()


def checked(parameters: Parameters, recent: Array) -> Parameters:
    """Return a model that forecasts: this one, or else its plain model. `recent` is from `trial_input`."""
    check_numbers(parameters)
    if is_finite(parameters.combination) and _forecasts(parameters, recent):
        return parameters
    warn(
        "The learned combination gives forecasts that are not finite, so this model is the baseline and the Gaussian "
        "process alone, as with adapt=False. Look for extreme readings, and fit again."
    )
    return checked(replace(parameters, combination=None), recent)


def check_numbers(parameters: Parameters) -> None:
    """Refuse a plain model that has a number that is not finite. Fences and the centres of covariates may."""
    own = (*parameters.baselines.arrays().values(), parameters.stats.spread)
    if effects := parameters.effects:
        own += (effects.own.values, effects.own.variances, effects.own.means, effects.own.units, effects.own.slopes)
    require_finite("baseline", parameters.names, *own)
    shared = (parameters.kernel, parameters.smoother, parameters.errors)
    if not all(map(is_finite, (*shared, np.array(parameters.tuning.interval_multipliers)))):
        raise TsarError("The model's kernel is not finite. Fit again, with a larger regularization.")


def _forecasts(parameters: Parameters, recent: Array) -> bool:
    """Tell whether the combination forecasts the first series. If nothing does, raise."""
    series, rows = np.arange(recent.shape[1]), recent.shape[2]
    chosen = parameters.tuning.chosen
    chosen = chosen | {"regularization": max(chosen["regularization"], LEAST_REGULARIZATION)}
    first = replace(parameters.take(series), tuning=replace(parameters.tuning, chosen=chosen))
    failures: list[pd.Index] = []
    forecaster = Forecaster(first, on_failure=failures.append)
    window = forecaster.condition(Inputs.in_memory(first, recent, series, first.seasons.rows - rows), rows - 1)
    list(forecaster.forecasts(window, series, forecaster.future, has_spread=True))
    return not failures
