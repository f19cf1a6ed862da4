"""Every exchange with a cluster. Dask would wait for ever for a worker or a scheduler that is gone; this does not."""

from __future__ import annotations

import asyncio
import logging
import platform
import time
import uuid
from collections.abc import Awaitable, Callable, Sequence
from concurrent import futures
from typing import TYPE_CHECKING, Any, NamedTuple

from tsar_dask.data.machine import machine_memory
from tsar_dask.errors import TsarError
from tsar_dask.pipeline import cluster
from tsar_dask.pipeline.nesting import is_in_task, tasks_of_this_process
from tsar_dask.version import __version__

if TYPE_CHECKING:
    from distributed import Client, Future

logger = logging.getLogger("tsar_dask")

PYTHON = platform.python_version().rpartition(".")[0]
POLL_SECONDS = 0.5
SILENCE_SECONDS = 300  # a scheduler answers nothing while it takes in a large graph
SENDING_ATTEMPTS = 4


class Stall(NamedTuple):
    """Why no task runs."""

    log_level: int
    quiet_seconds: float  # before it is logged
    waiting: str
    error: str  # if it lasts


STALLS = {
    "absent": Stall(
        log_level=logging.INFO,
        quiet_seconds=0,
        waiting="Waiting for a worker to join %s",
        error="No worker has been at {address} for {seconds} s. Start some with `dask worker`; on Slurm, give their "
        "jobs enough time for the whole run.",
    ),
    "paused": Stall(
        log_level=logging.WARNING,
        quiet_seconds=3,
        waiting="Waiting for workers of %s that Dask has paused, since their memory is nearly full",
        error="Workers of {address} have been paused for {seconds} s, since their memory is nearly full. Restart them, "
        "or give each more: 2 GiB a thread works well.",
    ),
    "held": Stall(
        log_level=logging.WARNING,
        quiet_seconds=3,
        waiting="Waiting for a thread of %s. If a task has started this thread, it must call distributed.secede()",
        error="For {seconds} s, the tasks of this process have held the threads of {address} that this work needs. "
        "If one of them waits for it, call distributed.secede() in that task, or do the work in the task's own thread.",
    ),
}


class DataLost(Exception):
    """Something that was sent to the cluster died with a worker, and cannot be computed again."""


class Link:
    def __init__(self, client: Client) -> None:
        # The tasks of one worker share its client, which the first of them may still be starting.
        deadline = time.monotonic() + cluster.CONNECT_SECONDS
        while client.status in ("newly-created", "connecting") and time.monotonic() < deadline:
            time.sleep(POLL_SECONDS / 10)
        if client.status != "running":
            raise TsarError(f"The Dask client is {client.status}. Connect a new one.")
        self.client, self.address = client, client.scheduler.address
        self._probe: futures.Future[Any] | None = None
        self._heard_at = time.monotonic()
        self._stalled_at: float | None = None
        self._has_told = self._is_same_python = False
        self._neighbours = set() if is_in_task() else tasks_of_this_process()

    def workers(self) -> list[tuple[int, int]]:
        """Return each worker's threads and memory, once there is one and every process runs this very release."""

        def installed_version() -> str | None:  # local, so that it travels by value to processes without the package
            try:
                import tsar_dask

                return tsar_dask.__version__
            except ImportError:
                return None

        # A function that travels by value crashes another Python, so this one, which goes by name, is sent first.
        _refuse_other_python("The scheduler", self._call(lambda: self.client.run_on_scheduler(platform.python_version)))
        self._is_same_python = True
        details = self._await_workers()
        for address, version in self._call(lambda: self.client.run(platform.python_version, on_error="ignore")).items():
            _refuse_other_python(f"The worker {address}", version)
        answers = self._call(lambda: self.client.run(installed_version, on_error="ignore"))
        versions = {f"The worker {address}": version for address, version in answers.items()}
        versions["The scheduler"] = self._call(lambda: self.client.run_on_scheduler(installed_version))
        for process, version in versions.items():
            if version != __version__:
                raise cluster.wrong_release(process, version, __version__)
        # A worker's limit is only what it was told, if anything, and its container or job may have less.
        real = self._call(lambda: self.client.run(machine_memory, on_error="ignore"))
        hosts = [each["host"] for each in details.values()]

        def memory(address: str, worker: dict[str, Any]) -> int:
            room = real.get(address) or worker["memory_limit"] or machine_memory()
            return min(worker["memory_limit"] or room // hosts.count(worker["host"]), room)

        return [(worker["nthreads"], memory(address, worker)) for address, worker in details.items()]

    def submit(self, graph: dict[Any, Any], keys: list[Any]) -> list[Future]:
        self._refuse_lost_scheduler()
        try:
            return self.client.get(graph, keys, sync=False)
        except futures.CancelledError:
            raise DataLost from None

    def wait(self, started: Sequence[Future], advance: Callable[[], None]) -> None:
        """Wait for all futures, and raise the first failure."""
        from distributed import as_completed

        completed = as_completed(started, loop=self.client.loop)
        for _ in started:
            while not completed.has_ready():
                with completed.thread_condition:
                    completed.thread_condition.wait_for(completed.has_ready, POLL_SECONDS)
                if not completed.has_ready():
                    self._check()
            future = completed.queue.get()
            if future.status != "finished":
                self.gather([future])
            self._stalled_at = None
            advance()

    def gather(self, finished: Sequence[Future]) -> list[Any]:
        from distributed import KilledWorker

        try:
            return self._call(lambda: self.client.gather(list(finished)))
        except KilledWorker as error:
            raise TsarError(
                f"Workers died again and again on one task ({error}). Give each thread more memory."
            ) from None

    def scatter(self, key: str, value: object) -> Future:
        for _ in range(SENDING_ATTEMPTS):
            try:
                return self._call(lambda: self.client.scatter({key: value}, direct=False))[key]
            except DataLost:
                logger.info("A worker died while data was sent to it; sending again")
                time.sleep(POLL_SECONDS)  # for the scheduler to notice
                self._await_workers()
        raise DataLost

    def _await_workers(self) -> dict[str, dict[str, Any]]:
        while True:
            workers = self._call(lambda: self.client.scheduler.identity(n_workers=-1))["workers"]
            if any(each.get("status") != "paused" for each in workers.values()):
                return workers
            # An adaptive cluster starts workers only for tasks.
            self.wait([self.client.submit(int, key=f"wake-{uuid.uuid4().hex}")], lambda: None)

    def _call(self, request: Callable[[], Awaitable[Any]]) -> Any:
        """Make a request on the client's own loop, where its methods do not block, and keep watch meanwhile."""
        answer = self._start(request)
        try:
            while not futures.wait([answer], POLL_SECONDS).done:
                self._check()
            return answer.result()
        except (futures.CancelledError, OSError, RuntimeError, AttributeError) as error:
            if not isinstance(error, futures.CancelledError | TimeoutError) and not _is_broken_connection(error):
                self._refuse_lost_scheduler()
                raise
            time.sleep(POLL_SECONDS / 5)  # for the client to notice
            self._refuse_lost_scheduler()
            raise DataLost from None
        finally:
            answer.cancel()

    def _start(self, request: Callable[[], Awaitable[Any]]) -> futures.Future[Any]:
        async def asking() -> Any:
            return await request()

        self._refuse_lost_scheduler()
        loop: Any = self.client.loop
        return asyncio.run_coroutine_threadsafe(asking(), loop.asyncio_loop)

    def _check(self) -> None:
        """Raise if the scheduler is gone or silent, or has had no worker that can go on for too long."""

        def hindrance(dask_scheduler: Any, neighbours: set[Any]) -> str | None:  # local, so that it travels by value
            if not (workers := list(dask_scheduler.workers.values())):
                return "absent"
            paused = [each for each in workers if each.status.name == "paused"]
            running = {each: {task.key for task in set(each.executing) - set(each.long_running)} for each in workers}
            is_full = any(len(keys) >= each.nthreads for each, keys in running.items())
            if is_full and all(keys <= neighbours for keys in running.values()):
                return "held"
            holds_up = len(paused) == len(workers) or any(each.processing for each in paused)
            return "paused" if holds_up and not any(running.values()) else None

        self._refuse_lost_scheduler()
        now = time.monotonic()
        if self._probe and not self._probe.done():
            if now - self._heard_at > SILENCE_SECONDS:
                raise self._lost_scheduler(f"has not answered for {SILENCE_SECONDS} s")
            return
        found = self._probe.result() if self._probe and not self._probe.exception() else None
        if self._is_same_python:
            self._probe = self._start(lambda: self.client.run_on_scheduler(hindrance, neighbours=self._neighbours))
        else:
            self._probe = self._start(lambda: self.client.run_on_scheduler(time.sleep, 0))
        self._heard_at = now
        if not found:
            self._stalled_at = None
            return
        if self._stalled_at is None:
            self._stalled_at, self._has_told = now, False
        stall = STALLS[found]
        if now - self._stalled_at >= stall.quiet_seconds and not self._has_told:
            logger.log(stall.log_level, stall.waiting, self.address)
            self._has_told = True
        if now - self._stalled_at > cluster.FIRST_WORKER_SECONDS:
            raise TsarError(stall.error.format(address=self.address, seconds=cluster.FIRST_WORKER_SECONDS))

    def _refuse_lost_scheduler(self) -> None:
        if self.client.status != "running":
            raise self._lost_scheduler("has gone")

    def _lost_scheduler(self, what: str) -> TsarError:
        return TsarError(f"The scheduler at {self.address} {what}. Check its log, start it again, and run this again.")


def _refuse_other_python(process: str, version: str) -> None:
    if (release := version.rpartition(".")[0]) != PYTHON:
        raise TsarError(
            f"{process} runs Python {release}, and this program {PYTHON}. Use one release of Python here, on the "
            "scheduler and on every worker."
        )


def _is_broken_connection(error: BaseException) -> bool:
    """Tell Dask's own failures from those of a task, whose storage errors are TsarErrors."""
    return type(error).__name__ == "CommClosedError" or "trying to connect" in str(error)
