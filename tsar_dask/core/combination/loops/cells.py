"""From the track record to the network's inputs, and through the network. Inner loops run over cells."""

from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.combination.loops.track_record import CHANGES, LAST, LEVEL, ZEROS
from tsar_dask.core.combination.network import ACTIVATION_MEAN, CORNER, SHAPES
from tsar_dask.core.compiling import compiled, helping, inlined
from tsar_dask.core.vector_math import arcsinh, exp, log

# In the order in which `weighed` writes them. The changes follow.
NAMES = (
    *("lead", "log lead", "inverse lead", "zeros", "events", "seasonal scale"),
    *("sigma", "level", "relative level", "disagreement", "latest error"),
)
KNOWN, FIRST_SIZE = len(NAMES), NAMES.index("sigma")
# The rows of what is given for each cell.
LEAD, PROCESS, ERROR_SCALE, EVENTS, GAIN, SIGMA, UNIT_GAIN = range(7)


class Weighing(NamedTuple):
    """The constants of `Config` that these loops need."""

    chosen: Array  # each of the model's features, among NAMES and the changes
    horizon: int
    distance_weight: float
    sharpness: tuple[float, float]
    seasonal_power: float
    size_range: tuple[float, float]


@compiled
def weighed(
    candidates: Array, record: Array, facts: Array, given: Array, constants: Weighing
) -> tuple[Array, Array, Array, Array, Array]:
    """Return the fields of `Cells`. `facts` are by cell here, and the `candidates` become the deviations."""
    count, cells = candidates.shape
    for cell in range(cells):
        candidates[0, cell] = 0.0 if np.isnan(given[PROCESS, cell]) else given[PROCESS, cell] - facts[LAST, cell]
    logits = _logits(candidates, record, given, constants)
    weights = _agreed(logits, candidates, record[1])
    anchor, scale, seasonal = _average(weights, candidates), _average(weights, record[0]), np.empty(cells)
    for cell in range(cells):
        seasonal[cell] = log(given[ERROR_SCALE, cell] / given[SIGMA, cell] if given[SIGMA, cell] > 0 else 1.0)
        scale[cell] = exp(scale[cell] + constants.seasonal_power * seasonal[cell])

    features, disagreement = np.empty((len(constants.chosen) + count, cells)), np.zeros(cells)
    for place in range(count):
        line, squashed = candidates[place], features[len(constants.chosen) + place]
        for cell in range(cells):
            line[cell] = (line[cell] - anchor[cell]) / scale[cell] if logits[place, cell] != -np.inf else 0.0
            disagreement[cell] += weights[place, cell] * abs(line[cell])
        for cell in range(cells):
            squashed[cell] = arcsinh(line[cell])
    for cell in range(cells):
        anchor[cell] += facts[LAST, cell]
    named = _named(facts, given, anchor, scale, seasonal, disagreement, _average(weights, record[1]), constants)
    for place, chosen in enumerate(constants.chosen):
        for cell in range(cells):
            features[place, cell] = named[chosen, cell]
    return features, candidates, logits, anchor, scale


@helping
def _logits(candidates: Array, record: Array, given: Array, constants: Weighing) -> Array:
    count, cells = candidates.shape
    for kind in range(2):
        least = np.full(cells, np.inf)
        for place in range(1, count):
            for cell in range(cells):
                distance = constants.distance_weight * (candidates[place, cell] - candidates[0, cell])
                least[cell] = _lesser(exp(2 * record[kind, place, cell]) + distance * distance, least[cell])
        for cell in range(cells):
            record[kind, 0, cell] = log(least[cell]) / 2

    logits, least, (usual, latest) = np.empty((count, cells)), np.full(cells, np.inf), constants.sharpness
    for place in range(count):
        for cell in range(cells):
            logits[place, cell] = usual * record[0, place, cell] + latest * record[1, place, cell]
            least[cell] = _lesser(logits[place, cell], least[cell])
    for place in range(count):
        for cell in range(cells):
            is_absent = place == 0 and np.isnan(given[PROCESS, cell])
            logits[place, cell] = -np.inf if is_absent else least[cell] - logits[place, cell]
    return logits


@helping
def _agreed(logits: Array, candidates: Array, latest_record: Array) -> Array:
    """Take each candidate's dissent from its logit, in place, and return the weights."""
    count, cells = logits.shape
    weights, shares, total = np.empty((count, cells)), np.empty((count, cells)), np.empty(cells)
    _softmax(logits, weights)
    inverse_unit, average = _average(weights, latest_record), _average(weights, candidates)
    for cell in range(cells):
        inverse_unit[cell] = exp(-inverse_unit[cell])
    for is_second in (False, True):
        total[:] = 0.0
        for place in range(count):
            for cell in range(cells):
                shares[place, cell] = 1 + abs(candidates[place, cell] - average[cell]) * inverse_unit[cell]
            for cell in range(cells * is_second):
                logits[place, cell] -= log(shares[place, cell])
            for cell in range(cells):
                shares[place, cell] = weights[place, cell] / shares[place, cell]
                total[cell] += shares[place, cell]
        _normalize(shares, total)
        average = _average(shares, candidates)
    return shares


@helping
def _named(
    facts: Array,
    given: Array,
    anchor: Array,
    scale: Array,
    seasonal: Array,
    disagreement: Array,
    latest: Array,
    constants: Weighing,
) -> Array:
    cells, horizon, (least, most) = len(anchor), constants.horizon, constants.size_range
    named, lead_unit = np.empty((KNOWN + len(facts) - CHANGES, cells)), 2 / np.log(horizon + 1)
    for cell in range(cells):
        lead = min(given[LEAD, cell], horizon)
        named[0, cell], named[2, cell], named[3, cell] = 2 * lead / horizon - 1, 1 / lead, 2 * facts[ZEROS, cell]
        named[1, cell], named[5, cell] = lead, 2 * seasonal[cell]
        named[4, cell] = (given[EVENTS, cell] + (given[GAIN, cell] - 1) * anchor[cell]) / scale[cell]
        named[6, cell], named[7, cell] = given[UNIT_GAIN, cell] * given[SIGMA, cell], abs(anchor[cell])
        named[8, cell], named[9, cell] = abs(facts[LEVEL, cell]), scale[cell] * disagreement[cell]
    for cell in range(cells):
        named[1, cell], named[4, cell] = lead_unit * log(named[1, cell]) - 1.3, arcsinh(named[4, cell])
    for cell in range(cells):
        named[10, cell] = exp(latest[cell])
    for place in range(FIRST_SIZE, len(named)):
        magnitudes, sizes = named[place] if place < KNOWN else facts[CHANGES + place - KNOWN], named[place]
        for cell in range(cells):
            sizes[cell] = magnitudes[cell] / scale[cell] + least
        for cell in range(cells):
            sizes[cell] = log(_lesser(sizes[cell], most)) if sizes[cell] == sizes[cell] else 0.0
    for cell in range(cells):
        named[7, cell], named[8, cell] = named[7, cell] / 2 - 1, named[7, cell] - named[8, cell]
        named[10, cell] *= 2
    return named


class Layers(NamedTuple):
    """A `Network`, with the direct features and the biases as further rows of its hidden layer."""

    hidden: Array
    hidden_bias: Array  # (units,)
    direct: Array  # the places of the direct features
    output: Array  # (outputs, units + direct features + 1)
    gaps: Array  # (knots − 1, SHAPES + 2): B, the prior with the bias, and 1 for the risk
    offset_unit: float
    risk_power: float


@compiled
def passed(
    features: Array, deviations: Array, logits: Array, anchor: Array, scale: Array, layers: Layers
) -> tuple[Array, Array]:
    """Return the quantiles, and the weight of the process."""
    (count, cells), units, middle = deviations.shape, len(layers.hidden), len(layers.gaps) // 2
    inner = np.ones((layers.output.shape[1], cells))
    np.dot(layers.hidden, features, inner[:units])
    for unit in range(units):
        bias = layers.hidden_bias[unit]
        for cell in range(cells):
            summed = inner[unit, cell] + bias
            inner[unit, cell] = (summed + np.sqrt(summed * summed + CORNER)) / 2 - ACTIVATION_MEAN
    for place, feature in enumerate(layers.direct):
        for cell in range(cells):
            inner[units + place, cell] = features[feature, cell]
    outputs, weights, shapes = np.dot(layers.output, inner), np.empty((count, cells)), np.zeros((SHAPES + 2, cells))
    for place in range(count):
        for cell in range(cells):
            outputs[place, cell] += logits[place, cell]
    _softmax(outputs[:count], weights)

    risk = shapes[SHAPES + 1]
    for place in range(count):
        for cell in range(cells):
            risk[cell] += layers.risk_power * weights[place, cell] * log(1 + abs(deviations[place, cell]))
    for place in range(SHAPES + 1):
        for cell in range(cells):
            shapes[place, cell] = outputs[count + 1 + place, cell] if place < SHAPES else 1.0
    log_gaps = np.dot(layers.gaps, shapes)
    quantiles = np.empty((2 * middle + 1, cells))
    average = _average(weights, deviations)
    for cell in range(cells):
        quantiles[middle, cell] = anchor[cell] + scale[cell] * (
            average[cell] + layers.offset_unit * outputs[count, cell]
        )
    for sign in (-1, 1):
        for distance in range(1, middle + 1):
            knot = middle + sign * distance
            outer, nearer, gaps = quantiles[knot], quantiles[knot - sign], log_gaps[min(knot, knot - sign)]
            for cell in range(cells):
                outer[cell] = nearer[cell] + sign * scale[cell] * exp(gaps[cell])
    return quantiles, weights[0]


@inlined
def _lesser(value: float, other: float) -> float:
    return value if value < other else other


@helping
def _softmax(logits: Array, weights: Array) -> None:
    count, cells = logits.shape
    highest, total = np.full(cells, -np.inf), np.zeros(cells)
    for place in range(count):
        for cell in range(cells):
            highest[cell] = -_lesser(-logits[place, cell], -highest[cell])
    for place in range(count):
        for cell in range(cells):
            weights[place, cell] = weight = exp(logits[place, cell] - highest[cell])
            total[cell] += weight
    _normalize(weights, total)


@inlined
def _normalize(weights: Array, total: Array) -> None:
    for cell in range(len(total)):
        total[cell] = 1 / total[cell]
    for place in range(len(weights)):
        for cell in range(len(total)):
            weights[place, cell] *= total[cell]


@helping
def _average(weights: Array, values: Array) -> Array:
    total = np.zeros(weights.shape[1])
    for place in range(len(weights)):
        for cell in range(len(total)):
            total[cell] += weights[place, cell] * values[place, cell]
    return total
