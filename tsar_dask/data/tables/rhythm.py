"""Whether rows that are merged into periods are events, such as sales, or readings that come at a regular step."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.data.grid import DAY, Grid, microseconds
from tsar_dask.data.steps import infer_grid
from tsar_dask.data.tables.absent import are_counts_without_zeros, ask_about_absent
from tsar_dask.data.zones import wall_clock, zone_name

LEAST_STEPS = 8  # between readings, for their rhythm to become a habit
JITTER = 0.12  # of a step; also the difference between months
LEAST_STEADY = 0.4  # the share of a regular series' steps that are its usual one
MOSTLY_STEADY, LEAST_HOLED = 0.75, 0.1  # the same, below which a series has holes; and the share of such series
LEAST_REPEATED, LEAST_ON_GRID = 0.05, 0.9
LEAST_CYCLES = {7 * DAY: 2, DAY: 3}  # from which times without readings are a rest
SELDOM = 0.25


@dataclass(frozen=True)
class Rhythm:
    """A store keeps it among its habits, since one night's file shows too little."""

    are_events: bool
    cadence: Grid | None = None  # of regular readings
    is_exact: bool = True  # or else they jitter about it
    cycle: int = DAY  # a day or a week,
    rests: list[int] = field(default_factory=list)  # and where in it all readings stop, start again, and so on
    share: float = 1.0  # of a period's times on the cadence, at which most series have a reading
    shares: dict[str, float] = field(default_factory=dict)  # the same for the other series
    closed_days: list[int] = field(default_factory=list)  # of the week, on which no event ever falls
    margins: list[int] | None = None  # of events: how far from its start and its end a whole period has its outermost

    @classmethod
    def from_habit(cls, habit: Mapping[str, Any]) -> Self:
        return cls(**{**habit, "cadence": habit["cadence"] and Grid(**habit["cadence"])})

    def as_habit(self) -> dict[str, Any]:
        return asdict(self)

    def due(self, start: pd.DatetimeIndex, stop: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """Return the times at which readings are due, between two that are each given as an index of one."""
        assert self.cadence
        times = self.cadence.times(np.arange(self.cadence.floor(start)[0], self.cadence.floor(stop)[0] + 1))
        is_resting = np.searchsorted(self.rests, _phases(times, self.cycle), side="right") % 2 == 1
        return times[(times >= start[0]) & (times < stop[0]) & ~is_resting]


def rhythm_of(sample: pd.DataFrame, times: pd.DatetimeIndex, asks: bool) -> tuple[Rhythm, bool]:
    """Return the rhythm, and whether there were enough readings to be sure.

    `sample` has the series, stamp and value of some series' readings, and `times` the time of each stamp.
    `asks` says that the rows are summed, and that nothing says what an absent one means.
    """
    sample = sample.assign(instant=microseconds(times)[sample["stamp"]])
    distinct = sample.drop_duplicates(["series", "instant"]).sort_values(["series", "instant"])
    steps = distinct.groupby("series")["instant"].diff().dropna()
    series = distinct["series"][steps.index]
    usual = steps.groupby(series).quantile(0.3, interpolation="lower")
    is_steady = (steps / usual[series].to_numpy() - 1).abs() <= JITTER
    is_sure = len(steps) >= LEAST_STEPS
    if are_lines(sample):
        return Rhythm(are_events=True), is_sure
    if len(steps) < 2:
        return Rhythm(are_events=False), False
    omits_zeros = are_counts_without_zeros(sample["value"].to_numpy()) and not is_steady.all()
    if is_steady.mean() < LEAST_STEADY or omits_zeros:
        return Rhythm(are_events=True), is_sure
    by_series = is_steady.groupby(series).agg(["mean", "size"])
    is_holed = (by_series["mean"] < MOSTLY_STEADY) & (by_series["size"] >= LEAST_STEPS)
    if asks and usual.min() >= (1 - JITTER) * DAY and sample["value"].all() and is_holed.mean() >= LEAST_HOLED:
        subject = "The values are never 0, and some series have none on many days. Those days"
        ask_about_absent(subject, as_zeros="days with a total of 0, as in a table of sales", as_gaps="gaps")
    finest = usual[by_series["mean"] >= LEAST_STEADY].idxmin()
    own = times[distinct["stamp"][distinct["series"] == finest]]
    return _regular(own, times, int(steps[series == finest].median())), is_sure


def are_lines(sample: pd.DataFrame) -> bool:
    """A till has any number of lines for one item and time. A meter that repeats itself does so twice, or always."""
    lines = sample.groupby(["series", "instant"]).size()
    shares = lines.value_counts(normalize=True)
    return len(shares) > 2 and shares.iloc[0] < 1 - LEAST_REPEATED and shares.iloc[2:].sum() > LEAST_REPEATED / 5


def _regular(own: pd.DatetimeIndex, times: pd.DatetimeIndex, step: int) -> Rhythm:
    """`own` are the times of the series that has the shortest step."""
    cadence = infer_grid(own)
    if cadence.off_grid(own).mean() > 1 - LEAST_ON_GRID or cadence.step_days * DAY < step / 3:
        return Rhythm(False, Grid.through(own[:1], "elapsed", step, zone_name(own.tz)), is_exact=False)
    rhythm, ends = Rhythm(False, cadence), times.sort_values()
    due = rhythm.due(ends[:1], ends[-1:])
    for cycle, least in LEAST_CYCLES.items():
        came = pd.Series(np.isin(cadence.floor(due), cadence.floor(times))).groupby(_phases(due, cycle))
        if len(due) and came.size().min() >= least and cadence.step_days * DAY < cycle:
            is_resting = came.mean() < SELDOM
            changes = is_resting.index[is_resting != is_resting.shift(fill_value=False)]
            return replace(rhythm, cycle=cycle, rests=changes.tolist())
    return rhythm


def _phases(times: pd.DatetimeIndex, cycle: int) -> Array:
    return microseconds(wall_clock(times, zone_name(times.tz))) % cycle
