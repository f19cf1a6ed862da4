"""Each refusal names its cause."""

import numpy as np
import pandas as pd
import pytest
from panels import planted

from tsar_dask import TsarError, tsar


def with_time(data, row, time):
    return data.set_axis(data.index.delete(row).insert(row, pd.Timestamp(time)))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data.reset_index(drop=True), "no time index"),
        (lambda data: data.to_numpy(), "no time index"),
        (lambda data: data.iloc[:0], "no rows"),
        (lambda data: data.iloc[:1], "Too few rows"),
        (lambda data: data.iloc[:8], "Too few rows.*at least 9"),
        (lambda data: with_time(data, 0, "2024-01-01 00:17"), "off the grid of 1 hour.*00:17"),
        (lambda data: with_time(data, 9, "2024-01-01 09:30"), "off the grid.*09:30.*--resample"),
        (lambda data: with_time(data, 9, "2024-01-01 08:00"), "conflicting values.*08:00.*--duplicates"),
        (lambda data: with_time(data, 9, "2204-01-01 09:00"), "2204.*mistyped"),
        (lambda data: with_time(data, 9, None), "nothing for its time"),
        (lambda data: data.set_axis(["a", "b", "a", "c", "d"], axis=1), "repeated.*'a'"),
        (lambda data: data.assign(s1="broken"), "text 'broken' in column 's1'"),
        (lambda data: data.astype(object).mask(data > 24, "high"), "text 'high'"),
        (lambda data: "no/such/store", "no store or file"),
    ],
)
def test_bad_data(spoil, message):
    with pytest.raises(TsarError, match=message):
        tsar(spoil(planted()), 6, 3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"past": 0}, "past cannot be 0"),
        ({"future": 2.5}, "future cannot be 2.5.*integer"),
        ({"future": True}, "future cannot be True"),
        ({"rank": -1}, "rank cannot be -1"),
        ({"rank": 6}, "rank cannot be 6 with 5 series"),
        ({"regularization": -1}, "regularization cannot be -1"),
        ({"regularization": np.nan}, "regularization cannot be nan"),
        ({"method": "best"}, "'auto' or 'paper'"),
        ({"train_fraction": 1}, "train_fraction"),
        ({"search_width": 0}, "search_width"),
        ({"baseline": {"dayly": 1}}, "Did you mean 'daily'"),
        ({"baseline": {"daily": 12}}, "from 0 to 11"),
        ({"series_baselines": {"s9": {"daily": 1}}}, "unknown series: 's9'"),
        ({"kernel": {"levle": 1}}, "Did you mean 'level'"),
        ({"method": "paper", "kernel": {"level": 1}}, "paper's kernel has no level"),
        ({"timezone": "Mars/Olympus"}, "no time zone"),
        ({"holidays": "XX"}, "country code"),
        ({"holidays": ["Christmas"]}, "dates such as"),
        ({"periods": {"tide": "1h"}}, "above two steps"),
        ({"periods": {"tide": "12h"}, "calendar_cells": "month"}, "Drop one"),
        ({"calendar_cells": "month", "baseline": {"daily": 1}}, "no term 'daily'"),
        ({"late": {"s0": 1}, "ahead": {"s0": 1}}, "both late and ahead"),
        ({"late": {"s0": 6}}, "too late"),
        ({"ahead": {"nobody": 1}}, "ahead names unknown series"),
        ({"predictors": ["s0", "s1", "s2", "s3", "s4"]}, "nothing is left"),
        ({"lower": 5, "upper": {"s2": 1}}, "above the upper one for 's2'"),
        ({"read": {"sheets": "a"}}, "Did you mean 'sheet'"),
        ({"client": 8786}, "client cannot be"),
    ],
)
def test_bad_settings(settings, message, data):
    with pytest.raises(TsarError, match=message):
        tsar(data, **{"past": 6, "future": 3} | settings)


def test_numpy_numbers_are_good_settings(data):
    assert tsar(data, np.int64(6), np.int32(3), rank=np.int64(1), regularization=np.float32(0.5)).rank == 1


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda model, data: model.predict(data, "2024-01-02 00:30"), "off the model's grid"),
        (lambda model, data: model.predict(data, "teatime"), "not one clear time"),
        (lambda model, data: model.predict(data.shift(freq="10min")), "off the grid"),
        (lambda model, data: model.predict(data.add_prefix("x")), "none of the model's series"),
        (lambda model, data: model.predict(data.tz_localize("UTC")), "have a zone"),
        (lambda model, data: model.forecast(data, level=[0.8]), "percentages"),
        (lambda model, data: model.forecast(data, level=[100]), "percentages"),
    ],
)
def test_bad_requests_of_a_model(ask, message, model, data):
    with pytest.raises(TsarError, match=message):
        ask(model, data)
