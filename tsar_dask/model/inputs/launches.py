"""What series can borrow from their peers: a baseline where they have no reading yet, and the effects of covariates."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.baselines.design import Baselines, SeriesStats
from tsar_dask.core.covariates.effects import Coefficients, Effects, usual_sizes
from tsar_dask.core.covariates.likeness import kinds_of, peers
from tsar_dask.core.covariates.survey import centres_of
from tsar_dask.core.sampling import lowest
from tsar_dask.data.attributes import part_codes
from tsar_dask.data.panel import name_keys
from tsar_dask.model.parameters import Parameters

MOST_PEERS = 1 << 15
LEVEL_ROWS = 32
OWN_LEVEL = 0.3  # how far a series may lie from a single peer, as a share of that one's level


class Peers:
    """Weights on a model's series, for each of some others."""

    def __init__(self, parameters: Parameters, others: Parameters) -> None:
        self.parameters, self.count = parameters, len(others.names)
        varying = np.flatnonzero(parameters.stats.spread > 0)
        self.known = varying[lowest(name_keys(parameters.names[varying]), MOST_PEERS)]
        self.baselines, seasons = parameters.baselines.take(self.known), parameters.seasons
        self.levels = self.baselines.mean(seasons.design(np.arange(seasons.rows)[-LEVEL_ROWS:])).mean(axis=1)
        ours = (parameters.attributes[self.known], part_codes(parameters.names[self.known], parameters.name_parts))
        new_codes = np.hstack([others.attributes, part_codes(others.names, parameters.name_parts)])
        if new_codes.shape[1] != sum(each.shape[1] for each in ours):  # names of another form
            ours, new_codes = (ours[0], ours[1][:, :0]), others.attributes
        self.known_kinds, self.kinds = np.split(kinds_of(np.vstack([np.hstack(ours), new_codes])), [len(self.known)])

    def launched(self, baselines: Baselines, stats: SeriesStats) -> tuple[Baselines, SeriesStats]:
        """Give the series without any reading their peers' baseline. Its σ also says how much those differ."""
        unseen, known = np.flatnonzero(stats.observed == 0), self.baselines
        baselines, signs = baselines.take(np.arange(self.count)), stats.never_negative.copy()
        for series, weights in self._weights(
            unseen, np.arcsinh(self.levels / np.maximum(known.sigma.min(initial=1), 1e-9))
        ):
            level, concentration = weights @ self.levels, weights @ weights
            variance = (1 + concentration) * weights @ (
                (self.levels - level) ** 2 + known.sigma**2
            ) + concentration**2 * (OWN_LEVEL * level) ** 2
            baselines.coefficients[series], baselines.sigma[series] = weights @ known.coefficients, variance**0.5
            signs[series] = weights @ self.parameters.stats.never_negative[self.known] > 0.9
        return baselines, replace(stats, never_negative=signs)

    def effects(self, effects: Effects, values: Array, covariates: Array) -> Effects:
        """Give each series its peers' coefficients, with their variety as the variance."""
        basis, known = effects.basis, effects.own.take(self.known)
        own = Coefficients(*(np.zeros((self.count, *each.shape[1:])) for each in known.arrays().values()))
        mains = known.values[:, np.array([column.is_main for column in basis.columns], bool)]
        for series, weights in self._weights(np.arange(self.count), mains):
            own.values[series], own.means[series] = weights @ known.values, weights @ known.means
            own.variances[series] = weights @ (known.variances + (known.values - weights @ known.values) ** 2)
            own.units[series], own.closes[series] = weights @ known.units, weights @ known.closes >= 0.5
        sizes, adds = usual_sizes(values), (np.fmin.reduce(values, axis=1) < 0) | (not basis.multiplies)
        own.units[:] = np.where(sizes > 0, sizes, own.units) * adds
        for at, covariate in enumerate(basis.covariates):
            own.centres[:, at] = centres_of(covariate, covariates[at])
        return Effects(basis, own)

    def _weights(self, series: Array, traits: Array) -> Iterator[tuple[Array, Array]]:
        if len(self.known) and len(series):
            for some, weights in peers(self.kinds[series], self.known_kinds, traits.reshape(len(self.known), -1)):
                yield series[some], weights


def with_launches(parameters: Parameters, peers: Parameters | None = None) -> Parameters:
    """Treat a fit's series that have no reading as yet to launch. Their `peers` are by default its others."""
    if not parameters.settings.rules.follows_unlearned or parameters.stats.observed.all():
        return parameters
    baselines, stats = (found := Peers(peers or parameters, parameters)).launched(
        parameters.baselines, parameters.stats
    )
    effects = parameters.effects
    if effects and (known := found.parameters.effects) and len(found.known):
        # Without readings, a series has no usual conditions of its own.
        own, unseen = effects.own.take(np.arange(found.count)), stats.observed == 0
        own.means[unseen] = known.own.means[found.known].mean(axis=0)
        own.units[unseen] = np.abs(baselines.coefficients[unseen, 0]) * (not effects.basis.multiplies)
        effects = replace(effects, own=own)
    return replace(parameters, baselines=baselines, stats=stats, effects=effects)
