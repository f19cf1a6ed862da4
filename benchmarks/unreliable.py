"""Object storage in memory, behind a network that a seed makes unreliable, and a schedule that the seed decides."""

import asyncio
import hashlib
import random
import threading
import uuid
from collections import Counter
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager, suppress
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple
from unittest.mock import patch

import fsspec

from tsar_dask.data import clouds

PROTOCOL = "unreliable"
FAULTS = ("dropped", "answer lost", "repeated", "late", "late and answer lost", "killed")


class Killed(BaseException):
    """The actor's process is gone, and none of its further requests is sent."""


class Request(NamedTuple):
    actor: str
    text: str
    apply: Callable[[], Any]


class Network:
    """Lets one actor run at a time, from one request to its next. So a seed always gives the same history."""

    def __init__(self, seed: int) -> None:
        self.random, self.objects = random.Random(seed), dict[str, bytes]()
        self.fault_rate, self.stickiness = self.random.choice([0.01, 0.05, 0.15]), self.random.choice([0, 0.8, 0.97])
        # A late write can do harm only after several more changes have succeeded. So every third network fails
        # nobody, but holds back a copy of most writes.
        self.fault_rate, self.echo_rate = (self.fault_rate, 0.0) if seed % 3 else (0.0, 0.8)
        self.faults: Counter[str] = Counter()
        self.log: list[tuple[str, str, str]] = []  # each request's actor, text and fate
        self.in_flight: list[Request] = []  # which will arrive late
        self.live, self.waiting, self.dead = set[str](), set[str](), set[str]()
        self.turn = self.last = ""
        self.changed = threading.Condition()

    def run(self, actors: dict[str, Callable[[], None]]) -> None:
        """Run actors side by side, deliver what is still in flight, and raise the first failure."""
        failures: list[BaseException] = []

        def act(name: str) -> None:
            try:
                self._wait_for_turn(name)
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
        if not self.echo_rate:  # otherwise the oldest arrives last, so that no newer copy repairs its harm
            self.random.shuffle(self.in_flight)
        while self.in_flight:
            self._deliver(self.in_flight.pop())
        if failures:
            raise failures[0]

    def send(self, request: Request, writes: bool = False) -> Any:
        if request.actor not in self.live:
            return request.apply()
        self._wait_for_turn(request.actor)
        if request.actor in self.dead:
            raise Killed
        if self.in_flight and self.random.random() < 0.01:
            self._deliver(self.in_flight.pop(self.random.randrange(len(self.in_flight))))
        fault = self._fault(writes)
        self.log.append((request.actor, request.text, fault))
        if not fault:
            return request.apply()
        self.faults[fault] += 1
        if fault.startswith("late") or fault == "killed":
            self.in_flight.append(request)
        if fault == "killed":
            self.dead.add(request.actor)
            raise Killed
        if fault in ("answer lost", "repeated"):
            self._deliver(request)
        if fault in ("repeated", "late"):  # the client's library has sent it again
            return request.apply()
        raise ConnectionError(fault)

    def _fault(self, writes: bool) -> str:
        if self.random.random() < self.fault_rate * (1 if writes else 0.02):
            return self.random.choice(FAULTS) if writes else "dropped"
        return "late" if writes and self.random.random() < self.echo_rate else ""

    def _deliver(self, request: Request) -> None:
        """Apply a request whose answer nobody hears."""
        self.log.append((request.actor, request.text, "arrived"))
        with suppress(OSError):
            request.apply()

    def _wait_for_turn(self, actor: str) -> None:
        with self.changed:
            self.waiting.add(actor)
            self._pass_turn()
            self.changed.wait_for(lambda: self.turn == actor)
            self.turn = ""
            self.waiting.remove(actor)

    def _pass_turn(self) -> None:
        if self.live and self.waiting == self.live:
            if self.last not in self.live or self.random.random() > self.stickiness:
                self.last = self.random.choice(sorted(self.live))
            self.turn = self.last
            self.changed.notify_all()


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

    def _send(self, text: str, apply: Callable[[], Any], writes: bool = False) -> Any:
        return self.network.send(Request(self.actor, text, apply), writes)

    def _existing(self, verb: str, path: str, answer: Callable[[], Any], folder_too: bool = True) -> Any:
        def request() -> Any:
            if path not in self.objects and not (folder_too and self._below(path)):
                raise FileNotFoundError(path)
            return answer()

        return self._send(f"{verb} {path}", request)

    def info(self, path: str, **options: Any) -> dict[str, Any]:
        return self._existing("HEAD", path, lambda: self._entry(path))

    def cat_file(self, path: str, start: int | None = None, end: int | None = None, **options: Any) -> bytes:
        return self._existing("GET", path, lambda: self.objects[path][start:end], folder_too=False)

    def ls(self, path: str, detail: bool = False, **options: Any) -> list[Any]:
        def names() -> list[Any]:
            found = sorted({"/".join(key.split("/")[: path.count("/") + 2]) for key in self._below(path)})
            return [self._entry(name) for name in found] if detail else found

        return self._existing("LIST", path, names)

    def find(self, path: str, **options: Any) -> dict[str, Any]:
        return self._send(f"FIND {path}", lambda: {key: self._entry(key) for key in self._below(path)})

    def pipe_file(self, path: str, value: bytes, mode: str = "overwrite", **options: Any) -> None:
        def request() -> None:
            version = self._entry(path).get("ETag")
            if (mode == "create" and version) or options.get("IfMatch", version) != version:
                raise FileExistsError("PreconditionFailed")
            self.objects[path] = value

        self._send(
            f"PUT {path} {hashlib.md5(value).hexdigest()} if {options.get('IfMatch', mode)}", request, writes=True
        )

    def rm(self, path: str | list[str], **options: Any) -> None:
        keys = self._below(path) if isinstance(path, str) else path
        self._send(f"DELETE {keys}", lambda: [self.objects.pop(key, None) for key in keys], writes=True)


class _ThreadlessLoop(asyncio.SelectorEventLoop):
    def run_in_executor(self, executor: Any, function: Callable[..., Any], *arguments: Any) -> asyncio.Future[Any]:
        (done := self.create_future()).set_result(function(*arguments))
        return done


def _on_this_thread(coroutine: Coroutine[Any, Any, Any]) -> Any:
    with asyncio.Runner(loop_factory=_ThreadlessLoop) as runner:
        return runner.run(coroutine)


@contextmanager
def unreliable_network(seed: int) -> Iterator[Network]:
    fsspec.register_implementation(PROTOCOL, UnreliableStorage, clobber=True)
    UnreliableStorage.network = network = Network(seed)
    names = random.Random(seed)
    seeded_uuid = SimpleNamespace(uuid4=lambda: uuid.UUID(int=names.getrandbits(128)))
    with (
        patch.dict(clouds.BACKENDS, {PROTOCOL: clouds.S3()}),
        # An actor sends from its own thread only. After one request fails, a pool would go on with others unattended.
        patch("zarr.core.array.sync", _on_this_thread),
        patch("tsar_dask.data.store.changes.side_by_side", lambda function, items: list(map(function, items))),
        # The schedule stands in for pauses.
        patch("tsar_dask.data.location.PAUSES", (0, 0)),
        patch("tsar_dask.data.location.TRUSTED_BUCKETS", set()),
        patch("tsar_dask.data.store.lock.MOST_PAUSE_SECONDS", 0),
        # Listings are sorted by name, so names must repeat with the seed, and a version's has the time in it.
        patch("tsar_dask.data.store.changes.uuid", seeded_uuid),
        patch("tsar_dask.model.saved.format.uuid", seeded_uuid),
        patch("tsar_dask.retraining.registry.uuid", seeded_uuid),
        patch("tsar_dask.retraining.registry.time", SimpleNamespace(time=lambda: len(network.log) / 100)),
    ):
        yield network
