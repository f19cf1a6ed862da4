"""No call returns, saves or publishes a number that is not finite."""

import numpy as np
from panels import planted

from tsar_dask import tsar


def test_outages_longer_than_the_window_leave_every_forecast_finite():
    data = planted(480, 4, gaps=0)
    for series, start in enumerate((260, 310, 360, 410)):
        data.iloc[start : start + 30, series] = np.nan
    model = tsar(data, 6, 3)
    assert model.history > model.past
    assert np.isfinite(model.forecast(data, [80]).filter(like="tsar")).all(axis=None)
