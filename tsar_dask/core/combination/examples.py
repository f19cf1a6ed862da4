"""Learning a blend from rehearsals. It must earn each stretch of training on later rows than it was trained on."""

from collections.abc import Sequence

import numpy as np

from tsar_dask.core.arrays import ratio
from tsar_dask.core.combination.combination import Combination
from tsar_dask.core.combination.features import Features
from tsar_dask.core.combination.network import Network
from tsar_dask.core.combination.rolling_origin import Config, RollingForecasts
from tsar_dask.core.combination.training import Examples, best_checkpoints, train, widening

LEAST_SIZE = 0.5
CHECKED = 4000
MOST_DEVIATION = 50.0  # of a reading, in local scales


class TrainingSet:
    """All rehearsals as shuffled examples, and their division into earlier and later ones."""

    def __init__(self, parts: Sequence[Sequence[RollingForecasts]], series: int, future: int, rules: Config) -> None:
        rehearsals, self.rules = [each for part in parts for each in part], rules
        actual, spread, origin, row = (
            np.concatenate([np.zeros(0), *(getattr(each, name) for each in rehearsals)])
            for name in ("actual", "spread", "origin", "row")
        )
        cells = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(actual)))
        self.is_empty = len(cells) == 0
        if self.is_empty:
            return
        inputs, origin = Features.join([each.inputs for each in rehearsals]).take(cells), origin[cells]
        span = np.ptp(origin) + 1
        recent = 0.5 ** (rules.recency * (origin.max() - origin) / span)
        # Squared errors count in units of each series' standard deviation, within limits.
        size = ratio(inputs.scale, spread[cells])
        weights = (recent, recent * (size / np.median(size)).clip(LEAST_SIZE, 10) ** 2)
        deviation = ((actual[cells] - inputs.anchor) / inputs.scale).clip(-MOST_DEVIATION, MOST_DEVIATION)
        self.all = Examples(
            inputs, *(each.astype(np.float32) for each in (deviation, *(w / w.mean() for w in weights)))
        )
        # Series and overlapping horizons repeat each other in part.
        self.separate_forecasts = min(len(cells) / 2, series**0.75 * span / future**0.5)
        boundary = np.quantile(origin, 1 - rules.later_share)
        self.earlier, self.later = np.flatnonzero(row[cells] <= boundary), np.flatnonzero(origin >= boundary)

    def checkpoints(self) -> tuple[int, int, float]:
        """Train on the earlier examples, and ask the later ones how much training helps and how wide to be."""
        if self.is_empty or not len(self.earlier):
            return 0, 0, 1.0
        networks = train(earlier := self.all.take(self.earlier), self.rules.schedule, self.separate_forecasts)
        later, margin = self.all.take(self.later), self.rules.schedule.margin / self.separate_forecasts**0.5
        for_mean, for_quantiles = best_checkpoints(networks, later, margin)
        chosen = networks[for_quantiles]
        # Half of it, on a logarithmic scale, since the final network has learned from the later rows too.
        return for_mean, for_quantiles, (widening(chosen, later) / widening(chosen, earlier)) ** 0.5

    def networks(self) -> list[Network]:
        return [] if self.is_empty else train(self.all, self.rules.schedule, self.separate_forecasts)

    def blend(self, networks: list[Network], checkpoints: tuple[int, int, float]) -> Combination | None:
        if not networks:
            return None
        # This is another training than the one that was judged. If it went astray, an earlier checkpoint is taken.
        for_mean, for_quantiles = (
            networks[best_checkpoints(networks[: last + 1], self.all.take(slice(CHECKED)), 0.0)[head]].copy()
            for head, last in enumerate(checkpoints[:2])
        )
        for_mean.output_bias[0] += self.rules.process_lean
        # Training in small batches leaves the overall width a few percent off, which many examples at once mend.
        width = checkpoints[2] * widening(for_quantiles, self.all)
        return Combination(self.rules.cycles, self.rules.history, for_mean, for_quantiles, width)
