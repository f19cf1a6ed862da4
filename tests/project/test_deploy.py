"""The files in deploy/: checked by their own tools, and their commands run as local processes."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack
from importlib.metadata import distribution
from pathlib import Path

import jsonschema
import pytest
import yaml
from distributed import Security
from panels import planted
from processes import BIN, free_port, running

from tsar_dask import ingest, versions

DEPLOY = Path(__file__).parents[2] / "deploy"
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
DASK_JOB = yaml.safe_load((DEPLOY / "kubernetes/daskjob.yaml").read_text())
PODS = {"retrain": DASK_JOB["spec"]["job"], **DASK_JOB["spec"]["cluster"]["spec"]}
PATH = {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


def check(*command, env=None, **options):
    environment = os.environ | PATH | (env or {})
    finished = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, env=environment, timeout=200, **options
    )
    assert finished.returncode == 0, finished.stdout + finished.stderr
    return finished


@pytest.fixture
def job(bucket, tmp_path):
    """deploy/job.toml, pointed at a bucket that has its store."""
    ingest(planted(), f"{bucket}/series.zarr")
    (tmp_path / "job.toml").write_text((DEPLOY / "job.toml").read_text().replace("s3://forecasts", bucket))
    yield tmp_path / "job.toml"
    assert versions(f"{bucket}/registry")["current"].tolist() == [True]


def test_the_image_is_clean_and_not_root():
    check("hadolint", DEPLOY / "Dockerfile")
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    assert int(re.findall(r"^USER (\d+)", dockerfile, re.M)[-1]) > 0
    assert "retrain" in check(*json.loads(re.search(r"^CMD (.*)", dockerfile, re.M)[1])).stdout


def test_compose_is_valid_publishes_on_loopback_and_holds_no_secret():
    check("check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml")
    assert {port.split(":")[0] for service in COMPOSE.values() for port in service.get("ports", [])} == {"127.0.0.1"}
    keys = [value for service in COMPOSE.values() for name, value in service["environment"].items() if "KEY" in name]
    assert {value[:2] for value in keys} == {"${"}


def test_kubernetes_manifests_are_valid():
    kustomization = yaml.safe_load((DEPLOY / "kustomization.yaml").read_text())
    check("kubernetes-validate", "--strict", *(DEPLOY / name for name in kustomization["resources"]))
    assert all((DEPLOY / name).exists() for each in kustomization["configMapGenerator"] for name in each["files"])


def test_the_dask_job_fits_the_operators_schema_and_is_confined():
    def closed(schema):
        """Kubernetes drops unknown keys in silence, so a typing error must fail here."""
        if not isinstance(schema, dict):
            return schema
        is_object = schema.get("type") == "object" and "properties" in schema
        return {key: closed(value) for key, value in schema.items()} | (
            {"additionalProperties": False} if is_object else {}
        )

    path = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds/daskjob.yaml"
    definition = yaml.safe_load(distribution("dask-kubernetes").locate_file(path).read_text())
    schema = definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"]
    jsonschema.Draft4Validator(closed(schema)).validate(DASK_JOB["spec"])
    for pod in PODS.values():
        assert pod["spec"]["automountServiceAccountToken"] is False
        assert pod["spec"]["securityContext"]["runAsNonRoot"]
        assert set(pod["spec"]["containers"][0]["resources"]["limits"]) == {"cpu", "memory"}


@pytest.mark.parametrize("platform", ["compose", "kubernetes"])
def test_the_containers_commands_retrain(platform, job, bucket, tmp_path):
    port, keys = free_port(), Security.temporary()
    (tmp_path / "tls.pem").write_text(keys.tls_client_key + keys.tls_client_cert)
    here = {
        "tsar-dask-scheduler": "scheduler",
        "$(DASK_WORKER_NAME)": "worker-1",
        "//scheduler": "//127.0.0.1",
        "0.0.0.0": "127.0.0.1",
        "8786": str(port),
        ":8787": ":0",
        "/etc/tsar-dask/job.toml": str(job),
        "'forecasts'": repr(bucket.removeprefix("s3://")),
    }

    def command(name):
        words = COMPOSE[name]["command"] if platform == "compose" else PODS[name]["spec"]["containers"][0]["command"]
        for old, new in here.items():
            words = [word.replace(old, new) for word in words]
        return words

    def environment(name):
        if platform == "compose":
            given = COMPOSE[name]["environment"]
        else:
            given = {each["name"]: each["value"] for each in PODS[name]["spec"]["containers"][0]["env"]}
        dasks = {key: value for key, value in given.items() if key.startswith("DASK")}
        return PATH | {key: str(tmp_path / "tls.pem") if "/" in value else value for key, value in dasks.items()}

    if platform == "compose":
        check(*command("bucket"))
    with ExitStack() as stack:
        stack.enter_context(running(command("scheduler"), environment("scheduler"), cwd=tmp_path))
        stack.enter_context(running([*command("worker"), "--host", "127.0.0.1"], environment("worker"), cwd=tmp_path))
        printed = check(*command("retrain"), env=environment("retrain"), cwd=tmp_path).stdout
        assert json.loads(printed.splitlines()[-1])["status"] == "published"
        stranger = [*command("retrain")[:2], job, "--scheduler", f"tcp://127.0.0.1:{port}"]
        impatient = os.environ | PATH | {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "1s"}
        assert b"does not answer" in subprocess.run(stranger, capture_output=True, env=impatient).stderr


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
def test_the_systemd_units_verify_and_their_command_retrains(job, tmp_path):
    for unit in (DEPLOY / "systemd").iterdir():
        text = unit.read_text().replace("/opt/tsar-dask/bin", str(BIN)).replace("/etc/tsar-dask", str(tmp_path))
        (tmp_path / unit.name).write_text(text)
    assert "tsar-dask" not in check("systemd-analyze", "verify", *tmp_path.glob("tsar-dask.*")).stderr
    check(*shlex.split(re.search(r"ExecStart=(.*)", (tmp_path / "tsar-dask.service").read_text())[1]))


@linux_only
def test_the_slurm_script_retrains_through_stand_ins_for_sbatch_and_scancel(job, tmp_path):
    stand_ins = {
        "sbatch": 'cp "$1" "$0.job"; setsid bash "$0.job" >/dev/null 2>&1 & echo "Submitted batch job $!"',
        "scancel": 'kill -- "-$1" || true',
    }
    for name, script in stand_ins.items():
        (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{script}\n")
        (tmp_path / name).chmod(0o755)
    command = ["bash", DEPLOY / "slurm/retrain.sbatch", job, "--interface", "lo", "--jobs", 1, "--cores", 1]
    printed = check(*command, env={"PATH": f"{tmp_path}{os.pathsep}{PATH['PATH']}"}, cwd=DEPLOY.parent).stdout
    assert json.loads(printed.splitlines()[-1])["status"] == "published"
    worker = (tmp_path / "sbatch.job").read_text()
    assert "#SBATCH --mem=4G" in worker and "tls://127.0.0.1" in worker
    assert not Path(re.search(r"--tls-key (\S+)", worker)[1]).parent.exists()


@linux_only
def test_the_slurm_script_cancels_its_queued_workers_when_it_is_ended(tmp_path):
    for name in ("sbatch", "scancel"):
        (tmp_path / name).write_text('#!/bin/sh\ntouch "$0.called"\necho Submitted batch job 7\n')
        (tmp_path / name).chmod(0o755)
    command = [sys.executable, DEPLOY / "slurm/retrain.py", "job.toml", "--interface=lo", "--jobs=1", "--cores=1"]
    environment = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{PATH['PATH']}"}
    with subprocess.Popen(command, cwd=tmp_path, env=environment, stderr=subprocess.DEVNULL) as script:
        while script.poll() is None and not (tmp_path / "sbatch.called").exists():
            time.sleep(0.1)
        time.sleep(1)  # for it to read the job's number
        script.terminate()
    assert script.returncode == 143 and (tmp_path / "scancel.called").exists()


def test_compose_builds_once_and_pins_a_storage_with_atomic_conditional_writes():
    assert [name for name, service in COMPOSE.items() if "build" in service] == ["bucket"]
    assert tuple(map(int, COMPOSE["storage"]["image"].split(":")[1].split("."))) >= (4, 18)
    assert "-master.telemetry=false" in COMPOSE["storage"]["command"]
