"""Three nights of a scheduled job: append the day's readings, retrain, and serve from the registry."""

from pathlib import Path
from tempfile import TemporaryDirectory

from meters import meters

from tsar_dask import ingest, load_model, retrain, versions

JOB = """
source = "meters.zarr"
registry = "registry"
forecasts = "latest.csv"

[model]
past = 24
future = 24
"""

data = meters()
with TemporaryDirectory() as name:
    folder = Path(name)
    (folder / "job.toml").write_text(JOB)
    for night in ("2025-02-20", "2025-02-21", "2025-02-21"):
        ingest(data.loc[:night], folder / "meters.zarr", append=True)
        print(night, retrain(folder / "job.toml")["reason"])
    print(versions(folder / "registry")[["version", "current", "data_end"]])
    print(load_model(folder / "registry").forecast(folder / "meters.zarr").head(3))
