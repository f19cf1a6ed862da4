"""Object storage in memory, behind a network that a seed makes unreliable, and a schedule that the seed decides."""

import hashlib
import random
import threading
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar
from unittest.mock import patch

import fsspec
import zarr

from tsar_dask.data import clouds

PROTOCOL = "unreliable"
FAULTS = ("dropped", "answer lost", "repeated", "late", "late and answer lost", "killed")


class Killed(BaseException):
    """The actor's process is gone, and none of its further requests is sent."""


class Network:
    """Lets one actor's request through at a time, when all actors wait. So a seed always gives the same history."""

    def __init__(self, seed: int) -> None:
        self.random, self.objects = random.Random(seed), dict[str, bytes]()
        self.fault_rate, self.stickiness = self.random.choice([0.01, 0.05, 0.15]), self.random.choice([0, 0.8, 0.97])
        self.faults: Counter[str] = Counter()
        self.in_flight: list[Callable[[], Any]] = []  # requests that will arrive late
        self.live, self.waiting, self.dead = set[str](), set[str](), set[str]()
        self.turn = self.last = ""
        self.changed = threading.Condition()

    def run(self, actors: dict[str, Callable[[], None]]) -> None:
        """Run actors side by side, deliver what is still in flight, and raise the first failure."""
        failures: list[BaseException] = []

        def act(name: str) -> None:
            try:
                actors[name]()
            except BaseException as error:
                failures.append(error)
            with self.changed:
                self.live.remove(name)
                self._pass_turn()

        self.live = set(actors)
        threads = [threading.Thread(target=act, args=(name,), daemon=True) for name in actors]
        for step in (threading.Thread.start, threading.Thread.join):
            for thread in threads:
                step(thread)
        self.random.shuffle(self.in_flight)
        while self.in_flight:
            _ignoring_answer(self.in_flight.pop())
        if failures:
            raise failures[0]

    def send(self, actor: str, request: Callable[[], Any], writes: bool = False) -> Any:
        if actor not in self.live:
            return request()
        with self.changed:
            self.waiting.add(actor)
            self._pass_turn()
            self.changed.wait_for(lambda: self.turn == actor)
            self.turn = ""
            self.waiting.remove(actor)
            if actor in self.dead:
                raise Killed
            if self.in_flight and self.random.random() < 0.01:
                _ignoring_answer(self.in_flight.pop(self.random.randrange(len(self.in_flight))))
            # After one failed read Zarr goes on with the others unattended, which no schedule could repeat.
            by_zarr = threading.current_thread().name.startswith("asyncio")
            if by_zarr or self.random.random() > self.fault_rate * (1 if writes else 0.02):
                return request()
            self.faults[fault := self.random.choice(FAULTS) if writes else "dropped"] += 1
            if fault.startswith("late") or fault == "killed":
                self.in_flight.append(request)
            if fault == "killed":
                self.dead.add(actor)
                raise Killed
            if fault in ("answer lost", "repeated"):
                _ignoring_answer(request)
            if fault in ("repeated", "late"):  # the client's library has sent it again
                return request()
            raise ConnectionError(fault)

    def _pass_turn(self) -> None:
        if self.live and self.waiting == self.live:
            if self.last not in self.live or self.random.random() > self.stickiness:
                self.last = self.random.choice(sorted(self.live))
            self.turn = self.last
            self.changed.notify_all()


def _ignoring_answer(request: Callable[[], Any]) -> None:
    try:
        request()
    except OSError:
        return


class UnreliableStorage(fsspec.AbstractFileSystem):
    """Answers as s3fs does. An object's version is the hash of its bytes, as on S3."""

    protocol, root_marker, cachable = PROTOCOL, "", False
    network: ClassVar[Network]

    def __init__(self, actor: str = "", **options: Any) -> None:
        super().__init__(**options)
        self.actor, self.objects = actor, self.network.objects

    def _entry(self, path: str) -> dict[str, Any]:
        if path not in self.objects:
            return {"name": path, "type": "directory", "size": 0}
        content = self.objects[path]
        return {"name": path, "type": "file", "size": len(content), "ETag": hashlib.md5(content).hexdigest()}

    def _below(self, path: str) -> list[str]:
        return sorted(key for key in self.objects if f"{key}/".startswith(f"{path}/"))

    def _existing(self, path: str, answer: Callable[[], Any], folder_too: bool = True) -> Any:
        def request() -> Any:
            if path not in self.objects and not (folder_too and self._below(path)):
                raise FileNotFoundError(path)
            return answer()

        return self.network.send(self.actor, request)

    def info(self, path: str, **options: Any) -> dict[str, Any]:
        return self._existing(path, lambda: self._entry(path))

    def cat_file(self, path: str, start: int | None = None, end: int | None = None, **options: Any) -> bytes:
        return self._existing(path, lambda: self.objects[path][start:end], folder_too=False)

    def ls(self, path: str, detail: bool = False, **options: Any) -> list[Any]:
        def names() -> list[Any]:
            found = sorted({"/".join(key.split("/")[: path.count("/") + 2]) for key in self._below(path)})
            return [self._entry(name) for name in found] if detail else found

        return self._existing(path, names)

    def find(self, path: str, **options: Any) -> dict[str, Any]:
        return self.network.send(self.actor, lambda: {key: self._entry(key) for key in self._below(path)})

    def pipe_file(self, path: str, value: bytes, mode: str = "overwrite", **options: Any) -> None:
        def request() -> None:
            version = self._entry(path).get("ETag")
            if (mode == "create" and version) or options.get("IfMatch", version) != version:
                raise FileExistsError("PreconditionFailed")
            self.objects[path] = value

        self.network.send(self.actor, request, writes=True)

    def rm(self, path: str | list[str], **options: Any) -> None:
        keys = self._below(path) if isinstance(path, str) else path
        self.network.send(self.actor, lambda: [self.objects.pop(key, None) for key in keys], writes=True)


@contextmanager
def unreliable_network(seed: int) -> Iterator[Network]:
    fsspec.register_implementation(PROTOCOL, UnreliableStorage, clobber=True)
    UnreliableStorage.network, names = Network(seed), random.Random(seed)
    with (
        patch.dict(clouds.BACKENDS, {PROTOCOL: clouds.S3()}),
        # One request at a time from each actor, and no pauses, which the schedule stands in for.
        zarr.config.set({"async.concurrency": 1}),
        patch("tsar_dask.data.store.changes.THREADS", 1),
        patch("tsar_dask.data.location.PAUSES", (0, 0)),
        patch("tsar_dask.data.store.lock.MOST_PAUSE_SECONDS", 0),
        # Listings are sorted by name, so names must repeat with the seed.
        patch("uuid.uuid4", lambda: uuid.UUID(int=names.getrandbits(128))),
    ):
        yield UnreliableStorage.network
