"""How forecast errors move together across series: a Gaussian copula of low rank."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean, ratio, root, spans, zero_filled
from tsar_dask.core.distribution.quantiles import QuantileFunction
from tsar_dask.core.process.kernel import Kernel
from tsar_dask.core.sampling import fixed_generator

MOST_RANK = 12
MOST_FACTORS = 14  # with those that are added later
MOST_IN_FULL = 256  # series that offset each other, and so get a factor each
BY_CHANCE = 2.5  # standard errors
CELLS_AT_ONCE = 1 << 20
LARGEST_SHARE = 0.95  # of the sizes. Larger ones count as that, or a few series would decide for all
FARTHEST_ERROR = 8.0  # in sizes
FIRST_ORIGINS = 0.1  # the share of the errors among which each older series has some
LEAST_PAIRS = 0.01  # for each error
MOST_SHARED = 0.995  # of an error's variance
UNAMENDED = (1.0, 0.0)  # the scale of a series' loadings, and a further one


class HeldOutErrors(NamedTuple):
    """Of some cells, in their series' units."""

    errors: Array
    sizes: Array  # the linear Hermite terms of the forecasts
    series: Array
    origins: Array
    steps: Array
    own_control: Array  # something like the error, which is known for all series
    others_control: Array  # its mean over the other series, at the same origin and step

    def of_older_series(self) -> "HeldOutErrors":
        """Young series miss together for want of a history, which says nothing of the others."""
        is_older = np.isin(self.series, self.series[self.origins <= np.quantile(self.origins, FIRST_ORIGINS)])
        return HeldOutErrors(*(each[is_older] for each in self))


@dataclass(frozen=True)
class Copula:
    loadings: Array  # (series, factors): the correlation of two series' errors is the product of their rows
    gains: Array  # (F,) on the loadings, since errors share more or less of their variance further out
    is_measured: bool = False  # in full, and so more finely than `calibrated` could

    @classmethod
    def of_errors(cls, errors: Array) -> Self:
        """Learn from held-out errors, shaped (series, F, origins), with NaN where there is none."""
        count, future, _ = errors.shape
        scores = ratio(errors, np.sqrt(observed_mean(errors**2))[..., None]).clip(-4, 4)
        seen = np.count_nonzero(~np.isnan(errors), axis=(1, 2))
        coverage = ratio(seen, seen.max())[:, None]
        scores = zero_filled(scores).reshape(count, -1)
        scores = ratio(scores, np.linalg.norm(scores, axis=1, keepdims=True))
        if count <= MOST_IN_FULL and _offset_each_other(scores, errors.shape[2] / future):
            left, sizes, _ = np.linalg.svd(scores, full_matrices=False)
            return cls(left * sizes, np.ones(future), is_measured=True)

        # Two rounds of subspace iteration, since only the leading factors are wanted.
        basis = fixed_generator().standard_normal((scores.shape[1], min(2 * MOST_RANK, count)))
        for _ in range(2):
            basis = np.linalg.qr(scores.T @ (scores @ basis))[0]
        left, sizes, right = np.linalg.svd(scores @ basis, full_matrices=False)
        loadings = _shrunk((left * sizes)[:, :MOST_RANK], scores.reshape(errors.shape), coverage)
        # Gaps weaken a series' correlations by the root of its coverage. For what they hide, it is like the others.
        loadings = np.sqrt(coverage) * loadings
        loadings += (1 - coverage) * ratio(loadings.sum(axis=0), coverage.sum())

        leading = (basis @ right[0]).reshape(future, -1)
        share_by_step = np.square(leading).sum(axis=1) * future
        log_steps = np.log1p(np.arange(future))
        trend = np.polyval(np.polyfit(log_steps, share_by_step, min(future - 1, 1)), log_steps)
        return cls(loadings, np.sqrt(trend.clip(0.1)))

    @classmethod
    def of_kernel(cls, kernel: Kernel, future: int) -> Self:
        """Without held-out errors, take them to be correlated as the residuals are."""
        common = kernel.directions @ root(kernel.factor_lags[0])
        variances = np.square(common).sum(axis=1) + kernel.lags_of(slice(None))[:, 0].clip(0)
        return cls(ratio(common, np.sqrt(variances)[:, None]), np.ones(future))

    def calibrated(self, held_out: HeldOutErrors) -> Self:
        """Give totals the variance that held-out errors had together. That includes a miss which all series share."""
        if self.is_measured:
            return self
        errors, sizes, series, origins, steps, own, others = held_out.of_older_series()
        weights = np.minimum(sizes, np.quantile(sizes, LARGEST_SHARE))
        times = np.unique(origins * len(self.gains) + steps, return_inverse=True)[1]

        def pair_sum(terms: Array) -> float:
            """Add up the products of different series at the same origin and step."""
            return float(np.square(np.bincount(times, terms)).sum() - terms @ terms)

        gained = weights * self.gains[steps]
        if (pairs := pair_sum(gained)) <= LEAST_PAIRS * (gained @ gained):
            return self
        weighted = weights * ratio(errors, sizes).clip(-FARTHEST_ERROR, FARTHEST_ERROR)

        # Few series meet in a cell, so their products are mostly noise. For the part of an error that the control
        # explains, the mean of all other series stands in for those few.
        slope = ratio(np.array(weighted @ own), np.array(own @ own)).clip(0, 1)
        unexplained = weighted - slope * own
        partners = np.bincount(times)[times] - 1
        observed = pair_sum(unexplained) + (weighted + unexplained) @ (partners * slope * others)
        implied = sum(pair_sum(gained * factor[series]) for factor in self.loadings.T)
        lacking = (observed - implied) / pairs  # of the mean correlation
        if not np.isfinite(lacking):  # a series overflows, which the fit's trial will name
            return self
        if lacking >= 0:
            return self.with_factors(np.full((len(self.loadings), 1), lacking**0.5))
        usual = gained @ self.loadings[series] / gained.sum()
        kept = np.sqrt(np.maximum(1 + ratio(np.array(lacking), usual @ usual), 0))
        return replace(self, loadings=self.loadings - (1 - kept) * usual)

    def with_factors(self, loadings: Array) -> Self:
        """They take the place of the weakest, so that totals cost no more after many refits."""
        room = max(self.loadings.shape[1], MOST_FACTORS)
        return replace(self, loadings=_strongest(np.hstack([self.loadings, loadings]), room))

    def amended(self, amendments: Array) -> Self:
        """Scale each series' loadings, and add one. `amendments` hold those two numbers, for the first series."""
        others = np.tile(UNAMENDED, (len(self.loadings) - len(amendments), 1))
        scales, loadings = np.vstack([amendments, others]).T
        scaled = scales[:, None] * self.loadings
        return replace(self, loadings=np.column_stack([scaled, loadings]) if loadings.any() else scaled)

    def amendment(self, series: Array, curve: QuantileFunction, variance: Array, trust: float) -> tuple[float, float]:
        """Return what raises the variance of the series' total to this, or lowers it a `trust` of the way.

        The `curve` is of all series. Their shared cubic terms are left out, which are the costly part of a sum.
        """
        linear, quadratic, variances = np.empty((3, len(series), len(variance)))
        for part in spans(len(series), max(CELLS_AT_ONCE // curve.values[:, 0].size, 1)):
            moments = replace(curve, values=curve.values[:, series[part]]).moments()
            (linear[part], quadratic[part], _), variances[part] = moments.terms, moments.variance
        directions, share = self.shared(series, len(variance))
        common_variance = np.square(directions.T @ (linear * np.sqrt(share))).sum(axis=0)
        # Skewed series, such as slow items, also share a quadratic term, whatever the sign of their correlation.
        common_variance += [np.square((directions.T * each) @ directions).sum() for each in (quadratic * share).T]
        implied = common_variance + (variances - linear**2 * share - (quadratic * share) ** 2).sum(axis=0)
        pairs = self._gains(len(variance)) ** 2 * (linear.sum(axis=0) ** 2 - np.square(linear).sum(axis=0))
        is_known = ~np.isnan(variance)
        lacking = (variance - implied)[is_known].sum()
        covariance = (implied - variances.sum(axis=0))[is_known].sum().clip(0)
        scale = np.sqrt((1 + trust * ratio(lacking, covariance)).clip(0, 1))
        return float(scale), float(np.sqrt(ratio(lacking, pairs[is_known].sum()).clip(0, 1)))

    def of_low_rank(self) -> Self:
        """Keep the strongest of many factors, since the cost of a large sum grows with their number's cube."""
        if self.loadings.shape[1] <= 2 * MOST_RANK:
            return self
        return replace(self, loadings=_strongest(self.loadings))

    def shared(self, series: Array, steps: int) -> tuple[Array, Array]:
        """Return the loadings at unit length, and the share of each error that is common; shaped (series, steps)."""
        lengths = np.linalg.norm(self.loadings[series], axis=1, keepdims=True)
        return ratio(self.loadings[series], lengths), np.minimum(np.square(lengths * self._gains(steps)), MOST_SHARED)

    def draw(self, series: Array, responses: Array, count: int, rng: np.random.Generator) -> Array:
        """Draw standard normal scores, shaped (count, series, steps).

        Each step brings a shock, which lasts as the series' impulse response says. Those are shaped (series, steps).
        """
        steps = responses.shape[1]
        directions, share = self.shared(series, steps)
        common_errors = accumulator(self._of_the_correlated(series, responses))
        own_errors = accumulator(responses)
        scores = np.empty((count, len(series), steps))
        for part in spans(count, max(CELLS_AT_ONCE // responses.size, 1)):
            paths = part.stop - part.start
            common = common_errors(directions @ rng.standard_normal((paths, directions.shape[1], steps)))
            own = own_errors(rng.standard_normal((paths, len(series), steps)))
            scores[part] = np.sqrt(share) * common + np.sqrt(1 - share) * own
        return scores

    def _gains(self, steps: int) -> Array:
        return np.pad(self.gains, (0, steps), mode="edge")[:steps]

    def _of_the_correlated(self, series: Array, responses: Array) -> Array:
        """Average the responses by the series' squared correlations. A shock that they share must last alike in all."""
        loadings = _strongest(self.loadings[series])
        products = (loadings[:, :, None] * loadings[:, None]).reshape(len(series), -1)
        averages = products @ (products.T @ responses)
        return np.where(averages[:, :1] > 0, ratio(averages, averages[:, :1]), responses)


def accumulator(responses: Array) -> Callable[[Array], Array]:
    """Return what turns standard normal shocks, shaped (..., series, steps), into standard normal errors."""
    steps = responses.shape[1]
    spectrum = np.fft.rfft(responses, 2 * steps)
    deviation = np.sqrt(np.cumsum(responses**2, axis=1))
    return lambda shocks: np.fft.irfft(np.fft.rfft(shocks, 2 * steps) * spectrum)[..., :steps] / deviation


def _strongest(loadings: Array, count: int = MOST_RANK) -> Array:
    """Keep the factor of the series' total, however weak it is in each, and the principal ones of the rest."""
    if loadings.shape[1] <= count:
        return loadings
    total = loadings.sum(axis=0)
    total = ratio(total, np.sqrt(total @ total))
    rest = loadings - np.outer(loadings @ total, total)
    principal = np.linalg.eigh(rest.T @ rest)[1][:, ::-1]
    return np.column_stack([loadings @ total, rest @ principal[:, : count - 1]])


def _offset_each_other(scores: Array, horizons: float) -> bool:
    """Tell whether a sum of errors is smaller than one of independent errors, as for shares of a fixed market.

    A few factors cannot say that. The scores span so many `horizons` that do not overlap.
    """
    kept = ratio(np.square(scores.sum(axis=0)).sum(), np.square(scores).sum(), 1.0)
    variance = 2 / (9 * horizons)  # of the cube root of a mean of squares (Wilson and Hilferty)
    return bool(np.cbrt(kept) < 1 - variance - BY_CHANCE * variance**0.5)


def _shrunk(loadings: Array, scores: Array, coverage: Array) -> Array:
    """Move toward one correlation for all pairs, by the share of their differences that is noise (Ledoit and Wolf).

    `scores` are shaped (series, F, origins), at unit length. Noise is what pairs show at origins that lie far apart.
    """
    count = len(scores)
    together = scores.reshape(count, -1)
    seen = together.any(axis=1)
    pairs = np.outer(seen, seen) & ~np.eye(count, dtype=bool)
    if not pairs.any():
        return loadings
    apart = np.roll(scores, scores.shape[2] // 2, axis=2).reshape(count, -1)
    correlations = (together @ together.T)[pairs]
    by_chance = (together @ apart.T)[pairs]
    overlaps = np.sqrt(coverage * coverage.T)[pairs]
    usual = max(float(ratio(correlations @ overlaps, overlaps @ overlaps)), 0.0)
    noise = min(float(ratio(by_chance.var(), np.mean((correlations - usual * overlaps) ** 2), 1.0)), 1.0)
    return np.column_stack([(1 - noise) ** 0.5 * loadings, (noise * usual * coverage) ** 0.5])
