"""Time grids, locations, table readers and Zarr stores. Nothing here imports Dask."""
