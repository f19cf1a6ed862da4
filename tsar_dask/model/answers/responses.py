"""How one series responds to one covariate, while all else is as usual."""

from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.covariates.basis import Covariate
from tsar_dask.core.covariates.effects import Conditions
from tsar_dask.data.calendars import calendar_of
from tsar_dask.errors import TsarError, suggestion
from tsar_dask.model.parameters import Parameters

POINTS = 81


class Response(NamedTuple):
    values: Array | list[str]  # of the covariate: numbers, or the names of its levels
    changes: Array  # (values, phases of the season), in the series' units and against the usual value


def response(parameters: Parameters, covariate: str, series: int) -> Response:
    """Each value is held for long, so that its delayed effects have arrived."""
    if covariate not in (names := parameters.settings.varying):
        cure = suggestion(covariate, names) if names else "Fit it with covariates."
        raise TsarError(f"The model has no covariate {covariate!r}. {cure}")
    if not (parameters.effects and parameters.effects.basis.has_ranges):
        raise TsarError(
            "This model's effects are straight lines, with the slopes in `series`. Fit it again for curves."
        )
    at, effects, seasons = names.index(covariate), parameters.effects.take(np.array([series])), parameters.seasons
    basis, rows = effects.basis, np.arange(seasons.rows - effects.basis.season, seasons.rows)
    usual = [_at_line(each, 0.0, centre) for each, centre in zip(basis.covariates, effects.own.centres[0], strict=True)]
    for closing, value in basis.closures:
        if closing != at and usual[closing] == value:  # a shop that is mostly shut still responds when open
            usual[closing] = np.array(np.nan)
    chosen = basis.covariates[at]
    values = np.array(chosen.levels)
    if chosen.is_number:
        values = _at_line(chosen, np.linspace(chosen.low, chosen.high, POINTS), effects.own.centres[0, at])
    calendar = calendar_of(seasons, basis.holidays, rows)
    calendar = calendar._replace(holidays=0 * calendar.holidays, weeks=0 * calendar.weeks)
    baseline = parameters.baselines.take(np.array([series])).mean(seasons.design(rows))

    def expected(value: Array) -> Array:
        held = np.reshape([*usual[:at], value, *usual[at + 1 :]], (-1, 1, 1)).repeat(len(rows), axis=2)
        return effects.adjustment(Conditions.of_all(held, calendar)).applied(baseline)[0]

    changes = np.array([expected(value) for value in values]).reshape(len(values), len(rows)) - expected(usual[at])
    return Response(values if chosen.is_number else [label or "none" for label in chosen.labels], changes)


def _at_line(covariate: Covariate, line: Array | float, centre: float) -> Array:
    """Return the value whose u is `line`; for a flag or a category, the usual one."""
    if not covariate.is_number:
        return np.array(covariate.usual)
    values = (centre if covariate.is_relative and centre == centre else covariate.usual) + covariate.unit * line
    return np.exp(values) if covariate.is_logged else np.array(values)
