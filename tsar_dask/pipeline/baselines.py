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
from tsar_dask.core.baselines.block_fit import early_baselines, fit_part, parts_of, residuals_of
from tsar_dask.core.baselines.design import BaselineFit, PackedFit, SeriesTerms
from tsar_dask.core.combination.rolling_origin import CombinationSample
from tsar_dask.core.covariates.drivers import Drivers
from tsar_dask.core.covariates.effects import Coefficients, Effects
from tsar_dask.core.sampling import lowest
from tsar_dask.core.support.support import Traits
from tsar_dask.model.trial import trial_input
from tsar_dask.pipeline.blocks import Blocks
from tsar_dask.pipeline.engine import Engine, task
from tsar_dask.pipeline.plan import Plan
from tsar_dask.pipeline.shared_design import SharedDesign, closing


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
            "baselines", fit_block, block, shared, plan=plan, kinds=None if kinds is None else kinds[span], **details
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


def fit_block(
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
    fits, coefficients, traits, training, picked, drivers, off, solar = [], [], [], [], [], [], [], []
    residuals: Array | None = np.empty(raw.shape[1:], dtype) if dtype else None
    for part in parts_of(raw):
        inside = picks[(picks >= part.series.start) & (picks < part.series.stop)] - part.series.start
        prepared = shared.prepared(part, raw, kinds)
        part_terms = terms.take(part.series).by_clock(prepared.is_solar)
        fitted = fit_part(part, prepared.screen, shared.design, shared.fitter, part_terms, prepared.is_off)
        fits.append(fitted.fit)
        coefficients += [prepared.coefficients] if prepared.coefficients else []
        traits += [prepared.traits] if prepared.traits else []
        training.append(fitted.training[inside])
        picked.append(part.values[inside])
        off.append(prepared.is_off[inside])
        solar.append(prepared.is_solar[inside])
        drivers.append(prepared.drivers.take(inside))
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
    return outputs | {
        "sample": sample,
        "combination": CombinationSample(roles.keys, values, *details, np.concatenate(solar)),
    }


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
        adjustment = closing(adjustment, shared.scheduled(part, raw)[1])
        part_residuals = residuals_of(part, adjustment, fit.take(part.series), shared.design)
        residuals[part.series] = plan.method.prepare(part_residuals)
    return residuals
