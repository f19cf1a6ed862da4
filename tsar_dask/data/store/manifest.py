"""Which change wrote each chunk of a store. A copy that was made during a change disagrees with its own root.

A chunk ends in its change's name, and then its checksum. The root holds a tag of that name for each chunk,
in grids that compress to little.
"""

import base64
import re
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.data.location import Location
from tsar_dask.data.store.draft import Draft

ABSENT, UNMARKED = 0, 1  # the latter is of format 1, or another program's
MARK, MARK_BYTES = re.compile(rb"-([0-9a-f]{8})[0-9a-f]{8}(.{4})?\Z", re.DOTALL), 21
TAG = np.dtype("<u4")


def tag_of(content: bytes) -> int:
    """Take a change's name, or the end of a chunk."""
    return int(found[1], 16) | 2 if (found := MARK.search(content[-MARK_BYTES:])) else UNMARKED


def tag_at(chunk: Location, size: int) -> int:
    return tag_of(chunk.read(size - MARK_BYTES, size) or b"") if size >= MARK_BYTES else UNMARKED


@dataclass(frozen=True)
class Manifest:
    grids: Mapping[str, Any]  # by array: the shape in chunks, and the packed tags

    @classmethod
    def of(cls, attributes: Mapping[str, Any]) -> Self | None:
        """An earlier release carries the attribute along unchanged, so it counts only with its own change."""
        stored = attributes.get("manifest")
        return cls(stored["chunks"]) if stored and [stored["change"]] == attributes.get("history", [])[-1:] else None

    def expected(self, key: str) -> int:
        name, place = _parsed(key)
        tags = self._tags(name, len(place))
        return int(tags[place]) if _lies_in(place, tags) else ABSENT

    def after(self, draft: Draft, written: Mapping[str, int]) -> dict[str, Any]:
        """Return the root's attribute once a draft is installed, given the tags of chunks that this one lacks."""
        grids = {}
        for name, spec in draft.specs.items():
            grids[name] = np.zeros(-(-np.array(spec.shape) // spec.chunks), TAG)
            old = self._tags(name, len(spec.shape))
            common = tuple(map(slice, np.minimum(old.shape, grids[name].shape)))
            grids[name][common] = old[common]
        for key, tag in written.items():
            name, place = _parsed(key)
            if _lies_in(place, grids[name]):
                grids[name][place] = tag
        return {"change": draft.mark, "chunks": {name: [tags.shape, _packed(tags)] for name, tags in grids.items()}}

    def keys_of(self, change: str, separator: str) -> list[str]:
        places = {name: np.argwhere(self._tags(name, 0) == tag_of(change.encode())) for name in self.grids}
        return [separator.join([f"{name}/c", *map(str, place)]) for name in places for place in places[name]]

    def _tags(self, name: str, dimensions: int) -> Array:
        if name not in self.grids:
            return np.zeros([0] * dimensions, TAG)
        shape, text = self.grids[name]
        return _unpacked(text).reshape(shape)


def surveyed(group: Location, draft: Draft, each: Callable[..., list[int]]) -> dict[str, int]:
    """Read the tags of a store that has no manifest yet. `each` maps a function over a list."""
    sizes = draft.chunk_keys(group)
    return dict(zip(sizes, each(lambda key: tag_at(group / key, sizes[key]), list(sizes)), strict=True))


def _packed(tags: Array) -> str:
    return base64.b64encode(zlib.compress(tags.tobytes())).decode()


@lru_cache(maxsize=32)
def _unpacked(text: str) -> Array:
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), TAG)


def _parsed(key: str) -> tuple[str, tuple[int, ...]]:
    name, _, chunk = key.partition("/")
    return name, tuple(map(int, re.findall(r"\d+", chunk)))


def _lies_in(place: tuple[int, ...], tags: Array) -> bool:
    return len(place) == tags.ndim and all(at < size for at, size in zip(place, tags.shape, strict=True))
