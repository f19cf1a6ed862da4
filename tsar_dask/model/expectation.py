"""Readings beside what a model expects of them by the calendar and the covariates, whatever the readings around."""

from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array, Selection, spans
from tsar_dask.model.forecasting.predictor import Predictor
from tsar_dask.model.inputs.alignment import Inputs

ROWS_AT_ONCE = 4096  # a design can be far wider than a block of series


class Expectation(NamedTuple):
    """Arrays are shaped (series, rows)."""

    readings: Array  # a 0 at a closed time or on a holiday is no evidence, and is a gap here
    baseline: Array  # with the covariates' effects; 0 at closed times
    scale: Array  # above 0
    is_due: Array  # whether a series that is alive has a reading
    is_wild: Array  # outside the fit's fences

    @property
    def residuals(self) -> Array:
        return (self.readings - self.baseline) / self.scale

    @classmethod
    def of(cls, predictor: Predictor, inputs: Inputs, rows: slice, series: Selection = slice(None)) -> "Expectation":
        parts = [
            _expectation(predictor, inputs, slice(rows.start + part.start, rows.start + part.stop), series)
            for part in spans(rows.stop - rows.start, ROWS_AT_ONCE)
        ]
        return cls(*map(np.hstack, zip(*parts, strict=True)))


def positive_scale(scale: Array, baseline: Array) -> Array:
    """A series that was constant has no scale but that of rounding."""
    return np.where(scale > 0, scale, 1e-6 * np.maximum(np.abs(baseline), 1))


def _expectation(predictor: Predictor, inputs: Inputs, rows: slice, series: Selection) -> Expectation:
    model, readings = predictor.parameters, inputs.read(rows, series)
    design, adjustment = predictor.design(inputs, rows), predictor.adjustment(inputs, rows, series)
    is_closed = np.broadcast_to(np.asarray(adjustment.gain) == 0, readings.shape)
    is_absent = np.zeros(readings.shape, bool)
    if model.support:
        support = model.support.take(series)
        is_closed = is_closed | support.usually_closed(design.clock)
        is_absent = support.hours.absent_cells(support.own.absent, design.clock)
    may_rest = is_closed if design.holidays is None else is_closed | design.holidays
    readings[np.isinf(readings) | (may_rest & (readings == 0))] = np.nan

    baselines, fences, usual = model.baselines.take(series), model.fences.take(series), adjustment.removed(readings)
    baseline = adjustment.applied(baselines.mean(design)) * ~is_closed
    scale = positive_scale(baselines.scale(design) * np.where(is_closed, 1.0, adjustment.gain), baseline)
    is_wild = (usual < fences.low[:, None]) | (usual > fences.high[:, None])
    return Expectation(readings, baseline, scale, ~(may_rest | is_absent), is_wild)
