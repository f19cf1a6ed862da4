"""Finding, starting and checking the Dask cluster that some work runs on."""

import logging
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory
from typing import Any

import dask

from tsar_dask.data.options import Options
from tsar_dask.errors import TsarError
from tsar_dask.version import __version__

CONNECT_SETTING = "distributed.comm.timeouts.connect"
CONNECT_SECONDS = 10
FIRST_WORKER_SECONDS = 600

logger = logging.getLogger("tsar_dask")


class Tls(Options):
    """The files of a cluster that is secured with Dask's TLS."""

    ca_file: str
    cert: str
    key: str | None = None  # unless it is in the certificate's file


def refuse_contradictions(client: Any, workers: int | None, tls: Tls | None) -> None:
    if client is not None and workers is not None:
        raise TsarError("A scheduler and a number of workers contradict each other. Give one of the two.")
    if tls and not isinstance(client, str):
        raise TsarError("TLS files are for a running cluster. Name its scheduler too, as tls://HOST:PORT.")


@contextmanager
def connected(client: Any = None, workers: int | None = None, tls: Tls | None = None) -> Iterator[Any]:
    """Yield a client for an address or a new local cluster, else the given or active client, else None."""
    refuse_contradictions(client, workers, tls)
    if workers is not None:
        with _local_cluster(workers) as started:
            yield started
    elif isinstance(client, str):
        with _connect(client, tls) as opened:
            yield opened
    elif client is None or hasattr(client, "scheduler_info"):
        yield client or _active_client()
    else:
        raise TsarError(f"client cannot be {client!r}. Give a distributed.Client or a scheduler's address.")


def check_cluster(client: Any) -> None:
    """Wait for a first worker, and make sure that every process runs this very release."""

    def installed_version() -> str | None:  # local, so that it travels by value to processes without the package
        try:
            import tsar_dask

            return tsar_dask.__version__
        except ImportError:
            return None

    if client.status != "running":
        raise TsarError(f"The Dask client is {client.status}. Connect a new one.")
    if not client.nthreads():
        logger.info("Waiting for a worker to join %s", client.scheduler.address)
        try:
            client.wait_for_workers(1, timeout=FIRST_WORKER_SECONDS)
        except TimeoutError:
            raise TsarError(
                f"No worker joined within {FIRST_WORKER_SECONDS} s. Start some with `dask worker`."
            ) from None
    answers = client.run(installed_version, on_error="ignore")
    versions = {f"The worker {address}": version for address, version in answers.items()}
    versions["The scheduler"] = client.run_on_scheduler(installed_version)
    for process, version in versions.items():
        if version != __version__:
            raise wrong_release(process, version, __version__)


def wrong_release(process: str, found: str | None, wanted: str) -> TsarError:
    has = f"has tsar-dask version {found}" if found else "does not have the package tsar-dask"
    return TsarError(f"{process} {has}. Install version {wanted} on the scheduler and on every worker.")


def _active_client() -> Any:
    try:
        return sys.modules["distributed"].get_client()
    except (KeyError, ValueError):
        return None


def _connect(address: str, tls: Tls | None) -> Any:
    from distributed import Client, Security

    security = tls and Security(
        tls_ca_file=tls.ca_file, tls_client_cert=tls.cert, tls_client_key=tls.key, require_encryption=True
    )
    # Dask's own 30 s is long to wait for a mistyped address, but a user's setting holds.
    patience = dask.config.get(CONNECT_SETTING)
    patience = CONNECT_SECONDS if patience == "30s" else patience
    try:
        with dask.config.set({CONNECT_SETTING: patience}):
            return Client(address, timeout=patience, security=security, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError, AssertionError) as error:
        raise TsarError(
            f"The scheduler at {address} does not answer: {error}. Check that it is running, its address, and for "
            "tls:// the certificate files."
        ) from None


@contextmanager
def _local_cluster(workers: int) -> Iterator[Any]:
    from distributed import Client, LocalCluster
    from distributed.system import MEMORY_LIMIT

    with (
        TemporaryDirectory(prefix="tsar-dask-", ignore_cleanup_errors=True) as scratch,
        dask.config.set(temporary_directory=scratch),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=MEMORY_LIMIT // workers,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.run(_ignore_interrupts, on_error="ignore")
        yield client


def _ignore_interrupts() -> None:
    """Ctrl-C reaches the whole process group. A worker should wait to be closed by the process that started it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
