"""Numbers that mark a gap, such as -999. They repeat exactly, and lie far from all else in their series."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, spans
from tsar_dask.data.evidence import Interpretation, named, settle
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions, option
from tsar_dask.data.panel import Values, Wide

Pieces = Callable[[], Iterable[tuple[Array, Array]]]  # yields cells, as their series' codes and their values

NINES = [8888, 88888, *(10**digits - 1 for digits in range(3, 10))]
NINES += [10**digits - part for digits in range(3, 6) for part in (0.1, 0.01)]
TYPE_LIMITS = [2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1, 1e20, 1e30, 9.969209968386869e36, 3.4028235e38]
USUAL_MARKS = np.array([*NINES, *TYPE_LIMITS, *np.negative([99, 99.9, 99.99, 888, *NINES, *TYPE_LIMITS])])
FIRST_LOOK = 1 << 13  # cells of each piece
QUICK_LOOK, WHOLE_LOOK, LEAST_ROWS = 1 << 17, 1 << 25, 32  # of a source that stays where it is
MOST_SUSPECTS = 8
FAR, VERY_FAR = 2.5, 10  # times the size of all else
LEAST_REPEATS, LEAST_SHARE, LEAST_OTHERS = 5, 0.02, 10  # for a number that is no usual mark


def find_marks(pieces: Pieces, count: int, layer: str, options: ReadOptions, notes: Notes) -> list[float]:
    """Return the marks in the values of `count` series, or in one covariate, with those that earlier files had."""
    if "none" in options.missing:
        return []
    marks = list((options.habit("marks") or {}).get(layer, ()))
    if suspects := [each for each in _suspects(pieces()) if each not in marks]:
        survey = _Survey(np.array([*suspects, *marks]), pieces(), count)
        marks += [each for at, each in enumerate(suspects) if survey.is_mark(at, layer)]
    if marks:
        notes.tell(f"Marks read as gaps in {layer}: {', '.join(f'{mark:g}' for mark in marks)}")
        notes.habits["marks"] = {**notes.habits.get("marks", {}), layer: marks}
    return marks


def without_marks(wide: Wide, is_fitted: bool, options: ReadOptions, notes: Notes) -> Wide:
    """Have the marks in a source that stays where it is read as gaps.

    Its last rows stand in for all, unless it is in memory and `is_fitted`, which reads them all anyway.
    """
    count, rows = len(wide.names), len(wide.times)

    def screened(layer: str, values: Any) -> Values:
        is_at_hand = isinstance(getattr(values, "array", None), np.ndarray)
        cells = WHOLE_LOOK if is_fitted and is_at_hand else QUICK_LOOK
        chunk_width, chunk_height = values.chunks
        height = min(max(cells // count, LEAST_ROWS, chunk_height), rows)
        start = -(-(rows - height) // chunk_height) * chunk_height  # of a chunk, so that no more are read than needed
        width, most = (max(each // height // chunk_width, 1) * chunk_width for each in (QUICK_LOOK, cells))

        def pieces() -> Iterator[tuple[Array, Array]]:
            for part in spans(min(most, count), width):
                codes = np.arange(part.start, part.stop).repeat(rows - start)
                yield codes, values.read(part, slice(start, rows)).ravel()

        marks = find_marks(pieces, count, layer, options, notes)
        return replace(values, sentinels=[*values.sentinels, *marks])

    covariates = {name: each if name in wide.labels else screened(name, each) for name, each in wide.covariates.items()}
    return replace(wide, values=screened("value", wide.values), covariates=covariates)


def _is_usual(values: Array) -> Array:
    """A mark may have been through 32 bits. Long rows of nines would come out as round numbers, which are none."""
    rounded = USUAL_MARKS[(np.abs(USUAL_MARKS) < 1e7) | (np.abs(USUAL_MARKS) > 1e10)].astype(np.float32)
    return np.isin(values, np.r_[USUAL_MARKS, rounded, 9.96921e36])


def _suspects(pieces: Iterable[tuple[Array, Array]]) -> list[float]:
    """Look at the least and the greatest value of each series."""
    samples = [_sample(*piece) for piece in pieces if len(piece[1])]
    if not samples:
        return []
    codes, values = map(np.concatenate, zip(*samples, strict=True))
    series = pd.factorize(codes)[0]
    low, high = _extremes(series, values, series.max(initial=-1) + 1)
    is_extreme = (values == low[series]) | (values == high[series])
    inner_low, inner_high = _extremes(series, np.where(is_extreme, np.nan, values), len(low))
    series, values = series[is_extreme], values[is_extreme]
    is_apart = _lies_apart(values, inner_low[series], inner_high[series], VERY_FAR)
    is_usual = _is_usual(values)
    distinct, counts = np.unique(values[np.isfinite(values) & (is_usual | is_apart)], return_counts=True)
    ranks = np.where(_is_usual(distinct), counts + len(values), counts * (counts >= LEAST_REPEATS))
    return [float(distinct[at]) for at in np.argsort(-ranks)[:MOST_SUSPECTS] if ranks[at]]


def _sample(codes: Array, values: Array) -> tuple[Array, Array]:
    """Take some cells at random, and the two ends of the range, where even a rare mark shows."""
    if len(values) <= FIRST_LOOK:
        return codes, values
    ends = [np.argmax(values == end.reduce(values)) for end in (np.fmin, np.fmax)]
    picks = np.r_[np.random.default_rng(0).integers(len(values), size=FIRST_LOOK), ends]
    return codes[picks], values[picks]


def _extremes(series: Array, values: Array, count: int) -> tuple[Array, Array]:
    low, high = np.full((2, count), np.nan)
    np.fmin.at(low, series, values)
    np.fmax.at(high, series, values)
    return low, high


def _lies_apart(values: Array, low: Array, high: Array, factor: float) -> Array:
    """A negative number beside none but positive ones is apart too, unless it is small."""
    with np.errstate(over="ignore"):
        is_far = np.abs(values) > factor * np.maximum(np.abs(low), np.abs(high))
    return (is_far | ((values <= -99) & (low >= 0))) & (low < high)


class _Survey:
    """For each series: how often it has each suspect, and the range and the number of its other readings."""

    def __init__(self, suspects: Array, pieces: Iterable[tuple[Array, Array]], count: int) -> None:
        self.suspects, self.repeats = suspects, np.zeros((len(suspects), count), dtype=np.int32)
        self.opposites = np.zeros(len(suspects), dtype=np.int64)
        (self.low, self.high), self.others = np.full((2, count), np.nan), np.zeros(count, dtype=np.int64)
        for series, values in pieces:
            is_other = np.isfinite(values)
            for suspect, repeats in zip(suspects, self.repeats, strict=True):
                np.add.at(repeats, series[is_hit := values == suspect], 1)
                is_other &= ~is_hit
            self.opposites += [np.count_nonzero(values == -suspect) for suspect in suspects]
            series, values = series[is_other].astype(np.intp), values[is_other]
            np.fmin.at(self.low, series, values)
            np.fmax.at(self.high, series, values)
            np.add.at(self.others, series, 1)

    def is_mark(self, at: int, layer: str) -> bool:
        suspect, is_usual = self.suspects[at], _is_usual(self.suspects)[at]
        holders = np.flatnonzero(self.repeats[at])
        # A series that shows too little by itself, as in one night's file, is held against all.
        shows_range = self.low[holders] < self.high[holders]
        low = np.where(shows_range, self.low[holders], np.fmin.reduce(self.low))
        high = np.where(shows_range, self.high[holders], np.fmax.reduce(self.high))
        is_apart = _lies_apart(suspect, low, high, FAR if is_usual else VERY_FAR)
        if is_usual and suspect < 0:
            is_apart |= ~(low < high) & ~(low < 0)
        repeats, apart = self.repeats[at].sum(), self.repeats[at, holders[is_apart]].sum()
        if suspect < 0 and self.opposites[at] > repeats:  # refunds of a price
            is_reading = True
        elif is_usual:
            is_reading = 2 * apart <= repeats or (suspect > 0 and repeats == 1)
        else:
            is_frequent = repeats >= max(LEAST_REPEATS, LEAST_SHARE * self.others[holders].sum())
            # Rare large orders beside small whole numbers are ordinary.
            is_varied = (high - low >= LEAST_OTHERS).all() or (high % 1 > 0).any()
            is_reading = apart < repeats or not (is_frequent and is_varied and shows_range.all())
        chosen = settle(
            f"In {layer}, the number {suspect:g} comes {repeats:,} times, far from the other readings. It",
            [
                Interpretation("mark", meaning="a mark for a gap", cure=option("missing", f"{suspect:.15g}")),
                Interpretation("reading", meaning="a reading", cure=option("missing", "none")),
            ],
            named("reading" if is_reading else None),
            named("mark" if is_usual and apart == repeats else None),
        )
        return chosen.name == "mark"
