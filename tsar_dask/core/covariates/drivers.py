"""Some series, and all that their effects are learned from."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tsar_dask.core.arrays import Array, PerSeries


@dataclass(frozen=True)
class Drivers(PerSeries):
    values: Array  # (series, rows), with gaps for infinite cells
    covariates: Array  # (series, covariates, rows)
    kinds: Array  # (series, attributes)

    @classmethod
    def of(cls, layers: Array, kinds: Array) -> Self:
        return cls(np.where(np.isinf(layers[0]), np.nan, layers[0]), layers[1:].swapaxes(0, 1), kinds)

    @property
    def by_covariate(self) -> Array:
        return self.covariates.swapaxes(0, 1)

    def without(self, cells: Array | None) -> Self:
        return self if cells is None else replace(self, values=np.where(cells, np.nan, self.values))

    def head(self, rows: int) -> Self:
        return replace(self, values=self.values[:, :rows], covariates=self.covariates[..., :rows])

    @classmethod
    def none(cls, count: int) -> Self:
        return cls(np.zeros((count, 0)), np.zeros((count, 0, 0)), np.zeros((count, 0)))
