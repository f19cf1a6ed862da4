"""Kept forecasts against the readings that have since arrived, as sums. A task scores a few series on all nights."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from dask.delayed import Delayed
from scipy import sparse

from tsar_dask.core.arrays import Array, observed_mean, observed_quantile, spans
from tsar_dask.core.naive import seasonal_naive
from tsar_dask.data.grid import Grid, from_microseconds
from tsar_dask.data.panel import Panel, as_text, match
from tsar_dask.errors import TsarError
from tsar_dask.evaluation.replays import SEASONS_LOOKED_BACK
from tsar_dask.evaluation.scorer import View, added, keys_of, measured, named, scaled, summed
from tsar_dask.model.answers.groups import Grouping
from tsar_dask.monitoring.archive import Archive, Kept, Part, instants
from tsar_dask.pipeline.blocks import BLOCK_CELLS, read_task
from tsar_dask.pipeline.engine import Engine, task, total

UNIT_SEASONS, LEAST_UNIT_ROWS = 8, 100  # the rows before the first forecast that give MASE its unit
ENDED_SEASONS, LEAST_ENDED_ROWS = 2, 8  # of silence, after which a series has ended
WILD, USUAL_SHARE = 50, 0.95  # a reading is wild at that many times this quantile of its series' sizes


@dataclass(frozen=True)
class Scoring:
    archive: Archive
    views: Sequence[View]
    season: int
    first: int  # the row from which readings count


def error_sums(engine: Engine, panel: Panel, forecasts: Sequence[Kept], scoring: Scoring) -> list[pd.DataFrame]:
    """Return a table for each view, indexed by its keys."""
    alike, tasks = defaultdict(list), []
    for kept in forecasts:
        for part in kept.parts:
            alike[part.series, str(kept.members)].append((kept, part))
    names = as_text(panel.names)
    for parts in alike.values():
        first, last = rows_of(panel.grid, [min(part.first for _, part in parts), max(part.last for _, part in parts)])
        steps = max(kept.steps for kept, _ in parts)  # of which the first or the last may have had no row
        rows = slice(first - steps - max(UNIT_SEASONS * scoring.season, LEAST_UNIT_ROWS), last + steps)
        kept, part = parts[0]
        forecast_names = pd.Index(scoring.archive.table(kept, part, ["unique_id"])["unique_id"].unique())
        readings = _readings(
            engine, panel, names, kept, forecast_names, rows, max(ENDED_SEASONS * scoring.season, LEAST_ENDED_ROWS)
        )
        details = {"parts": parts, "grid": panel.grid, "rows": (rows.start, first), "scoring": scoring}
        tasks.append(task("monitor", _sums, readings, **details))
    return [added(each) for each in zip(*engine.compute("monitor", tasks), strict=True)]


def rows_of(grid: Grid, times: Sequence[int] | Array) -> Array:
    index = from_microseconds(np.asarray(times, np.int64))
    index = index.tz_localize("UTC").tz_convert(grid.zone) if grid.zone else index
    if (off := grid.off_grid(index)).any():
        raise TsarError(f"A kept forecast is for {index[off][0]}, off the grid of {grid}. Start a new registry.")
    return grid.floor(index)


def _readings(
    engine: Engine, panel: Panel, names: pd.Index, kept: Kept, forecast_names: pd.Index, rows: slice, ended: int
) -> Delayed:
    """Return a task for the sum of each line's members, and their readings and gaps; shaped (3, lines, rows)."""
    groups = (
        [[name] for name in forecast_names] if kept.members is None else [kept.members[name] for name in forecast_names]
    )
    codes, wanted = pd.factorize(pd.Index([name for group in groups for name in group]))
    members = np.split(codes, np.cumsum(list(map(len, groups)))[:-1])
    matrix, columns = Grouping(forecast_names, members, len(wanted)).matrix.tocsc(), match(wanted, names)
    present, parts = np.flatnonzero(columns >= 0), []
    present = present[np.argsort(columns[present])]
    for strip in spans(len(present), max(BLOCK_CELLS // (rows.stop - rows.start), 64)):
        some = panel.select(columns[present[strip]])
        block = read_task(engine, some, slice(0, len(some.names)), rows)
        parts.append(task("monitor", _totals, block, matrix=matrix[:, present[strip]], rows=ended))
    return total(
        "monitor", parts or [task("monitor", np.zeros, shape=(3, len(forecast_names), rows.stop - rows.start))]
    )


def _totals(layers: Array, matrix: sparse.csc_array, rows: int) -> Array:
    """A member that has long been silent has ended, and from then on leaves no gap in its total."""
    is_seen = np.isfinite(layers[0])
    is_over = ~np.flip(np.logical_or.accumulate(np.flip(is_seen, 1), axis=1), 1)
    silences = is_over.sum(axis=1, keepdims=True)
    has_ended = (silences >= silences.min() + rows) | is_over[:, :1]
    gaps = ~is_seen & ~(is_over & has_ended)
    return np.stack([matrix @ each for each in (np.where(is_seen, layers[0], 0.0), is_seen, gaps)])


def _sums(
    totals: Array, parts: list[tuple[Kept, Part]], grid: Grid, rows: tuple[int, int], scoring: Scoring
) -> list[pd.DataFrame]:
    """`rows` are those at which the totals and the first forecast begin."""
    top, first = rows
    season = scoring.season
    values = np.where((totals[1] > 0) & (totals[2] == 0), totals[0], np.nan)
    is_wild = _wild(values)
    values[is_wild] = np.nan
    before = values[:, : first - top][:, -max(UNIT_SEASONS * season, LEAST_UNIT_ROWS) :]
    naive_errors = observed_mean(np.abs(before[:, season:] - before[:, :-season]))
    lines, found = np.arange(len(values))[:, None], []
    for kept, part in parts:
        ends = [f"tsar-{end}-{level:g}" for level in kept.levels for end in ("lo", "hi")]
        table = scoring.archive.table(kept, part, ["unique_id", "ds", "tsar", *ends])
        if not np.isfinite(table[["tsar", *ends]].to_numpy()).all():
            raise TsarError(f"The kept forecast {kept.name} lacks values. Delete its record to go on without it.")
        cutoff = rows_of(grid, [kept.cutoff])[0]
        starts, (mean, *bounds) = _by_line_and_step(table, grid, cutoff, kept.steps)
        starts = starts[:, None] - top
        cells = starts + np.arange(kept.steps)
        known = values[lines, starts + np.arange(-SEASONS_LOOKED_BACK * season, 0)]
        naive = seasonal_naive(np.hstack([known, np.full(mean.shape, np.nan)]), kept.steps, season)
        means = {"tsar": mean, "seasonal_naive": np.where(np.isnan(naive), mean, naive)}
        intervals = dict(zip(kept.levels, zip(bounds[::2], bounds[1::2], strict=True), strict=True))

        actual, is_due = values[lines, cells], (cells + top >= scoring.first) & ~np.isnan(mean)
        measures = measured(actual, is_due & ~np.isnan(actual), means, intervals)
        measures = scaled(measures | {"wild": is_due & is_wild[lines, cells]}, naive_errors)
        keys = keys_of(grid, top + cells, cutoff)
        found.append([summed(view, keys, measures) for view in scoring.views])
    names = pd.Index(table["unique_id"].unique())
    return [named(added(each), names) for each in zip(*found, strict=True)]


def _by_line_and_step(table: pd.DataFrame, grid: Grid, cutoff: int, steps: int) -> tuple[Array, Array]:
    """Return the row at which each line's forecast starts, and the columns of numbers, with NaN for absent rows."""
    lines, rows = pd.factorize(table["unique_id"])[0], rows_of(grid, instants(table["ds"]))
    starts = np.minimum(rows[np.unique(lines, return_index=True)[1]], cutoff + 1)
    numbers = np.full((table.shape[1] - 2, len(starts), steps), np.nan)
    numbers[:, lines, rows - starts[lines]] = table.iloc[:, 2:].to_numpy().T
    return starts, numbers


def _wild(values: Array) -> Array:
    """One overflow's 1e9 would be all that a sum of errors shows."""
    sizes = np.where(values == 0, np.nan, np.abs(values))
    return sizes > WILD * observed_quantile(sizes, USUAL_SHARE)[:, None]
