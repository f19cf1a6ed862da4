"""The small network that turns a cell's features into weights for the candidates, and a distribution around them."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.combination.config import Config
from tsar_dask.core.combination.features import Cells, softmax

SHAPES = 4  # outputs for the distribution's width, skew, tails, and the skew of its tails
CORNER, ACTIVATION_MEAN = 0.25, 0.4


class Pass(NamedTuple):
    """What a pass through the network has made. The last axis runs over cells."""

    activations: Array
    slopes: Array  # of the activations
    weights: Array  # (candidates, cells)
    average: Array
    risks: Array  # (candidates, cells)
    risk: Array
    gaps: Array  # (knots − 1, cells)
    quantiles: Array  # (knots, cells), in local scales from the anchor


@dataclass(frozen=True)
class Network:
    """With features x, and each candidate's prior logit p and deviation d:

        (l, o, u) = output · f(hidden · x + hidden_bias) + direct · (the direct features) + bias
        w = softmax(p + l)
        median = w · d + offset_unit · o
        gaps = prior gaps · exp(B u + gap_bias + risk_power · w · log(1 + |d|))

    The quantiles lie those gaps apart, so they never cross. With all but the hidden layer at 0, it gives the prior.
    """

    hidden: Array  # (units, features)
    hidden_bias: Array  # (units, 1)
    output: Array  # (candidates + 1 + SHAPES, units)
    direct: Array  # (candidates + 1 + SHAPES, direct features)
    bias: Array  # (candidates + 1 + SHAPES, 1)
    gap_bias: Array  # (knots − 1, 1)

    @classmethod
    def prior(cls, config: Config, units: int, rng: np.random.Generator) -> Self:
        candidates = 1 + len(config.candidates)
        features, outputs = len(config.features) + candidates, candidates + 1 + SHAPES
        # The last column is the bias, as if of a constant feature.
        hidden = rng.standard_normal((units, features + 1)) / features**0.5
        zeros = [(outputs, units), (outputs, len(config.direct_features)), (outputs, 1), (len(config.knots) - 1, 1)]
        return cls(hidden[:, :-1].copy(), hidden[:, -1:].copy(), *map(np.zeros, zeros))

    def __call__(self, cells: Cells, config: Config) -> Pass:
        activations, slopes = _rectified(self.hidden @ cells.features, self.hidden_bias)
        outputs = self.output @ activations
        outputs += self.direct @ _direct(cells, config)
        outputs += self.bias

        weights = softmax(cells.prior_logits + outputs[: -SHAPES - 1])
        risks = config.risk_power * np.log(1 + np.abs(cells.deviations))
        average, risk = (np.einsum("kc,kc->c", weights, each) for each in (cells.deviations, risks))
        basis, accumulation = shape_basis(config.knots)
        gaps = np.exp(basis @ outputs[-SHAPES:] + (self.gap_bias + prior_log_gaps(config)) + risk)
        quantiles = accumulation @ gaps + (average + config.offset_unit * outputs[-SHAPES - 1])
        return Pass(activations, slopes, weights, average, risks, risk, gaps, quantiles)

    def gradient(self, cells: Cells, config: Config, made: Pass, by_quantile: Array) -> Self:
        """Carry a loss's derivative by the quantiles back to each array."""
        basis, accumulation = shape_basis(config.knots)
        by_median, by_log_gap = by_quantile.sum(axis=0), accumulation.T @ by_quantile * made.gaps
        by_weight = (cells.deviations - made.average) * by_median + (made.risks - made.risk) * by_log_gap.sum(axis=0)
        by_output = np.vstack([made.weights * by_weight, config.offset_unit * by_median, basis.T @ by_log_gap])
        by_sum = self.output.T @ by_output
        by_sum *= made.slopes
        return type(self)(
            hidden=by_sum @ cells.features.T,
            hidden_bias=by_sum.sum(axis=1, keepdims=True),
            output=by_output @ made.activations.T,
            direct=by_output @ _direct(cells, config).T,
            bias=by_output.sum(axis=1, keepdims=True),
            gap_bias=by_log_gap.sum(axis=1, keepdims=True),
        )


def _rectified(sums: Array, bias: Array) -> tuple[Array, Array]:
    """Return the activations and their slopes. The work is done in place, as it is most of a small fit's.

    The corner is rounded: a kink would let the least change of the data send training elsewhere.
    """
    sums += bias
    root = np.square(sums)
    root += CORNER
    np.sqrt(root, out=root)
    sums += root
    sums *= 0.5
    slopes = np.divide(sums, root, out=root)
    sums -= ACTIVATION_MEAN
    return sums, slopes


def _direct(cells: Cells, config: Config) -> Array:
    return cells.features[[config.features.index(name) for name in config.direct_features]]


def prior_log_gaps(config: Config) -> Array:
    slopes = np.log(config.prior_slope) + config.prior_tails * np.abs(gap_scores(config.knots)) ** 1.5
    return (slopes + np.log(np.diff(config.knots)))[:, None]


def gap_scores(knots: tuple[float, ...]) -> Array:
    """Return the normal score in the middle of each gap."""
    return np.convolve(knots, [0.5, 0.5], "valid")


@cache
def shape_basis(knots: tuple[float, ...]) -> tuple[Array, Array]:
    """Return B, and the matrix that adds up the gaps from the median to each knot."""
    middles = gap_scores(knots)
    side, far = np.sign(middles) / 2, (np.abs(middles) - 1) / middles.max()
    below = np.tri(len(knots), len(middles), -1)
    return np.column_stack([np.ones(len(middles)), side, far, 2 * side * far]), below - below[len(knots) // 2]
