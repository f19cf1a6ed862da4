"""A very wide panel's fit, in one pass. A sample's model is extended to each block, which needs no other."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from tsar_dask.core.arrays import Array
from tsar_dask.core.baselines.design import SeriesTerms
from tsar_dask.core.distribution.completion import Likeness, Shocks
from tsar_dask.core.process.extension import Extension
from tsar_dask.core.process.shocks import shock_basis, shock_loadings
from tsar_dask.core.sampling import lowest
from tsar_dask.data.panel import Panel, name_keys
from tsar_dask.model.inputs.launches import with_launches
from tsar_dask.model.parameters import Parameters
from tsar_dask.model.settings import Settings
from tsar_dask.model.trial import check_numbers
from tsar_dask.pipeline.baselines import fit_block
from tsar_dask.pipeline.blocks import value_blocks
from tsar_dask.pipeline.directions import EstimateRequest, find_factors
from tsar_dask.pipeline.engine import Engine, task
from tsar_dask.pipeline.plan import Plan, fixed_terms
from tsar_dask.pipeline.series_fit import Described, SeriesFit
from tsar_dask.pipeline.shared_design import SharedDesign

STAGE = "blocks"
MOST_BLOCK_SERIES, PEERS = 1 << 15, 2048


class Flaws(NamedTuple):
    unseen: pd.Index
    infinite: int


@dataclass(frozen=True)
class WideFit:
    peers: Parameters  # of a few of the sample, at the whole panel's scale
    spans: list[slice]  # all but the last are equally long
    makers: list[Callable[[], Delayed]]  # of each block's `Parameters` and `Flaws`

    @classmethod
    def of(cls, engine: Engine, panel: Panel, settings: Settings, described: Described, sample: SeriesFit) -> Self:
        model, plan = sample.parameters, sample.plan
        assert model.smoother
        request = EstimateRequest([0], 0, engine.send(STAGE, model.smoother.directions))
        (factors,) = engine.compute(STAGE, [find_factors(engine, sample.stage.residuals, request)])
        extension = Extension.of(model.kernel, model.smoother, factors.series, model.tuning.chosen, len(panel.names))
        peers = model.part(lowest(name_keys(model.names), PEERS))
        kernel, smoother = extension.rescaled(peers.kernel, peers.smoother or model.smoother)
        likeness = model.errors and Likeness.of(sample.shocks, model.errors.loadings)
        peers = replace(peers, kernel=kernel, smoother=smoother)
        sent = engine.send(STAGE, (peers, extension, shock_basis(factors.series), likeness))
        blocks = value_blocks(engine, panel, MOST_BLOCK_SERIES).evened()

        def block(span: slice, layers: Delayed) -> Delayed:
            names = panel.names[span]
            terms = plan.terms(fixed_terms(settings.for_series(names), plan.seasons, list(plan.choices), names))
            own = engine.send(STAGE, (names, described.take(span), terms))
            return task(STAGE, _extended, layers, own, sample.stage.shared, sent, plan=plan)

        return cls(
            peers, blocks.spans, [partial(block, *each) for each in zip(blocks.spans, blocks.tasks(), strict=True)]
        )

    def results(self, engine: Engine, finish: Callable[[Parameters, int], Any], flaws: list[Flaws]) -> Iterator[Any]:
        """Yield what `finish` makes, on the workers, of each block's model and first series."""

        def finished(make: Callable[[], Delayed], start: int) -> Delayed:
            return task(STAGE, _finished, make(), finish=finish, start=start)

        engine.progress.phase(1.0)
        makers = [partial(finished, make, span.start) for make, span in zip(self.makers, self.spans, strict=True)]
        for result, found in engine.stream(STAGE, makers):
            flaws.append(found)
            yield result


def _finished(block: tuple[Parameters, Flaws], finish: Callable[[Parameters, int], Any], start: int) -> Any:
    return finish(block[0], start), block[1]


def _extended(
    layers: Array,
    own: tuple[pd.Index, Described, SeriesTerms],
    shared: SharedDesign,
    sent: tuple[Parameters, Extension, Array, Likeness | None],
    plan: Plan,
) -> tuple[Parameters, Flaws]:
    (names, described, terms), (peers, extension, basis, likeness) = own, sent
    kinds = described.kinds if peers.effects else None
    found = fit_block(layers, shared, plan, terms, np.zeros(0, int), None, np.float32, kinds)
    fit, (kernel, smoother) = found["fit"].unpacked(), extension.of_block(found["residuals"])
    errors = peers.errors
    if errors and likeness:
        shocks = Shocks(shock_loadings(found["residuals"], basis), fit.stats.observed)
        errors = replace(errors, loadings=likeness.error_loadings(shocks))
    parameters = replace(
        peers,
        names=names,
        attributes=described.attributes,
        stats=fit.stats,
        fences=fit.fences,
        baselines=fit.baselines,
        effects=peers.effects and replace(peers.effects, own=found["coefficients"]),
        support=peers.support and replace(peers.support, own=found["traits"]),
        kernel=kernel,
        smoother=smoother,
        errors=errors,
    )
    check_numbers(parameters := with_launches(parameters, peers))
    return parameters, Flaws(parameters.unseen, int(fit.infinite.sum()))
