"""`method="paper"` against the dense transcription."""

import dense_paper
import numpy as np
import pytest
import xarray as xr
from panels import (
    FIXED_BASELINE,
    ar1,
    assert_close,
    frame,
    leading,
    planted,
)

from tsar_dask import correlate, tsar

COUNTS = {"trend": 1, "daily": 2, "weekly": 1, "annual": 0}


@pytest.mark.filterwarnings("ignore:There is no reading of")  # in the windows that are mostly hidden
@pytest.mark.parametrize("gaps", [0, 0.15])
@pytest.mark.parametrize("rank", range(5))
def test_predictions_match_the_dense_equations(rank, gaps):
    data = leading(gaps=gaps)
    model = tsar(data, 5, 3, "paper", rank, 0.3, COUNTS)
    dense = dense_paper.DenseModel(data.to_numpy(), 5, 3, COUNTS)
    rng = np.random.default_rng(rank)
    for hidden_share, known_future in [(0, False), (0.08, False), (0.6, False), (0.3, True), (1, False)]:
        window = data.iloc[200:208].mask(rng.random((8, 4)) < hidden_share)
        if not known_future:
            window.iloc[5:] = np.nan
        expected = dense.predict(window.to_numpy(), 204, rank, 0.3)
        assert_close(model.predict(window, data.index[204]), expected, rtol=0, atol=1e-8)


def test_each_part_of_an_explanation_matches_the_dense_equations():
    data = leading(gaps=0)
    dense = dense_paper.DenseModel(data.to_numpy(), 5, 3, COUNTS)
    baseline, seen = dense.baseline(np.arange(200, 208)), np.tile(np.arange(8) < 5, 4)
    kernel = dense_paper.low_rank_kernel(dense.full, 8, 2)
    shared = dense_paper.shared_kernel(dense.full, 8, 2)
    weights = np.linalg.solve(kernel[np.ix_(seen, seen)] + 0.3 * np.eye(20), dense.z[200:205].T.ravel())
    found = tsar(data, 5, 3, "paper", 2, 0.3, COUNTS).explain(data.iloc[:205])
    assert_close(found["baseline"], baseline[5:].T.ravel(), rtol=0, atol=1e-8)
    for name, part in {"common": shared, "own": kernel - shared}.items():
        assert_close(found[name], dense.sigma.repeat(3) * (part[np.ix_(~seen, seen)] @ weights), rtol=0, atol=1e-8)


@pytest.mark.parametrize("rank", [0, 1, 4])
def test_no_regularization_works_up_to_the_full_kernel(rank):
    data = leading(gaps=0)
    window = data.iloc[100:105].reindex(data.index[100:108])
    expected = dense_paper.DenseModel(data.to_numpy(), 5, 3, COUNTS).predict(window.to_numpy(), 104, rank, 0)
    found = tsar(data, 5, 3, "paper", rank, 0, COUNTS).predict(window, data.index[104])
    assert_close(found, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("most_dense_gaps", [1, 256])
def test_every_score_of_the_search_matches_the_dense_evaluation(most_dense_gaps, monkeypatch):
    monkeypatch.setattr("tsar_dask.core.process.many_windows.MOST_DENSE_GAPS", most_dense_gaps)
    data = leading(rows=150, series=3)
    model = tsar(data, 3, 2, "paper", baseline=FIXED_BASELINE)
    dense = dense_paper.DenseModel(data.to_numpy()[:100], 3, 2, FIXED_BASELINE)
    penalties = 15 / 10 ** (np.arange(16) / 3)

    def score(rank, regularization):
        return dense.held_out_error(data.to_numpy(), 100, rank, regularization)

    assert len(model.trace) > 3
    for row in model.trace.itertuples():
        assert row.score == pytest.approx(score(row.rank, row.regularization), rel=1e-8)
    rank, step = dense_paper.greedy((4, 16), lambda point: score(point[0], penalties[point[1]]))
    assert (model.rank, model.regularization) == (rank, pytest.approx(penalties[step]))
    assert not model.trace.duplicated(["rank", "regularization"]).any()


@pytest.mark.parametrize("width", [1, 2])
def test_each_series_finds_the_baseline_that_the_dense_search_finds(width):
    data = planted(rows=900, series=3)
    data["s1"] += np.arange(900) / 100 + 2 * np.cos(4 * np.pi * np.arange(900) / 24)
    model = tsar(data, 2, 1, "paper", 0, 1, {"annual": 0}, search_width=width)
    for name, column in data.items():
        x = column.to_numpy()

        def counts(point):
            return dict(zip(("trend", "daily", "weekly"), point, strict=True), annual=0)

        def score(point, x=x):
            return np.nansum((dense_paper.fit_baseline(x[:600], counts(point))(np.arange(600, 900)) - x[600:]) ** 2)

        best = counts(dense_paper.greedy((2, 12, 7), score, width))
        assert model.series.loc[name, list(best)].to_dict() == best
        expected = dense_paper.fit_baseline(x, best)(np.arange(900))
        assert_close(model.baseline(data.index)[name], expected, rtol=0, atol=1e-8)


def test_the_full_kernel_is_ridge_vector_auto_regression_up_to_edge_effects():
    data = leading(rows=8000, series=3, gaps=0)
    model = tsar(data, 4, 2, "paper", 3, 0.1, FIXED_BASELINE)
    baseline, sigma = model.baseline(data.index), model.series["sigma"].to_numpy()
    z = (data - baseline).to_numpy() / sigma
    windows = np.lib.stride_tricks.sliding_window_view(z, 6, axis=0)
    past, future = windows[:, :, :4].reshape(len(windows), -1), windows[:, :, 4:].reshape(len(windows), -1)
    weights = np.linalg.solve(past.T @ past / len(past) + 0.1 * np.eye(12), past.T @ future / len(past))
    found = (model.predict(data.iloc[500:504]) - baseline.iloc[500:506]).to_numpy()[4:] / sigma
    assert_close(found, (past[500] @ weights).reshape(3, 2).T, atol=5e-3)
    assert np.abs(found).max() > 0.2


def test_a_series_that_leads_predicts_the_one_that_follows():
    lead = np.random.default_rng(0).standard_normal(3002)
    data = frame(np.column_stack([lead[2:], lead[:-2]]))
    for method in ("paper", "auto"):
        forecast = tsar(data, 3, 2, method, 2, 1e-3).predict(data.iloc[:2000]).iloc[-2:]
        assert_close(forecast["s1"], data["s1"].iloc[2000:2002], atol=0.15)


@pytest.mark.parametrize("method", ["paper", "auto"])
def test_planted_seasonality_and_factors_are_recovered(method):
    rng, t = np.random.default_rng(0), np.arange(3000)[:, None]
    season = 4 * np.sin(2 * np.pi * t / 24) + 2 * np.cos(4 * np.pi * t / 24) + 3 * np.sin(2 * np.pi * t / 168)
    loadings = np.column_stack([np.ones(24), np.resize([1, -1], 24)]) / np.sqrt(24)
    values = season + 4 * ar1(rng, 0.7, (3000, 2)) @ loadings.T + rng.standard_normal((3000, 24))
    data = frame(np.where(rng.random(values.shape) < 0.05, np.nan, values))
    model = tsar(data, 4, 2, method, search_width=2, search_origins=300)
    assert np.sqrt(np.mean((model.baseline(data.index).to_numpy() - season) ** 2)) < 0.25
    assert model.rank >= 2
    assert np.linalg.svd(loadings.T @ model.directions.to_numpy()[:, :2], compute_uv=False).min() > 0.98


def test_correlate_writes_the_papers_coefficients(tmp_path, monkeypatch):
    monkeypatch.setattr("tsar_dask.pipeline.pairwise_kernel.TILE_CELLS", 20)  # tiles of two series
    data = leading(series=5)
    z = dense_paper.DenseModel(data.to_numpy(), 1, 1, COUNTS).z
    expected = np.array(
        [[[dense_paper.correlation(z, i, j, lag) for j in range(5)] for i in range(5)] for lag in range(-3, 4)]
    )
    correlate(data, tmp_path / "all", 3, baseline=COUNTS)
    found = xr.open_zarr(tmp_path / "all")["correlation"].load()
    assert_close(found, expected, atol=1e-8)
    assert found.sel(series="s0", other="s1").idxmax("lag") == 2

    correlate(data, tmp_path / "some", 3, ["s3", "s0"], baseline=COUNTS)
    chosen = found.sel(series=["s3", "s0"], other=["s3", "s0"])
    xr.testing.assert_allclose(xr.open_zarr(tmp_path / "some")["correlation"], chosen)
