"""Several writers and a reader on unreliable storage: nothing acknowledged is lost, and nobody sees a mixture."""

import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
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
from tsar_dask.data.sources import open_panel
from tsar_dask.data.store.remote import zarr_store
from tsar_dask.model.parameters import Parameters
from tsar_dask.retraining.registry import Registry

STORE, REGISTRY = f"{PROTOCOL}://bucket/store", f"{PROTOCOL}://bucket/registry"
TIMES = pd.date_range("2024-01-01", periods=16, freq="h")
TRIMS = {"unwanted": TIMES[1], "spare": TIMES[2]}  # each removes a series, and the rows before a time
SCHEDULES = 1000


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


def store_schedule(seed: int) -> Outcome:
    """Three writers add series and rows, a fourth overwrites back and forth, and a fifth trims twice.

    The second trim returns to the keys that the first has left. Where old series fill the first chunks, nobody else
    writes to those, and so the overwrites bring their values back to what a late request expects.
    """
    kept = ["kept", *(f"kept{number}" for number in range(0 if seed % 4 > 1 else 6))]
    first = pd.DataFrame({"flips": 0.0} | dict.fromkeys(kept, 1.0) | dict.fromkeys(TRIMS, 2.0), TIMES[:10])
    batches = {
        (writer, turn): pd.DataFrame({f"{writer}{turn}{side}": 10.0 * turn + 3 for side in "xy"}, TIMES[4 : 13 + turn])
        for writer in "abc"
        for turn in range(2)
    }
    done: list[object] = []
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
            if append("flipper", pd.DataFrame({"flips": value}, TIMES[2:10])) and len(unsure) == 1:
                flips.intersection_update({unsure.pop()})

    def cut() -> None:
        for name, start in TRIMS.items():
            command = partial(trim, STORE, before=start, series=[name], storage_options={"actor": "trimmer"})
            done.extend([name] if acknowledged(network, "trimmer", command) else [])

    def check(found: pd.DataFrame, promised: list[object]) -> None:
        assert found.index[0] == max([TIMES[0], *(TRIMS[name] for name in TRIMS if name not in found)]), "half a trim"
        assert not set(promised) & set(found), "a trim is undone"
        assert found[kept].dropna(how="all").equals(first[kept][found.index[0] :]), "old values are lost"
        assert found["flips"][TIMES[2] : TIMES[9]].tolist() in ([0] * 8, [5] * 8), "half an overwrite"
        for name, batch in batches.items():
            if name in promised or set(batch) & set(found):
                assert found.reindex(columns=batch.columns).dropna(how="all").equals(batch), f"{name} is lost or torn"

    def contents(actor: str) -> pd.DataFrame:
        panel = open_panel(STORE, ReadOptions(), {"actor": actor})
        columns = [panel.read(slice(at, at + 4)) for at in range(0, len(panel.names), 4)]
        return pd.DataFrame(np.concatenate(columns).T, panel.times(), panel.names)

    def read() -> None:
        for _ in range(6):
            try:
                promised = list(done)
                check(contents("reader"), promised)
            except TsarError as error:
                assert "dropped" in str(error) or "was trimmed" in str(error), error

    with unreliable_network(seed) as network, patch("tsar_dask.data.store.appending.store_chunks", lambda _: (8, 8)):
        ingest(first, STORE)
        writers = {writer: partial(add, writer) for writer in "abc"}
        network.run(writers | {"flipper": flip, "reader": read} | ({"trimmer": cut} if seed % 2 else {}))
        check(final := contents(""), done)
        assert final["flips"].iloc[3] in flips, "an old overwrite has come back"
        # The next writer completes whatever is pending, after which any Zarr reader sees the same.
        ingest(first[["kept"]].iloc[2:], STORE, append=True)
        plain = xr.open_zarr(zarr_store(Location.of(STORE)), chunks=None)["value"].to_pandas()
        check(final := contents(""), done)
        assert np.array_equal(plain, final, equal_nan=True) and list(plain) == list(final), "xarray sees another panel"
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

    def publish(actor: str, mark: str) -> None:
        registry, model = registry_of(actor), replace(_small_model(), stage_seconds={mark: 0})
        while (version := registry.add(model, registry.new_folder(), {"mark": mark}, registry.state(), keep)) is None:
            pass
        assert published.setdefault(version, mark) == mark, "two writers were given one number"

    def write(actor: str) -> None:
        for turn in range(2):
            acknowledged(network, actor, partial(publish, actor, f"{actor}{turn}"))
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
        publish("", "first")
        network.run({actor: partial(write, actor) for actor in "abc"} | {"reader": read})
        registry = registry_of("")
        marks = {record["version"]: record["mark"] for record in registry.state().versions}
        assert all(marks.get(number) == mark for number, mark in published.items() if number > max(marks) - keep)
        assert all(list(registry.load(number).stage_seconds) == [mark] for number, mark in marks.items())
    return Outcome(network.faults + Counter(acknowledged=len(published) - 1), network.log)


def many(scratch: Path) -> None:
    warnings.simplefilter("ignore")
    for name, schedule in {"store": store_schedule, "registry": registry_schedule}.items():
        events, failed = Counter[str](), 0
        for seed in range(SCHEDULES):
            try:
                events += schedule(seed).events
            except (AssertionError, TsarError) as error:
                failed += 1
                print(f"  seed {seed}: {error}", flush=True)
        show(f"{name}: failures in {SCHEDULES:,} schedules", failed, str(dict(events)))
