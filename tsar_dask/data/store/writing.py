"""Writing Zarr groups that appear whole: chunks go first, and one last document makes them visible."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from tsar_dask.data.grid import Grid, microseconds
from tsar_dask.data.location import Location
from tsar_dask.data.store.documents import MARKER, PRIVATE, ROOT, quiet_zarr, stamp
from tsar_dask.data.store.lock import writer_lock
from tsar_dask.data.store.reading import FORMAT_VERSION
from tsar_dask.errors import TsarError

COORDINATE_CHUNK = 1 << 14


class Spec(NamedTuple):
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: Any = float
    attributes: Mapping[str, Any] | None = None

    @classmethod
    def coordinate(cls, name: str, size: int, dtype: Any, attributes: Mapping[str, Any] | None = None) -> "Spec":
        return cls((name,), (size,), (COORDINATE_CHUNK,), dtype, attributes)


@dataclass(frozen=True)
class Draft:
    """A group's metadata, held back until its chunks are written. Workers can write through it."""

    location: Location
    documents: dict[str, bytes]

    @classmethod
    def of(cls, location: Location, attributes: Mapping[str, Any], specs: Mapping[str, Spec]) -> "Draft":
        import zarr
        from zarr.codecs import BloscCodec

        held: dict[str, Any] = {}
        with quiet_zarr():
            group = zarr.create_group(held, attributes=dict(attributes))
            for name, spec in specs.items():
                group.create_array(
                    name,
                    shape=spec.shape,
                    chunks=spec.chunks,
                    dtype=spec.dtype,
                    fill_value=np.nan if spec.dtype is float else None,
                    dimension_names=spec.dimensions,
                    attributes=dict(spec.attributes or {}),
                    compressors=BloscCodec(cname="lz4", shuffle="shuffle") if spec.dtype is float else "auto",
                )
            zarr.consolidate_metadata(held)
        return cls(location, {key: document.to_bytes() for key, document in held.items()})

    def array(self, name: str) -> Any:
        import zarr
        from zarr.storage import StorePath

        path = StorePath(self.location.zarr_store(read_only=False), name)
        return zarr.Array.from_dict(path, json.loads(self.documents[f"{name}/{ROOT}"]))

    def write(self, name: str, region: Any, values: Any) -> None:
        if self.location.is_local and not (self.location / PRIVATE).children():
            raise TsarError(
                f"A worker cannot see {self.location}. Write to a disk that all workers share, or to object storage."
            )
        with self.location.explained("write"):
            self.array(name)[region] = values

    def write_names(self, name: str, names: Sequence[object], start: int = 0) -> None:
        self.write(name, slice(start, start + len(names)), np.array([str(each) for each in names], dtype=object))

    def write_times(self, grid: Grid, rows: slice) -> None:
        self.write("time", rows, microseconds(grid.times(np.arange(rows.start, rows.stop))))

    def commit(self) -> None:
        """The root holds every array's metadata too, so readers see all of the change or none."""
        for key in sorted(self.documents, key=lambda key: key == ROOT):
            (self.location / key).write(self.documents[key])


def store_chunks(count: int) -> tuple[int, int]:
    """Choose chunks of a megabyte: narrow enough for workers to share, and short enough to append to."""
    width = int(np.clip(1 << (count - 1).bit_length(), 8, 64))
    return (1 << 17) // width, width


def store_draft(
    location: Location,
    grid: Grid,
    shape: tuple[int, int],
    chunks: tuple[int, int],
    attributes: Mapping[str, Any] | None = None,
    masks: Sequence[str] = (),
) -> Draft:
    """Describe a store of `shape`, rows by series. Times with a zone are held in UTC."""
    time_attributes = {"units": "microseconds since 1970-01-01", "calendar": "proleptic_gregorian"}
    specs = {
        "value": Spec(("time", "series"), shape, chunks),
        "time": Spec.coordinate(
            "time", shape[0], np.int64, time_attributes | ({"timezone": grid.zone} if grid.zone else {})
        ),
        "series": Spec.coordinate("series", shape[1], str),
        **{name: Spec(("time", "series"), shape, chunks, bool) for name in masks},
    }
    ours = stamp("store", FORMAT_VERSION, grid=asdict(grid))
    return Draft.of(location, {"generation": 0, **(attributes or {}), **ours}, specs)


def refuse_occupied(location: Location, cure: str = "Choose a new place, or delete it first.") -> None:
    """Let pass only an empty place, or what a killed writer left unfinished."""
    names = location.children()
    if location.is_file() or ROOT in names or (names and PRIVATE not in names):
        raise TsarError(f"{location} already exists, and is left as it is. {cure}")


@contextmanager
def new_group(location: Location) -> Iterator[Callable[[], None]]:
    """Lock an empty place for a new group, and leave nothing there if writing fails."""
    refuse_occupied(location)
    with writer_lock(location) as check_lock, cleared_on_failure(location, check_lock):
        yield check_lock


@contextmanager
def cleared_on_failure(location: Location, check_lock: Callable[[], None]) -> Iterator[None]:
    """Under the lock, clear what a killed writer left, and again if this one fails."""
    refuse_occupied(location)
    for name in location.children():
        if name != PRIVATE:
            (location / name).delete()
    (location / MARKER).write(b"")
    try:
        yield
    except BaseException:
        with suppress(TsarError):
            check_lock()
            location.delete()
        raise
