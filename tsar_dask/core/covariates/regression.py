"""Each series' regression on the basis and the seasons together, reduced to sums from which the seasons are gone."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from tsar_dask.core.arrays import Array, PerSeries, has_variation, ratio, spans, zero_filled
from tsar_dask.core.covariates.basis import Basis, Calendar
from tsar_dask.core.covariates.column_loops import Recipe, write_columns
from tsar_dask.core.covariates.config import Learning
from tsar_dask.core.covariates.effects import usual_sizes
from tsar_dask.core.covariates.regression_loops import detrend, inverse_roots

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
    count, total = response.shape
    latest = slice(max(total - min(learning.most_rows, int(HALF_LIVES * half_life * total) + 2), 0), total)
    rows = _telling_rows(basis, shared.calendar, latest, learning.nearby_seasons * basis.season)
    recipe = Recipe.of(basis, lines, shared.calendar.at(rows), latest.start, count)
    seasons = shared.seasons[:, rows]
    shape = (len(seasons) + len(basis.columns) + 1, seasons.shape[1])
    room = np.empty((min(max(CELLS_AT_ONCE // (shape[0] * shape[1]), 1), count), *shape))

    def reduced(series: slice) -> Sums:
        columns = room[: series.stop - series.start]
        columns[:, : len(seasons)], columns[:, -1] = seasons, zero_filled(response[series, rows])
        write_columns(recipe, series.start, len(seasons), columns)
        weights = _weights(response[series], half_life)
        telling = np.ascontiguousarray(weights[:, rows])
        sums = _reduced(columns, telling, len(seasons), basis.season, learning)
        # In the rows that were passed over, every column is 0.
        share = ratio(telling.sum(axis=1), weights[:, latest].sum(axis=1))
        return replace(sums, means=share[:, None] * sums.means)

    return Sums.gathered(count, map(reduced, spans(count, len(room))))


def _telling_rows(basis: Basis, calendar: Calendar, latest: slice, reach: int) -> slice | Array:
    """A few dates a year are judged beside the rows around them. The last rows count too, for a young series' size."""
    if any(column.covariates for column in basis.columns):
        return latest
    rows = np.arange(latest.start, latest.stop)
    is_marked = rows == rows[-1]
    for column in basis.columns:
        is_marked |= calendar.line(column.factors[0])[latest] != 0
    marks = rows[is_marked]
    is_near = marks[np.searchsorted(marks, rows - reach)] <= rows + reach
    return latest if is_near.all() else rows[is_near]


def _weights(response: Array, half_life: float) -> Array:
    """They halve with a share of each series' own span. A constant series says nothing of effects."""
    seen, rows = ~np.isnan(response) & has_variation(response)[:, None], response.shape[1]
    first, last = seen.argmax(axis=1)[:, None], rows - 1 - seen[:, ::-1].argmax(axis=1)[:, None]
    return seen * np.exp2((np.arange(rows) - last).clip(max=0) / (half_life * (last + 1 - first)))


def _reduced(columns: Array, weights: Array, rivals: int, season: int, learning: Learning) -> Sums:
    """`columns` are the seasons' `rivals`, those of the basis, and the response."""
    rate = 1 / max(learning.drift_seasons * season, 2)
    means = detrend(columns, weights, learning.drift_share, rate)
    regressors, response, rows = columns[:, :-1], columns[:, -1:].mT, weights.sum(axis=1)
    grams, ridges = regressors @ regressors.mT, np.full(regressors.shape[1], COLUMN_RIDGE)
    ridges[:rivals] = learning.season_ridge
    whitening, variances = inverse_roots(grams, ridges), ratio(np.square(response).sum(axis=(1, 2)), rows)
    determined = len(ridges) - np.einsum("sij,sij->sj", whitening, whitening) @ ridges
    left = np.maximum(rows - determined * ratio(rows, (weights > 0).sum(axis=1)), 0)

    def fit_of(products: Array) -> Array:
        return regressors.mT @ (whitening.mT @ (whitening @ products))

    # Huber's regression, by pulling outliers toward the fit.
    given, roots = response, np.sqrt(weights)[..., None]
    for _ in range(learning.huber_rounds):
        fitted = fit_of(regressors @ response)
        usual = ratio(np.abs(given - fitted).sum(axis=(1, 2)), roots.sum(axis=(1, 2)) * ratio(left, rows) ** 0.5, 1e6)
        limits = learning.huber_limit * (np.pi / 2) ** 0.5 * usual[:, None, None] * roots
        response = fitted + (given - fitted).clip(-limits, limits)
    products = regressors @ response
    errors = (response - fit_of(products))[..., 0]
    squares = np.square(errors).sum(axis=1)
    # Errors that last make neighbouring rows count as one.
    lasting = ratio(np.einsum("st,st->s", errors[:, 1:], errors[:, :-1]), squares).clip(0, 0.99)
    noise = (squares + NOISE_WEIGHT * variances) / (left + NOISE_WEIGHT)
    precision = ratio(np.ones(1), noise * np.minimum((1 + lasting) / (1 - lasting), learning.most_repeats))[:, None]

    seasons, ours = slice(rivals), slice(rivals, len(ridges))
    explained, explained_products = (
        whitening[:, seasons, seasons] @ each[:, seasons] for each in (grams[..., ours], products)
    )
    return Sums(
        grams=(grams[:, ours, ours] - explained.mT @ explained) * precision[..., None],
        products=(products[:, ours] - explained.mT @ explained_products)[..., 0] * precision,
        means=means[:, ours],
        squares=np.einsum("sii->si", grams[:, ours, ours]) * precision,
        sizes=np.sqrt(variances),
    )
