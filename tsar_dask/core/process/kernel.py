"""The low-rank plus block-diagonal kernel Vᵀ Σ_lr V + D, held as Toeplitz generators.

L = P + F is the window's length, M the number of series and R the rank.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tsar_dask.core.arrays import Array, Selection, ratio, spans

SERIES_AT_ONCE = 1 << 12


class Shapes(NamedTuple):
    """For each series, which row of `own_lags` it takes, and at what scale."""

    numbers: Array
    scales: Array


@dataclass(frozen=True)
class Kernel:
    directions: Array  # (M, R)
    factor_lags: Array  # (L, R, R): the covariance of factor r at t with factor s at t + τ
    own_lags: Array  # (M, L): the first row of each block of D; or a few rows that `shapes` hands out
    shapes: Shapes | None = None

    @property
    def rank(self) -> int:
        return self.directions.shape[1]

    @property
    def length(self) -> int:
        return self.own_lags.shape[1]

    def take(self, series: Array) -> "Kernel":
        shapes = self.shapes and Shapes(self.shapes.numbers[series], self.shapes.scales[series])
        return Kernel(
            self.directions[series], self.factor_lags, self.own_lags if shapes else self.own_lags[series], shapes
        )

    def factor_covariance(self, rows: int) -> Array:
        """Expand the first `rows` times of Σ_lr against all of them; shaped (L R, rows R), with time outermost."""
        both_ways = np.concatenate([self.factor_lags[:0:-1].transpose(0, 2, 1), self.factor_lags])
        lag = np.arange(rows) - np.arange(self.length)[:, None] + self.length - 1
        return both_ways[lag].transpose(0, 2, 1, 3).reshape(self.length * self.rank, rows * self.rank)

    def lags_of(self, series: Selection) -> Array:
        if self.shapes is None:
            return self.own_lags[series]
        return self.own_lags[self.shapes.numbers[series]] * self.shapes.scales[series, None]

    def autocovariances(self, series: Array) -> Array:
        """Return each series' lags, with the factors' part; shaped (series, L)."""
        directions = self.directions[series]
        common = [np.vecdot(directions @ lag, directions) for lag in self.factor_lags]
        return self.lags_of(series) + np.column_stack(common)

    def own_blocks(self, series: Selection) -> Array:
        return toeplitz(self.lags_of(series))

    def dense(self, series: Array) -> Array:
        """Expand the kernel of a few series, in the paper's order: by series, then by time."""
        count, length, rank = len(series), self.length, self.rank
        factors = self.factor_covariance(length).reshape(length, rank, length, rank)
        directions = self.directions[series]
        blocks = np.einsum("ir,arbs,js->iajb", directions, factors, directions, optimize=True)
        blocks[np.arange(count), :, np.arange(count)] += self.own_blocks(series)
        return blocks.reshape(count * length, count * length)


def toeplitz(lags: Array) -> Array:
    """View symmetric blocks, shaped (blocks, L, L), without expanding them."""
    return sliding_window_view(np.hstack([lags[:, :0:-1], lags]), lags.shape[1], axis=1)[:, ::-1]


@dataclass(frozen=True)
class PairwiseEstimate:
    """What the paper's kernel needs, at any rank up to that of `directions`."""

    directions: Array
    factor_lags: Array
    series_lags: Array  # (M, L): c(i, i, τ)

    def kernel(self, candidate: Mapping[str, float]) -> Kernel:
        rank = int(candidate["rank"])
        directions, factor_lags = self.directions[:, :rank], self.factor_lags[:, :rank, :rank]
        explained = np.stack([np.sum(directions @ lag * directions, axis=1) for lag in factor_lags], axis=1)
        return Kernel(directions, factor_lags, self.series_lags - explained)


@dataclass(frozen=True)
class ProjectedEstimate:
    """What the positive semi-definite kernel needs, at each rank of `remainder_lags`."""

    directions: Array
    factor_lags: Array
    remainder_lags: dict[int, Array]  # rank → (M, L); rank 0 is always there
    # The first lags of each factor and of each remainder along all of `directions`, if a smoother was asked for
    smoothing_lags: tuple[Array, Array] | None = None
    shock_loadings: Array | None = None  # with no columns, unless they were asked for

    def kernel(self, candidate: Mapping[str, float]) -> Kernel:
        """Mix the estimate with simpler ones. Each is semi-definite, so the mixture is too."""
        rank, shrinkage = int(candidate["rank"]), candidate["shrinkage"]
        # Shrinkage leans toward independent series, and toward independent factors.
        between_factors = (1 - shrinkage) + shrinkage * np.eye(rank)
        factor_lags = (1 - shrinkage) * between_factors * self.factor_lags[:, :rank, :rank]
        own = mixed_lags(self.remainder_lags[rank], self.remainder_lags[0], candidate)
        return Kernel(self.directions[:, :rank], factor_lags, own)


def mixed_lags(remainder: Array, whole: Array, candidate: Mapping[str, float], shape: Array | None = None) -> Array:
    """Return the first rows of D, given the series' lags without the factors and with them."""
    shrinkage, pooling = candidate["shrinkage"], candidate["pooling"]
    own = (1 - shrinkage) * remainder + shrinkage * whole
    # Pooling leans toward the panel's average shape, at each series' own variance.
    if shape is None:
        shape = ratio(own.sum(axis=0, dtype=float), own[:, :1].sum(axis=0, dtype=float))
    shape = shape.astype(own.dtype)
    for part in spans(len(own), SERIES_AT_ONCE):
        # A constant at all lags lets each window estimate its own level.
        own[part] = (1 - pooling) * own[part] + pooling * own[part, :1] * shape + candidate["level"]
    return own
