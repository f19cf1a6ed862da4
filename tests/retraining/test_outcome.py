"""The outcome of a run tells all that happened."""

import json

import pytest
from jobs import Nightly
from panels import planted

from tsar_dask import TsarError, versions
from tsar_dask.retraining import retrain, versioning

DATA = planted(500, 3)


def test_a_run_that_published_and_then_failed_says_both(tmp_path, cli):
    job = Nightly(tmp_path, DATA, 400, 'ids = ["nobody"]\nmetrics = "tsar.prom"')
    ended = cli("retrain", job.job)
    outcome = json.loads(ended.out.splitlines()[-1])
    assert (ended.code, outcome["status"], outcome["version"], outcome["forecasts"]) == (1, "error", 1, None)
    assert 'status="error"} 1.0' in (tmp_path / "tsar.prom").read_text()
    job.configure('ids = ["nobody"]\n[gate]\ntolerance = 100')
    with pytest.raises(TsarError, match=r"Published version 2\. .*Then the run failed\. ids names unknown series"):
        job.night()


@pytest.mark.parametrize("error", [TsarError("No fonts."), ZeroDivisionError()])
def test_a_report_that_cannot_be_made_stops_nothing(error, tmp_path, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr(versioning, "page", fail)
    job = Nightly(tmp_path, DATA, 400, "report = true")
    outcome = job.run()
    assert (outcome["status"], outcome["report"], job.latest.exists()) == ("published", None, True)
    assert outcome["problems"][0].startswith("The report could not be made")
    assert outcome["problems"][0] in outcome["reason"]
    assert versions(job.registry)["report"].isna().all()


def test_a_fault_in_the_check_of_an_accepted_change_stops_no_forecast(tmp_path, monkeypatch):
    monkeypatch.setattr(retrain, "unfollowed", lambda *_: 1 / 0)
    outcome = (job := Nightly(tmp_path, DATA, 400)).run()
    assert (outcome["status"], job.latest.exists()) == ("published", True)
    assert "ZeroDivisionError" in outcome["problems"][0]


def test_metrics_never_replace_an_input(tmp_path):
    job = Nightly(tmp_path, DATA, 400, 'metrics = "job.toml"')
    with pytest.raises(TsarError, match="is an input"):
        job.run()
    assert "[model]" in job.job.read_text()
