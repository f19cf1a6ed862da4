"""What the stages of a fit, and a fitted model, ask of a method."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.baselines.design import BaselineFit, Design, HarmonicRules, Term
from tsar_dask.core.combination.config import Config
from tsar_dask.core.process.holdout import HeldOutRows, Holdout, SearchSample
from tsar_dask.core.process.kernel import Kernel, PairwiseEstimate, ProjectedEstimate
from tsar_dask.data.grid import Grid
from tsar_dask.data.seasons import Seasons

Ranges = dict[str, tuple[float, ...]]  # each from the value that the search prefers to the one that it prefers least


class Split(NamedTuple):
    """How a fit's rows are divided, and the window that it is for."""

    rows: int
    training: int  # the rows before the split; all of them if nothing is searched
    past: int
    future: int


class Method(ABC):
    # The calendar
    follows_local_clock: ClassVar[bool]
    seasonal_scale: ClassVar[bool]  # whether the size of the residuals follows the seasons
    screens: ClassVar[bool]  # unless the user says otherwise
    pools_holidays: ClassVar[bool] = False  # whether they always get effects, beside the baseline's terms
    learns_support: ClassVar[bool] = False  # closed times, counts, ceilings and lifetimes

    # The kernel
    estimate: ClassVar[type[PairwiseEstimate | ProjectedEstimate]]
    search_start: ClassVar[Mapping[str, float]]
    error_unit: ClassVar[str]

    # Forecasts
    keeps_sign: ClassVar[bool]  # whether a series that was never negative stays so
    follows_unlearned: ClassVar[bool]  # whether a series that was empty or constant takes its window's level

    def adapting(self) -> "Method":
        """Return this method with its additions, if it has any."""
        return self

    def default_past(self, grid: Grid, rows: int, future: int) -> int:
        """Take two days, or else some weeks or months, as far as the rows allow."""
        days = grid.step_days
        usual = 96 if days < 1 / 400 else max(round(1 / days), 48) if days < 1 else 28 if days < 8 else 24
        return max(min(usual, rows // 4, rows - self.least_training_rows(0, future) * 3 // 2, rows - future), 1)

    def least_training_rows(self, past: int, future: int) -> int:
        return past + future

    def held_origins(self, count: int, length: int, given: int | None) -> int:
        """Count the origins whose windows the search holds at once; 0 if it cuts a few at a time."""
        return 0

    def residual_type(self, cells: int) -> type:
        return np.float64

    def calendar(self, seasons: Seasons, is_annual_free: bool) -> Seasons:
        """`is_annual_free` unless the user has set that term for any series."""
        return seasons

    def combination_config(self, seasons: Seasons, split: Split) -> Config | None:
        """Describe the combination that is to be learned, if the method has one."""
        return None

    def smoothing_rank(self, count: int) -> int | None:
        """Count the directions of a `Smoother` of its own, if the method has one."""
        return None

    def kernel(self, estimate: PairwiseEstimate | ProjectedEstimate, candidate: Mapping[str, float]) -> Kernel:
        return estimate.kernel(candidate)

    @abstractmethod
    def term_counts(self, seasons: Seasons, training_days: float) -> dict[str, Sequence[int]]:
        """Return the counts that the search tries for each term of a harmonic baseline."""

    @abstractmethod
    def complete_fixed_terms(self, fixed: dict[str, float]) -> dict[str, float]:
        """Add what follows from the terms that a user has fixed."""

    @abstractmethod
    def restrict(self, term: Term, seasons: Seasons, split: Split) -> Term:
        """Say what a series must show to be given a term."""

    @abstractmethod
    def harmonic_rules(self, split: Split, search_width: int) -> HarmonicRules: ...

    @abstractmethod
    def prepare(self, residuals: Array) -> Array:
        """Make normalized residuals ready for the kernel's estimate. They may be overwritten."""

    @abstractmethod
    def refuse_kernel_settings(self, given: Mapping[str, float]) -> None: ...

    @abstractmethod
    def kernel_ranges(self, count: int, length: int, fixed: Mapping[str, float]) -> Ranges:
        """Return the values to search for `count` series and a window of `length` rows."""

    @abstractmethod
    def sample_size(self, count: int, rows: int) -> int:
        """Count the series that the kernel's search sees."""

    @abstractmethod
    def search_sample(
        self, values: Array, fit: BaselineFit, design: Design, split: Split, available: Array, targets: Array
    ) -> SearchSample:
        """Divide some series for the kernel's search. `fit` has their baselines from the training rows."""

    @abstractmethod
    def holdout(self, rows: HeldOutRows, split: Split, origins: int | None) -> Holdout:
        """Choose the forecasts that score a kernel."""

    @abstractmethod
    def margin(self, count: int, split: Split) -> float:
        """Return the relative gain that each step along a range must bring."""
