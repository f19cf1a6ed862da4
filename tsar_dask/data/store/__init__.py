"""Zarr stores: reading anyone's, and writing and appending to ours."""
