"""Simple forecasts, which the combination weighs beside the Gaussian process.

Each forecasts y[t + h] from the rows up to t, and gives NaN if it lacks the rows that it needs. b is the baseline and
r = y − b. s is the short cycle, such as a day, and S the long one, such as a week. ȳ(w) is the mean of the last w rows.
ŷ(p) is the profile: the mean of y at the phase of t + h, over the latest cycles of length p.

Saved models call candidates by name. To change a formula, add it under a new name.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tsar_dask.core.arrays import Array, ratio
from tsar_dask.core.combination.config import Config, Cycle
from tsar_dask.core.combination.history import History


@dataclass(frozen=True)
class Targets:
    """Forecasts to be made from a history. Arrays are shaped (targets, 1 or cases)."""

    history: History
    config: Config
    origin: Array  # t
    lead: Array  # h
    baseline: Array  # b[t + h]

    def level(self, width: int | Array) -> Array:
        return self.history.values.mean(self.origin, width)

    def residual_level(self, width: int) -> Array:
        return self.history.residuals.mean(self.origin, width)

    def slope(self, half: Array) -> Array:
        """Between the means of the last `half` rows and of those before them."""
        return 2 * (self.level(half) - self.level(2 * half)) / half

    def phase(self, cycle: Cycle) -> Array:
        """Return the latest row that has the target's phase."""
        return self.origin + 1 + (self.lead - 1) % cycle.rows - cycle.rows

    def profile(self, cycle: Cycle) -> Array:
        return self.history.values.mean(self.phase(cycle), cycle.repeats, cycle.rows)

    def earlier_level(self, cycle: Cycle, width: int) -> Array:
        """Average ȳ(width) over the origin's like in the profile's cycles."""
        levels = self.history.values.mean(_going_back(self.origin - cycle.rows, cycle.repeats, cycle.rows), width)
        return ratio(np.nansum(levels, axis=0), np.count_nonzero(levels == levels, axis=0), np.nan)

    @cached_property
    def last(self) -> Array:
        return self.history.values.at(self.origin)

    @cached_property
    def known_rows(self) -> Array:
        return self.origin + 1 - self.history.values.first

    @cached_property
    def drifting_rows(self) -> Array:
        """h, but no slope is followed for longer than the history that showed it."""
        return np.minimum(self.lead, self.known_rows)


Candidate = Callable[[Targets], Array]
CANDIDATES: dict[str, Candidate] = {}


def candidate(function: Candidate) -> Candidate:
    CANDIDATES[function.__name__] = function
    return function


def forecasts(targets: Targets) -> Array:
    """Shaped (candidates, targets, cases). The last value stands in for a candidate that has no forecast."""
    stacked = np.stack(np.broadcast_arrays(*(CANDIDATES[name](targets) for name in targets.config.candidates)))
    np.copyto(stacked, targets.last, where=np.isnan(stacked))
    return stacked


@candidate
def baseline(at: Targets) -> Array:
    """b[t + h]; after a level shift, moved by r̄(all)."""
    history = at.history
    return at.baseline + np.where(history.is_shifted, at.residual_level(history.rows), -history.last)


@candidate
def baseline_from_last(at: Targets) -> Array:
    """b[t + h] + r[t]"""
    return at.baseline + at.history.residuals.at(at.origin)


@candidate
def baseline_from_season(at: Targets) -> Array:
    """b[t + h] + r̄(s)"""
    return at.baseline + at.residual_level(at.config.season)


@candidate
def baseline_with_drift(at: Targets) -> Array:
    """b[t + h] + r̄(s) + (h + s/2) times the slope of r between the last two spans."""
    span, season = at.config.span, at.config.season
    slope = (at.residual_level(span) - at.history.residuals.mean(at.origin - span, span)) / span
    return baseline_from_season(at) + (at.drifting_rows + season / 2) * np.nan_to_num(slope)


@candidate
def residual_profile(at: Targets) -> Array:
    """b[t + h] + r̂(s) − r̄(all) + r̄(s), with the profile over all whole cycles."""
    season = at.config.season
    repeats = max(at.history.rows // season, 1)
    profile = at.history.residuals.mean(at.phase(at.config.short), repeats, season)
    return baseline_from_season(at) + profile - at.residual_level(season * repeats)


@candidate
def naive(at: Targets) -> Array:
    """y[t]"""
    return at.last


@candidate
def overall_mean(at: Targets) -> Array:
    """ȳ(all)"""
    return at.level(at.history.rows)


@candidate
def span_median(at: Targets) -> Array:
    """The median of evenly spaced rows of the last span."""
    stride = -(-at.config.span // at.config.median_rows)
    return _median(at.history.values.at(_going_back(at.origin, at.config.span // stride, stride)))


@candidate
def drift(at: Targets) -> Array:
    """y[t] + h times the slope between the means of the two halves of all rows."""
    return at.last + at.drifting_rows * at.slope(np.maximum(at.known_rows // 2, 1))


@candidate
def steady_drift(at: Targets) -> Array:
    """The same, times the square of the share of that slope which the last eighth of the rows has kept."""
    overall, recent = at.slope(np.maximum(at.known_rows // 2, 1)), at.slope(np.maximum(at.known_rows // 16, 2))
    return at.last + at.drifting_rows * overall * ratio(recent * overall, overall**2).clip(0, 1) ** 2


@candidate
def recent_drift(at: Targets) -> Array:
    """y[t] + h (y[t] − y[t − s]) / s"""
    season = at.config.season
    return at.last + at.drifting_rows * (at.last - at.history.values.at(at.origin - season)) / season


@candidate
def median_drift(at: Targets) -> Array:
    """y[t] + h times the median of the latest slopes, each over a third of a season."""
    stride = max(at.config.season // 3, 1)
    earlier = at.history.values.at(_going_back(at.origin, at.config.median_rows + 1, stride))
    return at.last + at.drifting_rows * _median(earlier[:-1] - earlier[1:]) / stride


@candidate
def seasonal_naive(at: Targets) -> Array:
    """y at the latest row with the target's phase in s."""
    return at.history.values.at(at.phase(at.config.short))


@candidate
def median_profile(at: Targets) -> Array:
    """ŷ(s), with the median in place of the mean."""
    cycle = at.config.short
    return _median(at.history.values.at(_going_back(at.phase(cycle), cycle.repeats, cycle.rows)))


@candidate
def profile_from_moment(at: Targets) -> Array:
    """ŷ(s) + ȳ(moment) − what that was in the profile's cycles."""
    cycle, moment = at.config.short, at.config.moment
    return at.profile(cycle) + at.level(moment) - at.earlier_level(cycle, moment)


@candidate
def long_seasonal_naive(at: Targets) -> Array:
    """y at the latest row with the target's phase in S."""
    return at.history.values.at(at.phase(at.config.long))


@candidate
def long_seasonal_drift(at: Targets) -> Array:
    """That, plus the last cycle's growth of ȳ(s) for each cycle ahead."""
    rows, season = at.config.long.rows, at.config.season
    growth = at.level(season) - at.history.values.mean(at.origin - rows, season)
    return long_seasonal_naive(at) + growth * ((at.drifting_rows - 1) // rows + 1)


@candidate
def long_median_profile(at: Targets) -> Array:
    """ŷ(S), with the median in place of the mean."""
    cycle = at.config.long
    return _median(at.history.values.at(_going_back(at.phase(cycle), cycle.repeats, cycle.rows)))


@candidate
def long_profile_from_last(at: Targets) -> Array:
    """ŷ(S) + y[t] − what that was in the profile's cycles."""
    cycle = at.config.long
    return at.profile(cycle) + at.last - at.earlier_level(cycle, 1)


@candidate
def long_profile_scaled(at: Targets) -> Array:
    """ŷ(S) times ȳ(s) over what that was in the profile's cycles; or plus their difference, if that is absurd."""
    cycle, season, zero = at.config.long, at.config.season, -at.history.last
    profile, level, earlier = at.profile(cycle), at.level(season), at.earlier_level(cycle, season)
    gain = ratio(level - zero, earlier - zero, np.nan)
    is_plausible = (gain < at.config.most_gain) & (gain > 1 / at.config.most_gain)
    return np.where(is_plausible, zero + gain * (profile - zero), profile + level - earlier)


def _going_back(rows: Array, count: int, stride: int) -> Array:
    return rows - stride * np.arange(count)[:, None, None]


def _median(values: Array) -> Array:
    """Along the first axis, despite gaps; far quicker than np.nanmedian."""
    ordered, count = np.sort(values, axis=0), len(values) - np.isnan(values).sum(axis=0, keepdims=True)
    lower, upper = (np.take_along_axis(ordered, at, axis=0)[0] for at in (np.maximum(count - 1, 0) // 2, count // 2))
    return (lower + upper) / 2
