"""Very wide panels. A sample of their series tells what all share, so the others are worked on a block at a time."""

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, evenly
from tsar_dask.data.panel import find_series
from tsar_dask.model.settings import Settings

MOST_AT_ONCE = 1 << 17  # series
RUNS, RUN_SERIES = 16, 1024  # of neighbours, since stores are read in whole chunks


def is_wide(count: int) -> bool:
    return count > MOST_AT_ONCE


def representatives(names: pd.Index, settings: Settings) -> Array:
    """Pick the sample. A few predictors among many series may matter to all, so those that settings name are in it."""
    runs = evenly(0, len(names) - RUN_SERIES + 1, RUNS)[:, None] + np.arange(RUN_SERIES)
    named = [*(settings.predictors or ()), *(settings.late or ()), *(settings.ahead or ())]
    some = find_series([*named[:RUN_SERIES], *(settings.series_baselines or ())], names, "settings")
    return np.union1d(runs, some)
