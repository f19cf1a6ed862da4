"""Stage 3: the graph that makes each kind of kernel estimate."""

from collections.abc import Callable
from typing import NamedTuple

from dask.delayed import Delayed

from tsar_dask.core.process.kernel import PairwiseEstimate, ProjectedEstimate
from tsar_dask.pipeline.blocks import Blocks
from tsar_dask.pipeline.directions import EstimateRequest
from tsar_dask.pipeline.engine import Engine
from tsar_dask.pipeline.pairwise_kernel import pairwise_estimate, tile_width
from tsar_dask.pipeline.plan import Plan
from tsar_dask.pipeline.projected_kernel import projected_estimate


class Estimator(NamedTuple):
    graph: Callable[[Engine, Blocks, EstimateRequest], Delayed]
    most_block_width: Callable[[int], int | None]  # given the window's length
    pairs_all_series: bool  # in one matrix, on one worker


ESTIMATORS = {
    PairwiseEstimate: Estimator(pairwise_estimate, tile_width, pairs_all_series=True),
    ProjectedEstimate: Estimator(projected_estimate, lambda _: None, pairs_all_series=False),
}


def estimator_of(plan: Plan) -> Estimator:
    return ESTIMATORS[plan.method.estimate]
