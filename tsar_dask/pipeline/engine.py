"""Running task graphs, the same on this machine's threads and on a cluster."""

import itertools
import logging
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial, reduce
from typing import Any, TypeVar

import dask
import psutil
import scipy.linalg  # noqa: F401  SciPy has its own BLAS, which must be loaded before it can be limited
from dask import threaded
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

from tsar_dask import version
from tsar_dask.core.arrays import spans
from tsar_dask.errors import TsarError
from tsar_dask.pipeline.cluster import check_cluster, connected, wrong_release

logger = logging.getLogger("tsar_dask")

Result = TypeVar("Result")
FAN_IN = 4
ATTEMPTS = 4


def task(stage: str, function: Callable[..., Any], *inputs: Any, **constants: Any) -> Delayed:
    """Delay `function(*inputs, **constants)`. Inputs are tasks or lists of them; Dask never looks into constants."""
    key = f"{stage}-{uuid.uuid4().hex}"
    call = _Call(partial(function, **constants), version.__version__)
    return dask.delayed(call, name=f"call-{key}", traverse=False)(*inputs, dask_key_name=key)


def total(stage: str, parts: Sequence[Delayed]) -> Delayed:
    """Add up in a tree, so that no task holds all parts, and in a fixed order, so that the sum is repeatable."""
    while len(parts) > 1:
        parts = [task(stage, _add, list(parts[group])) for group in spans(len(parts), FAN_IN)]
    return parts[0]


def _graph(tasks: Sequence[Delayed]) -> dict[Any, Any]:
    """Merge the tasks' graphs as they are. `dask.compute` would add a step to each, and lose its stage's name."""
    layers = {name: layer for each in tasks for name, layer in each.dask.layers.items()}
    return {key: node for layer in layers.values() for key, node in layer.items()}


def _add(parts: list[Any]) -> Any:
    return reduce(lambda left, right: left + right, parts)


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
        _thread_pools().limit(limits=1, user_api="blas")
        return self.function(*inputs)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class Engine:
    """Runs the stages of one piece of work, reports their progress, and knows the room that they have."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self.stage_seconds: dict[str, float] = {}
        self._held: dict[str, Any] = {}
        machine = psutil.virtual_memory().total
        workers = [(CPU_COUNT, machine)]
        if client is not None:
            check_cluster(client)
            details = client.scheduler_info(n_workers=-1)["workers"].values()
            workers = [
                (each["nthreads"], each["memory_limit"] or machine // len(details)) for each in details
            ] or workers
        self.threads = sum(threads for threads, _ in workers)
        self.memory = sum(memory for _, memory in workers)
        self.task_memory = min(memory // threads for threads, memory in workers)

    def send(self, stage: str, value: Any) -> Delayed:
        """Hand bulk data to the workers directly, so that the graph stays small."""
        if self.client is None:
            return task(stage, _Sent(value))
        key = f"{stage}-{uuid.uuid4().hex}"
        return self._hold(self.client.scatter({key: value}, direct=False)[key])

    def keep(self, stage: str, tasks: Sequence[Delayed]) -> list[Delayed]:
        """Run tasks and leave their results where they are, for later stages."""
        if self.client is None:
            return [self.send(stage, result) for result in self.compute(stage, tasks)]
        return [self._hold(future) for future in self._submit(stage, tasks)]

    def compute(self, stage: str, tasks: Sequence[Delayed]) -> list[Any]:
        """Run tasks and fetch their results."""
        if self.client is not None:
            return self.client.gather(self._submit(stage, tasks))
        with self._progress(stage, len(tasks)) as advance:
            keys = dict.fromkeys(each.key for each in tasks)
            watch = Callback(posttask=lambda key, *_: key in keys and advance())
            return list(threaded.get(_graph(tasks), list(keys), callbacks=[watch._callback]))

    def release(self) -> None:
        """Let go of all results, which also stops the tasks that only they needed."""
        # Client.cancel would do, but it trips an assertion in the scheduler when a task has unwanted dependents.
        while self._held:
            self._held.popitem()[1].release()

    def _hold(self, future: Any) -> Delayed:
        self._held[future.key] = future
        return Delayed(future.key, {future.key: future})

    def _submit(self, stage: str, tasks: Sequence[Delayed]) -> list[Any]:
        from distributed import as_completed

        new = [each for each in tasks if each.key not in self._held]
        started = self.client.get(_graph(new), [each.key for each in new], sync=False) if new else []
        futures = self._held | {future.key: future for future in started}
        try:
            with self._progress(stage, len(started)) as advance:
                for future in as_completed(started, loop=self.client.loop):
                    if future.status != "finished":
                        future.result()
                    advance()
        except BaseException:
            self._held = futures
            raise
        return [futures[each.key] for each in tasks]

    @contextmanager
    def _progress(self, stage: str, count: int) -> Iterator[Callable[[], None]]:
        started, done = time.perf_counter(), itertools.count()

        def advance() -> None:
            logger.info("%s: %d/%d", stage, next(done), count, extra={"stage": stage})

        advance()
        yield advance
        self.stage_seconds[stage] = self.stage_seconds.get(stage, 0.0) + time.perf_counter() - started


def run(client: Any, work: Callable[[Engine], Result]) -> Result:
    """Do `work` on a client, an address or this machine, and leave nothing behind in the cluster's memory."""
    with connected(client) as found, _thread_pools().limit(limits=1, user_api="blas"):
        for _ in range(ATTEMPTS):
            engine = Engine(found)
            try:
                return work(engine)
            except CancelledError:
                # Dask recomputes what a dead worker held, except for data that was sent to it.
                logger.info("Data was lost with a worker; starting again")
            except Exception as error:
                if type(error).__name__ != "KilledWorker":
                    raise
                raise TsarError(
                    f"Workers died again and again on one task ({error}). Give each thread more memory."
                ) from None
            finally:
                engine.release()
    raise TsarError(f"The cluster cancelled the work {ATTEMPTS} times. Check the scheduler's and the workers' logs.")
