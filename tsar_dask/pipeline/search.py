"""Stage 4: the search for the kernel's hyper-parameters, each round's candidates side by side."""

from collections.abc import Sequence
from itertools import count as counter

import numpy as np
from dask.delayed import Delayed

from tsar_dask.core.arrays import Array, scattered
from tsar_dask.core.calibration import LEVELS
from tsar_dask.core.holdout import HeldOutRows, Holdout
from tsar_dask.core.kernel import PairwiseEstimate, ProjectedEstimate
from tsar_dask.core.search import Candidate, greedy_search
from tsar_dask.model.parameters import Tuning
from tsar_dask.pipeline.baselines import Trial
from tsar_dask.pipeline.blocks import BLOCK_CELLS, Blocks
from tsar_dask.pipeline.engine import Engine, task
from tsar_dask.pipeline.pairwise_kernel import pairwise_estimate, tile_width
from tsar_dask.pipeline.plan import AUTO_START, Plan
from tsar_dask.pipeline.projected_kernel import projected_estimate

# "auto" scores about this many forecasts of single series, from a number of origins within these limits.
SCORED_FORECASTS = 1 << 15
FEWEST_ORIGINS, MOST_ORIGINS = 48, 400
SCORE_NOISE, MOST_MARGIN = 0.15, 0.01


def estimate_kernel(
    engine: Engine, plan: Plan, residuals: Blocks, ranks: Sequence[float], directions: Delayed | None = None
) -> Delayed:
    estimate = projected_estimate if plan.settings.is_auto else pairwise_estimate
    return estimate(engine, residuals, [int(rank) for rank in ranks], plan.settings.length, directions)


def untuned(plan: Plan) -> Tuning:
    """Describe a kernel that was given in full. With no held-out errors, its intervals stay Gaussian."""
    chosen = {name: values[0] for name, values in plan.kernel_ranges.items()}
    return Tuning(chosen, [], None, np.ones((plan.settings.future, len(LEVELS))).tolist())


def search_kernel(engine: Engine, plan: Plan, trials: list[tuple[int, Delayed]]) -> Tuning:
    """Estimate kernels on the training part, and choose among them by their forecasts of the rest."""
    settings, training = plan.settings, _training_blocks(engine, plan, trials)
    # A fixed rank may exceed the sample, which then stands in at its own full rank.
    ranks = [min(rank, training.count) for rank in plan.kernel_ranges["rank"]]
    estimate, holdout = engine.keep(
        "search",
        [
            estimate_kernel(engine, plan, training, ranks),
            task("search", _holdout, [task("search", _held_out, trial) for _, trial in trials], plan=plan),
        ],
    )
    trace: list[dict[str, float]] = []
    rounds, margin = counter(1), _margin(plan, training.count)

    def within_sample(candidate: Candidate) -> Candidate:
        return candidate | {"rank": min(candidate["rank"], training.count)}

    def score_round(candidates: list[Candidate]) -> list[float]:
        tasks = [task("search", _score, estimate, holdout, candidate=within_sample(each)) for each in candidates]
        number = next(rounds)
        for candidate, error in zip(candidates, engine.compute("search", tasks), strict=True):
            steps = sum(plan.kernel_ranges[name].index(value) for name, value in candidate.items())
            trace.append({"round": number, **candidate, "error": error, "score": error * (1 + margin * steps)})
        return [row["score"] for row in trace[-len(candidates) :]]

    start = AUTO_START if settings.is_auto else None
    chosen = greedy_search(plan.kernel_ranges, score_round, settings.search_width, start=start)
    error = next(row["error"] for row in trace if chosen.items() <= row.items())
    (table,) = engine.compute(
        "calibration", [task("calibration", _calibrate, estimate, holdout, candidate=within_sample(chosen))]
    )
    return Tuning(chosen, trace, error, table.tolist())


def _margin(plan: Plan, count: int) -> float:
    """Return the relative gain that "auto" asks of each step along a range: about the noise in comparing two scores."""
    if not plan.settings.is_auto:
        return 0.0
    separate_forecasts = count * (plan.seasons.rows - plan.split) / plan.settings.future
    return min(MOST_MARGIN, SCORE_NOISE / separate_forecasts**0.5)


def _training_blocks(engine: Engine, plan: Plan, trials: list[tuple[int, Delayed]]) -> Blocks:
    """Join the sample, which lies thinly over all blocks, into a few blocks of its own."""
    width = 2 * BLOCK_CELLS // plan.split if plan.settings.is_auto else tile_width(plan.settings.length)
    width = min(width, sum(count for count, _ in trials) // (2 * engine.threads))
    spans: list[slice] = []
    groups: list[list[Delayed]] = []
    for count, trial in trials:
        if not spans or spans[-1].stop - spans[-1].start + count > width:
            start = spans[-1].stop if spans else 0
            spans.append(slice(start, start))
            groups.append([])
        spans[-1] = slice(spans[-1].start, spans[-1].stop + count)
        groups[-1].append(trial)
    return Blocks.held(spans, plan.split, engine.keep("search", [task("search", _training, group) for group in groups]))


def _training(trials: list[Trial]) -> Array:
    return np.concatenate([trial.training for trial in trials])


def _held_out(trial: Trial) -> HeldOutRows:
    return trial.held_out


def _holdout(parts: list[HeldOutRows], plan: Plan) -> Holdout:
    rows, settings = HeldOutRows.join(parts), plan.settings
    count, total = rows.residuals.shape
    if settings.is_auto:  # its rows start one window before the split
        first, most = settings.past - 1, int(np.clip(SCORED_FORECASTS // count, FEWEST_ORIGINS, MOST_ORIGINS))
    else:
        first, most = 0, total
    origins = scattered(first, total - 1, settings.search_origins or most)
    return Holdout(rows, origins, settings.past, bridged=settings.is_auto)


def _score(estimate: PairwiseEstimate | ProjectedEstimate, holdout: Holdout, candidate: Candidate) -> float:
    return holdout.score(estimate.kernel(candidate), candidate["regularization"])


def _calibrate(estimate: PairwiseEstimate | ProjectedEstimate, holdout: Holdout, candidate: Candidate) -> Array:
    return holdout.calibrate(estimate.kernel(candidate), candidate["regularization"])
