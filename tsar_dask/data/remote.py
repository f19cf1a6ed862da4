"""Zarr's view of object storage, in which only a missing key counts as an absent chunk."""

from typing import Any

from zarr.storage import FsspecStore

from tsar_dask.data.location import is_missing_bucket


class RemoteStore(FsspecStore):
    async def get(self, *arguments: Any, **options: Any) -> Any:
        try:
            return await super().get(*arguments, **options)
        except FileNotFoundError as error:
            # fsspec reports a missing bucket in the same way, which would turn a whole panel into gaps.
            if is_missing_bucket(error):
                raise
            return None
