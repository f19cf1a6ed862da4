"""A fit checks its own parameters and one forecast, before anyone relies on them."""

from dataclasses import replace

import numpy as np

from tsar_dask.core.process.kernel import Kernel, Shapes
from tsar_dask.data.notes import warn
from tsar_dask.data.panel import Panel
from tsar_dask.errors import TsarError
from tsar_dask.model.finite import is_finite, require_finite
from tsar_dask.model.inputs import Inputs
from tsar_dask.model.parameters import Parameters
from tsar_dask.model.predictor import Predictor, UnusableCombination

TRIED_SERIES = 64
TRIED_SCORES = (-2.0, 0.0, 2.0)
LEAST_REGULARIZATION = 1e-3  # a part of a kernel may be singular where the whole is not


def checked(parameters: Parameters, panel: Panel) -> Parameters:
    """Return a model that forecasts: this one, or else its plain model."""
    check_numbers(parameters)
    if parameters.combination is None or is_finite(parameters.combination):
        try:
            _try_forecast(parameters, panel)
            return parameters
        except UnusableCombination:
            pass
    warn(
        "The learned combination gives forecasts that are not finite, so this model is the baseline and the Gaussian "
        "process alone, as with adapt=False. Look for extreme readings, and fit again."
    )
    _try_forecast(plain := replace(parameters, combination=None), panel)
    return plain


def check_numbers(parameters: Parameters) -> None:
    """Refuse a plain model that has a number that is not finite. Fences and the means of covariates may."""
    own = (*parameters.baselines.arrays().values(), parameters.stats.spread, parameters.effects.slopes)
    require_finite("baseline", parameters.names, *own)
    shared = (parameters.kernel, parameters.smoother, parameters.errors)
    if not all(map(is_finite, (*shared, np.array(parameters.tuning.interval_multipliers)))):
        raise TsarError("The model's kernel is not finite. Fit again, with a larger regularization.")


def _try_forecast(parameters: Parameters, panel: Panel) -> None:
    """The first series stand in for all, so that the trial's cost does not grow with the panel."""
    series, kernel = np.arange(min(len(panel.names), TRIED_SERIES)), parameters.kernel
    chosen = parameters.tuning.chosen
    chosen = chosen | {"regularization": max(chosen["regularization"], LEAST_REGULARIZATION)}
    shapes = kernel.shapes and Shapes(kernel.shapes.numbers[series], kernel.shapes.scales[series])
    own_lags = kernel.own_lags if shapes else kernel.own_lags[series]
    first = replace(
        parameters,
        settings=parameters.settings.for_other_series(),
        names=parameters.names[series],
        kernel=Kernel(kernel.directions[series], kernel.factor_lags, own_lags, shapes),
        tuning=replace(parameters.tuning, chosen=chosen),
        **{name: getattr(parameters, name).take(series) for name in ("stats", "fences", "baselines", "effects")},
    )
    predictor = Predictor(first, falls_back=False)
    predictor.infer(predictor.condition(Inputs(panel, series, 0), panel.rows - 1), series, TRIED_SCORES)
