"""The root of a Zarr group that we write, and the stamp on it that says what the group is."""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tsar_dask.data.location import Location
from tsar_dask.errors import TsarError

ROOT = "zarr.json"
STAMP = "tsar_dask"
PRIVATE = ".tsar"  # holds the lock, staged changes and the undo log, which Zarr readers pass over
# xarray copies the stamp along with a group that it has changed, but never this file.
MARKER = f"{PRIVATE}/created"
SPARE_ATTRIBUTES = f"{PRIVATE}/attributes.json"


def root_document(location: Location) -> dict[str, Any]:
    """Return the root of a group in Zarr format 3, with empty attributes if there is none."""
    content = (location / ROOT).read()
    try:
        document = _consolidated(location, json.loads(content or b"{}"))
        return document | {"attributes": dict(document.get("attributes", {})) | _erased_attributes(location, document)}
    except (ValueError, AttributeError, TypeError):
        raise TsarError(f"{location / ROOT} is damaged. Restore it from a copy, or write it anew elsewhere.") from None


def root_attributes(location: Location) -> dict[str, Any]:
    return root_document(location)["attributes"]


def array_metadata(root: dict[str, Any]) -> dict[str, Any]:
    return root["consolidated_metadata"]["metadata"]


def key_separator(root: dict[str, Any]) -> str:
    return array_metadata(root)["value"]["chunk_key_encoding"]["configuration"]["separator"]


def _consolidated(location: Location, document: dict[str, Any]) -> dict[str, Any]:
    """With `consolidated=False`, xarray takes the arrays' metadata out of our store's root. Gather it again."""
    found = document.get("attributes", {})
    may_be_store = STAMP not in found or (found[STAMP] == "store" and "grid" in found and "pending" not in found)
    is_bare = document.get("node_type") == "group" and not document.get("consolidated_metadata")
    if not (is_bare and may_be_store) or (location / MARKER).read() is None:
        return document
    contents = {name: (location / name / ROOT).read() for name in location.children() if name not in (ROOT, PRIVATE)}
    metadata = {name: json.loads(content) for name, content in contents.items() if content}
    return document | {"consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": metadata}}


def _erased_attributes(location: Location, document: dict[str, Any]) -> dict[str, Any]:
    """When xarray adds a variable, it replaces the root's attributes with none, or with those that it once read.

    Their copy counts if it is of the same change as the values.
    """
    values = (document.get("consolidated_metadata") or {}).get("metadata", {}).get("value", {})
    found, change = document.get("attributes", {}), values.get("attributes", {}).get("change")
    if not change or "pending" in found or found.get("history", [])[-1:] == [change]:
        return {}
    copy = json.loads((location / SPARE_ATTRIBUTES).read() or b"{}")
    is_later = copy.get("generation", -1) > found.get("generation", -1)
    return copy if is_later and copy.get("history", [])[-1:] == [change] else {}


def stamp(kind: str, format_version: int, **details: Any) -> dict[str, Any]:
    return {STAMP: kind, "format_version": format_version, **details}


def refuse_newer(attributes: dict[str, Any], supported: int, location: Location) -> None:
    version = attributes.get("format_version")
    if not isinstance(version, int) or version > supported:
        raise TsarError(
            f"The {attributes[STAMP]} at {location} has format version {version}, which is newer than the {supported} "
            "that this release reads. Upgrade tsar-dask."
        )


@contextmanager
def quiet_zarr() -> Iterator[None]:
    """Silence Zarr's and xarray's remarks on consolidated metadata, which a user cannot act on."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="(?is).*(consolidated metadata|not recognized as a component)")
        yield
