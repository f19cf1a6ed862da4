"""The rows around origins. An origin is the last row that a forecast has seen."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tsar_dask.core.arrays import Array, Selection


def windows(lines: Any, series: Selection, origins: Array | int, before: int, after: int) -> Any:
    """Cut a window of `lines`, shaped (series, rows), for each case: a series at an origin.

    With one origin for all, nothing is copied. A number in place of the lines stays as it is.
    """
    if not isinstance(lines, np.ndarray):
        return lines
    return sliding_window_view(lines, before + after, axis=1)[series, origins + 1 - before]


def panel_windows(lines: Array, origins: Array, before: int, after: int) -> Array:
    """Cut all series at each origin, shaped (series, rows, origins). Rows beyond the lines are gaps."""
    rows = origins + np.arange(1 - before, after + 1)[:, None]
    cut = np.take(lines, rows, axis=1, mode="clip")
    cut[:, (rows < 0) | (rows >= lines.shape[1])] = np.nan
    return cut
