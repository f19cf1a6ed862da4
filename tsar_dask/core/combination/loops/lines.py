"""One case's history at a time, as `History` holds it for many."""

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.compiling import compiled, inlined

# The lines of a case. Running sums with a stride p have S[t + p] = S[t] + x[t], after p zeros.
VALUES, RESIDUALS, BASELINE, OBSERVED = range(4)
VALUE_SUMS, RESIDUAL_SUMS, SHORT_SUMS, SHORT_RESIDUAL_SUMS, LONG_SUMS = range(4, LINES := 9)


@compiled
def aligned(values: Array, baseline: Array, span: int, shift_gap: float) -> tuple[Array, Array, Array, Array]:
    """End each case at its last reading, and fill its gaps.

    Return the values, the baseline and the observed cells, shaped (3, cases, rows); each case's first row and age;
    and whether it may have shifted.
    """
    cases, rows = values.shape
    lines, firsts, ages = np.empty((3, cases, rows)), np.zeros(cases, np.int64), np.zeros(cases, np.int64)
    suspects = np.zeros(cases, np.bool_)
    for case in range(cases):
        age = first = gaps = 0
        while age < rows - 1 and np.isnan(values[case, rows - 1 - age]):
            age += 1
        line, base, observed = lines[0, case], lines[1, case], lines[2, case]
        for row in range(age):
            line[row], base[row] = np.nan, baseline[case, 0]
        later, later_base = line[age:], base[age:]
        for row in range(rows - age):
            later[row], later_base[row] = values[case, row], baseline[case, row]
        for row in range(rows):
            observed[row] = line[row] == line[row]
            gaps += line[row] != line[row]
        while first < rows - 1 and not observed[first]:
            first += 1
        if gaps:
            _fill(line, base, first)
        firsts[case], ages[case], suspects[case] = first, age, _may_have_shifted(line, first, span, shift_gap)
    return lines, firsts, ages, suspects


@inlined
def _fill(line: Array, baseline: Array, first: int) -> None:
    latest, travel, baseline_travel = first, 0.0, 0.0
    for row in range(first + 1, len(line)):
        if line[row] == line[row]:
            travel += abs(line[row] - line[latest])
            baseline_travel += abs(baseline[row] - baseline[latest])
            latest = row
    latest, damping = first, min(travel / baseline_travel, 1.0) if baseline_travel > 0 else 1.0
    for row in range(len(line)):
        if line[row] == line[row]:
            latest = row
        else:
            line[row] = line[latest] + damping * (baseline[row] - baseline[latest])


@inlined
def _may_have_shifted(line: Array, first: int, span: int, shift_gap: float) -> bool:
    """Tell whether the rows on the two sides of the largest step lie apart. `restated` asks for more than that."""
    start, jump = 0, 0.0
    for row in range(1, len(line)):
        step = abs(line[row] - line[row - 1])
        if step > jump:
            start, jump = row, step
    if start <= first:
        return False
    sign, before, after = 1.0 if line[start] > line[start - 1] else -1.0, -np.inf, np.inf
    for row in range(max(start - span, first), start):
        before = max(before, sign * line[row])
    for row in range(start, min(start + span, len(line))):
        after = min(after, sign * line[row])
    return after - before > shift_gap * jump


@inlined
def load(lines: Array, history: Array, case: int, first: int, gain: float, short: int, long: int) -> None:
    """Make one case's `lines` from what `aligned` has returned."""
    rows = history.shape[2]
    last, values, residuals = history[0, case, rows - 1], 0.0, 0.0
    for row in range(rows):
        value, baseline = history[0, case, row] - last, gain * history[1, case, row]
        lines[VALUES, row] = value if row >= first else 0.0
        lines[RESIDUALS, row] = value - baseline if row >= first else 0.0
        lines[BASELINE, row], lines[OBSERVED, row] = baseline, history[2, case, row]
    for row in range(rows):
        values, residuals = values + lines[VALUES, row], residuals + lines[RESIDUALS, row]
        lines[VALUE_SUMS, row + 1], lines[RESIDUAL_SUMS, row + 1] = values, residuals
    for sums, line, stride in (
        (SHORT_SUMS, VALUES, short),
        (SHORT_RESIDUAL_SUMS, RESIDUALS, short),
        (LONG_SUMS, VALUES, long),
    ):
        for row in range(rows):
            lines[sums, np.uint64(row + stride)] = lines[sums, row] + lines[line, row]


@inlined
def at(lines: Array, line: int, first: int, row: int) -> float:
    return lines[line, np.uint64(row)] if row >= first else np.nan


@inlined
def mean(lines: Array, sums: int, first: int, last: int, count: int, stride: int) -> float:
    """Average the rows `last`, `last - stride`, ..., at most `count` of them; NaN if none exists."""
    start = last - (count - 1) * stride
    if start >= first:
        return (lines[sums, np.uint64(last + stride)] - lines[sums, np.uint64(start)]) / count
    return lines[sums, np.uint64(last + stride)] / ((last - first) // stride + 1) if last >= first else np.nan


@inlined
def change(lines: Array, line: int, first: int, rows: int, lag: int, span: int, most: int) -> float:
    """Average |x[t] − x[t − lag]| over at most `most` of the last `span` readings; NaN if there is none."""
    earliest, total, count = max(rows - span, lag), 0.0, 0.0
    stride = max(rows - earliest, 0) // most | 1
    for back in range((rows - 1 - max(earliest, first + lag)) // stride + 1):
        row = np.uint64(rows - 1 - back * stride)
        total += lines[OBSERVED, row] * abs(lines[line, row] - lines[line, row - np.uint64(lag)])
        count += lines[OBSERVED, row]
    return total / count
