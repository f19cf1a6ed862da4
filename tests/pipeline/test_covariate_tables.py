"""Tables with further columns, as people have them: in files and stores, with plans, and with series that end."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from panels import assert_close, assert_same_table, finite
from shops import flag, given, normal, sales, truth_of

from tsar_dask import TsarError, TsarWarning, backtest, impute, ingest, load_model, report, retrain, trim, tsar

ROLES = {"covariates": ["promo", "advert", "sun"], "past_covariates": ["views"], "attributes": ["dept"]}
TABLE = sales(
    lambda at: 50 + 20 * at["promo"] + 10 * (at["advert"] == "tv") + 3 * at["sun"],
    days=200,
    items=4,
    promo=flag(0.2),
    advert=lambda rng, at: rng.choice(["none", "tv"], len(at)),
    sun=lambda rng, at: rng.normal(size=200).round(2)[at["day"]],
    views=normal,
    dept=lambda _, at: np.where(at["item"] % 2, "toys", "salt"),
)
PAST, PLAN = given(TABLE[~TABLE["ahead"]]), TABLE.loc[TABLE["ahead"], ["unique_id", "ds", *ROLES["covariates"]]]


@pytest.fixture(scope="module")
def fitted():
    return tsar(PAST, future=7, **ROLES)


@pytest.fixture(scope="module")
def expected(fitted):
    found = fitted.forecast(given(TABLE), [80])
    assert_close(found["tsar"], truth_of(found, TABLE), atol=1.2)
    return found


def test_a_plan_gives_the_future_and_takes_the_place_of_the_data_s(fitted, expected):
    assert_same_table(fitted.forecast(PAST, [80], plan=PLAN), expected)
    off, on = (fitted.forecast(given(TABLE), plan=PLAN[["unique_id", "ds"]].assign(promo=each)) for each in (0, 1))
    assert_close(on["tsar"] - off["tsar"], 20, atol=1)
    for_all = PLAN[["ds"]].drop_duplicates().assign(promo=True)
    assert_same_table(fitted.forecast(given(TABLE), plan=for_all), on)


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (PLAN.assign(ds=PLAN["ds"] + pd.Timedelta(days=70)), "Give a plan for those times"),
        (PLAN.assign(unique_id=PLAN["unique_id"] + "?"), "lacks 4 series of the plan"),
        (PLAN[PLAN["unique_id"] != "item 2"], r"no value .* 1 series \('item 2'\)"),
        (PLAN.drop(columns="advert"), "'advert' has no value"),
    ],
)
def test_a_plan_that_does_not_serve_is_refused(fitted, plan, message):
    with pytest.raises(TsarError, match=message):
        fitted.forecast(PAST, plan=plan)


def test_all_kinds_of_column_go_through_files_a_store_and_a_saved_model(expected, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, part in {
        "early": PAST[PAST["ds"] < "2022-05"],
        "late": PAST[PAST["ds"] >= "2022-05"],
        "plan": PLAN,
    }.items():
        part.to_csv(f"{name}.csv", index=False)
    flags = [f"--covariate={name}" for name in ROLES["covariates"]] + ["--past-covariate=views", "--attribute=dept"]
    assert cli("ingest", "early.csv", "store", *flags).code == 0
    assert cli("ingest", "late.csv", "store", "--append").code == 0
    assert cli("fit", "store", "--future=7", "-o", "model", *flags).code == 0
    assert cli("predict", "model", "store", "--plan=plan.csv", "--level=80", "-o", "out.csv").code == 0
    assert_close(pd.read_csv("out.csv").iloc[:, 2:], expected.iloc[:, 2:], rtol=1e-6)
    assert "effect of advert" in cli("explain", "model", "store", "--plan=plan.csv", "--detail").out
    assert "is an input" in cli("predict", "model", "store", "--plan=plan.csv", "-o", "plan.csv").err


def test_a_shared_covariate_is_stored_once_until_the_series_differ_in_it(tmp_path):
    ingest(PAST, store := tmp_path / "store", **ROLES)
    assert xr.open_zarr(store)["sun"].dims == ("time",)
    later = given(TABLE[TABLE["ahead"]]).assign(sun=TABLE["item"] / 2)
    ingest(later, store, append=True)
    trim(store, series=["item 0"])
    stored, whole = xr.open_zarr(store), pd.concat([PAST, later]).pivot(index="ds", columns="unique_id", values="sun")
    assert_close(stored["sun"], whole.iloc[:, 1:])
    assert stored["dept"].values.tolist() == ["toys", "salt", "toys"]


def test_one_series_future_value_of_a_shared_covariate_is_not_the_others(fitted, tmp_path):
    later, plan = given(TABLE[TABLE["ahead"] & (TABLE["item"] == 0)]), PLAN.drop(columns="sun")
    ingest(PAST, store := tmp_path / "store", **ROLES)
    ingest(later, store, append=True)
    for data in (store, pd.concat([PAST, later])):
        with pytest.raises(TsarError, match=r"'sun' has no value at .* and 6 later times for 3 series"):
            fitted.forecast(data, plan=plan)


def test_a_shared_covariate_stays_so_if_one_series_is_absent_or_sends_late_readings(tmp_path):
    ingest(PAST, store := tmp_path / "store", **ROLES)
    later = TABLE[TABLE["ahead"]].assign(y=1.0)
    for part in (later["item"] > 0, later["item"] == 0):
        ingest(given(later[part]), store, append=True)
    assert xr.open_zarr(store)["sun"].dims == ("time",)


@pytest.mark.parametrize("day", [100, 193], ids=["stored", "future"])
def test_what_one_series_says_of_a_shared_covariate_stays_its_own_beside_a_row_of_all(day, tmp_path):
    ingest(PAST, store := tmp_path / "store", **ROLES)
    before, own = xr.open_zarr(store)["sun"].to_series(), (TABLE["day"] == day) & (TABLE["item"] == 0)
    rows = given(TABLE.assign(sun=TABLE["sun"].mask(own, 9.0))[own | (TABLE["day"] == 194)])
    if day == 100:
        with pytest.raises(TsarError, match="would change stored values of sun: 'item 0'"):
            ingest(rows, store, append=True)
        assert xr.open_zarr(store)["sun"].dims == ("time",)
    ingest(rows, store, append=True, overwrite=True)
    others = before.iloc[day] if day < len(before) else np.nan
    np.testing.assert_array_equal(xr.open_zarr(store)["sun"][day], [9.0, others, others, others])


def test_an_empty_cell_is_not_filled_from_the_other_series(tmp_path):
    ingest(PAST.assign(sun=PAST["sun"].drop(PAST.index[50])), tmp_path / "store", **ROLES)
    assert xr.open_zarr(tmp_path / "store")["sun"][50].isnull().values.tolist() == [True, False, False, False]


def test_a_backtest_warns_of_the_future_values_that_it_lacks():
    fitted = tsar(PAST[PAST["ds"] < "2022-06"], future=7, **ROLES)
    with pytest.warns(TsarWarning, match="'sun' has no value for 100% of the readings that are forecast"):
        backtest(
            PAST.assign(sun=PAST["sun"].where(PAST["ds"] < "2022-06")), model=fitted, origins=3, start="2022-06-10"
        )


def test_an_empty_cell_calls_a_stored_event_off_but_only_with_overwrite(tmp_path):
    def table(*events):
        return pd.DataFrame({"unique_id": "a", "ds": pd.date_range("2024", periods=3), "y": 1.0, "event": events})

    ingest(table(None, "fair", None), store := tmp_path / "store", covariates=["event"])
    with pytest.raises(TsarError, match=r"fair to an empty cell.*--overwrite"):
        ingest(table(None, None, "fair"), store, append=True)
    ingest(pd.concat([table(None, None, "fair"), table(None, None, None)]), store, append=True, overwrite=True)
    assert xr.open_zarr(store)["event"].notnull().values.ravel().tolist() == [False, False, True]
    ingest(table(None, None, None), store, append=True, overwrite=True)  # which leaves the chunk empty
    assert xr.open_zarr(store)["event"].isnull().all()


def test_a_gap_on_a_series_own_promotion_is_filled_with_the_whole_lift(fitted, tmp_path):
    hidden = PAST.index[PAST["promo"] & (PAST["unique_id"] == "item 1")][5::5]
    impute(fitted, PAST.assign(y=PAST["y"].drop(hidden)), tmp_path / "filled")
    filled = xr.open_zarr(tmp_path / "filled")["value"].to_pandas()["item 1"]
    assert_close(filled[PAST["ds"][hidden]], TABLE["truth"][hidden], atol=2)


@pytest.mark.parametrize(("sun", "outcome"), [(9, "followed only a part of the way"), (900, "ignored")])
def test_the_warning_of_a_number_far_outside_its_range_says_what_became_of_it(fitted, sun, outcome):
    with pytest.warns(TsarWarning, match=outcome):
        found = fitted.forecast(PAST, plan=PLAN.assign(sun=sun, promo=False, advert="none"))
    assert (found["tsar"].mean() > 57) == (outcome != "ignored")


@pytest.mark.parametrize("spelling", ["${}", "{} °C"])
def test_amounts_with_a_unit_are_numbers(spelling, tmp_path):
    ingest(PAST.assign(sun=PAST["sun"].abs().round(2).map(spelling.format)), tmp_path / "store", **ROLES)
    assert set(xr.open_zarr(tmp_path / "store")["sun"].values.ravel()) == set(PAST["sun"].abs().round(2))


def test_a_store_s_covariates_are_used_in_their_roles_unless_others_are_named(tmp_path):
    ingest(PAST, store := tmp_path / "store", **ROLES)

    def roles(**named):
        settings = tsar(store, future=7, rank=0, regularization=0.1, **named)._parameters.settings
        return {role: getattr(settings, role) for role in ("covariates", "past_covariates")}

    assert roles() == {role: ROLES[role] for role in ("covariates", "past_covariates")}
    assert roles(covariates=["promo"]) == {"covariates": ["promo"], "past_covariates": None}
    assert roles(covariates=[]) == {"covariates": [], "past_covariates": None}


def test_a_job_takes_a_plan_and_starts_warm_with_the_same_columns(tmp_path):
    PLAN.to_csv(tmp_path / "plan.csv", index=False)
    roles = "".join(f"{role} = {names}\n" for role, names in ROLES.items())
    (job := tmp_path / "job.toml").write_text(
        'source = "store"\nregistry = "registry"\nforecasts = "out.csv"\nplan = "plan.csv"\nh = 3\n'
        f"[gate]\ntolerance = 1.0\n[model]\nfuture = 7\n{roles}"
    )
    ingest(PAST[PAST["ds"] < PAST["ds"].max()], tmp_path / "store", **ROLES)
    ingest(PAST[PAST["ds"] == PAST["ds"].max()].assign(y=np.nan), tmp_path / "store", append=True)
    assert retrain(job)["search"] == "full"
    ingest(PAST, tmp_path / "store", append=True)
    assert retrain(job)["search"] == "warm"
    found = pd.read_csv(tmp_path / "out.csv", parse_dates=["ds"])
    assert_close(found["tsar"], truth_of(found, TABLE), atol=1.5)
    assert_close(found["tsar"], load_model(tmp_path / "registry").forecast(PAST, h=3, plan=PLAN)["tsar"], rtol=1e-6)


def test_an_item_that_has_ended_does_not_block_the_others(fitted):
    table = TABLE[(TABLE["item"] > 0) | (TABLE["day"] < 170)]
    with pytest.warns(TsarWarning, match=r"\('item 0'\), which seem to have ended|no reading of"):
        found = fitted.forecast(given(table))
    assert_close(found["tsar"][7:], truth_of(found, table)[7:], atol=1.2)
    assert 45 < finite(found["tsar"][:7]).mean() < 65


def test_days_without_rows_block_nothing_if_the_shops_are_shut_on_them(fitted):
    table = TABLE[TABLE["ds"].dt.day_of_week != 6]
    found = fitted.forecast(given(table)).merge(table)
    assert_close(found["tsar"], found["truth"], atol=1.2)


def test_series_that_end_apart_are_forecast_from_their_own_ends(fitted):
    ends = 193 - 20 * TABLE["item"]
    table = TABLE.assign(y=TABLE["y"].where(TABLE["day"] < ends))[TABLE["day"] < ends + 7]
    found = fitted.forecast(given(table), own_ends=True)
    assert found["ds"].tolist() == table.loc[table["y"].isna(), "ds"].tolist()
    for name, end in table.dropna(subset="y").groupby("unique_id")["ds"].max().items():
        alone = fitted.forecast(given(table), prediction_time=end, ids=[name], hide_future=True)
        assert_close(found.loc[found["unique_id"] == name, "tsar"], alone["tsar"])


def test_a_word_among_numbers_and_a_conflict_are_blamed_on_their_covariate():
    with pytest.raises(TsarError, match=r"sun.*cloudy|cloudy.*sun"):
        tsar(PAST.assign(sun=PAST["sun"].astype(str).mask(TABLE["day"] == 9, "cloudy")), future=7, **ROLES)
    with pytest.raises(TsarError, match="conflicting values of the covariate 'sun'"):
        tsar(pd.concat([PAST, PAST[:1].assign(sun=9.0)]), future=7, **ROLES)


def test_a_plan_s_unused_column_gets_a_warning(fitted):
    with pytest.warns(TsarWarning, match="skipped .'promotion'"):
        fitted.forecast(given(TABLE), plan=PLAN.rename(columns={"promo": "promotion"}))


def test_an_empty_cell_of_a_plan_calls_an_event_off():
    table = sales(
        lambda at: 50 + 30 * at["event"].notna(),
        150,
        event=lambda rng, at: pd.Series("fair", at.index).where(flag(0.2)(rng, at) | at["ahead"]),
    )
    model, plan = tsar(given(table), future=7, covariates=["event"]), table.loc[table["ahead"], ["unique_id", "ds"]]
    assert_close(model.forecast(given(table))["tsar"].mean(skipna=False), 80, atol=0.5)
    assert_close(model.forecast(given(table), plan=plan.assign(event=""))["tsar"].mean(skipna=False), 50, atol=0.5)


def test_cells_that_may_not_have_been_meant_as_gaps_get_a_warning():
    quick = {"future": 7, "rank": 0, "regularization": 0.1}
    with pytest.warns(TsarWarning, match=r"'promo' has no value for .* write that"):
        tsar(
            PAST.assign(promo=np.where(PAST["promo"], PAST["sun"], np.nan))[["unique_id", "ds", "y", "promo"]],
            covariates=["promo"],
            **quick,
        )
    with pytest.warns(TsarWarning, match="Cells 'NA' of the covariate 'advert'"):
        tsar(PAST.replace({"none": "NA"}), **ROLES, **quick)


def test_an_ended_item_s_last_values_are_not_carried_on(fitted):
    table = given(
        TABLE[(TABLE["item"] > 0) | (TABLE["day"] < 180)].assign(
            sun=TABLE["sun"] + 2 * ((TABLE["item"] == 0) & (TABLE["day"] == 179))
        )
    )
    with pytest.warns(TsarWarning, match="seem to have ended|no reading of"):
        found = fitted.explain(table, ids=["item 0"], detail=True)
    assert_close(found.loc[:, "level":].sum(axis=1), found["baseline"])
    assert_close(found["effect of sun"], 0, atol=0.5)


def test_the_report_refits_a_model_with_attributes(fitted, tmp_path):
    report(fitted, given(TABLE), tmp_path / "report.html")
    assert "beats seasonal naive" in (tmp_path / "report.html").read_text()


def test_a_covariate_that_has_never_had_a_value_needs_none_ahead():
    table = given(TABLE)[["unique_id", "ds", "y"]].assign(event=None)
    with pytest.warns(TsarWarning, match="'event' has no value for 100%"):
        model = tsar(table, future=7, covariates=["event"])
    assert_same_table(model.forecast(table, plan=PLAN[["ds"]].assign(event="none")), model.forecast(table))


def test_a_covariate_that_has_always_had_gaps_is_filled_and_widens_the_interval():
    table = sales(lambda at: 100 + 10 * at["sun"], 300, 6, sun=normal)
    table.loc[np.random.default_rng(0).random(len(table)) < 0.2, "sun"] = np.nan
    table.loc[table["day"] >= 292, "y"] = np.nan
    model = tsar(given(table), future=8, covariates=["sun"])
    found = model.forecast(given(table), [80]).merge(table, on=["unique_id", "ds"])
    widths = (found["tsar-hi-80"] - found["tsar-lo-80"]).groupby(found["sun"].isna()).mean()
    assert widths[True] > 1.3 * widths[False]
    table.loc[table["day"] >= 292, "sun"] = np.nan
    with pytest.raises(TsarError, match="'sun' has no value"):
        model.forecast(given(table))
