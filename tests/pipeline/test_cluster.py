"""Real clusters: `dask scheduler` and `dask worker` as processes of their own."""

import json
import logging
import os
import pickle
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import psutil
import pytest
from distributed import Client, LocalCluster
from panels import (
    assert_same_forecast,
    assert_same_table,
    planted,
    stored_frame,
)
from processes import TSAR_DASK, Cluster, free_port, python, running, wait_until

from tsar_dask import TsarError, backtest, impute, incidents, ingest, retrain, tsar

pytestmark = pytest.mark.xdist_group("cluster")

STAGES = ["baselines", "directions", "factors", "kernel", "search", "calibration", "model"]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with (
        Cluster(tmp_path_factory.mktemp("cluster")) as cluster,
        Client(cluster.address, set_as_default=False) as client,
    ):
        cluster.client, cluster.workers = client, [cluster.add_worker() for _ in range(2)]
        client.wait_for_workers(2)
        yield cluster


@contextmanager
def on_progress(react):
    handler, logger = logging.Handler(), logging.getLogger("tsar_dask")
    handler.emit = lambda record: react(getattr(record, "stage", None))
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(logging.NOTSET)


def is_idle(client):
    return not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


def test_two_fits_share_a_cluster_match_local_ones_and_leave_nothing(cluster, data, model, tmp_path):
    ingest(data, tmp_path / "store")
    paper = {"method": "paper", "search_origins": 20}
    with ThreadPoolExecutor() as pool:
        from_store = pool.submit(tsar, tmp_path / "store", 12, 6, client=cluster.address)
        from_frame = pool.submit(tsar, data, 4, 2, client=cluster.client, **paper)
    assert_same_forecast(from_store.result().predict(data), model.predict(data), 1e-8)
    assert_same_forecast(from_frame.result().predict(data), tsar(data, 4, 2, **paper).predict(data), 1e-8)
    wait_until(lambda: is_idle(cluster.client))


def test_the_active_client_gets_named_tasks_and_no_bulk_data(cluster, monkeypatch):
    data, sizes, get = planted(40_000, 8), [], Client.get

    def measuring(self, graph, *keys, **options):
        sizes.append(len(pickle.dumps(graph)))
        return get(self, graph, *keys, **options)

    monkeypatch.setattr(Client, "get", measuring)
    with Client(cluster.address) as client:
        tsar(data, 4, 2, rank=1)
        assert set(STAGES) <= set(client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes)))
    assert 0 < max(sizes) < data.to_numpy().nbytes / 20


def test_backtest_and_impute_match_their_local_runs(cluster, data, model, tmp_path):
    tables = [backtest(data, 6, 3, origins=8, refit_every=4, client=client) for client in (None, cluster.client)]
    assert tables[0]["mse"].to_numpy() == pytest.approx(tables[1]["mse"].to_numpy())
    broken = data.assign(s1=data["s1"].iloc[:-30])
    assert_same_table(incidents(model, broken, client=cluster.client), incidents(model, broken))
    impute(model, data, tmp_path / "here")
    impute(model, data, tmp_path / "there", client=cluster.client)
    assert_same_forecast(stored_frame(tmp_path / "there"), stored_frame(tmp_path / "here"), 1e-8)


@pytest.mark.parametrize(("source", "stages"), [("store", STAGES), ("frame", ["baselines"]), ("frame", ["search"])])
def test_workers_may_die_and_join_at_any_stage(source, stages, cluster, data, model, tmp_path):
    ingest(data, tmp_path / "store")
    pending = set(stages)

    def replace_a_worker(stage):
        if stage in pending:
            pending.remove(stage)
            cluster.workers.pop(0).kill()
            cluster.workers.append(cluster.add_worker())

    with on_progress(replace_a_worker):
        fitted = tsar(tmp_path / "store" if source == "store" else data, 12, 6, client=cluster.client)
    assert not pending
    assert_same_forecast(fitted.predict(data), model.predict(data), 1e-6)
    cluster.client.wait_for_workers(2)


def test_an_interrupt_cancels_the_tasks(cluster, data):
    def interrupt(stage):
        if stage == "search":
            raise KeyboardInterrupt

    with on_progress(interrupt), pytest.raises(KeyboardInterrupt):
        tsar(data, 12, 6, client=cluster.client)
    wait_until(lambda: is_idle(cluster.client))


@pytest.mark.skipif(not os.path.exists("/proc/self/cwd"), reason="needs a path that differs between processes")
def test_a_path_that_workers_cannot_see(cluster, data, model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ingest(data, "store")
    with pytest.raises(TsarError, match="worker cannot see the store"):
        tsar("/proc/self/cwd/store", 4, 2, client=cluster.client)
    with pytest.raises(TsarError, match="worker cannot see"):
        impute(model, data, "/proc/self/cwd/filled", client=cluster.client)
    assert not (tmp_path / "filled").exists()


@pytest.mark.parametrize(
    ("code", "message"),
    [("raise ImportError", "does not have the package"), ("__version__ = '0.0'", "has tsar-dask version 0.0")],
)
def test_a_worker_without_this_release(code, message, cluster, data, tmp_path):
    (tmp_path / "tsar_dask.py").write_text(code)
    worker = cluster.add_worker(env={"PYTHONPATH": str(tmp_path)})
    cluster.client.wait_for_workers(3)
    with pytest.raises(TsarError, match=message):
        tsar(data, 4, 2, client=cluster.client)
    worker.kill()
    wait_until(lambda: len(cluster.client.nthreads()) == 2)


def test_a_cluster_of_another_python_is_sent_no_code(cluster, data, monkeypatch):
    monkeypatch.setattr("tsar_dask.pipeline.link.PYTHON", "3.4")
    monkeypatch.setattr("tsar_dask.pipeline.link.Link._await_workers", None)  # which would be the first to send some
    with pytest.raises(TsarError, match=r"The scheduler runs Python 3.\d+, and this program 3.4"):
        tsar(data, 4, 2, client=cluster.client)


def test_a_worker_may_die_while_data_is_sent_to_it(cluster, data, model):
    def die_on_data(dask_worker):
        dask_worker.handlers["update_data"] = lambda **_: os._exit(1)

    cluster.client.run(die_on_data, workers=list(cluster.client.nthreads())[:1])
    assert_same_forecast(tsar(data, 12, 6, client=cluster.client).predict(data), model.predict(data), 1e-6)
    cluster.workers = [worker for worker in cluster.workers if worker.poll() is None]
    assert len(cluster.workers) == 1
    cluster.workers.append(cluster.add_worker())
    cluster.client.wait_for_workers(2)


def test_the_workers_keep_their_blas_threads(cluster, data):
    def blas_threads(count=None):
        import scipy.linalg  # noqa: F401
        from threadpoolctl import threadpool_info, threadpool_limits

        threadpool_limits(count, "blas")
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    cluster.client.run(blas_threads, 2)
    tsar(data, 4, 2, client=cluster.client)
    assert list(cluster.client.run(blas_threads).values()) == [{2}, {2}]


def test_an_adaptive_cluster_starts_from_no_worker(data, model):
    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, **options) as local, Client(local, set_as_default=False) as client:
        local.adapt(minimum=0, maximum=1)
        assert_same_forecast(tsar(data, 12, 6, client=client).predict(data), model.predict(data), 1e-6)


@pytest.mark.parametrize(
    ("victim", "fate", "message"),
    [
        ("worker", signal.SIGTERM, "No worker has been at"),
        ("scheduler", signal.SIGKILL, "scheduler at .* has gone"),
        ("scheduler", signal.SIGSTOP, "scheduler at .* has not answered"),
    ],
)
def test_a_fit_ends_with_one_error_when_its_cluster_does(victim, fate, message, data, tmp_path):
    ingest(data, tmp_path / "store")
    (tmp_path / "job.toml").write_text('source = "store"\nregistry = "r"\nmodel = {past = 12, future = 6}')
    impatient = """
import sys
from tsar_dask.cli import main
from tsar_dask.pipeline import cluster, link
cluster.FIRST_WORKER_SECONDS = link.SILENCE_SECONDS = cluster.CONNECT_SECONDS = 3
sys.exit(main(sys.argv[1:]))
"""
    with Cluster(tmp_path) as doomed:
        processes = {"worker": doomed.add_worker(), "scheduler": doomed.scheduler}
        with Client(doomed.address, set_as_default=False) as client:
            client.wait_for_workers(1)
        command = [sys.executable, "-c", impatient, "retrain", "job.toml", "--scheduler", doomed.address]
        with running(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as job:
            job.stderr.readline()
            processes[victim].send_signal(fate)
            out, err = job.communicate(timeout=100)
    assert re.search(message, json.loads(out)["reason"])
    assert (job.returncode, "Traceback" in err) == (1, False), err


def test_fits_may_run_inside_tasks_that_take_every_thread(cluster, data):
    def fit(frame, client):
        from distributed import worker_client

        from tsar_dask import tsar

        if client == "seceded":
            with worker_client():
                return tsar(frame, 4, 2, rank=1, regularization=1)
        return tsar(frame, 4, 2, rank=1, regularization=1, client=client)

    expected = tsar(data, 4, 2, rank=1, regularization=1).predict(data)
    clients = [None, None, cluster.address, cluster.address, "seceded"]
    for future in cluster.client.map(fit, [data] * len(clients), clients, pure=False):
        assert_same_forecast(future.result(timeout=100).predict(data), expected, 1e-8)


def test_a_thread_that_a_task_has_started_fits_or_says_what_it_waits_for(data, tmp_path):
    def in_a_thread(address, secedes=False):
        from concurrent.futures import ThreadPoolExecutor

        import distributed

        from tsar_dask.pipeline import cluster

        cluster.FIRST_WORKER_SECONDS = 60 if secedes else 2
        distributed.get_client()
        if secedes:
            distributed.secede()
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(tsar, data, 4, 2, rank=1, regularization=1, client=address).result().future

    with Cluster(tmp_path) as small, Client(small.address, set_as_default=False) as client:
        small.add_worker()
        assert client.submit(in_a_thread, None).result(timeout=100) == 2
        with pytest.raises(TsarError, match=r"call distributed\.secede\(\) in that task"):
            client.submit(in_a_thread, small.address).result(timeout=100)
        assert client.submit(in_a_thread, small.address, True).result(timeout=100) == 2


def test_a_task_cannot_start_workers_of_its_own(cluster, data, tmp_path):
    ingest(data, tmp_path / "store")
    (job := tmp_path / "job.toml").write_text('source="store"\nregistry="r"\nmodel={future=2}\ncluster={workers=1}')
    with pytest.raises(TsarError, match="Drop workers"):
        cluster.client.submit(retrain, job).result(timeout=100)


def test_a_forked_process_fits_after_its_parent_has(cluster, tmp_path):
    ingest(planted(), tmp_path / "store")
    script = """
import multiprocessing, sys
from distributed import Client
from tsar_dask import TsarError, tsar

def fit(data, client=None):
    try:
        print(tsar(data, 4, 2, rank=1, regularization=1, client=client).future, flush=True)
    except TsarError as error:
        print(error, flush=True)

def forked(*arguments):
    (child := multiprocessing.get_context("fork").Process(target=fit, args=arguments, daemon=True)).start()
    child.join(40)

store, address = sys.argv[1:]
fit(store)
forked(store)
with Client(address) as client:
    fit(store)
    forked(store)
    forked(store, client)
    forked(store, address)
"""
    lines = python(script, tmp_path / "store", cluster.address).stdout.splitlines()
    assert lines[:4] + lines[5:] == ["2"] * 5 and "Give its scheduler's address" in lines[4]


def test_a_paused_worker_is_named_and_not_awaited_for_ever(data, tmp_path, monkeypatch, caplog):
    def limit_to(share, dask_worker):
        dask_worker.memory_manager.memory_limit = int(psutil.Process().memory_info().rss / share)

    monkeypatch.setattr("tsar_dask.pipeline.cluster.FIRST_WORKER_SECONDS", 4)
    with Cluster(tmp_path) as full, Client(full.address, set_as_default=False) as client:
        full.add_worker("--memory-limit", "400MiB")
        client.wait_for_workers(1)
        with pytest.raises(TsarError, match="can spare 49 MiB beside what its process takes"):
            tsar(planted(4000, 600), 24, 24, client=client)
        client.run(lambda dask_worker: limit_to(0.9, dask_worker))
        wait_until(lambda: client.run_on_scheduler(lambda dask_scheduler: not dask_scheduler.running))
        with pytest.raises(TsarError, match="have been paused for 4 s"):
            tsar(data, 4, 2, client=client)
    assert "that Dask has paused" in caplog.text


def test_a_tls_address_without_certificates_gives_one_error(data, tmp_path):
    data.to_csv(tmp_path / "data.csv")
    command = [TSAR_DASK, "fit", "data.csv", "--future=2", "-o", "m", "--scheduler", f"tls://127.0.0.1:{free_port()}"]
    (line,) = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr.splitlines()
    assert "certificate" in line


def test_a_scheduler_that_does_not_answer(data, monkeypatch):
    monkeypatch.setattr("tsar_dask.pipeline.cluster.CONNECT_SECONDS", 1)
    with pytest.raises(TsarError, match="does not answer"):
        tsar(data, 4, 2, client=f"tcp://127.0.0.1:{free_port()}")


def test_ctrl_c_leaves_no_process_no_scratch_data_and_no_model(tmp_path):
    ingest(planted(4000, 60), tmp_path / "store")
    (scratch := tmp_path / "scratch").mkdir()
    command = [TSAR_DASK, "fit", "store", "--past=48", "--future=24", "--method=paper", "--workers=2", "--output=model"]
    options = {"cwd": tmp_path, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    with running(command, {"TMPDIR": str(scratch)}, **options) as process:
        next(line for line in process.stderr if line.startswith("search"))
        children = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert len(children) >= 2
    wait_until(lambda: not any(child.is_running() and child.status() != psutil.STATUS_ZOMBIE for child in children), 10)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["scratch", "store"]
    assert not list(scratch.iterdir())


def test_tls_from_the_command_line_and_the_job_file(cli, data, tmp_path):
    from distributed import Security

    security = Security.temporary()
    (cert := tmp_path / "cert.pem").write_text(security.tls_client_cert)
    (key := tmp_path / "key.pem").write_text(security.tls_client_key)
    flags = ["--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key]
    ingest(data, tmp_path / "store")
    with Cluster(tmp_path, *flags) as secured:
        secured.add_worker()
        fit = [
            "fit",
            tmp_path / "store",
            "--past=4",
            "--future=2",
            "-o",
            tmp_path / "model",
            "--scheduler",
            secured.address,
        ]
        assert "certificate" in cli(*fit).err
        assert cli(*fit, *flags).code == 0
        (tmp_path / "job.toml").write_text(
            f'source = "store"\nregistry = "registry"\nmodel = {{past = 4, future = 2}}\n[cluster]\n'
            f'scheduler = "{secured.address}"\ntls = {{ca_file = "cert.pem", cert = "cert.pem", key = "key.pem"}}\n'
        )
        assert cli("retrain", tmp_path / "job.toml", "--strict").code == 0
