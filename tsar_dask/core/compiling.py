"""Compiling loops with numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])


# Sums may be reordered so that they vectorize; NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def compiled(function: Function, **options: Any) -> Function:
    try:
        return cast(Function, njit(cache=True, **OPTIONS, **options)(function))
    except RuntimeError:  # no folder can be written, so each process compiles for itself
        return cast(Function, njit(**OPTIONS, **options)(function))


def borrowing(function: Function) -> Function:
    """For functions that make and return no array. Counting the references to those they are given can take longer
    than their work.
    """
    return compiled(function, _nrt=False)


def inlined(function: Function) -> Function:
    """For small functions that only compiled ones call, in their inner loops."""
    options: dict[str, Any] = OPTIONS | {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, njit(**options)(function))


def is_ready(loop: Any) -> bool:
    """Whether a compiled function is loaded, or can be from the cache. numba has no public way to ask the latter."""
    load_index = getattr(getattr(loop._cache, "_cache_file", None), "_load_index", dict)
    return bool(loop.signatures or load_index())
