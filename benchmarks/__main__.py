"""Run benchmarks by name: `python -m benchmarks [--panels FOLDER] [NAME ...]`."""

import argparse
import os
import platform
import tempfile
import warnings
from pathlib import Path

import psutil

from benchmarks import (
    ablation,
    accuracy,
    board,
    drivers,
    faults,
    hierarchies,
    ingest,
    joint,
    nights,
    real_speed,
    schedules,
    shapes,
    speed,
    steadiness,
    wide,
)

SYNTHETIC = {
    "fit": speed.fit,
    "predict": speed.predict,
    "small": speed.small_forecast,
    "lags": speed.lags,
    "scaling": speed.scaling,
    "mstl": speed.against_mstl,
    "filling": speed.filling,
    "million": speed.million,
    "wide": wide.ten_million,
    "workers": speed.on_workers,
    "effects": speed.with_covariates,
    "ingest": ingest.streaming,
    "append": ingest.appending,
    "schedules": schedules.many,
}
REAL = {
    "boosting": real_speed.against_boosting,
    "items": real_speed.against_retail_peers,
    "origins": real_speed.many_origins,
    "table": real_speed.long_table,
    "nights": nights.replay,
    "warm": real_speed.warm_start,
    "sketch": real_speed.sketch,
    "board": board.board,
    "short": board.short,
    "ablation": ablation.on_board,
    "drivers": drivers.drivers,
    "shapes": shapes.shapes,
    "accuracy": accuracy.errors,
    "paper": accuracy.paper,
    "peers": accuracy.peers,
    "gaps": accuracy.heavy_gaps,
    "impute": accuracy.imputation,
    "covariates": joint.covariates,
    "new": joint.new_series,
    "totals": joint.totals,
    "hierarchies": hierarchies.hierarchies,
    "incidents": faults.planted,
    "feeds": faults.feeds,
    "anomalies": joint.faults,
    "odd": steadiness.odd_series,
    "refits": steadiness.refits,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(SYNTHETIC | REAL))
    parser.add_argument("--panels", type=Path, help="the folder of real panels, as Parquet files")
    parser.add_argument("--scratch", type=Path, help="a folder that keeps the synthetic stores between runs")
    arguments = parser.parse_args()
    names = arguments.names or list(SYNTHETIC | (REAL if arguments.panels else {}))
    if unknown := set(names) - set(SYNTHETIC | (REAL if arguments.panels else {})):
        parser.error(f"{', '.join(sorted(unknown))}: unknown, or in need of --panels")
    warnings.simplefilter("ignore")
    print(f"{platform.machine()}, {os.cpu_count()} cores, {psutil.virtual_memory().total / 2**30:.0f} GiB")
    for name in names:
        print(f"\n== {name}", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            (SYNTHETIC | REAL)[name](arguments.panels if name in REAL else arguments.scratch or Path(scratch))
    if not arguments.panels:
        print(f"\nWith --panels, these run too: {', '.join(REAL)}")
