"""Every constant of the combination. docs/combination.md has the equations that they stand in."""

from dataclasses import dataclass
from typing import NamedTuple

from tsar_dask.core.distribution.quantiles import KNOTS
from tsar_dask.core.process.odd_windows import ODD_SIZE

# Functions of candidates.py. The Gaussian process comes before these.
CANDIDATES = (
    "baseline",
    "baseline_from_last",
    "baseline_from_season",
    "baseline_with_drift",
    "residual_profile",
    "naive",
    "overall_mean",
    "span_median",
    "steady_drift",
    "recent_drift",
    "median_drift",
    "seasonal_naive",
    "median_profile",
    "profile_from_moment",
    "long_seasonal_naive",
    "long_seasonal_drift",
    "long_median_profile",
    "long_profile_from_last",
    "long_profile_scaled",
)
SAFE_CANDIDATES = ("naive", "steady_drift")  # which gain weight where there is little to learn from


class Cycle(NamedTuple):
    rows: int
    repeats: int  # how many of them a profile averages


@dataclass(frozen=True)
class Config:
    """What a combination forecasts with. A model saves all of it, so a default may change without a new format."""

    short: Cycle  # such as the day
    long: Cycle  # such as the week
    history: int  # the rows that it looks back
    horizon: int  # the steps that it was trained for
    features: tuple[str, ...]

    # Candidates
    candidates: tuple[str, ...] = CANDIDATES
    moments_per_season: int = 6
    seasons_per_span: int = 4
    median_rows: int = 9  # at most, in a median of rows or slopes
    # By which a profile is scaled, or restated rows may exceed the new ones. Counts often have a ratio of just 5.
    most_gain: float = 5.003

    # Level shifts
    shift_jump: float = 4.0  # the least, in the mean size of the other steps
    shift_gap: float = 0.4  # the least between the rows on the two sides, as a share of the jump
    odd_size: float = ODD_SIZE  # of a window's residuals, beyond which the Gaussian process leaves the series out

    # The track record
    replays: int = 32  # the targets at each lead
    replayed_horizons: int = 8  # they reach back this many leads, and at least a span
    lead_ratio: int = 5  # at most, between one replayed lead and the next
    least_error: float = 0.07  # in usual steps; in a history without any, its square times σ
    distance_weight: float = 1.0  # how far the process's distance from a candidate counts as an error
    # k: of a record's edge over the last value's, k·h / (k·h + rows) is put down to chance.
    record_shrinkage: float = 2.0
    latest_half_life: float = 3.0  # in targets
    sharpness: tuple[float, float] = (2.2, 1.4)  # weights fall by these powers of the usual and the latest record

    # The local scale, and features
    seasonal_power: float = 0.5  # of the residuals' seasonal size, in the scale
    size_range: tuple[float, float] = (0.05, 150.0)  # of any size that a feature measures, in scales
    measured_rows: int = 96  # at most, for each such size
    direct_features: tuple[str, ...] = ("lead", "log lead", "inverse lead")  # which also bypass the hidden layer

    # The distribution
    knots: tuple[float, ...] = KNOTS
    offset_unit: float = 0.3  # in scales
    risk_power: float = 0.6  # as far as it has weight, a candidate widens it by this power of 1 plus its deviation
    prior_slope: float = 0.88  # of the quantile function at the median, in scales, without any risk
    prior_tails: float = 0.3  # that slope grows by exp(prior_tails · |z|^1.5), about as Student's t with 4 degrees does

    @property
    def season(self) -> int:
        return self.short.rows

    @property
    def moment(self) -> int:
        """A few rows."""
        return max(2, round(self.season / self.moments_per_season))

    @property
    def span(self) -> int:
        """A few seasons."""
        return self.seasons_per_span * self.season

    @property
    def recent_rows(self) -> int:
        """Those that features measure."""
        return max(self.span, 2 * self.horizon)

    @property
    def stride(self) -> int:
        """The horizon, as far as the history can show it."""
        return max(min(self.horizon, self.history // 3), 2)


@dataclass(frozen=True)
class Training:
    """How a combination is learned. Forecasts do not need it."""

    random_state: int = 0  # of the samples and the first weights

    # Rolling origins
    most_fits: int = 4  # of the baselines, on earlier rows
    refitted_cells: int = 3_000_000  # in all, which limits their number
    examples: int = 60_000  # at most
    history_cells: int = 6_000_000  # of all cases, at most
    least_steps: int = 8  # that each case forecasts
    least_origins: int = 128
    # An outcome this many of its history's ranges beyond that range is a new unit or the like, and teaches nothing.
    farthest_outcome: float = 3.0
    least_range: float = 3.0  # in σ

    # The loss
    usual_width: float = 3.0  # of the 80% interval, in scales. Examples with a wider one count for less
    tail_decay: float = 0.5  # a knot counts by this power of the normal density there
    mean_weight: float = 0.8  # of the mean's squared error, beside the quantiles' pinball loss
    mean_size_range: tuple[float, float] = (0.5, 10.0)  # of an example's scale in that error, against the usual
    huber_limit: float = 5.0  # beyond which an error of the mean counts in proportion only; more in a sparse series
    smoothing: float = 0.05  # the width, in scales, over which the pinball loss and the floor bend

    # Ridges toward the prior. Each is divided by the number of independent forecasts.
    bias_ridge: float = 0.5
    direct_ridge: float = 1.0
    hidden_ridge: float = 3.5
    offset_ridge: float = 4.0  # a factor on those, for the offset
    shape_ridge: float = 40.0  # and for the distribution's width and shape
    gap_ridge: float = 3.0  # on each single gap between knots, times the normal density there over that at 0
    regime_seasons: float = 25.0  # origins that span this many seasons may show one regime, and double the ridges
    caution: float = 10.0  # the safe candidates' prior logits rise by caution / √(independent forecasts)
    widening: float = 0.5  # the distribution is 1 + widening / √(independent forecasts) times as wide as it was learned

    # The network and Adam
    hidden: int = 48
    steps: int = 400
    batch: int = 1024
    rate: float = 0.004
    bias_rate: float = 0.03  # also for the direct features
