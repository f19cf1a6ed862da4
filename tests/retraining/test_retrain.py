import json
import subprocess
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from kills import killed_at_write
from panels import assert_same_forecast, assert_same_table, planted
from processes import TSAR_DASK, python, running

from tsar_dask import TsarError, __version__, ingest, load_model, retrain, rollback, versions
from tsar_dask.data.location import Location
from tsar_dask.model.saved import versions as versions_module
from tsar_dask.retraining import registry as registry_module
from tsar_dask.retraining import versioning

WHOLE = planted(1200, 4)


class Team:
    """A feed that grows, and the job that retrains on it."""

    def __init__(self, folder, place):
        self.job, self.feed, self.registry, self.rows = (
            folder / "job.toml",
            folder / "feed.parquet",
            f"{place}/registry",
            500,
        )
        self.configure()

    def configure(self, top="", model=""):
        self.job.write_text(
            f'source = "feed.parquet"\nregistry = "{self.registry}"\n{top}\n[model]\npast = 8\nfuture = 4\n{model}'
        )

    def grow(self, spoil=lambda data: data):
        self.rows += 40
        spoil(WHOLE.iloc[: self.rows].copy()).to_parquet(self.feed)

    def run(self, spoil=lambda data: data):
        self.grow(spoil)
        return retrain(self.job)


@pytest.fixture
def team(tmp_path):
    return Team(tmp_path, tmp_path)


@pytest.fixture
def team_anywhere(tmp_path, place):
    return Team(tmp_path, place)


def test_versions_warm_starts_pruning_and_rollback(team_anywhere, cli):
    team = team_anywhere
    team.configure('keep = 3\nfull_search_every = 3\nwindow = "15D"\nforecasts = "out/forecasts.csv"', "rank = 1")
    assert [team.run()["search"] for _ in range(4)] == ["full", "warm", "warm", "full"]
    table = versions(team.registry)
    assert table[["version", "current"]].to_numpy().tolist() == [[2, False], [3, False], [4, True]]
    record = table.iloc[-1]
    assert (record["settings"]["past"], record["package_version"]) == (8, __version__)
    assert pd.Timestamp(record["fitted_end"]) - pd.Timestamp(record["fitted_start"]) == pd.Timedelta(hours=359)
    assert record["fitted_end"] < record["data_end"] == WHOLE.index[team.rows - 1].isoformat()
    assert record["errors"]["tsar"] < record["errors"]["seasonal_naive"]
    assert record["stage_seconds"]["baselines"] > 0
    warm = [load_model(team.registry, version=number) for number in (2, 3)]
    assert_same_table(warm[0].directions, warm[1].directions)
    predicted = cli("predict", team.registry, team.feed, "--level=80", "--level=95").out
    assert (team.job.parent / "out/forecasts.csv").read_text() == predicted

    assert cli("rollback", team.registry).out == "Version 3 is current.\n"
    assert_same_forecast(load_model(team.registry).predict(WHOLE), warm[1].predict(WHOLE))
    assert retrain(team.job)["current"] == 3
    assert [line.split()[1] for line in cli("versions", team.registry).out.splitlines() if "*" in line] == ["3"]
    with pytest.raises(TsarError, match="no version 1"):
        rollback(team.registry, 1)
    assert team.run()["version"] == 5


def test_no_new_data_exits_0_unless_strict_and_the_last_line_is_json(team, cli):
    team.run()
    outcome = cli("retrain", team.job)
    summary = json.loads(outcome.out.splitlines()[-1])
    assert (outcome.code, summary["status"], summary["current"]) == (0, "no_new_data", 1)
    assert cli("retrain", team.job, "--strict").code == 3
    team.configure(model="search_width = 2")
    assert retrain(team.job)["status"] == "published"


def test_the_gate_keeps_the_current_model_against_a_worse_one(team):
    def shuffled_history(data):
        data.iloc[:500] = np.random.default_rng(0).permutation(data.iloc[:500].to_numpy())
        return data

    team.run()
    summary = team.run(shuffled_history)
    assert (summary["status"], summary["current"]) == ("kept", 1)
    assert summary["errors"]["ratio_to_current"] > 1.05
    team.configure("gate = {tolerance = 100}")
    assert retrain(team.job)["status"] == "published"


@pytest.mark.parametrize(
    ("top", "spoil", "status"),
    [
        ("", lambda data: data.iloc[:-40].reindex(data.index).combine_first(data[["s0"]]), "empty"),
        ("", lambda data: data.iloc[:-40].reindex(data.index).ffill(), "stale"),
        ('gate = {max_age = "2D"}', lambda data: data, "stale"),
    ],
)
def test_a_bad_feed_replaces_nothing(top, spoil, status, team):
    team.run()
    team.configure(f'forecasts = "forecasts.csv"\n{top}')
    summary = team.run(spoil)
    assert (summary["status"], summary["current"]) == (status, 1)
    assert not (team.job.parent / "forecasts.csv").exists()


def test_a_new_series_joins_a_warm_start(team):
    team.run()
    assert team.run(lambda data: data.assign(new=data["s0"] * 2))["search"] == "warm"
    assert "new" in load_model(team.registry).series.index


def test_drivers_that_reach_ahead_are_no_empty_feed(team):
    def live(data):
        data.iloc[-4:, 1:] = np.nan
        return data

    team.configure('forecasts = "forecasts.parquet"', "ahead = {s0 = 4}\npredictors = ['s0']")
    assert [team.run(live)["status"] for _ in range(2)] == ["published"] * 2
    assert pd.read_parquet(team.job.parent / "forecasts.parquet")["ds"].max() == WHOLE.index[team.rows - 1]


@pytest.mark.parametrize(
    ("top", "model", "message"),
    [
        ("kepe = 3", "", "no option 'kepe'. Did you mean 'keep'"),
        ("", "regularisation = 1", "no option 'model.regularisation'. Did you mean 'regularization'"),
        ("gate = {tolerence = 1}", "", "Did you mean 'tolerance'"),
        ("keep = 'three'", "", "keep cannot be 'three'"),
        ("window = 'a year'", "", "not a length of time"),
        ("cluster = {scheduler = 'tcp://127.0.0.1:1', workers = 2}", "", "contradict"),
        ("keep = ", "", "not valid TOML"),
    ],
)
def test_a_bad_job_is_refused_before_any_work(top, model, message, team, cli):
    team.configure(top, model)
    outcome = cli("retrain", team.job)
    assert (outcome.code, json.loads(outcome.out)["status"]) == (1, "error")
    assert message in outcome.err
    assert not Location.of(team.registry).children()


def test_a_place_that_holds_something_else_is_no_registry(team):
    ingest(WHOLE, team.registry)
    with pytest.raises(TsarError, match="not a registry"):
        team.run()


def test_after_a_kill_at_any_write_the_current_version_loads_and_the_next_run_succeeds(tmp_path, disk_or_s3):
    team = Team(tmp_path, disk_or_s3)
    team.configure("keep = 1\ngate = {tolerance = 100}")
    team.run()
    for write in range(1, 20, 3):
        current = versions(team.registry)["version"].item()
        team.grow()
        if not killed_at_write(write, "retrain", team.job):
            break
        assert np.isfinite(load_model(team.registry).predict(WHOLE)).all().all()
        assert retrain(team.job)["version"] == current + 1
    assert 5 < write < 19


def test_a_failed_upload_changes_nothing(bucket, s3_server, tmp_path):
    team = Team(tmp_path, bucket)
    team.run()
    for part in ("/per_series", "/log/"):
        s3_server.fault = lambda method, path, part=part: method == "PUT" and part in path and (403, "AccessDenied")
        with pytest.raises(TsarError, match="Cannot write"):
            team.run()
        assert load_model(team.registry).past == 8
    s3_server.fault = None
    assert retrain(team.job)["version"] == 2


def test_a_full_disk_changes_nothing(team):
    team.run()
    team.grow()
    # A limit on the size of files makes the system itself refuse the writes.
    limited = """
import resource, sys
from tsar_dask.cli import main
resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
sys.exit(main(sys.argv[1:]))
"""
    failed = python(limited, "retrain", team.job)
    assert (failed.returncode, "Traceback" in failed.stderr) == (1, False)
    assert "has room" in failed.stderr
    assert load_model(team.registry).past == 8
    assert retrain(team.job)["version"] == 2


def test_runs_at_once_lose_no_version(tmp_path, disk_or_s3):
    team = Team(tmp_path, disk_or_s3)
    team.grow()
    with ExitStack() as stack:
        processes = []
        for rank in range(3):
            team.job = team.job.with_name(f"{rank}.toml")
            team.configure("gate = {tolerance = 100}", f"rank = {rank}")
            processes.append(stack.enter_context(running([TSAR_DASK, "retrain", team.job], stdout=subprocess.PIPE)))
        published = [
            json.loads(process.communicate(timeout=120)[0].splitlines()[-1])["version"] for process in processes
        ]
    assert sorted(published) == versions(team.registry)["version"].tolist() == [1, 2, 3]
    assert [load_model(team.registry, version=version).rank for version in published] == [0, 1, 2]


def test_of_two_writers_who_saw_the_same_state_one_wins(team_anywhere):
    team_anywhere.run()
    registry = registry_module.Registry(Location.of(team_anywhere.registry))
    seen = registry.state()
    assert [registry.publish({"folder": name}, seen, keep=5) for name in ("a", "b")] == [2, None]


@pytest.mark.parametrize("grace", [3600, 0])
def test_a_reader_survives_the_pruning_of_its_version(grace, team, monkeypatch):
    team.configure("keep = 1")
    team.run()
    first = load_model(team.registry)
    load, folders = versions_module.load, Location.of(team.registry) / "versions"

    def overtaken(location):
        monkeypatch.setattr(versions_module, "load", load)
        assert [team.run()["version"] for _ in range(2)] == [2, 3]
        return load(location)

    monkeypatch.setattr(registry_module, "GRACE_SECONDS", grace)
    monkeypatch.setattr(versions_module, "load", overtaken)
    found, last = load_model(team.registry), load_model(team.registry, version=3)
    assert_same_forecast(found.predict(WHOLE), (first if grace else last).predict(WHOLE))
    assert not first.predict(WHOLE).equals(last.predict(WHOLE))
    assert len(folders.children()) == (3 if grace else 2)


def test_the_gate_keeps_a_candidate_out_for_its_intervals_alone(team, monkeypatch):
    team.configure("[gate]\ntolerance = 0.5")
    assert team.run()["loses_to_naive"] is False
    honest = versioning.fit

    def timid(*arguments):
        parameters = honest(*arguments)
        network = parameters.combination.network
        network = replace(network, gap_bias=network.gap_bias + np.log(10))
        return replace(parameters, combination=replace(parameters.combination, network=network))

    monkeypatch.setattr(versioning, "fit", timid)
    summary = team.run()
    assert (summary["status"], summary["current"]) == ("kept", 1)
    assert "pinball loss of the intervals" in summary["reason"]


def test_the_summary_says_when_a_published_model_loses_to_naive(team):
    team.configure(model="rank = 0\nregularization = 1000\nbaseline = {trend = 0, daily = 0, weekly = 0, annual = 0}")
    summary = team.run(lambda data: data.add(10 * np.sin(np.arange(len(data)) * np.pi / 12), axis=0))
    assert (summary["status"], summary["loses_to_naive"]) == ("published", True)
    assert "loses to seasonal naive" in summary["reason"]
