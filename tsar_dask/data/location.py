"""A path or URL, with the few operations that must behave alike on disk and on object storage."""

import errno
import glob
import os
import re
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath
from typing import Any

import fsspec
from fsspec.core import split_protocol

from tsar_dask.data import disk
from tsar_dask.data.clouds import BACKENDS, Backend, is_mistyped, option_names
from tsar_dask.errors import TsarError, TsarWarning, suggestion
from tsar_dask.urls import public, split_query, without_credentials

PathLike = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None

HIDDEN = (".", "_", "~$")  # the starts of names that the reader of a folder passes over
PAUSES = (0.1, 0.4, 1.6)  # seconds between the tries of a write
TRUSTED_BUCKETS: set[tuple[str, ...]] = set()
CLIENT_LIBRARIES = ("botocore", "aiohttp", "gcsfs", "google", "azure")
CURES: dict[int | None, str] = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT), "Make room there, and try again."),
    **dict.fromkeys(
        (errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP),
        "This file system cannot lock or rename files. Use another, or name a bucket by its URL, such as s3://.",
    ),
    errno.EROFS: "Choose a place that can be written.",
    errno.ELOOP: "Its symbolic links lead in a circle. Correct them, or choose another name.",
    errno.EPIPE: "The program that read from it has ended.",
}


@dataclass(frozen=True)
class Location:
    url: str = field(repr=False)
    storage_options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    query: str = field(default="", repr=False)  # of a signed link, with its `?`

    @classmethod
    def of(cls, url: PathLike, storage_options: StorageOptions = None) -> "Location":
        if not isinstance(url, str | os.PathLike) or not os.fspath(url):
            shown = without_credentials(repr(url))[:60]
            raise TsarError(f"Expected a path or a URL, but got {shown}. Name a place on disk or object storage.")
        if re.match(r"\w\w+:/[^/]", os.fspath(url)) and not os.fspath(url).startswith("file:"):
            raise TsarError("A URL has lost one of its two slashes, as it does in a Path. Give it as text.")
        if re.match(r"(?i)https?://[^/@]*[#?][^/=]*@", os.fspath(url)):
            raise TsarError("The login of a URL holds # or ?. Write those as %23 and %3F.")
        protocol, path = split_protocol(os.fspath(url))
        if protocol in (None, "file", "local"):
            # Workers may run in another folder.
            return cls(_absolute(os.path.expanduser(path)))
        place, query = split_query(os.fspath(url))
        return cls(place.rstrip("/"), dict(storage_options or {}), query)

    def __str__(self) -> str:
        """The URL without the parts that can hold credentials."""
        return self.url if self.is_local else public(self.url)

    def __truediv__(self, name: str) -> "Location":
        return replace(self, url=f"{self.url}/{name}")

    @property
    def is_local(self) -> bool:
        return split_protocol(self.url)[0] is None

    @property
    def name(self) -> str:
        return str(self).rsplit("/", 1)[-1]

    @property
    def fs(self) -> Any:
        return self._opened()[0]

    @property
    def path(self) -> str:
        return self._opened()[1]

    @property
    def backend(self) -> Backend:
        return BACKENDS.get(split_protocol(self.url)[0] or "", Backend())

    def read(self, start: int | None = None, stop: int | None = None) -> bytes | None:
        """Return the file's bytes, or None if there is no such file."""
        with self._unless_missing("read"):
            return self.fs.cat_file(self.path, start=start, end=stop)
        return None

    def version(self) -> str | None:
        """Return what `swap` needs to tell that the file is unchanged, or None if there is no such file."""
        with self._unless_missing("read"):
            return self.backend.version(self.fs, self.path)
        return None

    def write(self, content: bytes) -> None:
        """Write the whole file or nothing. A request that arrives late cannot undo a later write."""
        if self.is_local:
            with self.explained("write"):
                disk.replace(Path(self.url), content)
        elif not any(self.swap(content, self.version()) for _ in range(10)):
            raise TsarError(f"Cannot write {self}: others keep changing it. Give each writer a name of its own.")

    def write_output(self, content: bytes, is_part: bool = False) -> None:
        """Write a file that a user has named, which on disk may be a link, a pipe or a device."""
        if not self.is_local:
            self.write(bytes(content))
            return
        with self.explained("write"):
            disk.redirect(Path(self.url), content, is_part)

    def create(self, content: bytes) -> bool:
        """Write the whole file unless one is there; of several who try at once, one alone is told True."""
        if not self.is_local:
            return self.swap(content, None)
        with self.explained("write"):
            return disk.create(Path(self.url), content)

    def swap(self, content: bytes, version: str | None) -> bool:
        """Write the file if it is still at `version`, and tell whether it then held `content`.

        On disk, the caller holds the writers' lock, and so nothing can have changed.
        """
        if self.is_local:
            self.write(content)
            return True
        pauses = list(PAUSES)
        with self.explained("write"):
            while True:
                try:
                    self.backend.put(self.fs, self.path, content, version)
                    return True
                except Exception as error:
                    if isinstance(error, PermissionError) or not _is_from_storage(error):
                        raise
                    # No error says what happened: a request that was sent twice fails against its own first try,
                    # and S3 answers 409 to a write that met another, even if neither was applied.
                    if self.version() != version:
                        return self.read() == content
                    if not pauses:
                        raise
                    time.sleep(pauses.pop(0))

    def check_conditions(self, content: bytes) -> None:
        """Refuse a server or a client that ignores the conditions of a write. This file must hold `content`, and be
        the caller's alone. Each bucket is tried once in a process.
        """
        bucket = (*self.url.split("/")[:3], repr(self.storage_options))
        if self.is_local or bucket in TRUSTED_BUCKETS:
            return
        is_sure = True
        for version in (None, self.backend.unknown_version):
            try:
                self.backend.put(self.fs, self.path, content, version)
            except Exception as error:
                if not _is_from_storage(error):
                    raise
                is_sure &= not isinstance(error, ConnectionError | TimeoutError)
                continue
            raise TsarError(
                f"The storage at {'/'.join(str(self).split('/')[:3])} has taken a write whose condition did not hold, "
                "so two writers could overwrite each other. Upgrade the server to one with conditional writes "
                "(If-Match and If-None-Match), and on S3 the package botocore to 1.35.74 or later."
            )
        if is_sure:
            TRUSTED_BUCKETS.add(bucket)

    def children(self) -> list[str]:
        """List the names in this folder; none if it is missing or a file."""
        with self._unless_missing("list"):
            paths = (path.rstrip("/") for path in self.fs.ls(self.path, detail=False))
            return sorted({path.rsplit("/", 1)[-1] for path in paths if path != self.path})
        return []

    def files(self) -> dict[str, int]:
        """Return the size of each file below this folder, by its relative path."""
        with self._unless_missing("list"):
            inside = ((path.partition(f"{self.path}/"), size) for path, size in self._sizes().items())
            return {key: size for (before, _, key), size in inside if not before}
        return {}

    def is_file(self) -> bool:
        with self.explained("read"), suppress(FileNotFoundError, NotADirectoryError):
            return self.fs.info(self.path)["type"] == "file"
        return False

    def is_stream(self) -> bool:
        return self.is_local and disk.is_stream(Path(self.url))

    def is_folder(self) -> bool:
        return os.path.isdir(self.url) if self.is_local else bool(self.children())

    def glob(self) -> list["Location"]:
        """Brackets are first taken as a part of the name, since a pattern of them is the rarer."""
        path = self.path.removesuffix(self.query)
        with self.explained("list"):
            found = self.fs.glob(path.replace("[", "[[]")) if "[" in path else []
            found = sorted(found or self.fs.glob(path))
        # What fsspec has cut from the URL, such as a host or an account, is put back.
        common = max(size for size in range(len(path) + 1) if self.url.endswith(path[len(path) - size :]))
        start, cut_start = self.url[: len(self.url) - common], path[: len(path) - common]
        return [replace(self, url=each if self.is_local else start + each.removeprefix(cut_start)) for each in found]

    def delete(self) -> None:
        """Delete a file or a folder. The request may arrive late, so the name must never be used again."""
        with self.explained("delete"):
            doomed = [] if self.is_local else list(self._sizes())
            with suppress(FileNotFoundError):
                if self.is_local:
                    self.fs.rm(self.path, recursive=True)
                elif any(map(glob.has_magic, doomed)):  # which `rm` would take for patterns
                    for path in doomed:
                        self.fs.rm_file(path)
                elif doomed:
                    self.fs.rm(doomed, recursive=False)
            # S3 reports the keys that it refused within a success, and s3fs does not look.
            if doomed and set(doomed) & set(self._sizes()):
                raise PermissionError("the storage kept it")
            with suppress(FileNotFoundError):
                # Where folders are real, the empty ones stay.
                if not (self.is_local or glob.has_magic(self.path)) and self.fs.isdir(self.path):
                    self.fs.rm(self.path, recursive=True)

    def discard(self) -> None:
        """Delete what nobody needs. If that fails, only space is lost."""
        try:
            self.delete()
        except TsarError as error:
            warnings.warn(f"{error} Until deletes work, unused files pile up there.", TsarWarning, stacklevel=2)

    @contextmanager
    def explained(self, action: str) -> Iterator[None]:
        """Turn the storage's own errors into ones that name the place and the cure."""
        try:
            yield
        except Exception as error:
            if isinstance(error, TypeError) and (unknown := self._unknown_option(error)):
                raise unknown from None
            # adlfs wraps whatever goes wrong in a delete.
            cause = error.__cause__ if type(error) is RuntimeError and error.__cause__ else error
            if not _is_from_storage(cause):
                raise
            reason = self._without_secrets(str(cause).partition("\n")[0] or type(cause).__name__)
            if is_missing_bucket(cause):
                cure = "The bucket does not exist. Check its name and the endpoint, or create it."
            elif (number := getattr(cause, "errno", None)) in CURES and self.is_local:
                cure = CURES[number]
            elif isinstance(cause, PermissionError) or re.search("credential|authori[sz]|forbidden", reason, re.I):
                cure = "Access was refused. Check the permissions, and the credentials here and on every worker."
            else:
                cure = "Check that the storage can be reached and has room, and try again."
            raise TsarError(f"Cannot {action} {self}: {reason}. {cure}") from None

    @contextmanager
    def unless_a_file(self) -> Iterator[None]:
        """Let a look below this place fail if it is a file. A signed link, or a key for one object, opens no more."""
        try:
            yield
        except TsarError:
            if not self.is_file():
                raise

    @contextmanager
    def _unless_missing(self, action: str) -> Iterator[None]:
        with self.explained(action):
            try:
                yield
            except (FileNotFoundError, IsADirectoryError, NotADirectoryError) as error:
                if is_missing_bucket(error):
                    raise

    def _sizes(self) -> dict[str, int]:
        """List the files at or below this path. Some servers list the folders that they emulate, too."""
        found = self.fs.find(self.path, detail=True)
        if isinstance(found, list):  # adlfs, if the path is a file
            return dict.fromkeys(found, 0)
        return {
            path: found[path]["size"] for path in sorted(found) if found[path]["type"] == "file" and path[-1] != "/"
        }

    def _without_secrets(self, text: str) -> str:
        pending = [self.storage_options]
        while pending:
            for key, value in pending.pop().items():
                if isinstance(value, Mapping):
                    pending.append(value)
                elif isinstance(value, str) and value and re.search("key|secret|token|password|string", key):
                    text = text.replace(value, "***")
        return without_credentials(text, self.url + self.query).rstrip(".")

    def _unknown_option(self, error: TypeError) -> TsarError | None:
        """Some file systems pass their options on, and so fail at their first request."""
        found = re.search(r"unexpected keyword argument '(\w+)'", str(error))
        groups = [self.storage_options, *(each for each in self.storage_options.values() if isinstance(each, Mapping))]
        return self._no_option(found[1]) if found and any(found[1] in group for group in groups) else None

    def _no_option(self, name: str) -> TsarError:
        protocol = split_protocol(self.url)[0] or "file"
        return TsarError(f"{protocol}:// has no storage option {name!r}. {suggestion(name, option_names(protocol))}")

    def _opened(self) -> tuple[Any, str]:
        protocol, backend = split_protocol(self.url)[0], self.backend
        try:
            if self.is_local:
                return fsspec.url_to_fs(self.url)
            # Others would ignore a mistyped option, and go to their default endpoint with their default credentials.
            for name in self.storage_options if backend.extra else ():
                if is_mistyped(name, str(protocol)):
                    raise self._no_option(name)
            url, options = backend.with_query(self.url, self.query)
            return fsspec.url_to_fs(url, **backend.defaults() | options | backend.own(self.storage_options))
        except TsarError:
            raise
        except ImportError as error:
            cure = f"Install tsar-dask[{backend.extra}], here and on every worker." if backend.extra else error
            raise TsarError(f"A package that reads {protocol}:// is missing. {cure}") from None
        except (ValueError, TypeError) as error:
            reason = self._without_secrets(str(error))
            raise TsarError(f"Cannot open {self}: {reason}. Check the URL and the storage options.") from None


def _is_from_storage(error: BaseException) -> bool:
    return isinstance(error, OSError) or type(error).__module__.split(".")[0] in CLIENT_LIBRARIES


def is_missing_bucket(error: BaseException) -> bool:
    return bool(re.search(r"(bucket|container) does not exist|NoSuchBucket", str(error), re.IGNORECASE))


def _absolute(path: str) -> str:
    """After a symbolic link, `..` leads to the folder above its target. Later links are left as they are."""
    parts = PurePath(path).parts
    through = max((at + 1 for at, part in enumerate(parts) if part == os.pardir), default=0)
    return os.path.abspath(PurePath(os.path.realpath(PurePath(*parts[:through])), *parts[through:]))
