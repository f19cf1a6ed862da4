"""The compiled loops of the baselines against plain NumPy."""

import numpy as np
import pytest
from panels import assert_close

from tsar_dask.core.baselines.block_loops import copy_finite, described
from tsar_dask.core.baselines.design import HarmonicRules, SeriesTerms, Term, combine
from tsar_dask.core.baselines.fence_loops import fences_of
from tsar_dask.core.baselines.folding import FoldedDesign
from tsar_dask.core.baselines.harmonic import HarmonicFitter
from tsar_dask.core.search import greedy_search


def troubled_lines(rows, count=180):
    rng = np.random.default_rng(rows)
    values, draws = rng.standard_t(3, (count, rows)), rng.random((count, rows))
    kinds = [
        values,
        np.where(draws < 0.4, np.nan, 50 + values),
        np.where(draws < 0.02, 1e9 * np.sign(values), values),
        np.where(draws < 0.8, 0, np.abs(values)),
        np.where(draws < 0.7, 3, values.round()),
        np.where(draws < 0.2, 0, 9 + values),
        np.arange(rows) ** 2.0 + 0 * values,
        0 * values + 0.1,
        np.nan * values,
    ]
    return np.choose(np.arange(count)[:, None] % len(kinds), kinds)


def plain_fences(line, rows):
    def quantiles(values, *shares):
        return np.sort(values)[np.round(np.multiply(shares, len(values) - 1)).astype(int)]

    readings, unknown = line[rows][~np.isnan(line[rows])], (-np.inf, np.inf, np.inf)
    if not readings.any():
        return unknown
    (median,) = quantiles(readings, 0.5)
    is_sparse = np.mean(readings == median) > 0.5
    if not len(usual := readings[(readings != 0) & ~(is_sparse & (readings == median))]):
        return unknown
    q10, q90 = quantiles(usual, 0.1, 0.9)
    reach = 50 * (max(q90, median) - min(q10, median))
    usual = usual[(usual >= q10 - reach) & (usual <= q90 + reach)]
    q01, q10, q90, q99 = quantiles(usual, 0.01, 0.1, 0.9, 0.99)
    low = min(q01 - 3 * (q10 - q01), median) - reach * is_sparse
    high = max(q99 + 3 * (q99 - q90), median) + reach * is_sparse
    if len(usual) < (3 if is_sparse and len(readings) >= 20 else 20) or high <= low:
        return unknown
    steps = np.abs(np.diff(line))[rows]
    steps = steps[(steps > 0) & (steps <= reach)]
    return low, high, 3 * quantiles(steps, 0.98)[0] if len(steps) else high - low


@pytest.mark.parametrize(("total", "stride"), [(2, 1), (22, 1), (40, 1), (700, 1), (700, 3)])
def test_fences(total, stride):
    values, rows = troubled_lines(total), np.arange(0, total - 1, stride)
    found = fences_of(values, rows, np.sort(values.take(rows, axis=1)), 50.0)
    np.testing.assert_allclose(found.T, [plain_fences(line, rows) for line in values], rtol=1e-12, equal_nan=False)


def test_what_is_described_of_each_series():
    values = np.ma.masked_invalid(lines := troubled_lines(60))
    counts, spreads, never_negative = described(lines)
    assert counts.tolist() == values.count(axis=1).tolist()
    assert_close(spreads, values.std(axis=1).filled(0), atol=1e-12)
    assert (spreads > 0).tolist() == (values.ptp(axis=1) > 0).filled(False).tolist()
    assert never_negative.tolist() == (values.min(axis=1) >= 0).filled(False).tolist()


def test_series_are_copied_out_of_rows_with_gaps_for_infinite_cells():
    by_row, values = np.arange(37 * 5.0).reshape(37, 5), np.empty((3, 37))
    by_row[[3, 36], 2] = np.inf, -np.inf
    assert copy_finite(by_row, 1, values).tolist() == [0, 2, 0]
    np.testing.assert_array_equal(values, np.where(np.isinf(by_row), np.nan, by_row).T[1:4])


def test_columns_that_few_series_use_count_for_those():
    rng = np.random.default_rng(0)
    coefficients, regressors = rng.normal(size=(200, 30)), rng.normal(size=(300, 30))
    coefficients[:, 5:] *= rng.random((200, 25)) < 0.01
    assert_close(combine(coefficients, regressors), coefficients @ regressors.T, atol=1e-12)


@pytest.mark.parametrize(("width", "reach"), [(1, 1), (1, 3), (2, 3)])
def test_the_compiled_search_is_the_greedy_search_of_least_squares(width, reach):
    rng, split, widths = np.random.default_rng(width + reach), 100, (0, 1, 2, 4, 6)
    design = np.column_stack([np.ones(150), rng.normal(size=(150, 18))])
    values = 5 + (rng.normal(size=(24, 19)) * (rng.random((24, 19)) < 0.4)) @ design.T + rng.normal(size=(24, 150))
    values[rng.random(values.shape) < np.linspace(0, 0.6, 24)[:, None]] = np.nan
    terms = tuple(Term(str(at), widths, 1 + 6 * at, widths, penalty_factor=1 + at / 10) for at in range(3))
    fitter = HarmonicFitter(design, HarmonicRules(split, 1e-10, np.inf, width, reach, False), np.ones(19))
    found = fitter.fit(values, SeriesTerms([terms], np.zeros(24, int)))

    def fitted(line, candidate, stop):
        used = [0, *(term.first_column + at for term in terms for at in range(candidate[term.name]))]
        rows, coefficients = np.flatnonzero(~np.isnan(line[:stop])), np.zeros(19)
        coefficients[used] = np.linalg.lstsq(design[rows][:, used], line[rows])[0]
        return coefficients

    def score(line, candidate):
        penalty = np.prod([term.penalty_factor for term in terms if candidate[term.name]])
        return penalty * np.nansum((line - design @ fitted(line, candidate, split))[split:] ** 2)

    for line, chosen, final in zip(values, found.chosen, found.final, strict=True):
        ranges = {term.name: widths for term in terms}
        best = greedy_search(ranges, lambda round_, line=line: [score(line, each) for each in round_], width, reach)
        assert chosen.tolist() == list(best.values())
        assert_close(final, fitted(line, best, 150), atol=1e-7)


@pytest.mark.parametrize("rows", [0, 10, 21, 101])
def test_folded_products_are_the_plain_ones(rows):
    rng, steps = np.random.default_rng(0), np.arange(rows)
    design = np.column_stack([np.ones(rows), np.sin(2 * np.pi * steps / 7), steps, rng.normal(size=rows)])
    lines, weights = rng.normal(size=(3, rows)), 1.01**steps
    folded = FoldedDesign(design, weights, 7)
    assert folded.is_periodic.sum() == 2 * (rows >= 14)
    for is_wanted in np.array([[1, 1, 1, 1], [1, 0, 0, 1]], bool):
        products = folded.products(lines, is_wanted)[:, is_wanted]
        np.testing.assert_allclose(products, lines * weights @ design[:, is_wanted], atol=1e-9)
