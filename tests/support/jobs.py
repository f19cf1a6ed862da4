"""A store that grows by a night at a time, and the job that runs on it."""

import pandas as pd

from tsar_dask import ingest, retrain


class Nightly:
    def __init__(self, folder, data, rows, top="", model="past = 24\nfuture = 24\nrank = 1\nadapt = false", place=None):
        self.data, self.rows, self.job, self.latest = data, rows, folder / "job.toml", folder / "latest.parquet"
        self.store, self.registry = (f"{place or folder}/{name}" for name in ("store", "registry"))
        self.model, self.published = model, []
        self.configure(top)
        ingest(data.iloc[:rows], self.store)

    def configure(self, top):
        places = f'source = "{self.store}"\nregistry = "{self.registry}"\nforecasts = "latest.parquet"'
        self.job.write_text(f"{places}\n{top}\n[model]\n{self.model}")

    def run(self, **options):
        outcome = retrain(self.job, **options)
        if outcome["forecasts"]:
            self.published.append(pd.read_parquet(self.latest).assign(cutoff=self.data.index[self.rows - 1]))
        return outcome

    def night(self, spoil=lambda rows: rows, rows=24, **options):
        self.rows += rows
        ingest(spoil(self.data.iloc[self.rows - rows : self.rows].copy()), self.store, append=True)
        return self.run(**options)
