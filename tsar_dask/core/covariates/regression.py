"""Each series' regression on the basis and the seasons together, reduced to sums from which the seasons are gone."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from tsar_dask.core.arrays import Array, PerSeries, has_variation, ratio, spans, zero_filled
from tsar_dask.core.covariates.basis import Basis, Calendar
from tsar_dask.core.covariates.config import Learning
from tsar_dask.core.covariates.effects import usual_sizes
from tsar_dask.core.covariates.filter_loop import detrend

CELLS_AT_ONCE = 1 << 19
HALF_LIVES = 5  # after which rows are left out
LEAST_OFFSET = 0.02  # under the logarithm, in a series' usual size
COLUMN_RIDGE = 0.03  # in rows. It only keeps the first fit, which finds outliers, from being singular
NOISE_WEIGHT = 2.0  # the rows that a series' whole variance counts for, in the estimate of its noise


class Regressors(NamedTuple):
    """What all series share. The last axis runs over the fitted rows."""

    calendar: Calendar
    seasons: Array  # (columns, rows)


@dataclass(frozen=True)
class Sums(PerSeries):
    """The log-likelihood of coefficients β is βᵀ products − βᵀ grams β / 2."""

    grams: Array  # (series, columns, columns)
    products: Array  # (series, columns)
    means: Array  # (series, columns)
    squares: Array  # (series, columns): the diagonal of the grams, had there been no seasons
    sizes: Array  # (series,): the standard deviation of the response

    def tempered(self, share: float) -> Self:
        return replace(self, grams=share * self.grams, products=share * self.products, squares=share * self.squares)

    def beyond(self, coefficients: Array) -> Self:
        """Return the sums for what is to be added to some coefficients."""
        return replace(self, products=self.products - (self.grams @ coefficients[..., None])[..., 0])


def response_of(values: Array, is_multiplicative: bool) -> tuple[Array, Array]:
    """Return what is regressed, and each series' unit. A change of 0.1 in it is about a tenth of the series' size.

    That is y over its usual size; or (1 + c) log(y / size + c), where c grows with the share of zeros.
    """
    sizes = usual_sizes(values)[:, None]
    response, logged = ratio(values, sizes, np.nan), is_multiplicative & ~(np.fmin.reduce(values, axis=1) < 0)
    offsets = (
        LEAST_OFFSET + 2 * ratio(np.sum(values[logged] == 0, axis=1), np.sum(values[logged] >= 0, axis=1))[:, None]
    )
    response[logged] = (1 + offsets) * np.log(response[logged] + offsets)
    return response, np.where(logged | (sizes[:, 0] == 0), 0.0, sizes[:, 0])


def sums_of(
    response: Array, lines: list[Array], basis: Basis, shared: Regressors, half_life: float, learning: Learning
) -> Sums:
    """`response` has gaps in the rows that are to be left out. `lines` are from `Basis.lines`."""
    (count, total), width = response.shape, len(basis.columns)
    rows, parts = slice(max(total - min(learning.most_rows, int(HALF_LIVES * half_life * total) + 2), 0), total), []
    calendar, seasons = shared.calendar.at(rows), shared.seasons[:, rows]
    size = max(CELLS_AT_ONCE // ((width + len(seasons) + 1) * seasons.shape[1]), 1)
    room = np.empty((min(size, count), width + len(seasons) + 1, seasons.shape[1]))
    for series in spans(count, size):
        columns, theirs = (
            room[: series.stop - series.start],
            [each[series] if len(each) > 1 else each for each in lines],
        )
        for at, column in enumerate(basis.expanded(theirs, calendar, rows)):
            columns[:, at] = column
        columns[:, width:-1], columns[:, -1] = seasons, zero_filled(response[series, rows])
        parts.append(_reduced(columns, _weights(response[series], half_life)[:, rows], width, basis.season, learning))
    return Sums.join(parts)


def _weights(response: Array, half_life: float) -> Array:
    """They halve with a share of each series' own span. A constant series says nothing of effects."""
    seen, rows = ~np.isnan(response) & has_variation(response)[:, None], response.shape[1]
    first, last = seen.argmax(axis=1)[:, None], rows - 1 - seen[:, ::-1].argmax(axis=1)[:, None]
    return seen * 0.5 ** ((last - np.arange(rows)).clip(0) / (half_life * (last + 1 - first)))


def _reduced(columns: Array, weights: Array, width: int, season: int, learning: Learning) -> Sums:
    """`columns` are those of the basis, those of the seasons, and the response."""
    rate = 1 / max(learning.drift_seasons * season, 2)
    means = detrend(columns, weights, learning.drift_share, rate)
    regressors, response, rows = columns[:, :-1], columns[:, -1:].mT, weights.sum(axis=1)
    grams, ridges = regressors @ regressors.mT, np.full(regressors.shape[1], learning.season_ridge)
    ridges[:width] = COLUMN_RIDGE
    inverses, variances = np.linalg.inv(grams + np.diag(ridges)), ratio(np.square(response).sum(axis=(1, 2)), rows)
    left = np.maximum(rows - np.einsum("sij,sij->s", inverses, grams) * ratio(rows, (weights > 0).sum(axis=1)), 0)

    # Huber's regression, by pulling outliers toward the fit.
    given, roots = response, np.sqrt(weights)[..., None]
    for _ in range(learning.huber_rounds):
        fitted = regressors.mT @ (inverses @ (regressors @ response))
        usual = ratio(np.abs(given - fitted).sum(axis=(1, 2)), roots.sum(axis=(1, 2)) * ratio(left, rows) ** 0.5, 1e6)
        limits = learning.huber_limit * (np.pi / 2) ** 0.5 * usual[:, None, None] * roots
        response = fitted + (given - fitted).clip(-limits, limits)
    products = regressors @ response
    errors = (response - regressors.mT @ (inverses @ products))[..., 0]
    squares = np.square(errors).sum(axis=1)
    # Errors that last make neighbouring rows count as one.
    lasting = ratio(np.einsum("st,st->s", errors[:, 1:], errors[:, :-1]), squares).clip(0, 0.99)
    noise = (squares + NOISE_WEIGHT * variances) / (left + NOISE_WEIGHT)
    precision = ratio(np.ones(1), noise * np.minimum((1 + lasting) / (1 - lasting), learning.most_repeats))[:, None]

    ours, seasons = slice(width), slice(width, None)
    explained = np.linalg.solve(grams[:, seasons, seasons] + np.diag(ridges[seasons]), grams[:, seasons, ours]).mT
    return Sums(
        grams=(grams[:, ours, ours] - explained @ grams[:, seasons, ours]) * precision[..., None],
        products=(products[:, ours] - explained @ products[:, seasons])[..., 0] * precision,
        means=means[:, ours],
        squares=np.einsum("sii->si", grams[:, ours, ours]) * precision,
        sizes=np.sqrt(variances),
    )
