"""Everything that a fit produces."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.core.baselines.design import Baselines, SeriesStats
from tsar_dask.core.baselines.outliers import Fences
from tsar_dask.core.combination.combination import Combiner
from tsar_dask.core.combination.context import FEW_READINGS
from tsar_dask.core.covariates.basis import Covariate
from tsar_dask.core.covariates.effects import Effects
from tsar_dask.core.distribution.copula import Copula
from tsar_dask.core.process.kernel import Kernel
from tsar_dask.core.process.smoother import Smoother
from tsar_dask.core.support.support import Support
from tsar_dask.data.attributes import attribute_texts
from tsar_dask.data.grid import YEAR_DAYS
from tsar_dask.data.names import NameParts
from tsar_dask.data.seasons import Seasons
from tsar_dask.model.answers.groups import Grouping, Keys
from tsar_dask.model.hierarchy import Screen, fitted_levels, levels_of
from tsar_dask.model.settings import Settings

LEAST_SILENT_ROWS = 8  # a shorter run without readings is an ordinary gap
SILENT_DAYS, SILENT_ROWS = 7, 28


@dataclass(frozen=True)
class SearchResult:
    """The outcome of the kernel's search."""

    chosen: dict[str, float]
    trace: list[dict[str, float]]  # each candidate, with its round, error and score
    held_out_error: float | None  # None if the rows were not split
    interval_multipliers: list[list[float]]  # see core.distribution.calibration


@dataclass(frozen=True)
class Hierarchy:
    totals: "Parameters"  # of the fitted levels' totals, as series of their own
    sizes: Array  # of each series; NaN for one that had ended
    trust: Array  # in each fitted level: the share of its discrepancies that the series take on


@dataclass(frozen=True)
class Parameters:
    settings: Settings
    reading: dict[str, Any]  # the reading options that later data inherits
    names: pd.Index
    seasons: Seasons
    stats: SeriesStats
    fences: Fences
    baselines: Baselines
    kernel: Kernel
    tuning: SearchResult
    stage_seconds: dict[str, float]
    name_parts: NameParts
    effects: Effects | None
    support: Support | None  # None without the additions, and before format 4
    attributes: Array  # (series, attributes): numbers, and the codes of words
    # None in a model without the additions, without held-out rows, or of format 1
    combination: Combiner | None
    smoother: Smoother | None
    errors: Copula | None
    attribute_words: dict[str, list[str]]  # the distinct texts of each; none before format 4
    hierarchy: Hierarchy | None = None

    def take(self, series: Array) -> "Parameters":
        """Keep what forecasts of some series need. Settings that name series are dropped."""
        return replace(
            self,
            settings=self.settings.for_other_series(),
            effects=self.effects and self.effects.take(series),
            support=self.support and self.support.take(series),
            smoother=None,
            errors=None,
            hierarchy=None,
            **{name: getattr(self, name)[series] for name in ("names", "attributes", "stats", "fences", "baselines")},
            kernel=self.kernel.take(series),
        )

    def part(self, series: Array) -> "Parameters":
        """Return the whole model of some series."""
        errors = self.errors and replace(self.errors, loadings=self.errors.loadings[series])
        smoother = self.smoother and self.smoother.take(series)
        return replace(self.take(series), settings=self.settings, smoother=smoother, errors=errors).with_own_settings()

    def with_own_settings(self) -> "Parameters":
        return replace(self, settings=self.settings.model_copy(update={"hierarchy": None}).for_series(self.names))

    def gathered(self, names: pd.Index, settings: Settings, parts: Iterable["Parameters"]) -> "Parameters":
        """Join parts that are like this one as they come, so that memory never holds them all beside the whole."""
        room = replace(self, settings=settings.for_other_series()).part(np.zeros(len(names), np.int64))
        whole, start = replace(room, names=names, settings=settings), 0
        for part in parts:
            for array, rows in zip(whole._by_series(), part._by_series(), strict=True):
                array[start : start + len(rows)] = rows
            start += len(part.names)
        return whole

    def _by_series(self) -> list[Array]:
        records = [
            self.stats,
            self.fences,
            self.baselines,
            self.effects and self.effects.own,
            self.support and self.support.own,
        ]
        arrays = [array for record in records if record for array in record.leaves()]
        arrays += [self.attributes, self.kernel.directions, *(self.kernel.shapes or [self.kernel.own_lags])]
        arrays += [self.smoother.directions, self.smoother.remainder_lags] if self.smoother else []
        return arrays + ([self.errors.loadings] if self.errors else [])

    @property
    def unseen(self) -> pd.Index:
        """The series of which the fit had hardly any readings."""
        return self.names[self.stats.observed < FEW_READINGS]

    @cached_property
    def keys(self) -> Keys:
        return Keys(self.names, self.name_parts, attribute_texts(self.attributes, self.attribute_words))

    @cached_property
    def fitted_levels(self) -> dict[str, Grouping]:
        return fitted_levels(levels_of(self.settings.hierarchy or (), self.keys, self.settings.targets(self.names)))

    def screen(self, first_row: int) -> Screen:
        launches = self.support.own.schedule.launch if self.support else np.zeros(len(self.names))
        return Screen(self.fences, launches - first_row)

    @property
    def launches(self) -> Array:
        """The row of each series' first reading. Without a support, it is the latest that this can be."""
        return self.support.own.schedule.launch if self.support else self.seasons.rows - self.stats.observed

    def has_begun(self, row: int) -> Array:
        """Mark the series of which the fit saw a reading before that row."""
        return (self.launches < row) & (self.stats.observed > 0)

    @cached_property
    def smoothing(self) -> Smoother:
        return self.smoother or Smoother.of_kernel(self.kernel)

    @cached_property
    def copula(self) -> Copula:
        return self.errors or Copula.of_kernel(self.kernel, self.settings.future)

    @property
    def history(self) -> int:
        """The latest readings that a forecast uses."""
        return self.combination.history if self.combination else self.settings.past

    @property
    def long_silence(self) -> int:
        """Rows that no ordinary outage lasts: a week, or 28 rows if those are longer, but no more than a year."""
        grid = self.seasons.grid
        a_week = 0 if grid.counting else SILENT_DAYS / grid.step_days
        usual = max(a_week, np.clip(YEAR_DAYS / grid.step_days, 3, SILENT_ROWS))
        return ceil(min(usual, max(self.seasons.rows / 3, LEAST_SILENT_ROWS)))

    @cached_property
    def patience(self) -> Array:
        """The rows of silence after which each series has ended. One that has come back before gets longer."""
        gaps = self.support.own.longest_gap if self.support else np.zeros(len(self.names), np.int64)
        return np.maximum(self.long_silence, gaps + gaps // 2)

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return self.effects.basis.covariates if self.effects else ()

    @property
    def margins(self) -> tuple[int, int]:
        """The further rows of covariates that it uses, before those and after its own."""
        before, after = self.effects.basis.margins if self.effects else (0, 0)
        if self.hierarchy:
            totals = self.hierarchy.totals
            return max(before, totals.history + totals.margins[0] - self.history), max(after, totals.margins[1])
        return before, after

    @property
    def has_lost_combination(self) -> bool:
        """Whether the fit had the additions, of which the smoother is one, and the combination was unusable."""
        return self.smoother is not None and self.combination is None

    @property
    def terms(self) -> list[str]:
        """The names of the columns of `stats.chosen`."""
        return list(self.seasons.cell_axes if self.seasons.cells else self.seasons.counts)
