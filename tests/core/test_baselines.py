"""Baselines and their fences, against plain least squares and planted values."""

import numpy as np
from panels import assert_close

from tsar_dask.core.baselines.calendar_cells import CellFitter
from tsar_dask.core.baselines.design import HarmonicRules, SeriesTerms, Term
from tsar_dask.core.baselines.harmonic import HarmonicFitter
from tsar_dask.core.baselines.outliers import Fences


def one_series(term):
    return SeriesTerms([(term,)], np.zeros(1, int))


def test_harmonics_are_least_squares_in_which_a_row_counts_half_after_each_half_life():
    rng = np.random.default_rng(0)
    design, line = np.column_stack([np.ones(90), rng.standard_normal((90, 2))]), 5 + rng.standard_normal(90)
    line[[3, 40, 70]] = np.nan
    fitter = HarmonicFitter(design, HarmonicRules(60, 1e-10, 20.0, 1, 1, own_splits=False), np.r_[0.0, 1, 1])
    found = fitter.fit(line[None], one_series(Term("all", (2,), 1, (2,))))
    for coefficients, stop in ((found.training, 60), (found.final, 90)):
        rows = np.flatnonzero(~np.isnan(line[:stop]))
        roots = np.sqrt(0.5 ** ((89 - rows) / 20))
        assert_close(coefficients[0], np.linalg.lstsq(design[rows] * roots[:, None], line[rows] * roots)[0], atol=1e-7)


def test_unsmoothed_cells_are_the_means_of_the_training_rows_and_then_of_all():
    line = np.random.default_rng(0).standard_normal(40)
    found = CellFitter(np.arange(40) % 4, (4,), 24, 1).fit(line[None], one_series(Term("hour", (1e-9,))))
    assert_close(found.training[0], line[:24].reshape(-1, 4).mean(axis=0), atol=1e-7)
    assert_close(found.final[0], line.reshape(-1, 4).mean(axis=0), atol=1e-7)


def test_on_a_holiday_only_the_absurd_is_wild():
    fences, values = Fences(np.array([5.0]), np.array([15.0]), np.array([3.0])), np.full((1, 40), 10.0)
    values[0, [10, 20, 30]] = 40, 40, 1e9
    assert fences.wild(values)[1].tolist() == [10, 20, 30]
    assert fences.wild(values, np.arange(40) >= 15)[1].tolist() == [10, 30]
