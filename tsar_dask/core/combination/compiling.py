"""When the combination's compiled loops are worth their start."""

import sys

# The cases that NumPy forecasts in the time that the loops take to load, and to compile.
LOADING_CASES, COMPILING_CASES = 4_000, 100_000


def pays_to_compile(cases: int) -> bool:
    """Tell whether the loops would forecast that many cases sooner than NumPy. After a fit, they are loaded already."""
    if cases < LOADING_CASES and f"{__package__}.loops.batches" not in sys.modules:
        return False
    from tsar_dask.core.combination.loops.batches import are_ready

    return cases >= COMPILING_CASES or are_ready()
