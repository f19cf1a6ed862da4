"""A forecast combination, whose weights a network learns from features, as in FFORMA (Montero-Manso et al., 2020)."""

from dataclasses import dataclass

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.combination.compiling import loops_for
from tsar_dask.core.combination.config import Config
from tsar_dask.core.combination.context import Context
from tsar_dask.core.combination.features import cells_of
from tsar_dask.core.combination.network import Network
from tsar_dask.core.distribution.quantiles import Distribution, widened


@dataclass(frozen=True)
class Combination:
    config: Config
    network: Network

    @property
    def history(self) -> int:
        return self.config.history

    @property
    def odd_size(self) -> float:
        return self.config.odd_size

    def forecast(
        self, context: Context, lower: Array, upper: Array, effect_error: Array | None = None
    ) -> tuple[Distribution, Array]:
        """Return the distribution within bounds shaped (cases, 1), and the process's weight; both by case and step.

        `effect_error` is the standard deviation of a further, independent error.
        """
        quantiles, process_weight = self._by_cell(context)
        quantiles = quantiles.reshape(-1, *context.steps.shape)
        quantiles *= context.gain
        quantiles += context.events
        if effect_error is not None:
            quantiles = widened(quantiles, quantiles[len(quantiles) // 2], self.config.knots, effect_error)
        bounded = np.minimum(np.maximum(quantiles, lower, out=quantiles), upper, out=quantiles)
        return Distribution(self.config.knots, bounded), process_weight.reshape(context.steps.shape)

    def _by_cell(self, context: Context) -> tuple[Array, Array]:
        if loops := loops_for(self.config):
            return loops.forecasts(context, self.config, loops.layers_of(self.network, self.config))
        made = self.network(cells := cells_of(context, self.config), self.config)
        return cells.anchor + cells.scale * made.quantiles, made.weights[0]
