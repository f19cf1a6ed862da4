"""Finding, starting and checking the Dask cluster that some work runs on."""

from __future__ import annotations

import logging
import multiprocessing
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, TypeAlias

import dask

from tsar_dask.data.machine import machine_memory
from tsar_dask.data.options import Options
from tsar_dask.errors import TsarError
from tsar_dask.pipeline.nesting import is_a_workers_own, is_in_task, is_inherited, outside_the_pool

if TYPE_CHECKING:
    from distributed import Client

ClientLike: TypeAlias = "Client | str | None"  # text is a scheduler's address

CONNECT_SETTING = "distributed.comm.timeouts.connect"
CONNECT_SECONDS = 10
FIRST_WORKER_SECONDS = 600  # and as long for the next, once the last has gone or is paused


class Tls(Options):
    """The files of a cluster that is secured with Dask's TLS."""

    ca_file: str
    cert: str
    key: str | None = None  # unless it is in the certificate's file


def refuse_contradictions(client: ClientLike, workers: int | None, tls: Tls | None) -> None:
    if client is not None and workers is not None:
        raise TsarError("A scheduler and a number of workers contradict each other. Give one of the two.")
    if tls and not isinstance(client, str):
        raise TsarError("TLS files are for a running cluster. Name its scheduler too, as tls://HOST:PORT.")


@contextmanager
def connected(client: ClientLike = None, workers: int | None = None, tls: Tls | None = None) -> Iterator[Client | None]:
    """Yield a client for an address or a new local cluster, else the given or active client, else None."""
    refuse_contradictions(client, workers, tls)
    if workers is not None:
        with _local_cluster(workers) as started:
            yield started
    elif isinstance(client, str):
        with _without_dasks_tracebacks(), outside_the_pool():
            opened = _connect(client, tls)
            try:
                yield opened
            finally:
                with suppress(OSError):  # a scheduler that is gone cannot say goodbye
                    opened.close()
    elif client is None or hasattr(client, "scheduler_info"):
        if client and is_inherited(client):
            raise TsarError("A Dask client does not work after a fork. Give its scheduler's address in its place.")
        with outside_the_pool():
            yield client or _active_client()
    else:
        raise TsarError(f"client cannot be {client!r}. Give a distributed.Client or a scheduler's address.")


def wrong_release(process: str, found: str | None, wanted: str) -> TsarError:
    has = f"has tsar-dask version {found}" if found else "does not have the package tsar-dask"
    return TsarError(f"{process} {has}. Install version {wanted} on the scheduler and on every worker.")


def _active_client() -> Client | None:
    try:
        client = sys.modules["distributed"].get_client()
    except (KeyError, ValueError):
        return None
    # A thread that a task has started cannot give up the task's place among the worker's threads.
    return None if is_inherited(client) or (is_a_workers_own(client) and not is_in_task()) else client


@contextmanager
def _without_dasks_tracebacks() -> Iterator[None]:
    """A client that loses its scheduler logs tracebacks, beside the one error that we raise."""
    import distributed  # noqa: F401  its import sets up its loggers

    def is_plain(record: logging.LogRecord) -> bool:
        return not record.exc_info

    handlers = logging.getLogger("distributed").handlers + ([logging.lastResort] if logging.lastResort else [])
    for handler in handlers:
        handler.addFilter(is_plain)
    try:
        yield
    finally:
        for handler in handlers:
            handler.removeFilter(is_plain)


def _connect(address: str, tls: Tls | None) -> Client:
    from distributed import Client, Security

    security = tls and Security(
        tls_ca_file=tls.ca_file, tls_client_cert=tls.cert, tls_client_key=tls.key, require_encryption=True
    )
    # Dask's own 30 s is long to wait for a mistyped address, but a user's setting holds.
    patience = dask.config.get(CONNECT_SETTING)
    patience = CONNECT_SECONDS if patience == "30s" else patience
    client = Client.__new__(Client)  # one that fails to start must be closed too, or it hangs at the exit
    try:
        with dask.config.set({CONNECT_SETTING: patience}):
            Client.__init__(client, address, timeout=patience, security=security, set_as_default=False)
        return client
    except (OSError, ValueError, TypeError, RuntimeError, AssertionError) as error:
        with suppress(Exception):
            client.close(timeout=1)
        raise TsarError(
            f"The scheduler at {address} does not answer: {error}. Check that it is running, its address, and for "
            "tls:// the certificate files (--tls-ca-file, --tls-cert and --tls-key)."
        ) from None


@contextmanager
def _local_cluster(workers: int) -> Iterator[Client]:
    from distributed import Client, LocalCluster

    if multiprocessing.current_process().daemon or is_in_task():
        raise TsarError(
            "Workers cannot be started from a Dask task or a pool's process. Drop workers, or name a scheduler."
        )
    with (
        TemporaryDirectory(prefix="tsar-dask-", ignore_cleanup_errors=True) as scratch,
        dask.config.set(temporary_directory=scratch),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=machine_memory() // workers,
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
