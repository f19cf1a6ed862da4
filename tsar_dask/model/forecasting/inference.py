"""What is known at one origin, and what is inferred from it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array, PerSeries, Selection, padded
from tsar_dask.core.baselines.design import Design
from tsar_dask.core.covariates.effects import Adjustment
from tsar_dask.core.distribution.predictive import Predictive
from tsar_dask.core.process.posterior import Posterior
from tsar_dask.model.inputs.alignment import Inputs


class Readings(NamedTuple):
    """Each is shaped (series, rows)."""

    values: Array  # as given
    usual: Array  # without the effects, and with gaps for infinite, wild and closed cells
    adjustment: Adjustment  # with a gain of 0 where a series is closed
    open_chances: Array | None = None  # if any is below 1

    @property
    def screened(self) -> Array:
        """The values, with gaps for infinite and wild cells."""
        is_sound = np.isfinite(self.values) & (~np.isnan(self.usual) | (self.adjustment.gain == 0))
        return np.where(is_sound, self.values, np.nan)


class Shared(NamedTuple):
    """What a forecast needs of the whole panel. Given this, each series is inferred by itself."""

    odd: Array | None  # (series,): those that were left out of the process; None if each block is to find its own
    factors: Array
    factor_covariance: Array | None = None  # for the process's own intervals


class Window(NamedTuple):
    """The P + F rows of all series around an origin, and what the Gaussian process makes of them."""

    inputs: Inputs
    origin: int
    hides_future: bool  # whether cells that live use would not have are gaps
    values: Array  # (M, rows that hold any), as given
    adjustment: Adjustment
    design: Design
    odd: Array  # (M,): the series that were left out
    posterior: Posterior
    factors: Array

    def values_of(self, series: Selection) -> Array:
        """Return all P + F rows."""
        return padded(self.values[series], len(self.design.scale))


@dataclass(frozen=True)
class Inference(PerSeries):
    """The means of the baseline and the Gaussian process."""

    series: Array
    past: Array  # (series, P): observed cells as given, the others inferred
    mean: Array  # (series, steps), likewise
    known: Array  # (series, steps): which of those were observed
    baseline: Array  # (series, steps), with the covariates' effects
    common: Array  # (series, steps): what the factors add to the mean
    process_residuals: Array  # (series, F or more): the process's mean less the baseline; NaN where it has none
    lower: Array  # (series, 1)
    upper: Array


@dataclass(frozen=True)
class Forecast(PerSeries):
    """The predictive distribution of some cases, and what explains it."""

    series: Array
    predictive: Predictive
    past: Array  # as in `Inference`
    baseline: Array
    common: Array
    absent: Array  # (cases, steps): the times at which a series never has a row, and so gets none
    amendments: Array  # (cases, 2) to the copula, which a hierarchy's grand total calls for
