"""Finding the delays at which a covariate still tells something, by prewhitened cross-correlation (Haugh, 1976)."""

from collections.abc import Iterator

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean, ratio, zero_filled
from tsar_dask.core.covariates.basis import Basis, Column
from tsar_dask.core.covariates.config import Learning
from tsar_dask.core.covariates.survey import main_factors

MOST_INNOVATION = 4.0  # in standard deviations


def delayed_columns(
    basis: Basis, response: Array, lines: list[Array], horizon: int, learning: Learning
) -> Iterator[Column]:
    """`response` is what the basis leaves unexplained.

    Beyond its delay a past covariate is guessed, and a series' own forecast does that better. So it must be long.
    """
    reach = min(learning.most_delay, response.shape[1] // 4)
    lags, errors = np.arange(-reach, reach + 1), _innovations(response, basis.season)
    errors = errors.clip(-MOST_INNOVATION, MOST_INNOVATION)
    for at, (covariate, line) in enumerate(zip(basis.covariates, lines, strict=True)):
        news = _innovations(line if covariate.is_number else 1.0 * (line != covariate.usual), basis.season)
        if not (moves := errors.any(axis=1) & news.any(axis=1)).any():
            continue
        # Each sum is measured by its own terms, so that one rare event cannot make a finding.
        sums, squares = (_lagged_sums(errors**power, news**power, lags)[moves] for power in (1, 2))
        scores = _pooled(sums / np.sqrt(squares.clip(0) + 1))
        scores[lags < learning.least_foresight * horizon if covariate.is_past else np.abs(lags) <= 1] = 0
        for best in np.argsort(-scores)[: learning.most_delays]:
            if scores[best] > learning.delay_score:
                lag = int(lags[best])
                yield from (
                    Column(f"{at} lag {lag}", (each._replace(lag=lag),)) for each in main_factors(at, covariate)
                )


def _lagged_sums(later: Array, earlier: Array, lags: Array) -> Array:
    length = later.shape[1] + lags.max()
    return np.fft.irfft(np.fft.rfft(later, length) * np.fft.rfft(earlier, length).conj(), length)[:, lags]


def _pooled(scores: Array) -> Array:
    """Sum up scores shaped (series, lags), whether or not the series agree in sign.

    Series that share their errors repeat each other's chance findings, so each sum is judged beside the other lags'.
    """
    count = len(scores)
    sums = np.stack([scores.sum(axis=0) / count**0.5, np.sqrt(2 * np.square(scores).sum(axis=0))])
    sums[1] -= max(np.median(sums[1]), (2 * count - 1) ** 0.5)
    signed, unsigned = sums / np.maximum(1.5 * np.median(np.abs(sums), axis=1, keepdims=True), 1)
    return np.maximum(np.abs(signed), unsigned)


def _innovations(lines: Array, season: int) -> Array:
    """Return what one autoregression for all series leaves of each, at unit size and with 0 in gaps."""
    centred = zero_filled(lines - observed_mean(lines)[:, None])
    centred = ratio(centred, centred.std(axis=1, keepdims=True))
    lags = [lag for lag in sorted({1, 2, 3, season, season + 1, 2 * season}) if 2 * lag < lines.shape[1]] or [0]
    earlier = np.stack([np.roll(centred, lag, axis=1) for lag in lags])
    usable = ~np.isnan(lines) & ~np.isnan(np.roll(lines, 1, axis=1)) & (np.arange(lines.shape[1]) >= lags[-1])
    regressors = earlier[:, usable]
    weights = np.linalg.solve(regressors @ regressors.T + np.eye(len(lags)) / 100, regressors @ centred[usable])
    left = (centred - np.tensordot(weights, earlier, axes=1)) * usable
    return ratio(left, np.sqrt(ratio(np.square(left).sum(axis=1), usable.sum(axis=1)))[:, None])
