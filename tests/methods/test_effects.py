"""What the fit learns of covariates and holidays."""

import numpy as np
import pandas as pd
import pytest
from panels import assert_close, finite, frame
from shops import flag, given, normal, sales, truth_of

from tsar_dask import TsarWarning, cross_validation, plot, tsar


def forecast(table, level=None, **roles):
    return tsar(given(table), future=7, **roles).forecast(given(table), level)


def widths(table):
    return finite(table["tsar-hi-80"] - table["tsar-lo-80"])


def test_a_load_follows_a_curve_of_temperature_that_is_steeper_by_day():
    rng, hours = np.random.default_rng(0), np.arange(2424)
    weather = np.interp(hours, hours[::12], rng.uniform(0, 32, 202))
    loads = 100 + (2 - np.cos(2 * np.pi * hours / 24)) * np.abs(weather - 16)
    data = frame((loads + 0.3 * rng.normal(size=(2, 2424))).T).assign(temp=weather)
    data.iloc[-24:, :2] = np.nan
    found = tsar(data, future=24, covariates=["temp"]).forecast(data)
    assert np.ptp(loads[-24:]) > 15
    assert_close(found["tsar"], np.tile(loads[-24:], 2), atol=1.5)


def test_a_promotion_multiplies_sales_that_have_grown_since():
    table = sales(lambda at: (20 + at["day"] / 2) * (1 + at["promo"]), promo=flag(0.2))
    table = table.assign(promo=table["promo"] | table["ahead"], truth=2 * (20 + table["day"] / 2))
    found = forecast(table, covariates=["promo"])
    assert_close(found["tsar"], truth_of(found, table), rtol=0.03)


@pytest.fixture(scope="module")
def advertised():
    lifts = {"none": 0, "flyer": 15, "tv": 40}
    table = sales(
        lambda at: at["open"] * (60 + at["advert"].map(lifts) + 5 * at["sun"]),
        advert=lambda rng, at: rng.choice(list(lifts), len(at)),
        sun=normal,
        open=lambda _, at: (at["ds"].dt.day_of_week != 6) & (at["day"] != 395),
    )
    table["y"] *= table["open"]
    return table, tsar(given(table), future=7, covariates=["advert", "sun", "open"])


def test_categories_numbers_and_closed_days_act_together(advertised):
    table, model = advertised
    found = model.forecast(given(table), [80])
    assert_close(found["tsar"], truth := truth_of(found, table), atol=0.8)
    assert (truth == 0).sum() == 6
    assert (found.loc[truth == 0, "tsar-hi-80"] == 0).all()
    assert_close(model.series["effect of sun"], 5, atol=0.3)


def test_the_details_add_up_to_the_baseline_and_name_each_cause(advertised):
    table, model = advertised
    found = model.explain(given(table), detail=True).merge(table)
    parts = ["level", "seasons", "holidays", "effect of advert", "effect of sun", "effect of open"]
    assert_close(found[parts].sum(axis=1), found["baseline"], atol=1e-9)
    found, closed = found[found["open"]], found[~found["open"]]
    assert_close(found["effect of sun"], 5 * found["sun"], atol=1)
    by_advert = found.groupby("advert")["effect of advert"].mean()
    assert_close(by_advert["tv"] - by_advert["none"], 40, atol=1)
    assert (closed["effect of open"] < -50).all()


def test_the_plot_shows_the_response(advertised):
    numbers, changes = plot.effect(advertised[1], "sun", "item 0").axes[0].lines[0].get_data()
    assert_close(changes, 5 * numbers, atol=1)
    (axes,) = plot.effect(advertised[1], "advert", "item 0").axes
    heights = {
        name.get_text(): bar.get_height() for name, bar in zip(axes.get_xticklabels(), axes.patches, strict=True)
    }
    assert_close([heights[name] - heights["none"] for name in ("flyer", "tv")], [15, 40], atol=1)


def test_an_unheard_of_value_gets_a_warning(advertised):
    table, model = advertised
    with pytest.warns(TsarWarning, match="'advert' is to be 'radio'"):
        model.forecast(given(table.assign(advert=table["advert"].mask(table["ahead"], "radio"))))
    with pytest.warns(TsarWarning, match="'sun' is to be '1e.06'"):
        found = model.forecast(given(table.assign(sun=table["sun"].mask(table["ahead"], 1e6))))
    assert finite(found["tsar"]).max() < 2 * table["y"].max()


def test_a_first_promotion_gets_the_lift_of_items_of_its_kind_and_a_wider_interval():
    table = sales(
        lambda at: 50 + np.where(at["dept"] == "toys", 30, 5) * at["promo"],
        items=12,
        days=200,
        dept=lambda _, at: np.where(at["item"] % 2, "toys", "salt"),
        promo=lambda rng, at: at["ahead"] | (rng.random(len(at)) < 0.2) & (at["item"] > 1),
    )
    found = forecast(table, [80], covariates=["promo"], attributes=["dept"])
    assert_close(found["tsar"], truth_of(found, table), atol=2)
    by_item = widths(found).reshape(12, 7).mean(axis=1)
    assert by_item[1] > 1.2 * by_item[3::2].mean()


def test_an_item_that_is_yet_to_launch_is_forecast_like_its_kind():
    table = sales(lambda at: 20 + 80 * (at["item"] % 2), 100, 9, dept=lambda _, at: at["item"] % 2)
    model = tsar(given(table[(table["item"] < 7) & ~table["ahead"]]), future=7, attributes=["dept"])
    table = table[~table["ahead"]].assign(y=table["y"].where(table["item"] < 7))
    with pytest.warns(TsarWarning, match="readings? of 2 series"):
        found = model.forecast(given(table), ids=["item 7", "item 8"], new_series=True)
    assert_close(found["tsar"], np.repeat([100, 20], 7), atol=3)


def test_a_price_that_hardly_moved_gives_no_absurd_forecast():
    def price(rng, at):
        return np.where(at["ahead"], 8, 10 + rng.integers(-1, 2, len(at)) / 100)

    with pytest.warns(TsarWarning, match="'price' is to be '8'"):
        found = forecast(sales(lambda at: 50, price=price), covariates=["price"])
    assert_close(found["tsar"], 50, atol=1)


@pytest.mark.parametrize(("least", "wild", "every"), [(0, 9999, 300), (20, -999, 50)])
def test_wild_values_do_not_damage_an_effect(least, wild, every):
    table = sales(
        lambda at: 400 - 4 * at["x"], x=lambda rng, at: least + rng.exponential(8, len(at)) * flag(0.3)(rng, at)
    )
    model = tsar(given(table.assign(x=table["x"].mask(table["day"] % every == 20, wild))), future=7, covariates=["x"])
    assert_close(model.series["effect of x"], -4, atol=0.2)


def test_an_index_that_only_creeps_does_not_take_over_the_trend():
    def level(rng, at):
        return 100 + 0.3 * at["day"] + rng.normal(0, 1.5, (4, 127)).cumsum(axis=1).ravel()

    table = sales(lambda at: at["level"], 127, 4, 3.0, level=level, index=lambda _, at: 100 + 0.3 * at["day"])
    columns = ["unique_id", "ds", "y"]
    without = tsar(table[columns].dropna(), future=7).forecast(table[columns].dropna(), [80])
    found = forecast(table.drop(columns="level"), [80], covariates=["index"])
    assert_close(found["tsar"], without["tsar"], atol=0.1 * widths(without).mean())
    assert_close(widths(found), widths(without), rtol=0.15)


def test_a_past_covariate_acts_after_its_delay_and_is_never_seen_beyond_the_origin():
    table = sales(lambda at: 50 + 10 * at["views"].shift(4, fill_value=0), views=normal)
    model, origin = tsar(given(table[table["day"] < 350]), future=7, past_covariates=["views"]), table["ds"][380]
    found, scrambled = (
        cross_validation(
            given(table.assign(views=table["views"].mask(table["ds"] > origin, other))), model=model, origins=[origin]
        )
        for other in (table["views"], 3.0)
    )
    assert_close(scrambled["tsar"], found["tsar"], rtol=1e-12)
    foreseeable = found["ds"] <= origin + pd.Timedelta(days=4)
    assert_close(found["tsar"][foreseeable], truth_of(found, table)[foreseeable], atol=1.5)


def test_a_named_holiday_has_effects_on_the_days_around_it():
    days, feasts = pd.date_range("2021-01-01", "2024-02-20"), ["2021-02-12", "2022-02-01", "2023-01-22", "2024-02-10"]
    since = (days.to_numpy()[:, None] - pd.to_datetime(feasts).to_numpy()) / np.timedelta64(1, "D")
    truth = 100 + 80 * np.isin(since, [-3, -2, -1]).any(axis=1) - 70 * np.isin(since, range(7)).any(axis=1)
    data = pd.DataFrame(truth[:, None] + np.random.default_rng(0).normal(size=(len(days), 2)), days)
    model = tsar(data[:-21], future=21, holidays={"spring festival": feasts})
    assert_close(model.forecast(data[:-21])["tsar"], np.tile(truth[-21:], 2), atol=3)
    assert_close(model.baseline(days[-21:])[0], truth[-21:], atol=3)


@pytest.mark.parametrize(("step", "period"), [("W-MON", "W-SUN"), ("MS", "M"), ("ME", "M")])
def test_a_holiday_lifts_the_week_or_month_that_holds_it(step, period):
    easters = pd.DatetimeIndex([pd.Timestamp(year, 1, 1) + pd.offsets.Easter() for year in range(2012, 2025)])
    times = pd.date_range("2012-01-01", "2024-05-01", freq=step)
    truth = 100 + 60 * times.to_period(period).isin(easters.to_period(period))
    data = pd.DataFrame(truth[:, None] + np.random.default_rng(0).normal(size=(len(times), 2)), times)
    found = tsar(data[:-8], future=8, holidays=list(easters)).forecast(data[:-8])
    assert_close(found["tsar"], np.tile(truth[-8:], 2), atol=4)


def test_the_panel_shows_a_rush_that_is_too_sharp_for_harmonics():
    def mean(at):
        return 100 + 10 * at["promo"] + 80 * (1 - abs(at["ds"].dt.day_of_year - 352) / 7).clip(0)

    table = sales(mean, days=1084, items=4, promo=flag(0.2))
    found = forecast(table, covariates=["promo"])
    assert_close(found["tsar"], truth_of(found, table), atol=5)
