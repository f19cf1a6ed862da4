"""Settings of the whole process, which hold while any of our work runs in it, and no longer."""

import ctypes
import os
import platform
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ContextDecorator, ExitStack, contextmanager
from functools import cache, partial
from typing import Any

from threadpoolctl import ThreadpoolController

MIB = 1 << 20
# glibc's options by number: the name of each one's variable, its value for our work, and the most that glibc gives it.
MALLOC_OPTIONS = {
    -1: ("MALLOC_TRIM_THRESHOLD_", 256 * MIB, 64 * MIB),
    -2: ("MALLOC_TOP_PAD_", 64 * MIB, MIB // 8),
    -3: ("MALLOC_MMAP_THRESHOLD_", 32 * MIB, 32 * MIB),
}

Setting = Callable[[], AbstractContextManager[Any]]


class _Shared(ContextDecorator):
    """The first thread in makes the setting, and the last one out puts it back.

    `current` returns what makes it. Where that has changed, a later thread makes the new one too.
    """

    def __init__(self, current: Callable[[], Setting]) -> None:
        self._current, self._lock, self._users, self._held = current, threading.Lock(), 0, ExitStack()
        self._made: Setting | None = None
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget_users)

    def _forget_users(self) -> None:
        """Threads do not come along in a fork, so they would never leave, or let go of the lock."""
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if (setting := self._current()) is not self._made or self._users == 0:
                self._held.enter_context(setting())
                self._made = setting
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users = max(self._users - 1, 0)
            if self._users == 0:
                self._held.close()


@cache
def _blas_limit(has_scipy: bool) -> Setting:
    """SciPy has a BLAS of its own, which can be limited only once it is loaded. A small forecast never loads it."""
    return partial(_one_thread, ThreadpoolController().select(user_api="blas"))


@contextmanager
def _one_thread(pools: ThreadpoolController) -> Iterator[None]:
    # From threadpoolctl 3.8 on, a thread that sets a limit shuts the others out until it leaves a `with` of any limit.
    # Another thread may be the last one out here, so each change gets an empty one of its own.
    handing_on = pools.select(user_api=[]).limit
    with handing_on():
        limit = pools.limit(limits=1)
    try:
        yield
    finally:
        with handing_on():
            limit.restore_original_limits()


@cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


@contextmanager
def _keeping_freed_memory() -> Iterator[None]:
    """glibc hands large arrays back to the system, and a Dask worker all that it can. The next block's arrays must then
    be faulted in again, which can take longer than the arithmetic on them.
    """
    if (library := _glibc()) is None:
        yield
        return
    is_tuned = any(name in os.environ for name, *_ in MALLOC_OPTIONS.values())
    for option, (_, value, _) in MALLOC_OPTIONS.items():
        library.mallopt(option, value)
    try:
        yield
    finally:
        for option, (name, _, most) in MALLOC_OPTIONS.items():
            given = os.environ.get(name, "")
            library.mallopt(option, min(int(given), 2**31 - 1) if given.isdigit() else MIB // 8 if is_tuned else most)
        if is_tuned:  # as on a worker, which Dask would pause for the room between the results that it keeps
            release_freed_memory()


def release_freed_memory() -> None:
    """Hand back what other threads have freed, and this one could not use."""
    if library := _glibc():
        library.malloc_trim(0)


one_blas_thread = _Shared(lambda: _blas_limit("scipy.linalg.cython_blas" in sys.modules))
reused_memory = _Shared(lambda: _keeping_freed_memory)
