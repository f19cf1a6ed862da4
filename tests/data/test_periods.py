"""Absent rows, and readings that are summed into periods: in one file, and night by night."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tsar_dask import TsarError, TsarWarning, ingest, trim, tsar

pytestmark = pytest.mark.filterwarnings("ignore:(Readings resampled|Periods that lack):tsar_dask.TsarWarning")
QUICK = {"rank": 0, "regularization": 1}
DAYS = pd.date_range("2024-01-01", periods=140, name="ds")


def stored(store):
    return xr.open_zarr(store)["value"].to_pandas().sort_index(axis=1)


def assert_same(found, expected):
    assert list(found.index) == list(expected.index)
    np.testing.assert_allclose(found[list(expected)], expected)


def summed(step, **more):
    return {"step": step, "resample": "sum", **more}


def long(wide):
    return wide.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y").dropna()


def in_nights(table, store, cuts, read, overlap=0):
    """Ingest the rows before the first cut, and append those up to each of the next."""
    ingest(table[table["ds"] < cuts[0]], store, read=read)
    for start, stop in zip(cuts, [*cuts[1:], pd.Timestamp.max], strict=True):
        if len(night := table[(table["ds"] >= start - pd.Timedelta(days=overlap)) & (table["ds"] < stop)]):
            ingest(night, store, append=True)
    return stored(store)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture(scope="module")
def sold():
    counts = np.random.default_rng(0).poisson([9, 2, 0.3, 0.5], (len(DAYS), 4)).astype(float)
    counts[0, :3], counts[:70, 3] = 1, 0
    return pd.DataFrame(counts, DAYS, list("abcd"))


@pytest.fixture(scope="module")
def receipts(sold):
    """A line for each unit, some of them equal."""
    lines = long(sold)
    lines = lines.loc[lines.index.repeat(lines["y"])].assign(y=1.0).reset_index(drop=True)
    lines["ds"] += pd.to_timedelta(np.random.default_rng(1).integers(9 * 60, 18 * 60, len(lines)), "min")
    return lines.sort_values("ds")


def from_first_sale(wide):
    return wide.where(wide.cumsum() > 0)


class TestAbsentRows:
    @pytest.mark.parametrize("is_pivoted", [False, True])
    def test_counts_that_are_never_zero_need_the_option(self, is_pivoted, sold, tmp_path):
        table = sold.where(sold > 0) if is_pivoted else long(sold).query("y > 0")
        for call in (lambda: ingest(table, tmp_path / "unsaid"), lambda: tsar(table, future=7)):
            with pytest.raises(TsarError, match=r"--absent zero.*--absent gap"):
                call()
        for absent, expected in (("zero", from_first_sale(sold)), ("gap", sold.where(sold > 0))):
            ingest(table, tmp_path / absent, read={"absent": absent})
            assert_same(stored(tmp_path / absent), expected)

    def test_a_blank_value_stays_a_gap_and_the_future_stays_empty(self, store):
        table = pd.DataFrame({"unique_id": "a", "ds": DAYS[[0, 1, 3, 4, 6]], "y": [2, None, 5, 1, None]})
        ingest(table, store, read={"absent": "zero"})
        np.testing.assert_array_equal(stored(store)["a"], [2, np.nan, 0, 5, 1, np.nan, np.nan])

    def test_nights_give_what_one_file_gives_though_some_are_skipped(self, sold, store):
        sold = sold.mul(~DAYS.isin(DAYS[[101, 102]]), axis=0)
        found = in_nights(long(sold).query("y > 0"), store, DAYS[[60, *range(99, 106)]], {"absent": "zero"})
        assert_same(found, from_first_sale(sold))

    def test_a_second_file_of_a_night_raises_zeros_and_changes_nothing_else(self, sold, store):
        lines = long(sold).query("y > 0")
        is_late = (lines["unique_id"] == "b") & (lines["ds"] >= DAYS[130])
        ingest(lines[~is_late], store, read={"absent": "zero"})
        ingest(lines[is_late], store, append=True)
        assert_same(stored(store), from_first_sale(sold))
        with pytest.raises(TsarError, match="would change stored values"):
            ingest(lines[is_late].assign(y=50), store, append=True)

    def test_a_model_takes_a_series_without_recent_rows_for_zeros(self, sold):
        sold = sold.assign(c=sold["c"].mask(DAYS[100] <= DAYS, 0))
        model = tsar(lines := long(sold).query("y > 0"), 14, 7, read={"absent": "zero"}, **QUICK)
        found = model.forecast(lines[lines["ds"] >= DAYS[110]])
        np.testing.assert_allclose(found["tsar"], model.forecast(from_first_sale(sold), read={"absent": "gap"})["tsar"])


class TestEvents:
    @pytest.mark.parametrize("has_clock", [True, False])
    @pytest.mark.parametrize("step", ["1D", "W"])
    def test_all_lines_count_and_periods_without_any_are_zero(self, step, has_clock, sold, receipts, store):
        lines = receipts if has_clock else receipts.assign(ds=receipts["ds"].dt.normalize())
        ingest(lines, store, read=summed(step))
        weeks = sold.resample("W-MON", label="left", closed="left").sum()
        assert_same(stored(store), from_first_sale(sold if step == "1D" else weeks))

    @pytest.mark.parametrize("overlap", [0, 3])
    def test_nights_complete_a_month_that_has_not_ended(self, overlap, sold, receipts, store):
        expected = from_first_sale(sold.resample("MS").sum())
        expected.iloc[-1] = np.nan  # it ends on 19 May
        found = in_nights(receipts, store, DAYS[[100, 110, 120, 121, 122]], summed("MS"), overlap)
        assert_same(found, expected)

    def test_late_lines_are_added_and_running_an_append_again_changes_nothing(self, sold, receipts, store):
        is_late = receipts["ds"].isin(receipts["ds"].iloc[[-40, -20]])
        ingest(receipts[~is_late], store, read=summed("1D"))
        for _ in range(2):
            ingest(receipts[is_late], store, append=True)
            assert_same(stored(store), from_first_sale(sold))
        with pytest.raises(TsarError, match=r"what earlier files gave.*--overwrite"):
            ingest(receipts[is_late].assign(y=7), store, append=True)

    def test_a_corrected_day_may_cancel_lines(self, sold, receipts, store):
        ingest(receipts, store, read=summed("1D"))
        day = receipts[receipts["ds"].dt.normalize() == DAYS[-3]]
        corrected = day.drop(index=day.index[len(day) // 2])
        ingest(corrected, store, append=True, overwrite=True)
        assert stored(store).sum(axis=1).iloc[-3] == len(corrected)

    def test_equal_lines_of_one_date_are_asked_about_unless_they_are_summed(self, sold, receipts, store):
        lines = receipts.assign(ds=receipts["ds"].dt.normalize())
        with pytest.raises(TsarError, match="--duplicates sum"):
            ingest(lines, store, read={"absent": "zero"})
        ingest(lines, store, read={"duplicates": "sum"})
        assert_same(stored(store), from_first_sale(sold))

    def test_daily_revenue_that_is_never_zero_is_asked_about(self, sold, store):
        with pytest.raises(TsarError, match="--absent zero"):
            ingest(long(4.99 * sold[["a", "b"]] * (sold[["a", "b"]] > 1)).query("y > 0"), store, read=summed("MS"))

    def test_a_month_may_end_on_a_day_of_rest(self, receipts, store):
        lines = receipts[(receipts["ds"].dt.day_of_week < 6) & (receipts["ds"] < "2024-04")]
        ingest(lines, store, read=summed("MS"))
        assert stored(store).sum().sum() == len(lines)

    def test_exports_that_overlap_count_once(self, sold, receipts, store):
        exports = [receipts[receipts["ds"] < DAYS[80]], receipts[receipts["ds"] >= DAYS[75]]]
        ingest(exports, store, read=summed("1D"))
        assert_same(stored(store), from_first_sale(sold))

    def test_the_forecast_starts_with_the_period_that_has_not_ended(self, receipts, store):
        ingest(lines := receipts[receipts["ds"] < DAYS[-4]], store, read=summed("W"))
        for data, read in ((store, None), (lines, summed("W"))):
            assert tsar(data, 4, 2, read=read, **QUICK).forecast(data)["ds"].min() == DAYS[-7]


class TestRegularReadings:
    @pytest.fixture
    def meters(self):
        times = pd.date_range("2024-03-20", "2024-04-09", freq="15min", inclusive="left", name="ds")
        return pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (len(times), 3)), times, list("abc"))

    def test_a_day_that_lacks_readings_is_a_gap_until_they_come(self, meters, store):
        table = long(meters)
        is_late = (table["unique_id"] == "b") & table["ds"].between("2024-03-25 10:00", "2024-03-25 12:00")
        is_late |= table["ds"] >= "2024-04-08 09:00"
        ingest(table[~is_late], store, read=summed("1D"))
        expected = meters.resample("D").sum()
        partial = expected.copy()
        partial.loc["2024-03-25", "b"] = partial.loc["2024-04-08"] = np.nan
        assert_same(stored(store), partial)
        trim(store, series="a")
        ingest(table[is_late & (table["unique_id"] != "a")], store, append=True)
        assert_same(stored(store), expected[["b", "c"]])

    @pytest.mark.parametrize("rule", ["sum", "mean", "max", "last"])
    def test_pieces_of_any_length_give_what_one_file_gives(self, rule, meters, store):
        cuts = meters.index[[500, 510, 700, 768, 769, 1500]]
        assert_same(in_nights(long(meters), store, cuts, summed("1D", resample=rule)), meters.resample("D").agg(rule))

    @pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
    def test_a_day_on_which_clocks_change_is_whole(self, zone, meters, store):
        local = meters[~((meters.index.normalize() == "2024-03-31") & (meters.index.hour == 2))]
        ingest(local, store, read=summed("1D", timezone=zone))
        np.testing.assert_allclose(stored(store), local.resample("D").sum())

    def test_series_may_have_their_own_step_and_all_their_hours_of_rest(self, meters, store):
        hours = meters.index.hour
        meters = meters[(hours >= 8) & (hours < np.where(meters.index.day_of_week == 5, 12, 18))].copy()
        meters.loc[meters.index.minute > 0, "c"] = np.nan
        found = in_nights(long(meters), store, pd.to_datetime(["2024-04-07", "2024-04-08"]), summed("1D"))
        assert_same(found, meters.resample("D").sum())

    def test_a_meter_may_change_its_step_and_totals_may_follow(self, meters, store):
        ingest(
            pd.concat([meters[:"2024-03-31"].resample("h").sum(), meters["2024-04-01":"2024-04-05"]]),
            store,
            read=summed("1D"),
        )
        ingest(meters["2024-04-06":].resample("D").sum(), store, append=True)
        assert_same(stored(store), meters.resample("D").sum())

    def test_a_reading_at_24_00_is_the_last_of_its_day(self, meters, store):
        ends = meters.index + pd.Timedelta("15min")
        labels = meters.index.strftime("%Y-%m-%d ") + ends.strftime("%H:%M").str.replace("00:00", "24:00")
        table = meters.reset_index().assign(ds=labels)
        ingest(table[:1000], store, read=summed("1D"))
        ingest(table[1000:], store, append=True)
        assert_same(stored(store), meters.resample("D").sum())

    def test_offsets_that_change_do_not_say_where_days_start(self, meters, store):
        local = meters.tz_localize("UTC").tz_convert("Europe/Berlin")["2024-03-21":"2024-04-05"]
        table = local.reset_index().astype({"ds": str})
        with pytest.raises(TsarError, match="--timezone"):
            ingest(table, store, read=summed("1D"))
        ingest(table, store, read=summed("1D", timezone="Europe/Berlin"))
        np.testing.assert_allclose(stored(store), local.resample("D").sum())

    def test_readings_that_jitter_show_an_outage_too(self, meters, store):
        meters.index += pd.to_timedelta(np.random.default_rng(0).integers(0, 40, len(meters)), "s")
        ingest(meters.drop(index=meters.index[500:700]), store, read=summed("1D"))
        assert_same(
            stored(store),
            meters.resample("D").sum().mask(lambda days: days.index.day.to_series(days.index).between(25, 27), axis=0),
        )

    def test_where_most_periods_lack_some_the_user_decides(self, meters, tmp_path):
        holed = meters.mask(np.random.default_rng(0).random(meters.shape) < 0.05)
        with pytest.raises(TsarError, match=r"every 15 minutes.*--absent zero"):
            ingest(holed, tmp_path / "unsaid", read=summed("1D"))
        ingest(holed, tmp_path / "zero", read=summed("1D", absent="zero"))
        assert_same(stored(tmp_path / "zero"), holed.resample("D").sum())

    def test_a_store_and_older_files_go_into_a_new_store_together(self, meters, store, tmp_path):
        ingest(meters["2024-03-25":], store, read=summed("1D"))
        ingest([meters[:"2024-03-24"], store], tmp_path / "both", read=summed("1D"))
        assert_same(stored(tmp_path / "both"), meters.resample("D").sum())

    def test_a_part_of_an_old_period_changes_nothing(self, meters, store):
        ingest(meters, store, read=summed("1D", resample="mean"))
        with pytest.warns(TsarWarning, match=r"Stored periods kept.*2024-03-22"):
            ingest(meters["2024-03-22 06:00":"2024-03-23"], store, append=True)
        assert_same(stored(store), meters.resample("D").mean())
