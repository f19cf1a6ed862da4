"""Choosing a basis from a sample of series: how to read each covariate, and which columns to try."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array, has_variation, observed_mean, observed_median, ratio
from tsar_dask.core.covariates.basis import EMPTY, FIRST_LABEL, Calendar, Column, Covariate, Factor
from tsar_dask.core.covariates.config import Learning


class Given(NamedTuple):
    """What the data says of a covariate."""

    name: str
    is_past: bool
    labels: Mapping[float, str]  # by code; none if it holds only numbers
    skips_zeros: bool = False  # the table had no rows for readings of 0, so a blank there says nothing

    def label(self, level: float) -> str:
        return "" if level == EMPTY else self.labels.get(level, f"{level:g}")


def described(given: Given, values: Array, readings: int, season: int, learning: Learning) -> Covariate:
    """`values` are shaped (series, rows), and are gaps wherever the series has none of its `readings`."""
    lacking = 1 - np.count_nonzero(np.isfinite(values)) / max(readings, 1)
    return replace(_by_kind(given, values, readings, season, learning), lacking=float(lacking))


def _by_kind(given: Given, values: Array, readings: int, season: int, learning: Learning) -> Covariate:
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if not len(levels):
        return Covariate(given.name, given.is_past, is_number=False, usual=0.0)
    if given.labels or levels[-1] >= FIRST_LABEL or set(levels) <= {0, 1}:
        has_words, is_ticked = levels[-1] >= FIRST_LABEL, levels.tolist() == [1]
        may_be_empty = (has_words or is_ticked) and counts.sum() < (1 - learning.empty_share) * readings
        if may_be_empty:
            levels, counts = np.r_[EMPTY if has_words else 0, levels], np.r_[readings - counts.sum(), counts]
        kept = levels[np.sort(np.argsort(-counts, kind="stable")[: learning.most_levels])].tolist()
        labels = tuple(map(given.label, kept))
        category = Covariate(given.name, given.is_past, is_number=False, usual=float(levels[counts.argmax()]))
        return replace(category, levels=tuple(kept), labels=labels, may_be_empty=bool(may_be_empty))

    values = np.where(_is_wild(values, levels, counts, learning), np.nan, values)
    means = np.where(np.isnan(values).all(axis=1), np.nan, observed_mean(values))
    is_relative = np.nanstd(means) > learning.relative_spread * np.nanstd(values - means[:, None])
    is_logged = is_relative and np.nanmin(values) > 0
    covariate = Covariate(given.name, given.is_past, True, 0.0, bool(is_logged), bool(is_relative))
    centres = centres_of(covariate, values)[:, None]
    covariate = replace(covariate, usual=float(np.nanmean(centres)))
    line = covariate.standardized(values, centres)
    # What is left of a constant is rounding.
    spread = float(np.nanstd(line))
    unit = spread if spread > 1e-9 * abs(covariate.usual) else max(abs(covariate.usual), 1.0)
    line = np.round(line / unit, 6)
    anomalies = np.nan_to_num(line[:, season:] - line[:, :-season] if season > 1 else line)
    persistence = ratio(np.sum(anomalies[:, 1:] * anomalies[:, :-1]), np.sum(anomalies**2))
    low, high = float(np.nanmin(line)), float(np.nanmax(line))
    return replace(covariate, unit=unit, low=low, high=high, persistence=float(persistence.clip(0, 1)))


def centres_of(covariate: Covariate, values: Array) -> Array:
    """Return each series' median of a number, or of its logarithm; NaN if it has none."""
    medians = observed_median(
        np.where(np.isfinite(values) & ((values > 0) | (not covariate.is_logged)), values, np.nan)
    )
    return np.log(medians) if covariate.is_logged else medians


def _is_wild(values: Array, levels: Array, counts: Array, learning: Learning) -> Array:
    """The usual range is that of the events in a covariate that mostly rests, as rain does."""
    resting, others = levels[counts.argmax()], np.where(counts == counts.max(), 0, counts)
    others = others if others.any() else counts
    low, high = levels[np.searchsorted(np.cumsum(others), np.array([0.1, 0.9]) * others.sum())]
    low, high = min(low, resting), max(high, resting)
    if low > 0:  # prices of different items may differ by any factor
        is_sunk = values < min(low - learning.wild_ranges * (high - low), 0)
        values, low, high = np.log(np.maximum(values, low)), np.log(low), np.log(high)
        return is_sunk | (values > high + np.log1p(learning.wild_ranges * (1 - np.exp(low - high))) + (high - low) / 2)
    return np.abs(values - (low + high) / 2) > (learning.wild_ranges + 0.5) * (high - low)


def main_factors(at: int, covariate: Covariate) -> list[Factor]:
    if covariate.is_number:
        return [Factor("line", at)]
    # A flag that was always on may yet be turned off, and one that was always off turned on.
    levels = {0.0, 1.0} if covariate.is_flag else covariate.levels
    return [Factor("level", at, level) for level in sorted(levels) if level != covariate.usual]


def columns_to_try(
    covariates: tuple[Covariate, ...],
    lines: list[Array],
    calendar: Calendar,
    season: int,
    rows_per_day: float,
    learning: Learning,
) -> Iterator[Column]:
    """`lines` hold each number's u. Past covariates get no column here, since only their delays can count."""
    known = [(at, each) for at, each in enumerate(covariates) if not each.is_past]
    waves = [Factor("wave", wave) for wave in range(len(calendar.waves))]
    for at, covariate in known:
        mains = main_factors(at, covariate)
        yield from (Column(f"{at} main", (factor,)) for factor in mains)
        if covariate.is_number:
            if _quick_share(lines[at], max(season, 2)) > learning.least_quick_share:
                yield from _curves(at, lines[at], waves, rows_per_day, learning)
        elif len(covariate.levels) > 1:
            for lag in (-1, 1):
                yield from (Column(f"{at} lag {lag}", (factor._replace(lag=lag),)) for factor in mains)
            if len(mains) <= 3:
                yield from (Column(f"{at} by time", (factor, wave)) for factor in mains for wave in waves)
    moving = ((at, each) for at, each in known if has_variation(lines[at].ravel()))
    varied = [mains for at, each in moving if len(mains := main_factors(at, each)) == 1]
    for (one,), (other,) in combinations(varied[: learning.most_paired], 2):
        yield Column(f"{one.source} by {other.source}", (one, other))


def _quick_share(lines: Array, reach: int) -> float:
    """Return the share of variance within a few rows. Curves of a number that only creeps would fit any trend."""
    bends = lines[:, reach:-reach] - (lines[:, : -2 * reach] + lines[:, 2 * reach :]) / 2
    jitter = np.diff(lines, 2) / 2
    return float(
        ratio(max(observed_mean(np.square(each).ravel()) for each in (bends, jitter)), np.array(np.nanvar(lines)))
    )


def _curves(at: int, line: Array, waves: list[Factor], rows_per_day: float, learning: Learning) -> Iterator[Column]:
    values = line[np.isfinite(line)]
    distinct, straight = np.unique(values), Factor("line", at)

    def hinges(shares: tuple[float, ...], width: int = 1) -> list[Factor]:
        """They point away from the median, so that the straight line has the slope there."""
        knots = np.quantile(values, shares, method="nearest")
        if len(distinct) <= learning.most_discrete and shares is learning.knots:
            knots = distinct
        inner = (knot for knot in np.unique(knots).tolist() if distinct[0] < knot < distinct[-1])
        return [Factor("above" if knot >= np.median(values) else "below", at, knot, 0, width) for knot in inner]

    yield from (Column(f"{at} curve", (hinge,)) for hinge in hinges(learning.knots))
    coarse = hinges(learning.coarse_knots)
    yield from (Column(f"{at} by time", (straight, wave)) for wave in waves)
    if rows_per_day > 1:
        yield from (Column(f"{at} curve by time", (hinge, wave)) for hinge in coarse for wave in waves)
    for lag in (-1, 1):
        yield Column(f"{at} lag {lag}", (straight._replace(lag=lag),))
    spans = [hours / 24 for hours in learning.mean_hours] if rows_per_day > 1 else learning.mean_days
    for width in sorted({round(days * rows_per_day) for days in spans} - {0, 1, 2}):
        factors = [straight._replace(width=width), *hinges(learning.coarse_knots, width)]
        yield from (Column(f"{at} mean {width}", (factor,)) for factor in factors)


def calendar_columns(calendar: Calendar) -> Iterator[Column]:
    """A holiday itself, the days before it and the days after it each have their own prior. So has each week."""
    yield from (Column(f"week {week}", (Factor("week", week),)) for week in range(len(calendar.weeks)))
    yield from (Column(f"days {kind}", (Factor("days", kind),)) for kind in range(len(calendar.days)))
    count, distances, _ = calendar.holidays.shape
    for holiday, place in np.ndindex(count, distances):
        distance = place - distances // 2
        group = f"holiday {holiday} {np.sign(distance) * min((abs(distance) + 1) // 2, 2)}"
        yield Column(group, (Factor("holiday", holiday, lag=place),))
    for holiday, place in np.ndindex(calendar.stretches.shape[:2]):
        yield Column(f"holiday {holiday} stretches", (Factor("stretch", holiday, lag=place),))
    # What only closes an office changes nothing on a weekend.
    for holiday in range(count * len(calendar.weekdays)):
        itself = Factor("holiday", holiday, lag=distances // 2)
        yield Column(f"{'named' if holiday else 'any'} holiday on a weekday", (itself, Factor("weekday", 0)))
