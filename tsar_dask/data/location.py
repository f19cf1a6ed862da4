"""A path or URL, with the few operations that must behave alike on disk and on object storage."""

import os
import re
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import fsspec
from fsspec.core import split_protocol

from tsar_dask.errors import TsarError

PathLike = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None

EXTRAS = {"s3": "s3", "s3a": "s3", "gs": "gcs", "gcs": "gcs", "az": "azure", "abfs": "azure", "abfss": "azure"}
PARTIAL = ".partial"


@dataclass(frozen=True)
class Location:
    url: str = field(repr=False)
    storage_options: Mapping[str, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, url: PathLike, storage_options: StorageOptions = None) -> "Location":
        if not isinstance(url, str | os.PathLike) or not os.fspath(url):
            raise TsarError(f"Expected a path or a URL, but got {url!r:.60}. Name a place on disk or object storage.")
        protocol, path = split_protocol(os.fspath(url))
        if protocol in (None, "file", "local"):
            # Workers may run in another folder.
            return cls(os.path.abspath(os.path.expanduser(path)))
        return cls(os.fspath(url).rstrip("/"), dict(storage_options or {}))

    def __str__(self) -> str:
        """The URL without the parts that can hold credentials."""
        return self.url if self.is_local else re.sub(r"(?<=://)[^/@]*:[^/@]*@|\?.*=.*", "", self.url)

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

    def zarr_store(self, read_only: bool = True) -> Any:
        from zarr.storage import LocalStore

        from tsar_dask.data.remote import RemoteStore

        if self.is_local:
            return LocalStore(self.url, read_only=read_only)
        self._opened()
        return RemoteStore.from_url(self.url, self._fs_options(), read_only, allowed_exceptions=())

    def read(self) -> bytes | None:
        """Return the file's bytes, or None if there is no such file."""
        with self.explained("read"):
            try:
                return self.fs.cat_file(self.path)
            except (FileNotFoundError, IsADirectoryError, NotADirectoryError) as error:
                if is_missing_bucket(error):
                    raise
                return None

    def write(self, content: bytes) -> None:
        """Write the whole file or nothing."""
        with self.explained("write"):
            if self.is_local:
                with self._staged(content) as partial:
                    partial.replace(self.url)
            else:
                self.fs.pipe_file(self.path, content)

    def create(self, content: bytes) -> bool:
        """Write the whole file unless one is there; of several who try at once, one alone is told True."""
        with self.explained("write"):
            try:
                if self.is_local:
                    with self._staged(content) as partial:
                        os.link(partial, self.url)
                else:
                    self.fs.pipe_file(self.path, content, mode="create")
            except OSError:
                # A request that was sent twice fails against its own first try.
                if (found := self.read()) is None:
                    raise
                return found == content
        return True

    def children(self) -> list[str]:
        """List the names in this folder; none if it is missing or a file."""
        with self.explained("list"):
            try:
                paths = self.fs.ls(self.path, detail=False)
            except (FileNotFoundError, NotADirectoryError) as error:
                if is_missing_bucket(error):
                    raise
                return []
        inside = (path.rstrip("/") for path in paths if path.rstrip("/") != self.path)
        return sorted({path.rsplit("/", 1)[-1] for path in inside})

    def is_file(self) -> bool:
        with self.explained("read"):
            try:
                return self.fs.info(self.path)["type"] == "file"
            except (FileNotFoundError, NotADirectoryError):
                return False

    def glob(self) -> list["Location"]:
        with self.explained("list"):
            paths = sorted(self.fs.glob(self.path))
        return [replace(self, url=path if self.is_local else self.fs.unstrip_protocol(path)) for path in paths]

    def delete(self) -> None:
        with self.explained("delete"), suppress(FileNotFoundError):
            self.fs.rm(self.path, recursive=True)

    @contextmanager
    def explained(self, action: str) -> Iterator[None]:
        """Turn the storage's own errors into ones that name the place and the cure."""
        try:
            yield
        except Exception as error:
            library = type(error).__module__.split(".")[0]
            if not isinstance(error, OSError) and library not in ("botocore", "aiohttp", "gcsfs", "google", "azure"):
                raise
            if is_missing_bucket(error):
                cure = "The bucket does not exist. Check its name and the endpoint, or create it."
            elif isinstance(error, PermissionError) or "credential" in str(error).lower():
                cure = "Access was refused. Check the permissions, and the credentials here and on every worker."
            else:
                cure = "Check that the storage can be reached and has room, and try again."
            raise TsarError(f"Cannot {action} {self}: {self._without_secrets(str(error))}. {cure}") from None

    def _without_secrets(self, text: str) -> str:
        pending = [self.storage_options]
        while pending:
            for key, value in pending.pop().items():
                if isinstance(value, Mapping):
                    pending.append(value)
                elif isinstance(value, str) and value and re.search("key|secret|token|password|string", key):
                    text = text.replace(value, "***")
        return text.replace(self.url, str(self)).rstrip(".")

    def _fs_options(self) -> dict[str, Any]:
        if self.is_local:
            return {}
        # Other processes write here too, so a remembered listing would mislead.
        defaults: dict[str, Any] = {"use_listings_cache": False}
        if EXTRAS.get(split_protocol(self.url)[0]) == "s3":
            defaults["max_concurrency"] = 1  # or s3fs asks for each object's size before it fetches it
        return defaults | dict(self.storage_options)

    def _opened(self) -> tuple[Any, str]:
        protocol = split_protocol(self.url)[0]
        try:
            return fsspec.url_to_fs(self.url, **self._fs_options())
        except ImportError as error:
            cure = f"Install tsar-dask[{EXTRAS[protocol]}], here and on every worker." if protocol in EXTRAS else error
            raise TsarError(f"A package that reads {protocol}:// is missing. {cure}") from None
        except (ValueError, TypeError) as error:
            reason = self._without_secrets(str(error))
            raise TsarError(f"Cannot open {self}: {reason}. Check the URL and the storage options.") from None

    @contextmanager
    def _staged(self, content: bytes) -> Iterator[Path]:
        target = Path(self.url)
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            yield partial
        finally:
            partial.unlink(missing_ok=True)


def is_missing_bucket(error: Exception) -> bool:
    return bool(re.search(r"(bucket|container) does not exist|NoSuchBucket", str(error), re.IGNORECASE))
