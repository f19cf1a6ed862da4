"""Tests of a window of new readings for the marks of a faulty feed.

A surprise is not enough, since a heat wave is one. Each test asks for a change that the world hardly makes, or for one
that undoing a slip would explain.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.stats import spearmanr

from tsar_dask.core.arrays import Array, observed_median, spans
from tsar_dask.errors import listing

EARLIER = 35  # windows that a new one is compared with: five weeks, where they are days
WEEK = 7
LEAST_EARLIER = 3  # windows, without which a series is not judged
# A factor beyond all earlier sizes and the model's, and the share of series that must show it.
RESCALED = ((2.5, 0.5), (6.0, 0.1))
DEVIATIONS = 4.0  # of a series' own log sizes, which a factor must also exceed
LOST, FOUND, BETTER = 4.0, 2.5, 3.0  # in usual misses, in its own place and in another; and the ratio of the two
MOVED_SHARE = 0.1
FAR, LEAST_MANY = 2.0, 4  # in large misses; and in series
LEAST_SLIP_SHARE = 1 / 8  # of a day. Summer time and holidays move a profile by less
ALIKE = 2.0  # the ratio of two windows' baselines
RARE = 0.1  # the share of windows or cells below which zeros are no habit
LEAST_REPEATED = 20  # cells
LEAST_ACTIVE = 8  # series. All of that many rest by chance once in e⁸ windows


class Finding(NamedTuple):
    series: Array
    what: str  # said of those series
    is_widespread: bool  # and so the feed's fault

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
    def large_miss(self) -> Array:
        """Sparse counts usually miss by nothing, so the usual miss alone would make each sale a surprise."""
        return np.fmax(_quantile(self.earlier_misses, 0.97), self.usual_miss)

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


def findings(window: Window) -> list[Finding]:
    """Return what is wrong with a window, the feed's faults first."""
    if window.earlier.shape[1] < LEAST_EARLIER:
        return []
    rows = window.values.shape[1]
    quarters = [window.at(part) for part in spans(rows, window.day // 4)] if rows >= window.day // 2 >= 8 else []
    tests: list[Callable[[Window], Finding]] = [_repeated, _zeroed, _moved, _slipped, _negated, _rescaled]
    found = [test(window) for test in tests] + [each for each in map(_rescaled, quarters) if each.is_widespread]
    found = [_beyond_chance(each, window) for each in found]
    return sorted((each for each in found if len(each.series)), key=lambda each: not each.is_widespread)


def widespread_factor(factors: Array, judged: int) -> float | None:
    """Return the least change of size that enough of the judged series show."""
    return next((factor for factor, share in RESCALED if np.sum(factors >= factor) >= max(share * judged, 1)), None)


def _beyond_chance(finding: Finding, window: Window) -> Finding:
    """Among many series a few are always off, so those count only if they are far off."""
    far = finding.series[(window.miss > FAR * window.large_miss)[finding.series]]
    is_sure = len(far) == len(finding.series) and window.earlier.shape[1] >= WEEK  # fewer hold no worst day
    is_few = len(finding.series) < min(LEAST_MANY, window.judged.sum() / 2) and not is_sure
    return finding if finding.is_widespread and not is_few else Finding(far, finding.what, False)


def _rescaled(window: Window) -> Finding:
    """A new unit: the size of the readings lies far from all earlier ones and from the model's."""
    size, earlier, expected = (_size(each) for each in (window.values, window.earlier, window.baseline))
    judged = window.judged & (np.fmax.reduce(earlier, axis=1) > 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(np.where(earlier > 0, earlier, np.nan))
        least = np.exp(DEVIATIONS * (_quantile(logs, 0.9) - _quantile(logs, 0.1)) / 2.56)
        usual = observed_median(np.where(earlier > 0, earlier, np.nan))
        large = np.fmax(_quantile(earlier, 0.95), usual)  # the former is 0 where sales are rare
        up = np.where(size > least * usual, size / np.fmax(large, expected), 0.0)
        # Closures on like days excuse a 0, but not a reading that is far too small.
        small = _quantile(np.where(np.where((size == 0)[:, None], window.alike, earlier > 0), earlier, np.nan), 0.05)
        down = np.where(size * least < usual, np.fmin(np.nan_to_num(small), expected) / size, 0.0)
    # A temperature that nears 0 shrinks by any factor, in an ordinary step.
    down[(window.miss < 2 * window.usual_miss) & (down < 100)] = 0.0
    factors = np.where(judged, np.fmax(up, down), 0.0)
    # A few sites may close, so zeros count only as far as a small factor does.
    counted = np.where(size == 0, factors.clip(max=RESCALED[0][0]), factors)
    spread = widespread_factor(counted, judged.sum())
    series = np.flatnonzero(factors >= (spread or RESCALED[-1][0]))
    times = np.sort(size[series] / usual[series])[len(series) // 2] if len(series) else 1.0
    shown = f"{float(f'{times:.2g}'):,g}"
    return Finding(series, f"read about {shown} times as much as usual" if times else "read 0", bool(spread))


def _negated(window: Window) -> Finding:
    better = _miss(-window.values, window.expected)
    judged = window.judged & (window.miss + better > 2 * LOST * window.usual_miss)
    low, high = np.fmin.reduce(window.earlier, axis=(1, 2)), np.fmax.reduce(window.earlier, axis=(1, 2))
    has_crossed = (low * high >= 0) & (window.values * (low + high)[:, None] < 0).any(axis=1)
    # Clouds may spoil the fit of negated readings, but what rests at 0 does not spend the day beyond it.
    turned, rests = -window.values * np.sign(low + high)[:, None], (window.earlier == 0).mean(axis=(1, 2)) > RARE
    is_beyond = ~(turned < 0).any(axis=1) & (np.sum(turned > 0.05 * (high - low)[:, None], axis=1) >= LEAST_MANY)
    fits = (judged & (2 * BETTER * better < window.miss)) | (window.judged & rests & is_beyond)
    series = np.flatnonzero(has_crossed & fits)
    return Finding(series, "have changed their sign", len(series) >= MOVED_SHARE * window.judged.sum())


def _moved(window: Window) -> Finding:
    """Shifted or shuffled columns: series that are far from their own forecasts fit each other's."""
    is_lost = window.judged & (window.miss > np.fmax(LOST * window.usual_miss, window.large_miss))
    lost = np.flatnonzero(is_lost)
    count, best = len(window.values), lost[:0]

    def found(places: Array) -> Array:
        there = _miss(window.values[lost], window.expected[places])
        return lost[(there < FOUND * window.usual_miss[places]) & (BETTER * there < window.miss[lost])]

    if len(lost) >= 2:
        ways = [(lost + shift) % count for shift in (-2, -1, 1, 2)] + _matched(window, lost)
        best = max(map(found, ways), key=len)
    best = best if len(best) >= max(0.6 * len(lost), 2) else best[:0]
    return Finding(best, "read like other series do", len(best) >= MOVED_SHARE * window.judged.sum())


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


def _slipped(window: Window) -> Finding:
    """A wrong time zone: the day's profile fits some hours earlier or later."""
    day, best = window.day, Finding(np.zeros(0, dtype=int), "", False)
    if day < 8 or window.values.shape[1] < day:
        return best
    lost = np.flatnonzero(window.judged & (window.miss > 2 * window.usual_miss))
    for rows in range(-(day // 2), day // 2, max(day // 48, 1)) if 2 * len(lost) >= window.judged.sum() else ():
        if abs(rows) >= LEAST_SLIP_SHARE * day:
            there = _miss(np.roll(window.values[lost], -rows, axis=1), window.expected[lost])
            series = lost[(there < 2 * window.usual_miss[lost]) & (2 * there < window.miss[lost])]
            if len(series) >= max(0.4 * window.judged.sum(), len(best.series) + 1):
                hours = f"{24 * abs(rows) / day:.3g} hours {'late' if rows > 0 else 'early'}"
                best = Finding(series, f"run about {hours}", True)
    return best


def _repeated(window: Window) -> Finding:
    """The last delivery again, or one value throughout, in a feed that has not done so before."""
    lines = np.concatenate([window.values[:, None], window.earlier], axis=1)
    for what, later, sooner in (
        ("repeat the readings before them", lines[:, :-1], lines[:, 1:]),
        ("repeat one value", lines[..., 1:], lines[..., :-1]),
    ):
        telling = ~np.isnan(later + sooner) & (later != 0)
        cells, same = (np.count_nonzero(each, axis=(0, 2)) for each in (telling, telling & (later == sooner)))
        if cells[0] >= LEAST_REPEATED and same[0] >= 0.98 * cells[0] and (same[1:] <= 0.8 * cells[1:]).all():
            return Finding(np.flatnonzero(telling[:, 0].any(axis=1)), what, True)
    return Finding(np.zeros(0, dtype=int), "", False)


def _zeroed(window: Window) -> Finding:
    """Each of many sparse series may read 0, but not all at once."""
    is_seen = ~np.isnan(window.values).all(axis=1)
    alike = 2 * window.alike[is_seen].sum(axis=0) > is_seen.sum()
    active = np.count_nonzero((np.abs(window.earlier[is_seen][:, alike]) > 0).any(axis=2), axis=0)
    is_lively = alike.any() and np.mean(active == 0) < RARE and np.median(active) >= LEAST_ACTIVE
    return Finding(np.flatnonzero(is_seen & is_lively & ~(np.abs(window.values) > 0).any()), "read 0", True)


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
