"""Where the three clouds differ: their defaults, and how a write is made conditional.

fsspec can create an object only if it is absent. It has no common way to replace one only if it is unchanged.
"""

import base64
import hashlib
import inspect
import json
import re
import threading
import uuid
import zlib
from collections.abc import Mapping
from contextlib import suppress
from difflib import get_close_matches
from functools import cache
from typing import Any
from urllib.parse import quote

from fsspec import get_filesystem_class
from fsspec.asyn import sync

STALL_SECONDS = 30
REQUEST_SECONDS = 900
CLOUD_OPTION = r"key|secret|anon|profile|project|endpoint_url|config_kwargs|connection_string|account_\w+|\w*token"
COMMON_OPTIONS = ("use_listings_cache", "listings_expiry_time", "max_paths", "skip_instance_cache", "profile")


class Backend:
    """Any file system of fsspec. Comparing and writing are two steps here, which is safe within one process only."""

    extra: str | None = None  # of this package, that installs the file system
    reads_suffixes = True
    unknown_version = "1"  # well formed, and of no object
    _one_write = threading.Lock()

    def own(self, options: Mapping[str, Any]) -> dict[str, Any]:
        return dict(options)

    def with_query(self, url: str, query: str) -> tuple[str, dict[str, Any]]:
        """Return the URL and the options by which the file system takes a query."""
        return url + query, {}

    def defaults(self) -> dict[str, Any]:
        # Other processes write here too, so a remembered listing would mislead.
        return {"use_listings_cache": False}

    def version(self, fs: Any, path: str) -> str | None:
        """Return a token that changes with the object, or raise FileNotFoundError."""
        return str(zlib.crc32(fs.cat_file(path)))

    def put(self, fs: Any, path: str, content: bytes, version: str | None) -> None:
        """Write the object if it is at `version`, or absent for None. Raise otherwise."""
        with self._one_write:
            if (self.version(fs, path) if fs.exists(path) else None) != version:
                raise FileExistsError(path)
            fs.makedirs(fs._parent(path), exist_ok=True)
            fs.pipe_file(path, content)


class Web(Backend):
    def own(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Leave out those for a cloud, which are for another URL of the same call."""
        return {name: value for name, value in options.items() if not re.fullmatch(CLOUD_OPTION, name)}


class S3(Backend):
    extra = "s3"
    parts_from = 100 << 20  # bytes, at which s3fs uploads in parts
    most_in_a_request = 1 << 30
    unknown_version = f'"{"0" * 32}"'

    def defaults(self) -> dict[str, Any]:
        return super().defaults() | {"max_concurrency": 1}  # or s3fs asks for each object's size before it fetches it

    def version(self, fs: Any, path: str) -> str | None:
        return fs.info(path).get("ETag")

    def put(self, fs: Any, path: str, content: bytes, version: str | None) -> None:
        if version is None and len(content) >= self.parts_from:
            fs.pipe_file(path, content, mode="create")
            return
        if len(content) > self.most_in_a_request:
            self._replace_in_parts(fs, path, content, version)
            return
        # Without a digest, SeaweedFS stores the request of a killed writer as an empty object.
        digest = base64.b64encode(hashlib.md5(content, usedforsecurity=False).digest()).decode()
        condition = {"mode": "create"} if version is None else {"IfMatch": version}
        # In one request, since s3fs would not pass these on to the end of an upload in parts.
        fs.pipe_file(path, content, chunksize=len(content) + 1, ContentMD5=digest, **condition)

    def _replace_in_parts(self, fs: Any, path: str, content: bytes, version: str | None) -> None:
        bucket, key, _ = fs.split_path(path)
        upload = {"Bucket": bucket, "Key": key}
        upload["UploadId"] = fs.call_s3("create_multipart_upload", **upload)["UploadId"]
        try:
            parts = []
            for number, start in enumerate(range(0, len(content), self.parts_from), 1):
                body = content[start : start + self.parts_from]
                answer = fs.call_s3("upload_part", PartNumber=number, Body=body, **upload)
                parts.append({"PartNumber": number, "ETag": answer["ETag"]})
            fs.call_s3("complete_multipart_upload", MultipartUpload={"Parts": parts}, IfMatch=version, **upload)
        except BaseException:
            with suppress(OSError):
                fs.call_s3("abort_multipart_upload", **upload)
            raise


class Google(Backend):
    extra = "gcs"

    def defaults(self) -> dict[str, Any]:
        from aiohttp import ClientTimeout

        patience = ClientTimeout(total=REQUEST_SECONDS, sock_connect=STALL_SECONDS, sock_read=STALL_SECONDS)
        return super().defaults() | {"requests_timeout": patience}

    def version(self, fs: Any, path: str) -> str | None:
        return fs.info(path).get("generation")

    def put(self, fs: Any, path: str, content: bytes, version: str | None) -> None:
        bucket, key, _ = fs.split_path(path)
        url = f"{fs.base.removesuffix('/storage/v1/')}/upload/storage/v1/b/{quote(bucket)}/o"
        boundary = uuid.uuid4().hex
        parts = {"application/json": json.dumps({"name": key}).encode(), "application/octet-stream": content}
        body = [f"--{boundary}\r\nContent-Type: {kind}\r\n\r\n".encode() + part for kind, part in parts.items()]
        fs.call(
            "POST",
            url,
            data=b"\r\n".join([*body, f"--{boundary}--".encode()]),
            headers={"Content-Type": f"multipart/related; boundary={boundary}"},
            uploadType="multipart",
            ifGenerationMatch=version or "0",
        )


class Azure(Backend):
    extra = "azure"
    reads_suffixes = False  # adlfs takes "the last n bytes" for a negative offset
    unknown_version = '"0x1"'

    def with_query(self, url: str, query: str) -> tuple[str, dict[str, Any]]:
        return url, {"sas_token": query[1:]} if query else {}

    def version(self, fs: Any, path: str) -> str | None:
        return fs.info(path, refresh=True).get("etag")

    def put(self, fs: Any, path: str, content: bytes, version: str | None) -> None:
        from azure.core import MatchConditions

        unchanged = {"etag": version, "match_condition": MatchConditions.IfNotModified}
        sync(fs.loop, fs._pipe_file, path, content, **(unchanged if version else {"overwrite": False}))


BACKENDS: dict[str, Backend] = {
    **dict.fromkeys(("http", "https"), Web()),
    **dict.fromkeys(("s3", "s3a"), S3()),
    **dict.fromkeys(("gs", "gcs"), Google()),
    **dict.fromkeys(("az", "abfs", "abfss"), Azure()),
}


@cache
def option_names(protocol: str) -> list[str]:
    classes = get_filesystem_class(protocol).__mro__[:-1]
    parameters = (each for kind in classes for each in inspect.signature(kind.__init__).parameters.values())
    named = {each.name for each in parameters if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)}
    return sorted({*named, *COMMON_OPTIONS} - {"self"})


def is_mistyped(option: str, protocol: str) -> bool:
    """A name that is like none may be meant for another URL of the same call."""
    names = option_names(protocol)
    return option not in names and bool(get_close_matches(option.lower(), names, cutoff=0.8))
