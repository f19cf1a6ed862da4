"""Stage 1: each block's wild readings, baselines and normalized residuals."""

from dataclasses import dataclass
from itertools import islice
from operator import attrgetter

import numpy as np
from dask.delayed import Delayed

from tsar_dask.core.arrays import Array, evenly, observed_mean, ratio
from tsar_dask.core.baselines import Baselines, Design, Fitter
from tsar_dask.core.cell_baseline import CellFitter
from tsar_dask.core.harmonic_baseline import HarmonicFitter, HarmonicRules
from tsar_dask.core.holdout import HeldOutRows
from tsar_dask.core.residual_loops import bridge_gaps, persistence
from tsar_dask.core.screening import Fences
from tsar_dask.model.parameters import Facts
from tsar_dask.pipeline.blocks import Blocks
from tsar_dask.pipeline.engine import Engine, task
from tsar_dask.pipeline.plan import Plan

PAPER_RIDGE = 1e-8
AUTO_RIDGE = 1e-4
AUTO_HALF_LIFE = 0.5  # of the panel's span
AUTO_REACH = 3
MOST_SEARCHED_SERIES = 1024
MOST_SEARCHED_CELLS = 1 << 24


@dataclass(frozen=True)
class Shared:
    """What all blocks use. One task makes it, and Dask copies it to each worker."""

    design: Design
    fitter: Fitter


@dataclass(frozen=True)
class Fitted:
    facts: Facts
    fences: Fences
    baselines: Baselines
    infinite: int

    @classmethod
    def join(cls, parts: list["Fitted"]) -> "Fitted":
        return cls(
            Facts.join([part.facts for part in parts]),
            Fences.join([part.fences for part in parts]),
            Baselines.join([part.baselines for part in parts]),
            sum(part.infinite for part in parts),
        )


@dataclass(frozen=True)
class Trial:
    """What the kernel's search needs of some series, under baselines from the training part alone."""

    training: Array  # (series, split) residuals, ready for the kernel's estimate
    held_out: HeldOutRows


@dataclass(frozen=True)
class Outcome:
    fitted: Fitted
    trial: Trial | None


@dataclass(frozen=True)
class BaselineStage:
    fitted: list[Delayed]  # of each block
    residuals: Blocks  # of all rows, ready for the kernel's estimate
    trials: list[tuple[int, Delayed]]  # with their numbers of series


def sample_size(plan: Plan, count: int) -> int:
    """Count the series that the kernel's search sees. "auto" takes a sample, so its cost stops growing."""
    if not plan.settings.is_auto:
        return count
    return min(count, MOST_SEARCHED_SERIES, max(128, MOST_SEARCHED_CELLS // plan.seasons.rows))


def fit_baselines(
    engine: Engine, values: Blocks, plan: Plan, fixed: Array, shown: Array | None = None, targets: Array | None = None
) -> BaselineStage:
    """Fit every block. With `shown` and `targets`, also set a sample of series aside for the kernel's search."""
    sampled = np.zeros(values.count, dtype=bool)
    if shown is not None and targets is not None and plan.is_split:
        # Few targets among many predictors must not be missed, nor few drivers among many targets.
        for kind in (targets & ~shown[:, -1], ~targets | shown[:, -1]):
            members = np.flatnonzero(kind)
            sampled[members[evenly(0, len(members), sample_size(plan, values.count))]] = True
    (shared,) = engine.keep("design", [task("design", _shared, plan=plan)])
    blocks, fitted, trials, counts = values.tasks(), [], [], []
    for span, block in zip(values.spans, blocks, strict=True):
        picks = np.flatnonzero(sampled[span])
        roles = (shown[span][picks], targets[span][picks]) if shown is not None and targets is not None else None
        outcome = task("baselines", _fit_block, block, shared, plan=plan, fixed=fixed[span], picks=picks, roles=roles)
        fitted.append(task("baselines", attrgetter("fitted"), outcome))
        if len(picks):
            trials.append(task("baselines", attrgetter("trial"), outcome))
            counts.append(len(picks))

    def residuals_of(blocks: list[Delayed], fits: list[Delayed]) -> list[Delayed]:
        return [task("residuals", _residuals, *pair, shared, plan=plan) for pair in zip(blocks, fits, strict=True)]

    # Residuals that can be kept are made while their block is at hand. Otherwise each later pass reads it again.
    held = residuals_of(blocks, fitted) if values.is_small(engine) else []
    kept = iter(engine.keep("baselines", fitted + trials + held))
    fitted, trials, held = (list(islice(kept, len(tasks))) for tasks in (fitted, trials, held))
    residuals = Blocks(values.spans, values.rows, lambda: held or residuals_of(values.tasks(), fitted))
    return BaselineStage(fitted, residuals, list(zip(counts, trials, strict=True)))


def _shared(plan: Plan) -> Shared:
    seasons, settings = plan.seasons, plan.settings
    rows = np.arange(seasons.rows)
    design = seasons.design(rows)
    if seasons.cells:
        shape = tuple(seasons.cell_axes.values())
        return Shared(design, CellFitter(seasons.cell_numbers(rows), shape, plan.split, settings.search_width))
    ridge = np.full(design.mean.shape[1], AUTO_RIDGE if settings.is_auto else PAPER_RIDGE)
    ridge[0] = 0
    if seasons.counts["trend"]:  # its column is t / T, where the paper penalizes the coefficient of t
        ridge[1] /= seasons.rows**2
    half_life, reach = (AUTO_HALF_LIFE * seasons.rows, AUTO_REACH) if settings.is_auto else (np.inf, 1)
    rules = HarmonicRules(plan.split, ridge, half_life, settings.search_width, reach, own_splits=settings.is_auto)
    return Shared(design, HarmonicFitter(design.mean, rules))


def _fit_block(
    raw: Array, shared: Shared, plan: Plan, fixed: Array, picks: Array, roles: tuple[Array, Array] | None
) -> Outcome:
    infinite = np.isinf(raw)
    values = np.where(infinite, np.nan, raw)
    screens = plan.settings.screens
    fences = Fences.learn(values, plan.seasons.grid.season_rows) if screens else Fences.none(len(values))
    wild = fences.wild(values)
    values[wild] = np.nan
    estimates = shared.fitter.fit(values, plan.terms(fixed))
    lowest, highest = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    facts = Facts(
        observed=np.count_nonzero(~np.isnan(values), axis=1).astype(float),
        wild=np.bincount(wild[0], minlength=len(values)).astype(float),
        spread=np.sqrt(observed_mean((values - observed_mean(values)[:, None]) ** 2)) * (highest > lowest),
        never_negative=(lowest >= 0).astype(float),
        chosen=estimates.chosen,
    )
    fitted = Fitted(facts, fences, Baselines.around(estimates.final, values, shared.design), int(infinite.sum()))
    if roles is None or len(picks) == 0:
        return Outcome(fitted, None)
    return Outcome(
        fitted, _trial(values[picks], estimates.training[picks], facts.take(picks), shared.design, plan, *roles)
    )


def _trial(
    values: Array, coefficients: Array, facts: Facts, design: Design, plan: Plan, shown: Array, targets: Array
) -> Trial:
    split, settings = plan.split, plan.settings
    baselines = Baselines.around(coefficients, values[:, :split], Design(*(part[:split] for part in design)))
    residuals = baselines.normalize(values, design)
    if not settings.is_auto:
        weights = np.broadcast_to(targets[:, None], values.shape).astype(float)
        rows = HeldOutRows(residuals[:, split:], weights[:, split:], np.ones_like(weights[:, split:]), shown)
        return Trial(residuals[:, :split], rows)
    # A series that starts late has too little before the split to be judged after it.
    residuals[5 * np.count_nonzero(~np.isnan(values[:, :split]), axis=1) < facts.observed] = np.nan
    start = split - settings.past
    later = Design(*(part[start:] for part in design))
    scale = baselines.scale(later)
    weights = ratio(scale * targets[:, None], facts.spread[:, None])
    rows = HeldOutRows(residuals[:, start:].copy(), weights, ratio(baselines.error_scale(later), scale, 1.0), shown)
    return Trial(_completed(residuals[:, :split].copy()), rows)


def _residuals(raw: Array, fitted: Fitted, shared: Shared, plan: Plan) -> Array:
    values = np.where(np.isinf(raw), np.nan, raw) if fitted.infinite else raw
    residuals = fitted.baselines.normalize(values, shared.design)
    if fitted.facts.wild.any():
        residuals[fitted.fences.wild(values)] = np.nan
    return _completed(residuals) if plan.settings.is_auto else residuals


def _completed(residuals: Array) -> Array:
    """Fill the gaps and restore unit variance, in place.

    Zeros would look like noise in a smooth series, so gaps are bridged; in a rough one the bridge is zero anyway.
    """
    bridge_gaps(residuals, persistence(residuals))
    squares = np.einsum("st,st->s", residuals, residuals)
    residuals *= np.sqrt(ratio(np.array(residuals.shape[1]), squares))[:, None]
    return residuals
