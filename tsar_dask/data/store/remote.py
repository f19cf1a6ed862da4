"""Zarr's read-only view of a location, in which only a missing key counts as an absent chunk."""

from collections.abc import Callable

from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from zarr.abc.store import ByteRequest, RangeByteRequest, Store, SuffixByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from tsar_dask.data.location import Location, is_missing_bucket
from tsar_dask.data.store.manifest import MARK_BYTES

Check = Callable[[str, bytes | None], bool]  # takes a chunk's key and its last bytes, and tells whether it counts


def zarr_store(location: Location, check: Check | None = None) -> Store:
    store = LocalStore(location.url, read_only=True) if location.is_local else _RemoteStore(location)
    return _CheckedStore(store, check) if check else store


class _CheckedStore(WrapperStore[Store]):
    def __init__(self, store: Store, check: Check) -> None:
        super().__init__(store)
        self.check = check

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        content = await super().get(key, prototype, byte_range)
        return content if self.check(key, None if content is None else content[-MARK_BYTES:].to_bytes()) else None


class _RemoteStore(FsspecStore):
    def __init__(self, location: Location) -> None:
        # Zarr would open a second, asynchronous file system, which adlfs cannot close without a traceback.
        wrapped = AsyncFileSystemWrapper(location.fs, asynchronous=True)
        super().__init__(wrapped, read_only=True, path=location.path, allowed_exceptions=())
        self.location = location

    def __reduce__(self) -> tuple[type, tuple[Location]]:
        return type(self), (self.location,)

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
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
