"""The distribution of a sum of series, as the copula's draws would give it. It is added up a few series at a time.

Each series is a function of a normal score, with a linear, a quadratic and a cubic Hermite term. The sum's variance
follows from those. Its shape is that of E[sum | Λ], where Λ is the sum's linear term (Kaas, Dhaene and Goovaerts,
2000). That is exact for errors that move as one, and tends to the Gaussian as they cancel.
"""

from dataclasses import dataclass, fields
from functools import reduce
from math import comb
from typing import Self

import numpy as np

from tsar_dask.core.arrays import Array, ratio, spans
from tsar_dask.core.distribution.copula import CELLS_AT_ONCE, Copula
from tsar_dask.core.distribution.predictive import Predictive
from tsar_dask.core.distribution.quantiles import QuantileFunction, hermite


@dataclass(frozen=True)
class PartialSum:
    """Statistics that add up over series. The last axis of each runs over the steps.

    A series' covariance with Λ is |common| · p + q, with p from its loadings and q from its own error. Since `common`
    is known only at the end, the terms of the shape are kept by their power of p.
    """

    mean: Array
    lower: Array
    upper: Array
    fractions: Array  # the series that are no counts
    centre: Array  # the mean of the quantile functions, which a model of format 2 has apart from its mean
    common: Array  # (factors, steps): the loadings of Λ
    own_variance: Array  # of Λ
    higher_variance: Array  # of the other terms, but for what is in the pairs
    quadratic_pairs: Array  # (factors², steps), whose squares add up to the variance that the series share
    cubic_pairs: Array  # (factors³, steps)
    quadratic_shape: Array  # (3, steps)
    higher_shape: Array  # (4, knots, steps)

    @classmethod
    def of(cls, parts: Predictive, series: Array, copula: Copula, is_complete: bool = False) -> Self:
        """A sum that `is_complete` takes no further series, which makes a small one much cheaper."""
        curve = QuantileFunction(parts.curve.knots, parts.bounded(parts.curve.values))
        centre, (linear, quadratic, cubic), variance, even_variance = curve.moments()
        directions, share = copula.shared(series, centre.shape[1])
        common = directions.T @ (linear * np.sqrt(share))

        shared_quadratic = _shared(quadratic, even_variance, share, order=2)
        shared_cubic = _shared(cubic, variance - even_variance - linear**2, share, order=3)
        higher_variance = variance - linear**2 - shared_quadratic**2 - shared_cubic**2 + parts.rounding_variance

        p = np.sqrt(share) * (directions @ ratio(common, np.linalg.norm(common, axis=0)))
        q = linear * (1 - share)
        remainder = curve.values - centre - np.tensordot(hermite(np.array(curve.knots))[:2].T, [linear, quadratic], 1)
        lower, upper = parts.ends
        pairs = _paired if is_complete else _projected
        return cls(
            mean=parts.mean.sum(axis=0),
            lower=lower.sum(axis=0),
            upper=upper.sum(axis=0),
            fractions=np.count_nonzero(~parts.is_whole, axis=0),
            centre=centre.sum(axis=0),
            common=common,
            own_variance=np.sum(linear * q, axis=0),
            higher_variance=higher_variance.sum(axis=0),
            quadratic_pairs=pairs(shared_quadratic, directions, order=2),
            cubic_pairs=pairs(shared_cubic, directions, order=3),
            quadratic_shape=np.sum(_binomial_terms(p, q, order=2) * quadratic, axis=1),
            higher_shape=np.einsum("nsh,ksh->nkh", _binomial_terms(p, q, order=3), remainder),
        )

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, each.name) + getattr(other, each.name) for each in fields(self)))

    def predictive(self, knots: tuple[float, ...]) -> Predictive:
        """Return the sum as one case."""
        common = np.linalg.norm(self.common, axis=0)
        linear = np.sqrt(common**2 + self.own_variance)
        pairs = np.square(self.quadratic_pairs).sum(axis=0) + np.square(self.cubic_pairs).sum(axis=0)
        variance = linear**2 + self.higher_variance + pairs

        def correlated(terms: Array) -> Array:
            """Weigh each series by a power of its correlation with Λ."""
            inverse = ratio(np.ones(1), linear)
            order = len(terms) - 1
            return np.sum([term * (common * inverse) ** n * inverse ** (order - n) for n, term in enumerate(terms)], 0)

        shape = hermite(np.array(knots))[:2].T @ [linear, correlated(self.quadratic_shape)]
        shape += correlated(self.higher_shape)
        rises = np.diff(shape, axis=0, prepend=shape[:1]).clip(0)  # a parabola turns back in one tail
        expected = QuantileFunction(knots, rises.cumsum(axis=0))
        moments = expected.moments()
        values = self.centre + (expected.values - moments.mean) * np.sqrt(ratio(variance.clip(0), moments.variance))
        curve = QuantileFunction(knots, values[:, None])
        is_count = self.fractions[None] == 0
        return Predictive(self.mean[None], curve, self.lower[None], self.upper[None], is_count)


def _shared(term: Array, variance: Array, share: Array, order: int) -> Array:
    """Return the part of a term that series share. Higher terms of its parity, which are in `variance`, count too."""
    with_higher = np.sqrt(term**2 + (variance - term**2).clip(0) * share**2)
    return np.copysign(with_higher, term) * share ** (order / 2)


def _binomial_terms(p: Array, q: Array, order: int) -> Array:
    return np.stack([comb(order, n) * p**n * q ** (order - n) for n in range(order + 1)])


def _projected(terms: Array, directions: Array, order: int) -> Array:
    """Return Σᵢ termsᵢ · directionᵢ^⊗order. Its squared norm is Σᵢⱼ termsᵢ termsⱼ (directionᵢ · directionⱼ)^order."""

    def outer(left: Array, right: Array) -> Array:
        return (left[:, :, None] * right[:, None]).reshape(len(left), -1)

    parts = spans(len(directions), max(CELLS_AT_ONCE // max(directions.shape[1], 1) ** order, 1))
    return reduce(np.add, (reduce(outer, [directions[part]] * order).T @ terms[part] for part in parts))


def _paired(terms: Array, directions: Array, order: int) -> Array:
    """Return the norm of `_projected`, from each pair of series."""
    return np.sqrt(np.sum(terms * ((directions @ directions.T) ** order @ terms), axis=0, keepdims=True).clip(0))
