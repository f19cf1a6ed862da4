"""Recent rows in the form that simple forecasts need: without gaps, and with any mean two look-ups away.

Arrays have time on their first axis and cases on their last, so that each operation runs along contiguous memory.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tsar_dask.core.arrays import Array, ratio
from tsar_dask.core.combination.config import Config
from tsar_dask.core.combination.context import Context
from tsar_dask.core.combination.level_shifts import restated


class Line:
    """Values shaped (rows, cases), of which those before each case's `first` row do not exist."""

    def __init__(self, values: Array, first: Array) -> None:
        self.first = uniform(first)
        self.values = values * (np.arange(len(values))[:, None] >= first) if first.any() else values
        self._sums: dict[int, Array] = {}

    def at(self, rows: Array) -> Array:
        """Look up rows shaped (..., 1 or cases); NaN before the first."""
        return np.where(rows >= self.first, _look_up(self.values, rows), np.nan)

    def mean(self, last: Array, count: int | Array, stride: int = 1) -> Array:
        """Average the rows `last`, `last - stride`, ..., at most `count` of them; NaN if none exists."""
        sums, existing = self._running_sums(stride), ((last - self.first) // stride + 1).clip(0, count)
        total = _look_up(sums, last + stride) - _look_up(sums, last + stride - count * stride)
        total *= ratio(np.ones(1), existing, np.nan)
        return total

    def _running_sums(self, stride: int) -> Array:
        """S[t + stride] = S[t] + values[t], after `stride` rows of zeros."""
        if stride not in self._sums:
            rows, cases = self.values.shape
            sums = np.zeros((-(-rows // stride) + 1, stride, cases))
            sums.reshape(-1, cases)[stride : stride + rows] = self.values
            self._sums[stride] = np.cumsum(sums, axis=0, out=sums).reshape(-1, cases)
        return self._sums[stride]


@dataclass(frozen=True)
class History:
    """Each case's rows up to its own last reading, less that reading, and restated after a level shift."""

    values: Line
    residuals: Line
    baseline: Array  # (rows, cases)
    observed: Array  # (rows, cases): the cells that were no gaps
    last: Array  # (cases,): the last reading
    age: Array  # (cases,): the rows between it and the origin
    gain: Array  # (cases,): what takes the baseline and σ to a new unit, or 1
    is_shifted: Array  # (cases,)

    @classmethod
    def of(cls, context: Context, config: Config) -> Self:
        values, baseline = (np.array(each.T, float, order="C") for each in (context.values, context.past_baseline))
        age = np.isnan(context.values[:, ::-1]).argmin(axis=1)
        if len(late := np.flatnonzero(age)):
            rows = np.arange(len(values))[:, None] - age[late]
            values[:, late] = np.where(rows >= 0, values[rows, late], np.nan)
            baseline[:, late] = baseline[rows.clip(0), late]
        observed = ~np.isnan(values)
        first = observed.argmax(axis=0)
        if len(gappy := np.flatnonzero(~observed.all(axis=0))):
            values[:, gappy] = _filled(values[:, gappy], baseline[:, gappy])
        gain, is_shifted = in_todays_terms(values, baseline, first, config)
        last = values[-1].copy()
        values -= last
        baseline *= gain
        return cls(Line(values, first), Line(values - baseline, first), baseline, observed, last, age, gain, is_shifted)

    @property
    def rows(self) -> int:
        return len(self.observed)

    def change(self, line: Line, lag: int, span: int, most: int) -> Array:
        """Average |x[t] − x[t − lag]| over at most `most` of the last `span` readings; NaN if there is none."""
        rows = np.arange(self.rows - 1, max(self.rows - span, lag) - 1, -1)
        rows = rows[:: (len(rows) // most) | 1]  # odd, so as not to keep step with a season
        counts = self.observed[rows] & (rows[:, None] - lag >= line.first)
        changes = np.abs(line.values[rows] - line.values[rows - lag])
        return ratio(np.einsum("tc,tc->c", changes, counts), counts.sum(axis=0), np.nan)


def in_todays_terms(values: Array, baseline: Array, first: Array, config: Config) -> tuple[Array, Array]:
    """Restate the values in place. Return what takes each case's baseline to their unit, and if it shifted."""
    gain, is_shifted = restated(values, first, config)
    if (grown := gain > 1).any():  # the fit may have seen the new unit already
        gain[grown] = ratio(_travel(values[:, grown]), _travel(baseline[:, grown]), np.inf).clip(1, gain[grown])
    return gain, is_shifted


def uniform(array: Array) -> Array:
    """Keep one case if all are alike, since whole rows are far quicker to look up than cells."""
    return array[..., :1] if (array == array[..., :1]).all() else array


def _look_up(table: Array, rows: Array) -> Array:
    rows = rows.clip(0)
    return table[rows[..., 0]] if rows.shape[-1] == 1 else table.take(rows * table.shape[1] + np.arange(table.shape[1]))


def _filled(values: Array, baseline: Array) -> Array:
    """Carry each reading forward along the baseline, which is damped if it moves more than the readings do."""
    observed = ~np.isnan(values)
    latest = np.maximum(np.maximum.accumulate(observed * np.arange(len(values))[:, None]), observed.argmax(axis=0))
    carried = [_look_up(each, latest) for each in (values, baseline)]
    return carried[0] + ratio(_travel(carried[0]), _travel(carried[1]), 1.0).clip(max=1) * (baseline - carried[1])


def _travel(values: Array) -> Array:
    return np.abs(np.diff(values, axis=0)).sum(axis=0)
