"""A quantile function, held as its values at a few normal scores."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from statistics import NormalDist
from typing import NamedTuple, Self

import numpy as np

from tsar_dask.core.arrays import Array, as_slice

_UPPER = tuple(NormalDist().inv_cdf(share) for share in (0.7, 0.8, 0.9, 0.95, 0.975, 0.995, 0.999))
KNOTS = (*(-score for score in reversed(_UPPER)), 0.0, *_UPPER)  # as normal scores


class Moments(NamedTuple):
    """Y = mean + Σₖ termsₖ · Heₖ(Z) / √k!, for k from 1 to 3, plus higher Hermite terms. All are uncorrelated."""

    mean: Array
    terms: Array  # (3, ...)
    variance: Array
    even_variance: Array  # of the part that is the same at Z and −Z


@dataclass(frozen=True)
class QuantileFunction:
    """Y = Q(Z) for a standard normal Z. Q is linear between the knots, and beyond the outer ones."""

    knots: tuple[float, ...]
    values: Array  # (knots, ...): Q at each, never falling

    @property
    def median(self) -> Array:
        return self.values[len(self.knots) // 2]

    @property
    def mean(self) -> Array:
        return self._combined(mean_weights(self.knots))

    def quantiles(self, scores: Sequence[float]) -> Array:
        """Shaped (scores, ...)."""
        return self._combined(interpolation(scores, self.knots))

    def transform(self, scores: Array) -> Array:
        """Return Q of one normal score for each cell, or of several along a first axis."""
        knots = np.array(self.knots)
        left = _segments(scores, knots)
        cells = self.values[0].size
        places = left * cells + np.arange(cells).reshape(self.values.shape[1:])
        below, above = (np.take(self.values, at) for at in (places, places + cells))
        return below + (above - below) * (scores - knots[left]) / np.diff(knots)[left]

    def widened(self, deviation: Array | None) -> Self:
        """Add an independent normal error, as if this distribution were normal too."""
        if deviation is None:
            return self
        scores = np.reshape(self.knots, (-1, *[1] * deviation.ndim))
        distances = np.hypot(self.values - self.median, scores * deviation)
        return replace(self, values=self.median + np.sign(scores) * distances)

    def moments(self) -> Moments:
        by_term, *forms = _moment_weights(self.knots)
        mean = self.mean
        centred = self.values - mean
        variances = (np.sum(np.tensordot(form, centred, axes=1) * centred, axis=0).clip(0) for form in forms)
        return Moments(mean, np.tensordot(by_term, centred, axes=1), *variances)

    def _combined(self, weights: Array) -> Array:
        """Around the median, so that a distribution without spread gives its one value exactly."""
        used = as_slice(np.flatnonzero(np.atleast_2d(weights).any(axis=0)))
        return self.median + np.tensordot(weights[..., used], self.values[used] - self.median, axes=1)


def hermite(scores: Array) -> Array:
    """The first three Hermite polynomials, at unit variance."""
    return np.stack([scores, (scores**2 - 1) / 2**0.5, (scores**3 - 3 * scores) / 6**0.5])


def normal_shares(scores: Array) -> Array:
    return np.interp(scores, *_normal_table())


def normal_scores(shares: Array) -> Array:
    return np.interp(shares, *_normal_table()[::-1])


@cache
def _normal_table() -> tuple[Array, Array]:
    """A forecast does without SciPy, whose import takes longer than it does."""
    scores = np.linspace(-6, 6, 1201)
    return scores, np.array([NormalDist().cdf(score) for score in scores])


@cache
def mean_weights(knots: tuple[float, ...]) -> Array:
    _, masses, basis = _quadrature(knots)
    return masses @ basis


@cache
def _moment_weights(knots: tuple[float, ...]) -> tuple[Array, Array, Array]:
    """Return the knots' weights in the Hermite terms, and the quadratic forms of the variance and of its even part."""
    scores, masses, basis = _quadrature(knots)
    even = (basis + basis[::-1]) / 2
    return (masses * hermite(scores)) @ basis, (basis.T * masses) @ basis, (even.T * masses) @ even


def interpolation(scores: Sequence[float] | Array, knots: Sequence[float] | Array) -> Array:
    """Return the weights, shaped (scores, knots), of straight lines between the knots and beyond the outer ones."""
    scores, knots = np.asarray(scores, dtype=float), np.asarray(knots)
    left, identity = _segments(scores, knots), np.eye(len(knots))
    share = ((scores - knots[left]) / (knots[left + 1] - knots[left]))[:, None]
    return identity[left] * (1 - share) + identity[left + 1] * share


def _segments(scores: Array, knots: Array) -> Array:
    return (np.searchsorted(knots, scores) - 1).clip(0, len(knots) - 2)


@cache
def _quadrature(knots: tuple[float, ...]) -> tuple[Array, Array, Array]:
    """Return a fine grid of scores, the normal mass of each, and the knots' weights there."""
    scores = np.linspace(-7, 7, 2801)
    density = np.exp(-(scores**2) / 2)
    return scores, density / density.sum(), interpolation(scores, knots)
