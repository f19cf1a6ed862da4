"""The combination's compiled loops against its NumPy code."""

from dataclasses import replace

import numba
import numpy as np
import pytest
from contexts import CONFIG, context_of
from panels import assert_close

from tsar_dask.core import vector_math
from tsar_dask.core.combination.config import Cycle
from tsar_dask.core.combination.features import Cells, cells_of
from tsar_dask.core.combination.loops import batches
from tsar_dask.core.combination.network import Network

CONFIGS = {
    "usual": CONFIG,
    "one step": replace(CONFIG, horizon=1),
    "short history": replace(CONFIG, history=9, short=Cycle(2, 3), long=Cycle(4, 2)),
    "cycle beyond the history": replace(CONFIG, history=40, long=Cycle(52, 1)),
    "long": replace(CONFIG, history=400, short=Cycle(24, 7), long=Cycle(168, 3), horizon=24),
    "some names": replace(
        CONFIG,
        candidates=("drift", "naive", "median_profile"),
        features=CONFIG.features[:-9:-1] + CONFIG.direct_features,
    ),
}


def troubled_context(config, steps, cases=160):
    """Walks with a cycle, in which gaps, late starts, silences, shifts, new units and counts take turns."""
    rng, rows = np.random.default_rng(0), np.arange(config.history)
    baseline = 20 + rng.uniform(0, 3, (cases, 1)) * np.sin(2 * np.pi * np.arange(len(rows) + steps) / config.season)
    values = baseline[:, : len(rows)] + rng.normal(size=(cases, len(rows))).cumsum(axis=1) / 3
    later = rows >= rng.integers(3, len(rows) - 2, (cases, 1))
    mishaps = [
        values,
        np.where((rng.random(values.shape) < 0.3) & (rows % 3 > 0), np.nan, values),
        np.where(later, values, np.nan),
        np.where(later, np.nan, values),
        values - 90 * later,
        values * 1000.0**later,
        rng.poisson(0.3, values.shape),
        0 * values + 7,
    ]
    context = context_of(np.choose(np.arange(cases)[:, None] % len(mishaps), mishaps), baseline, steps)
    process = np.where(rng.random((cases, 1)) < 0.2, np.nan, context.baseline + rng.normal(size=(cases, steps)))
    ahead = dict(zip(("error_scale", "events", "gain"), rng.uniform(0.5, 2, (3, cases, steps)), strict=True))
    return replace(context, process=process, **ahead)


@pytest.mark.parametrize("steps", [1, 8, 70])
@pytest.mark.parametrize("config", CONFIGS.values(), ids=CONFIGS)
def test_they_make_the_same_cells_and_quantiles(config, steps):
    context, rng = troubled_context(config, steps), np.random.default_rng(1)
    expected, found = cells_of(context, config), Cells.join(list(batches.batches(context, config)))
    for name, array in vars(expected).items():
        np.testing.assert_allclose(getattr(found, name), array, rtol=1e-7, atol=1e-7, equal_nan=False, err_msg=name)

    arrays = vars(Network.prior(config, 12, rng)).values()
    network = Network(*(each + 0.1 * rng.normal(size=each.shape) for each in arrays))
    made = network(expected, config)
    quantiles, weights = batches.forecasts(context, config, batches.layers_of(network, config))
    assert_close(quantiles, expected.anchor + expected.scale * made.quantiles, rtol=1e-7, atol=1e-7)
    assert_close(weights, made.weights[0], atol=1e-7)


def test_the_default_model_has_no_name_that_they_lack():
    assert batches.knows(CONFIG)
    assert not batches.knows(replace(CONFIG, candidates=("another",)))
    assert not batches.knows(replace(CONFIG, median_rows=10))


@pytest.mark.parametrize(("name", "reach"), [("exp", 700), ("log", 1e300), ("arcsinh", 1e150)])
def test_the_vector_functions_are_numpy_s(name, reach):
    ours, sizes = getattr(vector_math, name), np.geomspace(1 / reach, reach, 2001)
    points = np.r_[sizes, -sizes, np.linspace(0, 3, 301), np.inf, -np.inf, np.nan]
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(points)
    found = numba.njit(lambda points: [ours(each) for each in points])(points)
    np.testing.assert_allclose(found, expected, rtol=2e-11, atol=1e-15 * (name != "exp"))
