"""What training minimizes: the pinball loss of the distribution's quantiles, and the squared error of its mean.

Every kink is rounded, so that a small change of the data makes a small change of the network.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from tsar_dask.core.arrays import Array
from tsar_dask.core.combination.config import Config, Training
from tsar_dask.core.distribution.quantiles import interpolation, mean_weights


class Loss:
    """Quantiles are shaped (knots, cells), and the rest (cells,).

    `size` weighs the squared error. That counts in proportion from a limit on, which is divided by the `activity`.
    """

    def __init__(self, config: Config, training: Training) -> None:
        knots = np.array(config.knots)
        density = np.exp(-(knots**2) / 2)
        weights = np.gradient(knots) * density**training.tail_decay
        # Scaled so that the loss of a Gaussian has unit curvature in its centre.
        self.knot_weights = (weights * (2 * np.pi) ** 0.5 / (weights @ density))[:, None]
        self.shares, self.mean_weights, self.training = ndtr(knots)[:, None], mean_weights(config.knots), training
        self.width_weights = np.diff(interpolation(ndtri([0.1, 0.9]), knots), axis=0)[0]

    def emphasis(self, quantiles: Array) -> Array:
        """Weigh each cell by the inverse of its width. Otherwise those whose scale is far too small rule the loss.

        Training holds these fixed within a step. They do not depend on the outcomes, so the loss stays proper.
        """
        return 2 / (1 + self.width_weights @ quantiles / self.training.usual_width)

    def value(self, quantiles: Array, actual: Array, floor: Array, size: Array, activity: Array) -> Array:
        """Return each cell's loss. Training needs only its `slope`."""
        width, limit = self.training.smoothing, self.training.huber_limit / activity
        bounded = quantiles + _hinge(floor - quantiles, width)
        excess = bounded - actual
        pinball = np.sum(self.knot_weights * (_hinge(excess, width) - self.shares * excess), axis=0)
        error = np.abs(self.mean_weights @ excess)
        huber = np.where(error < limit, error**2 / 2, limit * (error - limit / 2))
        return pinball + huber * size * self.training.mean_weight

    def slope(self, quantiles: Array, actual: Array, floor: Array, size: Array, activity: Array) -> Array:
        """Return the derivative of `value` by the quantiles."""
        width, limit = self.training.smoothing, self.training.huber_limit / activity
        shortfall = floor - quantiles
        excess = quantiles + _hinge(shortfall, width) - actual
        by_mean = (self.mean_weights @ excess).clip(-limit, limit) * size * self.training.mean_weight
        by_bounded = (_step(excess, width) - self.shares) * self.knot_weights
        return (by_bounded + np.outer(self.mean_weights, by_mean)) * (1 - _step(shortfall, width))


def _step(values: Array, width: float) -> Array:
    return (values / width + 0.5).clip(0, 1)


def _hinge(values: Array, width: float) -> Array:
    """max(x, 0) with a rounded corner: the integral of `_step`."""
    return width / 2 * _step(values, width) ** 2 + np.maximum(values - width / 2, 0)
