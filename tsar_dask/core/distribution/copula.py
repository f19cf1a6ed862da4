"""How forecast errors move together, across series and along the horizon: a Gaussian copula of low rank."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean, ratio, spans, zero_filled
from tsar_dask.core.distribution.quantiles import Distribution, hermite
from tsar_dask.core.process.kernel import Kernel
from tsar_dask.core.sampling import fixed_generator

MOST_RANK = 12
CELLS_AT_ONCE = 1 << 20
MOST_SHARED = 0.995  # of an error's variance


@dataclass(frozen=True)
class Copula:
    loadings: Array  # (series, factors): the correlation of two series' errors is the product of their rows
    gains: Array  # (F,) on the loadings, since errors share more or less of their variance further out
    autocorrelation: Array  # (F,) between the errors of steps that far apart

    @classmethod
    def of_errors(cls, errors: Array) -> Self:
        """Learn from held-out errors, shaped (series, F, origins), with NaN where there is none."""
        count, future, _ = errors.shape
        scores = ratio(errors, np.sqrt(observed_mean(errors**2))[..., None]).clip(-4, 4)
        scores = zero_filled(scores).reshape(count, -1)
        scores = ratio(scores, np.linalg.norm(scores, axis=1, keepdims=True))
        # Two rounds of subspace iteration, since only the leading factors are wanted.
        basis = fixed_generator().standard_normal((scores.shape[1], min(2 * MOST_RANK, count)))
        for _ in range(2):
            basis = np.linalg.qr(scores.T @ (scores @ basis))[0]
        left, sizes, right = np.linalg.svd(scores @ basis, full_matrices=False)
        leading = (basis @ right[0]).reshape(future, -1)
        share = np.square(leading).sum(axis=1) * future
        trend = np.polyval(np.polyfit(steps := np.log1p(np.arange(future)), share, min(future - 1, 1)), steps)
        spectrum = np.square(np.abs(np.fft.rfft(scores.reshape(errors.shape), 2 * future, axis=1))).sum(axis=(0, 2))
        products = np.fft.irfft(spectrum, 2 * future)[:future] / np.arange(future, 0, -1)
        loadings = _shrunk((left * sizes)[:, :MOST_RANK], scores.reshape(errors.shape))
        return cls(loadings, np.sqrt(trend.clip(0.1)), ratio(products, products[:1]))

    @classmethod
    def of_kernel(cls, kernel: Kernel, future: int) -> Self:
        """Without held-out errors, take them to be correlated as the residuals are."""
        sizes, rotation = np.linalg.eigh(kernel.factor_lags[0])
        common, own = kernel.directions @ (rotation * np.sqrt(sizes.clip(0))), kernel.lags_of(slice(None))
        variances = np.square(common).sum(axis=1) + own[:, 0].clip(0)
        lags = (own.sum(axis=0) + np.trace(kernel.factor_lags, axis1=1, axis2=2))[:future]
        return cls(ratio(common, np.sqrt(variances)[:, None]), np.ones(future), ratio(lags, lags[:1]))

    def extended(self, sampled: Array, directions: Array) -> Self:
        """Give the series outside the sample the loadings of those that have like directions."""
        described = np.column_stack([np.ones(len(directions)), directions * len(directions) ** 0.5])
        loadings = described @ np.linalg.lstsq(described[sampled], self.loadings, rcond=1e-6)[0]
        loadings[sampled] = self.loadings
        return replace(self, loadings=loadings)

    def shared(self, series: Array, steps: int) -> tuple[Array, Array]:
        """Return the loadings at unit length, and the share of each error that is common; shaped (series, steps)."""
        lengths = np.linalg.norm(self.loadings[series], axis=1, keepdims=True)
        gains = np.pad(self.gains, (0, steps), mode="edge")[:steps]
        return ratio(self.loadings[series], lengths), np.minimum(np.square(lengths * gains), MOST_SHARED)

    def total(self, series: Array, parts: Distribution) -> Distribution:
        """Return the distribution of the sum that `draw` would give, from the series' own, shaped (series, steps).

        Its mean and variance follow from the parts' Hermite terms. Its shape is that of E[sum | Λ], where Λ is the
        sum's linear term (Kaas, Dhaene and Goovaerts, 2000). That is exact for errors that move as one, and tends to
        the Gaussian as they cancel.
        """
        mean, (linear, quadratic, cubic), variance, even_variance = parts.moments()
        unit, share = self.shared(series, mean.shape[1])
        common = unit.T @ (linear * np.sqrt(share))
        linear_variance = np.square(common).sum(axis=0) + np.sum(linear**2 * (1 - share), axis=0)
        wanted = linear_variance + np.sum(variance - linear**2, axis=0)
        for order, term, squares in ((2, quadratic, even_variance), (3, cubic, variance - even_variance - linear**2)):
            # Higher terms count with the one of their parity, as far as the errors are shared.
            joint = np.copysign(np.sqrt(term**2 + (squares - term**2).clip(0) * share**2), term) * share ** (order / 2)
            wanted += _over_pairs(joint, unit, order) - np.sum(joint**2, axis=0)

        correlation = ratio(unit @ common * np.sqrt(share) + linear * (1 - share), np.sqrt(linear_variance))
        rest = correlation**3
        terms = [np.sum(linear * (correlation - rest), axis=0), np.sum(quadratic * (correlation**2 - rest), axis=0)]
        shape = hermite(np.array(parts.knots))[:2].T @ terms + np.einsum("ksh,sh->kh", parts.values - mean, rest)
        steps = np.diff(shape, axis=0, prepend=shape[:1]).clip(0)  # a parabola turns back in one tail
        expected = Distribution(parts.knots, steps.cumsum(axis=0))
        centre, _, found, _ = expected.moments()
        return replace(
            expected, values=mean.sum(axis=0) + (expected.values - centre) * np.sqrt(ratio(wanted.clip(0), found))
        )

    def draw(self, series: Array, steps: int, count: int, rng: np.random.Generator) -> Array:
        """Draw standard normal scores, shaped (count, series, steps)."""
        lags = np.pad(self.autocorrelation, (0, steps), mode="linear_ramp")[:steps]
        sizes, basis = np.linalg.eigh(lags[np.abs(np.subtract.outer(*[np.arange(steps)] * 2))] + 1e-9 * np.eye(steps))
        mixing = basis * np.sqrt(sizes.clip(0))
        mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
        unit, share = self.shared(series, steps)
        common = unit @ rng.standard_normal((count, unit.shape[1], steps)) @ mixing.T
        own = rng.standard_normal((count, len(unit), steps)) @ mixing.T
        return np.sqrt(share) * common + np.sqrt(1 - share) * own


def _over_pairs(terms: Array, unit: Array, power: int) -> Array:
    """Return Σᵢⱼ termsᵢ termsⱼ (unitᵢ · unitⱼ)^power for each step, in time linear in the series."""

    def outer_power(rows: Array) -> Array:
        return reduce(lambda left, right: (left[:, :, None] * right[:, None]).reshape(len(rows), -1), [rows] * power)

    parts = spans(len(unit), max(CELLS_AT_ONCE // max(unit.shape[1], 1) ** power, 1))
    return np.square(sum(outer_power(unit[part]).T @ terms[part] for part in parts)).sum(axis=0)


def _shrunk(loadings: Array, scores: Array) -> Array:
    """Move toward one correlation for all pairs, by the share of their differences that is noise (Ledoit and Wolf).

    `scores` are shaped (series, F, origins), at unit length. Noise is what pairs show at origins that lie far apart.
    """
    count, ordinary = len(scores), scores.reshape(len(scores), -1)
    seen = ordinary.any(axis=1)
    if not (pairs := np.outer(seen, seen) & ~np.eye(count, dtype=bool)).any():
        return loadings
    apart = np.roll(scores, scores.shape[2] // 2, axis=2).reshape(count, -1)
    correlations, by_chance = ((ordinary @ other.T)[pairs] for other in (ordinary, apart))
    usual = max(correlations.mean(), 0.0)
    noise = min(float(ratio(by_chance.var(), np.mean((correlations - usual) ** 2), 1.0)), 1.0)
    return np.column_stack([(1 - noise) ** 0.5 * loadings, (noise * usual) ** 0.5 * seen])
