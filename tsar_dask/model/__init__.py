"""The fitted model and its format. It loads and predicts without Dask or numba."""
