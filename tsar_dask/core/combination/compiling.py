"""When the combination's compiled loops are worth their start."""

import sys
from itertools import count

# The cases that NumPy forecasts in the time that the loops take to load, and to compile.
LOADING_CASES, COMPILING_CASES = 4_000, 100_000
TRAINING_BATCHES = 300  # of 400 cases, or some fifteen fits, that lose as much time in NumPy as compiling takes
LARGE_SAMPLE = 1 << 17  # cells, from which the model's forecasts will want the loops too

_batches = count()


def pays_to_compile(cases: int) -> bool:
    """Tell whether the loops would forecast that many cases sooner than NumPy. A fit may have loaded them."""
    if cases < LOADING_CASES and f"{__package__}.loops.batches" not in sys.modules:
        return False
    from tsar_dask.core.combination.loops.batches import are_ready

    return cases >= COMPILING_CASES or are_ready()


def pays_in_training(sampled_cells: int) -> bool:
    """A newcomer's small fits do without the loops, which compile for longer than all others. Results are the same."""
    from tsar_dask.core.combination.loops.batches import are_ready

    return sampled_cells >= LARGE_SAMPLE or next(_batches) >= TRAINING_BATCHES or are_ready()
