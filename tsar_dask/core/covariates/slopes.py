"""One number for each series and covariate: how much a lasting rise of the covariate by 1 changes the series."""

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean, ratio
from tsar_dask.core.covariates.basis import Calendar, Covariate
from tsar_dask.core.covariates.column_loops import add_columns
from tsar_dask.core.covariates.effects import Adjustment, Effects

NUDGE = 0.05  # of a number's u, to either side


def average_slopes(effects: Effects, values: Array, covariates: Array, calendar: Calendar) -> tuple[Adjustment, Array]:
    """Return the adjustment of all rows, and the slopes over those with a reading, shaped (series, covariates).

    A category's slope is the change from its usual value to the others, on average.
    """
    basis, own, rows = effects.basis, effects.own, slice(0, values.shape[1])
    lines = basis.lines(covariates, own.centres)
    whole = effects.total(lines, calendar, rows, add_columns)
    adjustment = effects.adjusting(whole, covariates)
    counts = ~np.isnan(usual := adjustment.removed(values))
    shares, level = ratio(counts, counts.sum(axis=1, keepdims=True)), observed_mean(usual)
    gains = shares * np.where(own.units[:, None] > 0, own.units[:, None], level[:, None] * adjustment.gain)

    slopes, multiplies = np.zeros(own.centres.shape), ~(own.units[:, None] > 0)
    for at, covariate in enumerate(basis.covariates):
        of_covariate_alone = effects.of_covariate(at)

        def part(line: Array, at: int = at, of_covariate_alone: Effects = of_covariate_alone) -> Array:
            return of_covariate_alone.total([*lines[:at], line, *lines[at + 1 :]], calendar, rows, add_columns)

        if covariate.is_number:
            per_unit = covariate.unit * np.exp(
                np.nan_to_num(_centres(covariate, own.centres[:, at])) * covariate.is_logged
            )
            slopes[:, at] = np.sum(gains * (part(lines[at] + NUDGE) - part(lines[at] - NUDGE)), axis=1) / (
                2 * NUDGE * per_unit
            )
            continue
        start, ends = _from_and_to(covariate)
        given, means = part(lines[at]), []
        for value in (start, *ends):
            change = part(np.full((1, rows.stop), value))
            change -= given
            means.append(np.einsum("st,st->s", gains, np.exp(change, out=change, where=multiplies)))
        slopes[:, at] = np.mean(means[1:], axis=0) - means[0]
    for (at, value), follows in zip(basis.closures, own.closes.T, strict=True):
        if not basis.covariates[at].is_number and (levels := _from_and_to(basis.covariates[at])) == (0, [1]):
            slopes[:, at] = np.where(follows > 0, level * (1 if value == levels[0] else -1), slopes[:, at])
    return adjustment, slopes


def _centres(covariate: Covariate, own: Array) -> Array:
    return own if covariate.is_relative else np.full(len(own), covariate.usual)


def _from_and_to(covariate: Covariate) -> tuple[float, list[float]]:
    if covariate.is_flag:
        return 0, [1]
    return covariate.usual, [level for level in covariate.levels if level != covariate.usual] or [covariate.usual]
