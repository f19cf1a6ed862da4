"""Kept forecasts, their scores, and the alerts that those raise."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from jobs import Nightly
from panels import assert_close, assert_same_table, planted
from prometheus_client.parser import text_string_to_metric_families

from tsar_dask import TsarError, TsarWarning, monitor, report
from tsar_dask.monitoring import archive

DATA = planted(24 * 40, 4, gaps=0, tz="Europe/Berlin", start="2024-03-01")  # with a change of the clocks
FIRST = 24 * 28


@pytest.fixture(scope="module")
def week(tmp_path_factory):
    job = Nightly(tmp_path_factory.mktemp("week"), DATA, FIRST, 'keep_forecasts = "30D"')
    job.outcomes = [job.run(), *(job.night() for _ in range(7))]
    return job


def cells(job, data=DATA):
    """Join the published files to the readings, as a user would."""
    table, readings = pd.concat(job.published), data.iloc[: job.rows]
    unit = readings.iloc[FIRST - 192 : FIRST].diff(24).abs().mean()
    for name, values in {"y": readings, "naive": readings.shift(24)}.items():
        table = table.merge(values.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name=name))
    clock = table["ds"].dt.tz_localize(None).dt.normalize()
    horizon = (table["ds"] - table["cutoff"]) // pd.Timedelta(hours=1)
    week = clock - pd.to_timedelta(clock.dt.day_of_week, "D")
    return table.assign(unit=table["unique_id"].map(unit), horizon=horizon, week=week, series=table["unique_id"])


def scores(rows, model="tsar"):
    errors = rows[model] - rows["y"]
    return [errors.abs().sum() / rows["y"].sum(), errors.sum() / rows["y"].sum(), (errors.abs() / rows["unit"]).mean()]


@pytest.mark.parametrize("by", [[], ["series"], ["horizon"], ["week"], ["cutoff"], ["series", "week"]])
def test_the_figures_are_those_of_the_published_files(week, by):
    table, joined = monitor(week.registry, week.store, by), cells(week)
    parts = [rows for _, rows in joined.groupby(by)] if by else [joined]
    ours, naive = (table[table["model"] == name] for name in ("tsar", "seasonal_naive"))
    assert_close(ours[["wape", "bias", "mase"]], [scores(rows) for rows in parts])
    assert_close(naive[["wape", "bias", "mase"]], [scores(rows, "naive") for rows in parts])
    assert_close(
        ours["coverage-80"], [rows["y"].between(rows["tsar-lo-80"], rows["tsar-hi-80"]).mean() for rows in parts]
    )
    assert ours["count"].tolist() == list(map(len, parts))
    for key in by:
        assert ours[key.replace("series", "unique_id")].tolist() == [rows[key].iloc[0] for rows in parts]


def test_groups_pool_their_series_and_the_command_gives_the_same(week, cli):
    table = monitor(week.registry, DATA.iloc[: week.rows], groups={"b": ["s0", "s2"], "a": ["s2"]}).query(
        "model == 'tsar'"
    )
    assert table["group"].tolist() == ["b", "a"]
    assert_close(table[["wape", "bias", "mase"]].iloc[0], scores(cells(week).query("series in ['s0', 's2']")))
    printed = pd.read_csv(io.StringIO(cli("monitor", week.registry, week.store, "--group", "a", "s2").out))
    assert printed["wape"].iloc[0] == pytest.approx(table["wape"].iloc[1])


def test_a_run_reports_the_latest_rows(week):
    assert week.outcomes[0]["live"] is None
    live = json.loads(json.dumps(week.outcomes[-1], allow_nan=False))["live"]
    since = DATA.index[week.rows - week.rows // 10]
    assert (live["since"], live["count"]) == (since.isoformat(), 4 * (week.rows // 10))
    assert live["wape"] == pytest.approx(scores(cells(week).query("ds >= @since"))[0])
    assert live["wape"] == pytest.approx(monitor(week.registry, week.store, start=since)["wape"].iloc[0])


def test_gaps_are_not_scored_and_an_overflow_is_counted_apart(week):
    data = DATA.iloc[: week.rows].copy()
    data.iloc[-3:, 0], data.iloc[-1, 1] = np.nan, 2.0**31
    table = monitor(week.registry, data[["s1", "s0"]], "series").query("model == 'tsar'")
    assert table[["unique_id", "count", "wild"]].to_numpy().tolist() == [["s0", 165, 0], ["s1", 167, 1]]
    assert (table["wape"] < 0.1).all()


def test_the_report_shows_them_over_time(week, tmp_path):
    report(week.registry, week.store, tmp_path / "report.html")
    page = " ".join((tmp_path / "report.html").read_text(encoding="utf-8").split())
    assert f"7 published forecasts have met readings. The WAPE is <strong>{scores(cells(week))[0]:.1%}" in page


def test_what_cannot_be_scored_is_an_error(week, tmp_path):
    with pytest.raises(TsarError, match="no reading yet"):
        monitor(week.registry, DATA.iloc[:FIRST])
    with pytest.raises(TsarError, match="earlier start"):
        monitor(week.registry, week.store, start="2030-01-01")
    with pytest.raises(TsarError, match="needs groups"):
        monitor(week.registry, week.store, "group")
    (job := Nightly(tmp_path, DATA, FIRST)).run()
    with pytest.raises(TsarError, match="Set keep_forecasts"):
        monitor(job.registry, job.store)


@pytest.mark.parametrize(("kept", "count"), [('"2D"', 3), ("2", 2)])
def test_forecasts_are_kept_for_the_stated_time_and_a_rerun_replaces_its_own(kept, count, tmp_path):
    job = Nightly(tmp_path, DATA, FIRST, f"keep_forecasts = {kept}")
    for _ in range(4):
        job.night()
    assert job.run()["status"] == "no_new_data"
    assert len(list(Path(job.registry, "forecasts").iterdir())) == 2 * count
    assert monitor(job.registry, job.store)["count"].iloc[0] == (count - 1) * 24 * 4


def test_many_parts_on_object_storage_give_the_same(tmp_path, bucket, week, monkeypatch):
    monkeypatch.setattr(archive, "PART_SERIES", 3)
    job = Nightly(tmp_path, DATA, FIRST, 'keep_forecasts = "30D"', place=bucket)
    job.run()
    data = DATA.iloc[: FIRST + 24]
    expected = monitor(week.registry, data, "series")
    assert_same_table(
        monitor(job.registry, data, "series").drop(columns="model").dropna(), expected.drop(columns="model").dropna()
    )


def test_totals_are_scored_as_totals(tmp_path):
    job = Nightly(tmp_path, DATA, FIRST, 'keep_forecasts = 5\ngroups = {pair = ["s0", "s1"]}')
    job.run()
    job.night()
    table = monitor(job.registry, job.store, "series")
    assert table["unique_id"].tolist() == ["pair"] * 2
    assert_close(
        table[["wape", "bias", "mase"]].iloc[0], scores(cells(job, (DATA["s0"] + DATA["s1"]).to_frame("pair")))
    )


def test_a_total_is_scored_without_a_member_that_has_ended(tmp_path):
    data = DATA.assign(s1=DATA["s1"].iloc[: FIRST - 30])
    job = Nightly(tmp_path, data, FIRST, 'keep_forecasts = 5\ngroups = {pair = ["s0", "s1"]}')
    with pytest.warns(TsarWarning, match="no reading of"):
        job.run()
    job.rows += 24
    table = monitor(job.registry, data)
    assert table["wape"].iloc[0] == pytest.approx(scores(cells(job, data[["s0"]].set_axis(["pair"], axis=1)))[0])


def test_a_damaged_forecast_is_named_and_stops_no_run(tmp_path):
    job = Nightly(tmp_path, DATA, FIRST, "keep_forecasts = 5")
    job.run()
    next(Path(job.registry).glob("forecasts/*/*.parquet")).write_bytes(b"PAR1")
    outcome = job.night()
    assert (outcome["status"], outcome["live"], bool(outcome["forecasts"])) == ("published", None, True)
    assert "is missing or damaged. Delete" in outcome["problems"][0]


def test_a_miss_raises_alerts_and_prometheus_reads_them(tmp_path):
    top = 'keep_forecasts = 5\nmetrics = "tsar.prom"\n[alerts]\nrows = 24\nmin_count = 50\nmax_wape = 0.15'
    job = Nightly(tmp_path, DATA, FIRST, top)
    job.run()
    assert job.night()["alerts"] == []
    outcome = job.night(lambda rows: rows * 1.4)
    assert {each["alert"] for each in outcome["alerts"]} == {"wape", "bias", "coverage"}
    families = text_string_to_metric_families((tmp_path / "tsar.prom").read_text())
    samples = [sample for family in families for sample in family.samples]
    values = {
        (each.name, *(each.labels[key] for key in each.labels if key != "registry")): each.value for each in samples
    }
    assert values["tsar_dask_live_wape", "tsar"] == outcome["live"]["wape"]
    assert [values["tsar_dask_alert", name] for name in ("bias", "naive")] == [1, 0]
    assert values["tsar_dask_status", outcome["status"]] == 1
