"""The default method. docs/method.md gives the reason for each departure from the paper.

A model loads this file to predict, so what needs numba is imported where a fit calls it.
"""

from collections.abc import Mapping, Sequence
from types import MappingProxyType

import numpy as np

from tsar_dask.core.arrays import Array, ratio, scattered
from tsar_dask.core.baselines import BaselineFit, Design, HarmonicRules, Term
from tsar_dask.core.holdout import HeldOutRows, Holdout, SearchSample
from tsar_dask.core.kernel import ProjectedEstimate
from tsar_dask.data.grid import YEAR_DAYS
from tsar_dask.data.seasons import Seasons
from tsar_dask.methods.method import Method, Ranges, Split

# Steps grow, because one more harmonic matters less and less, and steps of one stall.
TERM_COUNTS: dict[str, Sequence[int]] = {
    "trend": (0, 1),
    "daily": (0, 1, 2, 3, 4, 6, 8, 11, 16, 24),
    "weekly": (0, 1, 2, 3, 6, 13, 20, 34, 55, 83),
    "annual": (0, 1, 2, 3, 5, 8, 12),
    "daily_annual": (0, 1, 2, 4, 6),
}
BASIC_TERMS = {"trend", "daily", "weekly", "annual"}
RIDGE = 1e-4
HALF_LIFE = 0.5  # of the panel's span
REACH = 3
LEAST_CYCLES = 0.9  # a season that a series has not gone through would be extrapolated
# A trend is the one term that can run away, so it is taken only for a clear gain. Within less than a year it may be
# a season in disguise, and the gain must be clearer still.
TREND_PENALTY, SHORT_TREND_PENALTY = 1.15, 1.5

# Each range starts with the value that holds up best when the data drifts.
KERNEL_RANGES: Ranges = {
    "rank": (0, 1, 2, 4, 8, 16, 24, 32, 48),
    "regularization": (0.001, 0.01, 0.1, 1.0),
    "level": (3.0, 0.3, 0.03, 0.0),
    "pooling": (0.9, 0.5, 0.0),
    "shrinkage": (0.75, 0.5, 0.25, 0.1, 0.0),
}
MOST_FACTOR_CELLS = 1536  # the factors' system has R (P + F) unknowns, and costs their cube

MOST_SEARCHED_SERIES = 1024
MOST_SEARCHED_CELLS = 1 << 24
# The search scores about this many forecasts of single series, from a number of origins within these limits.
SCORED_FORECASTS = 1 << 15
FEWEST_ORIGINS, MOST_ORIGINS = 48, 400
SCORE_NOISE, MOST_MARGIN = 0.15, 0.01


class Auto(Method):
    follows_local_clock = True
    seasonal_scale = True
    screens = True

    estimate = ProjectedEstimate
    search_start = MappingProxyType(
        {"rank": 4, "regularization": 0.001, "level": 0.03, "pooling": 0.5, "shrinkage": 0.1}
    )
    error_unit = "scaled MSE"

    keeps_sign = True
    follows_unlearned = True

    def term_counts(self, seasons: Seasons, training_days: float) -> dict[str, Sequence[int]]:
        ladders = TERM_COUNTS | seasons.requested_counts
        return {
            term: ladder if training_days >= LEAST_CYCLES * seasons.period(term) else (0,)
            for term, ladder in ladders.items()
        }

    def complete_fixed_terms(self, fixed: dict[str, float]) -> dict[str, float]:
        """Whoever fixes all of the basic terms asks for exactly that baseline."""
        return dict.fromkeys(TERM_COUNTS, 0.0) | fixed if set(fixed) >= BASIC_TERMS else fixed

    def restrict(self, term: Term, seasons: Seasons, split: Split) -> Term:
        step_days = seasons.grid.step_days
        trend_penalty = TREND_PENALTY if split.training * step_days >= YEAR_DAYS else SHORT_TREND_PENALTY
        return term._replace(
            least_rows=LEAST_CYCLES * seasons.period(term.name) / step_days,
            penalty_factor=trend_penalty if term.name == "trend" else 1.0,
        )

    def harmonic_rules(self, split: Split, search_width: int) -> HarmonicRules:
        return HarmonicRules(split.training, RIDGE, HALF_LIFE * split.rows, search_width, REACH, own_splits=True)

    def prepare(self, residuals: Array) -> Array:
        from tsar_dask.core.residual_loops import completed

        return completed(residuals)

    def refuse_kernel_settings(self, given: Mapping[str, float]) -> None:
        """All of them are this method's."""

    def kernel_ranges(self, count: int, length: int, fixed: Mapping[str, float]) -> Ranges:
        most_rank = min(count, MOST_FACTOR_CELLS // length, KERNEL_RANGES["rank"][-1]) if count > 1 else 0
        ranks = sorted({rank for rank in (*KERNEL_RANGES["rank"], count) if rank <= most_rank})
        # Whoever fixes both the rank and the regularization asks for the plain kernel.
        if {"rank", "regularization"} <= set(fixed):
            fixed = dict.fromkeys(KERNEL_RANGES, 0.0) | dict(fixed)
        return KERNEL_RANGES | {"rank": tuple(ranks)} | {name: (value,) for name, value in fixed.items()}

    def sample_size(self, count: int, rows: int) -> int:
        """A sample, so that the search's cost stops growing with the panel."""
        return min(count, MOST_SEARCHED_SERIES, max(128, MOST_SEARCHED_CELLS // rows))

    def search_sample(
        self, values: Array, fit: BaselineFit, design: Design, split: Split, available: Array, targets: Array
    ) -> SearchSample:
        """Errors count in units of each series' standard deviation. Held-out rows start one window early."""
        baselines, residuals = fit.baselines, fit.baselines.normalize(values, design)
        # A series that starts late has too little before the split to be judged after it.
        trained_on = np.count_nonzero(~np.isnan(values[:, : split.training]), axis=1)
        residuals[5 * trained_on < fit.stats.observed] = np.nan
        later = slice(split.training - split.past, None)
        scale, error_scale = baselines.scale(design.at(later)), baselines.error_scale(design.at(later))
        weights = ratio(scale * targets[:, None], fit.stats.spread[:, None])
        held_out = HeldOutRows(residuals[:, later].copy(), weights, ratio(error_scale, scale, 1.0), available)
        return SearchSample(self.prepare(residuals[:, : split.training].copy()), held_out)

    def holdout(self, rows: HeldOutRows, split: Split, origins: int | None) -> Holdout:
        """Score a sample of origins, whose gaps are bridged once, so that all candidates see complete windows."""
        from tsar_dask.core.residual_loops import bridged_windows

        count, total = rows.residuals.shape
        origins = origins or int(np.clip(SCORED_FORECASTS // count, FEWEST_ORIGINS, MOST_ORIGINS))
        return Holdout(rows, scattered(split.past - 1, total - 1, origins), split.past, bridged_windows)

    def margin(self, count: int, split: Split) -> float:
        """About the noise in comparing two scores."""
        separate_forecasts = count * (split.rows - split.training) / split.future
        return min(MOST_MARGIN, SCORE_NOISE / separate_forecasts**0.5)
