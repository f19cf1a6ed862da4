"""The intervals and quantiles that a user asks for, and their columns."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.distribution.predictive import Predictive
from tsar_dask.errors import TsarError


@dataclass(frozen=True)
class Wanted:
    levels: list[float]
    quantiles: list[float]

    @classmethod
    def parse(cls, level: object = None, quantiles: object = None) -> Self:
        if not all(0 < each < 1 for each in _numbers(quantiles)):
            raise TsarError(f"quantiles cannot be {quantiles!r}. Give shares between 0 and 1, such as [0.1, 0.5, 0.9].")
        return cls(checked_levels(level), _numbers(quantiles))

    @property
    def has_spread(self) -> bool:
        return bool(self.levels or self.quantiles)

    def intervals(self, predictive: Predictive) -> dict[float, tuple[Array, Array]]:
        """An interval always holds the mean, though that of a skewed series can lie beyond a central one's end."""
        scores = [NormalDist().inv_cdf(0.5 + level / 200) for level in self.levels]
        lows = np.minimum(predictive.quantiles([-score for score in scores]), predictive.mean)
        highs = np.maximum(predictive.quantiles(scores), predictive.mean)
        return {level: (low, high) for level, low, high in zip(self.levels, lows, highs, strict=True)}

    def columns(self, predictive: Predictive, absent: Array) -> dict[str, Array]:
        """The mean is NaN in the `absent` cells, which are to have no row."""
        columns = {"tsar": np.where(absent, np.nan, predictive.mean)}
        for level, (low, high) in self.intervals(predictive).items():
            columns |= {f"tsar-lo-{level:g}": low, f"tsar-hi-{level:g}": high}
        quantiles = predictive.quantiles([NormalDist().inv_cdf(share) for share in self.quantiles])
        names = (f"tsar-q-{100 * share:.10g}" for share in self.quantiles)
        return columns | dict(zip(names, quantiles, strict=True))


def checked_levels(level: object) -> list[float]:
    if not all(1 <= each < 100 for each in _numbers(level)):
        raise TsarError(f"level cannot be {level!r}. Give percentages from 1 to below 100, such as [80, 95].")
    return _numbers(level)


def _numbers(given: object) -> list[float]:
    try:
        return sorted(set(np.ravel(np.array([] if given is None else given, dtype=float)).tolist()))
    except (TypeError, ValueError):
        return [np.nan]
