"""Each fault is one row, of its kind, and sound series have none."""

import numpy as np
import pandas as pd
import pytest
from jobs import Nightly
from panels import assert_same_table, long_form, planted

from tsar_dask import TsarError, TsarWarning, anomalies, incidents, ingest, tsar
from tsar_dask.core.incidents.episodes import Timing, goes_on
from tsar_dask.pipeline import incidents as finding

ROWS, FITTED, AT, LENGTH = 24 * 45, 24 * 35, 24 * 38, 30
SOUND = planted(ROWS, 8, gaps=0)
FAULTS = {
    "silent": lambda rows: rows * np.nan,
    "zero": lambda rows: rows * 0,
    "stuck": lambda rows: rows * 0 + rows[0],
    "spike": lambda rows: rows + 40 * (np.arange(len(rows)) == 0),
    "shift": lambda rows: rows + 40,
    "scale": lambda rows: rows * 5,
}


@pytest.fixture(scope="module")
def fitted():
    return tsar(SOUND.iloc[:FITTED], future=24, rank=1)


def spoiled(kind, length=LENGTH, name="s2", at=AT, data=SOUND):
    data, rows = data.copy(), data.index[at : at + length]
    data.loc[rows, name] = FAULTS[kind](data.loc[rows, name].to_numpy())
    return data


@pytest.fixture(scope="module")
def broken():
    data = SOUND
    for number, kind in enumerate(FAULTS):
        data = spoiled(kind, name=f"s{number}", at=AT + 9 * number, data=data)
    return data


@pytest.mark.parametrize("kind", FAULTS)
def test_a_fault_is_one_incident_of_its_kind(fitted, kind):
    (found,) = incidents(fitted, spoiled(kind), start=SOUND.index[FITTED]).itertuples()
    assert (found.unique_id, found.kind) == ("s2", kind)
    assert SOUND.index[AT] <= found.start <= SOUND.index[AT + 6]
    assert found.end == SOUND.index[AT + (LENGTH - 1) * (kind != "spike")]


@pytest.mark.parametrize("kind", [kind for kind in FAULTS if kind != "spike"])
def test_an_open_incident_is_listed_however_long_ago_it_began(fitted, kind):
    (found,) = incidents(fitted, spoiled(kind, ROWS), start=SOUND.index[-1]).itertuples()
    assert (found.kind, found.end) == (kind, SOUND.index[-1])
    assert found.start <= SOUND.index[AT + 6]


@pytest.mark.parametrize("first", [0, FITTED])
def test_a_meter_without_a_row_in_a_long_table_is_silent(fitted, first):
    recent = SOUND.iloc[first:]
    found = incidents(fitted, long_form(recent.drop(columns="s2")))
    assert found[["unique_id", "kind", "end"]].to_numpy().tolist() == [["s2", "silent", SOUND.index[-1]]]
    assert_same_table(found, incidents(fitted, recent.assign(s2=np.nan)))


def test_a_few_chosen_series_say_nothing_of_the_others(fitted):
    with pytest.warns(TsarWarning, match="lacks 6 series"):
        found = incidents(fitted, spoiled("zero")[["s1", "s2"]], start=SOUND.index[FITTED])
    assert found[["unique_id", "kind"]].to_numpy().tolist() == [["s2", "zero"]]


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_series_that_the_model_does_not_know_are_judged_by_their_own_rows(fitted, broken, unit):
    new = broken.iloc[200:].add_prefix("new ") * unit
    found = incidents(fitted, SOUND.join(new).assign(unread=np.nan))
    assert found["unique_id"].tolist() == list(new)[: len(FAULTS)]
    assert found["kind"].tolist() == list(FAULTS)


def test_a_new_shop_keeps_the_hours_of_the_others():
    is_open = (SOUND.index.day_of_week < 5) & (SOUND.index.hour > 7) & (SOUND.index.hour < 20)
    sales = pd.DataFrame(np.random.default_rng(0).poisson(np.outer(is_open, np.full(6, 40))), SOUND.index, dtype=float)
    sales.iloc[:FITTED, 4:] = 0, np.nan
    model = tsar(sales.iloc[:FITTED, :5], future=24, rank=0)
    sales.iloc[:, 4:] *= 1000
    assert incidents(model, sales, start=SOUND.index[FITTED]).empty
    mute, due = sales.copy(), np.flatnonzero(is_open)[-36:-12]
    mute.iloc[due, 0] = np.nan
    assert incidents(model, mute, start=SOUND.index[FITTED])["end"].tolist() == [SOUND.index[due[-1]]]
    sales.iloc[np.flatnonzero(is_open)[-20], 4:] *= 20
    found = incidents(model, sales, start=SOUND.index[FITTED])
    assert found[["unique_id", "kind"]].to_numpy().tolist() == [[4, "spike"], [5, "spike"]]


def test_no_start_depends_on_later_rows(fitted, broken):
    whole = incidents(fitted, broken)[["unique_id", "start"]]
    assert len(whole) >= len(FAULTS)
    for last in broken.index[AT - 1 : AT + 80 : 4]:
        then = incidents(fitted, broken[:last])[["unique_id", "start"]]
        assert then.to_numpy().tolist() == whole[whole["start"] <= last].to_numpy().tolist()


def test_blocks_and_the_order_of_series_change_nothing(fitted, broken, tmp_path, monkeypatch, cli):
    whole = incidents(fitted, broken)
    ingest(broken[broken.columns[::-1]], tmp_path / "store")
    monkeypatch.setattr(finding, "BLOCK_CELLS", ROWS)
    assert_same_table(incidents(fitted, tmp_path / "store"), whole, rtol=1e-5)
    fitted.save(tmp_path / "model")
    lines = cli("incidents", tmp_path / "model", tmp_path / "store").out.splitlines()
    assert (lines[0], len(lines)) == ("unique_id,start,end,kind,score", len(whole) + 1)


def test_a_change_that_all_share_is_no_incident_but_in_one_series_it_is(fitted):
    loadings = fitted.directions.iloc[:, 0] * fitted.series["sigma"]
    wave = np.outer(np.isin(np.arange(ROWS), range(AT, AT + LENGTH)), 9 * loadings / loadings.mean())
    assert incidents(fitted, SOUND + wave, start=SOUND.index[FITTED]).empty
    alone = incidents(fitted, SOUND + wave * (SOUND.columns == "s1"), start=SOUND.index[FITTED])
    assert alone["unique_id"].tolist() == ["s1"]


@pytest.mark.parametrize("factor", [0, -1, 1000])
def test_a_faulty_meter_takes_no_excuse_from_the_others(factor):
    rng = np.random.default_rng(0)
    weather = rng.normal(size=ROWS) + 6 * (np.arange(ROWS) >= AT) * (-1 if factor > 1 else 1)
    data = pd.DataFrame(50 + weather[:, None] + rng.normal(0, 0.2, (ROWS, 6)), SOUND.index)
    model = tsar(data.iloc[:FITTED], future=24, rank=1)
    data.iloc[AT:, 0] *= factor
    assert incidents(model, data, start=data.index[FITTED])["unique_id"].tolist() == [0]


def test_a_glitch_hides_no_later_fault_and_a_routine_is_learned(fitted):
    data = spoiled("spike")
    data.iloc[300, 2] = 1e9
    data.iloc[200::97, 5] += 40
    found = incidents(fitted, data).groupby("unique_id")["start"].agg(list)
    assert found["s2"] == data.index[[300, AT]].tolist()
    assert found["s5"] == data.index[[200, 297]].tolist()


def test_spiky_homes_are_sound():
    rng, times = np.random.default_rng(1), pd.date_range("2024-01-01", periods=960, freq="h")
    homes = pd.DataFrame(rng.lognormal(0, 0.7, (960, 60)), times).add_prefix("m")
    model = tsar(homes.iloc[:720], future=24, rank=0)
    assert len(incidents(model, homes, start=times[720])) <= 0.5e-3 * 240 * 60
    assert len(anomalies(model, homes, threshold=5, start=times[720])) <= 0.5e-3 * 240 * 60


def test_wandering_series_score_low_until_one_jumps():
    rng, times = np.random.default_rng(1), pd.date_range("2024-01-01", periods=2000, freq="5min")
    hosts = pd.DataFrame(40 + rng.normal(0, 0.03, (2000, 20)).cumsum(axis=0), times).add_prefix("h")
    hosts += rng.normal(0, 0.05, hosts.shape)
    hosts.iloc[1800, 3] += 1
    found = anomalies(tsar(hosts.iloc[:1500], 36, 12), hosts, threshold=5, start=times[1500])
    assert found.nlargest(1, "score")[["unique_id", "ds"]].to_numpy().tolist() == [["h3", times[1800]]]
    assert len(found) <= 10


def test_closed_times_slow_items_and_launches_are_sound():
    days, rng = pd.date_range("2023-01-02", periods=500), np.random.default_rng(0)
    sales = pd.DataFrame(rng.poisson(np.outer(days.day_of_week < 4, [0.1, 0.5, 3, 40, 40, 40])), days, dtype=float)
    sales.iloc[:200, 4], sales.iloc[:450, 5] = 0, np.nan
    sales.loc[days.day_of_week >= 4, 3] = np.nan
    with pytest.warns(match="hardly any readings"):
        model = tsar(sales.iloc[:400], future=7, rank=0)
    assert incidents(model, sales, start=days[100]).empty


def test_arguments_are_checked(fitted):
    for wrong in ({"threshold": 0}, {"frame": "xarray"}):
        with pytest.raises(TsarError, match=next(iter(wrong))):
            incidents(fitted, SOUND, **wrong)


@pytest.mark.filterwarnings("ignore:There is no reading of 1 series")
def test_a_job_names_a_dead_meter_until_it_is_mended(tmp_path):
    job = Nightly(tmp_path, SOUND, FITTED, 'metrics = "m.prom"', "future = 24\nrank = 0")
    assert job.run()["incidents"] == {}
    for _ in range(5):
        outcome = job.night(lambda rows: rows.assign(s1=0.0, s4=np.nan))
        said = [each["message"] for each in outcome["alerts"]]
        assert said == ["1 series gave no readings: 's4'.", "1 series read 0: 's1'."]
        assert outcome["incidents"]["zero"]["latest"][0]["end"] is None
    assert 'tsar_dask_incidents{kind="silent"' in (metrics := (tmp_path / "m.prom").read_text())
    assert [line[-3:] for line in metrics.splitlines() if 'kind="s' in line].count("1.0") == 1
    assert job.night()["alerts"] == []


def test_a_job_tells_that_an_incident_has_ended_and_takes_a_refused_night_for_none(tmp_path):
    job = Nightly(tmp_path, SOUND, FITTED, model="future = 24\nrank = 0")
    job.run()
    assert job.night(lambda rows: rows * 1000)["status"] == "suspect"
    outcome = job.night(lambda rows: rows.assign(s1=rows["s1"].where(rows.index.hour > 9)))
    assert [each["message"] for each in outcome["alerts"]] == ["1 series gave no readings: 's1' (ended)."]


def test_a_drift_keeps_no_incident_open_that_the_model_has_lost():
    rng, timing = np.random.default_rng(0), Timing(24 * 35, 168)
    weather = 50 + rng.normal(0, 5, 60).repeat(24) + rng.normal(size=24 * 60)
    for step, is_open in ((4, False), (25, True)):
        assert goes_on(weather - step * (np.arange(24 * 60) >= 24 * 50), 24 * 50, 24 * 59, timing) == is_open


def test_a_job_with_a_short_horizon_scores_its_forecasts(tmp_path):
    job = Nightly(
        tmp_path, SOUND, FITTED, "keep_forecasts = 30\n[alerts]\nmax_wape = 1e-4\nmin_count = 20", "future = 1"
    )
    job.run()
    outcomes = [job.night() for _ in range(3)]
    assert [each["live"]["count"] for each in outcomes] == [8, 16, 24]
    assert "wape" in [each["alert"] for each in outcomes[-1]["alerts"]]


def test_a_job_keeps_a_fault_open_that_its_model_has_learned(tmp_path):
    job = Nightly(tmp_path, SOUND, 24 * 25, "gate = {tolerance = 1e9, rows = 24}", "future = 24\nrank = 0")
    job.run()
    starts = set()
    for rows in (24, 24 * 8, 24 * 8):
        (each,) = job.night(lambda rows: rows.assign(s3=rows["s3"] * 0.4), rows=rows)["incidents"].values()
        starts.add((each["latest"][0]["unique_id"], each["latest"][0]["start"], each["latest"][0]["end"]))
    assert starts == {("s3", SOUND.index[24 * 25].isoformat(), None)}
    assert job.night(rows=48)["incidents"] == {}


def test_a_rise_of_all_series_is_no_incident_though_they_never_moved_together():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(1, 0.05, (ROWS, 20)) * np.geomspace(1, 99, 20), SOUND.index)
    model = tsar(data.iloc[:FITTED], future=24)
    data.iloc[AT:] *= 1.3
    assert incidents(model, data, start=data.index[AT]).empty
