"""Changing a Zarr group all at once, however late, often or never each request arrives.

1. Stage: write every new object under a name that nobody else uses.
2. Commit: name the change as pending in the root, if the root is still as it was read. One writer alone succeeds.
3. Install: copy each object to its place, if that is still as it was while the change was pending. Anyone can do this,
   and the next writer does if the first is gone. The new root goes last.

No step waits for a clock, and no object at a place that is used again is ever deleted.
"""

import json
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from tsar_dask.core.arrays import spans
from tsar_dask.data.location import Location
from tsar_dask.data.store.documents import (
    PRIVATE,
    ROOT,
    SPARE_ATTRIBUTES,
    STAMP,
    key_separator,
    root_attributes,
    root_document,
)
from tsar_dask.data.store.draft import Draft, Spec
from tsar_dask.data.store.lock import Overtaken
from tsar_dask.data.store.manifest import Manifest, surveyed, tag_of
from tsar_dask.data.store.twins import refuse_merged, twins
from tsar_dask.errors import TsarError

KEPT_CHANGES = 500
THREADS = 8
KEYS_AT_ONCE = 64
AS_IT_IS = (
    "`tsar-dask ingest OLD NEW --unwritten gap` takes what can be read, perhaps with old and new values mixed. Of a "
    "copy from the middle of a trim, that is often nothing."
)

Jobs = list[Callable[[], None]]


def run_here(jobs: Jobs) -> None:
    for job in jobs:
        job()


@dataclass(frozen=True)
class Root:
    """A group's root, with the version that was read just before it."""

    version: str | None
    document: dict[str, Any]

    @classmethod
    def read(cls, group: Location) -> "Root":
        return cls((group / ROOT).version(), root_document(group))

    @classmethod
    def settled(cls, group: Location) -> "Root":
        """Read the root, after installing any change that another writer has left pending."""
        while "pending" in (root := cls.read(group)).attributes:
            install(group, root)
        return root

    @property
    def attributes(self) -> dict[str, Any]:
        return self.document["attributes"]

    @property
    def latest_change(self) -> str:
        return self.attributes.get("pending") or self.attributes.get("history", [""])[-1]


class Change:
    """One change to a group, built on the `Root` that its writer read."""

    def __init__(self, group: Location, base: Root, kind: str) -> None:
        self.group, self.base, self.name = group, base, f"{kind}-{uuid.uuid4().hex[:16]}"
        self.folder = _staging(group) / self.name
        self.may_be_committed = False

    @classmethod
    @contextmanager
    def begin(cls, group: Location, base: Root, kind: str) -> Iterator["Change"]:
        change = cls(group, base, kind)
        try:
            if group.is_local:
                # Under the lock, whatever is staged and not pending is a killed writer's, and takes the room we need.
                for name in set(_staging(group).children()) - {base.attributes.get("pending")}:
                    (_staging(group) / name).discard()
                with group.explained("write"):
                    os.makedirs(change.folder.url)
            yield change
        except TsarError:
            # What was read while another change went in may have looked wrong.
            if not change.may_be_committed and (group / ROOT).version() != base.version:
                raise Overtaken from None
            raise
        finally:
            if not change.may_be_committed:
                change.folder.discard()

    def draft(self, specs: Mapping[str, Spec], separator: str = "/") -> Draft:
        draft = Draft(self.folder, specs, separator, self.name)
        for name in twins(specs):  # to see whether they get a folder each
            draft.put(f"{name}/.apart", b"")
        refuse_merged(self.folder, specs)
        return draft

    def commit(self, draft: Draft, attributes: Mapping[str, Any], run: Callable[[Jobs], None] = run_here) -> None:
        """Make the staged objects the group's, or raise `Overtaken`. `run` may spread the copying over a cluster."""
        before = self.base.attributes
        history = [*before.get("history", []), self.name][-KEPT_CHANGES:]
        counters = {"generation": before.get("generation", -1) + 1, "history": history}
        attributes = {**attributes, **counters}
        if attributes[STAMP] == "store":
            attributes["manifest"] = self._manifest(draft)
            draft.put(SPARE_ATTRIBUTES, json.dumps(attributes).encode())
        draft.put(ROOT, draft.describe(attributes))
        # Whatever is staged by now was built on this root or an older one, so this commit dooms it.
        staged = _staging(self.group).children()
        pending = {name: attributes[name] for name in (STAMP, "format_version")}
        pending |= {"pending": self.name, "pending_objects": len(self.folder.files())}
        document = {"zarr_format": 3, "node_type": "group"} | self.base.document | {"attributes": before | pending}

        self.may_be_committed = True
        answered = (self.group / ROOT).swap(json.dumps(document, indent=1).encode(), self.base.version)
        while (root := Root.read(self.group)).attributes.get("pending") == self.name:
            answered = True
            install(self.group, root, run)
        # The answer may have been lost while another writer installed the change.
        if not answered and self.name not in root.attributes.get("history", []):
            self.may_be_committed = False
            raise Overtaken
        for name in staged:
            (_staging(self.group) / name).discard()

    def _manifest(self, draft: Draft) -> dict[str, Any]:
        written = dict.fromkeys(draft.chunk_keys(), tag_of(self.name.encode()))
        if self.name.startswith(("create", "trim")):  # which write all chunks
            return Manifest({}).after(draft, written)
        if before := Manifest.of(self.base.attributes):
            return before.after(draft, written)
        return Manifest({}).after(draft, surveyed(self.group, draft, side_by_side) | written)


def install(group: Location, root: Root, run: Callable[[Jobs], None] = run_here) -> None:
    """Put a pending change's objects in their places, unless someone else has done so first."""
    name = root.attributes["pending"]
    staged = _staging(group) / name
    keys = list(staged.files())
    if ROOT not in keys or (len(keys) != root.attributes["pending_objects"] and not _has_the_rest(group, name, keys)):
        _refuse_lost(group, name)
        return
    keys.remove(ROOT)
    if group.is_local:
        with group.explained("write"):
            for key in [*keys, ROOT]:
                _move(Path(staged.url, key), Path(group.url, key))
        return
    run([partial(_copy_all, group, name, keys[part]) for part in spans(len(keys), KEYS_AT_ONCE)])
    if (content := (staged / ROOT).read()) is not None:
        (group / ROOT).swap(content, root.version)


def side_by_side(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    with ThreadPoolExecutor(THREADS) as pool:
        return list(pool.map(function, items))


def _copy_all(group: Location, name: str, keys: list[str]) -> None:
    def copy(key: str) -> bool:
        if (content := (_staging(group) / name / key).read()) is None:
            _refuse_lost(group, name)
        return content is None or (group / key).swap(content, versions[key])

    while keys:
        versions = dict(zip(keys, side_by_side(lambda key: (group / key).version(), keys), strict=True))
        # Asked after the versions: if the change is pending still, no later change has written any of them.
        if root_attributes(group).get("pending") != name:
            return
        keys = [key for key, copied in zip(keys, side_by_side(copy, keys), strict=True) if not copied]


def _has_the_rest(group: Location, name: str, staged: list[str]) -> bool:
    """On disk the objects are moved, so a killed writer leaves fewer, and the store may since have been copied."""
    document = root_document(_staging(group) / name)
    if (manifest := Manifest.of(document["attributes"])) is None:
        return group.is_local
    moved = sorted(set(manifest.keys_of(name, key_separator(document))) - set(staged))
    return set(side_by_side(lambda key: tag_of((group / key).read() or b""), moved)) <= {tag_of(name.encode())}


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    source.replace(target)


def _refuse_lost(group: Location, name: str) -> None:
    """Staged objects are deleted once their change is installed, and must not be missing before."""
    if root_attributes(group).get("pending") == name:
        raise TsarError(
            f"{group} is in the middle of a change, and files of it are missing from {_staging(group) / name}. If this "
            f"is a copy, copy it again with its folder {PRIVATE}. If it is all that is left, {AS_IT_IS}"
        )


def _staging(group: Location) -> Location:
    return group / PRIVATE / "changes"
