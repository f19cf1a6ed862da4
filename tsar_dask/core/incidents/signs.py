"""The scores of one series' rows: for runs without a live reading, and for each view of the live ones."""

from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.incidents.record_loops import LEAST_ROWS, RARE, ROUNDING, record_scores, run_scores, trailing_means
from tsar_dask.core.support.limits import are_counts

SHORT, LONG = 12, 48  # the rows of a view's mean
LEAST_RUNS = {"silent": 3, "zero": 3, "stuck": 5}
SHORT_RUN = 0.5  # the rows that a run is taken to last, in a series that has had none
OTHERS_FAULT = 2.0  # taken off a score that a fault in another series could have caused
LEAST_SPANS = 4  # of history, before a mean is judged
LEAST_LEVEL = 0.1  # in standard deviations
LARGEST = 1e9  # in standard deviations. Beyond it, running sums would lose the other rows


class Series(NamedTuple):
    """Arrays are shaped (rows,)."""

    readings: Array  # NaN where closed or not yet launched, too
    is_due: Array  # whether a reading is expected
    baseline: Array
    scale: Array
    implied: Array | None  # the residuals that the other series suggest
    is_wild: Array  # outside the fit's fences
    is_count: bool
    pause: float  # the rows for which the fit suggests that it may rest at 0
    fitted_rows: int  # those from the first that the model has seen

    @classmethod
    def without_model(cls, readings: Array, is_due: Array) -> "Series":
        """Its first readings, which come before any has a record to pass, give its size."""
        rows, first = len(readings), readings[~np.isnan(readings)][:LEAST_ROWS]
        size, spread = (np.abs(first).mean(), first.std()) if first.any() else (1.0, 0.0)
        return cls(
            readings=readings,
            is_due=is_due,
            baseline=np.zeros(rows),
            scale=np.full(rows, size),
            implied=None,
            is_wild=np.zeros(rows, bool),
            is_count=bool(are_counts(first[None])[0]),
            pause=usual_pause(size / spread) if spread else 0.0,
            fitted_rows=rows,  # so that a departure is measured from its earlier cycles
        )

    @property
    def residuals(self) -> Array:
        return ((self.readings - self.baseline) / self.scale).clip(-LARGEST, LARGEST)

    def at(self, rows: slice) -> "Series":
        return Series(*(each[rows] if isinstance(each, np.ndarray) else each for each in self))  # type: ignore[arg-type]


class View(NamedTuple):
    span: int  # the rows that each score rests on
    scores: Array
    is_of_noise: bool = False


def usual_pause(level: float) -> float:
    """A series that is not negative, and whose mean is that few standard deviations, may be 0 in most rows."""
    return 2 / max(level**2, LEAST_LEVEL**2)


def runs(readings: Array, is_due: Array, pause: float = 0.0) -> dict[str, Array]:
    is_seen = ~np.isnan(readings)
    seen = readings[is_seen]
    is_repeated = np.zeros(len(readings), bool)
    is_repeated[is_seen] = (np.diff(seen, prepend=np.nan) == 0) & (seen != 0)
    marks = {
        "silent": (~is_seen, is_seen | is_due),
        "zero": (readings == 0, is_seen),
        "stuck": (is_repeated, is_seen),
    }
    usual = {kind: SHORT_RUN + pause * (kind == "zero") for kind in marks}
    return {kind: run_scores(*marks[kind], least, usual[kind]) for kind, least in LEAST_RUNS.items()}


def views(series: Series) -> list[View]:
    """Judge the readings, which need no model, and the residuals, which know the seasons."""
    single, short, long, noise = np.zeros((4, len(series.readings)))
    size = series.scale[0]
    unit = max(series.is_count / size, ROUNDING)
    readings = _Line.of((series.readings / size).clip(-LARGEST, LARGEST), series.implied, series.scale / size)
    residuals = _Line.of(series.residuals, series.implied, 1.0)
    for line in (readings, residuals):
        line.score(single, 1, unit)
        line.score(long, LONG, unit)
    residuals.score(short, SHORT, unit)
    if series.implied is not None:  # under clouds that all share, only the others show what a series should read
        _Line(residuals.unshared, residuals.own).score(apart := np.zeros(len(long)), LONG, unit)
        long = np.maximum(long, apart - OTHERS_FAULT)
    jumps = residuals.jumps()
    record_scores(jumps.own, jumps.unshared, 0.0, 1, unit, single)
    readings.jumps().sizes().score(noise, LONG, unit)
    # Until the record is long enough to speak, the fit's stands in.
    young = np.flatnonzero(~np.isnan(series.readings))[:LONG]
    young = young[young >= series.fitted_rows]
    single[young] = np.maximum(single[young], RARE * series.is_wild[young])
    return [View(1, single), View(SHORT, short), View(LONG, long), View(LONG, noise, is_of_noise=True)]


class _Line(NamedTuple):
    own: Array
    unshared: Array  # less what the other series imply

    @classmethod
    def of(cls, own: Array, implied: Array | None, scale: Array | float) -> "_Line":
        return cls(own, own if implied is None else own - scale * implied)

    def jumps(self) -> "_Line":
        return _Line(*(np.diff(each, prepend=np.nan) for each in self))

    def sizes(self) -> "_Line":
        return _Line(*map(np.abs, self))

    def score(self, scores: Array, span: int, unit: float) -> None:
        own, unshared = (trailing_means(each, span) for each in self) if span > 1 else self
        for sign in (1.0, -1.0):
            record_scores(own, unshared, sign, LEAST_SPANS * span, unit / span, scores)
