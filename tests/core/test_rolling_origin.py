"""The examples that a combination learns from."""

from dataclasses import replace

import numpy as np
import pytest
from panels import assert_close, planted

from tsar_dask import tsar
from tsar_dask.core.combination.rolling_origin import Examples, cut_rows, rolling_forecasts
from tsar_dask.pipeline import combination


@pytest.fixture(scope="module")
def fold():
    """The arguments with which a fit asks for the examples of its last fold."""
    calls = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(combination, "rolling_forecasts", lambda *arguments: calls.append(arguments) or [])
        tsar(planted(300, 3, gaps=0), 12, 4, late={"s1": 2})
    return max(calls, key=lambda arguments: arguments[4].origins.start)


def examples_with(fold, change=0.0):
    sample, earlier, *others = fold
    return Examples.join(rolling_forecasts(sample, earlier._replace(values=earlier.values + change), *others))


def outcomes(examples):
    return examples.cells.anchor + examples.cells.scale * examples.actual


def test_an_outcome_is_a_reading_within_the_horizon_of_its_origin(fold):
    found, values = examples_with(fold), np.pad(fold[0].values, ((0, 0), (0, 4)))
    distances = np.abs(
        values[found.series[:, None], found.origin[:, None] + np.arange(1, 5)] - outcomes(found)[:, None]
    )
    assert_close(distances.min(axis=1), 0, atol=1e-9)
    assert set(distances.argmin(axis=1)) == {0, 1, 2, 3}
    assert set(found.origin) == set(fold[4].origins)


@pytest.mark.parametrize(("series", "delay"), [(0, 0), (1, 2)])
def test_an_example_sees_nothing_that_was_unknown_at_its_origin(fold, series, delay):
    usual, changed = (
        examples_with(fold, size * np.outer(np.arange(3) == series, np.arange(300) >= 280)) for size in (0, 1)
    )
    moved = np.abs(changed.cells.features - usual.cells.features).max(axis=0) > 1e-9
    assert usual.origin[moved].min() == 280 + delay


def test_a_change_of_unit_is_no_outcome_to_learn_from(fold):
    found = examples_with(fold, 1e4 * (np.arange(300) >= 290))
    assert outcomes(found)[found.origin < 290].max() < 100


def test_earlier_fits_share_the_later_half_of_the_readings_evenly(fold):
    sample, training = fold[0], fold[-1]
    late = replace(sample, values=np.where(np.arange(300) < 140, np.nan, sample.values))
    assert cut_rows(late, 200, training) == [220, 240, 260, 280, 300]
