"""Stage 5: forecast the search's sample from rolling origins, and learn the combination from that."""

from itertools import chain, pairwise

import numpy as np

from tsar_dask.core.arrays import bridged, spans
from tsar_dask.core.baselines.block_fit import early_baselines
from tsar_dask.core.baselines.design import SeriesTerms
from tsar_dask.core.combination.combination import Combination
from tsar_dask.core.combination.config import Config, Training
from tsar_dask.core.combination.rolling_origin import (
    CombinationSample,
    EarlierFit,
    Examples,
    Fold,
    cut_rows,
    rolling_forecasts,
)
from tsar_dask.core.combination.training import trained
from tsar_dask.core.covariates.fitting import EffectFitter
from tsar_dask.core.distribution.copula import HeldOutErrors
from tsar_dask.core.process.kernel import Kernel
from tsar_dask.core.process.woodbury import Conditioner
from tsar_dask.data.grid import Grid, microseconds
from tsar_dask.model.finite import is_finite
from tsar_dask.pipeline.baselines import BaselineStage
from tsar_dask.pipeline.engine import Engine, task
from tsar_dask.pipeline.plan import Plan
from tsar_dask.pipeline.search import Search
from tsar_dask.pipeline.shared_design import SharedDesign, fitter_for

STAGE = "combination"
TRAINING = Training()
LEAST_FOLDS = 2  # a fixed number, so that the result does not depend on the cluster


def learn_combination(
    engine: Engine, plan: Plan, config: Config, stage: BaselineStage, search: Search
) -> tuple[Combination | None, HeldOutErrors | None]:
    """Return its errors too. Both are None if no row could be forecast."""
    joined = task(STAGE, CombinationSample.join, stage.combination_samples)
    factored = task(STAGE, _conditioner, joined, search.kernel, regularization=search.result.chosen["regularization"])
    sample, conditioner = engine.keep(STAGE, [joined, factored])
    (cuts,) = engine.compute(STAGE, [task(STAGE, cut_rows, sample, split=plan.split.training, training=TRAINING)])
    parts, pieces = [], -(-LEAST_FOLDS // (len(cuts) - 1))
    details = {"config": config, "training": TRAINING}
    for cut, end in pairwise(cuts):
        earlier = task(STAGE, _refitted, sample, stage.shared, plan=plan, terms=stage.sampled_terms, rows=cut)
        for piece in spans(end - cut, -(-(end - cut) // pieces)):
            origins, share = range(cut - 1, end - 1)[piece], 1 / pieces / (len(cuts) - 1)
            fold = task(STAGE, _fold, grid=plan.seasons.grid, origins=origins, share=share)
            parts.append(task(STAGE, _forecasts, sample, earlier, stage.shared, conditioner, fold, **details))
    periods = plan.seasons.cycles[0].periods if plan.seasons.cycles else (1,)
    return engine.compute(STAGE, [task(STAGE, _trained, parts, periods=periods, **details)])[0]


def _conditioner(sample: CombinationSample, kernel: Kernel, regularization: float) -> Conditioner:
    return Conditioner(kernel, regularization, sample.available)


def _refitted(sample: CombinationSample, shared: SharedDesign, plan: Plan, terms: SeriesTerms, rows: int) -> EarlierFit:
    """Fit the effects, and search and fit the baselines, as if the data ended at `rows`."""
    earlier = EarlierFit(sample.values, sample.fit.baselines)
    if fitter := shared.effects:
        known = sample.drivers.head(rows)
        fitter = EffectFitter.learn(known.take(np.argsort(sample.keys)), fitter.basis, fitter.shared, fitter.learning)
        adjustment = fitter.adjustment(effects := fitter.fit(known), sample.drivers.by_covariate)
        earlier = EarlierFit(adjustment.removed(sample.drivers.values), earlier.baselines, effects, adjustment)
    elif rows == plan.split.training and plan.seasons.rows * len(sample.values) > 1 << 20:
        return earlier
    split = plan.split._replace(rows=rows, training=min(max(round(plan.settings.train_fraction * rows), 1), rows - 1))
    values = bridged(earlier.values[:, :rows], sample.is_off[:, :rows])
    # The year's season stays the whole fit's. Earlier rows may not hold a year, and the weights would then ignore it.
    annual = list(shared.design.annual_columns)
    season = sample.fit.baselines.coefficients[:, annual]
    if annual:
        values = values - season @ shared.design.mean[:rows, annual].T
    estimates = fitter_for(plan, shared.design, split).fit(values, terms.by_clock(sample.is_solar))
    estimates.final[:, annual] = season
    return earlier._replace(baselines=early_baselines(estimates.final, earlier.values, shared.design, rows))


def _fold(grid: Grid, origins: range, share: float) -> Fold:
    return Fold(origins, microseconds(grid.times(np.array(origins))), share)


def _forecasts(
    sample: CombinationSample,
    earlier: EarlierFit,
    shared: SharedDesign,
    conditioner: Conditioner,
    fold: Fold,
    config: Config,
    training: Training,
) -> list[Examples]:
    return rolling_forecasts(sample, earlier, shared.design, conditioner, fold, config, training)


def _trained(
    parts: list[list[Examples]], config: Config, training: Training, periods: tuple[int, ...]
) -> tuple[Combination | None, HeldOutErrors | None]:
    found = [each for each in chain(*parts) if len(each.actual)]
    if not found:
        return None, None
    combination, held_out = trained(Examples.join(found), config, training, periods)
    return combination, held_out if is_finite(combination) else None  # the fit's trial will tell of that
