"""The Dask graph: one file per stage, each mapping core functions over blocks of series."""
