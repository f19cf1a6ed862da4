"""When the combination's loops are worth their start. Until then its NumPy code serves, and gives the same."""

import sys
from types import ModuleType

from tsar_dask.core.combination.config import Config

# The cases that NumPy forecasts in the time that the loops take to load, and to compile.
LOADING_CASES, COMPILING_CASES = 4_000, 100_000

_cases_so_far = 0


def expect(cases: int) -> None:
    """Count forecasts that are about to be made in this process."""
    global _cases_so_far
    _cases_so_far += cases


def loops_for(config: Config) -> ModuleType | None:
    """Rent until buying would have been cheaper. Loops that a fit has loaded are free."""
    if _cases_so_far < LOADING_CASES and f"{__package__}.loops.batches" not in sys.modules:
        return None
    from tsar_dask.core.combination.loops import batches

    return batches if batches.knows(config) and (_cases_so_far >= COMPILING_CASES or batches.are_ready()) else None
