"""Files that allow more than one reading get the one that the evidence leaves, or are refused with a cure."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tsar_dask import TsarError, TsarWarning, ingest, trim, tsar

QUICK = {"rank": 0, "regularization": 1}
DAYS = pd.date_range("2024-01-01", periods=120, name="date")
NOISE = pd.DataFrame(np.random.default_rng(0).normal(20, 1, (120, 3)).round(2), DAYS, list("abc"))


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def read(tmp_path, store):
    def stored(source, append=False, **options):
        if isinstance(source, str):
            (tmp_path / "file.csv").write_text(source)
            source = tmp_path / "file.csv"
        ingest(source, store, append=append, read=options)
        return xr.open_zarr(store)["value"].to_pandas()

    return stored


def csv(times, values=None, sep=","):
    values = np.arange(len(times)) + 0.5 if values is None else values
    return pd.DataFrame({"date": times, "a": values}).to_csv(index=False, sep=sep)


class TestTimes:
    MONTHS, WEEKS = pd.date_range("1960", "2023-12", freq="MS"), pd.date_range("2020-01-06", periods=110, freq="7D")

    @pytest.mark.parametrize(
        ("times", "spelling"),
        [
            (DAYS, "%y/%m/%d"),
            (DAYS, "%d.%m.%y"),
            (DAYS, "%d%m%Y"),
            (MONTHS, "%b-%y"),
            (MONTHS[-36:], "%m.%d.%Y"),
            (MONTHS[-36:], "%Y%m"),
            (WEEKS, "%G%V"),
            (WEEKS, "%G-%V"),
            (WEEKS, "KW %V/%G"),
            (WEEKS, "Week %V %G"),
            (MONTHS[-36:], "%m.%Y"),
            (MONTHS[-36:], "%Y0%m"),
        ],
    )
    def test_the_reading_that_fills_a_grid_is_taken(self, times, spelling, read):
        assert list(read(csv(times.strftime(spelling))).index) == list(times)

    def test_a_format_may_name_weeks(self, read):
        assert list(read(csv(self.WEEKS.strftime("%V of %G")), time_format="%V of %G").index) == list(self.WEEKS)

    def test_quarters_may_be_numbered(self, read):
        quarters = pd.date_range("2015", periods=30, freq="QS")
        assert list(read(csv(quarters.year * 10 + quarters.quarter)).index) == list(quarters)

    def test_epidemiological_weeks_run_on_through_their_week_53(self, read):
        middles = pd.date_range("2013-01-02", "2016-12-28", freq="7D")
        table = pd.DataFrame({"YEAR": middles.year, "WEEK": (middles.day_of_year - 1) // 7 + 1, "a": 2.5})
        assert list(read(table.to_csv(index=False)).index) == list(middles - pd.Timedelta(days=3))

    @pytest.mark.parametrize("first", [1000, 1990, 20_000])
    def test_whole_numbers_in_ds_are_steps(self, first):
        table = pd.DataFrame({"unique_id": "a", "ds": first + np.arange(120), "y": NOISE["a"].to_numpy()})
        assert tsar(table, 4, 2, **QUICK).forecast(table)["ds"].tolist() == [first + 120, first + 121]

    def test_days_and_months_that_a_spreadsheet_swapped_are_put_back(self, read, tmp_path):
        cells = [day.replace(month=day.day, day=day.month) if day.day <= 12 else f"{day:%d/%m/%Y}" for day in DAYS]
        pd.DataFrame({"date": pd.Series(cells, dtype=object), "a": range(120)}).to_excel(
            tmp_path / "a.xlsx", index=False
        )
        assert read(tmp_path / "a.xlsx")["a"].to_dict() == dict(zip(DAYS, range(120), strict=True))

    @pytest.mark.parametrize(
        ("after", "rows"), [("02/03/2024", 62 * 24), ("2024-01", 31 * 24), ("2024-01-02 05:00", 30)]
    )
    def test_an_argument_is_read_as_the_files_are_and_a_date_is_its_whole_day(self, after, rows, read, store):
        read(csv(pd.date_range("2024", periods=2000, freq="h").strftime("%d/%m/%Y %H:%M")))
        assert trim(store, after=after)["rows"] == rows

    @pytest.mark.parametrize(
        ("leaps", "unit", "step"), [([28, 28, 35] * 8, "D", "7D"), ([60] * 50 + [15] * 300, "min", "15min")]
    )
    def test_uneven_steps_are_no_finer_grid_until_that_is_named(self, leaps, unit, step, read):
        text = csv(pd.Timestamp("2021-02-07") + pd.to_timedelta(np.cumsum(leaps), unit))
        with pytest.raises(TsarError, match=f"steps are uneven.*--step {step}"):
            read(text)
        assert read(text, step=step)["a"].count() == len(leaps)

    def test_two_hours_keep_their_step_through_a_clock_change(self, read):
        times = pd.date_range("2023-02-01", "2023-05-01", freq="2h", tz="UTC")
        text = csv(times.tz_convert("Europe/Berlin").tz_localize(None))
        with pytest.raises(TsarError, match="--timezone"):
            read(text)
        assert list(read(text, timezone="Europe/Berlin", step="2h").index) == list(times.tz_localize(None))

    def test_coarser_data_goes_into_no_model_and_no_store(self, read):
        hourly = NOISE.set_axis(pd.date_range("2024", periods=120, freq="h"))
        days = hourly.resample("D").sum().shift(5, freq="D")
        read(hourly)
        for call in (lambda: read(days, append=True), lambda: tsar(hourly, 4, 2, **QUICK).forecast(days)):
            with pytest.raises(TsarError, match=r"only every 24 steps of 1 hour.*--step 1h"):
                call()

    def test_a_lone_row_at_midnight_is_told_from_a_days_sum_by_its_size(self, read):
        hourly = (NOISE.abs() + 3).set_axis(pd.date_range("2024", periods=120, freq="h"))
        day = hourly[-24:].resample("D").sum().shift(1, freq="D")
        read(hourly)
        with pytest.raises(TsarError, match=r"looks like the sum of a day.*--step 1h"):
            read(day, append=True)
        assert read(day / 24, append=True).iloc[-1].tolist() == (day / 24).iloc[0].tolist()
        assert read(day.shift(1, freq="D"), append=True, step="1h").iloc[-1].tolist() == day.iloc[0].tolist()

    def test_a_date_without_a_clock_must_look_like_the_readings_at_midnight(self, read):
        hours = pd.date_range("2024", periods=240, freq="h")
        net = 1 - 4 * np.sin((hours.hour - 6) / 12 * np.pi).to_numpy().clip(0) + np.linspace(0, 0.01, 240)
        read(csv(hours, net))
        with pytest.raises(TsarError, match="looks like the sum of a day"):
            read(csv(["2024-01-11"], [-6.4]), append=True)
        assert read(csv(["2024-01-11"], [1.1]), append=True).iloc[-1].tolist() == [1.1]
        assert read(csv(["2024-01-12 00:00"], [-3.0]), append=True).iloc[-1].tolist() == [-3.0]

    def test_a_heaters_lone_midnight_is_a_reading_once_the_store_gets_single_rows(self, read):
        hours = pd.date_range("2024", periods=240, freq="h")
        heater = (hours.hour == 0) * np.repeat([7.0, 9.0, 8.0, 6.0, 8.0] * 2, 24)
        read(csv(hours, heater))
        for midnight in ("2024-01-11", "2024-01-11 00:00"):
            with pytest.raises(TsarError, match=r"looks like the sum of a day.*--step 1h"):
                read(csv([midnight], [7.5]), append=True)
        read(csv(["2024-01-11"], [7.5]), append=True, step="1h")
        with pytest.raises(TsarError, match="looks like the sum of a day"):
            read(csv(["2024-01-12 00:00"], [8.5]), append=True)
        read(csv(["2024-01-11 23:00"], [0.0]), append=True)
        with pytest.raises(TsarError, match="looks like the sum of a day"):
            read(csv(["2024-01-12"], [0.4]), append=True)
        assert read(csv(["2024-01-12"], [8.5]), append=True)["a"].dropna().tolist()[-3:] == [7.5, 0, 8.5]

    def test_times_without_a_zone_are_not_taken_for_utc(self, read):
        hours = pd.date_range("2024-03-29", periods=120, freq="h", tz="Europe/Berlin")
        read(csv(hours[:100], range(100)))
        with pytest.raises(TsarError, match="--timezone"):
            read(night := csv(hours[100:].tz_localize(None), range(100, 120)), append=True)
        assert read(night, append=True, timezone="Europe/Berlin")["a"].tolist() == list(range(120))

    def test_a_repeated_hour_in_shuffled_rows_is_refused(self, read):
        hours = pd.date_range("2024-10-25", periods=120, freq="h", tz="Europe/Berlin").tz_localize(None)
        with pytest.raises(TsarError, match=r"02:00:00 twice.*--duplicates"):
            read(shuffled := NOISE.set_axis(hours).sample(frac=1, random_state=0), timezone="Europe/Berlin")
        assert read(shuffled, timezone="Europe/Berlin", duplicates="mean")["a"].count() == 119


class TestNumbers:
    @pytest.mark.parametrize(("mark", "sep"), [(".", "\t"), (".", ","), (".", ";"), (",", ";"), (",", ",")])
    def test_like_sizes_show_a_mark_of_thousands(self, mark, sep, read):
        counts = np.random.default_rng(0).integers(900, 1200, 120)
        assert read(csv(DAYS, [f"{each:,}".replace(",", mark) for each in counts], sep))["a"].tolist() == list(counts)

    def test_without_evidence_both_readings_are_named(self, read):
        with pytest.raises(TsarError, match=r"'1.234'.*2 ways.*decimals, use --decimal \..*thousands, use --decimal ,"):
            read(text := csv(DAYS[:2], ["1.234", "2.345"], ";"))
        assert read(text, decimal=",")["a"].tolist() == [1234, 2345]

    def test_a_frame_s_text_may_have_marks_of_thousands(self, read):
        assert read(pd.DataFrame({"date": DAYS[:3], "a": ["1.204", "988", "913"]}))["a"].tolist() == [1204, 988, 913]

    def test_a_store_s_first_thousand_is_of_its_size(self, read):
        read(csv(DAYS[:3], [904, 977, 991], ";"))
        assert read(csv(DAYS[3:4], ["1.155"], ";"), append=True)["a"].tolist() == [904, 977, 991, 1155]

    def test_accountants_losses_and_zeros_are_numbers(self, read):
        assert read(csv(DAYS[:4], ["$1,200.50", "$(1,422.00)", " $-  ", "35.10-"]))["a"].tolist() == [
            1200.5,
            -1422,
            0,
            -35.1,
        ]

    def test_fractions_do_not_join_percentages(self, read):
        read(csv(DAYS[:3], ["61%", "64%", "70%"]))
        with pytest.raises(TsarError, match="69% is read as 69"):
            read(csv(DAYS[3:4], [0.69]), append=True)
        assert read(csv(DAYS[3:4], [69]), append=True)["a"].tolist() == [61, 64, 70, 69]

    @pytest.mark.parametrize("spelling", ["{}%", "{} °C", "${}", "{} kWh"])
    def test_a_unit_is_dropped_but_must_not_change(self, spelling, read):
        assert read(csv(DAYS[:100], NOISE["a"][:100].map(spelling.format)))["a"].tolist() == NOISE["a"][:100].tolist()
        with pytest.raises(TsarError, match="in 'mwh', and those of earlier files in"):
            read(csv(DAYS[100:], NOISE["a"][100:].map("{} MWh".format)), append=True)


class TestWhatIsNoReading:
    @pytest.mark.parametrize("mark", [-999, 9999, -99.9, 65535])
    def test_a_mark_is_a_gap_in_files_nights_and_frames(self, mark, read):
        clean = NOISE.mask(np.random.default_rng(0).random(NOISE.shape) < 0.1)
        clean.iloc[-1] = np.nan
        marked = clean.fillna(mark)
        read(marked[:-1].to_csv())
        np.testing.assert_array_equal(read(marked[-1:].to_csv(), append=True), clean)
        found, expected = (tsar(each[:-1], 4, 2, **QUICK).predict(each[:-1]) for each in (marked, clean))
        np.testing.assert_allclose(found, expected)

    def test_a_number_among_its_like_is_a_reading(self, read):
        assert read(csv(DAYS, 999 - np.arange(120) % 40))["a"].max() == 999

    def test_the_refund_of_a_price_is_a_reading(self, read):
        assert read(csv(DAYS, np.resize([99, 0, 198, 99, -99, 0], 120)))["a"].min() == -99

    def test_an_unusual_mark_is_asked_about(self, read):
        with pytest.raises(TsarError, match=r"--missing -5555.*--missing none"):
            read(marked := NOISE.mask(NOISE > 21, -5555))
        assert read(marked, missing=["none"]).min(axis=None) == -5555

    @pytest.mark.parametrize(
        ("attributes", "mark"),
        [({"valid_range": [0.0, 50.0]}, 70), ({"valid_min": 0.0}, -3), ({}, 9.969209968386869e36)],
    )
    def test_netcdf_s_conventions_hold(self, attributes, mark, read, tmp_path):
        values = NOISE.mask(NOISE > 21, mark).to_numpy("f4")
        data = xr.Dataset({"v": (("time", "s"), values, attributes)}, {"time": DAYS.to_numpy()})
        data.to_netcdf(tmp_path / "a.nc", engine="h5netcdf", encoding={"v": {"_FillValue": None}})
        np.testing.assert_allclose(read(tmp_path / "a.nc"), NOISE.mask(NOISE > 21), rtol=1e-6)

    @pytest.mark.filterwarnings("ignore:.*(onsolidated|Zarr)")
    @pytest.mark.parametrize(
        ("zarr_format", "packing"),
        [
            (3, {"dtype": "i2", "scale_factor": 0.0005, "_FillValue": -1, "_Unsigned": "true"}),
            (2, {"dtype": "u2", "scale_factor": 0.01, "add_offset": 3.0, "_FillValue": 0}),
        ],
    )
    def test_packed_stores_give_xarray_s_numbers(self, zarr_format, packing, read, tmp_path):
        data = xr.Dataset({"v": (("time", "s"), NOISE.mask(NOISE > 21))}, {"time": DAYS.to_numpy()})
        data.to_zarr(tmp_path / "packed", zarr_format=zarr_format, encoding={"v": packing})
        np.testing.assert_array_equal(read(tmp_path / "packed"), xr.open_zarr(tmp_path / "packed")["v"])

    def test_subtotals_are_skipped_and_a_series_that_is_only_named_so_is_not(self, read):
        wide = NOISE.set_axis(["N/jam", "N/tea", "S/jam"], axis=1)
        wide = wide.assign(**{"N/Total": wide["N/jam"] + wide["N/tea"], "S/Total": 3.5, "All/All": wide.sum(axis=1)})
        table = wide.reset_index().melt("date", var_name="name", value_name="sales")
        table[["shop", "item"]] = table.pop("name").str.split("/", expand=True)
        assert list(read(table[["date", "shop", "item", "sales"]].to_csv(index=False))) == [
            *wide.columns[:3],
            "S/Total",
        ]

    def test_a_row_that_was_cut_off_within_quotes_loses_its_unfinished_cell(self, read):
        last = read(NOISE.to_csv(lineterminator="\n").rsplit(",", 2)[0] + ',"1').iloc[-1]
        np.testing.assert_array_equal(last, [NOISE.iloc[-1, 0], np.nan, np.nan])

    def test_a_mark_for_inches_opens_no_quotes(self, read):
        table = read('item,2024-01,2024-02,2024-03\nValve,10,11,12\nTV 55" LED,20,21,22')
        assert table.sum().to_dict() == {"Valve": 33, 'TV 55" LED': 63}

    def test_a_refund_in_the_last_row_does_not_look_cut_off(self, read):
        sales = "date,sales\n" + "".join(f"2024-03-0{day},50{day}\n" for day in range(1, 9))
        with pytest.raises(TsarError, match="a new export or copy"):
            read(sales.replace(",5", ",-5") + "2024-03-09,-12")
        with pytest.raises(TsarError, match="a new export or copy"):
            read(sales.replace(",5", ",-5", 2) + "2024-03-09,-12")
        assert read(f"{sales}2024-03-09,-12").iloc[-1, 0] == -12

    def test_a_time_of_day_is_not_taken_for_a_number_that_was_cut_off(self, read):
        with pytest.raises(TsarError, match="9:30:12"):
            read("item;2024-01;2024-02;2024-03\nTea;1;2;3\nRice;4;5;6\nApr 2, 2024;1;9:30:12 AM")

    def test_a_row_that_may_have_been_cut_off_within_a_number_is_refused(self, read):
        with pytest.raises(TsarError, match="a new export or copy"):
            read(NOISE.to_csv(lineterminator="\n")[:-10])

    @pytest.mark.filterwarnings("ignore:Short rows")
    def test_a_short_last_row_keeps_a_number_that_is_as_long_as_the_others(self, read):
        table = "date,a,b\n2024-03-01,51,7\n2024-03-02,{},8\n2024-03-03,54"
        with pytest.raises(TsarError, match="a line break at the file's end"):
            read(table.format(620))
        assert read(table.format(62))["a"].tolist() == [51, 62, 54]

    @pytest.mark.parametrize(("days", "end"), [(19, "0"), (19, "-4"), (19, "52"), (3, "52")])
    def test_a_short_last_row_is_refused_if_its_number_is_shorter_than_the_others(self, read, days, end):
        rows = "".join(f"2024-03-{day:02},5{day:02},7\n" for day in range(20 - days, 20))
        with pytest.raises(TsarError, match="a line break at the file's end"):
            read(f"date,a,b\n{rows}2024-03-20,{end}")

    @pytest.mark.parametrize(
        "text",
        [
            "sku," + ",".join(f"2024-03-0{day}" for day in range(1, 7)) + "\nA,31,32,33,34,35,36\nB,31,32,33,34,35,3",
            "ds,y,unique_id\n2024-03-01,1,North\n2024-03-01,2,South\n2024-03-02,3,North\n2024-03-02,4,Sou",
        ],
    )
    def test_a_last_cell_that_may_be_cut_is_refused_in_any_layout(self, read, text):
        with pytest.raises(TsarError, match="a line break at the file's end"):
            read(text)

    def test_a_row_that_was_cut_within_its_name_adds_no_series(self, read):
        rows = "".join(f"2024-03-0{day},{shop},jam,{day}\n" for day in (1, 2, 3) for shop in "NS")
        with pytest.raises(TsarError, match="a line break at the file's end"):
            read(f"date,shop,item,sales\n{rows}2024-03-04,N")
        assert list(read(f"date,shop,item,sales\n{rows}2024-03-04,N,ja")) == ["N/jam", "S/jam"]

    def test_a_second_header_in_another_order_is_refused(self, read):
        with pytest.raises(TsarError, match="second header"):
            read(NOISE[:60].to_csv() + NOISE[60:][["b", "a", "c"]].to_csv())

    def test_sheets_with_one_header_are_one_table_and_hidden_ones_are_passed_over(self, read, tmp_path):
        with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
            for name, rows in {"Early": NOISE[:50], "Late": NOISE[50:], "Budget": 2 * NOISE}.items():
                rows.to_excel(book, sheet_name=name)
            book.sheets["Budget"].sheet_state = "hidden"
        np.testing.assert_array_equal(read(tmp_path / "a.xlsx"), NOISE)


class TestPlans:
    @pytest.fixture
    def table(self):
        rng = np.random.default_rng(0)
        table = pd.DataFrame({"unique_id": np.repeat(list("abcd"), 120), "ds": np.tile(DAYS, 4)})
        is_on = rng.random(480) < 0.2
        return table.assign(
            y=100 + 100 * is_on + rng.normal(size=480),
            word=np.where(is_on, "flyer", "none"),
            tick=np.where(is_on, 1, np.nan),
        )

    @staticmethod
    def forecast(table, covariate, planned, name="a"):
        past = table[["unique_id", "ds", "y", covariate]]
        days = pd.date_range(DAYS[-1], periods=3)[1:]
        plan = pd.DataFrame({"unique_id": np.repeat([name, *"bcd"], 2), "ds": np.tile(days, 4), covariate: planned * 4})
        return tsar(past, future=2, covariates=[covariate]).forecast(past, plan=plan)["tsar"][:2]

    def test_words_and_names_count_in_any_letter_case(self, table):
        np.testing.assert_allclose(self.forecast(table, "word", ["Flyer ", "NONE"], name="A"), [200, 100], atol=3)

    def test_ones_and_blanks_are_a_flag(self, table):
        np.testing.assert_allclose(self.forecast(table, "tick", [1, np.nan]), [200, 100], atol=3)

    @pytest.mark.parametrize(("covariate", "planned"), [("word", ["flier", "none"]), ("tick", ["yes", "no"])])
    def test_a_word_that_would_count_as_the_usual_one_is_refused(self, covariate, planned, table):
        with pytest.raises(TsarError, match="where the fit saw"):
            self.forecast(table, covariate, planned)

    def test_a_word_that_is_new_is_warned_of(self, table):
        with pytest.warns(TsarWarning, match="is to be 'radio'"):
            self.forecast(table, "word", ["radio", "none"])
