"""Scores against a series' own record, from earlier rows alone.

A score of s means that such a row is expected once in 10^s. It is 0 within the record.
"""

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.compiling import compiled, inlined

RARE = 4.0  # the score from which a row is a fault, and no longer just a new record
PEAKS = 24  # the highest, whose spread tells how heavy the tail is
LEAST_ROWS = 16
STRETCHES, LONGEST_STRETCH = 32, 24  # each gives one peak, so that an event counts once
LEAST_TAIL, CAUTION = 0.04, 1.4
HABIT, HABIT_ROWS = 1.25, 2100  # what has come twice within that many rows must be that much larger to count again
ROWS_PER_GLITCH = 4000  # for which one peak may have been a fault, and is left out of the record
EXCUSE = 1.3  # what other series imply is no more than a guess at the size of a shared change
ROUNDING = 1e-6
PRIOR_RUNS = 4.0  # that a guess at their length is worth


@compiled
def trailing_means(line: Array, span: int) -> Array:
    """Average each reading with those of the rows before it, unless half of them are gaps."""
    means = np.full(len(line), np.nan)
    total, count = 0.0, 0
    for row in range(len(line)):
        if row >= span and not np.isnan(line[row - span]):
            total -= line[row - span]
            count -= 1
        if not np.isnan(line[row]):
            total += line[row]
            count += 1
            if 2 * count > span:
                means[row] = total / count
    return means


@compiled
def record_scores(history: Array, judged: Array, sign: float, least_rows: int, unit: float, scores: Array) -> None:
    """Raise `scores` where `judged` passes the record of `history` on the side of `sign`, or of its own if that is 0.

    Only what both show counts. `unit` is a step that is never a surprise, such as 1 for counts.
    """
    peaks, peak = np.full(PEAKS + 1, -np.inf), -np.inf
    faults = np.full((3, 2), -np.inf)  # the size and the last row of the latest ones
    count, stretch_end, total = 0, 1, 0.0
    record, centre, tail, base, fault_size = np.inf, 0.0, 1.0, 0.0, np.inf
    for row in range(len(history)):
        if np.isnan(history[row]):
            continue
        side = sign if sign else np.sign(history[row])
        value = side * history[row]
        if value > record:
            excused = max(value - side * judged[row], 0.0)
            size = value - EXCUSE * excused - centre + unit
            score = base + np.log10(size / (record - centre + unit)) / tail if size > record - centre + unit else 0.0
            if score < RARE or not _is_habit(faults, size, row):
                scores[row] = max(scores[row], score)
            value = min(value, fault_size)  # or one fault would hide the next
        peak = max(peak, value)
        total += value
        count += 1
        if count < stretch_end:
            continue
        _insert(peaks, peak)
        peak = -np.inf
        stretch_end += min(max(count // STRETCHES, 1), LONGEST_STRETCH)
        if count >= max(least_rows, LEAST_ROWS):
            used = min(PEAKS, count // 4)
            skipped = min(count // ROWS_PER_GLITCH, PEAKS // 3)
            centre = total / count
            record = max(peaks[skipped], centre)
            excess = CAUTION * (peaks[skipped + 1 : used].mean() - peaks[used])
            tail = LEAST_TAIL + (excess + unit) / (record - centre + unit)
            base = np.log10(count / (skipped + 1))
            fault_size = centre + (record - centre + unit) * 10 ** (tail * max(RARE - base, 0.5))


def latest_scores(lines: Array) -> Array:
    """Score how far the last value of each line lies above the record of those before it."""
    lines, scores = np.where(np.isinf(lines), np.nan, lines), np.zeros(lines.shape)
    for line, scored in zip(np.ascontiguousarray(lines), scores, strict=True):
        record_scores(line, line, 1.0, 1, ROUNDING, scored)
    return scores[:, -1]


@inlined
def _is_habit(faults: Array, size: float, row: int) -> bool:
    """Note a fault, and tell whether the two before it were recent and about as large."""
    if row - faults[0, 1] > LONGEST_STRETCH:
        for part in range(2):
            faults[2, part] = faults[1, part]
            faults[1, part] = faults[0, part]
        faults[0, 0] = size
    faults[0, 0] = max(faults[0, 0], size)
    faults[0, 1] = row
    return row - faults[2, 1] < HABIT_ROWS and size < HABIT * min(faults[1, 0], faults[2, 0])


@inlined
def _insert(peaks: Array, peak: float) -> None:
    """Keep them in falling order."""
    place = len(peaks) - 1
    if peak > peaks[place]:
        while place > 0 and peaks[place - 1] < peak:
            peaks[place] = peaks[place - 1]
            place -= 1
        peaks[place] = peak


@compiled
def run_scores(is_marked: Array, is_judged: Array, least_length: int, usual_length: float) -> Array:
    """Score each run of marked rows so far, by how often the series has had runs and how long those lasted.

    Rows that are not judged neither lengthen a run nor end it. `usual_length` is the guess before any run is seen.
    """
    scores = np.zeros(len(is_marked))
    rows, runs, marked_rows = 0, 0, 0
    length, counted, score = 0, 0, 0.0
    longest, second_longest = 0, 0
    for row in range(len(is_marked)):
        if is_judged[row] and is_marked[row]:
            length += 1
            counted += score < RARE  # as with peaks
            if length >= max(least_length, HABIT * second_longest + 1):
                rate = (runs + 0.5) / (rows + 1)
                score = (runs + PRIOR_RUNS) * np.log10(
                    1 + length / (marked_rows + PRIOR_RUNS * usual_length)
                ) - np.log10(rate)
        elif is_judged[row]:
            rows += length + 1
            runs += length > 0
            marked_rows += counted
            second_longest = max(second_longest, min(length, longest))
            longest = max(longest, length)
            length, counted, score = 0, 0, 0.0
        scores[row] = score
    return scores
