"""What is known at one origin, and what is inferred from it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array, PerSeries
from tsar_dask.core.baselines.design import Design
from tsar_dask.core.process.posterior import Posterior
from tsar_dask.model.inputs import Inputs


class Window(NamedTuple):
    """The P + F rows of all series around an origin, and what the Gaussian process makes of them."""

    inputs: Inputs
    origin: int
    hides_future: bool  # whether cells that live use would not have are gaps
    layers: Array  # (1 + covariates, M, P + F)
    design: Design
    residuals: Array  # (M, rows that hold any)
    odd: Array  # (M,): the series that were left out
    posterior: Posterior
    factors: Array


@dataclass(frozen=True)
class Inference(PerSeries):
    series: Array
    past: Array  # (series, P): observed cells as given, the others inferred
    mean: Array  # (series, steps), likewise
    known: Array  # (series, steps): which of those were observed
    baseline: Array  # (series, steps), with the covariates' effects
    common: Array  # (series, steps): what the factors add to the mean
    departures: Array  # (series, F or more): the process's from the baseline; NaN where it left the series out
    unbounded: Array  # (series, scores, steps): a quantile at each normal score that was asked for
    lower: Array  # (series, 1)
    upper: Array

    def bounded(self, values: Array) -> Array:
        """Hold values shaped (..., series, steps) within the bounds, which a known value may exceed."""
        return values.clip(np.minimum(self.lower, self.mean), np.maximum(self.upper, self.mean))

    @property
    def quantiles(self) -> Array:
        """Shaped (scores, series, steps)."""
        return self.bounded(self.unbounded.swapaxes(0, 1))
