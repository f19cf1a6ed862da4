"""A table as a folder of Parquet parts, which many workers can write at once."""

import re
import uuid
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import pandas as pd

from tsar_dask.data.location import Location
from tsar_dask.data.output import write_tables
from tsar_dask.errors import TsarError, listing

COMPLETE = "_SUCCESS"  # Hadoop's mark, which readers of Parquet folders pass over, as they do all such names
OURS = re.compile(rf"part-\d{{9}}\.parquet|_staged-[0-9a-f]{{12}}|{COMPLETE}")


def names_a_folder(url: str, location: Location) -> bool:
    return url.endswith(("/", "\\")) or location.is_folder()


def check_folder(folder: Location) -> None:
    if folder.is_file():
        raise TsarError(f"{folder} is a file, and cannot hold parts. Drop the slash, or choose another name.")
    if others := [name for name in folder.children() if not OURS.fullmatch(name) and not name.startswith(".")]:
        raise TsarError(
            f"{folder} holds {listing(others)}, and is left as it is. Give the parts a folder of their own."
        )


@dataclass(frozen=True)
class PartWriter:
    staging: Location

    def __call__(self, table: pd.DataFrame, number: int) -> str:
        write_tables([table], self.staging / (name := f"part-{number:09}.parquet"))
        return name


def write_parts(folder: Location, written: Callable[[PartWriter], Iterable[str]]) -> None:
    """Replace the folder's parts once all new ones are there. It has the mark COMPLETE only while it is whole."""
    check_folder(folder)
    staging = folder / f"_staged-{uuid.uuid4().hex[:12]}"
    try:
        names = list(written(PartWriter(staging)))
        if not set(names) <= set(staging.children()):
            raise TsarError(f"Another run has written to {folder} meanwhile, and its parts stay. Run one at a time.")
        for old in sorted(folder.children(), key=lambda name: name != COMPLETE):
            if old != staging.name and OURS.fullmatch(old):
                (folder / old).delete()
        with folder.explained("write"):
            for name in names:
                folder.fs.mv((staging / name).path, (folder / name).path)
        (folder / COMPLETE).write(b"")
    finally:
        staging.discard()
