"""A holiday keeps its effect, however the package `holidays` spells it."""

import holidays
import numpy as np
import pandas as pd
import pytest

from tsar_dask import load_model, tsar
from tsar_dask.data.holidays import _country_holidays, checked_holidays, holiday_names


@pytest.mark.parametrize(("old_name", "has_dates"), [("Harvest Feast", True), ("Thanksgiving", False)])
def test_a_saved_model_finds_a_respelled_holiday(old_name, has_dates, monkeypatch, tmp_path):
    def as_it_was(code, year):
        return {day: name.replace("Thanksgiving Day", old_name) for day, name in _country_holidays(code, year).items()}

    days = pd.date_range("2020-01-01", "2024-11-24")
    names = holiday_names(days, "US")
    level = np.select([names == "Thanksgiving Day", names != ""], [300, 50], 100)
    data = pd.DataFrame(level[:, None] + np.random.default_rng(0).normal(0, 3, (len(days), 6)), days)
    with monkeypatch.context() as earlier:
        earlier.setattr("tsar_dask.data.holidays._country_holidays", as_it_was)
        if not has_dates:
            earlier.setattr("tsar_dask.model.saved.holidays.dates_of", lambda _: {})
        (model := tsar(data, 14, 7, holidays="US")).save(tmp_path / "model")
        expected = model.forecast(data)["tsar"]
    assert expected.max() > 250
    np.testing.assert_allclose(load_model(tmp_path / "model").forecast(data)["tsar"], expected)


@pytest.mark.parametrize("country", ["NG", "SA", "ID", "MY"])
def test_a_feast_has_one_name_before_and_after_its_date_is_confirmed(country):
    earlier, later = ({*holiday_names(pd.date_range(year, periods=365), country)} for year in ("2019", "2045"))
    calendar = holidays.country_holidays(country, language=holidays.country_holidays(country).default_language)
    word = calendar.tr(calendar.estimated_label).strip("%s ()")
    assert len(earlier & later) > 3 and not any(word in name for name in later)


def test_every_region_is_accepted_in_any_letter_case():
    regions = holidays.list_supported_countries(include_aliases=False)
    codes = [f"{country}-{region}" for country in regions for region in regions[country] if region != region.upper()]
    assert codes and all(checked_holidays(code) and checked_holidays(code.lower()) for code in codes)
