"""Fit on a cluster whose workers read from object storage: `cluster_from_s3.py s3://BUCKET/FOLDER [SCHEDULER]`."""

import sys

from distributed import Client
from meters import meters

from tsar_dask import ingest, load_model, tsar

if __name__ == "__main__":
    folder, *scheduler = sys.argv[1:]
    ingest(meters(), f"{folder}/meters.zarr", append=True)
    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(*scheduler) if scheduler else Client(**local) as client:
        tsar(f"{folder}/meters.zarr", past=24, future=24, client=client).save(f"{folder}/model")
    print(load_model(f"{folder}/model").forecast(f"{folder}/meters.zarr").head())
