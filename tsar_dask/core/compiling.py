"""Compiling loops with numba. Its cache only saves time: an old, damaged or full one costs a compilation."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit
from numba.core.caching import FunctionCache, IndexDataCacheFile

Function = TypeVar("Function", bound=Callable[..., Any])


# Sums may be reordered so that they vectorize; NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
OPTIONS |= {"no_cfunc_wrapper": True}
INNER: dict[str, Any] = OPTIONS | {"no_cpython_wrapper": True}
SEAL_BYTES = 16


def compiled(function: Function) -> Function:
    loop: Any = njit(**OPTIONS)(function)
    with suppress(RuntimeError):  # no folder can be written, so each process compiles for itself
        loop._cache = _Cache(function)
    return cast(Function, loop)


def helping(function: Function) -> Function:
    """For functions that only compiled ones call. An entry for Python can take longer to compile than the rest."""
    return cast(Function, njit(**INNER)(function))


def borrowing(function: Function) -> Function:
    """Likewise, if they make and return no array. Counting references to theirs can take longer than their work."""
    options: dict[str, Any] = INNER | {"_nrt": False}
    return cast(Function, njit(**options)(function))


def inlined(function: Function) -> Function:
    """For small functions that only compiled ones call, in their inner loops."""
    return cast(Function, njit(**INNER, forceinline=True)(function))


def is_ready(loop: Any) -> bool:
    """Whether a compiled function is loaded, or can be from the cache. numba has no public way to ask the latter."""
    return bool(loop.signatures) or any(files.has_code() for files in getattr(loop._cache, "folders", ()))


@cache
def _sources() -> bytes:
    """numba watches a loop's own file, but not those whose functions and constants are compiled into it."""
    digest = hashlib.blake2b()
    for file in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.digest()


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _SealedFiles(self._cache_path, self._impl.filename_base, _sources())
        self.folders = [self._cache_file]
        # numba passes over a folder that it cannot write, though an image or an administrator may have filled it.
        installed = Path(function.__code__.co_filename).with_name("__pycache__")
        if installed.is_dir() and not os.access(installed, os.W_OK):
            self._cache_file.fallback = _SealedFiles(str(installed), self._impl.filename_base, _sources())
            self.folders.append(self._cache_file.fallback)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


class _SealedFiles(IndexDataCacheFile):
    """Each file of code ends in a digest of itself, its signature and the sources. Any other counts as absent."""

    fallback: "_SealedFiles | None" = None

    def has_code(self) -> bool:
        return bool(self._load_index())

    def load(self, key: Any) -> Any:
        with suppress(OSError, KeyError):
            content = Path(self._data_path(self._load_index()[key])).read_bytes()
            if content[-SEAL_BYTES:] == _seal(content[:-SEAL_BYTES]):
                # Processes that compile at once may give one file's name to different signatures.
                saved_key, code = super().load(key) or (None, None)
                if saved_key == key:
                    return code
        return self.fallback.load(key) if self.fallback else None

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (key, data))

    def _load_index(self) -> dict[Any, str]:
        try:
            return super()._load_index()
        except Exception:  # whatever decoding a damaged file may raise
            return {}

    def _save_data(self, name: str, data: Any) -> None:
        with self._open_for_write(self._data_path(name)) as file:
            file.write((content := self._dump(data)) + _seal(content))


def _seal(content: bytes) -> bytes:
    return hashlib.blake2b(content, digest_size=SEAL_BYTES, key=_sources()).digest()
