"""Taking turns to write: by the system's lock on disk, and by trying again on object storage."""

import logging
import random
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TypeVar

from tsar_dask.data import disk
from tsar_dask.data.location import Location
from tsar_dask.data.store.documents import PRIVATE
from tsar_dask.errors import TsarError

logger = logging.getLogger("tsar_dask")

Result = TypeVar("Result")
PATIENCE_SECONDS = 600
MOST_PAUSE_SECONDS = 0.5


class Overtaken(Exception):
    """Another writer committed first. Nothing of this attempt is visible, or ever will be."""


def in_turn(location: Location, attempt: Callable[[], Result]) -> Result:
    """Repeat an attempt to write a group until no other writer overtakes it."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    with _disk_lock(location):
        while True:
            try:
                return attempt()
            except Overtaken:
                if time.monotonic() > deadline:
                    raise _busy(location) from None
            logger.info("Another writer changed %s first; trying again", location)
            time.sleep(random.uniform(0, MOST_PAUSE_SECONDS))


@contextmanager
def _disk_lock(location: Location) -> Iterator[None]:
    """If a new group fails, leave no folder behind."""
    if not location.is_local:
        yield
        return
    with ExitStack() as held:
        with location.explained("lock"):
            try:
                held.enter_context(disk.locked(Path(location.url, PRIVATE, "lock"), PATIENCE_SECONDS))
            except TimeoutError:
                raise _busy(location) from None
        try:
            yield
        except BaseException:
            if location.children() == [PRIVATE]:
                location.discard()
            raise


def _busy(location: Location) -> TsarError:
    return TsarError(
        f"Other writers kept {location} busy for {PATIENCE_SECONDS} seconds. Try again when they are done."
    )
