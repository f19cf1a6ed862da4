"""What training minimizes: the pinball loss of the distribution's quantiles, and the squared error of its mean.

Every kink is rounded, so that a small change of the data makes a small change of the network.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy.special import ndtr

from tsar_dask.core.arrays import Array
from tsar_dask.core.combination.config import Config, Training
from tsar_dask.core.distribution.quantiles import mean_weights


@dataclass(frozen=True)
class Outcomes:
    """What came to pass in some cells, and how much each counts. All are shaped (cells,)."""

    actual: Array  # in local scales from the anchor
    floor: Array  # likewise
    quantile_weight: Array
    mean_weight: Array

    def take(self, cells: Array | slice) -> Self:
        return type(self)(*(getattr(self, each.name)[cells] for each in fields(self)))


class Loss:
    def __init__(self, config: Config, training: Training) -> None:
        knots = np.array(config.knots)
        density = np.exp(-(knots**2) / 2)
        weights = np.gradient(knots) * density**training.tail_decay
        # Scaled so that the loss of a Gaussian has unit curvature in its centre.
        self.knot_weights = (weights * (2 * np.pi) ** 0.5 / (weights @ density))[:, None]
        self.shares, self.mean_weights, self.training = ndtr(knots)[:, None], mean_weights(config.knots), training

    def value(self, quantiles: Array, of: Outcomes) -> float:
        """`quantiles` are shaped (knots, cells). Training needs only the `slope`, which this defines."""
        width, limit = self.training.smoothing, self.training.huber_limit
        bounded = quantiles + _hinge(of.floor - quantiles, width)
        excess = bounded - of.actual
        pinball = np.sum(self.knot_weights * (_hinge(excess, width) - self.shares * excess), axis=0)
        error = np.abs(self.mean_weights @ excess)
        huber = np.where(error < limit, error**2 / 2, limit * (error - limit / 2))
        return float(pinball @ of.quantile_weight + huber @ of.mean_weight)

    def slope(self, quantiles: Array, of: Outcomes) -> Array:
        """Return the derivative of `value` by the quantiles."""
        width, limit = self.training.smoothing, self.training.huber_limit
        shortfall = of.floor - quantiles
        excess = quantiles + _hinge(shortfall, width) - of.actual
        by_mean = (self.mean_weights @ excess).clip(-limit, limit) * of.mean_weight
        by_bounded = (_step(excess, width) - self.shares) * self.knot_weights * of.quantile_weight
        return (by_bounded + np.outer(self.mean_weights, by_mean)) * (1 - _step(shortfall, width))


def _step(values: Array, width: float) -> Array:
    return (values / width + 0.5).clip(0, 1)


def _hinge(values: Array, width: float) -> Array:
    """max(x, 0) with a rounded corner: the integral of `_step`."""
    return width / 2 * _step(values, width) ** 2 + np.maximum(values - width / 2, 0)
