"""Recent rows as the candidates get them, and the candidates' record on those rows."""

from dataclasses import replace

import numpy as np
import pytest
from contexts import CONFIG, context_of
from panels import assert_close

from tsar_dask.core.combination.history import History
from tsar_dask.core.combination.track_record import track_record

ROWS = np.arange(60)
CYCLE = 20 + 3 * np.sin(np.arange(68) * np.pi / 3)
NOISY = CYCLE[:60] + 0.1 * np.random.default_rng(0).standard_normal(60)


def history_of(values, baseline=CYCLE):
    return History.of(context_of(values, baseline), CONFIG)


def rows_of(history):
    return history.values.values[:, 0] + history.last


def records(values, leads, config=CONFIG, is_latest=False):
    """Return the record by candidate, shaped (leads, cases)."""
    history = History.of(context_of(values), config)
    found = np.exp(track_record(history, config, np.array(leads)[:, None], np.ones(len(history.last))))
    return dict(zip(config.candidates, found[int(is_latest)], strict=True))


def test_a_gap_is_filled_along_the_baseline():
    values = np.where((ROWS > 30) & (ROWS < 34), np.nan, CYCLE[:60] + 5)
    assert_close(rows_of(history_of(values)), CYCLE[:60] + 5)


def test_a_baseline_that_moves_more_than_the_readings_is_damped_in_a_gap():
    assert_close(rows_of(history_of(np.where(ROWS == 31, np.nan, 7.0))), 7)


def test_a_history_ends_at_its_own_last_reading():
    found = history_of(np.where(ROWS < 56, NOISY, np.nan))
    assert (found.age, found.values.first, found.last) == (4, 4, NOISY[55])
    assert_close(rows_of(found)[4:], NOISY[:56])
    assert_close(found.baseline[4:, 0], CYCLE[:56])


@pytest.mark.parametrize(("gain", "offset"), [(1, 50), (1, -40), (1000, 0), (0.001, 0)])
def test_rows_before_a_shift_are_restated_in_todays_terms(gain, offset):
    today = gain * NOISY + offset
    found = history_of(np.where(ROWS < 40, NOISY, today))
    assert found.is_shifted.all()
    assert_close(found.gain, gain, rtol=0.03)
    assert_close(rows_of(found), today, atol=0.2 * gain)


def test_a_register_that_restarted_is_joined_at_the_very_rows():
    register = 1000 + 2.0 * ROWS + 0.1 * NOISY
    assert_close(np.diff(rows_of(history_of(register - (ROWS >= 55) * register[55], None))), 2, atol=2.01)


@pytest.mark.parametrize(
    "values",
    [NOISY + 50 * (ROWS == 30), NOISY + 50 * (ROWS >= 58), NOISY + 50 * (abs(ROWS - 30) < 4), NOISY + ROWS],
    ids=["a spike", "too young to tell", "a passing event", "a trend"],
)
def test_what_is_no_lasting_shift_is_left_as_it_is(values):
    found = history_of(values)
    assert not found.is_shifted.any()
    assert_close(rows_of(found), values)


def test_a_baseline_that_was_fitted_on_the_new_unit_is_not_scaled_again():
    assert_close(
        history_of(np.where(ROWS < 40, 1, 1000) * NOISY, 1000 * CYCLE).baseline[:, 0], 1000 * CYCLE[:60], rtol=0.05
    )


def test_restated_rows_never_lie_far_beyond_every_reading():
    values = np.r_[0.001 * NOISY[:54], 5, 6, 5, 50, 70, 60]  # the largest step comes after the change of unit
    values[:54:2] *= 1.5
    assert rows_of(history_of(values, None)).max() < 10 * values.max()


def test_the_record_of_the_last_value_on_random_walks_grows_with_the_root_of_the_lead():
    walks, leads = np.random.default_rng(0).standard_normal((400, 600)).cumsum(axis=1), np.array([1, 2, 8, 20, 60])
    found = records(walks, leads, replace(CONFIG, history=600, least_error=0.0))
    assert_close(found["naive"].mean(axis=1), np.sqrt(2 / np.pi * leads), rtol=0.06)


def test_the_record_on_white_noise_stays_level_far_beyond_the_history():
    found = records(np.random.default_rng(0).standard_normal((400, 60)), [1, 8, 200])
    assert_close(np.median(found["overall_mean"], axis=1), 1, atol=0.15)


def test_the_record_tells_which_candidate_suits_a_series():
    found = records([NOISY, 2.0 * ROWS + 0.01 * NOISY], [8])
    assert found["median_profile"][0, 0] < 0.25 * found["naive"][0, 0]
    assert found["steady_drift"][0, 1] < 0.25 * found["naive"][0, 1]


def test_a_series_at_rest_has_no_perfect_record():
    assert_close(records(np.zeros(60), [1])["naive"], CONFIG.least_error**2)


def test_the_latest_record_feels_a_change_before_the_usual_one():
    values = np.where(ROWS < 56, NOISY, NOISY + (-1.0) ** ROWS * 3)
    assert records(values, [1], is_latest=True)["median_profile"] > 2 * records(values, [1])["median_profile"]


def test_an_edge_over_the_last_value_is_partly_chance_at_a_long_lead():
    values, leads = 2.0 * ROWS + 0.01 * NOISY, np.array([1, 8])
    found, trusting = (records(values, leads, replace(CONFIG, record_shrinkage=k)) for k in (2.0, 0.0))
    edges = [np.log(each["naive"] / each["steady_drift"])[:, 0] for each in (found, trusting)]
    assert_close(edges[0] / edges[1], 60 / (60 + 2 * leads))
