"""Overlapping the steps of a stream, which spend their time outside the interpreter."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
MOST_THREADS = 4  # beyond which they wait for the interpreter


@contextmanager
def prefetched(items: Iterator[Item]) -> Iterator[Iterator[Item]]:
    """Make each item on another thread while the one before it is in use. On exit, that thread is at rest."""

    def one_ahead() -> Iterator[Item]:
        pending = pool.submit(next, items, None)
        while (item := pending.result()) is not None:
            pending = pool.submit(next, items, None)
            yield item

    with ThreadPoolExecutor(1) as pool:
        yield one_ahead()


def mapped_ahead(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Map in order on a few threads. `Executor.map` would run ahead without bound, and hold all results."""
    threads = min(os.cpu_count() or 1, MOST_THREADS)
    pending: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        yield from (each.result() for each in pending)
