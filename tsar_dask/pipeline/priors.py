"""From a sample of series, the opening hours and the year's season that are the prior for each series' own."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from dask.delayed import Delayed

from tsar_dask.core.arrays import Array, bridged, evenly
from tsar_dask.core.baselines.block_fit import parts_of
from tsar_dask.core.sampling import lowest
from tsar_dask.core.support.support import Hours
from tsar_dask.pipeline.blocks import Blocks
from tsar_dask.pipeline.engine import Engine, task
from tsar_dask.pipeline.plan import Plan
from tsar_dask.pipeline.shared_design import SharedDesign, annual_first

STAGE = "priors"
SAMPLED_CELLS, LEAST_SERIES, MOST_SERIES = 1 << 21, 64, 2048
RUNS = 4  # of neighbouring series, since a store is read in whole chunks
ANNUAL_SERIES = 256


class Sample(NamedTuple):
    series: Array
    keys: Array  # of their names
    layers: Delayed

    @classmethod
    def of(cls, engine: Engine, values: Blocks, keys: Array) -> tuple[Blocks, Self]:
        """Also return the blocks, with those kept that the sample is from."""
        series = _sampled(values.count, values.rows)
        values, layers = values.sampled(engine, STAGE, series)
        return values, cls(series, keys[series], engine.keep(STAGE, [layers])[0])


def with_priors(
    engine: Engine, sample: Sample, shared: Delayed, plan: Plan, kinds: Array | None
) -> tuple[Delayed, Hours]:
    """Return the `SharedDesign` with its priors, and the hours."""
    shared = task(STAGE, _with_hours, shared, sample.layers, plan=plan)
    if plan.seasons.shrinks_annual:
        picks = lowest(sample.keys, ANNUAL_SERIES)
        picked_kinds = None if kinds is None else kinds[sample.series[picks]]
        shared = task(STAGE, _with_annual, shared, sample.layers, plan=plan, picks=picks, kinds=picked_kinds)
    (shared,) = engine.keep(STAGE, [shared])
    return shared, engine.compute(STAGE, [task(STAGE, _hours, shared)])[0]


def _sampled(count: int, rows: int) -> Array:
    size = int(np.clip(SAMPLED_CELLS // rows, LEAST_SERIES, MOST_SERIES))
    if count <= size:
        return np.arange(count)
    return np.unique(evenly(0, count - size // RUNS + 1, RUNS)[:, None] + np.arange(size // RUNS))


def _with_hours(shared: SharedDesign, layers: Array, plan: Plan) -> SharedDesign:
    explained = shared.closed_by_covariates(layers[0], layers[1:])
    return replace(shared, hours=Hours.of_sample(plan.seasons.cycles, layers[0], shared.design.clock, explained))


def _with_annual(shared: SharedDesign, layers: Array, plan: Plan, picks: Array, kinds: Array | None) -> SharedDesign:
    raw, usual = layers[:, picks], []
    for part in parts_of(raw):
        is_off = shared.prepared(part, raw, kinds).is_off
        usual.append(bridged(part.values.copy(), is_off))
    return replace(shared, fitter=annual_first(shared.fitter, plan, shared.design, np.vstack(usual)))


def _hours(shared: SharedDesign) -> Hours | None:
    return shared.hours
