"""Zarr's read-only view of a location, in which only a missing key counts as an absent chunk."""

import asyncio
from collections.abc import Callable
from typing import Any

from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from zarr.abc.store import ByteRequest, RangeByteRequest, Store, SuffixByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore

from tsar_dask.data.location import Location, is_missing_bucket
from tsar_dask.data.store.manifest import MARK_BYTES

Check = Callable[[str, bytes | None], bool]  # takes a chunk's key and its last bytes, and tells whether it counts


def zarr_store(location: Location, check: Check | None = None) -> Store:
    store = LocalStore(location.url, read_only=True) if location.is_local else _RemoteStore(location)
    return _CheckedStore(store, check) if check else store


class _CheckedStore(Store):
    """It has no other way to a chunk than `get`, so that no codec pipeline can take a shorter one past the check."""

    supports_writes = supports_deletes = supports_listing = supports_partial_writes = False

    def __init__(self, store: Store, check: Check) -> None:
        super().__init__(read_only=True)
        self._unchecked, self._check = store, check

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        content = await self._unchecked.get(key, prototype, byte_range)
        return content if self._check(key, None if content is None else content[-MARK_BYTES:].to_bytes()) else None

    def _unsupported(self, *_: Any, **__: Any) -> Any:
        raise NotImplementedError

    get_partial_values = exists = set = set_partial_values = delete = list = list_prefix = list_dir = _unsupported


class _RemoteStore(FsspecStore):
    def __init__(self, location: Location) -> None:
        # Zarr would open a second, asynchronous file system, which adlfs cannot close without a traceback.
        wrapped = AsyncFileSystemWrapper(location.fs, asynchronous=True)
        super().__init__(wrapped, read_only=True, path=location.path, allowed_exceptions=())
        self.location = location

    def __reduce__(self) -> tuple[type, tuple[Location]]:
        return type(self), (self.location,)

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        if self.location.query:  # which must stay at the end of each key's URL
            content = await asyncio.to_thread((self.location / key).read, *_bounds(byte_range))
            return None if content is None else prototype.buffer.from_bytes(content)
        try:
            if isinstance(byte_range, SuffixByteRequest) and not self.location.backend.reads_suffixes:
                size = await self.getsize(key)
                byte_range = RangeByteRequest(max(size - byte_range.suffix, 0), size)
            return await super().get(key, prototype, byte_range)
        except FileNotFoundError as error:
            # fsspec reports a missing bucket in the same way, which would turn a whole panel into gaps.
            if is_missing_bucket(error):
                raise
            return None


def _bounds(request: ByteRequest | None) -> tuple[int | None, int | None]:
    if isinstance(request, RangeByteRequest):
        return request.start, request.end
    if isinstance(request, SuffixByteRequest):
        return -request.suffix, None
    return request.offset if request else None, None
