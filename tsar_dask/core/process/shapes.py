"""Replacing many series' own covariances by a few shapes, so that a wide panel's solver keeps a few inverses."""

import numpy as np

from tsar_dask.core.arrays import Array, evenly, spans
from tsar_dask.core.process.kernel import Kernel, Shapes

MOST_CLUSTERED = 4096
ROUNDS = 6


def with_shared_shapes(kernel: Kernel, count: int) -> Kernel:
    """Cluster the blocks of D by k-means, and give each series its cluster's mean at its own scale."""
    lags = kernel.own_lags
    points, scales = _points(lags)
    sample = points[np.argsort(points.sum(axis=1))[evenly(0, len(points), MOST_CLUSTERED)]]  # in any order of series
    centres = sample[evenly(0, len(sample), count)]
    for _ in range(ROUNDS):
        centres, _ = _cluster_means(sample, _nearest(sample, centres), np.ones(len(sample)))
    shapes, numbers = _cluster_means(lags, _nearest(points, centres), scales)
    return Kernel(kernel.directions, kernel.factor_lags, shapes, Shapes(numbers, scales))


def nearest_shapes(lags: Array, shapes: Array) -> tuple[Array, Array]:
    """Return the number of the shape that is most like each series' lags, and its scale."""
    points, scales = _points(lags)
    return _nearest(points, _points(shapes)[0]), scales


def _points(lags: Array) -> tuple[Array, Array]:
    """Forecasts depend on how fast the correlation falls from 1, so that is compared on a logarithmic scale."""
    length, scales = lags.shape[1], np.maximum(lags[:, 0], 1e-9, dtype=float)
    compared = np.unique(np.r_[np.geomspace(1, length - 1, 8).round().astype(int), evenly(1, length, 8)])
    return np.log(np.maximum(1 - lags[:, compared] / scales[:, None], 1e-4)), scales


def _nearest(points: Array, centres: Array) -> Array:
    half_norms = np.square(centres).sum(axis=1) / 2
    return np.concatenate(
        [(points[part] @ centres.T - half_norms).argmax(axis=1) for part in spans(len(points), 1 << 16)]
    )


def _cluster_means(points: Array, clusters: Array, weights: Array) -> tuple[Array, Array]:
    """Return each cluster's sum over its weight, without the empty clusters, and each point's new number."""
    numbers = (np.cumsum(np.bincount(clusters) > 0) - 1)[clusters]
    totals = np.bincount(numbers, weights)
    pieces = ((points[part], numbers[part]) for part in spans(len(points), 1 << 12))
    sums = sum((np.arange(len(totals))[:, None] == assigned) @ some.astype(float) for some, assigned in pieces)
    return sums / totals[:, None], numbers
