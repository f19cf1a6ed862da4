"""A forecast combination, whose weights a network learns from features, as in FFORMA (Montero-Manso et al., 2020)."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from tsar_dask.core.arrays import Array
from tsar_dask.core.combination.config import Config
from tsar_dask.core.combination.context import Context
from tsar_dask.core.combination.features import cells_of
from tsar_dask.core.combination.network import Network
from tsar_dask.core.combination.sparse_means import corrected
from tsar_dask.core.distribution.predictive import Predictive
from tsar_dask.core.distribution.quantiles import QuantileFunction


class Combined(NamedTuple):
    predictive: Predictive
    process_weight: Array  # (cases, steps)


class Combiner(Protocol):
    """What weighs the Gaussian process against simple forecasts."""

    @property
    def history(self) -> int:
        """The rows that it looks back."""

    @property
    def odd_size(self) -> float: ...

    @property
    def knots(self) -> tuple[float, ...]: ...

    def forecast(
        self, context: Context, lower: Array, upper: Array, effect_error: Array | None, compiled: bool
    ) -> Combined:
        """Bounds are shaped (cases, 1). `effect_error` is the standard deviation of a further, independent error."""


@dataclass(frozen=True)
class Combination:
    config: Config
    network: Network
    sparse_excess: Array  # by phase: the share by which the network's means of sparse series fall short

    @property
    def history(self) -> int:
        return self.config.history

    @property
    def odd_size(self) -> float:
        return self.config.odd_size

    @property
    def knots(self) -> tuple[float, ...]:
        return self.config.knots

    def forecast(
        self, context: Context, lower: Array, upper: Array, effect_error: Array | None, compiled: bool
    ) -> Combined:
        quantiles, process_weight = self._by_cell(context, compiled)
        quantiles = quantiles.reshape(-1, *context.steps.shape)
        quantiles *= context.gain
        quantiles += context.events
        if self.sparse_excess.any():
            corrected(quantiles, context.values, lower, self.sparse_excess[context.slots % len(self.sparse_excess)])
        curve = QuantileFunction(self.knots, quantiles).widened(effect_error)
        return Combined(Predictive.of(curve, lower, upper), process_weight.reshape(context.steps.shape))

    def _by_cell(self, context: Context, compiled: bool) -> tuple[Array, Array]:
        """The loops give what NumPy does, but they know only the usual candidates and features."""
        if compiled:
            from tsar_dask.core.combination.loops import batches  # starts numba

            if batches.knows(self.config):
                return batches.forecasts(context, self.config, batches.layers_of(self.network, self.config))
        cells = cells_of(context, self.config)
        made = self.network(cells, self.config)
        return cells.anchor + cells.scale * made.quantiles, made.weights[0]
