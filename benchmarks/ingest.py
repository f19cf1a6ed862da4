"""Streaming a long CSV file into a store, and appending to one."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from benchmarks.measure import peak_memory, show, timed
from benchmarks.panels import ROWS, standard_frame, standard_values
from tsar_dask import ingest

# Each runs in a process of its own, and prints its seconds without those of its imports.
TIMED = "import sys, time; {}; started = time.perf_counter(); {}; print(time.perf_counter() - started)"
OURS = TIMED.format("import zarr; from tsar_dask import ingest", "ingest(sys.argv[1], sys.argv[1] + '.zarr')")
ARROW = TIMED.format("from pyarrow import csv", "csv.read_csv(sys.argv[1])")


def write_long_csv(path: Path, size: float) -> None:
    times, count = pa.array(pd.date_range("2020-01-01", periods=ROWS, freq="h").astype(str)), 0
    with path.open("wb") as file:
        file.write(b"unique_id,ds,y\n")
        while file.tell() < size:
            values = pa.array(np.round(standard_values(count, 1, ROWS)[:, 0], 3), from_pandas=True)
            table = pa.table([pa.repeat(f"meter {count}", ROWS), times, values], ["unique_id", "ds", "y"])
            csv.write_csv(table, file, csv.WriteOptions(include_header=False, quoting_style="none"))
            count += 1


def in_a_process(code: str, path: Path) -> tuple[float, int]:
    with subprocess.Popen([sys.executable, "-c", code, path], stdout=subprocess.PIPE) as process:
        with peak_memory([process.pid]) as peak:
            output, _ = process.communicate()
        return float(output), peak.bytes


def streaming(scratch: Path) -> None:
    peaks = []
    for size in (2e8, 2e9):
        write_long_csv(path := scratch / f"{size:.0f}.csv", size)
        runs = []
        for _ in range(3):
            runs.append([in_a_process(code, path) for code in (ARROW, OURS)])
            shutil.rmtree(f"{path}.zarr")
        (arrow, _), (ours, peak) = np.median(runs, axis=0)
        detail = f"{ours:.1f} s against {arrow:.1f} s"
        show(f"ingest of {size / 1e6:,.0f} MB, against pyarrow's read", ours / arrow, detail)
        peaks.append(peak)
    show(
        "peak memory at 2 GB against 200 MB",
        peaks[1] / peaks[0],
        f"{peaks[1] / 1e6:.0f} MB against {peaks[0] / 1e6:.0f} MB",
    )


def appending(scratch: Path) -> None:
    seconds = []
    for chunks in (4, 40):
        data, store = standard_frame(500, chunks * 2048 + 1000), scratch / f"{chunks}.zarr"
        ingest(data.iloc[:-120], store)
        days = [data.iloc[-120:].iloc[start : start + 24] for start in range(0, 120, 24)]
        seconds.append(
            np.median([timed(lambda day=day, store=store: ingest(day, store, append=True))[0] for day in days])
        )
    show(
        "appending a day to a store 9× as long",
        seconds[1] / seconds[0],
        f"{seconds[1]:.2f} s against {seconds[0]:.2f} s",
    )
