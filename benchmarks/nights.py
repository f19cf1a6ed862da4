"""A year of nightly runs on a real feed, with faults put in that nobody corrects."""

import logging
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks.measure import show, size_of, timed
from tsar_dask import ingest, monitor, retrain

NIGHTS, DAY = 365, 24
SETTLED, TIMED_NIGHTS = 130, 14  # the registry's log fills up over its first 100 versions
TIMED_FROM = (SETTLED, NIGHTS - TIMED_NIGHTS)
JOB = """
source = "store.zarr"
registry = "registry"
forecasts = "latest.parquet"
keep_forecasts = "28D"
window = "730D"

[model]
past = 48
future = 24
"""
REFUSED = ("suspect", "stale", "empty")

# Each takes the last two days, shaped (rows, series), and returns what arrives as the second.
FAULTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "kW for MW": lambda days: days[DAY:] * 1000,
    "columns shifted by one": lambda days: np.roll(days[DAY:], 1, axis=1),
    "GW for MW": lambda days: days[DAY:] / 1000,
    "signs flipped": lambda days: -days[DAY:],
    "a fifth of the series in another unit": lambda days: days[DAY:] * np.where(np.arange(days.shape[1]) % 5, 1, 10),
    "the day before again": lambda days: days[:DAY],
    "columns shuffled": lambda days: np.random.default_rng(0).permutation(days[DAY:], axis=1),
    "local time for UTC": lambda days: days[DAY - 6 : -6],
    "zeros": lambda days: 0 * days[DAY:],
    "running totals": lambda days: np.nancumsum(days[DAY:], axis=0),
}


def replay(panels: Path) -> None:
    logging.getLogger("tsar_dask").setLevel(logging.ERROR)  # the alerts are counted at the end
    data = pd.read_parquet(panels / "eia_raw.parquet")
    faults, nights = dict(zip(range(20, NIGHTS, 35), FAULTS, strict=True)), []
    # Nights pass in seconds here, and a pruned version would otherwise stay for an hour of them.
    with TemporaryDirectory() as name, patch("tsar_dask.retraining.registry.GRACE_SECONDS", 0):
        (folder := Path(name, "job")).mkdir()
        (folder / "job.toml").write_text(JOB)
        ingest(data.iloc[: -NIGHTS * DAY], store := folder / "store.zarr")
        retrain(folder / "job.toml")
        for night in range(NIGHTS):
            if night in TIMED_FROM:
                shutil.copytree(folder, Path(name, str(night)))
            outcome = _night(folder, data, night, fault := faults.get(night))
            nights.append(outcome | {"fault": fault, "bytes": size_of(folder / "registry"), "store": size_of(store)})
            if fault or outcome["status"] in REFUSED:
                print(f"  night {night}, {fault or 'no fault'}: {outcome['reason'][:170]}", flush=True)
        print(monitor(folder / "registry", store).round(3).to_string(index=False))
        _summarize(pd.DataFrame(nights))
        # By turns, since the machine's speed drifts by more in a replay than a night's cost does.
        seconds = [
            [timed(partial(_night, Path(name, str(start)), data, start + turn))[0] for start in TIMED_FROM]
            for turn in range(TIMED_NIGHTS)
        ]
    early, late = np.median(seconds, axis=0)
    show(
        f"median time of a night: the last against those from {SETTLED}",
        late / early,
        f"{late:.1f} s against {early:.1f}",
    )


def _night(folder: Path, data: pd.DataFrame, night: int, fault: str | None = None) -> dict[str, Any]:
    stop = len(data) - (NIGHTS - 1 - night) * DAY
    day = data.iloc[stop - DAY : stop].astype(float)
    if fault:
        day[:] = FAULTS[fault](data.iloc[stop - 2 * DAY : stop].to_numpy(float))
    ingest(day, folder / "store.zarr", append=True)
    outcome = retrain(folder / "job.toml")
    assert not outcome["problems"], outcome
    return outcome


def _summarize(nights: pd.DataFrame) -> None:
    is_refused, has_fault = nights["status"].isin(REFUSED), nights["fault"].notna()
    show("faults caught, of 10", (is_refused & has_fault).sum())
    show("other nights refused", (is_refused & ~has_fault).sum(), str(nights["status"].value_counts().to_dict()))
    alerts = nights["alerts"].map(lambda raised: sorted({each["alert"] for each in raised}))
    show("nights with an alert", alerts.map(bool).sum(), str(alerts.explode().value_counts().to_dict()))
    sizes = nights["bytes"].groupby(nights.index // 30).mean() / 1e6
    print("  the registry's MB, by 30 nights:", sizes.round(1).tolist())
    early, late = nights.iloc[SETTLED : SETTLED + 60], nights.iloc[-60:]
    for measure, (before, after), unit in (
        ("size of the registry", (each["bytes"].mean() / 1e6 for each in (early, late)), "MB"),
        ("growth of the store in a night", (each["store"].diff().mean() / 1e3 for each in (early, late)), "KB"),
    ):
        detail = f"{after:.1f} {unit} against {before:.1f}"
        show(f"{measure}: the last 60 against those from {SETTLED}", after / before, detail)
