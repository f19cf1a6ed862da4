"""Running task graphs, the same on this machine's threads and on a cluster."""

from __future__ import annotations

import itertools
import logging
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, TypeVar

import dask
import scipy.linalg  # noqa: F401  so that its BLAS is limited from the first task on
from dask import local, threaded
from dask.callbacks import Callback
from dask.delayed import Delayed

from tsar_dask import version
from tsar_dask.core.arrays import spans
from tsar_dask.core.process_settings import one_blas_thread, reused_memory
from tsar_dask.data.machine import machine_cores, machine_memory
from tsar_dask.data.prefetch import mapped_ahead
from tsar_dask.errors import TsarError
from tsar_dask.pipeline.cluster import ClientLike, connected, wrong_release
from tsar_dask.pipeline.link import DataLost, Link
from tsar_dask.progress import Progress

if TYPE_CHECKING:
    from dask.typing import Key
    from distributed import Client, Future

logger = logging.getLogger("tsar_dask")

Result = TypeVar("Result")
FAN_IN = 4
ATTEMPTS = 4
FETCHED_AT_ONCE = 16
TASKS_AHEAD = 3  # for each thread
OWN_MEMORY = 330 << 20  # that a process takes for its libraries and compiled code


def task(stage: str, function: Callable[..., Any], *inputs: Any, **constants: Any) -> Delayed:
    """Delay `function(*inputs, **constants)`. Inputs are tasks or lists of them; Dask never looks into constants."""
    key = f"{stage}-{uuid.uuid4().hex}"
    call = _Call(partial(function, **constants), version.__version__)
    return dask.delayed(call, name=f"call-{key}", traverse=False)(*inputs, dask_key_name=key)


def _add(parts: list[Any]) -> Any:
    return reduce(lambda left, right: left + right, parts)


def total(stage: str, parts: Sequence[Delayed], add: Callable[[list[Any]], Any] = _add) -> Delayed:
    """Add up in a tree, so that no task holds all parts, and in a fixed order, so that the sum is repeatable."""
    while len(parts) > 1:
        parts = [task(stage, add, list(parts[group])) for group in spans(len(parts), FAN_IN)]
    return parts[0]


def _graph(tasks: Sequence[Delayed]) -> dict[Any, Any]:
    """Merge the tasks' graphs as they are. `dask.compute` would add a step to each, and lose its stage's name."""
    layers = {name: layer for each in tasks for name, layer in each.dask.layers.items()}
    return {key: node for layer in layers.values() for key, node in layer.items()}


def _computed(task: Delayed) -> Any:
    return local.get_sync(_graph([task]), task.key)


@contextmanager
def _pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    pool = ThreadPoolExecutor(threads)
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@dataclass(frozen=True)
class _Sent:
    """Hides a value from Dask, which would search it for tasks."""

    value: Any

    def __call__(self) -> Any:
        return self.value


class _Call:
    def __init__(self, function: Callable[..., Any], release: str) -> None:
        self.function, self.release = function, release

    def __call__(self, *inputs: Any) -> Any:
        if self.release != version.__version__:  # a worker that joined after the check
            raise wrong_release("A worker", version.__version__, self.release)
        # Dask runs the tasks side by side, so more threads within one would only contend.
        with one_blas_thread, reused_memory:
            return self.function(*inputs)


class Engine:
    """Runs the stages of one piece of work, reports their progress, and knows the room that they have."""

    def __init__(self, client: Client | None, progress: Progress) -> None:
        self.client, self.progress = client, progress
        self.stage_seconds: dict[str, float] = {}
        self._held: dict[Key, Future] = {}
        self.link = None if client is None else Link(client)
        workers = self.link.workers() if self.link else [(machine_cores(), machine_memory())]
        workers = [(threads, max(memory - OWN_MEMORY, memory // 8)) for threads, memory in workers]
        self.threads = sum(threads for threads, _ in workers)
        self.memory = sum(memory for _, memory in workers)
        self.task_memory = min(memory // threads for threads, memory in workers)

    def send(self, stage: str, value: Any) -> Delayed:
        """Hand bulk data to the workers directly, so that the graph stays small."""
        if self.link is None:
            return task(stage, _Sent(value))
        key = f"{stage}-{uuid.uuid4().hex}"
        return self._hold(self.link.scatter(key, value))

    def keep(self, stage: str, tasks: Sequence[Delayed]) -> list[Delayed]:
        """Run tasks and leave their results where they are, for later stages."""
        if self.link is None:
            return [self.send(stage, result) for result in self.compute(stage, tasks)]
        return [self._hold(future) for future in self._submit(stage, tasks)]

    def compute(self, stage: str, tasks: Sequence[Delayed]) -> list[Any]:
        """Run tasks and fetch their results."""
        if self.link is not None:
            return self.link.gather(self._submit(stage, tasks))
        # Dask's own pool lasts, and a forked process would wait for its threads.
        with self._progress(stage, len(tasks)) as advance, _pool(self.threads) as pool:
            keys = dict.fromkeys(each.key for each in tasks)
            watch = Callback(posttask=lambda key, *_: key in keys and advance())
            return list(threaded.get(_graph(tasks), list(keys), pool=pool, callbacks=[watch._callback]))

    def fetch(self, stage: str, kept: Sequence[Delayed]) -> Iterator[Any]:
        """Fetch results that `keep` has left, a few at a time."""
        for part in spans(len(kept), FETCHED_AT_ONCE):
            yield from self.compute(stage, kept[part])

    def stream(self, stage: str, makers: Sequence[Callable[[], Delayed]]) -> Iterator[Any]:
        """Yield the results of tasks in order. Each is made just before its turn, and what it sent is then let go."""
        if self.link is None:
            with self._progress(stage, len(makers)) as advance:
                for result in mapped_ahead(lambda make: _computed(make()), makers, self.threads):
                    advance()
                    yield result
            return
        pending: deque[tuple[list[Future], list[Future]]] = deque()
        with self._progress(stage, len(makers)) as advance:
            for number, make in enumerate(makers, 1):
                before, made = set(self._held), make()
                sent = [self._held.pop(key) for key in self._held.keys() - before]
                pending.append((self.link.submit(_graph([made]), [made.key]), sent))
                while len(pending) > TASKS_AHEAD * self.threads * (number < len(makers)):
                    self.link.wait(pending[0][0], advance)
                    yield from self.link.gather(pending.popleft()[0])

    def run_jobs(self, jobs: Sequence[Callable[[], None]]) -> None:
        self.compute("install", [task("install", job) for job in jobs])

    def release(self) -> None:
        """Let go of all results, which also stops the tasks that only they needed."""
        # Client.cancel would do, but it trips an assertion in the scheduler when a task has unwanted dependents.
        while self._held:
            self._held.popitem()[1].release()

    def _hold(self, future: Future) -> Delayed:
        self._held[future.key] = future
        return Delayed(future.key, {future.key: future})

    def _submit(self, stage: str, tasks: Sequence[Delayed]) -> list[Future]:
        assert self.link is not None
        new = [each for each in tasks if each.key not in self._held]
        started = self.link.submit(_graph(new), [each.key for each in new]) if new else []
        futures = self._held | {future.key: future for future in started}
        try:
            with self._progress(stage, len(started)) as advance:
                self.link.wait(started, advance)
        except BaseException:
            self._held = futures
            raise
        return [futures[each.key] for each in tasks]

    @contextmanager
    def _progress(self, stage: str, count: int) -> Iterator[Callable[[], None]]:
        started, done = time.perf_counter(), itertools.count()

        def advance() -> None:
            self.progress.report(stage, next(done), count)

        advance()
        yield advance
        self.stage_seconds[stage] = self.stage_seconds.get(stage, 0.0) + time.perf_counter() - started


def run(client: ClientLike, work: Callable[[Engine], Result]) -> Result:
    """Do `work` on a client, an address or this machine, and leave nothing behind in the cluster's memory."""
    with connected(client) as found, one_blas_thread, reused_memory:
        for _ in range(ATTEMPTS):
            engine = None
            try:
                with Progress() as progress:
                    return work(engine := Engine(found, progress))
            except DataLost:
                # Dask recomputes what a dead worker held, except for data that was sent to it.
                logger.info("Data was lost with a worker; starting again")
            finally:
                if engine:
                    engine.release()
    raise TsarError(
        f"The cluster lost the work {ATTEMPTS} times. Check the scheduler's and the workers' logs, and if workers die "
        "for lack of memory, give each more."
    )
