"""Totals that are fitted too, the levels that add up, and what a reconciled forecast still obeys."""

import numpy as np
import pandas as pd
import pytest
from panels import assert_close, assert_same_table, frame, wide

from tsar_dask import TsarError, TsarWarning, cross_validation, ingest, load_model, plot, tsar
from tsar_dask.model.saved.loading import parameters_of
from tsar_dask.pipeline.cluster import connected

ROWS, LEVELS = 280, ["store", "dept", ["store", "dept"]]


def sales(rows=ROWS):
    """Slow items that share a cycle of 7 days. Store 1 is shut on Sundays. Stores and departments share numbers."""
    days, rng = pd.date_range("2024-01-01", periods=ROWS + 14), np.random.default_rng(0)
    index = pd.MultiIndex.from_product([[1, 2], range(20), days], names=["store", "item", "ds"])
    table = index.to_frame(index=False)
    rates = 1 + 0.4 * np.cos(table["ds"].dt.day_of_week * 2 * np.pi / 7)
    is_open = (table["store"] == 2) | (table["ds"].dt.day_of_week < 6)
    table = table.assign(dept=table["item"] % 2 + 1, y=1.0 * rng.poisson(2 * rates * is_open))
    return table[table["ds"].isin(days[:rows])]


@pytest.fixture(scope="module")
def model():
    return tsar(sales(), future=7, hierarchy=LEVELS, read={"series_column": ["store", "item"]})


def test_all_levels_add_up_and_are_the_totals_of_groups(model):
    found = model.forecast(sales(), [80], all_levels=True)
    by_level = found.groupby(["ds", "aggregation"], sort=False)["tsar"].sum().unstack()
    assert set(by_level) == {"total", "store", "dept", "store/dept", "series"}
    assert_close(by_level, by_level[["total"] * 5])
    assert not found.duplicated(["unique_id", "ds"]).any()
    depts = found[found["aggregation"] == "dept"]
    assert set(depts["unique_id"]) == {"dept=1", "dept=2"}
    assert_close(depts.filter(like="tsar"), model.forecast(sales(), [80], groups="dept").filter(like="tsar"))


def test_closed_times_and_a_plan_s_values_hold(model):
    usual = wide(model.forecast(sales()))
    assert not usual.iloc[6].filter(regex="^1/").any()
    plan = pd.DataFrame({"store": [2], "item": [3], "ds": usual.index[0], "y": [50]})
    planned = wide(model.forecast(sales(), plan=plan))
    usual.loc[usual.index[0], "2/3"] = 50
    assert_close(planned, usual)


def test_every_answer_is_reconciled_alike(model, tmp_path):
    data, later = sales(), sales(ROWS + 14)
    stores = model.forecast(data, [80], groups="store")
    assert_close(model.explain(data, groups="store", detail=True)["tsar"], stores["tsar"])
    assert_close(model.forecast(data, ids=["2/3"])["tsar"], model.predict(data)["2/3"][-7:])
    paths = model.sample(data, 2000, seed=0, groups="store").to_numpy()
    assert_close(paths.mean(axis=0).T.ravel(), stores["tsar"], rtol=0.02)
    assert_close(np.quantile(paths, 0.9, axis=0).T.ravel(), stores["tsar-hi-80"], rtol=0.04)
    replayed = cross_validation(later, model=model, origins=[data["ds"].max()], level=[80], groups="store")
    assert_close(replayed.filter(like="tsar"), stores.filter(like="tsar"), rtol=1e-5)
    assert_close(plot.forecast(model, data, 2, groups="store").axes[0].lines[-1].get_ydata(), stores["tsar"][7:])

    model.save(tmp_path / "model")
    assert_same_table(load_model(tmp_path / "model").forecast(data, [80], groups="store"), stores)
    ingest(data, tmp_path / "store", attributes=["dept"], read={"series_column": ["store", "item"]})
    with connected(None, 1) as client:
        again = tsar(tmp_path / "store", future=7, hierarchy=LEVELS, client=client)
        found = again.forecast(tmp_path / "store", [80], groups="store", client=client)
    assert_close(found.filter(like="tsar"), stores.filter(like="tsar"), rtol=1e-4)


def test_a_new_series_counts_in_its_groups(model):
    data = sales()
    new = data[(data["store"] == 2) & (data["item"] == 0)][-28:].assign(item=99, dept=3)
    found = model.forecast(pd.concat([data, new]), all_levels=True).set_index("unique_id")["tsar"]
    assert_close(found["dept=3"], found["2/99"])
    assert_close(found["total"], model.forecast(data, all_levels=True)["tsar"][:7] + found["2/99"].to_numpy())


@pytest.mark.parametrize("lacking", [4, 30])
def test_gaps_are_no_dip_in_a_total(model, lacking):
    data = sales()
    is_gap = (data["store"] * 20 + data["item"] >= 60 - lacking) & (data["ds"] > "2024-09-15")
    usual = model.forecast(data, ids=["1/0", "1/1"])["tsar"]
    found = model.forecast(data.assign(y=data["y"].mask(is_gap)), ids=["1/0", "1/1"])["tsar"]
    assert_close(found.sum(), usual.sum(), rtol=0.03)


def test_a_total_shows_what_its_slow_items_cannot():
    rng, days = np.random.default_rng(0), np.arange(400 + 14)
    rates = 0.2 * (1 + 0.5 * np.sin(days * 2 * np.pi / 90))
    data = frame(rng.poisson(rates[:, None], (len(days), 500)), "D")
    errors = []
    for hierarchy in (None, [{name: list(data)[name::5] for name in range(5)}]):
        model = tsar(data[:300], future=7, hierarchy=hierarchy)
        found = cross_validation(data, model=model, origins=12, groups={"all": list(data)})
        errors.append((found["tsar"] - 500 * pd.Series(rates, data.index)[found["ds"]].to_numpy()).abs().mean())
    assert errors[1] < 0.85 * errors[0]


def test_bounds_hold_and_a_total_gets_the_covariates():
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(12), pd.date_range("2024-01-01", periods=207)], names=["unique_id", "ds"])
    table = index.to_frame(index=False).assign(event=np.tile(np.where(np.arange(207) % 11 == 5, "fair", ""), 12))
    table["offer"] = 1.0 * (rng.random(len(table)) < 0.3)
    truth = 50 * (1 + 0.5 * table["offer"]) * np.where(table["event"] == "fair", 1.5, 1)
    table["y"] = (truth * rng.normal(1, 0.02, len(table))).clip(upper=100).where(table["ds"] < "2024-07-19")
    model = tsar(table, future=7, covariates=["event", "offer"], hierarchy=[], upper=100)
    found = model.forecast(table, [99])
    assert found["tsar-hi-99"].max() == 100
    assert_close(found["tsar"], truth[table["y"].isna()].clip(upper=100), rtol=0.08)
    assert (parameters_of(model).hierarchy.totals.effects.slopes > 100).all()


@pytest.mark.parametrize(("rows", "changed"), [(slice(-10, None), 1), (slice(-3), 8)], ids=["outage", "launch"])
def test_what_befalls_some_members_leaves_the_others_alone(rows, changed):
    values = np.random.default_rng(0).normal(50, 2, (300, 12)) * np.r_[10, [1] * 11]
    values[rows, :changed] = 0
    shops = pd.MultiIndex.from_product([["north", "south"], range(6)], names=["region", "shop"])
    data = frame(values, "D").set_axis(shops, axis=1)
    found = tsar(data, future=7, hierarchy=["total", "region"]).predict(data)
    assert_close(found.iloc[-7:, changed:].mean(), np.full(12 - changed, 50), rtol=0.04)


def test_an_ended_series_is_in_no_level():
    data = frame(np.random.default_rng(0).normal(50, 1, (200, 4)), "D")
    data.iloc[100:, 3] = np.nan
    with pytest.warns(TsarWarning):
        found = tsar(data, future=3, hierarchy=[]).forecast(data, all_levels=True)
    assert_close(found["tsar"], [150] * 3 + [50] * 12, rtol=0.02)


def test_what_cannot_be_done_is_refused_with_a_cure(model, data):
    with pytest.raises(TsarError, match=r"no part 'stor'.*'store'"):
        tsar(sales(), future=7, hierarchy=["stor"], attributes=["dept"], read={"series_column": ["store", "item"]})
    with pytest.raises(TsarError, match="Drop it"):
        model.forecast(sales(), all_levels=True, groups="store")
    with pytest.raises(TsarError, match="Fit with hierarchy"):
        tsar(data, 12, 6, rank=0, regularization=1).forecast(data, all_levels=True)


def test_the_command_line_and_a_job(cli, tmp_path):
    sales().to_csv(file := tmp_path / "sales.csv", index=False)
    names = ["--series-column", "store", "--series-column", "item"]
    fit = ["--future", 7, "--hierarchy", "store,dept", "--no-adapt", "--output", tmp_path / "model"]
    assert cli("fit", file, *names, *fit).code == 0
    printed = cli("predict", tmp_path / "model", file, "--all-levels", "--sum-over", "W").out
    assert len(printed.splitlines()) == 1 + 1 + 4 + 40

    (tmp_path / "job.toml").write_text(
        'source = "sales.csv"\nregistry = "registry"\nforecasts = "out.csv"\nall_levels = true\nkeep_forecasts = 5\n'
        'full_search_every = 5\nread = {series_column = ["store", "item"]}\n'
        'model = {future = 7, hierarchy = ["dept"], adapt = false}\n'
    )
    assert cli("retrain", tmp_path / "job.toml").code == 0
    sales(ROWS + 7).to_csv(file, index=False)
    assert '"search": "warm"' in cli("retrain", tmp_path / "job.toml").out
    assert set(pd.read_csv(tmp_path / "out.csv")["aggregation"]) == {"total", "dept", "series"}
    assert ",280," in cli("monitor", tmp_path / "registry", file).out


def test_the_earlier_fit_may_lack_a_year_that_the_model_has():
    days = np.arange(420)
    data = frame(np.random.default_rng(0).poisson(50 * (1 + (days % 365 // 7 == 6)), (40, 420)).T, "D")
    model = tsar(data, future=7, holidays="US", hierarchy=[])
    assert_close(model.forecast(data)["tsar"].mean(), 50, rtol=0.15)
