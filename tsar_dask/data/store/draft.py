"""Encoding a Zarr group's arrays, chunk by chunk, into a folder that no other writer uses."""

import json
import re
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.data.location import Location
from tsar_dask.data.store.documents import ROOT, array_metadata, quiet_zarr
from tsar_dask.errors import TsarError

COORDINATE_CHUNK = 1 << 14
SKIPPABLE_FRAME = 0x184D2A50  # of Zstandard
BLOSC_UNCOMPRESSED, BLOSC_UNSPLIT_LZ4 = 0x2, 0x30  # flags in the third byte


class Spec(NamedTuple):
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: Any = float
    attributes: Mapping[str, Any] | None = None
    has_checksum: bool = False

    @classmethod
    def coordinate(cls, name: str, size: int, dtype: Any, attributes: Mapping[str, Any] | None = None) -> "Spec":
        return cls((name,), (size,), (COORDINATE_CHUNK,), dtype, attributes)

    @property
    def is_blosc(self) -> bool:
        """Before a checksum, tensorstore takes no mark behind a frame of Zstandard."""
        return self.dtype is float or self.has_checksum

    @property
    def fill(self) -> Any:
        return np.nan if self.dtype is float else self.dtype()


@dataclass(frozen=True)
class Draft:
    """Small enough to travel in a task, so that workers can write through it."""

    folder: Location
    specs: Mapping[str, Spec]
    separator: str = "/"  # within the keys of chunks
    # S3 knows an object's version by a hash of its bytes. With the writer's mark in each, no version ever returns.
    mark: str = ""
    foreign: Mapping[str, Any] = field(default_factory=dict)  # the metadata of other programs' arrays

    def write(self, name: str, corner: Sequence[int], values: Array, keep_empty: bool = False) -> None:
        """Write whole chunks from `corner` on. Cells of the last ones that `values` does not reach are empty."""
        if self.folder.is_local and not self.folder.fs.isdir(self.folder.path):
            raise TsarError(
                f"A worker cannot see {self.folder}. Write to a disk that all workers share, or to object storage."
            )
        spec = self.specs[name]
        assert not np.any(np.remainder(corner, spec.chunks)), "a block must start with a chunk"
        for starts in product(*map(range, [0] * values.ndim, values.shape, spec.chunks)):
            part = values[tuple(slice(start, start + size) for start, size in zip(starts, spec.chunks, strict=True))]
            if keep_empty or spec.dtype is not float or not np.isnan(part).all():
                place = np.add(corner, starts) // spec.chunks
                self.put(self.separator.join([f"{name}/c", *map(str, place)]), self.encoded(name, part))

    def write_names(self, name: str, names: Sequence[object], start: int = 0) -> None:
        """Write the chunks that hold `names[start:]`."""
        start -= start % self.specs[name].chunks[0]
        self.write(name, (start,), np.array([str(each) for each in names[start:]], dtype=object))

    def put(self, key: str, content: bytes) -> None:
        file = self.folder / key
        # A task that runs twice finds its own first result, which is as good.
        file.write(content) if file.is_local else file.create(content)
        file.check_conditions(content)

    def chunk_keys(self, group: Location | None = None) -> dict[str, int]:
        """Return the size of each staged chunk; or of each in a group that has a key of this kind."""
        listings = {name: ((group or self.folder) / name).files() for name in self.specs}
        ours = re.compile(rf"c({re.escape(self.separator)}\d+)+")
        return {f"{name}/{key}": sizes[key] for name, sizes in listings.items() for key in sizes if ours.fullmatch(key)}

    def encoded(self, name: str, values: Array) -> bytes:
        from google_crc32c import value as crc32c
        from numcodecs import VLenUTF8

        spec = self.specs[name]
        chunk = np.full(spec.chunks, spec.fill, dtype=object if spec.dtype is str else spec.dtype)
        chunk[tuple(map(slice, values.shape))] = values
        content = np.frombuffer(VLenUTF8().encode(chunk), np.uint8) if spec.dtype is str else chunk
        frame = (_blosc_frame if spec.is_blosc else _zstd_frame)(content, self.mark.encode())
        return frame + struct.pack("<I", crc32c(frame)) if spec.has_checksum else frame

    def describe(self, attributes: Mapping[str, Any]) -> bytes:
        """Write each array's metadata. Return the root, which holds them too, so that readers see all or nothing."""
        import zarr
        from zarr.codecs import BloscCodec, Crc32cCodec, ZstdCodec

        held: dict[str, Any] = {}
        with quiet_zarr():
            group = zarr.create_group(held)
            for name, spec in self.specs.items():
                compressor = BloscCodec(cname="lz4", shuffle="shuffle") if spec.is_blosc else ZstdCodec()
                group.create_array(
                    name,
                    shape=spec.shape,
                    chunks=spec.chunks,
                    dtype=spec.dtype,
                    fill_value=spec.fill,
                    dimension_names=spec.dimensions,
                    attributes={**(spec.attributes or {}), **({"change": self.mark} if self.mark else {})},
                    chunk_key_encoding={"name": "default", "separator": self.separator},
                    compressors=[compressor, Crc32cCodec()] if spec.has_checksum else compressor,
                )
            zarr.consolidate_metadata(held)
        for name in self.specs:
            self.put(f"{name}/{ROOT}", held[f"{name}/{ROOT}"].to_bytes())
        root = json.loads(held[ROOT].to_bytes()) | {"attributes": attributes}
        array_metadata(root).update(self.foreign)
        # Python indents slowly, and nobody reads a million names.
        return json.dumps(root, indent=1 if len(attributes.get("names", ())) < COORDINATE_CHUNK else None).encode()


def _zstd_frame(chunk: Array, mark: bytes) -> bytes:
    from numcodecs import Zstd

    frame = bytes(Zstd().encode(chunk))
    return frame + (struct.pack("<II", SKIPPABLE_FRAME, len(mark)) + mark if mark else b"")


def _blosc_frame(chunk: Array, mark: bytes) -> bytes:
    """The header's length takes the mark in, as slack after the last block."""
    from numcodecs import Blosc

    frame = bytearray(Blosc("lz4", 5, Blosc.SHUFFLE).encode(chunk))
    if frame[2] & BLOSC_UNCOMPRESSED:
        # Such a frame may have no slack. One block may, and counts as uncompressed if it is as long as its content.
        frame[2], size = BLOSC_UNSPLIT_LZ4, chunk.nbytes
        frame[8:16] = struct.pack("<4I", size, 0, 20, size)  # sizes of block and frame; the block's start and size
    frame += mark
    struct.pack_into("<I", frame, 12, len(frame))
    return bytes(frame)
