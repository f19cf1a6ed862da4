"""The fit of series that are held at once: baselines, search, combination, and the chosen kernel again on all rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from tsar_dask.core.arrays import Array, Selection
from tsar_dask.core.baselines.design import BaselineFit, PackedFit
from tsar_dask.core.covariates.basis import Basis
from tsar_dask.core.covariates.effects import Coefficients, Effects
from tsar_dask.core.covariates.fitting import EffectFitter
from tsar_dask.core.covariates.likeness import kinds_of
from tsar_dask.core.distribution.completion import Shocks, completed
from tsar_dask.core.process.kernel import Kernel, PairwiseEstimate, ProjectedEstimate
from tsar_dask.core.process.smoother import Smoother
from tsar_dask.core.search import Candidate
from tsar_dask.core.support.support import Support, Traits
from tsar_dask.data.attributes import attribute_codes, attribute_words, part_codes
from tsar_dask.data.panel import Panel, match, name_keys
from tsar_dask.data.seasons import Findings
from tsar_dask.errors import TsarError
from tsar_dask.model.inputs.launches import with_launches
from tsar_dask.model.parameters import Parameters
from tsar_dask.model.settings import Settings
from tsar_dask.model.trial import checked
from tsar_dask.pipeline.baselines import BaselineStage, Roles, fit_baselines
from tsar_dask.pipeline.blocks import value_blocks
from tsar_dask.pipeline.combination import learn_combination
from tsar_dask.pipeline.directions import EstimateRequest
from tsar_dask.pipeline.effects import learn_effects
from tsar_dask.pipeline.engine import Engine, task
from tsar_dask.pipeline.estimators import estimator_of
from tsar_dask.pipeline.limits import refuse_too_large
from tsar_dask.pipeline.plan import Plan, make_plan
from tsar_dask.pipeline.priors import Sample, with_priors
from tsar_dask.pipeline.search import Search, search_kernel, untuned
from tsar_dask.pipeline.shared_design import SharedDesign, share_design
from tsar_dask.pipeline.survey import surveyed

SAMPLE_STAGES_CELLS = 3e7  # the search and the combination take about as long as the other stages do on this many cells


class Described(NamedTuple):
    """Arrays are shaped (series, ...)."""

    attributes: Array
    kinds: Array  # which say which series are alike

    @classmethod
    def of(cls, panel: Panel, settings: Settings) -> "Described":
        attributes = attribute_codes(panel.attributes, settings.attributes or (), panel.names, panel.name_parts)
        return cls(attributes, kinds_of(np.hstack([attributes, part_codes(panel.names, panel.name_parts)])))

    def take(self, series: Selection) -> "Described":
        return Described(self.attributes[series], self.kinds[series])


class SeriesFit(NamedTuple):
    parameters: Parameters
    infinite: int  # cells
    plan: Plan
    stage: BaselineStage
    shocks: Shocks


def fit_series(
    engine: Engine,
    panel: Panel,
    settings: Settings,
    warm: Parameters | None,
    are_totals: bool = False,
    described: Described | None = None,
) -> SeriesFit:
    plan, fixed = make_plan(panel, settings, warm)
    refuse_too_large(engine, plan, len(panel.names))
    values = value_blocks(engine, panel, estimator_of(plan).most_block_width(settings.length))
    names = panel.names
    roles = (
        None
        if warm
        else Roles(name_keys(names), settings.available(names), settings.targets(names), settings.given_lower(names))
    )
    # The shares of time are rough: the stages on all series grow with the panel, and those on the sample do not.
    on_all = len(panel.names) * panel.rows / (len(panel.names) * panel.rows + (0 if warm else SAMPLE_STAGES_CELLS))
    engine.progress.phase(0.0)
    sample = None
    if plan.method.learns_support:
        values, sample = Sample.of(engine, values, name_keys(names))
    if sample and plan.is_surveyed and not warm and (found := surveyed(engine, sample, plan.seasons)) != Findings():
        plan, fixed = make_plan(panel, settings, found=found)
    plan = replace(plan, are_totals=are_totals)
    shared, is_compiled = share_design(engine, plan)
    engine.progress.phase(0.75 * on_all if is_compiled else 0.75)
    if not is_compiled:
        engine.progress.remark("compiling", "Compiling for this machine. Later fits start at once")
    (attributes, kinds), basis = described or Described.of(panel, settings), None
    if plan.has_effects and not (warm and warm.effects is None):
        fitter = learn_effects(
            engine, panel, values, plan, kinds, warm.effects.basis if warm and warm.effects else None
        )
        (shared,) = engine.keep("effects", [task("effects", SharedDesign.with_effects, shared, fitter)])
        (basis,) = engine.compute("effects", [task("effects", _basis, fitter)])
    hours = None
    if sample:
        shared, hours = with_priors(engine, sample, shared, plan, kinds if basis else None)
    stage = fit_baselines(engine, values, shared, plan, fixed, roles, kinds if basis else None)

    engine.progress.phase((1 - on_all) / (1 - 0.75 * on_all), rounds=14)
    search = _searched(engine, plan, stage) if plan.is_split and not warm else None
    tuning = warm.tuning if warm else search.result if search else untuned(plan)
    combination, held_out = warm.combination if warm else None, None
    if search and plan.combination:
        combination, held_out = learn_combination(engine, plan, plan.combination, stage, search)

    engine.progress.phase(0.9, rounds=3)
    lent = match(names, warm.names) if warm else np.zeros(0, int)
    has_copula = bool(warm.errors if warm else search)
    estimate = _estimated(engine, plan, stage, int(tuning.chosen["rank"]), warm, lent, has_copula)
    made = task("model", _kernel, estimate, plan=plan, chosen=tuning.chosen)
    ((kernel, smoother, shock_loadings),) = engine.compute("model", [made])
    fitted = BaselineFit.gathered(len(panel.names), map(PackedFit.unpacked, engine.fetch("model", stage.fits)))
    shocks = Shocks(shock_loadings, fitted.stats.observed)
    errors = search and completed(search.errors, stage.sampled, shocks, held_out)
    if warm and warm.errors:
        kept = replace(warm.errors, loadings=warm.errors.loadings[lent[lent >= 0]])
        errors = completed(kept, np.flatnonzero(lent >= 0), shocks)
    parameters = Parameters(
        settings=settings,
        reading={},
        names=panel.names,
        name_parts=panel.name_parts,
        seasons=plan.seasons,
        stats=fitted.stats,
        fences=fitted.fences,
        baselines=fitted.baselines,
        effects=basis and Effects(basis, Coefficients.gathered(len(names), engine.fetch("model", stage.coefficients))),
        support=Support(hours, Traits.gathered(len(names), engine.fetch("model", stage.traits))) if hours else None,
        attributes=attributes,
        attribute_words=attribute_words(panel.attributes, settings.attributes or (), panel.name_parts),
        kernel=kernel,
        tuning=tuning,
        combination=combination,
        smoother=smoother,
        errors=errors,
        stage_seconds=stage_seconds(engine),
    )
    parameters = checked(with_launches(parameters), *engine.compute("model", [stage.recent]))
    return SeriesFit(parameters, int(fitted.infinite.sum()), plan, stage, shocks)


def stage_seconds(engine: Engine) -> dict[str, float]:
    return {name: round(spent, 3) for name, spent in engine.stage_seconds.items()}


def _basis(fitter: EffectFitter | None) -> Basis | None:
    return fitter.basis if fitter else None


def _searched(engine: Engine, plan: Plan, stage: BaselineStage) -> Search:
    try:
        return search_kernel(engine, plan, stage.samples)
    except np.linalg.LinAlgError:
        raise TsarError("The kernel is singular. Use a larger regularization, or leave it to the search.") from None


def _estimated(
    engine: Engine, plan: Plan, stage: BaselineStage, rank: int, warm: Parameters | None, lent: Array, has_shocks: bool
) -> Delayed:
    """`lent` are the series' places in the `warm` model, whose directions hold only for the same series."""
    request = EstimateRequest(
        [rank], plan.settings.length, by_eigsh=plan.settings.eigensolver == "eigsh", has_shocks=has_shocks
    )
    if warm is None or warm.smoother:
        request = request._replace(smoothing_rank=plan.method.smoothing_rank(stage.residuals.count))
    if warm and len(lent) == len(warm.names) and (lent >= 0).all():
        request = request._replace(
            directions=engine.send("directions", (warm.smoother or warm.kernel).directions[lent])
        )
    return estimator_of(plan).graph(engine, stage.residuals, request)


def _kernel(
    estimate: PairwiseEstimate | ProjectedEstimate, plan: Plan, chosen: Candidate
) -> tuple[Kernel, Smoother | None, Array]:
    """Return the loadings of the shocks too. The paper's estimate has none."""
    kernel, lags = plan.method.kernel(estimate, chosen), getattr(estimate, "smoothing_lags", None)
    arrays = {name: np.ascontiguousarray(getattr(kernel, name)) for name in ("directions", "factor_lags", "own_lags")}
    smoother = lags and Smoother(estimate.directions, *lags)
    shocks = getattr(estimate, "shock_loadings", kernel.directions[:, :0])
    return replace(kernel, **arrays), smoother, shocks  # type: ignore[arg-type]
