"""The blend: a learned average of the Gaussian process and some rules of thumb, with quantiles around it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.distribution.quantiles import interpolation
from tsar_dask.model.saved.format2.candidates import Cycle
from tsar_dask.model.saved.format2.context import Context
from tsar_dask.model.saved.format2.features import features_of
from tsar_dask.model.saved.format2.network import KNOTS, MEDIAN, Network


class Blended(NamedTuple):
    mean: Array  # (cases, steps)
    quantiles: Array  # (scores, cases, steps)
    process_weight: Array  # (cases, steps)


@dataclass(frozen=True)
class Blend:
    cycles: tuple[Cycle, ...]
    history: int  # the rows that it looks back
    for_mean: Network
    for_quantiles: Network
    widening: float
    odd_size: float = 6.0

    def __call__(self, context: Context, horizon: int, scores: Sequence[float]) -> Blended:
        """Forecast, with a quantile at each normal score. Nothing is yet held within its bounds."""
        inputs, steps = features_of(context, self.cycles, horizon), len(context.steps)
        mixed, quantiles = self.for_mean.mean(inputs), np.zeros((0, len(inputs.anchor)))
        if len(scores):
            knots = self.for_quantiles.quantiles(inputs)
            quantiles = knots[MEDIAN] + self.widening * (interpolation(scores, KNOTS) @ (knots - knots[MEDIAN]))

        def by_case(cells: Array) -> Array:
            return cells.reshape(*cells.shape[:-1], steps, len(context.values)).mT

        mean, quantiles = (by_case(inputs.anchor + inputs.scale * each) for each in (mixed.centre, quantiles))
        return Blended(mean, quantiles, by_case(mixed.weights[0]))
