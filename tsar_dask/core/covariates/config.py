"""Every constant by which effects are learned. docs/covariates.md has the equations that they stand in."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Learning:
    """Forecasts need none of these, so a default may change without a new format."""

    # Reading a covariate
    wild_ranges: float = 10.0  # a value this many usual ranges beyond that range is a fault, and teaches nothing
    relative_spread: float = 1.5  # between series over within them, from which a number counts against its series' mean
    most_levels: int = 48  # of a category, that have a column each
    merged_levels: int = 16  # further columns, which the rarer ones share
    least_word_cells: int = 10  # in the sample. A word with fewer counts as the usual one
    outgrown_reach: float = 0.1  # of a number's range. So many readings beyond that make a warm start choose anew
    empty_share: float = 0.2  # of its cells, from which a category counts as left empty on purpose
    most_discrete: int = 24  # whole numbers with no more values may be codes, and get a column each
    knots: tuple[float, ...] = (0.03, 0.12, 0.3, 0.5, 0.7, 0.88, 0.97)  # of a curve, as shares of the values
    coarse_knots: tuple[float, ...] = (0.25, 0.5, 0.75)  # of those that depend on the hour, or on a moving mean
    mean_hours: tuple[float, ...] = (4, 24, 96)  # the moving means below a daily step
    mean_days: tuple[float, ...] = (3, 14)  # and at one
    least_quick_share: float = 0.04  # of a number's variance, within a season; with less it gets a straight line alone
    most_paired: int = 6  # covariates, whose products are tried

    # Closures
    closed_share: float = 0.01  # at most, of the sales that would be expected while it holds
    closed_evidence: float = 6.0  # the least number of those

    # Delays
    most_delay: int = 60  # rows
    least_foresight: float = 1 / 3  # of the horizon, that a past covariate's delay must cover
    delay_score: float = 4.0  # in standard errors, from which a delay is taken
    most_delays: int = 6  # for each covariate

    # The regression
    most_rows: int = 1 << 15
    nearby_seasons: int = 21  # on either side of a holiday's rows, which are all that count if there is no covariate
    half_life: float = 0.5  # of a row's weight, in spans of its series
    recent_half_life: float = 0.04  # likewise, in a second fit that corrects the first
    least_recent_rows: int = 256  # in that half-life, or there is no second fit
    recent_trust: float = 0.05  # in its evidence, since a few odd weeks can look like a change of effect
    recent_share: float = 0.5  # of its correction that is taken
    drift_share: float = 0.9  # of a moving mean that is taken from every column
    drift_seasons: float = 2.0  # its time constant
    season_ridge: float = 0.3  # in rows
    huber_limit: float = 2.5  # in the residuals' usual size
    huber_rounds: int = 2
    most_repeats: float = 30.0  # neighbouring rows that may count as one

    choosing_cells: int = 1 << 17  # of the series by which the scale and the columns are chosen
    choosing_work: float = 5e7  # their number times the cube of the columns
    most_tried: int = 320  # curves, lags and products of covariates in one trial. More are screened first,
    screened_at_once: int = 64  # about this many at a time,
    screened_signal: float = 0.5  # with this in the place of `least_signal`

    # The prior. Sizes are standard deviations, in those of a series.
    pooled_series: int = 512  # at most, and with no more cells than this:
    pooled_cells: int = 1 << 20
    pooled_work: float = 1e8
    first_size: float = 0.2
    first_weight: float = 0.02  # the coefficients' worth of evidence that it has
    least_variety: float = 0.1  # of the series' coefficients, as a share of their mean
    rounds: int = 10
    least_signal: float = 0.05  # variance over that of the estimate, below which a group of columns is dropped
    week_signal: float = 4.0  # the same for a week of the year, over that of the median week
