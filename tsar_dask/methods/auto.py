"""The default method. docs/method.md gives the reason for each departure from the paper.

A model loads this file to predict, so what needs numba is imported where a fit calls it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean, ratio
from tsar_dask.core.baselines.annual import LEAST_YEARS
from tsar_dask.core.baselines.design import BaselineFit, Design, HarmonicRules, Term
from tsar_dask.core.combination.config import Config, Cycle
from tsar_dask.core.combination.features import FEATURES
from tsar_dask.core.process.holdout import HeldOutRows, Holdout, SearchSample
from tsar_dask.core.process.kernel import Kernel, PairwiseEstimate, ProjectedEstimate
from tsar_dask.core.process.shapes import with_shared_shapes
from tsar_dask.core.sampling import scattered
from tsar_dask.data.grid import YEAR_DAYS
from tsar_dask.data.seasons import SOLAR_TERMS, Seasons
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
TREND_SILENCE = 0.25  # of a series' training span; the trend of one that ended longer ago would run on unchecked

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
SCORED_FORECASTS, SCORED_CELLS = 1 << 15, 1 << 22
FEWEST_ORIGINS, MOST_ORIGINS = 48, 400
SCORE_NOISE, MOST_MARGIN = 0.15, 0.01
ODD_SERIES = 4.0  # times the typical size of held-out residuals

# The additions
EVENT_COUNTS: dict[str, Sequence[int]] = {
    "each_holiday": (0, 1),
    "day_of_month": (0, 2, 5, 13, 30),
    "workday_of_month": (0, 2, 6),
}
EVENT_PENALTY = 1.02  # a few dates can seem to matter by chance
YOUNG_YEARS = 8.5  # beyond which held-out rows are enough to choose the year's harmonics
STRONG_PERIOD = 0.25  # the share of variance from which the candidates follow a found period
LEAST_TREND_ROWS = 12
LARGE_PANEL_CELLS = 1 << 25
LEAST_HISTORY, MOST_HISTORY, HISTORY_SHARE = 8, 3000, 0.7  # the last is of the fitted rows
RECORDED_HORIZONS, MOST_RECORDED_ROWS = 5, 256  # so that a track record holds several separate forecasts
MOST_OWN_SHAPES, SHARED_SHAPES = 256, 48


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

    def adapting(self) -> Method:
        return Adaptive()

    def least_training_rows(self, past: int, future: int) -> int:
        """Lags beyond the training rows count as uncorrelated, which leaves the kernel semi-definite."""
        return max(past, 4)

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
            most_silence=TREND_SILENCE if term.name == "trend" else np.inf,
        )

    def harmonic_rules(self, split: Split, search_width: int) -> HarmonicRules:
        return HarmonicRules(split.training, RIDGE, HALF_LIFE * split.rows, search_width, REACH, own_splits=True)

    def prepare(self, residuals: Array) -> Array:
        from tsar_dask.core.process.residual_loops import completed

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
        from tsar_dask.core.process.residual_loops import bridged_windows

        count, total = rows.residuals.shape
        origins = self.held_origins(count, split.past + split.future, origins)
        return Holdout(
            _without_odd_series(rows), scattered(split.past - 1, total - 1, origins), split.past, bridged_windows
        )

    def held_origins(self, count: int, length: int, given: int | None) -> int:
        forecasts = min(SCORED_FORECASTS, SCORED_CELLS // length)
        return given or int(np.clip(forecasts // count, FEWEST_ORIGINS, MOST_ORIGINS))

    def margin(self, count: int, split: Split) -> float:
        """About the noise in comparing two scores."""
        separate_forecasts = count * (split.rows - split.training) / split.future
        return min(MOST_MARGIN, SCORE_NOISE / separate_forecasts**0.5)


class Adaptive(Auto):
    """With the additions, which is the default: events in the calendar, the combination, and a smoother for gaps."""

    pools_holidays = True
    learns_support = True

    def calendar(self, seasons: Seasons, is_annual_free: bool) -> Seasons:
        years, is_harmonic = seasons.rows * seasons.grid.step_days / YEAR_DAYS, not seasons.cells
        is_young = LEAST_YEARS <= years <= YOUNG_YEARS and seasons.grid.step_days < YEAR_DAYS / 3
        shrinks_annual = is_young and is_annual_free and is_harmonic
        return replace(seasons, shrinks_annual=shrinks_annual, damps_trend=True, is_civil=True).with_named_holidays()

    def term_counts(self, seasons: Seasons, training_days: float) -> dict[str, Sequence[int]]:
        counts = super().term_counts(seasons, training_days)
        for term, ladder in EVENT_COUNTS.items():
            # Each column costs time, and below a daily step the design is wide already.
            most = 0 if training_days < seasons.period(term) else 5 if seasons.grid.step_days < 1 else ladder[-1]
            if seasons.limit(term):
                counts[term] = [count for count in ladder if count <= most]
        if seasons.shrinks_annual:
            counts["annual"] = TERM_COUNTS["annual"][-1:]
        if seasons.found.has_solar:
            counts |= {term: counts[twin] for term, twin in SOLAR_TERMS.items()}
        return counts

    def complete_fixed_terms(self, fixed: dict[str, float]) -> dict[str, float]:
        return dict.fromkeys([*TERM_COUNTS, *EVENT_COUNTS], 0.0) | fixed if set(fixed) >= BASIC_TERMS else fixed

    def restrict(self, term: Term, seasons: Seasons, split: Split) -> Term:
        term = super().restrict(term, seasons, split)
        if term.name == "trend":
            return term._replace(least_rows=max(LEAST_TREND_ROWS, min(2 * split.future, split.training)))
        return term._replace(penalty_factor=EVENT_PENALTY) if term.name.endswith("of_month") else term

    def kernel(self, estimate: PairwiseEstimate | ProjectedEstimate, candidate: Mapping[str, float]) -> Kernel:
        kernel = estimate.kernel(candidate)
        if len(kernel.directions) > MOST_OWN_SHAPES:
            return with_shared_shapes(kernel, SHARED_SHAPES)
        return replace(kernel, own_lags=kernel.own_lags.astype(float))

    def combination_config(self, seasons: Seasons, split: Split) -> Config:
        cycles = _cycles(seasons)
        for_records = int(min(RECORDED_HORIZONS * split.future, MOST_RECORDED_ROWS, HISTORY_SHARE * seasons.rows))
        history = max(split.past, LEAST_HISTORY, for_records, *(rows * repeats for rows, repeats in cycles))
        return Config(*cycles, history, split.future, tuple(FEATURES))

    def residual_type(self, cells: int) -> type:
        """Normalized residuals lose nothing in float32 that their sampling error has not taken already."""
        return np.float32 if cells >= LARGE_PANEL_CELLS else np.float64

    def smoothing_rank(self, count: int) -> int:
        return min(count, 128 if count <= 256 else 32 if count <= 2048 else 12)


def _cycles(seasons: Seasons) -> tuple[Cycle, Cycle]:
    """Choose a short and a long cycle for the candidates, such as the day and the week, within the fitted rows."""
    grid = seasons.grid
    per_day, per_year = 1 / grid.step_days, round(YEAR_DAYS / grid.step_days)
    if grid.kind == "business":
        wanted = [Cycle(5, 8), Cycle(260, 2)]
    elif per_day > 1.5:
        wanted = [Cycle(round(per_day), 7), Cycle(round(7 * per_day), 4)]
    elif per_day > 0.3:
        wanted = [Cycle(round(7 * per_day), 8), Cycle(round(364 * per_day), 2)]  # which keeps the day of the week
    else:
        wanted = [Cycle(4, 4), Cycle(per_year, 3)] if per_year > 12 else [Cycle(3, 4), Cycle(max(per_year, 4), 4)]
    wanted += [Cycle(round(days * per_day), 4) for days in seasons.periods.values()]
    strong = [rows for name, rows in seasons.found.periods.items() if seasons.found.gains[name] > STRONG_PERIOD]
    wanted += [Cycle(round(rows), 7) for rows in strong if abs(rows - round(rows)) < 0.01 * rows]
    # Where no season has come round yet, a cycle is still a measure of time.
    seen = [cycle for cycle in wanted if cycle.rows <= min(0.8 * seasons.rows, MOST_HISTORY)]
    seen = sorted(seen[-2:]) or [Cycle(int(np.clip(seasons.rows // 8, 2, 60)), 8)]
    short, long = (seen[0], seen[1]) if len(seen) == 2 else (seen[0], seen[0]._replace(repeats=3))
    room = min(HISTORY_SHARE * seasons.rows, MOST_HISTORY)
    first, second = (Cycle(rows, int(np.clip(np.ceil(room / rows), 1, repeats))) for rows, repeats in (short, long))
    return first, second


def _without_odd_series(rows: HeldOutRows) -> HeldOutRows:
    """Leave out series that have changed since the split, as by a new unit: their errors would rule the score."""
    sizes = np.sqrt(observed_mean(rows.residuals**2))
    typical = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
    return replace(rows, residuals=np.where(sizes[:, None] > ODD_SERIES * max(typical, 1), np.nan, rows.residuals))
