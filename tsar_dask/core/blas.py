"""Holding BLAS to one thread while any of our work runs in a process, and no longer."""

import threading
from contextlib import ExitStack
from functools import cached_property

import scipy.linalg  # noqa: F401  SciPy has its own BLAS, which must be loaded before it can be limited
from threadpoolctl import ThreadpoolController


class _SharedLimit:
    """The setting belongs to the process, so the first thread in takes it and the last one out puts it back."""

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, ExitStack()

    @cached_property
    def _pools(self) -> ThreadpoolController:
        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit.enter_context(self._pools.limit(limits=1))
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.close()


one_blas_thread = _SharedLimit()
