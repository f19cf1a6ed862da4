"""The whole default fit, on made-up panels that have the mishaps of real feeds."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from panels import ar1, finite, frame

from tsar_dask import tsar

SEASONS = {"h": 24, "D": 7, "W": 52, "MS": 12}
SHAPES = {
    "seasonal": lambda rng, cycle: 50 + 10 * cycle + 2 * ar1(rng, 0.7, len(cycle)),
    "wandering": lambda rng, cycle: 100 + rng.standard_normal(len(cycle)).cumsum(),
    "lumpy": lambda rng, cycle: (rng.random(len(cycle)) < 0.3) * rng.lognormal(1, 1, len(cycle)),
    "running total": lambda rng, cycle: 1e6 + rng.poisson(5 + 2 * cycle).cumsum(),
}
# Each gets a series, marks for the rows from its start on, and marks for its first few of those.
MISHAPS = {
    "outage": lambda line, later, brief: np.where(brief, np.nan, line),
    "late start": lambda line, later, brief: np.where(later, line, np.nan),
    "early end": lambda line, later, brief: np.where(later, np.nan, line),
    "run of zeros": lambda line, later, brief: np.where(brief, 0, line),
    "switched on": lambda line, later, brief: np.where(later, line, 0),
    "switched off": lambda line, later, brief: np.where(later, 0, line),
    "larger unit": lambda line, later, brief: np.where(later, line / 1000, line),
    "smaller unit": lambda line, later, brief: np.where(later, line * 1000, line),
    "spike": lambda line, later, brief: np.where(later.cumsum() == 1, 1e9, line),
}
mishaps = st.lists(st.tuples(st.sampled_from(list(MISHAPS)), st.integers(0, 3), st.floats(0.3, 0.97)), max_size=4)


@pytest.mark.filterwarnings("ignore:There is no reading of", "ignore:The fit had no or hardly any readings")
@settings(max_examples=15)
@given(
    st.sampled_from(list(SEASONS)),
    st.sampled_from([40, 150, 400]),
    st.sampled_from([1, 4, 12]),
    mishaps,
    st.integers(0, 999),
)
def test_forecasts_are_finite_ordered_and_within_reason(step, rows, future, mishaps, seed):
    rng, numbers = np.random.default_rng(seed), np.arange(rows)
    cycle = np.sin(2 * np.pi * numbers / SEASONS[step])
    lines = [SHAPES[shape](rng, cycle) for shape in rng.choice(list(SHAPES), 5)]  # the last is spared
    for kind, series, share in mishaps:
        later = numbers >= share * rows
        lines[series] = MISHAPS[kind](lines[series], later, later & (numbers < (share + 0.15) * rows))
    data = frame(np.column_stack(lines), step, "1980-01-01")

    model = tsar(data.iloc[: -rng.integers(1, future + 1)], future=future)
    table = model.forecast(data, quantiles=[0.01, 0.1, 0.5, 0.9, 0.99], h=2 * future)
    mean, *quantiles = finite(table.filter(like="tsar")).T.reshape(6, 5, -1)
    assert (np.diff(quantiles, axis=0) >= 0).all()
    seen = data.count().to_numpy() >= 12
    least, most = (each.to_numpy()[seen, None] for each in (data.min(), data.max()))
    room = 5 * (most - least) + 1
    for each in (mean, *quantiles[1:4]):
        assert ((least - room <= each[seen]) & (each[seen] <= most + room)).all()
