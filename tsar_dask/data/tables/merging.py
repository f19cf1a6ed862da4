"""Settling cells that meet in one row of a series: repeats, and the readings of a period."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.data.evidence import Interpretation, settle
from tsar_dask.data.grid import microseconds
from tsar_dask.data.local_times import NAME_THE_ZONE
from tsar_dask.data.options import option
from tsar_dask.data.tables.cells import VALUES
from tsar_dask.data.tables.periods import Periods
from tsar_dask.data.tables.placing import READING, Placed
from tsar_dask.data.tables.rhythm import are_lines
from tsar_dask.data.tables.spool import Spool
from tsar_dask.data.zones import near_clock_change
from tsar_dask.errors import TsarError

PARTIAL = "Periods that lack some of their readings, left as gaps"
LEAST_OVERLAP, MOSTLY_SAME = 5, 0.8  # lines, and the share of the common times


class Merged(NamedTuple):
    places: Array
    values: Array  # NaN for a period that is not whole
    readings: Array  # each at its instant, with repeats settled
    are_partial: Array  # for each of those: whether its period lacks others


def merged(placed: Placed, periods: Periods | None, layer: str, places: Array, records: Array) -> Merged:
    notes, (rule, resample) = placed.notes, _rules(placed, periods, layer)
    instants = microseconds(placed.times)[records["stamp"]]
    order = np.lexsort((instants, places))
    settled = pd.DataFrame(records[order]).assign(place=places[order], instant=instants[order])
    if ((np.diff(settled["place"]) == 0) & (np.diff(settled["instant"]) == 0)).any():
        settled = _without_repeats(placed, settled, rule, layer)
    if resample:
        notes.count(f"Readings resampled by the rule {resample!r}", len(settled))
    by_place = settled.groupby("place")["value"]
    values, counts = by_place.agg("mean" if resample in (None, "nearest") else resample), by_place.size().to_numpy()
    is_partial = np.zeros(len(values), dtype=bool)
    if periods and layer == VALUES:
        series, stamps = (settled[name].to_numpy()[np.cumsum(counts) - 1] for name in ("series", "stamp"))
        steps = settled.groupby("place")["instant"].diff().to_numpy()
        extremes = np.array([each.reduceat(steps, np.cumsum(counts) - counts) for each in (np.fmin, np.fmax)])
        is_partial = periods.is_partial(placed.rows[stamps], series, counts, extremes)
        notes.count(PARTIAL, np.count_nonzero(is_partial & ~np.isin(placed.rows[stamps], periods.cut_rows)))
    readings = settled[list(READING.names or ())].to_records(index=False).astype(READING)
    return Merged(values.index.to_numpy(), np.where(is_partial, np.nan, values), readings, is_partial.repeat(counts))


def _without_repeats(placed: Placed, table: pd.DataFrame, rule: str | None, layer: str) -> pd.DataFrame:
    """Leave one reading for each series and instant."""
    same = ["place", "instant"]
    # Under "sum" each row is its own event, and under "last" a value may come back.
    distinct = table if rule == "sum" else table.drop_duplicates([*same, "value"])
    if rule is None and layer == VALUES and 2 * (table["value"] == 1).sum() > len(table) and are_lines(table):
        sales = Interpretation("sum", meaning="lines that all count, such as sales", cure=option("duplicates", "sum"))
        copies = Interpretation("first", meaning="copies of one row", cure=option("duplicates", "first"))
        settle("Rows come any number of times for one series and time. They", [sales, copies])
    placed.notes.count("Identical repeated readings merged", len(table) - len(distinct))
    conflicts = distinct.duplicated(same)
    if conflicts.any() and rule is None:
        raise _conflict(placed, distinct[distinct.duplicated(same, keep=False)], len(table), layer)
    if placed.options.duplicates:
        placed.notes.count(f"Conflicting readings merged by the rule {rule!r}", conflicts.sum())
    values = (table if rule == "last" else distinct).groupby(same)["value"].agg(rule or "first")
    return distinct[~conflicts].assign(value=values.to_numpy())


def drop_overlaps(spool: Spool) -> int:
    """Where two exports of events overlap, the later repeats lines. Drop those, and return how many."""
    seen, dropped = pd.DataFrame({"stamp": [], "digest": [], "lines": []}, dtype=np.int64), []
    for table in spool.tables if len(spool.tables) > 1 else ():
        own = pd.concat([seen[:0], *map(_digests, spool.pieces(table))]).groupby("stamp", as_index=False).sum()
        common, same = own[own["stamp"].isin(seen["stamp"])], own.merge(seen)
        # An export may start or end in the middle of a day.
        is_overlap = len(same) >= max(MOSTLY_SAME * len(common) - 1, len(common) / 2)
        is_overlap &= same["lines"].sum() >= min(LEAST_OVERLAP, own["lines"].sum())
        dropped.append(same[: len(same) * is_overlap])
        seen = pd.concat([seen, own]).drop_duplicates()
    for table, lines in zip(spool.tables, dropped, strict=False):
        spool.blank(table, lines["stamp"].to_numpy())
    return sum(int(lines["lines"].sum()) for lines in dropped)


def _digests(records: Array) -> pd.DataFrame:
    lines = pd.DataFrame(records).dropna()
    digests = pd.util.hash_pandas_object(lines, index=False).to_numpy() >> np.uint64(32)
    lines = pd.DataFrame({"stamp": lines["stamp"], "digest": digests, "lines": 1}).astype(np.int64)
    return lines.groupby("stamp", as_index=False).sum()


def _rules(placed: Placed, periods: Periods | None, layer: str) -> tuple[str | None, str | None]:
    """Return the rule for readings at one instant, and that for those of one period."""
    rule, resample = placed.options.duplicates, placed.options.resample
    if periods and periods.rhythm.are_events and not rule and resample in ("sum", "min", "max"):
        rule = resample
    if layer in placed.cells.categories.labels:  # words have no mean
        return rule and ("first" if rule == "first" else "last"), resample and "last"
    if layer != VALUES:  # a price or a temperature does not add up
        return "mean" if rule == "sum" else rule, "mean" if resample == "sum" else resample
    return rule, resample


def _conflict(placed: Placed, readings: pd.DataFrame, total: int, layer: str) -> TsarError:
    grid, labels = placed.grid, placed.cells.categories.labels.get(layer, {})
    times = placed.times[readings["stamp"]]
    shown = [
        f"{str(placed.names[group['series'].iloc[0]])!r} at {grid.labels(placed.times)[group['stamp'].iloc[0]]} "
        f"has " + " and ".join(str(labels.get(value, value)) for value in group["value"][:4])
        for _, group in readings.nsmallest(12, ["instant", "place"]).groupby(["instant", "place"])
        if len(group) > 1
    ]
    merging = f"{option('duplicates', 'mean')}: first, last, mean, sum, min or max"
    is_naive_clock = grid.zone is None and not grid.counting and (grid.step_days < 1 or (times.hour > 0).any())
    if is_naive_clock and near_clock_change(times).all():
        cure = f"That is the hour that a clock change repeats. {NAME_THE_ZONE}."
    elif len(readings) > max(0.2 * total, 8):
        cure = (
            "So many repeat that the rows seem to be of several series. Name each column that tells them apart "
            f"with {option('series_column', 'NAME')}, and the values with --value-column. Only rows that truly are "
            "of one series should be merged, with --duplicates."
        )
    else:
        zone = f"{NAME_THE_ZONE}. " if is_naive_clock and near_clock_change(times).any() else ""
        cure = f"{zone}Remove the wrong rows, or pick a rule with {merging}."
    what = "values" if layer == VALUES else f"values of the covariate {layer!r}"
    return TsarError(f"Repeated times have conflicting {what}: {'; '.join(shown[:3])}. {cure}")
