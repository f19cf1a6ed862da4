"""When series begin, and how long they have been silent. Arrays are shaped (series, rows)."""

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.support.cycles import GAP, SALE, ZERO

LAUNCH_CHANCE = 1e-4  # that all sales would fall so late, below which the zeros before them were no history
LEAST_ZEROS = 3


def launches(states: Array) -> Array:
    """Return the row at which each series' history begins. That of one without a sale lies beyond the rows."""
    first_reading, first_sale = first_rows(states != GAP), first_rows(states == SALE)
    late = np.flatnonzero((first_sale >= first_reading + LEAST_ZEROS) & (first_sale < states.shape[1]))
    is_zero, is_before = states[late] == ZERO, np.arange(states.shape[1]) < first_sale[late, None]
    sales, zeros, leading = (each.sum(axis=1) for each in (states[late] == SALE, is_zero, is_zero & is_before))
    is_telling = (1 - leading / (sales + zeros)) ** (sales - 1) < LAUNCH_CHANCE
    # A series that rests as long again, such as each winter, was only resting.
    launched = late[is_telling & (leading > 2 * longest_runs(is_zero & ~is_before))]
    first_reading[launched] = first_sale[launched]
    return np.where(first_sale < states.shape[1], first_reading, first_sale)


def first_rows(marks: Array) -> Array:
    """Find each series' first marked row, or the one after the last."""
    return np.where(marks.any(axis=1), marks.argmax(axis=1), marks.shape[1])


def last_rows(marks: Array) -> Array:
    """Find each series' last marked row, or −1."""
    return marks.shape[1] - 1 - first_rows(marks[:, ::-1])


def longest_runs(marks: Array) -> Array:
    """Count the most marked rows that each series has between two others."""
    changes = marks[:, 1:] != marks[:, :-1]
    series, rows = np.divmod(np.flatnonzero(changes), max(changes.shape[1], 1))
    is_run = (series[1:] == series[:-1]) & marks[series[1:], rows[1:]]
    longest = np.zeros(len(marks), np.int64)
    np.maximum.at(longest, series[1:][is_run], np.diff(rows)[is_run])
    return longest
