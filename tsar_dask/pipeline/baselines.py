"""Stage 1: each block's wild readings, baselines and normalized residuals."""

from dataclasses import dataclass, replace
from itertools import islice
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from tsar_dask.core.arrays import Array, evenly
from tsar_dask.core.baselines import BaselineFit, Design, Fitter
from tsar_dask.core.block_fit import early_baselines, fit_block, residuals_of
from tsar_dask.core.cell_baseline import CellFitter
from tsar_dask.core.harmonic_baseline import HarmonicFitter
from tsar_dask.core.holdout import SearchSample
from tsar_dask.core.rehearsal import RehearsalSample
from tsar_dask.core.screening import Timetable
from tsar_dask.methods.method import Split
from tsar_dask.pipeline.blocks import Blocks
from tsar_dask.pipeline.engine import Engine, task
from tsar_dask.pipeline.plan import Plan


@dataclass(frozen=True)
class SharedDesign:
    """What all blocks use. One task makes it, and Dask copies it to each worker."""

    design: Design
    fitter: Fitter
    timetable: Timetable | None  # None where nothing is screened


class Roles(NamedTuple):
    """What live use has of each series, and whether it is forecast."""

    available: Array  # (series, P + F)
    targets: Array
    lower: Array  # the user's bound, or NaN

    def take(self, series: Array | slice) -> "Roles":
        return Roles(*(each[series] for each in self))


@dataclass(frozen=True)
class BaselineStage:
    fits: list[Delayed]  # the `BaselineFit` of each block
    residuals: Blocks  # of all rows, ready for the kernel's estimate
    samples: list[tuple[int, Delayed]]  # `SearchSample`s, with their numbers of series
    rehearsal_samples: list[Delayed]  # of the same series, if there is a blend to learn
    sampled: Array
    shared: Delayed


def fit_baselines(
    engine: Engine, values: Blocks, plan: Plan, fixed: Array, roles: Roles | None = None
) -> BaselineStage:
    """Fit every block. With `roles`, also set a sample of series aside for the kernel's search."""
    sampled = _sampled(plan, roles) if roles and plan.is_split else np.zeros(values.count, dtype=bool)
    (shared,) = engine.keep("design", [task("design", _shared_design, plan=plan)])
    blocks, fits, samples, rehearsals, counts = values.tasks(), [], [], [], []
    for span, block in zip(values.spans, blocks, strict=True):
        picks = np.flatnonzero(sampled[span])
        picked = roles.take(span).take(picks) if roles and len(picks) else None
        both = task("baselines", _fit_block, block, shared, plan=plan, fixed=fixed[span], picks=picks, roles=picked)
        fits.append(task("baselines", itemgetter(0), both))
        if picked:
            samples.append(task("baselines", itemgetter(1), both))
            rehearsals += [task("baselines", itemgetter(2), both)] if plan.blend else []
            counts.append(len(picks))

    def residual_tasks(blocks: list[Delayed], fits: list[Delayed]) -> list[Delayed]:
        return [task("residuals", _residuals, *pair, shared, plan=plan) for pair in zip(blocks, fits, strict=True)]

    # Residuals that can be kept are made while their block is at hand. Otherwise each later pass reads it again.
    held = residual_tasks(blocks, fits) if values.is_small(engine) else []
    kept = iter(engine.keep("baselines", fits + samples + rehearsals + held))
    fits, samples, rehearsals, held = (list(islice(kept, len(each))) for each in (fits, samples, rehearsals, held))
    residuals = Blocks(values.spans, values.rows, lambda: held or residual_tasks(values.tasks(), fits))
    return BaselineStage(
        fits, residuals, list(zip(counts, samples, strict=True)), rehearsals, np.flatnonzero(sampled), shared
    )


def _sampled(plan: Plan, roles: Roles) -> Array:
    """Few targets among many predictors must not be missed, nor few drivers among many targets."""
    count = len(roles.targets)
    is_forecast, sampled = roles.targets & ~roles.available[:, -1], np.zeros(count, dtype=bool)
    for kind in (is_forecast, ~is_forecast):
        members = np.flatnonzero(kind)
        sampled[members[evenly(0, len(members), plan.method.sample_size(count, plan.split.rows))]] = True
    return sampled


def fitter_for(plan: Plan, design: Design, split: Split) -> Fitter:
    seasons, width = plan.seasons, plan.settings.search_width
    if seasons.cells:
        cells = seasons.cell_numbers(np.arange(split.rows))
        return CellFitter(cells, tuple(seasons.cell_axes.values()), split.training, width)
    return HarmonicFitter(design.mean[: split.rows], plan.method.harmonic_rules(split, width), seasons.ridge_weights)


def _shared_design(plan: Plan) -> SharedDesign:
    design = plan.seasons.design(np.arange(plan.seasons.rows))
    timetable = plan.seasons.timetable if plan.settings.screens else None
    return SharedDesign(design, fitter_for(plan, design, plan.split), timetable)


def _fit_block(
    raw: Array, shared: SharedDesign, plan: Plan, fixed: Array, picks: Array, roles: Roles | None
) -> tuple[BaselineFit, SearchSample | None, RehearsalSample | None]:
    fit, values, coefficients = fit_block(raw, shared.design, shared.fitter, plan.terms(fixed), shared.timetable)
    if roles is None:
        return fit, None, None
    values, baselines = (
        values[picks],
        early_baselines(coefficients[picks], values[picks], shared.design, plan.split.training),
    )
    early = replace(fit.take(picks), baselines=baselines)
    sample = plan.method.search_sample(values, early, shared.design, plan.split, roles.available, roles.targets)
    effects = early.effects.of(raw[1:, picks]) if len(raw) > 1 else np.zeros((len(picks), 1))
    lower = np.where(np.isnan(roles.lower), np.where(early.stats.never_negative, 0.0, -np.inf), roles.lower)
    return fit, sample, RehearsalSample(values, effects, early, fixed[picks], lower, roles.available, roles.targets)


def _residuals(raw: Array, fit: BaselineFit, shared: SharedDesign, plan: Plan) -> Array:
    return plan.method.prepare(residuals_of(raw, fit, shared.design))
