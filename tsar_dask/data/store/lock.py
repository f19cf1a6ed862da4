"""One writer at a time, with no lock left to clear after a kill."""

import logging
import os
import random
import socket
import threading
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import psutil
from filelock import FileLock, Timeout

from tsar_dask.data.location import Location
from tsar_dask.data.store.documents import PRIVATE
from tsar_dask.errors import TsarError

logger = logging.getLogger("tsar_dask")

PATIENCE_SECONDS = 600
LEASE_SECONDS = 20


@contextmanager
def writer_lock(location: Location) -> Iterator[Callable[[], None]]:
    """Wait for other writers. Yield a check to call before each write, which raises if the lock was lost."""
    if not location.is_local:
        with _Lease(location) as lease:
            yield lease.check
        return
    lock = FileLock((location / PRIVATE / "lock").url)
    with location.explained("lock"):
        try:
            lock.acquire(timeout=PATIENCE_SECONDS)
        except Timeout:
            raise _busy(location) from None
    try:
        yield lambda: None
    finally:
        lock.release()


def _busy(location: Location) -> TsarError:
    return TsarError(f"Another writer has held {location} for {PATIENCE_SECONDS} seconds. Try again when it is done.")


class _Lease:
    """A lock on object storage: write a claim, then list the claims, and go ahead only if no other is alive.

    The holder keeps rewriting its claim. One that stands still for LEASE_SECONDS, or whose process on this machine
    is gone, is dead. No two machines' clocks are compared.
    """

    def __init__(self, location: Location) -> None:
        self.location, self.folder = location, location / PRIVATE / "claims"
        self.name = f"{_machine()}-{os.getpid()}-{uuid.uuid4().hex}"
        self.released = threading.Event()
        self.heartbeat = threading.Thread(target=self._keep_renewing, daemon=True)
        self.seen: dict[str, tuple[bytes, float]] = {}

    def __enter__(self) -> "_Lease":
        deadline = time.monotonic() + PATIENCE_SECONDS
        while time.monotonic() < deadline:
            if not self._rivals():
                self._renew()
                if not self._rivals():
                    self.heartbeat.start()
                    return self
                (self.folder / self.name).delete()
            time.sleep(random.uniform(0.1, 0.6))
        raise _busy(self.location)

    def __exit__(self, *error: object) -> None:
        self.released.set()
        self.heartbeat.join()
        with suppress(TsarError):  # a claim left behind lapses by itself
            (self.folder / self.name).delete()

    def check(self) -> None:
        # Half the lease is left for a write that is under way.
        if time.monotonic() - self.renewed > LEASE_SECONDS / 2:
            raise TsarError(f"The lock on {self.location} could not be renewed in time. Run the command again.")

    def _renew(self) -> None:
        started = time.monotonic()
        (self.folder / self.name).write(uuid.uuid4().bytes)
        self.renewed = started

    def _keep_renewing(self) -> None:
        while not self.released.wait(LEASE_SECONDS / 10):
            with suppress(TsarError):
                self.check()
                self._renew()

    def _rivals(self) -> bool:
        return any([self._is_alive(name) for name in self.folder.children() if name != self.name])  # noqa: C419

    def _is_alive(self, name: str) -> bool:
        if (content := (self.folder / name).read()) is None:
            return False
        if name not in self.seen:
            logger.info("Waiting for another writer of %s", self.location)
        if self.seen.get(name, (None,))[0] != content:
            self.seen[name] = content, time.monotonic()
        machine, process, _ = name.split("-")
        gone = machine == _machine() and not psutil.pid_exists(int(process))
        if gone or time.monotonic() - self.seen[name][1] > LEASE_SECONDS:
            (self.folder / name).delete()
            return False
        return True


def _machine() -> str:
    """Name the space in which process numbers mean the same; containers each have their own."""
    namespace = os.readlink("/proc/self/ns/pid") if os.path.exists("/proc/self/ns/pid") else ""
    return f"{zlib.crc32(f'{socket.gethostname()} {psutil.boot_time()} {namespace}'.encode()):08x}"
