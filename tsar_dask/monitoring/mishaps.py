"""Tests of a window of new readings for the marks of a faulty feed.

A surprise is not enough, since a heat wave is one. Each test asks for a change that the world hardly makes, or for one
that undoing a slip would explain. What a series hardly does is scored by its own record, as for incidents.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.stats import spearmanr

from tsar_dask.core.arrays import Array, observed_median, spans
from tsar_dask.core.incidents.record_loops import LEAST_ROWS, latest_scores
from tsar_dask.errors import listing

EARLIER = 35  # windows that a new one is compared with: five weeks, where they are days
WEEK = 7
LEAST_EARLIER = 3  # windows, without which a series is not judged
# A factor beyond all earlier sizes and the model's, and the share of series that must show it.
RESCALED = ((2.5, 0.5), (6.0, 0.1))
BEYOND_DOUBT = 100.0  # a factor that no record excuses
RARE_WINDOW = 2.5  # the score from which a window is no longer a series' own doing
LOST, FOUND, BETTER = 4.0, 2.5, 3.0  # in usual misses, in its own place and in another; and the ratio of the two
MOVED_SHARE = 0.1
LEAST_MANY = 4  # series, or readings
LEAST_SLIP_SHARE = 1 / 8  # of a day. Summer time and holidays move a profile by less
ALIKE = 2.0  # the ratio of two windows' baselines
HABIT = 0.1  # the share of windows or cells below which zeros are no habit
LEAST_REPEATED = 20  # cells
LEAST_ACTIVE = 8  # series. All of that many rest by chance once in e⁸ windows


class Finding(NamedTuple):
    series: Array
    what: str  # said of those series

    def described(self, names: pd.Index) -> str:
        return f"{len(self.series):,} of {len(names):,} series checked {self.what}: {listing(names[self.series], 3)}"


@dataclass(frozen=True)
class Window:
    """The last axis is the window's rows. Earlier windows lie whole days back, or else rows, the latest first."""

    values: Array  # (series, rows)
    baseline: Array
    earlier: Array  # (series, windows, rows)
    earlier_baseline: Array
    spread: Array  # (series,): each one's standard deviation in the fit
    day: int  # in rows, or 1

    def at(self, rows: slice) -> "Window":
        lines = ("values", "baseline", "earlier", "earlier_baseline")
        return replace(self, **{name: getattr(self, name)[..., rows] for name in lines})

    @cached_property
    def expected(self) -> Array:
        """The baseline, and what the latest windows have added to it."""
        return self.baseline + np.nan_to_num(_lasting(self.earlier - self.earlier_baseline))

    @cached_property
    def earlier_misses(self) -> Array:
        """Of `expected`, shaped (series, windows)."""
        residuals, count = self.earlier - self.earlier_baseline, self.earlier.shape[1]
        return np.stack([_miss(residuals[:, at], _lasting(residuals[:, at + 1 :])) for at in range(count - 1)], 1)

    @cached_property
    def miss_scores(self) -> Array:
        return _scores(self.miss, self.earlier_misses)

    @cached_property
    def usual_miss(self) -> Array:
        """NaN where the earlier windows are too few."""
        misses = self.earlier_misses
        is_known = np.count_nonzero(~np.isnan(misses), axis=1) >= LEAST_EARLIER - 1
        return np.where(is_known & (self.spread > 0), np.fmax(_quantile(misses, 0.6), 0.01 * self.spread), np.nan)

    @cached_property
    def alike(self) -> Array:
        """Mark the earlier windows of which the model expects about as much, so that Sundays speak for Sundays."""
        now, before = np.abs(self.baseline).mean(axis=1, keepdims=True), np.abs(self.earlier_baseline).mean(axis=2)
        floor = 0.2 * before.mean(axis=1, keepdims=True)  # a closed day's baseline is only near 0
        return np.maximum(now, before) + floor <= ALIKE * (np.minimum(now, before) + floor)

    @cached_property
    def miss(self) -> Array:
        return _miss(self.values, self.expected)

    @cached_property
    def judged(self) -> Array:
        return ~np.isnan(self.miss + self.usual_miss)


def finding(window: Window) -> Finding | None:
    """Return what is wrong with the feed in a window. Faults of a few series are incidents, and stop nothing."""
    if window.earlier.shape[1] < LEAST_EARLIER:
        return None
    rows = window.values.shape[1]
    quarters = [window.at(part) for part in spans(rows, window.day // 4)] if rows >= window.day // 2 >= 8 else []
    tests: list[Callable[[Window], Finding | None]] = [_repeated, _zeroed, _moved, _slipped, _negated, _rescaled]
    found = chain((test(window) for test in tests), (_rescaled(each, is_whole=False) for each in quarters))
    return next((each for each in found if each and _is_beyond_chance(each.series, window)), None)


def widespread_factor(factors: Array, judged: int) -> float | None:
    """Return the least change of size that enough of the judged series show."""
    return next((factor for factor, share in RESCALED if np.sum(factors >= factor) >= max(share * judged, 1)), None)


def _is_beyond_chance(series: Array, window: Window) -> bool:
    """Among many series a few are always off, so those count only if they are far beyond their records."""
    if len(series) >= max(min(LEAST_MANY, window.judged.sum() / 2), 1):
        return True
    return len(series) > 0 and window.earlier.shape[1] >= WEEK and all(window.miss_scores[series] >= RARE_WINDOW)


def _scores(latest: Array, earlier: Array) -> Array:
    """Score each series' measure of a window against its earlier ones. Where those are too few, any record will do."""
    is_young = np.count_nonzero(~np.isnan(earlier), axis=1) < LEAST_ROWS
    scores = latest_scores(np.column_stack([earlier[:, ::-1], latest]))
    return np.where(is_young & (latest > np.fmax.reduce(earlier, axis=1)), np.inf, scores)


def _rescaled(window: Window, is_whole: bool = True) -> Finding | None:
    """A new unit: most readings are far larger than ever and than the model's, or all are far smaller."""
    size, earlier, expected = (_size(each) for each in (window.values, window.earlier, window.baseline))
    peak, earlier_peaks = (np.fmax.reduce(np.abs(each), axis=-1) for each in (window.values, window.earlier))
    judged = window.judged & (np.fmax.reduce(earlier, axis=1) > 0)
    # Closures on like days excuse a 0, but not a reading that is far too small.
    is_closure = (peak == 0) & is_whole & (_quantile(np.where(window.alike, earlier, np.nan), 0.05) > 0)
    earlier, earlier_peaks = (np.where(each > 0, each, np.nan) for each in (earlier, earlier_peaks))
    with np.errstate(divide="ignore", invalid="ignore"):
        is_large = _scores(np.log(size), np.log(earlier)) >= RARE_WINDOW
        is_small = _scores(-np.log(np.where(peak > 0, peak, np.nan)), -np.log(earlier_peaks)) >= RARE_WINDOW
        up = size / np.fmax(_quantile(earlier, 0.95), expected)
        down = np.fmin(_quantile(earlier, 0.05), expected) / size
    # A temperature that nears 0 shrinks by any factor in an ordinary step, and so does a price for some hours.
    is_small &= is_whole & (window.miss >= 2 * window.usual_miss)
    # A few sites may close, so zeros count only as far as a small factor does.
    cases = [
        ~judged,
        is_closure & (expected > 0),
        is_large | (up >= BEYOND_DOUBT),
        is_small | (peak > 0) & (down >= BEYOND_DOUBT),
    ]
    factors = np.select(cases, [0.0, RESCALED[0][0], up, down])
    if (least := widespread_factor(factors, judged.sum())) is None:
        return None
    series = np.flatnonzero(factors >= least)
    times = np.sort(size[series] / observed_median(earlier[series]))[len(series) // 2]
    shown = f"{float(f'{times:.2g}'):,g}"
    return Finding(series, f"read about {shown} times as much as usual" if times else "read 0")


def _negated(window: Window) -> Finding | None:
    better = _miss(-window.values, window.expected)
    judged = window.judged & (window.miss + better > 2 * LOST * window.usual_miss)
    low, high = np.fmin.reduce(window.earlier, axis=(1, 2)), np.fmax.reduce(window.earlier, axis=(1, 2))
    has_crossed = (low * high >= 0) & (window.values * (low + high)[:, None] < 0).any(axis=1)
    # Clouds may spoil the fit of negated readings, but what rests at 0 does not spend the day beyond it.
    turned, rests = -window.values * np.sign(low + high)[:, None], (window.earlier == 0).mean(axis=(1, 2)) > HABIT
    is_beyond = ~(turned < 0).any(axis=1) & (np.sum(turned > 0.05 * (high - low)[:, None], axis=1) >= LEAST_MANY)
    # Nor does any series miss far beyond its record by just its own mirror image.
    is_mirrored = (window.miss_scores >= RARE_WINDOW) & (BETTER * better < window.miss)
    fits = (judged & (2 * BETTER * better < window.miss)) | (window.judged & (rests | is_mirrored) & is_beyond)
    series = np.flatnonzero(has_crossed & fits)
    return Finding(series, "have changed their sign") if len(series) >= MOVED_SHARE * window.judged.sum() else None


def _moved(window: Window) -> Finding | None:
    """Shifted or shuffled columns: series that are far from their own forecasts fit each other's."""
    is_lost = window.judged & (window.miss > np.fmax(LOST * window.usual_miss, _quantile(window.earlier_misses, 0.97)))
    lost = np.flatnonzero(is_lost)
    count, best = len(window.values), lost[:0]

    def found(places: Array) -> Array:
        there = _miss(window.values[lost], window.expected[places])
        return lost[(there < FOUND * window.usual_miss[places]) & (BETTER * there < window.miss[lost])]

    if len(lost) >= 2:
        ways = [(lost + shift) % count for shift in (-2, -1, 1, 2)] + _matched(window, lost)
        best = max(map(found, ways), key=len)
    is_widespread = len(best) >= max(0.6 * len(lost), 2, MOVED_SHARE * window.judged.sum())
    return Finding(best, "read like other series do") if is_widespread else None


def _matched(window: Window, lost: Array) -> list[Array]:
    """Give each lost series the place that fits it. A real shock keeps large series large, and gets no such chance."""
    is_seen = ~np.isnan(window.values[lost])
    values = np.where(is_seen, window.values[lost], np.nanmedian(window.values[lost], axis=1, keepdims=True))
    unit = np.median(window.usual_miss[lost])
    readings, expected = (np.arcsinh(each / unit) for each in (values, window.expected[lost]))
    # Cell by cell, a profile that all share would pass for that, so their levels must agree too.
    pairs = [(readings.ravel(), expected.ravel()), (readings.mean(axis=1), expected.mean(axis=1))]
    if all(np.ptp(one) == 0 or np.ptp(other) == 0 or spearmanr(one, other)[0] > 0.5 for one, other in pairs):
        return []
    return [lost[linear_sum_assignment(cdist(readings, expected, "sqeuclidean"))[1]]]


def _slipped(window: Window) -> Finding | None:
    """A wrong time zone: the day's profile fits some hours earlier or later."""
    day, best = window.day, Finding(np.zeros(0, dtype=int), "")
    if day < 8 or window.values.shape[1] < day:
        return None
    lost = np.flatnonzero(window.judged & (window.miss > 2 * window.usual_miss))
    for rows in range(-(day // 2), day // 2, max(day // 48, 1)) if 2 * len(lost) >= window.judged.sum() else ():
        if abs(rows) >= LEAST_SLIP_SHARE * day:
            there = _miss(np.roll(window.values[lost], -rows, axis=1), window.expected[lost])
            series = lost[(there < 2 * window.usual_miss[lost]) & (2 * there < window.miss[lost])]
            if len(series) >= max(0.4 * window.judged.sum(), len(best.series) + 1):
                hours = f"{24 * abs(rows) / day:.3g} hours {'late' if rows > 0 else 'early'}"
                best = Finding(series, f"run about {hours}")
    return best


def _repeated(window: Window) -> Finding | None:
    """The last delivery again, or one value throughout, in a feed that has not done so before."""
    lines = np.concatenate([window.values[:, None], window.earlier], axis=1)
    for what, later, sooner in (
        ("repeat the readings before them", lines[:, :-1], lines[:, 1:]),
        ("repeat one value", lines[..., 1:], lines[..., :-1]),
    ):
        telling = ~np.isnan(later + sooner) & (later != 0)
        cells, same = (np.count_nonzero(each, axis=(0, 2)) for each in (telling, telling & (later == sooner)))
        if cells[0] >= LEAST_REPEATED and same[0] >= 0.98 * cells[0] and (same[1:] <= 0.8 * cells[1:]).all():
            return Finding(np.flatnonzero(telling[:, 0].any(axis=1)), what)
    return None


def _zeroed(window: Window) -> Finding:
    """Each of many sparse series may read 0, but not all at once."""
    is_seen = ~np.isnan(window.values).all(axis=1)
    alike = 2 * window.alike[is_seen].sum(axis=0) > is_seen.sum()
    active = np.count_nonzero((np.abs(window.earlier[is_seen][:, alike]) > 0).any(axis=2), axis=0)
    is_lively = alike.any() and np.mean(active == 0) < HABIT and np.median(active) >= LEAST_ACTIVE
    return Finding(np.flatnonzero(is_seen & is_lively & ~(np.abs(window.values) > 0).any()), "read 0")


def _lasting(residuals: Array) -> Array:
    return observed_median(residuals[:, :LEAST_EARLIER].mT)


def _miss(values: Array, expected: Array) -> Array:
    """A quantile, so that a few wild cells do not count, and yet the day of a series that rests by night does."""
    return _quantile(np.abs(values - expected), 0.7)


def _size(values: Array) -> Array:
    """Return the median size of the readings that are not 0; 0 if all are, and NaN if there are none."""
    sizes = observed_median(np.where(values == 0, np.nan, np.abs(values)))
    return np.where(np.isnan(sizes) & (values == 0).any(axis=-1), 0.0, sizes)


def _quantile(values: Array, share: float) -> Array:
    """Of the last axis' observed cells; NaN where there are none."""
    places = np.round(share * (np.count_nonzero(~np.isnan(values), axis=-1, keepdims=True) - 1)).astype(int)
    return np.take_along_axis(np.sort(values, axis=-1), places, axis=-1)[..., 0]
