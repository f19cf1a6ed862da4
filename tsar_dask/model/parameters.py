"""Everything that a fit produces."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from tsar_dask.core.arrays import Array, PerSeries
from tsar_dask.core.baselines import Baselines
from tsar_dask.core.kernel import Kernel
from tsar_dask.core.screening import Fences
from tsar_dask.data.seasons import Seasons
from tsar_dask.model.settings import Settings


@dataclass(frozen=True)
class Facts(PerSeries):
    """What the fit saw of each series, and chose for it."""

    observed: Array  # cells, without the wild ones
    wild: Array
    spread: Array  # standard deviation
    never_negative: Array  # 1 or 0
    chosen: Array  # (series, terms): the baseline's hyper-parameters


@dataclass(frozen=True)
class Tuning:
    """The outcome of the kernel's search."""

    chosen: dict[str, float]
    trace: list[dict[str, float]]  # each candidate, with its round, error and score
    held_out_error: float | None  # None if the rows were not split
    stretches: list[list[float]]  # see core.calibration


@dataclass(frozen=True)
class Parameters:
    settings: Settings
    reading: dict[str, Any]  # the reading options that later data inherits
    names: pd.Index
    seasons: Seasons
    facts: Facts
    fences: Fences
    baselines: Baselines
    kernel: Kernel
    tuning: Tuning
    stage_seconds: dict[str, float]

    @property
    def terms(self) -> list[str]:
        """The names of the columns of `facts.chosen`."""
        return list(self.seasons.cell_axes if self.seasons.cells else self.seasons.counts)
