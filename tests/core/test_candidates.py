"""Each candidate against its formula, written plainly for one series."""

from dataclasses import replace

import numpy as np
import pytest
from contexts import CONFIG, context_of
from panels import assert_close

from tsar_dask.core.combination.candidates import CANDIDATES, Targets, forecasts
from tsar_dask.core.combination.history import History


def plainly(y, b, h):
    """s = 6 in 5 cycles, S = 18 in 3, a moment is 2 rows and a span 24. NaN where rows are lacking."""
    count, ahead, r = len(y), b[len(y) - 1 + h], y - b[: len(y)]
    followed, half = min(h, count), max(count // 2, 1)

    def at(line, back):
        return line[count - 1 - back] if back < count else np.nan

    def of(summary, values):
        known = [each for each in values if not np.isnan(each)]
        return summary(known) if known else np.nan

    def level(line, width, back=0):
        return of(np.mean, [at(line, back + row) for row in range(width)])

    def phases(line, rows, repeats):
        return [at(line, -h % rows + rows * cycle) for cycle in range(repeats)]

    def earlier(width, rows, repeats):
        return of(np.mean, [level(y, width, rows * cycle) for cycle in range(1, repeats + 1)])

    slope, late_slope = ((level(y, rows) - level(y, rows, rows)) / rows for rows in (half, max(count // 16, 2)))
    short, long = phases(y, 6, 5), phases(y, 18, 3)
    return {
        "baseline": ahead,
        "baseline_from_last": ahead + r[-1],
        "baseline_from_season": ahead + level(r, 6),
        "baseline_with_drift": ahead
        + level(r, 6)
        + (followed + 3) * np.nan_to_num(level(r, 24) - level(r, 24, 24)) / 24,
        "residual_profile": ahead + level(r, 6) + of(np.mean, phases(r, 6, 10)) - r.mean(),
        "naive": y[-1],
        "overall_mean": y.mean(),
        "span_median": of(np.median, [at(y, back) for back in range(0, 24, 3)]),
        "drift": y[-1] + followed * slope,
        "steady_drift": y[-1] + followed * slope * np.clip(late_slope / slope, 0, 1) ** 2,
        "recent_drift": y[-1] + followed * (y[-1] - at(y, 6)) / 6,
        "median_drift": y[-1]
        + followed * of(np.median, [at(y, back) - at(y, back + 2) for back in range(0, 18, 2)]) / 2,
        "seasonal_naive": short[0],
        "median_profile": of(np.median, short),
        "profile_from_moment": of(np.mean, short) + level(y, 2) - earlier(2, 6, 5),
        "long_seasonal_naive": long[0],
        "long_seasonal_drift": long[0] + (level(y, 6) - level(y, 6, 18)) * np.ceil(followed / 18),
        "long_median_profile": of(np.median, long),
        "long_profile_from_last": of(np.mean, long) + y[-1] - earlier(1, 18, 3),
        "long_profile_scaled": of(np.mean, long) * level(y, 6) / earlier(6, 18, 3),
    }


@pytest.mark.parametrize("lengths", [[60], [60, 41, 20, 13, 5]], ids=["complete", "late starts"])
def test_each_candidate_follows_its_formula_or_else_the_last_value(lengths):
    rng, leads = np.random.default_rng(0), np.arange(1, 41)
    values, baseline = rng.uniform(5, 9, (len(lengths), 60)), rng.uniform(5, 9, (len(lengths), 100))
    values[np.arange(60) < 60 - np.array(lengths)[:, None]] = np.nan
    every = replace(CONFIG, candidates=tuple(CANDIDATES))
    history = History.of(context_of(values, baseline, steps=40), CONFIG)
    found = history.last + forecasts(Targets(history, every, np.array([[59]]), leads[:, None], baseline[:, 60:].T))
    for case, length in enumerate(lengths):
        expected = [plainly(values[case, -length:], baseline[case, 60 - length :], lead) for lead in leads]
        assert set(expected[0]) == set(CANDIDATES)
        for name, ours in zip(every.candidates, found[..., case], strict=True):
            assert_close(ours, np.nan_to_num([each[name] for each in expected], nan=values[case, -1]), err_msg=name)
