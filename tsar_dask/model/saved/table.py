"""A saved model's row of numbers for each series. Its chunks are written and read apart, wherever that is."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.data.location import Location
from tsar_dask.data.store.draft import Draft


def checksum(array: Array, so_far: int = 0) -> int:
    return zlib.crc32(np.ascontiguousarray(array, dtype="<f8").ravel().data, so_far)


class Written(NamedTuple):
    key: str
    checksum: int
    content: bytes | None  # if it is yet to be stored


@dataclass(frozen=True)
class TableWriter:
    """Workers may not see the caller's disk, so there they hand their chunks back."""

    draft: Draft
    path: str

    @property
    def height(self) -> int:
        return self.draft.specs[self.path].chunks[0]

    def written(self, table: Array, start: int) -> Written:
        key, content = f"{self.path}/c/{start // self.height}/0", self.draft.encoded(self.path, table)
        if self.draft.folder.is_local:
            return Written(key, checksum(table), content)
        self.draft.put(key, content)
        return Written(key, checksum(table), None)

    def stored(self, chunk: Written) -> int:
        if chunk.content is not None:
            self.draft.put(chunk.key, chunk.content)
        return chunk.checksum


class Chunk(NamedTuple):
    file: Location
    checksum: int
    shape: tuple[int, int]
    content: bytes | None = None

    def for_worker(self) -> "Chunk":
        return self._replace(content=self.file.read() or b"") if self.file.is_local else self

    def table(self) -> Array:
        from numcodecs import Blosc

        if not (content := self.file.read() if self.content is None else self.content):
            raise ValueError(f"{self.file} is missing")
        table = np.frombuffer(Blosc().decode(content), "<f8").reshape(-1, self.shape[1])[: self.shape[0]]
        if checksum(table) != self.checksum:
            raise ValueError(f"{self.file} has changed values")
        return table


@dataclass(frozen=True)
class Table:
    folder: Location
    checksums: Sequence[int]
    shape: tuple[int, int]
    height: int

    def chunk(self, number: int) -> Chunk:
        rows = min(self.height, self.shape[0] - number * self.height)
        return Chunk(self.folder / f"c/{number}/0", self.checksums[number], (rows, self.shape[1]))

    def chunks(self, series: Array) -> list[tuple[Chunk, Array]]:
        """Return those that hold some series, which are in order, each with its own rows of them."""
        numbers, starts = np.unique(series // self.height, return_index=True)
        return list(zip(map(self.chunk, numbers.tolist()), np.split(series % self.height, starts[1:]), strict=True))
