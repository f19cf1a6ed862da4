"""Cutting a panel into blocks of whole series, which the workers read for themselves."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import dask
import numpy as np
from dask.delayed import Delayed

from tsar_dask.core.arrays import Array, spans
from tsar_dask.data.panel import ArrayValues, Columns, Panel, Placement, Values, as_floats
from tsar_dask.data.plans import Laid
from tsar_dask.pipeline.engine import Engine, task

BLOCK_CELLS = 1 << 23
LEAST_WIDTH = 32  # below it, matrix products with the design lose their speed
MOST_BLOCKS = 4000
# A task holds about this many arrays of its block's size, and must leave its worker room for more.
COPIES = 12
SLAB_COPIES = 16


@dataclass(frozen=True)
class Blocks:
    """Arrays whose last axes are series and rows, one for each span of series. `tasks` makes them anew, unless they
    are held.
    """

    spans: list[slice]
    rows: int
    tasks: Callable[[], list[Delayed]]

    @property
    def count(self) -> int:
        """The number of series."""
        return self.spans[-1].stop

    @classmethod
    def held(cls, spans: list[slice], rows: int, tasks: list[Delayed]) -> "Blocks":
        return cls(spans, rows, lambda: tasks)

    def kept(self, engine: Engine, stage: str) -> "Blocks":
        return Blocks.held(self.spans, self.rows, engine.keep(stage, self.tasks()))

    def sampled(self, engine: Engine, stage: str, series: Array) -> tuple["Blocks", Delayed]:
        """Return a task for some series, which are in order. The blocks returned keep what was read for it."""
        starts = [span.start for span in self.spans]
        numbers = np.searchsorted(starts, series, side="right") - 1
        touched, tasks = np.unique(numbers).tolist(), self.tasks()
        kept = dict(zip(touched, engine.keep(stage, [tasks[number] for number in touched]), strict=True))
        parts = [task(stage, _cut, kept[at], series=series[numbers == at] - starts[at]) for at in touched]
        blocks = replace(self, tasks=lambda: [kept.get(number, each) for number, each in enumerate(self.tasks())])
        return blocks, task(stage, np.concatenate, parts, axis=1)

    def evened(self) -> "Blocks":
        """Cut them anew, so that all but the last are as wide as the first."""
        wanted = list(spans(self.count, self.spans[0].stop))

        def tasks() -> list[Delayed]:
            blocks, starts, evened = self.tasks(), [span.start for span in self.spans], []
            for span in wanted:
                numbers = range(bisect_right(starts, span.start) - 1, bisect_left(starts, span.stop))
                cuts = [slice(max(span.start - starts[at], 0), span.stop - starts[at]) for at in numbers]
                parts = [task("read", _cut, blocks[at], series=cut) for at, cut in zip(numbers, cuts, strict=True)]
                is_same = span == self.spans[numbers[0]]
                evened.append(blocks[numbers[0]] if is_same else task("read", np.concatenate, parts, axis=1))
            return evened

        return Blocks(wanted, self.rows, tasks)

    def is_small(self, engine: Engine, dtype: type) -> bool:
        """Tell whether memory can spare the room to keep their residuals."""
        return np.dtype(dtype).itemsize * self.count * self.rows <= 0.4 * engine.memory


def value_blocks(engine: Engine, panel: Panel, most_width: int | None = None) -> Blocks:
    """Plan the blocks so that one pass over them reads each chunk once."""
    count, cells = len(panel.names), panel.rows * (1 + len(panel.covariates))
    affordable = max(1, engine.task_memory // (COPIES * 8 * cells))
    width = max(BLOCK_CELLS // cells, LEAST_WIDTH, count // MOST_BLOCKS)
    width = min(width, affordable, -(-count // (2 * engine.threads)), most_width or count)
    chunk_width, chunk_rows = panel.values.chunks if panel.columns is None else (1, 1)
    chunk_width = min(chunk_width, count)

    # A strip is what one task reads: whole chunks, in all rows if it can hold them.
    strip_width, height = max(width // chunk_width, 1) * chunk_width, panel.rows
    can_shuffle = engine.client is not None or 8 * count * panel.rows <= engine.memory / 3
    if strip_width > 2 * affordable:
        if can_shuffle:
            height = max(affordable * panel.rows // (strip_width * chunk_rows), 1) * chunk_rows
        else:
            strip_width = 2 * affordable
    strips = {strip.start: strip for strip in spans(count, strip_width)}
    cuts = {start: _even_spans(strip.stop - start, width) for start, strip in strips.items()}

    def read() -> list[Delayed]:
        blocks = []
        for start, strip in strips.items():
            pieces = [read_task(engine, panel, strip, rows) for rows in _row_spans(panel, height)]
            for cut in cuts[start]:
                parts = pieces if len(cuts[start]) == 1 else [task("read", _cut, piece, series=cut) for piece in pieces]
                blocks.append(parts[0] if len(parts) == 1 else task("read", np.concatenate, parts, axis=-1))
        return blocks

    planned = [slice(start + cut.start, start + cut.stop) for start in strips for cut in cuts[start]]
    if is_in_memory(panel) and engine.client is not None:
        return Blocks.held(planned, panel.rows, read())
    blocks = Blocks(planned, panel.rows, read)
    # Shuffled blocks are kept, on the workers' disks if need be, since making one reads far more than it holds.
    return blocks.kept(engine, "read") if height < panel.rows else blocks


def affordable_rows(engine: Engine, count: int) -> int:
    """Return how many rows of all series one task may hold."""
    return max(1, engine.task_memory // (SLAB_COPIES * 8 * count))


def is_in_memory(panel: Panel) -> bool:
    """A plan counts as such, since it may lie over any panel, and must not travel whole with each task."""
    if isinstance(panel.values, Laid):
        return True
    return isinstance(panel.values, ArrayValues) and not dask.is_dask_collection(panel.values.array)


def read_task(engine: Engine, panel: Panel, columns: slice, rows: slice) -> Delayed:
    """Return a task for `panel.read_layers(columns, rows)` that keeps the values out of the graph."""
    layers = [_layer_task(engine, layer, columns, rows) for layer in panel.layers()]
    return layers[0] if len(layers) == 1 else task("read", np.concatenate, layers)


def _layer_task(engine: Engine, panel: Panel, columns: slice, rows: slice) -> Delayed:
    if is_in_memory(alone := panel.with_covariates([])):
        if engine.client is None:
            return task("read", partial(alone.read_layers, columns, rows))
        return engine.send("read", alone.read_layers(columns, rows))
    placement, stored = panel.placement(rows), panel.stored_columns(columns)
    if isinstance(panel.values, ArrayValues):
        lazy = panel.values.array[stored, placement.stored]
        return task("read", _place_computed, lazy, placement=placement, values=replace(panel.values, array=None))
    return task("read", _read_stored, values=panel.values, columns=stored, placement=placement)


def _read_stored(values: Values, columns: Columns, placement: Placement) -> Array:
    return placement.apply(values.read(columns, placement.stored))[None]


def _place_computed(array: Array, placement: Placement, values: ArrayValues) -> Array:
    return placement.apply(as_floats(array, values.sentinels, values.valid))[None]


def _cut(strip: Array, series: Columns) -> Array:
    return strip[:, series].copy()


def _even_spans(count: int, width: int) -> list[slice]:
    return list(spans(count, -(-count // max(1, round(count / width)))))


def _row_spans(panel: Panel, height: int) -> list[slice]:
    """Cut rows where the store's chunks end, which a window of the panel may have shifted."""
    inner = range(int(panel.places[0]) % height or height, panel.rows, height) if height < panel.rows else ()
    return [slice(*pair) for pair in pairwise([0, *inner, panel.rows])]
