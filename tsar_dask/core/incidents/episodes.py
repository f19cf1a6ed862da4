"""From a series' scores to its incidents. Whether one has started, or is over, never depends on later rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean, ratio
from tsar_dask.core.incidents.record_loops import trailing_means
from tsar_dask.core.incidents.signs import LONG, SHORT, Series, View, runs, views

QUIET_ROWS = 24  # without a high score, after which the next one is another incident
LONGEST_SPIKE = 3
MOST_GROWTH = 4.0  # of a departure. A spike within a shift should not pass for all of it
RETURN_ROWS, RETURN_VARIANCES = 1.5, 12.0  # the evidence that a departure has ended
EARLIER_CYCLES = 3
LEAST_DISTINCT = 2.5  # times the earlier cycles' own departures


class Timing(NamedTuple):
    settling_rows: int  # after which a shift is the series' new level
    cycle: int  # the rows of a week, or of the season that there is


@dataclass
class Incident:
    start: int  # the first row that shows it
    end: int  # its last row
    over: int  # the first row that shows that it has ended; the number of rows while it is open
    kind: str
    score: float


def incidents_of(series: Series, threshold: float, timing: Timing) -> list[Incident]:
    by_kind = runs(series.readings, series.is_due, series.pause)
    dead = [each for kind, scores in by_kind.items() for each in _runs(kind, scores, threshold)]
    dead.sort(key=lambda each: each.start)
    readings = series.readings.copy()
    for each, following in zip(dead, [*dead[1:], None], strict=False):
        _cut_short(each, following.start if following else len(readings))
        readings[each.start : each.over] = np.nan
    live = _departures(series._replace(readings=readings), threshold, timing, dead)
    return sorted(_joined(live, dead, series.readings), key=lambda each: each.start)


def goes_on(readings: Array, start: int, open_until: int, timing: Timing) -> bool:
    """Tell, without a model, whether a departure that was open at one row is so at the last."""
    if start < timing.cycle or len(readings) - start > timing.settling_rows:
        return False
    earliest = max(start - max(EARLIER_CYCLES * timing.cycle, LONG), 0)
    departures = readings[earliest:] - _profile(readings, start, np.arange(earliest, len(readings)), timing.cycle)
    before, sizes = np.split(departures, [start - earliest])
    # The weather and the seasons move a series away from its earlier cycles too.
    usual = np.sqrt(observed_mean(trailing_means(before, min(len(sizes), LONG, timing.cycle)) ** 2))
    if abs(observed_mean(sizes)) < LEAST_DISTINCT * usual:
        return False
    shapes = np.ones(len(sizes)), np.nan_to_num(readings[start:] - sizes)
    return any(_Fit.of(sizes, shape, open_until + 1 - start, np.zeros(())).over == len(sizes) for shape in shapes)


def _runs(kind: str, scores: Array, threshold: float) -> list[Incident]:
    if scores.max() < threshold:
        return []
    edges = np.flatnonzero(np.diff(scores >= threshold, prepend=False, append=False)).reshape(-1, 2)

    def end(start: int, stop: int) -> int:
        """The score stands still in rows that are not judged, such as closed ones."""
        return start + int(scores[start:stop].argmax()) if stop < len(scores) else stop - 1

    return [Incident(start, end(start, stop), stop, kind, scores[stop - 1]) for start, stop in edges.tolist()]


def _cut_short(incident: Incident, row: int) -> None:
    incident.end, incident.over = min(incident.end, row - 1), min(incident.over, row)


def _departures(series: Series, threshold: float, timing: Timing, dead: list[Incident]) -> list[Incident]:
    """Each high score that no earlier incident accounts for starts a new one."""
    seen = views(series)
    scores = np.array([view.scores for view in seen])
    found: list[Incident] = []
    departure, last_high = None, -np.inf
    for row in np.flatnonzero(scores.max(axis=0) >= threshold).tolist():
        view = seen[np.argmax(scores[:, row] >= threshold)]
        reach = row - view.span - QUIET_ROWS
        is_echo = any(each.start <= row and each.over > reach for each in dead)
        if found and (last_high >= reach or (departure and departure.is_return(row, reach))):
            found[-1].score = max(found[-1].score, scores[:, row].max())
            if departure is None and view.is_of_noise:
                found[-1].end, found[-1].over = row, row + 1
        elif not is_echo:
            departure = None if view.is_of_noise else _Departure.of(series, row, view, timing)
            end, over, kind = departure.outline if departure else (row, row + 1, "noise")
            found.append(Incident(row, end, over, kind, scores[:, row].max()))
        last_high = row
    return found


class _Departure(NamedTuple):
    """How far the residuals lie from their level before an incident."""

    first: int  # the row at which the view that showed it begins
    sizes: Array  # from that row on
    outline: tuple[int, int, str]  # the incident's end, when it is over, and its kind

    @classmethod
    def of(cls, series: Series, start: int, view: View, timing: Timing) -> "_Departure":
        first, stop = max(start + 1 - view.span, 0), min(start + timing.settling_rows, len(series.readings))
        earliest = max(first - max(view.span, SHORT), 0)
        part = series.at(slice(earliest, stop))
        if first < series.fitted_rows and first >= 2 * timing.cycle:
            # A model that was fitted on a fault has learned part of it.
            profile = _profile(series.readings, first, np.arange(earliest, stop), timing.cycle)
            part = part._replace(baseline=profile, scale=np.ones(len(profile)), implied=None)
        residuals = part.residuals if part.implied is None else part.residuals - part.implied
        before, after = np.split(residuals, [first - earliest])
        level, shown = observed_mean(before), start - first + 1
        most = MOST_GROWTH * np.fmax.reduce(np.abs(after[:shown] - level), initial=0)
        sizes, noise = (after - level).clip(-most, most), observed_mean((before - level) ** 2)
        shapes = {"shift": np.ones(len(sizes)), "scale": (part.baseline / part.scale)[first - earliest :]}
        fits = {kind: _Fit.of(sizes, shape, shown, noise) for kind, shape in shapes.items()}
        kind = max(fits, key=lambda kind: fits[kind].gain)
        over = first + max(fit.over for fit in fits.values())
        end = over - 1 if over == stop else first + fits[kind].end
        is_brief = end - first < LONGEST_SPIKE
        return cls(first, sizes, (end, over, "spike" if is_brief else kind))

    def is_return(self, row: int, reach: int) -> bool:
        """Tell whether a high score at that row only marks the way back."""
        _, over, _ = self.outline
        if over <= row:
            return over > reach
        so_far = self.sizes[: row - self.first + 1]
        return bool(abs(so_far[-1]) < abs(observed_mean(so_far)) / 2)


def _profile(readings: Array, first: int, rows: Array, cycle: int) -> Array:
    """Return what the cycles before row `first` suggest for some rows."""
    count = min(first // cycle, max(EARLIER_CYCLES, SHORT // cycle))
    earlier = readings[first - count * cycle : first].reshape(count, cycle).T
    by_phase = np.where(np.isnan(earlier).all(axis=1), observed_mean(earlier.ravel()), observed_mean(earlier))
    return by_phase[(rows - first) % cycle]


class _Fit(NamedTuple):
    gain: float  # the squares that it explains
    end: int
    over: int

    @classmethod
    def of(cls, sizes: Array, shape: Array, shown: int, noise: Array) -> "_Fit":
        """Fit a multiple of a shape to the rows up to each end. It is over once longer fits explain clearly less."""
        is_seen, sizes = ~np.isnan(sizes), np.nan_to_num(sizes)
        gains = ratio(np.cumsum(sizes * shape) ** 2, np.cumsum(is_seen * shape**2))
        gains[: shown - 1] = 0
        best = np.maximum.accumulate(gains)
        ends = np.maximum.accumulate(np.where(gains == best, np.arange(len(gains)), 0))
        counts = np.cumsum(is_seen)[ends]
        scatter = np.maximum(ratio(np.cumsum(sizes**2)[ends] - best, counts), noise)
        margin = RETURN_ROWS * ratio(best, counts) + RETURN_VARIANCES * scatter
        is_over = gains < np.maximum(best / 2.5, best - margin)
        over = int(is_over.argmax()) if is_over.any() else len(sizes)
        return cls(best[over - 1], max(int(gains[:over].argmax()), shown - 1), over)


def _joined(live: list[Incident], dead: list[Incident], readings: Array) -> list[Incident]:
    """A meter that drops to 0 shows as a departure first. That and its run are one incident, which keeps the start."""
    for run in dead:
        others = np.flatnonzero(np.abs(readings[: run.start] - readings[run.start]) > 0)
        first = run.start if run.kind == "silent" else others.max(initial=-1) + 1
        early = [each for each in live if first <= each.start < run.start]
        live = [each for each in live if each not in early]
        for each in live:
            if each.start < run.start:
                _cut_short(each, run.start)
        run.start = min(each.start for each in [run, *early])
        run.score = max(each.score for each in [run, *early])
    return [*live, *dead]
