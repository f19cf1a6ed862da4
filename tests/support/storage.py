"""Looking at what is stored."""

import pandas as pd

from tsar_dask.data.location import Location
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.sources import open_panel


def read(source, **options):
    panel = open_panel(source, ReadOptions.parse(options))
    return pd.DataFrame(panel.read().T, panel.times(), panel.names)


def contents(url):
    location = Location.of(url)
    return {f"/{key}": (location / key).read() for key in location.files()}


def restore(url, files):
    (location := Location.of(url)).delete()
    for key, content in files.items():
        (location / key[1:]).write(content)
