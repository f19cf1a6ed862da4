"""The distribution of a sum of series, as the copula's draws would give it. It is added up a few series at a time.

Each series is a function of a normal score, with a linear, a quadratic and a cubic Hermite term. The sum's variance
follows from those. Its shape is that of E[sum | Λ], where Λ is the sum's linear term (Kaas, Dhaene and Goovaerts,
2000). That is exact for errors that move as one, and tends to the Gaussian as they cancel.
"""

from dataclasses import dataclass, fields
from functools import cache
from itertools import combinations_with_replacement, permutations
from math import comb
from typing import Self

import numpy as np

from tsar_dask.core.arrays import Array, PerSeries, ratio
from tsar_dask.core.distribution.copula import Copula
from tsar_dask.core.distribution.predictive import Predictive
from tsar_dask.core.distribution.quantiles import QuantileFunction, hermite


@dataclass(frozen=True)
class Summands(PerSeries):
    """What some series bring to any sum. Arrays are shaped (series, steps), unless they say otherwise."""

    mean: Array
    lower: Array
    upper: Array
    is_whole: Array
    centre: Array  # the mean of the quantile function, which a model of format 2 has apart from its mean
    linear: Array
    quadratic: Array
    remainder: Array  # (series, knots, steps): the quantile function without those three
    directions: Array  # (series, factors)
    share: Array  # of the error, that is common
    shared_quadratic: Array
    shared_cubic: Array
    higher_variance: Array  # beyond the linear term and the shared ones

    @classmethod
    def of(cls, parts: Predictive, series: Array, copula: Copula) -> Self:
        curve = QuantileFunction(parts.curve.knots, parts.bounded(parts.curve.values))
        centre, (linear, quadratic, cubic), variance, even_variance = curve.moments()
        directions, share = copula.shared(series, centre.shape[1])
        shared_quadratic = _shared(quadratic, even_variance, share, order=2)
        shared_cubic = _shared(cubic, variance - even_variance - linear**2, share, order=3)
        remainder = curve.values - centre - _at_knots(curve.knots, linear, quadratic)
        lower, upper = parts.ends
        return cls(
            mean=parts.mean,
            lower=lower,
            upper=upper,
            is_whole=parts.is_whole,
            centre=centre,
            linear=linear,
            quadratic=quadratic,
            remainder=np.ascontiguousarray(remainder.swapaxes(0, 1)),
            directions=directions,
            share=share,
            shared_quadratic=shared_quadratic,
            shared_cubic=shared_cubic,
            higher_variance=variance - linear**2 - shared_quadratic**2 - shared_cubic**2 + parts.rounding_variance,
        )


@dataclass(frozen=True)
class PartialSum:
    """Statistics that add up over series, for some sums at once. Arrays are shaped (sums, steps) by default.

    A series' covariance with Λ is |common| · p + q, with p from its loadings and q from its own error. Since `common`
    is known only at the end, the terms of the shape are kept by their power of p.
    """

    mean: Array
    lower: Array
    upper: Array
    fractions: Array  # the series that are no counts
    centre: Array
    common: Array  # (sums, factors, steps): the loadings of Λ
    own_variance: Array  # of Λ
    higher_variance: Array  # of the other terms, but for what is in the pairs
    quadratic_pairs: Array  # (sums, products, steps), whose squares add up to the variance that the series share
    cubic_pairs: Array
    quadratic_shape: Array  # (3, sums, steps)
    higher_shape: Array  # (4, knots, sums, steps)

    @classmethod
    def of(cls, parts: Summands, is_complete: bool = False) -> Self:
        """The `parts` begin with the axes (sums, series). A small sum is cheaper if it `is_complete`."""
        common = parts.directions.mT @ (parts.linear * np.sqrt(parts.share))
        p = np.sqrt(parts.share) * (parts.directions @ ratio(common, np.linalg.norm(common, axis=1, keepdims=True)))
        q = parts.linear * (1 - parts.share)
        pairs = _paired if is_complete else _projected
        return cls(
            mean=parts.mean.sum(axis=1),
            lower=parts.lower.sum(axis=1),
            upper=parts.upper.sum(axis=1),
            fractions=np.count_nonzero(~parts.is_whole, axis=1),
            centre=parts.centre.sum(axis=1),
            common=common,
            own_variance=np.sum(parts.linear * q, axis=1),
            higher_variance=parts.higher_variance.sum(axis=1),
            quadratic_pairs=pairs(parts.shared_quadratic, parts.directions, order=2),
            cubic_pairs=pairs(parts.shared_cubic, parts.directions, order=3),
            quadratic_shape=np.sum(_binomial_terms(p, q, order=2) * parts.quadratic, axis=2),
            higher_shape=np.einsum("ngsh,gskh->nkgh", _binomial_terms(p, q, order=3), parts.remainder),
        )

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, each.name) + getattr(other, each.name) for each in fields(self)))

    def predictive(self, knots: tuple[float, ...]) -> Predictive:
        """Return a case for each sum."""
        common = np.linalg.norm(self.common, axis=1)
        linear = np.sqrt(common**2 + self.own_variance)
        pairs = np.square(self.quadratic_pairs).sum(axis=1) + np.square(self.cubic_pairs).sum(axis=1)
        variance = linear**2 + self.higher_variance + pairs

        def correlated(terms: Array) -> Array:
            """Weigh each series by a power of its correlation with Λ."""
            inverse = ratio(np.ones(1), linear)
            order = len(terms) - 1
            return np.sum([term * (common * inverse) ** n * inverse ** (order - n) for n, term in enumerate(terms)], 0)

        shape = _at_knots(knots, linear, correlated(self.quadratic_shape))
        shape += correlated(self.higher_shape)
        rises = np.diff(shape, axis=0, prepend=shape[:1]).clip(0)  # a parabola turns back in one tail
        expected = QuantileFunction(knots, rises.cumsum(axis=0))
        moments = expected.moments()
        values = self.centre + (expected.values - moments.mean) * np.sqrt(ratio(variance.clip(0), moments.variance))
        return Predictive(self.mean, QuantileFunction(knots, values), self.lower, self.upper, self.fractions == 0)


def _at_knots(knots: tuple[float, ...], linear: Array, quadratic: Array) -> Array:
    return np.tensordot(hermite(np.array(knots))[:2].T, [linear, quadratic], axes=1)


def _shared(term: Array, variance: Array, share: Array, order: int) -> Array:
    """Return the part of a term that series share. Higher terms of its parity, which are in `variance`, count too."""
    with_higher = np.sqrt(term**2 + (variance - term**2).clip(0) * share**2)
    return np.copysign(with_higher, term) * share ** (order / 2)


def _binomial_terms(p: Array, q: Array, order: int) -> Array:
    # By products, since NumPy's cubes are many times as slow.
    powers_of_p, powers_of_q = ([np.ones(1), each, each * each, each * each * each] for each in (p, q))
    return np.stack([comb(order, n) * powers_of_p[n] * powers_of_q[order - n] for n in range(order + 1)])


def _projected(terms: Array, directions: Array, order: int) -> Array:
    """Return Σᵢ termsᵢ · directionᵢ^⊗order. Its squared norm is Σᵢⱼ termsᵢ termsⱼ (directionᵢ · directionⱼ)^order."""
    factors, repeats = _distinct_products(directions.shape[2], order)
    products = np.ascontiguousarray(directions.mT)[:, factors].prod(axis=2)
    return np.sqrt(repeats)[:, None] * (products @ terms)


@cache
def _distinct_products(count: int, order: int) -> tuple[Array, Array]:
    """Return the factors of each, and how often the tensor holds it."""
    products = list(combinations_with_replacement(range(count), order))
    return np.array(products, int).reshape(-1, order), np.array([len(set(permutations(each))) for each in products])


def _paired(terms: Array, directions: Array, order: int) -> Array:
    """Return the norm of `_projected`, from each pair of series."""
    products = directions @ directions.mT
    powers = products * products if order == 2 else products * products * products
    return np.sqrt(np.sum(terms * (powers @ terms), axis=1, keepdims=True).clip(0))
