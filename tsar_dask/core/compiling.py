"""Compiling loops with numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    # Sums may be reordered so that they vectorize; NaN and infinity keep their meaning.
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    try:
        return cast(Function, njit(cache=True, **options)(function))
    except RuntimeError:  # no folder can be written, so each process compiles for itself
        return cast(Function, njit(**options)(function))


def is_ready(loop: Any) -> bool:
    """Whether a compiled function is loaded, or can be from the cache. numba has no public way to ask the latter."""
    load_index = getattr(getattr(loop._cache, "_cache_file", None), "_load_index", dict)
    return bool(loop.signatures or load_index())
