"""The columns of `Basis.expanded`, made one series at a time. A fit uses these, and a forecast does without numba."""

from typing import NamedTuple, Self

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.compiling import borrowing, compiled
from tsar_dask.core.covariates.basis import CALENDAR_KINDS, Basis, Calendar, Factor
from tsar_dask.core.covariates.effects import Effects

KINDS = ("line", "level", "above", "below")
LINE, LEVEL, ABOVE, BELOW = range(len(KINDS))


class Recipe(NamedTuple):
    """How a series' factors are made, and which of them each column multiplies."""

    lines: Array  # (covariates in use, series, all rows)
    start: int  # of the wanted rows
    steps: Array  # (made factors, 4): kind; the line, or else the factor that it is made of; lag; and width
    values: Array  # (made factors,)
    factors: Array  # (factors, wanted rows): room for those that are made, then the calendar's, and last 1
    columns: Array  # (columns, 2)

    @classmethod
    def of(cls, basis: Basis, lines: list[Array], calendar: Calendar, start: int, count: int) -> Self:
        """The wanted rows are the calendar's, and begin at that row of the lines."""
        used = dict.fromkeys(each for column in basis.columns for each in column.factors)
        of_covariates = [each for each in used if each.kind not in CALENDAR_KINDS]
        made = list(dict.fromkeys([*(each.line for each in of_covariates), *of_covariates]))
        given = [each for each in used if each.kind in CALENDAR_KINDS]
        places = {factor: at for at, factor in enumerate([*made, *given])}
        sources = sorted({each.source for each in made})

        def step(factor: Factor) -> tuple[int, ...]:
            source = sources.index(factor.source) if factor.kind == "line" else places[factor.line]
            return KINDS.index(factor.kind), source, factor.lag, factor.width

        stacked = np.empty((len(sources), count, lines[0].shape[1] if lines else 0))
        for at, source in enumerate(sources):
            stacked[at] = lines[source]
        factors = np.ones((len(places) + 1, calendar.waves.shape[1]))
        for factor in given:
            factors[places[factor]] = calendar.line(factor)
        pairs = [[*map(places.get, column.factors), len(places)][:2] for column in basis.columns]
        steps, values = np.array(list(map(step, made)), np.int64), np.array([each.value for each in made], float)
        return cls(stacked, start, steps.reshape(-1, 4), values, factors, np.array(pairs, np.int64).reshape(-1, 2))


def add_columns(effects: Effects, lines: list[Array], calendar: Calendar, rows: slice, totals: Array) -> None:
    """Add each column times its coefficient to `totals`."""
    recipe = Recipe.of(effects.basis, lines, calendar, rows.start, len(totals))
    _add(recipe, np.array(effects.own.values, order="C"), totals)


@compiled
def write_columns(recipe: Recipe, first_series: int, first_column: int, out: Array) -> None:
    """`out` is shaped (series, columns, rows)."""
    for series in range(len(out)):
        _make_factors(recipe, first_series + series)
        for column in range(len(recipe.columns)):
            one, other = recipe.factors[recipe.columns[column, 0]], recipe.factors[recipe.columns[column, 1]]
            line = out[series, first_column + column]
            for row in range(len(line)):
                line[row] = one[row] * other[row]


@compiled
def _add(recipe: Recipe, coefficients: Array, totals: Array) -> None:
    for series in range(len(totals)):
        _make_factors(recipe, series)
        for column in range(len(recipe.columns)):
            one, other = recipe.factors[recipe.columns[column, 0]], recipe.factors[recipe.columns[column, 1]]
            line, coefficient = totals[series], coefficients[series, column]
            for row in range(len(line)):
                line[row] += coefficient * one[row] * other[row]


@borrowing
def _make_factors(recipe: Recipe, series: int) -> None:
    for at in range(len(recipe.steps)):
        (kind, source, lag, width), value, out = recipe.steps[at], recipe.values[at], recipe.factors[at]
        if kind == LINE:
            _moving_mean(recipe.lines[source, series], recipe.start - lag, width, out)
            continue
        line, sign = recipe.factors[source], 1.0 if kind == ABOVE else -1.0
        for row in range(len(out)):
            beyond = sign * (line[row] - value)
            out[row] = (line[row] == value) if kind == LEVEL else 0.0 if beyond < 0 else beyond


@borrowing
def _moving_mean(line: Array, start: int, width: int, out: Array) -> None:
    """Rows beyond the ends of the line repeat those ends."""
    last, total = len(line) - 1, 0.0
    if width == 1:
        for row in range(len(out)):
            out[row] = line[np.uint64(min(max(start + row, 0), last))]
        return
    for row in range(1 - width, len(out)):
        total += line[min(max(start + row, 0), last)]
        if row >= 0:
            out[row] = total / width
            total -= line[min(max(start + row + 1 - width, 0), last)]
