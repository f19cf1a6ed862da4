"""Stage 1: each block's wild readings, baselines and normalized residuals."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from tsar_dask.core.arrays import Array
from tsar_dask.core.baselines.block_fit import Part, early_baselines, fit_part, parts_of, residuals_of
from tsar_dask.core.baselines.block_loops import damp
from tsar_dask.core.baselines.calendar_cells import CellFitter
from tsar_dask.core.baselines.design import BaselineFit, Design, Fitter, PackedFit, SeriesTerms
from tsar_dask.core.baselines.harmonic import HarmonicFitter
from tsar_dask.core.baselines.outliers import Timetable
from tsar_dask.core.combination.rolling_origin import CombinationSample
from tsar_dask.core.compiling import is_ready
from tsar_dask.core.covariates.closures import closed_cells
from tsar_dask.core.covariates.drivers import Drivers
from tsar_dask.core.covariates.effects import Adjustment, Coefficients, Effects
from tsar_dask.core.covariates.fitting import EffectFitter
from tsar_dask.core.sampling import lowest
from tsar_dask.core.support.support import Hours, Schedule, Traits, traits_of
from tsar_dask.methods.method import Split
from tsar_dask.model.trial import trial_input
from tsar_dask.pipeline.blocks import Blocks
from tsar_dask.pipeline.engine import Engine, task
from tsar_dask.pipeline.plan import Plan


@dataclass(frozen=True)
class SharedDesign:
    """What all blocks use. One task makes it, and Dask copies it to each worker."""

    design: Design
    fitter: Fitter
    timetable: Timetable | None  # None where nothing is screened
    effects: EffectFitter | None = None
    hours: Hours | None = None

    def closed_by_covariates(self, values: Array, covariates: Array) -> Array | None:
        return closed_cells(self.effects.basis, values, covariates) if self.effects else None


class Roles(NamedTuple):
    """What live use has of each series, and whether it is forecast."""

    keys: Array  # of the names
    available: Array  # (series, P + F)
    targets: Array
    lower: Array  # the user's bound, or NaN

    def take(self, series: Array | slice) -> "Roles":
        return Roles(*(each[series] for each in self))


@dataclass(frozen=True)
class BaselineStage:
    fits: list[Delayed]  # the `PackedFit` of each block
    coefficients: list[Delayed]  # of each block's effects, if there are any
    traits: list[Delayed]  # of each block, if the method learns them
    residuals: Blocks  # of all rows, ready for the kernel's estimate
    samples: list[tuple[int, Delayed]]  # `SearchSample`s, with their numbers of series
    combination_samples: list[Delayed]  # of the same series, if there is a combination to learn
    recent: Delayed  # for the trial forecast
    sampled: Array
    sampled_terms: SeriesTerms
    shared: Delayed


def share_design(engine: Engine, plan: Plan) -> tuple[Delayed, bool]:
    """Return the `SharedDesign`, and whether the workers' loops are compiled yet."""
    shared, ready = engine.keep("design", [task("design", _shared_design, plan=plan), task("design", _is_compiled)])
    return shared, engine.compute("design", [ready])[0]


def with_effects(shared: SharedDesign, effects: EffectFitter | None) -> SharedDesign:
    return replace(shared, effects=effects)


def fit_baselines(
    engine: Engine,
    values: Blocks,
    shared: Delayed,
    plan: Plan,
    fixed: Array,
    roles: Roles | None = None,
    kinds: Array | None = None,
) -> BaselineStage:
    """Fit every block. With `roles`, also set a sample of series aside for the kernel's search.

    `kinds` say which series are alike, where there are effects to fit.
    """
    sampled = _sampled(plan, roles) if roles and plan.is_split else np.zeros(values.count, dtype=bool)
    # Residuals that can be kept are made while their block is at hand. Otherwise each later pass reads it again.
    dtype = plan.method.residual_type(values.count * values.rows)
    keeps, outputs, counts = values.is_small(engine, dtype), defaultdict(list), []
    for span, block in zip(values.spans, values.tasks(), strict=True):
        picks = np.flatnonzero(sampled[span])
        picked = roles.take(span).take(picks) if roles and len(picks) else None
        details = {"terms": plan.terms(fixed[span]), "picks": picks, "roles": picked, "dtype": dtype if keeps else None}
        fitted = task(
            "baselines", _fit_block, block, shared, plan=plan, kinds=None if kinds is None else kinds[span], **details
        )
        wanted = {
            "fit": True,
            "coefficients": kinds is not None,
            "traits": plan.method.learns_support,
            "residuals": keeps,
            "sample": picked,
            "combination": picked and plan.combination,
        }
        for name in filter(wanted.get, wanted):
            outputs[name].append(task("baselines", itemgetter(name), fitted))
        if not span.start:
            outputs["recent"].append(task("baselines", trial_input, block))
        counts += [len(picks)] if picked else []
    kept = iter(engine.keep("baselines", list(chain(*outputs.values()))))
    held = {name: list(islice(kept, len(outputs[name]))) for name in outputs}

    def remade() -> list[Delayed]:
        coefficients: Sequence[Delayed | None] = held.get("coefficients") or [None] * len(values.spans)
        blocks = zip(values.tasks(), held["fit"], coefficients, strict=True)
        return [task("residuals", _residuals, *block, shared, plan=plan, dtype=dtype) for block in blocks]

    return BaselineStage(
        fits=held["fit"],
        coefficients=held.get("coefficients", []),
        traits=held.get("traits", []),
        residuals=Blocks(values.spans, values.rows, lambda: held.get("residuals") or remade()),
        samples=list(zip(counts, held.get("sample", []), strict=True)),
        combination_samples=held.get("combination", []),
        recent=held["recent"][0],
        sampled=np.flatnonzero(sampled),
        sampled_terms=plan.terms(fixed[sampled] if sampled.any() else fixed[:1]),
        shared=shared,
    )


def _sampled(plan: Plan, roles: Roles) -> Array:
    """Few targets among many predictors must not be missed, nor few drivers among many targets."""
    count, layers = len(roles.targets), 1 + plan.has_effects + len(plan.settings.varying)
    is_forecast, sampled = roles.targets & ~roles.available[:, -1], np.zeros(count, dtype=bool)
    for kind in (is_forecast, ~is_forecast):
        members = np.flatnonzero(kind)
        sampled[members[lowest(roles.keys[members], plan.method.sample_size(count, plan.split.rows * layers))]] = True
    return sampled


def fitter_for(plan: Plan, design: Design, split: Split) -> Fitter:
    seasons, width = plan.seasons, plan.settings.search_width
    if seasons.cells:
        cells = seasons.cell_numbers(np.arange(split.rows))
        return CellFitter(cells, tuple(seasons.cell_axes.values()), split.training, width)
    return HarmonicFitter(design.mean[: split.rows], plan.method.harmonic_rules(split, width), seasons.ridge_weights)


def _is_compiled() -> bool:
    return is_ready(damp)  # the last loop of a block's fit


def _shared_design(plan: Plan) -> SharedDesign:
    design = plan.seasons.design(np.arange(plan.seasons.rows))
    if isinstance(design.mean, np.ndarray):  # each part picks the columns that its series use
        design = design._replace(mean=np.asfortranarray(design.mean))
    timetable = plan.seasons.timetable if plan.settings.screens else None
    return SharedDesign(design, fitter_for(plan, design, plan.split), timetable)


def _fit_block(
    raw: Array,
    shared: SharedDesign,
    plan: Plan,
    terms: SeriesTerms,
    picks: Array,
    roles: Roles | None,
    dtype: type | None,
    kinds: Array | None,
) -> dict[str, Any]:
    """Return the "fit", "coefficients" and "traits"; with a `dtype` "residuals"; with `roles` the `picks`' samples."""
    fits, coefficients, traits, training, picked, drivers, off = [], [], [], [], [], [], []
    residuals: Array | None = np.empty(raw.shape[1:], dtype) if dtype else None
    clock = shared.design.clock
    for part in parts_of(raw):
        inside = picks[(picks >= part.series.start) & (picks < part.series.stop)] - part.series.start
        schedule, is_closed = _scheduled(part, raw, shared)
        adjustment, part_drivers = None, Drivers.none(len(part.values))
        if shared.effects and kinds is not None:
            part_drivers = Drivers.of(raw[:, part.series], kinds[part.series]).without(is_closed)
            effects, adjustment = shared.effects.fit_in_full(part_drivers)
            coefficients.append(effects.own)
        is_seen, is_off = ~np.isnan(part.values), np.zeros(part.values.shape, bool)
        if shared.hours:
            absent = shared.hours.absences(is_seen, clock)
            is_off = shared.hours.absent_cells(absent, clock) | (is_closed is not None and is_closed)
        fitting = (shared.design, shared.fitter, terms.take(part.series), shared.timetable, is_off)
        fitted = fit_part(part, _closing(adjustment, is_closed), *fitting)
        fits.append(fitted.fit)
        if schedule:
            traits.append(traits_of(schedule, absent, is_seen, clock, fitted.readings, part.values))
        training.append(fitted.training[inside])
        picked.append(part.values[inside])
        off.append(is_off[inside])
        drivers.append(part_drivers.take(inside))
        if adjustment:
            drivers[-1].values[np.isnan(picked[-1]) & (adjustment.gain > 0)[inside]] = np.nan  # type: ignore[index]
        if residuals is not None:
            residuals[part.series] = plan.method.prepare(fitted.residuals)
    outputs: dict[str, Any] = {"fit": PackedFit.of(fit := BaselineFit.join(fits)), "residuals": residuals}
    outputs["coefficients"] = Coefficients.join(coefficients) if coefficients else None
    outputs["traits"] = Traits.join(traits) if traits else None
    if roles is None:
        return outputs
    values = np.concatenate(picked)
    baselines = early_baselines(np.concatenate(training), values, shared.design, plan.split.training)
    early = replace(fit.take(picks), baselines=baselines)
    sample = plan.method.search_sample(values, early, shared.design, plan.split, roles.available, roles.targets)
    lower = np.where(np.isnan(roles.lower), np.where(early.stats.never_negative, 0.0, -np.inf), roles.lower)
    details = (Drivers.join(drivers), early, lower, roles.available, roles.targets, np.concatenate(off))
    return outputs | {"sample": sample, "combination": CombinationSample(roles.keys, values, *details)}


def _scheduled(part: Part, raw: Array, shared: SharedDesign) -> tuple[Schedule | None, Array | None]:
    """Return a part's schedule, and the zeros that it explains."""
    if shared.hours is None:
        return None, None
    explained = shared.closed_by_covariates(part.values, raw[1:, part.series])
    return shared.hours.schedule(part.values, shared.design.clock, explained)


def _closing(adjustment: Adjustment | None, is_closed: Array | None) -> Adjustment | None:
    return adjustment if is_closed is None else (adjustment or Adjustment()).closing(is_closed)


def _residuals(
    raw: Array, packed: PackedFit, coefficients: Coefficients | None, shared: SharedDesign, plan: Plan, dtype: type
) -> Array:
    residuals: Array = np.empty(raw.shape[1:], dtype)
    fit = packed.unpacked()
    for part in parts_of(raw):
        adjustment = None
        if shared.effects and coefficients:
            effects = Effects(shared.effects.basis, coefficients.take(part.series))
            adjustment = shared.effects.adjustment(effects, raw[1:, part.series])
        adjustment = _closing(adjustment, _scheduled(part, raw, shared)[1])
        part_residuals = residuals_of(part, adjustment, fit.take(part.series), shared.design)
        residuals[part.series] = plan.method.prepare(part_residuals)
    return residuals
