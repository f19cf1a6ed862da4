"""Simple forecasts from a series' recent rows, for the blend to weigh beside the Gaussian process.

Each is a shape, moved to a recent level. The shape is flat, the baseline, or the same phase of earlier cycles.
Arrays have time on their first axis and cases on their last, so that each operation runs along long contiguous rows.
A rule that lacks the rows that it needs gives NaN.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array

MOST_DIFFERENCES = 96  # that are sampled to measure a size
MOST_MEDIAN_ROWS = 15
MOST_REPEATS = 28


class Cycle(NamedTuple):
    rows: int
    repeats: int  # how many of them are averaged


class Line:
    """Recent rows, shaped (rows, cases). Gaps are filled, but rows before a case's first reading stay NaN."""

    def __init__(self, filled: Array, first: Array) -> None:
        self.filled, self.first = filled, first
        self._sums = np.zeros((len(filled) + 1, filled.shape[1]))
        np.cumsum(np.nan_to_num(filled) if first.any() else filled, axis=0, dtype=float, out=self._sums[1:])

    def at(self, rows: Array) -> Array:
        values = self.filled[np.maximum(rows, 0)]
        values[rows < 0] = np.nan
        return values

    def mean(self, stop: int | Array, width: int) -> Array:
        """Average the `width` rows before each `stop`, as far as there are any."""
        stop = np.maximum(stop, 0)
        start = np.maximum(stop - width, 0)
        count = stop[..., None] - np.maximum(start[..., None], self.first)
        return ((self._sums[stop] - self._sums[start]) / np.where(count > 0, count, np.nan)).astype(np.float32)


class History:
    """Recent values and their baseline, shaped (rows, cases), less a `centre` that keeps float32 precise."""

    def __init__(self, values: Array, baseline: Array, centre: Array, cycles: Sequence[Cycle]) -> None:
        self.values, self.baseline, self.centre, self.cycles = values, baseline, centre, cycles
        self.residuals, self.rows, self.season = values - baseline, len(values), cycles[0].rows
        observed = ~np.isnan(values)
        self.count, self.age = observed.sum(axis=0), observed[::-1].argmax(axis=0)
        first = np.where(self.count > 0, observed.argmax(axis=0), self.rows)
        carried = _carried_forward(self.residuals, observed)
        self.value_line = Line(np.where(observed, values, baseline + carried), first)
        self.residual_line = Line(carried, first)
        self.moment = max(2, round(self.season / 6))  # a few rows

    def forecasts(self, stop: int, steps: Array, baseline: Array) -> dict[str, Array]:
        """Forecast the rows `stop + steps` from those before `stop`. Each result broadcasts to (steps, cases)."""
        values, residuals = self.value_line, self.residual_line
        widths = {"last": 1, "moment": self.moment, "season": self.season, "seasons": 4 * self.season, "all": self.rows}
        rules = {"baseline": baseline}
        for name, width in widths.items():
            rules[f"baseline at {name}"] = baseline + residuals.mean(stop, width)
            rules[f"flat at {name}"] = values.mean(stop, width)
        stride = -(-4 * self.season // MOST_MEDIAN_ROWS)
        rules["median"] = median(values.at(np.arange(stop - 1, stop - 1 - 4 * self.season, -stride)))
        for name, slope in self._slopes(stop).items():
            rules[f"drift of {name}"] = rules["flat at last"] + slope * (steps[:, None] + 1).astype(np.float32)
        for name, cycle in zip(("short", "long"), self.cycles, strict=True):
            rules |= {f"{name} {rule}": each for rule, each in self._cyclic(cycle, stop, steps, baseline).items()}
        # The short cycle over all rows has the least noise, and leaves the level to the other rules.
        lasting = Cycle(self.season, min(self.rows // self.season, MOST_REPEATS))
        return rules | {
            f"lasting {rule}": each for rule, each in self._profiles(lasting, stop, steps, baseline).items()
        }

    def change(self, line: Array, lag: int, width: int) -> Array:
        """Measure the mean absolute change over `lag` rows, within the last `width` rows of values or residuals."""
        rows = np.arange(self.rows - 1, max(self.rows - width, lag) - 1, -1)
        rows = rows[:: (len(rows) // MOST_DIFFERENCES) | 1]  # odd, so as not to keep step with a season
        return mean(np.abs(line[rows] - line[rows - lag]))

    def _slopes(self, stop: int) -> dict[str, Array]:
        line, slopes = self.value_line, {}
        for name, span in {"season": self.season, "seasons": 4 * self.season, "all": self.rows // 2}.items():
            width = max(1, span // 4)
            slopes[name] = (line.mean(stop, width) - line.mean(stop - span, width)) / span
        stride = max(1, self.season // 3)
        slopes["most steps"] = median(np.diff(line.at(stop - 1 - stride * np.arange(13)), axis=0)) / -stride
        return slopes

    def _profiles(self, cycle: Cycle, stop: int, steps: Array, baseline: Array) -> dict[str, Array]:
        values, residuals, (earlier_stops, same_phase) = (
            self.value_line,
            self.residual_line,
            _earlier(cycle, stop, steps),
        )
        profile, shift = (
            mean(values.at(same_phase)),
            values.mean(stop, self.season) - mean(values.mean(earlier_stops, self.season)),
        )
        residual_shape = mean(residuals.at(same_phase)) - residuals.mean(stop, cycle.rows * cycle.repeats)
        return {
            "profile": profile,
            "profile at season": profile + shift,
            "residual profile": baseline + residual_shape + residuals.mean(stop, self.season),
        }

    def _cyclic(self, cycle: Cycle, stop: int, steps: Array, baseline: Array) -> dict[str, Array]:
        values, rules = self.value_line, self._profiles(cycle, stop, steps, baseline)
        earlier_stops, same_phase = _earlier(cycle, stop, steps)
        earlier, profile, level = values.at(same_phase), rules["profile"], values.mean(stop, cycle.rows)
        with np.errstate(all="ignore"):
            gain = (values.mean(stop, self.season) + self.centre) / (
                mean(values.mean(earlier_stops, self.season)) + self.centre
            )
        gain[~((gain > 0.2) & (gain < 5))] = np.nan
        cycles_ahead = (steps[:, None] // cycle.rows + 1).astype(np.float32)
        return rules | {
            "last cycle": earlier[0],
            "last cycle with growth": earlier[0] + (level - values.mean(stop - cycle.rows, cycle.rows)) * cycles_ahead,
            "median profile": median(earlier),
            "profile at moment": profile
            + (values.mean(stop, self.moment) - mean(values.mean(earlier_stops, self.moment))),
            "profile at cycle": profile + (level - values.mean(stop, cycle.rows * cycle.repeats)),
            "scaled profile": profile * gain + self.centre * (gain - 1),
        }


def _earlier(cycle: Cycle, stop: int, steps: Array) -> tuple[Array, Array]:
    """Return where `stop` fell in each earlier cycle, and the rows of each step's phase in those."""
    stops = stop - cycle.rows * np.arange(1, cycle.repeats + 1)
    return stops, stops[:, None] + steps % cycle.rows


def mean(values: Array) -> Array:
    """Average the first axis despite gaps; NaN where there is nothing."""
    gaps = np.isnan(values)
    if len(values) and not gaps.any():
        return values.mean(axis=0)
    count = len(values) - gaps.sum(axis=0, dtype=values.dtype)
    return np.where(gaps, 0, values).sum(axis=0) / np.where(count > 0, count, np.nan)


def median(values: Array) -> Array:
    ordered, count = np.sort(values, axis=0), len(values) - np.isnan(values).sum(axis=0, keepdims=True)
    lower, upper = (np.take_along_axis(ordered, at, axis=0)[0] for at in (np.maximum(count - 1, 0) // 2, count // 2))
    return (lower + upper) / 2


def _carried_forward(values: Array, observed: Array) -> Array:
    if observed.all():
        return values
    latest = np.maximum.accumulate(observed * np.arange(len(values), dtype=np.int32)[:, None], axis=0)
    return np.take_along_axis(values, latest, axis=0)
