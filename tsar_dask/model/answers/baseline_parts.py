"""The baseline, split into its level, its seasons, holidays and each covariate."""

from dataclasses import replace

import numpy as np

from tsar_dask.core.arrays import Array, ratio
from tsar_dask.core.baselines.design import combine
from tsar_dask.core.covariates.basis import CALENDAR_KINDS
from tsar_dask.core.covariates.effects import Conditions, Effects
from tsar_dask.data.calendars import calendar_of
from tsar_dask.model.forecasting.inference import Forecast
from tsar_dask.model.forecasting.predictor import Predictor
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.parameters import Parameters


def baseline_parts(predictor: Predictor, inputs: Inputs, rows: slice, forecast: Forecast) -> dict[str, Array]:
    """Return parts shaped (series, rows) that add up to the forecast's baseline.

    A closed time counts as a holiday if it is one and the series is open then in other weeks; or else as seasons.
    """
    parts = _while_open(predictor, inputs, rows, forecast.series)
    closing = forecast.baseline - sum(parts.values())
    design, support = predictor.design(inputs, rows), predictor.parameters.support
    is_holiday = np.zeros(closing.shape, bool)
    if support and design.holidays is not None:
        weekly = support.take(forecast.series).closed_phases()[0]
        is_holiday = design.holidays & ~weekly[:, support.hours.cycles[0].phases_of(design.clock)]
    seasons, holidays = parts["seasons"] + closing * ~is_holiday, parts["holidays"] + closing * is_holiday
    return parts | {"seasons": seasons, "holidays": holidays}


def _while_open(predictor: Predictor, inputs: Inputs, rows: slice, series: Array) -> dict[str, Array]:
    parameters, design = predictor.parameters, predictor.design(inputs, rows)
    baselines, columns = parameters.baselines.take(series), parameters.seasons.columns
    usual = baselines.mean(design)

    def of_terms(*terms: str, first: tuple[int, ...] = ()) -> Array:
        chosen = [*first, *(column for term in terms for column in columns.get(term, ()))]
        return combine(baselines.coefficients[:, chosen], design.mean[:, chosen])

    if parameters.seasons.cells:
        level, holidays = usual * 0 + baselines.coefficients.mean(axis=1, keepdims=True), usual * 0
    else:
        level, holidays = of_terms("trend", first=(0,)), of_terms("holiday", "each_holiday")
    parts = {"level": level, "seasons": usual - level - holidays, "holidays": holidays}
    if not parameters.effects:
        return parts
    effects, conditions = parameters.effects.take(series), inputs.conditions(parameters, rows, series)
    names = [f"effect of {name}" for name in parameters.settings.varying]
    of_weeks, of_holidays, *of_covariates = _shares(effects, conditions, usual)
    parts |= {"seasons": parts["seasons"] + of_weeks, "holidays": holidays + of_holidays}
    return parts | dict(zip(names, of_covariates, strict=True))


def _shares(effects: Effects, conditions: Conditions, usual: Array) -> Array:
    """Divide what the effects change among the weeks, the holidays and each covariate, by their parts of η.

    A product of two covariates counts half for each. On a closed day, the covariate that closes takes all the rest.
    """
    basis, covariates = effects.basis, conditions.covariates[..., conditions.rows]
    halves = np.array([1 / max(len(column.covariates), 1) for column in basis.columns])
    halved = replace(effects, own=replace(effects.own, values=effects.own.values * halves))
    by_calendar = [halved.of_calendar("week", "days"), halved.of_calendar("holiday", "stretch")]
    causes = [*by_calendar, *map(halved.of_covariate, range(len(basis.covariates)))]
    parts = np.stack([each.effect(conditions) for each in causes])
    whole = parts.sum(axis=0)
    always_open = replace(effects, own=replace(effects.own, closes=0 * effects.own.closes))
    if_open = always_open.adjusting(whole, covariates).applied(usual)
    per_unit = np.where(effects.own.units[:, None] > 0, effects.own.units[:, None], usual)
    parts *= np.where(np.abs(whole) > 1e-9, ratio((if_open - usual) * np.sign(whole), np.abs(whole)), per_unit)
    for (at, value), follows in zip(basis.closures, effects.own.closes.T, strict=True):
        closing = if_open * (covariates[at] == value) * follows[:, None]
        parts[2 + at] -= closing
        if_open = if_open - closing
    return parts


def with_calendar_effects(parameters: Parameters, rows: Array, baseline: Array) -> Array:
    """Give all series' baseline, at any rows of the model's grid, the effects of their holidays and weeks."""
    if not parameters.effects or not len(rows):
        return baseline
    effects = parameters.effects.of_calendar(*CALENDAR_KINDS)
    effect = effects.total([], calendar_of(parameters.seasons, effects.basis.holidays, rows), slice(0, len(rows)))
    return effects.adjusting(effect, np.full((len(effects.basis.covariates), *effect.shape), np.nan)).applied(baseline)
