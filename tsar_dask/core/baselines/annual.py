"""The season of the year in a young panel, shrunk by its evidence across years and series.

Held-out rows cannot choose harmonics of a year that has come round only a few times. So a few Gaussian models are
weighed by their marginal likelihood, with the panel's shares of them as the prior. All this works on means of whole
weeks, or on longer rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from tsar_dask.core.arrays import Array, bridged, has_variation, observed_mean, ratio, zero_filled
from tsar_dask.core.baselines.annual_models import MODELS, Algebra, Family, Model
from tsar_dask.core.baselines.design import Estimates, Fitter, SeriesTerms

LEAST_YEARS = 0.95  # that a series' readings must span
SHORTER = 0.85  # windows come in lengths of this ratio, so that series share their matrices
LEAST_SEEN = 0.6  # of a bin's rows, and of a window's bins
FAINT = 0.1  # a season's size, beside that of a step between bins
REACH = 1.5  # of a loading from its prior mean, in deviations
MOST_BINS = 260
TEMPER = 0.5  # of the log-likelihood, since real series have jumps and heavy tails
ACCIDENTS = 0.15  # the share of one year's season that does not come back
MOST_MODELS, PRIOR_SERIES, ROUNDS = 16, 3, 5


class Bins(NamedTuple):
    """Runs of rows, of which the last ends with the rows."""

    rows: int  # in each
    years: float  # likewise

    def means(self, values: Array) -> Array:
        count = min(values.shape[1] // self.rows, MOST_BINS)
        cells = values[:, values.shape[1] - count * self.rows :].reshape(len(values), count, self.rows)
        is_seen = ~np.isnan(cells)
        seen = np.add.reduce(is_seen.view(np.uint8), axis=2, dtype=np.int32)
        return ratio(np.where(is_seen, cells, 0.0).sum(axis=2), seen * (seen >= LEAST_SEEN * self.rows), np.nan)


class _Windows(NamedTuple):
    """The bins of some series, up to each one's last."""

    series: Array
    means: Array  # (series, bins), without gaps
    last: Array  # (series,)


@dataclass(frozen=True)
class AnnualPrior:
    """`waves` are the cosine and the sine of each harmonic, shaped (columns, rows)."""

    bins: Bins
    common: Array  # (columns,): the panel's season, for a series of size 1
    models: tuple[Model, ...]
    shares: Array

    @classmethod
    def learn(cls, values: Array, waves: Array, bins: Bins) -> Self:
        means, waves = bins.means(values), bins.means(waves)
        plain = tuple(each for each in MODELS if not any(each.loading))
        prior = cls(bins, np.zeros(len(waves)), plain, _first_shares(plain))
        if len(means) > 1:
            common = prior._posterior(_average(means), waves)[0]
            prior = cls(bins, common, MODELS, _first_shares(MODELS))
        found = [prior._evidence(each, waves)[0] for each in _windows(means, bins)]
        return (
            prior._narrowed(np.hstack(found), _separate_series(means))
            if found
            else replace(prior, models=(), shares=np.zeros(0))
        )

    def coefficients(self, values: Array, waves: Array) -> Array:
        """Return each series' posterior mean, shaped (series, columns)."""
        means = self.bins.means(values)
        coefficients = self._posterior(means, self.bins.means(waves))
        # A faint season would only cost time, and stir a series that rests.
        coefficients[np.square(coefficients).sum(axis=1) / 2 < FAINT**2 * observed_mean(np.diff(means) ** 2)] = 0
        return coefficients

    def _posterior(self, means: Array, waves: Array) -> Array:
        coefficients = np.zeros((len(means), len(waves)))
        for windows in _windows(means, self.bins) if self.models else ():
            evidence, loadings = self._evidence(windows, waves)
            weights = _weights(evidence, self.shares)
            shapes = self._common_within(windows, waves)
            own = np.zeros((len(windows.series), len(waves)))
            for algebra, members in self._families(windows, waves):
                damping = algebra.damping([self.models[at].size for at in members])
                seasons = windows.means @ algebra.projection * (weights[members].T @ damping)
                seasons -= shapes @ algebra.projection * ((weights * loadings)[members].T @ damping)
                own += seasons @ algebra.to_waves
            shared = np.outer(np.sum(weights * loadings, axis=0), self.common)
            lasting = 1 - ACCIDENTS / (windows.means.shape[1] * self.bins.years)
            coefficients[windows.series] = lasting * (_turned(own, waves.T[windows.last]) + shared)
        return coefficients

    def _evidence(self, windows: _Windows, waves: Array) -> tuple[Array, Array]:
        """Return each model's log-likelihood, and its loading on the panel's season; shaped (models, series)."""
        evidence, loadings = np.empty((2, len(self.models), len(windows.series)))
        means, shapes = windows.means, self._common_within(windows, waves)
        sizes, freedom = np.abs(means).mean(axis=1), means.shape[1] - 1
        for algebra, members in self._families(windows, waves):
            own_sizes = [self.models[at].size for at in members]
            squares, products, shape_squares = algebra.products(means, shapes, own_sizes)
            usual, deviation = np.array([self.models[at].loading for at in members]).T[:, :, None] * sizes
            squares += usual * (usual * shape_squares - 2 * products)
            products -= usual * shape_squares
            noise = np.maximum(squares - ratio(products**2, shape_squares), 1e-12 * squares) / freedom
            gain = ratio(deviation**2, noise)
            # The panel's season has the series' own accidents in it, so even a faint one would be blown up to fit them.
            moves = (gain * products / (1 + gain * shape_squares)).clip(-REACH * deviation, REACH * deviation)
            squares += moves * (moves * shape_squares - 2 * products) + ratio(moves**2, gain)
            determinants = algebra.log_determinants(own_sizes)[:, None] + np.log1p(gain * shape_squares)
            evidence[members] = -(determinants + freedom * np.log(np.maximum(squares, 1e-300))) / 2
            loadings[members] = usual + moves
        return evidence, loadings

    def _common_within(self, windows: _Windows, waves: Array) -> Array:
        last = windows.last if np.ptp(windows.last) else windows.last[:1]
        return (self.common @ waves)[last[:, None] + np.arange(1 - windows.means.shape[1], 1)]

    def _families(self, windows: _Windows, waves: Array) -> Iterator[tuple[Algebra, list[int]]]:
        families: dict[Family, list[int]] = {}
        for at, model in enumerate(self.models):
            families.setdefault(model.family, []).append(at)
        for family, members in families.items():
            yield Algebra.of(family, windows.means.shape[1], self.bins.years, len(waves) // 2), members

    def _narrowed(self, evidence: Array, series: float) -> Self:
        """Learn the models' shares by expectation maximization, and keep the few that serve the sample best."""
        shares = self.shares
        for _ in range(ROUNDS):
            weights = _weights(evidence, shares)
            shares = (series * weights.mean(axis=1) + PRIOR_SERIES * self.shares) / (series + PRIOR_SERIES)
        likelihoods = np.exp(evidence - evidence.max(axis=0)) * shares[:, None]
        likelihoods /= likelihoods.sum(axis=0)
        kept: list[int] = []
        covered = np.full(evidence.shape[1], 1e-3)
        for _ in range(MOST_MODELS):
            gains = np.log1p(likelihoods / covered).sum(axis=1)
            gains[kept] = -1
            kept.append(int(gains.argmax()))
            covered += likelihoods[kept[-1]]
        return replace(self, models=tuple(self.models[at] for at in kept), shares=shares[kept])


@dataclass(frozen=True)
class AnnualFirst:
    """Takes the year's season out, and leaves the other terms to another fitter."""

    others: Fitter
    prior: AnnualPrior
    waves: Array
    columns: slice  # of the design
    term: int

    def fit(self, values: Array, terms: SeriesTerms) -> Estimates:
        waves = self.waves[:, : values.shape[1]]
        coefficients = self.prior.coefficients(values, waves)
        seasons = coefficients @ waves
        estimates = self.others.fit(np.subtract(values, seasons, out=seasons), terms)
        estimates.training[:, self.columns] = estimates.final[:, self.columns] = coefficients
        estimates.chosen[:, self.term] = coefficients.any(axis=1) * len(waves) // 2
        return estimates


def _windows(means: Array, bins: Bins) -> Iterator[_Windows]:
    """Group the series by how many bins they span. Those that span too few, or never fall, are left out."""
    is_seen, total = ~np.isnan(means), means.shape[1]
    if total * bins.years < LEAST_YEARS:
        return
    last = total - 1 - is_seen[:, ::-1].argmax(axis=1)
    spans = last + 1 - is_seen.argmax(axis=1)
    is_left = has_variation(means) & (np.count_nonzero(is_seen, axis=1) >= LEAST_SEEN * spans)
    means, length, least = bridged(means, ~is_seen), total, int(np.ceil(LEAST_YEARS / bins.years))
    is_left &= (np.diff(means) < 0).any(axis=1)  # the bursts of a running total are too smooth to pass for drift
    while True:
        if len(series := np.flatnonzero(is_left & (spans >= length))):
            yield _Windows(series, means[series[:, None], last[series, None] + np.arange(1 - length, 1)], last[series])
        if length == least:
            return
        is_left[series] = False
        length = max(int(SHORTER * length), least)


def _average(means: Array) -> Array:
    """Average the series, each by its size, into one. Noisy ones count for less, and no start or end is a step."""
    sizes = ratio(np.nansum(np.abs(means), axis=1), np.count_nonzero(~np.isnan(means), axis=1))
    steps = np.diff(ratio(bridged(means, np.isnan(means)), sizes[:, None], np.nan), axis=1)
    is_seen = ~np.isnan(steps)
    variances = ratio(np.nansum(steps**2, axis=1), is_seen.sum(axis=1))
    if not variances.any():
        return np.zeros((1, means.shape[1]))
    weights = ratio(1.0 * (variances > 0), variances + np.median(variances[variances > 0]))
    average = ratio(weights @ np.where(is_seen, steps, 0.0), weights @ is_seen)
    return np.r_[0.0, np.cumsum(average)][None]


def _separate_series(means: Array) -> float:
    """Series whose steps agree, as in shared weather, count as fewer."""
    steps = zero_filled(np.diff(means))
    steps = ratio(steps, np.linalg.norm(steps, axis=1, keepdims=True))
    correlations = steps @ steps.T
    count = np.trace(correlations)
    beyond_chance = np.square(correlations).sum() - count * (count - 1) / steps.shape[1]
    return float(ratio(count**2, np.maximum(beyond_chance, count)))


def _first_shares(models: tuple[Model, ...]) -> Array:
    """Half of all series are expected to have no season of their own."""
    has_own = np.array([each.size > 0 for each in models])
    return np.where(has_own, 0.5 / has_own.sum(), 0.5 / (~has_own).sum())


def _weights(evidence: Array, shares: Array) -> Array:
    weights = shares[:, None] * np.exp(TEMPER * (evidence - evidence.max(axis=0)))
    return weights / weights.sum(axis=0)


def _turned(coefficients: Array, waves: Array) -> Array:
    """Restate the coefficients of waves that start at a bin, given the design's `waves` in that bin."""
    local, phases = (np.ascontiguousarray(each).view(complex) for each in (coefficients, waves))
    return (local / phases.conj()).view(float)
