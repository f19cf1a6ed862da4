"""The predictive distribution. Every mean, quantile, path and total that a user sees is read off one of these."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from tsar_dask.core.arrays import Array, PerSeries, Selection, ratio
from tsar_dask.core.distribution.quantiles import QuantileFunction, mean_weights

NEWTON_STEPS = 3


@dataclass(frozen=True)
class Predictive(PerSeries):
    """A distribution for each case and step. A case is a series at an origin, or a total of such."""

    mean: Array  # (cases, steps)
    curve: QuantileFunction  # (knots, cases, steps)
    lower: Array  # (cases, 1 or steps)
    upper: Array

    @classmethod
    def of(cls, curve: QuantileFunction, lower: Array, upper: Array) -> Self:
        """Cut a quantile function at the bounds, in place. The mean follows from what is left."""
        np.maximum(curve.values, lower, out=curve.values)
        np.minimum(curve.values, upper, out=curve.values)
        return cls(curve.mean, curve, lower, upper)

    @classmethod
    def around(cls, mean: Array, errors: QuantileFunction, lower: Array, upper: Array) -> Self:
        """Add symmetric errors to a mean, which stays the mean where a bound cuts them."""
        values = mean + errors.values
        is_cut = (values[0] < lower) | (values[-1] > upper)
        if is_cut.any():
            low, high = (np.broadcast_to(bound, mean.shape)[is_cut] for bound in (lower, upper))
            values[:, is_cut] = _cut(values[:, is_cut], mean_weights(errors.knots), mean[is_cut], low, high)
        return cls(mean, QuantileFunction(errors.knots, values), lower, upper)

    @classmethod
    def point(cls, mean: Array) -> Self:
        """A mean alone, for callers that ask for nothing else."""
        return cls(mean, QuantileFunction((0.0,), mean[None]), mean, mean)

    def quantiles(self, scores: Sequence[float]) -> Array:
        """Return the quantile at each normal score, shaped (scores, cases, steps)."""
        return self.bounded(self.curve.quantiles(scores)) if len(scores) else self.curve.values[:0]

    def paths(self, scores: Array) -> Array:
        """Turn normal scores, shaped (paths, cases, steps), into values, in place."""
        for path in scores:
            path[:] = self.bounded(self.curve.transform(path))
        return scores

    def bounded(self, values: Array) -> Array:
        """Hold values shaped (..., cases, steps) within the bounds, which a fixed cell may exceed."""
        return values.clip(np.minimum(self.lower, self.mean), np.maximum(self.upper, self.mean))

    def fixed(self, cells: Array, values: Array | float) -> Self:
        """Make some cells certain."""
        if not cells.any():
            return self
        curve = QuantileFunction(self.curve.knots, np.where(cells, values, self.curve.values))
        return type(self)(np.where(cells, values, self.mean), curve, self.lower, self.upper)

    def take(self, series: Selection) -> Self:
        curve = QuantileFunction(self.curve.knots, self.curve.values[:, series])
        return type(self)(self.mean[series], curve, self.lower[series], self.upper[series])

    __getitem__ = take

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        curve = QuantileFunction(parts[0].curve.knots, np.concatenate([part.curve.values for part in parts], axis=1))
        lower = np.concatenate([part.lower for part in parts])
        upper = np.concatenate([part.upper for part in parts])
        return cls(np.concatenate([part.mean for part in parts]), curve, lower, upper)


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
