"""The graph that finds incidents: passes over blocks of series for what they share, and one to judge each."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from tsar_dask.core.arrays import Array, ratio, spans
from tsar_dask.core.incidents.episodes import Timing, incidents_of
from tsar_dask.core.incidents.peers import Peers
from tsar_dask.core.incidents.signs import Series, usual_pause
from tsar_dask.core.sampling import hashed, lowest
from tsar_dask.data.grid import Grid
from tsar_dask.data.panel import Panel
from tsar_dask.model.expectation import Expectation
from tsar_dask.model.forecasting.predictor import Predictor
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.parameters import Parameters
from tsar_dask.pipeline.blocks import Blocks, value_blocks
from tsar_dask.pipeline.engine import Engine, task, total

BLOCK_CELLS = 1 << 21  # so many are also kept between the passes, where more are read again
SETTLING_DAYS = 35  # or rows, at a longer step
LEVEL_ROWS = 256
# Each round leaves out the faults that the last has shown. Among few series, those pull harder at first.
ROUNDS, ROUNDS_FOR_FEW, FEW_SERIES = 2, 5, 32
COLUMNS = {"series": int, "start": int, "end": int, "over": int, "kind": str, "score": float}

_Part = tuple[Parameters, Peers | None]  # of a block's series


class _Block(NamedTuple):
    series: Array  # their numbers among `Inputs.all_names`
    expected: Delayed
    part: Delayed
    rounds: Sequence[Delayed] = ()  # the factors that each has given


def find_incidents(
    engine: Engine, model: Parameters, inputs: Inputs, first: int, threshold: float, set_aside: Sequence[int] = ()
) -> pd.DataFrame:
    """Return those that are not over by row `first`. Series are numbered as in `Inputs.all_names`.

    No reading is due in the rows that are `set_aside`.
    """
    inputs = replace(inputs, panel=inputs.panel.between(0, inputs.rows_with_readings()))
    blocks = [block for kind in (_known, _lacking, _unknown) for block in kind(engine, model, inputs)]
    choices = {"first_row": inputs.first_row, "first": first, "threshold": threshold, "set_aside": set_aside}
    tasks = [task("incidents", _found, each.expected, each.part, list(each.rounds), **choices) for each in blocks]
    found = [
        (block.series[series], *rest)
        for block, rows in zip(blocks, engine.compute("incidents", tasks), strict=True)
        for series, *rest in rows
    ]
    table = pd.DataFrame(found, columns=list(COLUMNS)).astype(COLUMNS)
    return table.sort_values(["series", "start"], ignore_index=True)


def _known(engine: Engine, model: Parameters, inputs: Inputs) -> list[_Block]:
    present = np.flatnonzero(inputs.columns >= 0)
    present = present[np.argsort(inputs.columns[present])]
    panel = inputs.panel
    if len(present) < len(panel.names):
        panel = panel.select(inputs.columns[present])
    values = value_blocks(engine, panel, _block_width(panel))
    peers = Peers.of(model.smoothing, present, _levels(model)[present])
    parts = [engine.send("model", (model.take(present[span]), peers.take(span))) for span in values.spans]

    def compared() -> list[Delayed]:
        return [_expecting(*each, inputs) for each in zip(values.tasks(), parts, strict=True)]

    expected = Blocks(values.spans, panel.rows, compared)
    if len(present) * panel.rows <= BLOCK_CELLS:
        expected = expected.kept(engine, "peers")
    rounds: list[Delayed] = []
    for _ in range(0 if len(present) == 1 else ROUNDS_FOR_FEW if len(present) <= FEW_SERIES else ROUNDS):
        sums = [task("peers", _factors, *each, list(rounds)) for each in zip(expected.tasks(), parts, strict=True)]
        rounds += engine.keep("peers", [total("peers", sums)])
    blocks = zip(values.spans, expected.tasks(), parts, strict=True)
    return [_Block(present[span], each, part, rounds) for span, each, part in blocks]


def _lacking(engine: Engine, model: Parameters, inputs: Inputs) -> Iterator[_Block]:
    """A long table has no row of a meter that is dead throughout."""
    panel, lacking = inputs.panel, np.flatnonzero(inputs.columns < 0)
    for span in spans(0 if inputs.is_selection else len(lacking), _block_width(panel)):
        some = lacking[span]
        gaps = task("read", np.full, shape=(len(panel.layers()), len(some), panel.rows), fill_value=np.nan)
        part = engine.send("model", (model.take(some), None))
        yield _Block(some, _expecting(gaps, part, inputs), part)


def _unknown(engine: Engine, model: Parameters, inputs: Inputs) -> Iterator[_Block]:
    if not len(columns := inputs.unknown_columns):
        return
    values = value_blocks(engine, inputs.panel.select(columns), _block_width(inputs.panel))
    numbers, stand_in = len(model.names) + np.arange(len(columns)), _stand_in(model)
    for span, layers in zip(values.spans, values.tasks(), strict=True):
        part = engine.send("model", (stand_in.take(np.zeros(span.stop - span.start, int)), None))
        yield _Block(numbers[span], _expecting(layers, part, inputs), part)


def _stand_in(model: Parameters) -> Parameters:
    """Return a series without a baseline, which keeps the hours that most of the model's do."""
    typical = 0
    if model.support:
        hours = np.hstack([model.support.own.schedule.closed, model.support.own.absent])
        _, firsts, counts = np.unique(hours, axis=0, return_index=True, return_counts=True)
        typical = firsts[counts.argmax()]
    one = model.take(np.array([typical]))
    baselines = replace(one.baselines, coefficients=np.zeros_like(one.baselines.coefficients))
    return replace(one, baselines=baselines, stats=replace(one.stats, spread=np.zeros(1)))


def _block_width(panel: Panel) -> int:
    return max(BLOCK_CELLS // panel.rows, 1)


def timing_of(grid: Grid) -> Timing:
    settling_rows = SETTLING_DAYS * grid.day_rows
    return Timing(settling_rows, max((rows for rows in grid.season_rows if rows <= settling_rows), default=1))


def _levels(model: Parameters) -> Array:
    """Return each series' mean baseline, in its residuals' standard deviations."""
    design = model.seasons.design(lowest(hashed(np.arange(model.seasons.rows)), LEVEL_ROWS))
    return ratio(model.baselines.coefficients @ np.ravel(design.mean.mean(axis=0)), model.baselines.sigma)


def _expecting(layers: Delayed, part: Delayed, inputs: Inputs) -> Delayed:
    return task("expected", _expected, layers, part, first_row=inputs.first_row)


def _expected(layers: Array, part: _Part, first_row: int) -> Expectation:
    """Before a series' first reading that is not 0, nothing is due, unless the fit saw it earlier."""
    model, _ = part
    _, count, rows = layers.shape
    inputs = Inputs.in_memory(model, layers, np.arange(count), first_row)
    expected = Expectation.of(Predictor(model), inputs, slice(0, rows))
    has_begun = np.logical_or.accumulate(np.abs(expected.readings) > 0, axis=1)
    has_begun |= (first_row + np.arange(rows) >= model.launches[:, None]) & (model.stats.spread > 0)[:, None]
    expected.readings[~has_begun] = np.nan
    return expected._replace(is_due=expected.is_due & has_begun)


def _factors(expected: Expectation, part: tuple[Parameters, Peers], earlier: list[Array]) -> Array:
    _, peers = part
    return peers.factors(expected.residuals, earlier)


def _found(
    expected: Expectation,
    part: _Part,
    rounds: list[Array],
    first_row: int,
    first: int,
    threshold: float,
    set_aside: Sequence[int],
) -> list[tuple[int, int, int, int, str, float]]:
    model, peers = part
    is_due = expected.is_due & ~np.isin(np.arange(expected.is_due.shape[1]), set_aside)
    implied = peers.implied(expected.residuals, rounds) if peers and rounds else None
    levels = _levels(model)

    def series(at: int) -> Series:
        if model.stats.spread[at] == 0 and not model.baselines.coefficients[at].any():
            return Series.without_model(expected.readings[at], is_due[at])
        return Series(
            readings=expected.readings[at],
            is_due=is_due[at],
            baseline=expected.baseline[at],
            scale=expected.scale[at],
            implied=None if implied is None else implied[at],
            is_wild=expected.is_wild[at],
            is_count=bool(model.support and model.support.own.is_count[at]),
            pause=usual_pause(levels[at]),
            fitted_rows=model.seasons.rows - first_row,
        )

    timing = timing_of(model.seasons.grid)
    return [
        (at, each.start, each.end, each.over, each.kind, each.score)
        for at in range(len(levels))
        for each in incidents_of(series(at), threshold, timing)
        if each.over > first
    ]
