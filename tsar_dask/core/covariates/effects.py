"""Covariates: a linear effect for each series, which is taken out of its values before all else."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from tsar_dask.core.arrays import Array, PerSeries, has_variation, observed_mean, ratio, zero_filled


@dataclass(frozen=True)
class Effects(PerSeries):
    slopes: Array  # (series, covariates)
    means: Array  # (series, covariates); NaN where a series has no value of one

    @classmethod
    def none(cls, count: int) -> Self:
        return cls(np.zeros((count, 0)), np.zeros((count, 0)))

    @classmethod
    def learn(cls, values: Array, covariates: Array, deseasoned: Callable[[Array], Array]) -> Self:
        """Regress `values` on `covariates`, shaped (covariates, series, rows), beyond the seasons of each."""
        covariates = np.where(np.isfinite(covariates) & ~np.isnan(values), covariates, np.nan)
        varies = has_variation(covariates)
        drivers = zero_filled(np.stack([_unexplained(each, deseasoned) for each in covariates]) * varies[..., None])
        remainder = zero_filled(deseasoned(values))
        slopes = _least_squares(drivers, remainder)
        # A drift that the two share by chance is no effect, so once more on what is new in each row.
        left = remainder - np.einsum("sc,cst->st", slopes, drivers)
        persistence = ratio(np.sum(left[:, 1:] * left[:, :-1], axis=1), np.sum(left**2, axis=1)).clip(0, 0.9)[:, None]
        both = ~np.isnan(values[:, 1:] + values[:, :-1])
        news = [(each[..., 1:] - persistence * each[..., :-1]) * both for each in (drivers, remainder)]
        slopes = np.where(
            2 * both.sum(axis=1, keepdims=True) > (~np.isnan(values)).sum(axis=1, keepdims=True),
            _least_squares(*news),
            slopes,
        )
        return cls(slopes, np.where(np.isnan(covariates).all(axis=2), np.nan, observed_mean(covariates)).T)

    def of(self, covariates: Array) -> Array:
        """Return the effects of (covariates, series, rows). A missing value counts as the series' usual one."""
        excess = covariates - self.means.T[..., None]
        return np.einsum("sc,cst->st", self.slopes, np.where(np.isfinite(excess), excess, 0.0))


def _unexplained(covariate: Array, deseasoned: Callable[[Array], Array]) -> Array:
    """A covariate that the seasons all but explain, such as a flag for weekends, is left to them."""
    remainder = deseasoned(covariate)
    total = observed_mean((covariate - observed_mean(covariate)[:, None]) ** 2)
    return remainder * (observed_mean(remainder**2) > 1e-4 * total)[:, None]


def _least_squares(drivers: Array, target: Array) -> Array:
    sizes = np.linalg.norm(drivers, axis=2).T
    unit = ratio(drivers.transpose(1, 0, 2), sizes[..., None])
    gram = unit @ unit.mT + 1e-4 * np.eye(len(drivers))
    return ratio(np.linalg.solve(gram, unit @ target[..., None])[..., 0], sizes)
