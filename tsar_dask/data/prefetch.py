"""Overlapping two steps of a stream, both of which spend their time outside the interpreter."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")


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
