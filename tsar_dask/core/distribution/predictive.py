"""The predictive distribution. Every mean, quantile, path and total that a user sees is read off one of these."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tsar_dask.core.arrays import Array, PerSeries, Selection, ratio, spans
from tsar_dask.core.distribution.quantiles import QuantileFunction, mean_weights, normal_scores, normal_shares

CELLS_AT_ONCE = 1 << 18
NEWTON_STEPS = 3
MOST_STRETCH = 1.5
KEPT_MEAN = 0.01  # the share of it that a taper may lose
BULK_SCORE = 0.5  # up to which a distribution is never tapered


@dataclass(frozen=True)
class Predictive(PerSeries):
    """A distribution for each case and step. A case is a series at an origin, or a total of such."""

    mean: Array  # (cases, steps)
    curve: QuantileFunction  # (knots, cases, steps)
    lower: Array  # (cases, 1 or steps)
    upper: Array
    is_count: Array  # likewise. A count is the curve's value, rounded up or down at random so as to keep the mean

    @classmethod
    def continuous(cls, mean: Array, curve: QuantileFunction, lower: Array, upper: Array) -> Self:
        return cls(mean, curve, lower, upper, np.zeros((len(mean), 1), bool))

    @classmethod
    def of(cls, curve: QuantileFunction, lower: Array, upper: Array) -> Self:
        """Cut a quantile function at the bounds, in place. The mean follows from what is left."""
        np.maximum(curve.values, lower, out=curve.values)
        np.minimum(curve.values, upper, out=curve.values)
        return cls.continuous(curve.mean, curve, lower, upper)

    @classmethod
    def around(cls, mean: Array, errors: QuantileFunction, lower: Array, upper: Array) -> Self:
        """Add symmetric errors to a mean, which stays the mean where a bound cuts them."""
        values = mean + errors.values
        is_cut = (values[0] < lower) | (values[-1] > upper)
        if is_cut.any():
            low, high = (np.broadcast_to(bound, mean.shape)[is_cut] for bound in (lower, upper))
            values[:, is_cut] = _cut(values[:, is_cut], mean_weights(errors.knots), mean[is_cut], low, high)
        return cls.continuous(mean, QuantileFunction(errors.knots, values), lower, upper)

    @classmethod
    def point(cls, mean: Array) -> Self:
        """A mean alone, for callers that ask for nothing else."""
        return cls.continuous(mean, QuantileFunction((0.0,), mean[None]), mean, mean)

    @property
    def is_certain(self) -> Array:
        return self.curve.values[-1] == self.curve.values[0]

    @property
    def is_rounded(self) -> Array:
        """Mark the cells of counts, but for those that are certain."""
        return self.is_count & ~self.is_certain

    @property
    def is_whole(self) -> Array:
        return self.is_rounded | (self.is_certain & (self.mean % 1 == 0))

    @property
    def ends(self) -> tuple[Array, Array]:
        """The lowest and the highest value of each cell."""
        lower, upper = (np.where(self.is_certain, self.mean, bound) for bound in (self.lower, self.upper))
        return np.minimum(lower, self.mean), np.maximum(upper, self.mean)

    @property
    def rounding_variance(self) -> Array:
        variance, is_rounded = np.zeros(self.mean.shape), self.is_rounded
        fractions = self.curve.values[:, is_rounded] % 1
        variance[is_rounded] = mean_weights(self.curve.knots) @ (fractions * (1 - fractions))
        return variance

    def quantiles(self, scores: Sequence[float]) -> Array:
        """Return the quantile at each normal score, shaped (scores, cases, steps)."""
        if not len(scores):
            return self.curve.values[:0]
        quantiles = self.curve.quantiles(scores)
        if (is_rounded := self.is_rounded).any():
            values, weights = self.curve.values[:, is_rounded], mean_weights(self.curve.knots)
            for quantile, share in zip(quantiles, normal_shares(np.array(scores)), strict=True):
                below = np.floor(quantile[is_rounded])
                share_up_to = weights @ (below + 1 - values).clip(0, 1)
                quantile[is_rounded] = below + (share_up_to < share)
        return self.bounded(quantiles)

    def paths(self, scores: Array, rng: np.random.Generator) -> Array:
        """Turn normal scores, shaped (paths, cases, steps), into values, in place."""
        for part in spans(len(scores), max(CELLS_AT_ONCE // self.mean.size, 1)):
            scores[part] = self.at_scores(scores[part], rng.random(scores[part].shape) if self.is_count.any() else 0.0)
        return scores

    def at_scores(self, scores: Array, uniforms: Array | float) -> Array:
        """Return the values at normal scores, shaped (paths, cases, steps). Uniform numbers round the counts."""
        values = self.curve.transform(scores)
        if (is_rounded := self.is_rounded).any():
            np.floor(values + uniforms, out=values, where=is_rounded)
        return self.bounded(values)

    def moved_to(self, mean: Array) -> Self:
        """Stretch each distribution from its lower bound, so that zeros stay, or shift it if it has none."""
        is_bounded = np.isfinite(self.lower)
        floor = np.where(is_bounded, self.lower, 0.0)
        factors = np.where(is_bounded, ratio(mean - floor, self.mean - floor, 1.0), 1.0)
        # In place, since a hierarchy moves all of its series at once.
        values = self.curve.values - self.mean
        values *= factors
        values += mean
        is_cut = (values[-1] > self.upper) & ~self.is_certain
        if is_cut.any():
            low, high = (np.broadcast_to(bound, mean.shape)[is_cut] for bound in (self.lower, self.upper))
            values[:, is_cut] = _cut(values[:, is_cut], mean_weights(self.curve.knots), mean[is_cut], low, high)
        np.maximum(values, self.lower, out=values)
        np.copyto(values, self.curve.values, where=mean == self.mean)
        return replace(self, mean=mean, curve=QuantileFunction(self.curve.knots, values))

    def tapered(self, record: Array, room: Array, ceiling: Array) -> Self:
        """Bend the upper tail so that it stays within `room` of the record, and cut it at the ceiling.

        The mean was learned from readings that obey both, so the bent quantiles are stretched to keep it. They pass
        the record's room only where that takes it.
        """
        knots, values = self.curve.knots, self.curve.values
        start = np.maximum(record, values[np.searchsorted(knots, BULK_SCORE)])
        highest = start + room
        limit = np.broadcast_to(np.minimum(self.upper, np.maximum(ceiling, self.lower)), start.shape)

        def upper() -> Array:
            return np.minimum(limit, np.where(self.is_count, np.ceil(highest), highest))

        bent = np.flatnonzero(values[-1] > np.minimum(start, limit))
        if not len(bent):
            return replace(self, upper=upper())
        values, mean = values.reshape(len(knots), -1).copy(), self.mean.copy()
        part, start, room = values.take(bent, axis=1), start.take(bent), room.take(bent)
        for quantile in part[np.searchsorted(knots, BULK_SCORE) + 1 :]:
            above = np.flatnonzero(quantile > start)
            quantile[above] = start[above] + room[above] * np.tanh((quantile[above] - start[above]) / room[above])
        weights, wanted = mean_weights(knots), mean.take(bent)
        part = _stretched(part, weights, wanted, np.minimum(limit.flat[bent], highest.take(bent)))
        short = np.flatnonzero(wanted - weights @ part > KEPT_MEAN * (wanted - part[0]))
        part[:, short] = _stretched(part[:, short], weights, wanted[short], limit.flat[bent[short]])
        np.put(highest, bent, np.maximum(highest.take(bent), part[-1]))
        for whole, quantile in zip(values, part, strict=True):
            whole[bent] = quantile
        np.put(mean, bent, QuantileFunction(knots, part).mean)
        curve = QuantileFunction(knots, values.reshape(self.curve.values.shape))
        return replace(self, mean=mean, curve=curve, upper=upper())

    def zero_inflated(self, chances: Array) -> Self:
        """Let each cell be 0 but for its chance. Where that is not 0 or 1, no value may be negative."""
        knots, is_mixed = self.curve.knots, (chances > 0) & (chances < 1)
        mean, values = chances * self.mean, np.where(chances > 0, self.curve.values, 0.0)
        if is_mixed.any():
            if_open = QuantileFunction(knots, values[:, is_mixed])
            shares = 1 - (1 - normal_shares(np.array(knots)))[:, None] / chances[is_mixed]
            mixed = np.stack([if_open.transform(normal_scores(each)).clip(0) * (each > 0) for each in shares])
            # The knots are too far apart to place the jump from 0 exactly.
            values[:, is_mixed] = mixed * ratio(mean[is_mixed], QuantileFunction(knots, mixed).mean)
        return replace(self, mean=mean, curve=QuantileFunction(knots, values))

    def bounded(self, values: Array) -> Array:
        """Hold values shaped (..., cases, steps) within the bounds, which a fixed cell may exceed."""
        return values.clip(np.minimum(self.lower, self.mean), np.maximum(self.upper, self.mean))

    def fixed(self, cells: Array, values: Array | float) -> Self:
        """Make some cells certain."""
        if not cells.any():
            return self
        curve = QuantileFunction(self.curve.knots, np.where(cells, values, self.curve.values))
        return replace(self, mean=np.where(cells, values, self.mean), curve=curve)

    def take(self, series: Selection) -> Self:
        curve = QuantileFunction(self.curve.knots, self.curve.values[:, series])
        return type(self)(self.mean[series], curve, self.lower[series], self.upper[series], self.is_count[series])

    __getitem__ = take

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        curve = QuantileFunction(parts[0].curve.knots, np.concatenate([part.curve.values for part in parts], axis=1))
        others = (name for name in parts[0].arrays() if name != "curve")
        return cls(curve=curve, **{name: np.concatenate([getattr(part, name) for part in parts]) for name in others})


def _cut(values: Array, weights: Array, mean: Array, lower: Array, upper: Array) -> Array:
    """Shift quantiles, shaped (knots, cells), so that they have the `mean` once they are held within the bounds."""
    for _ in range(NEWTON_STEPS):
        cut = values.clip(lower, upper)
        values = values - ratio(weights @ cut - mean, weights @ (cut == values))
    cut = values.clip(lower, upper)
    found = weights @ cut
    # What is left of the difference goes by shrinking toward the lowest quantile or the highest.
    end = np.where(found > mean, np.minimum(cut[0], mean), np.maximum(cut[-1], mean))
    return end + (cut - end) * ratio(np.abs(mean - end), np.abs(found - end))


def _stretched(values: Array, weights: Array, mean: Array, upper: Array) -> Array:
    """Stretch quantiles, shaped (knots, cells), from the lowest toward the `mean`, under an upper bound, in place."""
    lowest = np.minimum(values[0], upper)
    np.minimum(values, upper, out=values)
    for _ in range(NEWTON_STEPS):
        factors = ratio(mean - lowest, weights @ values - lowest, 1.0).clip(1, MOST_STRETCH)
        values *= factors
        values += (1 - factors) * lowest
        np.minimum(values, upper, out=values)
    return values
