import re
import subprocess
import sys
from pathlib import Path

import pytest
from processes import python

ROOT = Path(__file__).parents[2]


def output(script, *arguments):
    command = [sys.executable, ROOT / "examples" / script, *arguments]
    finished = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert finished.returncode == 0, finished.stderr
    assert not re.search(r"\b(nan|inf)\b", finished.stdout, re.IGNORECASE), finished.stdout
    return finished.stdout


def test_first_forecast():
    assert "tsar-hi-95" in output("first_forecast.py")


def test_cluster_from_s3(bucket):
    assert "2025-03-02 00:00:00" in output("cluster_from_s3.py", f"{bucket}/example")


@pytest.mark.parametrize(
    ("script", "better"),
    [("known_ahead.py", 1), ("promotions.py", 1), ("load_and_temperature.py", 1), ("imputation.py", 0)],
)
def test_the_example_shows_its_gain(script, better):
    errors = [float(error) for error in re.findall(r"MSE ([\d.]+)", output(script))]
    assert errors[better] < 0.5 * errors[1 - better]


def test_feeder_peak():
    assert re.search(r"total.*feeder A.*chance that feeder B passes \d+ is \d+%", output("feeder_peak.py"), re.DOTALL)


def test_order_quantities():
    (units, served), (added_units, _) = re.findall(
        r"order (\d+) units, enough for (\d+)%", output("order_quantities.py")
    )
    assert int(served) >= 92
    assert int(added_units) > 1.3 * int(units)


def test_till_lines():
    printed = output("till_lines.py")
    assert re.search(r"High Street/bread +live +Sun\n", printed)
    assert re.search(r"Station/picnic box +new", printed)


def test_the_faulty_meters_are_found():
    assert set(re.findall(r"meter \d+", output("faulty_meter.py"))) == {"meter 1", "meter 2", "meter 3"}


def test_scheduled_retraining():
    assert re.search(r"version 1\.\n.*version 2\.\n.*no new data", output("scheduled_retraining.py"))


def test_a_model_served_from_mlflow_forecasts_as_it_does_itself():
    assert float(re.search(r"own forecast: (\S+)", output("mlflow_serving.py"))[1]) < 1e-5


def test_the_tutorial_runs(tmp_path):
    code = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs/tutorial.md").read_text("utf-8"), re.DOTALL))
    checks = "assert errors['tsar'] < errors['seasonal_naive']; assert live['wape'].is_monotonic_increasing"
    finished = python(f"{code}\n{checks}", cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr


def test_the_demo_beats_seasonal_naive(tmp_path):
    errors = dict(
        re.findall(r"^  (\w+) +(\d\.\d+)$", output("demo.py", "--folder", tmp_path, "--since", "2025-01-01"), re.M)
    )
    assert float(errors["tsar"]) < float(errors["seasonal_naive"])
    assert (tmp_path / "forecast.png").read_bytes().startswith(b"\x89PNG")
