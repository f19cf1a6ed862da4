"""A feed that contradicts the model is refused, and a real surprise is not."""

import shutil

import numpy as np
import pandas as pd
import pytest
from jobs import Nightly
from panels import planted, stored_frame

from tsar_dask import TsarWarning, ingest, monitor, retrain, versions
from tsar_dask.monitoring.mishaps import Window, finding

SIZES = np.array([1, 30, 4, 200, 9, 2, 70, 15, 500, 3, 45, 120])
DATA = (planted(24 * 50, 12) - 8) * SIZES
FIRST = 24 * 40


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    Nightly(folder := tmp_path_factory.mktemp("started"), DATA, FIRST, "keep_forecasts = 9").run()
    return folder


@pytest.fixture
def job(started, tmp_path):
    shutil.copytree(started / "registry", tmp_path / "registry")
    return Nightly(tmp_path, DATA, FIRST, "keep_forecasts = 9")


def like(rows, values):
    return pd.DataFrame(np.asarray(values), rows.index, rows.columns)


def miss(job):
    """Of the latest forecast, as a share of each series' size."""
    forecast = job.published[-1].pivot(index="ds", columns="unique_id", values="tsar")[DATA.columns]
    return np.abs(forecast.to_numpy() / DATA.interpolate().loc[forecast.index].to_numpy() - 1).mean()


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda rows: rows * 1000, "12 of 12 series checked read about"),
        (lambda rows: rows / 4, "times as much"),
        (lambda rows: rows * np.where(SIZES > 100, 0.001, 1), "3 of 12"),
        (lambda rows: rows.mul(np.where(np.arange(24) < 18, 1, 1000), axis=0), "times as much"),
        (lambda rows: rows * 0, "read 0"),
        (lambda rows: -rows, "changed their sign"),
        (lambda rows: like(rows, np.roll(rows, 1, axis=1)), "like other series"),
        (lambda rows: like(rows, rows.iloc[:, ::-1]), "like other series"),
        (lambda rows: like(rows, DATA.shift(9).loc[rows.index]), "hours late"),
        (lambda rows: like(rows, DATA.shift(24).loc[rows.index]), "repeat the readings"),
        (lambda rows: like(rows, rows.bfill().iloc[[0] * 24]), "repeat one value"),
    ],
)
def test_nothing_is_published_or_forecast_from_a_faulty_night(job, spoil, said):
    outcome = job.night(spoil)
    assert (outcome["status"], outcome["current"], outcome["forecasts"]) == ("suspect", 1, None)
    assert said in outcome["reason"]
    assert not job.latest.exists()


@pytest.mark.parametrize(
    "event",
    [
        lambda rows: rows * 1.6,
        lambda rows: rows + 8 * SIZES,
        lambda rows: rows * np.where(np.arange(12) % 2, 1.5, 0.6),
        lambda rows: rows.mul(np.where(np.arange(24) == 23, 1e6, 1), axis=0),
    ],
)
def test_a_heat_wave_or_a_spike_is_no_fault(job, event):
    outcome = job.night(event)
    assert outcome["status"] in ("published", "kept")
    assert outcome["set_aside"] == []


def test_one_series_in_a_new_unit_is_an_alert(job):
    outcome = job.night(lambda rows: rows.assign(s3=rows["s3"] * 1000))
    assert outcome["forecasts"]
    assert [each["message"].endswith("'s3'.") for each in outcome["alerts"] if each["alert"] == "series"] == [True]


def test_a_fault_that_ends_becomes_a_gap_until_it_is_corrected(job):
    job.configure("keep_forecasts = 9\n[gate]\ntolerance = 100")
    assert [job.night(lambda rows: rows * 1000)["status"] for _ in range(2)] == ["suspect"] * 2
    for outcome in (job.night(), job.night()):
        assert outcome["status"] == "published"
        (stretch,) = outcome["set_aside"]
        assert [stretch["start"], stretch["end"]] == [time.isoformat() for time in DATA.index[[FIRST, FIRST + 47]]]
        assert miss(job) < 0.2
    assert versions(job.registry)["set_aside"].notna().tolist() == [False, False, True]
    assert monitor(job.registry, job.store)["wape"].iloc[0] < 0.2
    ingest(DATA.iloc[FIRST : FIRST + 48], job.store, append=True, overwrite=True)
    assert job.night()["set_aside"] == []


def test_a_corrected_night_goes_through(job):
    job.night(lambda rows: rows * 1000)
    ingest(DATA.iloc[: job.rows], job.store, append=True, overwrite=True)
    assert job.run()["forecasts"]


@pytest.mark.parametrize("change", [lambda rows: rows * 1000, lambda rows: like(rows, np.roll(rows, 1, axis=1))])
def test_a_real_change_is_accepted_once(job, change, cli):
    assert [job.night(change)["status"] for _ in range(2)] == ["suspect"] * 2
    assert cli("retrain", job.job, "--strict").code == 3
    assert "was accepted" in cli("retrain", job.job, "--accept").out
    assert versions(job.registry)["version"].tolist() == [1, 2]
    assert {job.night(change)["status"] for _ in range(5)} <= {"published", "kept"}
    assert job.night(lambda rows: change(rows) * 1000)["status"] == "suspect"


def test_a_source_that_is_exported_whole_in_a_new_unit(tmp_path):
    (job := tmp_path / "job.toml").write_text('source = "all.parquet"\nregistry = "r"\nmodel = {future = 6, rank = 1}')
    DATA.iloc[:FIRST].to_parquet(tmp_path / "all.parquet")
    retrain(job)
    (DATA.iloc[: FIRST + 24] * 1000).to_parquet(tmp_path / "all.parquet")
    assert retrain(job)["status"] == "suspect"
    assert retrain(job, accept=True)["status"] == "published"
    assert retrain(job)["status"] == "no_new_data"


def test_daily_counts_with_closed_sundays(tmp_path):
    days, rng = pd.date_range("2024-01-01", periods=150), np.random.default_rng(0)
    sales = pd.DataFrame(rng.poisson(np.outer(days.day_of_week < 6, SIZES / 3)), days).add_prefix("s").astype(float)
    job = Nightly(tmp_path, sales, 135, model="future = 7\nrank = 0\nregularization = 0.1\nadapt = false")
    job.run()
    assert "suspect" not in {job.night(rows=1)["status"] for _ in range(9)}
    assert job.night(lambda rows: rows * 100, rows=1)["status"] == "suspect"


def test_sparse_sales_pass_unless_all_are_zero(tmp_path):
    days = pd.date_range("2024-01-01", periods=150)
    sales = pd.DataFrame(np.random.default_rng(0).poisson(0.6, (150, 24)), days).add_prefix("s").astype(float)
    job = Nightly(tmp_path, sales, 100, model="future = 7\nrank = 0\nregularization = 0.1\nadapt = false")
    job.run()
    outcome = job.night(rows=40)
    assert (outcome["set_aside"], outcome["alerts"]) == ([], [])
    assert "24 of 24 series checked read 0" in job.night(lambda rows: rows * 0, rows=1)["reason"]


def test_a_refused_night_is_not_scored(job):
    job.night()
    before = monitor(job.registry, job.store)
    assert job.night(lambda rows: rows * 10)["status"] == "suspect"
    pd.testing.assert_frame_equal(monitor(job.registry, job.store), before)
    job.run(accept=True)
    assert monitor(job.registry, job.store)["wape"].iloc[0] > 0.5


@pytest.mark.parametrize("unit", [1000, 0.001, -1])
def test_forecasts_that_stay_in_the_old_unit_raise_an_alert_whose_cure_works(tmp_path, unit):
    def alerts(outcome):
        return [each["alert"] for each in outcome["alerts"]]

    job = Nightly(tmp_path, data := planted(200, 4, gaps=0, freq="D"), 180, model="future = 7\nrank = 0")
    job.run()
    assert alerts(job.night(lambda rows: rows * unit, rows=1, accept=True)) == ["unfollowed"]
    assert alerts(job.night(lambda rows: rows * unit, rows=12)) == ["unfollowed"]
    ingest(data.iloc[: job.rows] * unit, job.store, append=True, overwrite=True)
    assert alerts(job.run(accept=True)) == []
    assert job.published[-1]["tsar"].mean() == pytest.approx(unit * data.mean(axis=None), rel=0.2)


@pytest.fixture
def shops(tmp_path):
    """They close on Sundays, and the job has run up to a Wednesday."""
    data = planted(200, 12, gaps=0, freq="D") * SIZES
    data[data.index.day_of_week == 6] = 0.0
    rows = np.flatnonzero(data.index.day_of_week == 3)[-4]
    (job := Nightly(tmp_path, data, rows, "gate = {tolerance = 1e9}", "future = 7\nrank = 0")).run()
    return job


@pytest.mark.parametrize("open_share", [0, 1 / 3])
def test_closed_sundays_excuse_no_zeros_on_a_thursday(shops, open_share):
    assert shops.night(lambda rows: rows * (np.arange(12) < 12 * open_share), rows=1)["status"] == "suspect"
    outcome = shops.night(rows=3)
    assert outcome["status"] == "published"
    assert [each["start"] == each["end"] for each in outcome["set_aside"]] == [True]


def test_the_first_sunday_after_an_accepted_change_is_no_fault(shops):
    shops.night(lambda rows: rows * 1000, rows=1, accept=True)
    assert shops.night(lambda rows: rows * 1000, rows=3)["status"] == "published"


def test_one_accepted_day_of_zeros_excuses_no_later_one(shops):
    shops.night(lambda rows: rows * 0, rows=1, accept=True)
    outcome = shops.night(lambda rows: rows.mul(np.arange(15) < 14, axis=0), rows=15)
    assert outcome["status"] == "suspect"


def test_a_change_can_be_accepted_on_a_closed_day(shops):
    assert "no change to accept" in shops.night(rows=1, accept=True)["reason"]
    assert shops.night(lambda rows: rows * 1000, rows=2)["status"] == "suspect"
    assert shops.night(rows=1)["status"] == "published"
    outcome = shops.run(accept=True)
    assert (outcome["status"], outcome["set_aside"]) == ("published", [])


def test_a_full_day_after_a_closure_is_no_empty_feed(job):
    assert job.night(lambda rows: rows.iloc[-24:], rows=72)["status"] in ("published", "kept")


@pytest.mark.parametrize("spoil", [lambda rows: rows * 10, lambda rows: like(rows, np.roll(rows, 1, axis=1))])
def test_rows_that_are_delivered_again_are_judged_again(job, spoil):
    ingest((again := DATA.iloc[FIRST - 72 : FIRST]) * 1.01, job.store, append=True, overwrite=True)
    assert job.run()["status"] == "no_new_data"
    ingest(spoil(again), job.store, append=True, overwrite=True)
    assert (outcome := job.run())["status"] == "suspect"
    assert outcome["forecasts"] is None
    (stretch,) = job.night()["set_aside"]
    assert [stretch["start"], stretch["end"]] == [time.isoformat() for time in again.index[[0, -1]]]
    assert miss(job) < 0.2


@pytest.mark.parametrize("unit", [1000, 0.001])
def test_a_relapse_to_the_old_unit_is_a_fault(tmp_path, unit):
    job = Nightly(tmp_path, planted(200, 6, gaps=0, freq="D"), 180, "gate = {tolerance = 1e9}", "future = 3\nrank = 0")
    job.run()
    job.night(lambda rows: rows * unit, rows=1, accept=True)
    outcome = job.night(lambda rows: rows * unit, rows=9)
    assert (outcome["status"], outcome["set_aside"]) == ("published", [])
    assert job.night(rows=1)["status"] == "suspect"


def test_a_few_closed_sites_are_an_alert(job):
    outcome = job.night(lambda rows: rows.assign(s1=0.0, s5=0.0, s8=0.0))
    assert outcome["forecasts"]
    assert {each["unique_id"] for each in outcome["incidents"]["zero"]["latest"]} == {"s1", "s5", "s8"}


def test_earlier_faults_stay_gaps_when_the_whole_past_is_converted(job):
    job.configure("[gate]\ntolerance = 100")
    job.night(lambda rows: like(rows, np.roll(rows, 1, axis=1)))
    before = job.night()["set_aside"]
    ingest(stored_frame(job.store) * 1000, job.store, append=True, overwrite=True)
    assert job.run(accept=True)["set_aside"] == before != []
    assert job.night(lambda rows: rows * 1000)["set_aside"] == before


def test_a_feed_that_ends_in_an_empty_row_for_tomorrow(tmp_path):
    def with_tomorrow(rows):
        return pd.concat([rows, rows.iloc[-1:].shift(freq="D") * np.nan])

    job = Nightly(tmp_path, data := planted(200, 6, gaps=0, freq="D"), 180, "gate = {tolerance = 100}", "future = 3")
    ingest(with_tomorrow(data.iloc[:180]), job.store, append=True)
    with pytest.warns(TsarWarning, match="dated but empty"):
        job.run()
        assert [job.night(with_tomorrow, rows=1)["status"] for _ in range(2)] == ["published"] * 2
    assert [job.night(lambda rows: with_tomorrow(rows * 10), rows=1)["status"] for _ in range(2)] == ["suspect"] * 2
    ingest(data.iloc[: job.rows], job.store, append=True, overwrite=True)
    with pytest.warns(TsarWarning, match="dated but empty"):
        assert job.run()["status"] == "published"
    outcome = job.night(lambda rows: with_tomorrow(rows * np.nan), rows=1)
    assert outcome["status"] == "empty"
    assert "min_observed" not in outcome["reason"]  # no value of it would help
    with pytest.warns(TsarWarning, match="dated but empty"):
        assert job.night(with_tomorrow, rows=1)["status"] == "published"


def test_one_sale_of_a_rare_item_is_no_new_unit(tmp_path):
    data = planted(200, 7, gaps=0, freq="D").assign(s3=0.0)
    data.iloc[[20, 70, 120, 165, 180], 3] = 1, 1, 1, 1, 2
    job = Nightly(tmp_path, data, 180, model="future = 3\nrank = 0\nregularization = 0.1")
    job.run()
    assert job.night(rows=1)["forecasts"]


def one_day(spoil, earlier=30, seed=0):
    """Return the finding on twelve series that work by day, under clouds that all share."""
    rng, hours = np.random.default_rng(seed), np.arange(24)
    baseline = np.linspace(50, 200, 12)[:, None, None] * np.tile((hours >= 7) & (hours < 19), (earlier + 1, 1))
    values = spoil(baseline * rng.normal(1, 0.05, baseline.shape), rng)
    window = Window(values[:, 0], baseline[:, 0], values[:, 1:], baseline[:, 1:], baseline.std(axis=(1, 2)), 24)
    return (found := finding(window)) and found.what


def in_the_last_day(change):
    return lambda values, rng: np.concatenate([change(values[:, :1]), values[:, 1:]], axis=1)


def test_a_flipped_sign_shows_through_clouds():
    def cloudy(values, rng):
        return values * rng.uniform(0.15, 1.85, (values.shape[1], 1))

    for seed in range(5):
        assert one_day(cloudy, seed=seed) is None
        found = one_day(lambda values, rng: in_the_last_day(np.negative)(cloudy(values, rng), rng), seed=seed)
        assert found == "have changed their sign"


def test_a_profile_that_all_share_hides_no_shuffle():
    assert one_day(in_the_last_day(lambda day: day[::-1])) == "read like other series do"


@pytest.mark.parametrize(("earlier", "said"), [(4, None), (30, "read like other series do")])
def test_two_series_count_against_the_feed_only_after_a_week(earlier, said):
    swapped = in_the_last_day(lambda day: day[[11, *range(1, 11), 0]])
    assert one_day(swapped, earlier) == said


def test_a_price_that_falls_to_nothing_for_some_hours_is_no_new_unit():
    rng, hours = np.random.default_rng(0), np.arange(24)
    baseline = np.tile(31 - 6 * np.cos((hours - 2) * np.pi / 12), (1, 36, 1))
    values = baseline + rng.normal(0, 4, (1, 36, 1)) + rng.normal(0, 3, baseline.shape)

    def found(day):
        return finding(Window(day[None], baseline[:, 0], values[:, 1:], baseline[:, 1:], np.array([6.0]), 24))

    assert found(np.where(hours < 15, rng.normal(0, 2, 24), values[0, 0])) is None
    assert "0.001" in found(values[0, 1] * rng.normal(0.0011, 0.00005, 24)).what


def test_the_nights_of_solar_meters_are_no_stale_feed(tmp_path):
    times, rng = pd.date_range("2024-03-01", periods=96 * 20, freq="15min"), np.random.default_rng(0)
    sun = np.sin((np.arange(len(times)) % 96 - 24) * np.pi / 48).clip(0).round(6)
    roofs = pd.DataFrame(sun[:, None] * rng.uniform(4, 5, (len(times), 4)), times).add_prefix("s")
    job = Nightly(tmp_path, roofs, 96 * 16 + 20, model="future = 4\nrank = 0")
    job.run()
    assert job.night(rows=96)["forecasts"]
    assert job.night(lambda rows: rows * 0, rows=96)["status"] == "stale"
