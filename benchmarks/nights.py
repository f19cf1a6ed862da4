"""A year of nightly runs on a real feed, with faults put in that nobody corrects."""

import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks.measure import show, size_of
from tsar_dask import ingest, monitor, retrain

NIGHTS, DAY = 365, 24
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
    data = pd.read_parquet(panels / "eia_raw.parquet")
    first, faults, nights = len(data) - NIGHTS * DAY, dict(zip(range(20, NIGHTS, 35), FAULTS, strict=True)), []
    # Nights pass in seconds here, and a pruned version would otherwise stay for an hour of them.
    with TemporaryDirectory() as name, patch("tsar_dask.retraining.registry.GRACE_SECONDS", 0):
        folder = Path(name)
        (job := folder / "job.toml").write_text(JOB)
        ingest(data.iloc[:first], store := folder / "store.zarr")
        retrain(job)
        for night, stop in enumerate(range(first + DAY, len(data) + 1, DAY)):
            day = data.iloc[stop - DAY : stop].astype(float)
            if fault := faults.get(night):
                day[:] = FAULTS[fault](data.iloc[stop - 2 * DAY : stop].to_numpy(float))
            started = time.perf_counter()
            ingest(day, store, append=True)
            outcome = retrain(job)
            spent = {"seconds": time.perf_counter() - started, "bytes": size_of(folder / "registry")}
            assert not outcome["problems"], outcome
            nights.append(outcome | spent | {"fault": fault, "store": size_of(store)})
            if fault or outcome["status"] in REFUSED:
                print(f"  {day.index[0]:%Y-%m-%d} {fault or 'no fault'}: {outcome['reason'][:170]}", flush=True)
        print(monitor(folder / "registry", store).round(3).to_string(index=False))
    _summarize(pd.DataFrame(nights))


def _summarize(nights: pd.DataFrame) -> None:
    is_refused, has_fault = nights["status"].isin(REFUSED), nights["fault"].notna()
    show("faults caught, of 10", (is_refused & has_fault).sum())
    show("other nights refused", (is_refused & ~has_fault).sum(), str(nights["status"].value_counts().to_dict()))
    alerts = nights["alerts"].map(lambda raised: sorted({each["alert"] for each in raised}))
    show("nights with an alert", alerts.map(bool).sum(), str(alerts.explode().value_counts().to_dict()))
    early, late = nights.iloc[30:90], nights.iloc[-60:]
    for measure, (before, after), unit in (
        ("median time of a night", (each["seconds"].median() for each in (early, late)), "s"),
        ("size of the registry", (each["bytes"].mean() / 1e6 for each in (early, late)), "MB"),
        ("growth of the store in a night", (each["store"].diff().mean() / 1e3 for each in (early, late)), "KB"),
    ):
        show(f"{measure}: last 60 against 31 to 90", after / before, f"{after:.1f} {unit} against {before:.1f}")
