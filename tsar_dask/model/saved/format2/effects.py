"""Covariates as one straight line for each series."""

from dataclasses import dataclass

import numpy as np

from tsar_dask.core.arrays import Array, PerSeries
from tsar_dask.core.covariates.effects import Adjustment, Conditions


@dataclass(frozen=True)
class LinearEffects(PerSeries):
    slopes: Array  # (series, covariates)
    means: Array  # (series, covariates); NaN where a series has no value of one

    def adjustment(self, conditions: Conditions) -> Adjustment:
        """A missing value counts as the series' usual one."""
        excess = conditions.covariates[..., conditions.rows] - self.means.T[..., None]
        return Adjustment(shift=np.einsum("sc,cst->st", self.slopes, np.where(np.isfinite(excess), excess, 0.0)))
