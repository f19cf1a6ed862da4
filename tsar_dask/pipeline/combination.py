"""Stage 5: rolling_forecasts forecasts on the search's sample, and learn the blend from them."""

from itertools import pairwise

from dask.delayed import Delayed

from tsar_dask.core.arrays import spans
from tsar_dask.core.baselines.block_fit import early_baselines
from tsar_dask.core.baselines.design import Baselines, SeriesTerms
from tsar_dask.core.combination.combination import Combination
from tsar_dask.core.combination.examples import TrainingSet
from tsar_dask.core.combination.rolling_origin import (
    CombinationSample,
    Config,
    RollingForecasts,
    cut_rows,
    rolling_forecasts,
)
from tsar_dask.core.process.kernel import Kernel
from tsar_dask.core.process.woodbury import Conditioner
from tsar_dask.pipeline.baselines import BaselineStage, SharedDesign, fitter_for
from tsar_dask.pipeline.engine import Engine, task
from tsar_dask.pipeline.plan import Plan

LEAST_TASKS = 2  # a fixed number, so that the result does not depend on the cluster


def learn_combination(
    engine: Engine, plan: Plan, rules: Config, stage: BaselineStage, kernel: Delayed, regularization: float
) -> Combination | None:
    """Return the blend, or None if nothing could be rehearsed. `kernel` is the training rows'."""
    sample, conditioner = engine.keep(
        "blend",
        [
            joined := task("blend", CombinationSample.join, stage.combination_samples),
            task("blend", _conditioner, joined, kernel, regularization=regularization),
        ],
    )
    (cuts,) = engine.compute("blend", [task("blend", cut_rows, sample, training=plan.split.training, rules=rules)])
    parts, pieces = [], -(-LEAST_TASKS // (len(cuts) - 1))
    for cut, end in pairwise(cuts):
        baselines = task("blend", _refitted, sample, stage.shared, plan=plan, terms=stage.sampled_terms, rows=cut)
        for piece in spans(end - cut, -(-(end - cut) // pieces)):
            details = {"span": range(cut - 1, end - 1)[piece], "share": 1 / (pieces * (len(cuts) - 1))}
            parts.append(
                task(
                    "blend",
                    _rolling_forecasts,
                    sample,
                    baselines,
                    stage.shared,
                    conditioner,
                    plan=plan,
                    rules=rules,
                    **details,
                )
            )
    details = {"series": len(stage.sampled), "future": plan.split.future}
    training_set = task("blend", TrainingSet, parts, rules=rules, **details)
    # The two trainings run side by side: one finds how long to train, and the other keeps every checkpoint.
    networks, checkpoints = (
        task("blend", step, training_set) for step in (TrainingSet.networks, TrainingSet.checkpoints)
    )
    return engine.compute("blend", [task("blend", TrainingSet.blend, training_set, networks, checkpoints)])[0]


def _conditioner(sample: CombinationSample, kernel: Kernel, regularization: float) -> Conditioner:
    return Conditioner(kernel, regularization, sample.available)


def _refitted(sample: CombinationSample, shared: SharedDesign, plan: Plan, terms: SeriesTerms, rows: int) -> Baselines:
    """Search and fit the baselines as if the data ended at `rows`."""
    if rows == plan.split.training and plan.seasons.rows * len(sample.values) > 1 << 20:
        return sample.fit.baselines
    split = plan.split._replace(rows=rows, training=min(max(round(plan.settings.train_fraction * rows), 1), rows - 1))
    estimates = fitter_for(plan, shared.design, split).fit(sample.values[:, :rows], terms)
    return early_baselines(estimates.final, sample.values, shared.design, rows)


def _rolling_forecasts(
    sample: CombinationSample,
    baselines: Baselines,
    shared: SharedDesign,
    conditioner: Conditioner,
    plan: Plan,
    rules: Config,
    span: range,
    share: float,
) -> list[RollingForecasts]:
    return rolling_forecasts(sample, baselines, shared.design, conditioner, span, share, plan.split.past, rules)
