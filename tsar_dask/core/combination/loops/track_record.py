"""All that comes from the cases' histories: the candidates, their track record, and the sizes of recent changes."""

from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.combination.loops.candidates import LEAD, NAMES, ORIGIN, Case, Spans, aim, forecasts
from tsar_dask.core.combination.loops.lines import (
    BASELINE,
    LINES,
    OBSERVED,
    RESIDUALS,
    VALUE_SUMS,
    VALUES,
    change,
    load,
    mean,
)
from tsar_dask.core.combination.track_record import ROUNDING, TINY
from tsar_dask.core.compiling import compiled, inlined
from tsar_dask.core.vector_math import log

KNOWN = len(NAMES)
LAST, ZEROS, LEVEL, CHANGES = range(4)  # the rows of a case's facts; the last is the first of several


class Replays(NamedTuple):
    """What all cases share."""

    chosen: Array  # each of the model's candidates, among NAMES
    targets: Array  # (leads, 4, replays), as `aim` writes them
    counts: Array  # (leads,) of those
    recency: Array  # (replays,)
    least_error: float
    naive: int  # its place among the model's candidates
    chances: Array  # (leads,) in rows
    changes: Array  # (changes, 3): the line, lag and span of each that features need
    measured_rows: int
    level_rows: int


@compiled
def replayed(
    history: Array,
    firsts: Array,
    gains: Array,
    is_shifted: Array,
    sigma: Array,
    leads: Array,
    baselines: Array,
    spans: Spans,
    replays: Replays,
) -> tuple[Array, Array, Array]:
    """Return the candidates, shaped (1 + candidates, cells); their record, with 2 in front; and facts for each case.

    `history` is from `aligned`. The first place among the candidates is left for the process.
    """
    (cases, steps), rows, count = leads.shape, spans.rows, len(replays.chosen)
    candidates, record = np.empty((1 + count, cases * steps)), np.empty((2, 1 + count, cases * steps))
    facts = np.empty((CHANGES + len(replays.changes), cases))
    lines = np.zeros((LINES, rows + max(spans.season, spans.long)))
    width = max(steps, len(replays.recency))
    targets, target_baselines, out = np.empty((4, width), np.int64), np.empty(width), np.empty((KNOWN, width))
    records, weights = np.empty((len(replays.counts), 2 * count)), np.empty((2, width))
    for at in range(cases):
        case = Case(firsts[at], history[0, at, rows - 1], is_shifted[at])
        load(lines, history, at, case.first, gains[at], spans.season, spans.long)
        _note_facts(lines, case, rows, replays, facts, at)
        prior = np.fmin(
            change(lines, VALUES, case.first, rows, 1, rows, rows + 1),
            change(lines, RESIDUALS, case.first, rows, 1, rows, rows + 1),
        )
        least = replays.least_error * (prior if prior > 0 else replays.least_error * gains[at] * sigma[at])
        least += ROUNDING * abs(case.last) + TINY

        rungs = 1
        while rungs < len(records) and replays.targets[rungs - 1, LEAD, 0] < leads[at].max():
            rungs += 1
        for rung in range(rungs + 1):  # and last, the forecast itself
            size = steps if rung == rungs else replays.counts[rung]
            for target in range(size):
                if rung == rungs:
                    aim(targets, target, rows - 1, leads[at, target], spans)
                    target_baselines[target] = gains[at] * baselines[at, target]
                else:
                    for row in range(4):
                        targets[row, target] = replays.targets[rung, row, target]
                    target_baselines[target] = lines[BASELINE, targets[ORIGIN, target] + targets[LEAD, target]]
            forecasts(lines, case, spans, targets, target_baselines, size, out)
            if rung < rungs:
                best = _score(
                    lines, case.first, targets, size, out, replays, prior, target_baselines, weights, records, rung
                )
                prior = best * np.sqrt(replays.targets[min(rung + 1, rungs - 1), LEAD, 0] / targets[LEAD, 0])
        for place in range(count):
            for step in range(steps):
                candidates[1 + place, np.uint64(at * steps + step)] = out[replays.chosen[place], step]
        _settle(records, rungs, least, rows - case.first, replays)
        _interpolate(records, rungs, replays.targets, leads, at, record)
    return candidates, record, facts


@inlined
def _note_facts(lines: Array, case: Case, rows: int, replays: Replays, facts: Array, at: int) -> None:
    zeros, recent = 0, min(replays.level_rows, rows)
    for row in range(rows - recent, rows):
        zeros += lines[VALUES, row] == -case.last
    facts[LAST, at], facts[ZEROS, at] = case.last, zeros / recent
    facts[LEVEL, at] = case.last + mean(lines, VALUE_SUMS, case.first, rows - 1, replays.level_rows, 1)
    for place in range(len(replays.changes)):
        line, lag, span = replays.changes[place, 0], replays.changes[place, 1], replays.changes[place, 2]
        facts[CHANGES + place, at] = change(lines, line, case.first, rows, lag, span, replays.measured_rows)


@inlined
def _score(
    lines: Array,
    first: int,
    targets: Array,
    size: int,
    forecast: Array,
    replays: Replays,
    prior: float,
    actual: Array,
    weights: Array,
    records: Array,
    rung: int,
) -> float:
    """Write the usual records at one lead, and then the latest ones. Return the best of the former."""
    count, all_weight, late_weight, best = len(replays.chosen), 1.0, 1.0, np.inf
    for target in range(size):
        row = targets[ORIGIN, target] + targets[LEAD, target]
        weight = lines[OBSERVED, row] * (targets[ORIGIN, target] >= first)
        actual[target] = lines[VALUES, row]
        weights[0, target] = weight
        weights[1, target] = weight * replays.recency[target]
        all_weight, late_weight = all_weight + weight, late_weight + weights[1, target]
    for place in range(count):
        chosen, total, late_total = replays.chosen[place], prior, 0.0
        for target in range(size):
            error = abs(forecast[chosen, target] - actual[target]) if weights[0, target] else 0.0
            total, late_total = total + error, late_total + error * weights[1, target]
        usual = total / all_weight
        records[rung, place], records[rung, count + place], best = (
            usual,
            (late_total + usual) / late_weight,
            min(best, usual),
        )
    return best


@inlined
def _settle(records: Array, rungs: int, least: float, rows: int, replays: Replays) -> None:
    """Take logarithms, take back what is chance, and make no lead easier than a shorter one."""
    count = records.shape[1] // 2
    for rung in range(rungs):
        for place in range(2 * count):
            records[rung, place] = log(records[rung, place] + least)
    for kind in range(2):
        hardest = -np.inf
        for rung in range(rungs):
            best, naive = np.inf, records[rung, kind * count + replays.naive]
            chance = replays.chances[rung]
            for place in range(kind * count, (kind + 1) * count):
                records[rung, place] += max(naive - records[rung, place], 0.0) * chance / (chance + rows)
                best = min(best, records[rung, place])
            hardest = max(hardest, best)
            for place in range(kind * count, (kind + 1) * count):
                records[rung, place] += hardest - best


@inlined
def _interpolate(records: Array, rungs: int, ladder: Array, leads: Array, at: int, out: Array) -> None:
    count, steps = records.shape[1] // 2, leads.shape[1]
    for step in range(steps):
        lead, upper, cell = leads[at, step], min(1, rungs - 1), np.uint64(at * steps + step)
        while upper < rungs - 1 and ladder[upper, LEAD, 0] < lead:
            upper += 1
        lower = max(upper - 1, 0)
        width = log(ladder[upper, LEAD, 0] / ladder[lower, LEAD, 0])
        share = log(lead / ladder[lower, LEAD, 0]) / width
        within, beyond = (min(share, 1.0), max(share - 1, 0.0)) if upper else (0.0, 0.0)
        for place in range(count):
            rise, late = records[upper, place] - records[lower, place], count + place
            further = beyond * min(max(rise, 0.0), width)
            out[0, 1 + place, cell] = records[lower, place] + within * rise + further
            out[1, 1 + place, cell] = (
                records[lower, late] + within * (records[upper, late] - records[lower, late]) + further
            )
