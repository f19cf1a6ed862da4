"""What the support says of the steps ahead, once a history has updated it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.distribution.predictive import Predictive
from tsar_dask.core.support.limits import are_counts
from tsar_dask.core.support.support import Traits

LIFTED_ERROR = 0.35  # a standard deviation, as a share of how far a ceiling has been passed
LEAST_OPEN_CHANCE = 0.03  # below which a closed time is forecast as 0. It exceeds the chance of a change of hours


@dataclass(frozen=True)
class Outlook:
    """Arrays are shaped (cases, 1 or steps)."""

    open_chances: Array | None
    is_count: Array
    ceiling: Array
    lifted: Array  # a ceiling that the history has passed
    excess: Array  # by how much; 0 for the others
    record: Array
    room: Array

    @classmethod
    def of(cls, traits: Traits, values: Array, usual: Array, open_chances: Array | None) -> Self:
        """What the fit has only inferred yields to the history: its `values`, and those cleaned and without effects."""
        is_count = traits.is_count.copy()
        is_count[is_count] = are_counts(values[is_count])
        ceiling = traits.ceiling.copy()
        capped = np.flatnonzero(np.isfinite(ceiling))
        is_above = (values[capped] > ceiling[capped, None]) & ~np.isnan(usual[capped])
        passed = capped[is_above.any(axis=1)]
        lifted, excess = np.zeros((2, len(ceiling)))
        lifted[passed], ceiling[passed] = ceiling[passed], np.inf
        excess[passed] = (
            np.fmax.reduce(np.where(np.isnan(usual[passed]), np.nan, values[passed]), axis=1) - lifted[passed]
        )
        record = np.fmax(traits.record, np.fmax.reduce(usual, axis=1))
        room = traits.room + np.subtract(record, traits.record, out=np.zeros(len(record)), where=record > traits.record)
        return cls(open_chances, *(each[:, None] for each in (is_count, ceiling, lifted, excess, record, room)))

    def applied(self, predictive: Predictive, gain: Array, events: Array) -> Predictive:
        """The record holds under usual conditions, so it moves with the `gain` and the `events`."""
        predictive = replace(self._widened(predictive), is_count=self.is_count)
        scale = np.where(gain > 0, gain, 1.0)
        predictive = predictive.tapered(scale * self.record + events.clip(0), scale * self.room, self.ceiling)
        if self.open_chances is not None:
            # The mixture needs 0 to be the lowest value.
            is_possible = (self.open_chances >= LEAST_OPEN_CHANCE) & (predictive.lower == 0)
            chances = np.where(is_possible | (self.open_chances == 1), self.open_chances, 0.0)
            predictive = predictive.zero_inflated(chances)
        return predictive

    def _widened(self, predictive: Predictive) -> Predictive:
        """Errors at a ceiling were small, and say nothing of those above it."""
        if not self.excess.any():
            return predictive
        nearness = (predictive.mean - (self.lifted - self.excess)).clip(0, self.excess)
        return Predictive.of(predictive.curve.widened(LIFTED_ERROR * nearness), predictive.lower, predictive.upper)
