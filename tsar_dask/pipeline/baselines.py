"""Stage 1: each block's wild readings, baselines and normalized residuals."""

from dataclasses import dataclass
from itertools import islice
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from tsar_dask.core.arrays import Array, evenly
from tsar_dask.core.baselines import BaselineFit, Design, Fitter
from tsar_dask.core.block_fit import fit_block, residuals_of, training_fit
from tsar_dask.core.cell_baseline import CellFitter
from tsar_dask.core.harmonic_baseline import HarmonicFitter
from tsar_dask.core.holdout import SearchSample
from tsar_dask.pipeline.blocks import Blocks
from tsar_dask.pipeline.engine import Engine, task
from tsar_dask.pipeline.plan import Plan


@dataclass(frozen=True)
class SharedDesign:
    """What all blocks use. One task makes it, and Dask copies it to each worker."""

    design: Design
    fitter: Fitter


class Roles(NamedTuple):
    """What live use has of each series, and whether it is forecast."""

    available: Array  # (series, P + F)
    targets: Array

    def take(self, series: Array | slice) -> "Roles":
        return Roles(self.available[series], self.targets[series])


@dataclass(frozen=True)
class BaselineStage:
    fits: list[Delayed]  # the `BaselineFit` of each block
    residuals: Blocks  # of all rows, ready for the kernel's estimate
    samples: list[tuple[int, Delayed]]  # `SearchSample`s, with their numbers of series


def fit_baselines(
    engine: Engine, values: Blocks, plan: Plan, fixed: Array, roles: Roles | None = None
) -> BaselineStage:
    """Fit every block. With `roles`, also set a sample of series aside for the kernel's search."""
    sampled = _sampled(plan, roles) if roles and plan.is_split else np.zeros(values.count, dtype=bool)
    (shared,) = engine.keep("design", [task("design", _shared_design, plan=plan)])
    blocks, fits, samples, counts = values.tasks(), [], [], []
    for span, block in zip(values.spans, blocks, strict=True):
        picks = np.flatnonzero(sampled[span])
        picked = roles.take(span).take(picks) if roles and len(picks) else None
        both = task("baselines", _fit_block, block, shared, plan=plan, fixed=fixed[span], picks=picks, roles=picked)
        fits.append(task("baselines", itemgetter(0), both))
        if picked:
            samples.append(task("baselines", itemgetter(1), both))
            counts.append(len(picks))

    def residual_tasks(blocks: list[Delayed], fits: list[Delayed]) -> list[Delayed]:
        return [task("residuals", _residuals, *pair, shared, plan=plan) for pair in zip(blocks, fits, strict=True)]

    # Residuals that can be kept are made while their block is at hand. Otherwise each later pass reads it again.
    held = residual_tasks(blocks, fits) if values.is_small(engine) else []
    kept = iter(engine.keep("baselines", fits + samples + held))
    fits, samples, held = (list(islice(kept, len(tasks))) for tasks in (fits, samples, held))
    residuals = Blocks(values.spans, values.rows, lambda: held or residual_tasks(values.tasks(), fits))
    return BaselineStage(fits, residuals, list(zip(counts, samples, strict=True)))


def _sampled(plan: Plan, roles: Roles) -> Array:
    """Few targets among many predictors must not be missed, nor few drivers among many targets."""
    count = len(roles.targets)
    is_forecast, sampled = roles.targets & ~roles.available[:, -1], np.zeros(count, dtype=bool)
    for kind in (is_forecast, ~is_forecast):
        members = np.flatnonzero(kind)
        sampled[members[evenly(0, len(members), plan.method.sample_size(count, plan.split.rows))]] = True
    return sampled


def _shared_design(plan: Plan) -> SharedDesign:
    seasons, width = plan.seasons, plan.settings.search_width
    rows = np.arange(seasons.rows)
    design = seasons.design(rows)
    if seasons.cells:
        shape = tuple(seasons.cell_axes.values())
        return SharedDesign(design, CellFitter(seasons.cell_numbers(rows), shape, plan.split.training, width))
    rules = plan.method.harmonic_rules(plan.split, width)
    return SharedDesign(design, HarmonicFitter(design.mean, rules, seasons.ridge_weights))


def _fit_block(
    raw: Array, shared: SharedDesign, plan: Plan, fixed: Array, picks: Array, roles: Roles | None
) -> tuple[BaselineFit, SearchSample | None]:
    periods = plan.seasons.grid.season_rows if plan.settings.screens else None
    fit, values, coefficients = fit_block(raw, shared.design, shared.fitter, plan.terms(fixed), periods)
    if roles is None:
        return fit, None
    early = training_fit(fit.take(picks), coefficients[picks], values[picks], shared.design, plan.split.training)
    return fit, plan.method.search_sample(values[picks], early, shared.design, plan.split, *roles)


def _residuals(raw: Array, fit: BaselineFit, shared: SharedDesign, plan: Plan) -> Array:
    return plan.method.prepare(residuals_of(raw, fit, shared.design))
