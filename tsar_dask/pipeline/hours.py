"""From a sample of series, the opening hours that are the prior for each series' own."""

from dataclasses import replace

import numpy as np
from dask.delayed import Delayed

from tsar_dask.core.arrays import Array, evenly
from tsar_dask.core.support.cycles import Cycle
from tsar_dask.core.support.support import Hours
from tsar_dask.pipeline.baselines import SharedDesign
from tsar_dask.pipeline.blocks import Blocks
from tsar_dask.pipeline.engine import Engine, task

STAGE = "hours"
SAMPLED_CELLS, LEAST_SERIES, MOST_SERIES = 1 << 21, 64, 2048
RUNS = 4  # of neighbouring series, since a store is read in whole chunks


def with_hours(
    engine: Engine, values: Blocks, shared: Delayed, cycles: tuple[Cycle, ...]
) -> tuple[Blocks, Delayed, Hours]:
    """Return the blocks with the sample's kept, the `SharedDesign` with the hours, and those."""
    values, layers = values.sampled(engine, STAGE, _sampled(values.count, values.rows))
    (shared,) = engine.keep(STAGE, [task(STAGE, _with_hours, shared, layers, cycles=cycles)])
    return values, shared, engine.compute(STAGE, [task(STAGE, _hours, shared)])[0]


def _sampled(count: int, rows: int) -> Array:
    size = int(np.clip(SAMPLED_CELLS // rows, LEAST_SERIES, MOST_SERIES))
    if count <= size:
        return np.arange(count)
    return np.unique(evenly(0, count - size // RUNS + 1, RUNS)[:, None] + np.arange(size // RUNS))


def _with_hours(shared: SharedDesign, layers: Array, cycles: tuple[Cycle, ...]) -> SharedDesign:
    explained = shared.closed_by_covariates(layers[0], layers[1:])
    return replace(shared, hours=Hours.of_sample(cycles, layers[0], shared.design.clock, explained))


def _hours(shared: SharedDesign) -> Hours | None:
    return shared.hours
