"""How forecast errors move together, across series and along the horizon: a Gaussian copula of low rank."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean, ratio, zero_filled
from tsar_dask.core.process.kernel import Kernel

MOST_RANK = 12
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
        basis = np.random.default_rng(0).standard_normal((scores.shape[1], min(2 * MOST_RANK, count)))
        for _ in range(2):
            basis = np.linalg.qr(scores.T @ (scores @ basis))[0]
        left, sizes, right = np.linalg.svd(scores @ basis, full_matrices=False)
        leading = (basis @ right[0]).reshape(future, -1)
        share = np.square(leading).sum(axis=1) * future
        trend = np.polyval(np.polyfit(steps := np.log1p(np.arange(future)), share, min(future - 1, 1)), steps)
        spectrum = np.square(np.abs(np.fft.rfft(scores.reshape(errors.shape), 2 * future, axis=1))).sum(axis=(0, 2))
        products = np.fft.irfft(spectrum, 2 * future)[:future] / np.arange(future, 0, -1)
        return cls((left * sizes)[:, :MOST_RANK], np.sqrt(trend.clip(0.1)), ratio(products, products[:1]))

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

    def deviation_of_sum(self, series: Array, deviations: Array) -> Array:
        """Return the standard deviation of a sum at each step, given those of its series, shaped (series, steps)."""
        unit, share = self.shared(series, deviations.shape[1])
        common = unit.T @ (deviations * np.sqrt(share))
        return np.sqrt(np.square(common).sum(axis=0) + np.sum(deviations**2 * (1 - share), axis=0))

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
