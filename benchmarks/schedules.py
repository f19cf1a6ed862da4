"""Writers, a reader and a copier on unreliable storage: nothing acknowledged is lost, and nobody sees a mixture."""

import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from io import BytesIO
from itertools import count
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.measure import show
from benchmarks.panels import standard_frame
from benchmarks.unreliable import PROTOCOL, Killed, Network, unreliable_network
from tsar_dask import TsarError, ingest, trim, tsar
from tsar_dask.data.location import Location
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.publishing import Turn, publish
from tsar_dask.data.sources import open_panel
from tsar_dask.data.store.documents import PRIVATE
from tsar_dask.data.store.remote import zarr_store
from tsar_dask.model.parameters import Parameters
from tsar_dask.retraining.registry import Registry

STORE, REGISTRY = f"{PROTOCOL}://bucket/store", f"{PROTOCOL}://bucket/registry"
FORECASTS = f"{PROTOCOL}://bucket/forecasts"
TIMES = pd.date_range("2024-01-01", periods=16, freq="h", unit="us")  # as in a store, also under pandas 2
TRIMS = {f"spare{row}": TIMES[row] for row in range(1, 5)}  # each removes a series, and the rows before a time
SCHEDULES, COPIES = 1000, 2


class Outcome(NamedTuple):
    events: Counter[str]
    requests: list[tuple[str, str, str]]


def acknowledged(network: Network, actor: str, command: Callable[[], object]) -> bool:
    """Run a command as a process of its own, which may fail or be killed."""
    try:
        with suppress(TsarError, Killed):
            command()
            return actor not in network.dead
        return False
    finally:
        network.dead.discard(actor)


def contents(actor: str, store: str = STORE) -> pd.DataFrame:
    panel = open_panel(store, ReadOptions(), {"actor": actor})
    columns = [panel.read(slice(at, at + 4)) for at in range(0, len(panel.names), 4)]
    return pd.DataFrame(np.concatenate(columns).T, panel.times(), panel.names)


def slow_copy(network: Network, name: str) -> str:
    """List the store, and fetch its files in any order while others write. Half of the copies lack `.tsar`."""
    store, skipped = Location.of(STORE, {"actor": "copier"}), network.random.choice([PRIVATE, ()])
    keys = [key for key in store.files() if not key.startswith(skipped)]
    for key in network.random.sample(keys, len(keys)):
        if (content := (store / key).read()) is not None:
            network.objects[f"bucket/{name}/{key}"] = content
    return f"{PROTOCOL}://bucket/{name}"


def instant_copy(network: Network, name: str) -> str:
    """As a snapshot of the storage would, perhaps of a change that is half installed."""
    files = {key: content for key, content in network.objects.items() if key.startswith("bucket/store/")}
    network.objects.update({key.replace("store", name, 1): content for key, content in files.items()})
    return f"{PROTOCOL}://bucket/{name}"


def store_schedule(seed: int) -> Outcome:
    """Three writers add series and rows, a fourth overwrites back and forth, and two more trim twice each.

    Every other trim returns to the keys that an earlier one has left. Where old series fill the first chunks, nobody
    else writes to those, and so the overwrites bring their values back to what a late request expects.
    """
    kept = ["kept", *(f"kept{number}" for number in range(0 if seed % 4 > 1 else 6))]
    first = pd.DataFrame({"flips": 0.0} | dict.fromkeys(kept, 1.0) | dict.fromkeys(TRIMS, 2.0), TIMES[:10])
    batches = {
        (writer, turn): pd.DataFrame({f"{writer}{turn}{side}": 10.0 * turn + 3 for side in "xy"}, TIMES[4 : 13 + turn])
        for writer in "abc"
        for turn in range(2)
    }
    done: list[object] = []
    copies: list[tuple[str, list[object]]] = []
    flips = {0.0}  # the values that may be in the series "flips"

    def append(actor: str, frame: pd.DataFrame) -> bool:
        options = {"append": True, "overwrite": True, "allow_new_series": True, "storage_options": {"actor": actor}}
        return acknowledged(network, actor, lambda: ingest(frame, STORE, **options))

    def add(writer: str) -> None:
        done.extend((writer, turn) for turn in range(2) if append(writer, batches[writer, turn]))

    def flip() -> None:
        unsure: set[float] = set()  # a commit without an answer may still arrive, but not after a later one
        for value in (5.0, 0.0):
            unsure.add(value)
            flips.add(value)
            if append("flipper", pd.DataFrame({"flips": value}, TIMES[4:10])) and len(unsure) == 1:
                flips.intersection_update({unsure.pop()})

    def cut(actor: str, names: list[str]) -> None:
        for name in names:
            command = partial(trim, STORE, before=TRIMS[name], series=[name], storage_options={"actor": actor})
            done.extend([name] if acknowledged(network, actor, command) else [])

    def check(found: pd.DataFrame, promised: list[object]) -> None:
        assert found.index[0] == max([TIMES[0], *(TRIMS[name] for name in TRIMS if name not in found)]), "half a trim"
        assert not set(promised) & set(found), "a trim is undone"
        assert found[kept].dropna(how="all").equals(first[kept][found.index[0] :]), "old values are lost"
        assert found["flips"][TIMES[4] : TIMES[9]].tolist() in ([0] * 6, [5] * 6), "half an overwrite"
        for name, batch in batches.items():
            if name in promised or set(batch) & set(found):
                assert found.reindex(columns=batch.columns).dropna(how="all").equals(batch), f"{name} is lost or torn"

    def read() -> None:
        for _ in range(6):
            try:
                promised = list(done)
                check(contents("reader"), promised)
            except TsarError as error:
                assert "dropped" in str(error) or "was trimmed" in str(error), error

    def copy() -> None:
        for number in range(COPIES):
            with suppress(TsarError):
                for _ in range(network.random.randrange(150)):  # while the others get on
                    Location.of(STORE, {"actor": "copier"}).children()
                promised = list(done)
                copies.append((slow_copy(network, f"slow{number}"), promised))
            copies.append((instant_copy(network, f"instant{number}"), list(done)))

    def check_copy(store: str, promised: list[object]) -> None:
        """It reads as the store once did, and gives a new series nothing of another. A slow one may be refused."""
        try:
            check(contents("", store), promised)
            ingest(pd.DataFrame({"fresh": 9.0}, TIMES[-1:]), store, append=True, allow_new_series=True)
            check(found := contents("", store), promised)
            assert found["fresh"].count() == 1, "a new series inherits values"
            network.faults["whole copies"] += 1
        except TsarError:
            if "instant" in store:
                raise
            network.faults["refused copies"] += 1

    with unreliable_network(seed) as network, patch("tsar_dask.data.store.appending.store_chunks", lambda _: (8, 8)):
        ingest(first, STORE)
        writers = {writer: partial(add, writer) for writer in "abc"}
        trimmers = {actor: partial(cut, actor, list(TRIMS)[at::2]) for at, actor in enumerate(("trimmer", "cutter"))}
        network.run(writers | {"flipper": flip, "reader": read, "copier": copy} | (trimmers if seed % 2 else {}))
        check(final := contents(""), done)
        assert final["flips"][TIMES[5]] in flips, "an old overwrite has come back"
        # The next writer completes whatever is pending, after which any Zarr reader sees the same.
        ingest(first[["kept"]].iloc[4:], STORE, append=True)
        plain = xr.open_zarr(zarr_store(Location.of(STORE)), chunks=None)["value"].to_pandas()
        check(final := contents(""), done)
        assert np.array_equal(plain, final, equal_nan=True) and list(plain) == list(final), "xarray sees another panel"
        for each in copies:
            check_copy(*each)
    return Outcome(network.faults + Counter(acknowledged=len(done)), network.log)


@cache
def _small_model() -> Parameters:
    return tsar(standard_frame(2, 100), 2, 1, rank=1, regularization=1)._parameters


def registry_schedule(seed: int) -> Outcome:
    """Three writers publish and one of them rolls back. Each model is marked with the record that it belongs to."""
    published: dict[int, str] = {}
    keep = 2 if seed % 2 else 100

    def registry_of(actor: str) -> Registry:
        return Registry(Location.of(REGISTRY, {"actor": actor}))

    def add(actor: str, mark: str) -> None:
        registry, model = registry_of(actor), replace(_small_model(), stage_seconds={mark: 0})
        while (version := registry.add(model, registry.new_folder(), {"mark": mark}, registry.state(), keep)) is None:
            pass
        assert published.setdefault(version, mark) == mark, "two writers were given one number"

    def write(actor: str) -> None:
        for turn in range(2):
            acknowledged(network, actor, partial(add, actor, f"{actor}{turn}"))
        if actor == "a":
            acknowledged(network, actor, lambda: registry_of(actor).rollback(None))

    def read() -> None:
        for _ in range(6):
            try:
                assert len(registry_of("reader").load().stage_seconds) == 1
            except TsarError as error:
                assert "dropped" in str(error), error

    _small_model()
    with unreliable_network(seed) as network, patch("tsar_dask.retraining.registry.GRACE_SECONDS", 0):
        add("", "first")
        network.run({actor: partial(write, actor) for actor in "abc"} | {"reader": read})
        registry = registry_of("")
        marks = {record["version"]: record["mark"] for record in registry.state().versions}
        assert all(marks.get(number) == mark for number, mark in published.items() if number > max(marks) - keep)
        assert all(list(registry.load(number).stage_seconds) == [mark] for number, mark in marks.items())
    return Outcome(network.faults + Counter(acknowledged=len(published) - 1), network.log)


def forecast_schedule(seed: int) -> Outcome:
    """Three jobs publish ten times each, to a file or a folder, and each run sees later data than the one before it."""
    is_folder, origins, done = bool(seed % 2), count(1), [0]
    url = FORECASTS if is_folder else f"{FORECASTS}.parquet"

    def run(actor: str) -> None:
        turn = Turn.take(Location.of(f"{REGISTRY}/turn", {"actor": actor}))
        pieces = [pd.DataFrame({"origin": [origin := next(origins)]})] * 3
        if publish(pieces, Location.of(url, {"actor": actor}), is_folder, replace(turn, rank=(origin,))):
            done.append(origin)

    def write(actor: str) -> None:
        for _ in range(10):
            acknowledged(network, actor, partial(run, actor))

    def origin_found(actor: str) -> int:
        place = Location.of(url, {"actor": actor})
        files = [place / name for name in place.children() if name[0] != "_"] if is_folder else [place]
        origins = pd.concat(pd.read_parquet(BytesIO(file.read() or b"")) for file in files)["origin"].tolist()
        assert origins == origins[:1] * 3, "a forecast is not whole"
        return origins[0]

    def read() -> None:
        for _ in range(40):
            with suppress(TsarError):
                promised = max(done)
                done.append(found := origin_found("reader"))
                assert found >= promised, "the forecast has gone back in time"

    with unreliable_network(seed) as network:
        run("")
        network.run({actor: partial(write, actor) for actor in "abc"} | {"reader": read})
        assert origin_found("") >= max(done), "the forecast has gone back in time"
    return Outcome(network.faults + Counter(acknowledged=len(set(done)) - 2), network.log)


def many(scratch: Path) -> None:
    warnings.simplefilter("ignore")
    schedules = {"store": store_schedule, "registry": registry_schedule, "forecast": forecast_schedule}
    for name, schedule in schedules.items():
        events, failed = Counter[str](), 0
        for seed in range(SCHEDULES):
            try:
                events += schedule(seed).events
            except (AssertionError, TsarError) as error:
                failed += 1
                print(f"  seed {seed}: {error}", flush=True)
        show(f"{name}: failures in {SCHEDULES:,} schedules", failed, str(dict(events)))
