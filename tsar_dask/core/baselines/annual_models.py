"""The Gaussian models that a young series may follow: a drift, plus the panel's season, plus a season of its own."""

from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array

WEATHER_YEARS = 20 / 365  # that a spell lasts


class Drift(NamedTuple):
    """The variances of what is no season. Time counts in years."""

    white: float
    weather: float
    walk: float  # of the level
    bend: float  # of the slope


DRIFTS = (
    *(Drift(white, weather, walk, 0) for white, weather in ((1, 0), (0.3, 1)) for walk in (0.1, 2, 20)),
    Drift(0, 0, 1, 0),
    Drift(0.004, 0, 1, 0),
    Drift(0.05, 1, 1, 0),
    Drift(1, 0, 3, 300),
    Drift(0.002, 0, 1, 1000),
)
TRENDS = (0.0, 10.0)  # the variance of a steady slope, beside the drift's over the window
DECAYS = (1, 3, 6)  # the power of its order by which a harmonic's variance falls
SIZES = (0.0, 0.2, 1.0, 3.0, 10.0, 50.0, 500.0)  # the variance of a series' own season, beside the drift's
LOADINGS = ((0.0, 0.0), (1.0, 0.3), (0.5, 1.5))  # on the panel's season: the mean and the deviation, by a series' size


class Family(NamedTuple):
    """Models that share their matrices."""

    drift: Drift
    trend: float
    decay: int


class Model(NamedTuple):
    family: Family
    size: float
    loading: tuple[float, float]


MODELS = tuple(
    Model(Family(drift, trend, decay), size, loading)
    for drift, trend, decay, size, loading in product(DRIFTS, TRENDS, DECAYS, SIZES, LOADINGS)
)


class Algebra(NamedTuple):
    """A family on a window. Its season has independent parts there, whose variances once whitened are `strengths`."""

    whitening: Array  # (bins, bins − 1). It leaves the level free
    log_determinant: float
    projection: Array  # (bins, parts)
    strengths: Array  # (parts,)
    to_waves: Array  # (parts, columns), of waves that start at the last bin

    @staticmethod
    @lru_cache(maxsize=384)
    def of(family: Family, bins: int, years: float, harmonics: int) -> "Algebra":
        times = years * np.arange(1, bins + 1)
        earlier, later = np.minimum.outer(times, times), np.maximum.outer(times, times)
        white, weather, walk, bend = family.drift
        covariance = white * np.eye(bins) + weather * np.exp((earlier - later) / WEATHER_YEARS)
        covariance += walk * earlier + bend * earlier**2 * (3 * later - earlier) / 6
        covariance -= walk * years / 6 * np.eye(bins)  # since a bin holds the walk's mean
        covariance /= np.diag(covariance).mean() - covariance.mean()
        covariance += family.trend * np.outer(times, times)
        steps = np.diff(np.eye(bins), axis=0)
        root = np.linalg.cholesky(steps @ covariance @ steps.T)
        whitening = np.linalg.solve(root, steps).T

        orders = np.arange(1.0, harmonics + 1)
        deviations = np.sqrt(orders**-family.decay / np.sum(orders**-family.decay)).repeat(2)
        waves = np.exp(2j * np.pi * np.outer(times - times[-1], orders)).view(float)
        whitened = whitening.T @ (waves * deviations)
        strengths, parts = np.linalg.eigh(whitened.T @ whitened)
        log_determinant = 2 * np.log(np.diag(root)).sum()
        return Algebra(whitening, log_determinant, whitening @ whitened @ parts, strengths, parts.T * deviations)

    def damping(self, sizes: list[float]) -> Array:
        """Shaped (sizes, parts)."""
        return np.array(sizes)[:, None] / (1 + np.outer(sizes, self.strengths))

    def log_determinants(self, sizes: list[float]) -> Array:
        return self.log_determinant + np.log1p(np.outer(sizes, self.strengths)).sum(axis=1)

    def products(self, means: Array, shapes: Array, sizes: list[float]) -> list[Array]:
        """Return yᵀ Σ⁻¹ y, yᵀ Σ⁻¹ x and xᵀ Σ⁻¹ x, by Woodbury's identity; shaped (sizes, series or 1)."""
        damping = self.damping(sizes)
        y, x = ((each @ self.whitening, each @ self.projection) for each in (means, shapes))
        return [(a[0] * b[0]).sum(axis=1) - damping @ (a[1] * b[1]).T for a, b in ((y, y), (y, x), (x, x))]
