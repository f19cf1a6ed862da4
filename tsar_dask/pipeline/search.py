"""Stage 4: the search for the kernel's hyper-parameters, each round's candidates side by side."""

from itertools import count as counter
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from tsar_dask.core.arrays import Array
from tsar_dask.core.distribution.calibration import LEVELS
from tsar_dask.core.distribution.copula import Copula
from tsar_dask.core.process.holdout import HeldOutRows, Holdout, SearchSample
from tsar_dask.core.process.kernel import PairwiseEstimate, ProjectedEstimate
from tsar_dask.core.search import Candidate, greedy_search
from tsar_dask.model.parameters import SearchResult
from tsar_dask.pipeline.blocks import BLOCK_CELLS, Blocks
from tsar_dask.pipeline.directions import EstimateRequest
from tsar_dask.pipeline.engine import Engine, task
from tsar_dask.pipeline.estimators import estimator_of
from tsar_dask.pipeline.plan import Plan


def untuned(plan: Plan) -> SearchResult:
    """Describe a kernel that was given in full. With no held-out errors, its intervals stay Gaussian."""
    chosen = {name: values[0] for name, values in plan.kernel_ranges.items()}
    return SearchResult(chosen, [], None, np.ones((plan.settings.future, len(LEVELS))).tolist())


class Search(NamedTuple):
    result: SearchResult
    kernel: Delayed  # the chosen one, of the sample's training rows
    errors: Copula  # of the sample


def search_kernel(engine: Engine, plan: Plan, samples: list[tuple[int, Delayed]]) -> Search:
    """Estimate kernels on the training part, and choose among them by their forecasts of the rest."""
    settings, training = plan.settings, _training_blocks(engine, plan, samples)
    # A fixed rank may exceed the sample, which then stands in at its own full rank.
    ranks = [min(int(rank), training.count) for rank in plan.kernel_ranges["rank"]]
    estimate, holdout = engine.keep(
        "search",
        [
            estimator_of(plan).graph(engine, training, EstimateRequest(ranks, settings.length)),
            task(
                "search", _holdout, [task("search", attrgetter("held_out"), sample) for _, sample in samples], plan=plan
            ),
        ],
    )
    trace: list[dict[str, float]] = []
    rounds, margin = counter(1), plan.method.margin(training.count, plan.split)

    def within_sample(candidate: Candidate) -> Candidate:
        return candidate | {"rank": min(candidate["rank"], training.count)}

    def score_round(candidates: list[Candidate]) -> list[float]:
        tasks = [
            task("search", _score, estimate, holdout, plan=plan, candidate=within_sample(each)) for each in candidates
        ]
        number = next(rounds)
        for candidate, error in zip(candidates, engine.compute("search", tasks), strict=True):
            steps = sum(plan.kernel_ranges[name].index(value) for name, value in candidate.items())
            trace.append({"round": number, **candidate, "error": error, "score": error * (1 + margin * steps)})
        return [row["score"] for row in trace[-len(candidates) :]]

    chosen = greedy_search(plan.kernel_ranges, score_round, settings.search_width, start=plan.method.search_start)
    error = next(row["error"] for row in trace if chosen.items() <= row.items())
    (kernel,) = engine.keep(
        "calibration", [task("calibration", plan.method.kernel, estimate, candidate=within_sample(chosen))]
    )
    calibration = task("calibration", Holdout.calibrate, holdout, kernel, regularization=chosen["regularization"])
    ((table, errors),) = engine.compute("calibration", [calibration])
    return Search(SearchResult(chosen, trace, error, table.tolist()), kernel, errors)


def _training_blocks(engine: Engine, plan: Plan, samples: list[tuple[int, Delayed]]) -> Blocks:
    """Join the sample, which lies thinly over all blocks, into a few blocks of its own."""
    width = estimator_of(plan).most_block_width(plan.settings.length) or 2 * BLOCK_CELLS // plan.split.training
    width = min(width, sum(count for count, _ in samples) // (2 * engine.threads))
    spans: list[slice] = []
    groups: list[list[Delayed]] = []
    for count, sample in samples:
        if not spans or spans[-1].stop - spans[-1].start + count > width:
            start = spans[-1].stop if spans else 0
            spans.append(slice(start, start))
            groups.append([])
        spans[-1] = slice(spans[-1].start, spans[-1].stop + count)
        groups[-1].append(sample)
    return Blocks.held(
        spans, plan.split.training, engine.keep("search", [task("search", _training, group) for group in groups])
    )


def _training(samples: list[SearchSample]) -> Array:
    return np.concatenate([sample.training for sample in samples])


def _holdout(parts: list[HeldOutRows], plan: Plan) -> Holdout:
    return plan.method.holdout(HeldOutRows.join(parts), plan.split, plan.settings.search_origins)


def _score(estimate: PairwiseEstimate | ProjectedEstimate, holdout: Holdout, plan: Plan, candidate: Candidate) -> float:
    return holdout.score(plan.method.kernel(estimate, candidate), candidate["regularization"])
