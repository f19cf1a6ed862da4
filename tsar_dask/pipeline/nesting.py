"""Running within others' parallel work: in a Dask task, or in a forked process."""

from __future__ import annotations

import os
import sys
import weakref
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distributed import Client

_inherited: weakref.WeakSet[Client] = weakref.WeakSet()


@contextmanager
def outside_the_pool() -> Iterator[None]:
    """A task that waits for other tasks gives its worker's thread to them meanwhile, as `dask.compute` does."""
    try:
        sys.modules["distributed"].secede()
    except (KeyError, ValueError, AttributeError):  # this is no task, or it has seceded already
        is_outside = False
    else:
        is_outside = True
    try:
        yield
    finally:
        if is_outside:
            sys.modules["distributed"].rejoin()


def is_in_task() -> bool:
    try:
        return sys.modules["distributed"].get_worker() is not None
    except (KeyError, ValueError):
        return False


def is_a_workers_own(client: Client) -> bool:
    return client.id.startswith("Client-worker")


def tasks_of_this_process() -> set[Any]:
    """Return the keys of those that hold a thread. One of them may have started the calling thread, and wait for it."""
    return {
        task.key for worker in sys.modules["distributed"].Worker._instances for task in worker.state.executing.copy()
    }


def is_inherited(client: Client) -> bool:
    """A fork copies a client without the thread that serves it."""
    return client in _inherited


def _after_fork() -> None:
    if distributed := sys.modules.get("distributed"):
        _inherited.update(distributed.Client._instances)
        # Dask packs large messages on a thread of its own, which has not come along either.
        distributed.utils._offload_executor = ThreadPoolExecutor(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
