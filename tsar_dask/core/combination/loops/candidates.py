"""The candidates of one case, at some targets. `candidates.py` in the package above has their formulas."""

from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.combination.loops.lines import (
    LONG_SUMS,
    RESIDUAL_SUMS,
    RESIDUALS,
    SHORT_RESIDUAL_SUMS,
    SHORT_SUMS,
    VALUE_SUMS,
    VALUES,
    at,
    mean,
)
from tsar_dask.core.compiling import inlined

# In the order in which `forecasts` writes them.
NAMES = (
    *("span_median", "median_drift", "median_profile", "long_median_profile"),
    *("baseline", "baseline_from_last", "baseline_from_season", "baseline_with_drift", "residual_profile"),
    *("naive", "overall_mean", "drift", "recent_drift", "seasonal_naive", "profile_from_moment"),
    *("long_seasonal_naive", "long_seasonal_drift", "long_profile_from_last", "long_profile_scaled", "steady_drift"),
)
ORIGIN, LEAD, SHORT_PHASE, LONG_PHASE = range(4)  # the rows that describe targets
MOST_MEDIAN_TERMS = 9

Three = tuple[float, float, float]


class Spans(NamedTuple):
    """The constants of `Config` that candidates need."""

    rows: int
    season: int
    repeats: int
    long: int
    long_repeats: int
    moment: int
    span: int
    median_rows: int
    most_gain: float


class Case(NamedTuple):
    first: int
    last: float
    is_shifted: bool


@inlined
def aim(targets: Array, target: int, origin: int, lead: int, spans: Spans) -> None:
    targets[ORIGIN, target], targets[LEAD, target] = origin, lead
    for phase, cycle in ((SHORT_PHASE, spans.season), (LONG_PHASE, spans.long)):
        targets[phase, target] = origin + 1 + (lead - 1 if lead <= cycle else (lead - 1) % cycle) - cycle


@inlined
def forecasts(lines: Array, case: Case, spans: Spans, targets: Array, baselines: Array, count: int, out: Array) -> None:
    """Write the first `count` targets' candidates to `out`, shaped (NAMES, targets)."""
    first, (rows, season, repeats, long, long_repeats, moment, span, median_rows, most_gain) = case.first, spans
    stride, slope_stride, cycles = -(-span // median_rows), max(season // 3, 1), max(rows // season, 1)
    known, last, level, residual, overall = -1 << 40, 0.0, 0.0, 0.0, 0.0
    earlier = from_last = from_moment = residual_slope = slope = recent_slope = growth = centre = moved = 0.0
    span_median = median_slope = steady_slope = 0.0
    for target in range(count):
        origin, lead, baseline = targets[ORIGIN, target], targets[LEAD, target], baselines[target]
        if origin != known:  # a forecast's targets share all of this
            known, last, level = origin, at(lines, VALUES, first, origin), _level(lines, first, origin, season)
            residual, overall = _residual(lines, first, origin, season), _level(lines, first, origin, rows)
            residual_slope = (
                _residual(lines, first, origin, span) - _residual(lines, first, origin - span, span)
            ) / span
            slope = _slope(lines, first, origin, max((origin + 1 - first) // 2, 1))
            late_slope = _slope(lines, first, origin, max((origin + 1 - first) // 16, 2))
            steady_slope = slope * min(late_slope / slope, 1.0) ** 2 if late_slope * slope > 0 else 0.0
            recent_slope = (last - at(lines, VALUES, first, origin - season)) / season
            growth = level - _level(lines, first, origin - long, season)
            centre = _residual(lines, first, origin, season * cycles)
            moved = _residual(lines, first, origin, rows) if case.is_shifted else -case.last
            from_moment = _level(lines, first, origin, moment) - _earlier(lines, first, origin, season, repeats, moment)
            from_last = last - mean(lines, LONG_SUMS, first, origin - long, long_repeats, long)
            earlier = _earlier(lines, first, origin, long, long_repeats, season)
            span_median = _median(lines, first, origin, span // stride, stride, False)
            median_slope = _median(lines, first, origin, median_rows, slope_stride, True)
        phase = targets[SHORT_PHASE, target]
        long_phase = targets[LONG_PHASE, target]
        drifting = min(lead, origin + 1 - first)
        long_naive = at(lines, VALUES, first, long_phase)
        long_profile = mean(lines, LONG_SUMS, first, long_phase, long_repeats, long)
        gain = (level + case.last) / (earlier + case.last)
        is_plausible = earlier + case.last > 0 and 1 / most_gain < gain < most_gain

        out[0, target] = span_median
        out[1, target] = last + drifting * median_slope / slope_stride
        out[2, target] = _median(lines, first, phase, repeats, season, False)
        out[3, target] = _median(lines, first, long_phase, long_repeats, long, False)
        out[4, target] = baseline + moved
        out[5, target] = baseline + at(lines, RESIDUALS, first, origin)
        out[6, target] = baseline + residual
        out[7, target] = baseline + residual + (drifting + season / 2) * _or(residual_slope, 0.0)
        out[8, target] = baseline + residual + mean(lines, SHORT_RESIDUAL_SUMS, first, phase, cycles, season) - centre
        out[9, target] = last
        out[10, target] = overall
        out[11, target] = last + drifting * slope
        out[12, target] = last + drifting * recent_slope
        out[13, target] = at(lines, VALUES, first, phase)
        out[14, target] = mean(lines, SHORT_SUMS, first, phase, repeats, season) + from_moment
        out[15, target] = long_naive
        out[16, target] = long_naive + growth * (1 if drifting <= long else (drifting - 1) // long + 1)
        out[17, target] = long_profile + from_last
        out[18, target] = (
            gain * (long_profile + case.last) - case.last if is_plausible else long_profile + level - earlier
        )
        out[19, target] = last + drifting * steady_slope
    for place in range(len(out)):
        for target in range(count):
            out[place, target] = _or(out[place, target], out[9, target])


@inlined
def _or(value: float, otherwise: float) -> float:
    return value if value == value else otherwise


@inlined
def _level(lines: Array, first: int, last: int, width: int) -> float:
    return mean(lines, VALUE_SUMS, first, last, width, 1)


@inlined
def _slope(lines: Array, first: int, last: int, half: int) -> float:
    return 2 * (_level(lines, first, last, half) - _level(lines, first, last, 2 * half)) / half


@inlined
def _residual(lines: Array, first: int, last: int, width: int) -> float:
    return mean(lines, RESIDUAL_SUMS, first, last, width, 1)


@inlined
def _earlier(lines: Array, first: int, origin: int, cycle: int, repeats: int, width: int) -> float:
    total, count = 0.0, 0
    while count < repeats and origin - (count + 1) * cycle >= first:
        count += 1
        total += _level(lines, first, origin - count * cycle, width)
    return total / count


@inlined
def _median(lines: Array, first: int, last: int, terms: int, stride: int, is_slope: bool) -> float:
    """Take the median of at most nine values, or of their differences, going back from `last`; NaN if none exists.

    Lacking terms are +∞ and −∞ by turns. Where that leaves one +∞ too many, it gives the lower of the two middle
    values, and −∞ in its place the upper. No comparison decides what is done next, so none is mispredicted.
    """
    reach = last - first - stride * is_slope
    present = terms if reach >= (terms - 1) * stride else max(reach // stride + 1, 0)

    def term(back: int) -> float:
        if back >= present:
            return -np.inf if back % 2 else np.inf
        later = lines[VALUES, np.uint64(last - back * stride)]
        return later - lines[VALUES, np.uint64(last - (back + 1) * stride)] if is_slope else later

    one, two = _sorted(term(0), term(1), term(2)), _sorted(term(3), term(4), term(5))
    lower = _middle(one, two, _sorted(term(6), term(7), term(8)))
    return lower if present % 2 else (lower + _middle(one, two, _sorted(term(6), term(7), -np.inf))) / 2


@inlined
def _middle(one: Three, two: Three, three: Three) -> float:
    """The median of nine values, given as sorted threes."""
    highest_low, lowest_high = _sorted(one[0], two[0], three[0])[2], _sorted(one[2], two[2], three[2])[0]
    return _sorted(highest_low, _sorted(one[1], two[1], three[1])[1], lowest_high)[1]


@inlined
def _sorted(one: float, two: float, three: float) -> Three:
    low, high = (one if one < two else two), (one if one > two else two)
    lesser = high if high < three else three
    return (low if low < three else three), (low if low > lesser else lesser), (high if high > three else three)
