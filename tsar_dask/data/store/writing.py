"""New groups, which appear whole or not at all, and the arrays of a store."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self, TypeVar

import numpy as np

from tsar_dask.data.categories import Labels
from tsar_dask.data.grid import Grid, microseconds
from tsar_dask.data.location import Location
from tsar_dask.data.names import NameParts
from tsar_dask.data.output import refuse_file_ending
from tsar_dask.data.store.changes import Change, Jobs, Root, run_here
from tsar_dask.data.store.documents import MARKER, PRIVATE, ROOT, root_attributes, stamp
from tsar_dask.data.store.draft import COORDINATE_CHUNK, Draft, Spec
from tsar_dask.data.store.lock import Overtaken, in_turn
from tsar_dask.data.store.reading import FORMAT_VERSION
from tsar_dask.errors import TsarError, listing

Result = TypeVar("Result")
HEIGHTS = 512  # that trims give the chunks in turn


@dataclass(frozen=True)
class Outline:
    """What a store's metadata says."""

    grid: Grid
    shape: tuple[int, int]  # rows by series
    chunks: tuple[int, int]
    masks: Sequence[str] = ()
    covariates: Sequence[str] = ()
    name_parts: NameParts = field(default_factory=dict)
    shared: Sequence[str] = ()  # the covariates that are one line for all series
    numbers: Sequence[str] = ()  # those that take no words
    labels: Labels = field(default_factory=dict)
    series_attributes: Sequence[str] = ()
    has_checksums: bool = True  # unless an earlier release has written chunks that are still there
    bounds: Sequence[str] = ()  # the ends of intervals around filled values

    def __post_init__(self) -> None:
        if both := set(self.covariates) & set(self.series_attributes):
            raise TsarError(f"{listing(both)} cannot be both a covariate and an attribute. Choose one.")
        for name in (*self.covariates, *self.series_attributes):
            if name in ("value", "time", "series", "filled") or not re.fullmatch(r"[^\W_][\w ()%°+-]*", name):
                raise TsarError(f"A store cannot hold a column named {name!r}. Rename it, with letters and digits.")

    @property
    def layers(self) -> list[str]:
        return ["value", *self.covariates]

    @property
    def specs(self) -> dict[str, Spec]:
        """Times with a zone are held in UTC."""
        time_attributes = {"units": "microseconds since 1970-01-01", "calendar": "proleptic_gregorian"}
        time_attributes |= {"timezone": self.grid.zone} if self.grid.zone else {}
        if self.grid.counting:
            time_attributes = {"units": "microseconds"} if self.grid.counting == "duration" else {}
        texts_in_a_chunk = COORDINATE_CHUNK - (HEIGHTS - self.chunks[0]) % HEIGHTS
        specs = {
            **dict.fromkeys([*self.layers, *self.bounds], Spec(("time", "series"), self.shape, self.chunks)),
            **dict.fromkeys(self.shared, Spec(("time",), self.shape[:1], self.chunks[:1])),
            **dict.fromkeys(self.series_attributes, Spec(("series",), self.shape[1:], (texts_in_a_chunk,), str)),
            "time": Spec.coordinate("time", self.shape[0], np.int64, time_attributes),
            "series": Spec.coordinate("series", self.shape[1], str),
            **{name: Spec(("time", "series"), self.shape, self.chunks, bool) for name in self.masks},
        }
        return {name: spec._replace(has_checksum=self.has_checksums) for name, spec in specs.items()}

    @property
    def attributes(self) -> dict[str, Any]:
        # Earlier releases go on reading a store that holds nothing new.
        without_checksums = 3 if self.shared or self.labels or self.series_attributes else 2
        return stamp(
            "store",
            FORMAT_VERSION if self.has_checksums else without_checksums,
            grid=asdict(self.grid),
            covariates=list(self.covariates),
            name_parts=list(self.name_parts.items()),
            shared=list(self.shared),
            numbers=list(self.numbers),
            labels={name: list(words.values()) for name, words in self.labels.items()},
            series_attributes=list(self.series_attributes),
            **({"bounds": list(self.bounds)} if self.bounds else {}),
        )

    def with_other_chunks(self) -> Self:
        height, width = self.chunks
        return replace(self, chunks=(height - 1 + HEIGHTS * (height % HEIGHTS == 1), width), has_checksums=True)

    def write_coordinates(self, draft: Draft, names: Sequence[object], stored: tuple[int, int] = (0, 0)) -> None:
        """Write the times and the names that lie beyond the shape that is `stored` already."""
        if self.shape[0] > stored[0]:
            start = stored[0] - stored[0] % COORDINATE_CHUNK
            draft.write("time", (start,), microseconds(self.grid.times(np.arange(start, self.shape[0]))))
        if self.shape[1] > stored[1]:
            draft.write_names("series", names, stored[1])


def store_chunks(count: int) -> tuple[int, int]:
    """Choose chunks of a megabyte: narrow enough for workers to share, and short enough to append to."""
    width = int(np.clip(1 << (count - 1).bit_length(), 8, 64))
    return (1 << 17) // width, width


def refuse_occupied(location: Location, cure: str = "Choose a new place, or delete it first.") -> None:
    """Let pass only an empty place, or what a killed writer left unfinished."""
    names = location.children()
    occupied = not _is_unfinished(root_attributes(location)) if ROOT in names else names and PRIVATE not in names
    if occupied or location.is_file():
        raise TsarError(f"{location} already exists, and is left as it is. {cure}")


def create_group(location: Location, fill: Callable[[Change], Result]) -> Result:
    """Have `fill` stage a new group, and pass it to `commit_new`."""

    def attempt() -> Result:
        root = Root.read(location)
        refuse_occupied(location)
        with Change.begin(location, root, "create") as change:
            return fill(change)

    refuse_file_ending(location, "a Zarr store")
    refuse_occupied(location)
    return in_turn(location, attempt)


def commit_new(
    change: Change, draft: Draft, attributes: Mapping[str, Any], run: Callable[[Jobs], None] = run_here
) -> None:
    group = change.group
    if change.base.version is None:
        draft.put(MARKER, b"created")
        blank_leftovers(group, draft)
        change.commit(draft, attributes, run)
        return
    # A writer was killed after its commit. Its group stands, and if that is this very one, the work is done.
    rival = change.base.attributes.get("pending", "")
    Root.settled(group)

    def is_there(key: str) -> bool:
        staged, stored = ((folder / key).read() or b"" for folder in (draft.folder, group))
        return staged.partition(change.name.encode())[0] == stored.partition(rival.encode())[0]

    chunks = draft.chunk_keys()
    if chunks.keys() != draft.chunk_keys(group).keys() or not all(map(is_there, chunks)):
        raise Overtaken


def blank_leftovers(group: Location, draft: Draft) -> None:
    """Stage an empty chunk for each old one that would show through where the draft has none."""
    for key in sorted(draft.chunk_keys(group).keys() - draft.chunk_keys().keys()):
        spec = draft.specs[name := key.partition("/")[0]]
        if key.removeprefix(f"{name}/").count(draft.separator) == len(spec.shape):
            draft.put(key, draft.encoded(name, np.full([1] * len(spec.shape), spec.fill)))
        else:  # of a covariate that is shared no more. It is never used again, and may lie where a folder must
            (group / key).delete()


def _is_unfinished(attributes: dict[str, Any]) -> bool:
    return attributes.get("pending", "").startswith("create")
