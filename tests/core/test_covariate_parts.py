"""The regression and its prior, against plain arithmetic."""

import numpy as np
import pytest
from panels import assert_close

from tsar_dask.core.covariates.basis import Basis, Calendar, Column, Factor
from tsar_dask.core.covariates.column_loops import Recipe, add_columns, write_columns
from tsar_dask.core.covariates.config import Learning
from tsar_dask.core.covariates.effects import Coefficients, Effects
from tsar_dask.core.covariates.pooling import Prior
from tsar_dask.core.covariates.regression import Regressors, Sums, sums_of
from tsar_dask.core.covariates.regression_loops import detrend, inverse_roots, ridge_solutions


def test_the_drift_filter_follows_its_formula_and_passes_over_gaps():
    rng, share, rate = np.random.default_rng(0), 0.9, 0.2
    line, weights = rng.normal(size=40).cumsum(), rng.random(40) * (rng.random(40) < 0.8)
    centred, seen = line - np.average(line, weights=weights), np.flatnonzero(weights)
    expected, moving = np.zeros(40), 0.0
    for earlier, row in enumerate(seen):
        expected[row] = np.sqrt(weights[row] * earlier / (earlier + 1)) * (centred[row] - share * moving)
        moving += max(rate, 1 / (earlier + 1)) * (centred[row] - moving)
    means = detrend(found := np.outer(gains := np.arange(1, 12), line)[None], weights[None], share, rate)
    assert_close(found[0], np.outer(gains, expected), atol=1e-12)
    assert_close(means[0], gains * np.average(line, weights=weights))


def test_the_prior_finds_the_mean_and_variety_of_coefficients_and_drops_an_idle_column():
    rng, count = np.random.default_rng(0), 400
    truth, precisions = np.column_stack([rng.normal(2, 0.5, count), np.zeros(count)]), np.full((count, 2), 25.0)
    precisions[0] = 0
    estimates, kinds = truth + rng.normal(0, 0.2, (count, 2)), np.zeros((count, 0))
    sums = Sums(precisions[..., None] * np.eye(2), precisions * estimates, 0 * truth, precisions, np.ones(count))
    values, variances = Prior.learn(sums, kinds, np.arange(2), Learning()).posterior(sums, kinds)
    assert_close([values[0, 0], variances[0, 0] ** 0.5], [2, 0.5], atol=0.06)
    assert_close(values[1:, 0], 2 + (estimates[1:, 0] - 2) * 0.25 / (0.25 + 0.04), atol=0.04)
    assert np.abs(values[:, 1]).max() < 0.2 * np.abs(estimates[:, 1]).max()


def shop_columns(rng, count=5, rows=70):
    """Return a basis with each kind of factor, its lines, and a calendar."""
    factors = [
        Factor("line", 0),
        Factor("line", 0, lag=-1),
        Factor("above", 0, 0.3, 2, 5),
        Factor("below", 2, -0.2),
        Factor("level", 1, 1.0, 1),
        Factor("holiday", 1, lag=2),
        Factor("week", 0),
    ]
    pairs = [(factors[0], Factor("wave", 1)), (factors[4], factors[3])]
    basis = Basis((), tuple(Column("", each) for each in [*zip(factors), *pairs]), (), (), 7)
    lines = [rng.normal(size=(count, rows)), 1.0 * (rng.random((count, rows)) < 0.4), rng.normal(size=(1, rows))]
    return (
        basis,
        lines,
        Calendar(*(rng.normal(size=(*shape, rows)) for shape in ((2,), (2, 3), (2, 0), (1,), (0,), (1,)))),
    )


@pytest.mark.parametrize("rows", [slice(0, 70), slice(9, 50)])
def test_compiled_columns_are_those_of_the_basis(rows):
    basis, lines, calendar = shop_columns(rng := np.random.default_rng(0))
    expected = np.stack(np.broadcast_arrays(*basis.expanded(lines, calendar.at(rows), rows)), axis=1)
    write_columns(
        Recipe.of(basis, lines, calendar.at(rows), rows.start, 5), 2, 0, found := np.empty(expected[2:].shape)
    )
    assert_close(found, expected[2:], atol=1e-12)

    values, others = rng.normal(size=expected.shape[:2]), np.zeros((5, 9))
    effects = Effects(basis, Coefficients(values, *[others] * 6))
    totals = effects.total(lines, calendar.at(rows), rows, add_columns)
    assert_close(totals, np.einsum("sc,sct->st", values, expected), atol=1e-12)


def test_ridge_regressions_by_cholesky_are_those_by_the_inverse():
    rng = np.random.default_rng(0)
    columns, ridges, products = rng.normal(size=(4, 21, 15)), rng.uniform(0.1, 1, 21), rng.normal(size=(4, 21))
    inverses = np.linalg.inv((grams := columns @ columns.mT) + np.diag(ridges))
    roots = inverse_roots(grams, ridges)
    assert_close(roots.mT @ roots, inverses, atol=1e-11)
    assert_close(ridge_solutions(grams, ridges, products), (inverses @ products[..., None])[..., 0], atol=1e-11)


def test_a_rare_date_is_judged_as_well_from_the_rows_around_it():
    rows = np.arange(4 * 8760)
    date = 1.0 * (rows // 24 % 365 == 100)
    none = np.zeros((0, len(rows)))
    seasons = np.vstack([np.ones(len(rows)), np.cos(2 * np.pi * rows / 24)])
    shared = Regressors(Calendar(none, date[None, None], none[None], none, none, none), seasons)
    basis = Basis((), (Column("date", (Factor("holiday", 0),)),), (), ("",), 24)
    response = seasons[1] - 0.5 * date + np.random.default_rng(0).normal(0, 0.1, (3, len(rows)))
    near, whole = (sums_of(response, [], basis, shared, 0.5, Learning(nearby_seasons=days)) for days in (21, 365))
    assert not np.array_equal(near.products, whole.products)
    np.testing.assert_allclose(near.products / near.grams[:, 0], -0.5, atol=0.04)
    np.testing.assert_allclose(near.grams, whole.grams, rtol=0.15)
    np.testing.assert_allclose(near.means, whole.means)
