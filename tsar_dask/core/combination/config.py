"""Every constant of the combination. docs/method.md has the equations that they stand in."""

from dataclasses import dataclass
from typing import NamedTuple

from tsar_dask.core.distribution.quantiles import KNOTS

# Each candidate, and its logit before any training or track record. The Gaussian process comes before these.
PRIOR_LOGITS = {
    "baseline": -1.0,
    "baseline_from_last": 1.0,
    "baseline_from_season": -0.5,
    "baseline_with_drift": 0.0,
    "residual_profile": 0.0,
    "naive": 2.0,
    "season_mean": -0.5,
    "overall_mean": 0.0,
    "span_median": 0.5,
    "drift": -0.5,
    "recent_drift": 0.0,
    "median_drift": 0.0,
    "seasonal_naive": 0.0,
    "median_profile": 1.5,
    "profile_from_moment": 0.0,
    "long_profile": 0.0,
    "long_median_profile": 0.5,
    "long_profile_scaled": 0.0,
    "long_seasonal_drift": 0.0,
}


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
    candidates: tuple[str, ...] = tuple(PRIOR_LOGITS)
    prior_logits: tuple[float, ...] = (3.0, *PRIOR_LOGITS.values())
    moments_per_season: int = 6
    seasons_per_span: int = 4
    median_rows: int = 9  # at most, in a median of rows or slopes
    most_gain: float = 5.0  # by which a profile is scaled

    # Level shifts
    shift_jump: float = 4.0  # the least, in the mean size of the other steps
    shift_gap: float = 0.1  # the least between the rows on the two sides, as a share of the jump

    # The track record
    replays: int = 24  # the targets at each lead
    replayed_horizons: int = 8  # they reach back this many leads, and at least a span
    lead_ratio: int = 5  # at most, between one replayed lead and the next
    latest_half_life: float = 3.0  # in targets
    least_error: float = 0.1  # in usual steps; in a history without any, its square times σ
    distance_weight: float = 0.5  # how far the process's distance from a candidate counts as an error
    sharpness: tuple[float, float] = (2.5, 1.5)  # weights fall by these powers of the usual and the latest record

    # The local scale, and features
    seasonal_power: float = 0.5  # of the residuals' seasonal size, in the scale
    most_deviation: float = 30.0  # of a candidate from the anchor, in scales. It bounds the harm that one can do
    size_range: tuple[float, float] = (0.05, 150.0)  # of any size that a feature measures, in scales
    measured_rows: int = 96  # at most, for each such size

    # The distribution
    knots: tuple[float, ...] = KNOTS
    offset_unit: float = 0.3  # in scales
    # A candidate widens the distribution by these powers of its latest record over the best one, and of 1 plus its
    # distance from the anchor, as far as it has weight.
    risk_powers: tuple[float, float] = (0.7, 0.5)
    prior_slope: float = 0.82  # of the quantile function at the median, in scales, without any risk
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


@dataclass(frozen=True)
class Training:
    """How a combination is learned. Forecasts do not need it."""

    random_state: int = 0  # of the samples, the first weights and the noise

    # Rolling origins
    most_fits: int = 4  # of the baselines, on earlier rows
    refitted_cells: int = 3_000_000  # in all, which limits their number
    examples: int = 60_000  # at most
    history_cells: int = 6_000_000  # of all cases, at most
    least_steps: int = 8  # that each case forecasts
    least_origins: int = 128
    short_share: float = 0.05  # of the cases, that see `past` rows alone, as a user's forecast may

    # The loss
    half_life: float = 1.0  # of an example's weight, as a share of the span of all origins
    tail_decay: float = 0.6  # a knot counts by this power of the normal density there
    mean_weight: float = 0.3  # of the mean's squared error, beside the quantiles' pinball loss
    size_range: tuple[float, float] = (0.5, 10.0)  # of an example's scale in the squared error, against the usual
    huber_limit: float = 10.0  # beyond which an error of the mean counts in proportion only
    smoothing: float = 0.05  # the width, in scales, over which the pinball loss and the floor bend

    # Ridges toward the prior. Each is divided by the number of independent forecasts.
    bias_ridge: float = 1.0
    lead_ridge: float = 2.0  # on the direct effect of the lead
    direct_ridge: float = 40.0  # on that of the other features
    hidden_ridge: float = 5.0
    offset_ridge: float = 1.5  # a factor on those, for the offset
    shape_ridge: float = 15.0  # and for the distribution's width and shape
    gap_ridge: float = 3.0  # on each single gap between knots
    widening: float = 1.0  # the distribution is 1 + widening / √(independent forecasts) times as wide as it was learned

    # The network and Adam
    hidden: int = 32
    steps: int = 400
    batch: int = 1024
    rate: float = 0.003
    bias_rate: float = 0.03  # also for the direct effect of the lead
    noise: float = 0.2  # added to the features, so that nothing is learned from their fine detail
