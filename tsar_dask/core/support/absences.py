"""The times of a cycle at which a series never has a row, such as an exchange's nights."""

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.support.cycles import Clock, Cycle, Folding, by_cycle

# How surprising the lack of a row must be, were it chance; as logarithms. A panel has many series to be wrong about.
PANEL_EVIDENCE, OWN_EVIDENCE = 4.0, 12.0
LEAST_CYCLES = 2


def absent_in_panel(cycle: Cycle, is_seen: Array, clock: Clock) -> Array:
    """Mark the phases that no series has. `is_seen` is shaped (series, rows)."""
    folding = Folding.of(cycle, clock)
    return _habitual(cycle, folding.folded(is_seen.max(axis=0, keepdims=True)), folding, PANEL_EVIDENCE)[:, 0]


def absent_in_series(cycle: Cycle, is_seen: Array, clock: Clock, in_panel: Array) -> Array:
    """Shaped (series, phases)."""
    folding = Folding.of(cycle, clock)
    seen = folding.folded(is_seen)
    is_on_grid = np.bincount(folding.places % cycle.phases, minlength=cycle.phases) > 0
    absent = ~by_cycle(seen, cycle.phases).any(axis=0) & is_on_grid[:, None]
    some = np.flatnonzero((absent & ~in_panel[:, None]).any(axis=0))
    absent[:, some] &= in_panel[:, None] | _habitual(cycle, seen[:, some], folding, OWN_EVIDENCE)
    return absent.T


def _habitual(cycle: Cycle, seen: Array, folding: Folding, evidence: float) -> Array:
    """Count the rows that a phase has missed in a series' lifetime, against the rate of its other gaps."""
    is_due = folding.folded(np.ones((1, len(folding.places)), bool))
    is_due = is_due & np.logical_or.accumulate(seen) & np.logical_or.accumulate(seen[::-1])[::-1]
    absent = np.zeros((cycle.phases, seen.shape[1]), bool)
    rows, due = (by_cycle(each, cycle.phases).sum(axis=0) for each in (seen, is_due))
    gap_rate = (np.sum((due - rows) * (rows > 0), axis=0) + 0.5) / (np.sum(due * (rows > 0), axis=0) + 1)
    for period in cycle.periods:
        rows_there, due_there = (by_cycle(each, period).sum(axis=0) for each in (rows, due))
        is_telling = (due_there >= LEAST_CYCLES) & (-due_there * np.log(gap_rate) > evidence + np.log(period))
        absent |= np.resize((rows_there == 0) & is_telling, absent.shape)
    return absent
