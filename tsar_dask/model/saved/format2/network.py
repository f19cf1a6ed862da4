"""The small network of the blend: it weighs the candidate forecasts, and spreads quantiles around the result."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.model.saved.format2.features import Features

# The normal scores of the quantiles that are learned. Others lie on straight lines between and beyond them.
KNOTS = np.array([-2.576, -1.96, -1.2816, -0.5244, 0, 0.5244, 1.2816, 1.96, 2.576], dtype=np.float32)
MEDIAN, GAPS = len(KNOTS) // 2, len(KNOTS) - 1
# Row j adds up the gaps between the median and knot j. Gaps are positive, so quantiles never cross.
ACCUMULATE = (np.tri(len(KNOTS), GAPS, -1) - np.tri(len(KNOTS), GAPS, -1)[MEDIAN]).astype(np.float32)
OFFSET_UNIT, GAP_UNIT = 0.3, 0.5
USUAL_GAPS, LEAST_LOG_GAP = np.diff(KNOTS)[:, None], -5.0


class Mixture(NamedTuple):
    weights: Array  # (candidates, cells)
    average: Array
    centre: Array  # the average and a small offset


@dataclass(frozen=True)
class Network:
    """Two hidden layers. The outputs are a mixture for the mean, one for the median, and the gaps between quantiles."""

    first: Array
    first_bias: Array
    second: Array
    second_bias: Array
    output: Array  # starts at 0, where the network is just its last two arrays
    output_bias: Array
    horizon_slope: Array

    def arrays(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def mean_rows(self) -> slice:
        return slice(0, (len(self.output) - GAPS - 1) // 2)

    @property
    def quantile_rows(self) -> slice:
        return slice(self.mean_rows.stop, None)

    def hidden(self, features: Array) -> tuple[Array, Array]:
        first = np.maximum(self.first @ features + self.first_bias, 0)
        return first, np.maximum(self.second @ first + self.second_bias, 0)

    def outputs(self, features: Array, hidden: Array | None, rows: slice = slice(None)) -> Array:
        outputs = self.horizon_slope[rows] * features[0]
        outputs += self.output_bias[rows]
        if hidden is not None:
            outputs += self.output[rows] @ hidden
        return outputs

    def mean(self, inputs: Features) -> Mixture:
        return mixture(self.outputs(inputs.features, self.hidden(inputs.features)[1], self.mean_rows), inputs)

    def quantiles(self, inputs: Features) -> Array:
        """Shaped (knots, cells), in local scales from the anchor."""
        outputs = self.outputs(inputs.features, self.hidden(inputs.features)[1], self.quantile_rows)
        return mixture(outputs, inputs).centre + ACCUMULATE @ gaps(outputs)


def mixture(outputs: Array, inputs: Features) -> Mixture:
    """Read the first outputs as a logit for each candidate, and then an offset."""
    count = len(inputs.deviations)
    weights = outputs[:count].clip(-12, 12) + inputs.prior_logits
    np.exp(weights, out=weights)
    weights /= weights.sum(axis=0)
    average = np.einsum("kc,kc->c", weights, inputs.deviations)
    return Mixture(weights, average, average + OFFSET_UNIT * outputs[count])


def gaps(outputs: Array) -> Array:
    """Read the last outputs as the logarithm of each gap between quantiles, and of a factor for all."""
    return np.exp((GAP_UNIT * outputs[-GAPS - 1 : -1] + outputs[-1]).clip(LEAST_LOG_GAP, 6)) * USUAL_GAPS
