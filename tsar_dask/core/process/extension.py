"""A sample's kernel, extended to the other series of its panel by their regression on the sample's factors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tsar_dask.core.arrays import Array, ratio
from tsar_dask.core.process.kernel import Kernel, Shapes, mixed_lags
from tsar_dask.core.process.residual_loops import own_lag_means
from tsar_dask.core.process.shapes import nearest_shapes
from tsar_dask.core.process.smoother import LAGS, Smoother


@dataclass(frozen=True)
class Extension:
    """Factors are larger by `growth`, and directions smaller, so that those of all series are about orthonormal."""

    growth: float
    factors: Array  # (K, T)
    inverse: Array  # (T, K)
    kernel: Kernel  # of no series
    smoother: Smoother
    usual_shape: Array
    chosen: Mapping[str, float]

    @classmethod
    def of(cls, kernel: Kernel, smoother: Smoother, factors: Array, chosen: Mapping[str, float], count: int) -> Self:
        growth = (count / len(kernel.directions)) ** 0.5
        factors, total = growth * factors.astype(float), kernel.lags_of(slice(None)).mean(axis=0) - chosen["level"]
        kernel = replace(kernel.take(np.arange(0)), factor_lags=growth**2 * kernel.factor_lags)
        smoother = replace(smoother.take(np.arange(0)), factor_lags=growth**2 * smoother.factor_lags)
        return cls(growth, factors, np.linalg.pinv(factors, 1e-6), kernel, smoother, ratio(total, total[:1]), chosen)

    def rescaled(self, kernel: Kernel, smoother: Smoother) -> tuple[Kernel, Smoother]:
        """Restate those of some of the sample."""
        return (
            replace(kernel, directions=kernel.directions / self.growth, factor_lags=self.kernel.factor_lags),
            replace(smoother, directions=smoother.directions / self.growth, factor_lags=self.smoother.factor_lags),
        )

    def of_block(self, residuals: Array) -> tuple[Kernel, Smoother]:
        """`residuals` have no gaps."""
        rank, length, kind = self.kernel.rank, self.kernel.length, residuals.dtype
        directions, factors = residuals @ self.inverse.astype(kind), self.factors.astype(kind)
        whole = remainder = own_lag_means(residuals, length)
        if rank:
            residuals = residuals - directions[:, :rank] @ factors[:rank]
            remainder = own_lag_means(residuals, length)
        lags = mixed_lags(remainder, whole, self.chosen, self.usual_shape)
        shapes = Shapes(*nearest_shapes(lags, self.kernel.own_lags))
        left = own_lag_means(residuals - directions[:, rank:] @ factors[rank:], LAGS)
        directions = directions.astype(float)
        kernel = replace(self.kernel, directions=np.ascontiguousarray(directions[:, :rank]), shapes=shapes)
        return kernel, Smoother(directions, self.smoother.factor_lags, left.astype(float))
