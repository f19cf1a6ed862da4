"""What should not matter to a forecast does not."""

import numpy as np
import pytest
from panels import ar1, assert_close, finite, frame, planted

from tsar_dask import cross_validation, tsar
from tsar_dask.methods import auto


def widths(table):
    return finite(table["tsar-hi-80"] - table["tsar-lo-80"])


@pytest.mark.parametrize("is_sampled", [False, True])
def test_the_order_of_the_series_does_not(is_sampled, monkeypatch):
    if is_sampled:
        for name, most in {"MOST_SEARCHED_SERIES": 8, "MOST_OWN_SHAPES": 8, "SHARED_SHAPES": 4}.items():
            monkeypatch.setattr(auto, name, most)
    data = planted(300, 14, factors=2)
    shuffled, names = data.sample(frac=1, axis=1, random_state=0), list(data)
    models = [tsar(each, future=6) for each in (data, shuffled)]
    for options in ({"ids": names}, {"groups": {"all": names}}):
        assert_close(*(model.forecast(data, [80], **options).filter(like="tsar") for model in models), rtol=1e-8)


def test_one_more_row_hardly_does():
    rng = np.random.default_rng(0)
    volatility = np.exp(0.5 * np.sin(np.arange(1200)[:, None] / 70 + rng.uniform(0, 6, 6)))
    data = frame(50 + volatility * (2 * ar1(rng, 0.95, (1200, 6)) + rng.standard_t(4, (1200, 6))))
    old, new = (widths(tsar(each, future=12).forecast(data, [80])) for each in (data.iloc[:-1], data))
    assert np.median(np.abs(new / old - 1)) < 0.02


def test_an_odd_series_hardly_does_to_forty_others():
    def error_and_width(data):
        found = cross_validation(data, 24, 12, level=[80], origins=20).query("unique_id != 'odd'")
        return np.abs(finite(found["tsar"] - found["y"])).mean(), widths(found).mean()

    panel = planted(1200, 40, gaps=0, factors=4)
    alone, later = error_and_width(panel), np.arange(1200) >= 800
    for odd in (50 * later * panel["s0"], np.where(later, 1000, 1) * panel["s0"]):
        error, width = np.abs(np.divide(error_and_width(panel.assign(odd=odd)), alone) - 1)
        assert error < 0.02
        assert width < 0.05
