"""The root of a Zarr group that we write, and the stamp on it that says what the group is."""

import json
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from tsar_dask.data.location import Location
from tsar_dask.errors import TsarError

ROOT = "zarr.json"
STAMP = "tsar_dask"
PRIVATE = ".tsar"  # holds the lock, staged changes and the undo log, which Zarr readers pass over
# xarray copies the stamp along with a group that it has changed, but never this file.
MARKER = f"{PRIVATE}/created"


def root_document(location: Location) -> dict[str, Any]:
    """Return the root of a group in Zarr format 3, with empty attributes if there is none."""
    content = (location / ROOT).read()
    try:
        document = json.loads(content or b"{}")
        return document | {"attributes": dict(document.get("attributes", {}))}
    except (ValueError, AttributeError, TypeError):
        raise TsarError(f"{location / ROOT} is damaged. Restore it from a copy, or write it anew elsewhere.") from None


def root_attributes(location: Location) -> dict[str, Any]:
    return root_document(location)["attributes"]


def stamp(kind: str, format_version: int, **details: Any) -> dict[str, Any]:
    return {STAMP: kind, "format_version": format_version, **details}


def refuse_newer(attributes: dict[str, Any], supported: int, location: Location) -> None:
    version = attributes.get("format_version")
    if not isinstance(version, int) or version > supported:
        raise TsarError(
            f"The {attributes[STAMP]} at {location} has format version {version}, which is newer than the {supported} "
            "that this release reads. Upgrade tsar-dask."
        )


def refuse_merged(folder: Location, arrays: Iterable[str]) -> None:
    """The disks of macOS and Windows keep names such as `Value` and `value` in one folder."""
    first: dict[str, str] = {}
    for name in arrays:
        other = first.setdefault(unicodedata.normalize("NFD", name).casefold().rstrip(), name)
        if other != name and not {name, other} <= set(folder.children()):
            raise TsarError(
                f"This disk takes {other!r} and {name!r} for one name, so it cannot hold an attribute or a covariate "
                "named so. Rename the column and ingest the data again, or use storage that heeds letter case."
            )


@contextmanager
def quiet_zarr() -> Iterator[None]:
    """Silence Zarr's and xarray's remarks on consolidated metadata, which a user cannot act on."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="(?is).*(consolidated metadata|not recognized as a component)")
        yield
