"""Compiling loops with numba."""

from collections.abc import Callable
from pathlib import Path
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
    """Whether a compiled function can run at once, being loaded or else cached since its source last changed."""
    if loop.signatures or not (folder := loop.stats.cache_path):
        return bool(loop.signatures)
    changed = Path(loop.py_func.__code__.co_filename).stat().st_mtime
    return any(index.stat().st_mtime >= changed for index in Path(folder).glob(f"*.{loop.__name__}-*.nbi"))
