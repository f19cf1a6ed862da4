"""A model's values for the gaps of a slab, which is some rows of all series. Series are in the model's order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean, spans
from tsar_dask.core.filling.neighbours import Neighbours
from tsar_dask.core.filling.registers import Registers
from tsar_dask.core.filling.rehearsal import error_quantiles
from tsar_dask.core.filling.twins import drawn_to_twins
from tsar_dask.core.process.odd_windows import odd_windows
from tsar_dask.core.process.smoother import Smoother, with_second_opinion
from tsar_dask.data.panel import ArrayValues
from tsar_dask.model.finite import require_finite
from tsar_dask.model.forecasting.predictor import Predictor
from tsar_dask.model.inputs.alignment import Inputs

MOST_REGRESSED_SERIES = 512  # the cost grows with their square


class Lives(NamedTuple):
    """What all rows say of each series. Rows are the panel's."""

    first: Array  # (series, 1): the first row that may be filled
    last: Array
    registers: Registers


class Filled(NamedTuple):
    """Arrays are shaped (series, rows)."""

    values: Array
    is_filled: Array
    bounds: list[Array]  # the low and the high end of each interval in turn


@dataclass(frozen=True)
class Filling:
    levels: Sequence[float]
    longest_gap: float
    has_edges: bool

    def of_slab(
        self, predictor: Predictor, inputs: Inputs, lives: Lives, outside: Neighbours, rows: range, kept: slice
    ) -> Filled:
        """Fill the `kept` rows of the inputs, which are these `rows` of the panel. `outside` lie around those."""
        readings = inputs.read(slice(0, inputs.panel.rows))
        readings[np.isinf(readings)] = np.nan
        neighbours, places = Neighbours.of(readings[:, kept], rows.start, outside), np.array(rows)
        is_wanted = np.isnan(readings[:, kept]) & self._may_fill(predictor, inputs, lives, neighbours, places, kept)
        if not is_wanted.any():
            return Filled(readings[:, kept], is_wanted, [readings[:, kept]] * 2 * len(self.levels))
        inferred = _inferred(predictor, inputs, kept)[:, kept]
        inferred[lives.registers.series] = lives.registers.filled(neighbours, places)
        require_finite("value for a gap", predictor.parameters.names, np.where(is_wanted, inferred, 0.0))
        values = np.where(is_wanted, inferred, readings[:, kept])
        if not self.levels:
            return Filled(values, is_wanted, [])
        errors = self._errors(predictor, inputs, lives.registers, neighbours, rows, kept)
        low, high = _limits(predictor, readings, lives.registers, neighbours)
        bounds = [np.where(is_wanted, (values + each).clip(low, high), values) for each in errors]
        # Nothing tells when in a gap a register was reset.
        early, some = lives.registers.after_resets(neighbours, places), lives.registers.series
        for lows in bounds[::2]:
            lows[some] = np.fmin(lows[some], np.where(is_wanted[some], early, np.nan))
        return Filled(values, is_wanted, bounds)

    def _may_fill(
        self, predictor: Predictor, inputs: Inputs, lives: Lives, neighbours: Neighbours, rows: Array, kept: slice
    ) -> Array:
        # A gap at an edge of the data is as long as the data shows.
        lengths = (
            np.minimum(neighbours.after.row, lives.last + 1) - np.maximum(neighbours.before.row, lives.first - 1) - 1
        )
        is_alive = (rows >= lives.first) & (rows <= lives.last) & (inputs.columns >= 0)[:, None]
        if (support := predictor.parameters.support) and not self.has_edges:
            is_alive &= ~support.hours.absent_cells(support.own.absent, predictor.design(inputs, kept).clock)
        return is_alive & (lengths <= self.longest_gap)

    def _errors(
        self,
        predictor: Predictor,
        inputs: Inputs,
        registers: Registers,
        neighbours: Neighbours,
        rows: range,
        kept: slice,
    ) -> Array:
        """Return what to add to a fill for each bound."""
        slab, top = predictor.slab(inputs), rows.start - kept.start
        is_present = inputs.columns >= 0

        def fill(readings: Array) -> Array:
            values = np.empty((len(inputs.panel.names), inputs.panel.rows))
            values[inputs.columns[is_present]] = readings[is_present]
            inferred = _inferred(
                predictor, replace(inputs, panel=replace(inputs.panel, values=ArrayValues(values))), kept
            )
            inferred[registers.series] = registers.filled(
                Neighbours.of(readings, top), top + np.arange(values.shape[1])
            )
            return inferred

        shares = [0.5 + side * level / 200 for level in self.levels for side in (-1, 1)]
        readings, scale = np.where(np.isinf(slab.values), np.nan, slab.values), slab.scale
        # A register's baseline says nothing of its errors.
        scale[registers.series] = registers.running_use[:, -1:] / (registers.running_use.shape[1] - 1)
        margins = ((0, 0), (kept.start, inputs.panel.rows - kept.stop))
        distances, some = neighbours.distances(np.array(rows)), registers.series
        errors = error_quantiles(fill, readings, scale, np.pad(distances, margins), shares)[:, :, kept]
        # Between two readings, a register's use is known. Beyond them, and up to a reset, it is not.
        before, after = neighbours.at(some)
        reach = np.where(np.isnan(before.value), distances[some], np.array(rows) - before.row)
        beyond = registers.open_ended_errors(reach, shares)
        errors[:, some] = np.where(after.value >= before.value, errors[:, some], beyond)
        errors[::2], errors[1::2] = errors[::2].clip(max=0), errors[1::2].clip(0)  # an interval holds its fill
        return errors


def window_stride(length: int) -> int:
    """Only the middle third of a window is kept, so that each cell sees rows on both sides."""
    return max(length // 3, 1)


def _limits(predictor: Predictor, readings: Array, registers: Registers, neighbours: Neighbours) -> tuple[Array, Array]:
    shape, some = neighbours.before.value.shape, registers.series
    low, high = (
        np.broadcast_to(each, shape).copy() for each in (predictor.lower_bounds(readings), predictor.upper[:, None])
    )
    low[some] = np.fmax(low[some], neighbours.before.value[some])
    following = neighbours.after.value[some]
    high[some] = np.fmin(high[some], np.where(following < low[some], np.nan, following))
    return low, high


def _inferred(predictor: Predictor, inputs: Inputs, kept: slice) -> Array:
    """Return values for all rows of the inputs, or at least for the gaps of the `kept` ones."""
    smoother = predictor.parameters.smoother
    return _smoothed(predictor, smoother, inputs) if smoother else _by_windows(predictor, inputs, kept)


def _smoothed(predictor: Predictor, smoother: Smoother, inputs: Inputs) -> Array:
    slab = predictor.slab(inputs)
    # A series whose baseline does not hold is filled from its own readings alone, and tells the others nothing.
    adrift, residuals = predictor.unlearned | odd_windows(slab.residuals), slab.residuals
    readings = np.where(np.isnan(residuals), np.nan, slab.values)
    residuals[adrift] = 0.0
    inferred = slab.baseline + slab.scale * smoother.filled(residuals)
    sound, gaps = ~adrift & ~np.isnan(residuals).all(axis=1), np.isnan(residuals)
    if 1 < sound.sum() <= min(MOST_REGRESSED_SERIES, inputs.panel.rows // 4):
        # The others say nothing of a series' own promotion, so effects are taken out first.
        adjustment = slab.adjustment.at(sound)
        usual = adjustment.removed(np.where(gaps, inferred, slab.values)[sound])
        usual = np.where(np.isnan(usual), observed_mean(usual)[:, None], usual)
        second = adjustment.applied(with_second_opinion(usual, gaps[sound]))
        inferred[sound] = np.where(slab.scale[sound] > 0, second, inferred[sound])  # a closed shop needs none
    for series in np.flatnonzero(adrift):
        residuals_of_series = slab.values[series] - slab.baseline[series]
        if len(seen := np.flatnonzero(np.isfinite(residuals_of_series))):
            inferred[series] = slab.baseline[series] + np.interp(
                np.arange(len(residuals_of_series)), seen, residuals_of_series[seen]
            )
    usual = drawn_to_twins(slab.adjustment.removed(readings), np.nan_to_num(slab.adjustment.removed(inferred)))
    inferred = slab.adjustment.applied(usual).clip(predictor.lower_bounds(readings), predictor.upper[:, None])
    return inferred if slab.open_chances is None else inferred * (slab.open_chances == 1)


def _by_windows(predictor: Predictor, inputs: Inputs, kept: slice) -> Array:
    everyone, length = np.arange(len(predictor.targets)), predictor.past + predictor.future
    inferred, stride = np.full((len(everyone), inputs.panel.rows), np.nan), window_stride(length)
    lead, gaps = (length - stride) // 2, ~np.isfinite(inputs.panel.read(rows=kept))
    for part in spans(gaps.shape[1], stride):
        if gaps[:, part].any():
            window = predictor.condition(inputs, kept.start + part.start - lead + predictor.past - 1, whole=True)
            inference = predictor.infer(window, everyone)
            middle = np.hstack([inference.past, inference.mean])[:, lead : lead + part.stop - part.start]
            inferred[:, kept][:, part] = middle
    return inferred
