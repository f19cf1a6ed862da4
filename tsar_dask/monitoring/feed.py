"""Whether the rows that have arrived since the newest version contradict the current model."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean, ratio, spans
from tsar_dask.core.incidents.record_loops import RARE
from tsar_dask.core.incidents.signs import runs
from tsar_dask.data.grid import as_written
from tsar_dask.data.panel import Panel
from tsar_dask.model.expectation import Expectation
from tsar_dask.model.forecasting.predictor import Predictor
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.parameters import Parameters
from tsar_dask.model.saved.versions import State
from tsar_dask.monitoring.fingerprint import Fingerprint
from tsar_dask.monitoring.mishaps import EARLIER, WEEK, Finding, Window, finding, widespread_factor
from tsar_dask.monitoring.set_aside import SetAside, row_at, without

MOST_SERIES, RUNS, MOST_CELLS = 2048, 16, 1 << 23
RUN_ROWS = 400  # at least, that tell how long a series may rest
FOLLOWED_WITHIN = 365  # windows, after which a miss has other causes than the accepted change


@dataclass(frozen=True)
class Feed:
    """What the new rows have turned out to be."""

    set_aside: list[SetAside] = field(default_factory=list)  # these have ended
    ongoing: SetAside | None = None  # this reaches the last row
    since: int = 0  # the row of the last change that was accepted as real

    @property
    def stretches(self) -> list[SetAside]:
        return [*self.set_aside, *filter(None, [self.ongoing])]

    def panel(self, whole: Panel) -> Panel:
        return without(whole, self.stretches)

    def resumed(self, whole: Panel, end: int) -> "Feed":
        """Take the last stretch to go on if only zeros have followed it, as over a weekend."""
        if self.ongoing or not self.set_aside:
            return self
        pause = slice((last := self.set_aside[-1]).rows.stop, end)
        if end - pause.start > WEEK * whole.grid.day_rows or (np.abs(whole.read(rows=pause)) > 0).any():
            return self
        return Feed(self.set_aside[:-1], last, self.since)

    def accepted(self) -> "Feed":
        return Feed(self.set_aside, since=max(self.since, self.ongoing.rows.start)) if self.ongoing else self

    def record(self, whole: Panel, end: int) -> dict[str, Any]:
        """Return what a version keeps for the next inspection."""
        return {
            "set_aside": [each.record(whole) for each in self.set_aside],
            "accepted": as_written(whole.grid.time(self.since)) if self.since > 0 else None,
            **asdict(Fingerprint.of(whole, self.panel(whole), end)),
        }


def inspect(panel: Panel, end: int, state: State, current: Parameters | None) -> Feed:
    """Judge the rows before `end` that no version has seen, and the latest or set-aside ones that have changed."""
    if current is None:
        return Feed()
    newest = state.versions[-1]
    seen = row_at(newest["data_end"], panel) + 1
    since = row_at(newest["accepted"], panel) if newest.get("accepted") else 0
    recorded, fingerprint = SetAside.recorded(state, panel), Fingerprint.recorded(newest)
    aside = [each for each in recorded if each.is_unchanged(panel)]
    if reason := fingerprint.rewritten(without(panel, recorded), seen):
        # No model can judge the earlier faults in their new unit, so they stay gaps.
        kept = [SetAside.of(panel, each.rows, each.reason) for each in recorded]
        return Feed(kept, SetAside.of(panel, range(end), reason), since=since)
    for changed in (each.rows for each in recorded if each not in aside):
        aside += inspect_rows(panel, aside, current, changed, since if since <= changed.start else 0)
    unjudged = range(max(fingerprint.first_revised(panel, seen), since), end)
    found = inspect_rows(panel, aside, current, unjudged, since)
    ongoing = found.pop() if found and found[-1].rows.stop == end else None
    return Feed(sorted([*aside, *found], key=lambda each: each.rows.start), ongoing, since)


def unfollowed(panel: Panel, end: int, since: int, load: Callable[[], Parameters]) -> str | None:
    """After an accepted change of unit or sign, the baseline keeps the old one until it has seen enough new rows."""
    if since <= 0 or end - since > FOLLOWED_WITHIN * panel.grid.day_rows:
        return None
    inputs, span = Inputs.lined_up(model := load(), panel), EARLIER * panel.grid.day_rows
    series = _sampled(inputs, span)
    values, baseline, *_ = Expectation.of(Predictor(model), inputs, slice(max(end - span, since), end), series)
    before = inputs.read(slice(since - span, since), series)
    factors = np.minimum(_apart(values, before), _apart(values, np.where(np.isnan(values), np.nan, baseline)))
    if (least := widespread_factor(factors, (np.abs(values) > 0).any(axis=1).sum())) is None:
        return None
    found = Finding(np.flatnonzero(factors >= least), "are far from the model's baseline")
    return (
        f"Since the accepted change, {found.described(model.names[series])}. Their forecasts may be far off until "
        "it follows. To end that now, convert the old rows with `tsar-dask ingest --append --overwrite`, and run with "
        "--accept again."
    )


def is_dead(panel: Panel, end: int, model: Parameters) -> bool:
    """Tell whether most series have been stuck, or at 0, for longer than their own records allow."""
    inputs = Inputs.lined_up(model, panel)
    rows = slice(max(end - max(EARLIER * panel.grid.day_rows, RUN_ROWS), 0), end)
    series = _sampled(inputs, rows.stop - rows.start)
    readings, _, _, is_due, _ = Expectation.of(Predictor(model), inputs, rows, series[model.stats.spread[series] > 0])
    scores = map(runs, readings, is_due)
    return 2 * sum(max(each["zero"][-1], each["stuck"][-1]) >= RARE for each in scores) > len(readings)


def inspect_rows(panel: Panel, aside: list[SetAside], model: Parameters, rows: range, since: int) -> list[SetAside]:
    """Go through the rows a day at a time, or else row by row. A window that passes is evidence for the next."""
    day, rows = panel.grid.day_rows, range(max(rows.start, 0), rows.stop)
    if not rows:
        return []
    read = slice(max(rows.start - EARLIER * day, since, 0), rows.stop)
    inputs = Inputs.lined_up(model, without(panel, aside))
    series = _sampled(inputs, read.stop - read.start)
    values, baseline, *_ = Expectation.of(Predictor(model), inputs, read, series)
    if since > 0:  # the model may know the old unit best, and would excuse a relapse to it
        baseline *= _gains(values[:, : rows.start - read.start], baseline[:, : rows.start - read.start])
    is_sound = np.count_nonzero(~np.isnan(values), axis=0) > 0
    stretches: list[tuple[range, str]] = []
    for stop in range(rows.stop, rows.start, -day)[::-1]:
        cells = np.arange(max(stop - day, rows.start), stop) - read.start
        earlier = cells - day * np.arange(1, cells[0] // day + 1)[:, None]
        earlier = earlier[is_sound[earlier].any(axis=1)][:EARLIER]
        lines = (values[:, cells], baseline[:, cells], values[:, earlier], baseline[:, earlier])
        found = finding(Window(*lines, model.stats.spread[series], day))
        first, goes_on = int(cells[0]) + read.start, bool(stretches) and stretches[-1][0].stop == cells[0] + read.start
        if found:
            values[:, cells], is_sound[cells] = np.nan, False
            first = stretches.pop()[0].start if goes_on else first
            stretches.append((range(first, stop), found.described(model.names[series])))
    return [SetAside.of(panel, *each) for each in stretches]


def _gains(values: Array, baseline: Array) -> Array:
    """Return the factor that brings each baseline to the size of the readings, unless all are 0; shaped (series, 1)."""
    sizes = observed_mean(np.abs(np.where(np.isnan(values), np.nan, baseline)))
    gains = ratio(observed_mean(np.abs(values)), sizes)
    return np.where(gains > 0, gains, 1.0)[:, None]


def _apart(*pair: Array) -> Array:
    """Return the factor between the sizes of two sets of lines, which is infinite where their signs are opposite."""
    sizes = [observed_mean(np.abs(each)) for each in pair]
    signs = [ratio(observed_mean(each), size) for each, size in zip(pair, sizes, strict=True)]
    return np.where(signs[0] * signs[1] < -0.5, np.inf, ratio(np.max(sizes, axis=0), np.min(sizes, axis=0), 1.0))


def _sampled(inputs: Inputs, rows: int) -> Array:
    """Take runs of neighbours, which are quick to read and show a shift."""
    present = np.flatnonzero(inputs.columns >= 0)
    present, most = present[np.argsort(inputs.columns[present])], min(MOST_SERIES, max(MOST_CELLS // rows, 4 * RUNS))
    return np.concatenate([present[part][: most // RUNS] for part in spans(len(present), -(-len(present) // RUNS))])
