"""Each candidate's errors on a case's own history: rolling origins in small, at a few leads.

This needs no training. So it holds for a series that is unlike the others, for changes that the fit never saw, and at
leads beyond the fitted horizon.
"""

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.combination.candidates import Targets, forecasts
from tsar_dask.core.combination.config import Config
from tsar_dask.core.combination.history import History

ROUNDING, TINY = 1e-13, 1e-100


def track_record(history: History, config: Config, leads: Array, sigma: Array) -> Array:
    """Return logarithms of mean absolute errors at `leads`, shaped (2, candidates, steps, cases).

    The first is the usual record, (Σ |e| + prior) / (n + 1). Its prior is a random walk's: the best record at the lead
    before, times the root of the leads' ratio. The second is the latest record, in which the last few errors count
    most and the usual record is the prior. A short history holds few separate errors at a long lead, so there a part of
    any edge over the last value is taken back. Between and beyond the replayed leads, both are powers of the lead.
    """
    ladder = replayed_leads(config)
    ladder = ladder[: np.searchsorted(ladder, leads.max()) + 1]
    prior = np.fmin(
        *(history.change(line, 1, history.rows, history.rows) for line in (history.values, history.residuals))
    )
    # A series that is at rest may move again.
    least = config.least_error * np.where(prior > 0, prior, config.least_error * history.gain * sigma)
    least += ROUNDING * np.abs(history.last) + TINY
    records = []
    for lead, following in zip(ladder, [*ladder[1:], 1], strict=True):
        errors, counts = _errors(history, config, int(lead))
        usual = (errors.sum(axis=1) + prior) / (counts.sum(axis=0) + 1)
        recency = 0.5 ** (np.arange(len(counts)) / config.latest_half_life)
        latest = (recency @ errors + usual) / (recency @ counts + 1)
        record, chance = np.log(np.stack([usual, latest]) + least), config.record_shrinkage * min(lead, config.horizon)
        edge = (record[:, [config.candidates.index("naive")]] - record).clip(0)
        records.append(record + edge * chance / (chance + history.rows - history.values.first))
        prior = usual.min(axis=0) * (following / lead) ** 0.5
    best = np.min(records, axis=2, keepdims=True)  # no lead is easier than a shorter one
    return _interpolated(records + np.maximum.accumulate(best) - best, np.log(ladder), np.log(leads))


def replayed_leads(config: Config) -> Array:
    """From 1 to the horizon in even ratios, and on in such ratios as far as the history allows."""
    longest = max(config.history // 2, 2)
    within = min(config.horizon, longest)
    ladder = np.geomspace(1, within, 1 + int(np.ceil(np.log(within) / np.log(config.lead_ratio)))).round().tolist()
    while 2 * ladder[-1] <= longest:
        ladder.append(min(ladder[-1] * config.lead_ratio, longest))
    return np.array(ladder, dtype=np.int64)


def replayed_rows(config: Config, lead: int) -> Array:
    """Return the targets at one lead, which thin out backwards."""
    span = min(max(config.span, config.replayed_horizons * lead, config.replays), config.history - lead)
    count = min(config.replays, span)
    return config.history - 1 - np.arange(count) - ((span - count) * (np.arange(count) / count) ** 2).astype(np.int64)


def _errors(history: History, config: Config, lead: int) -> tuple[Array, Array]:
    """Return absolute errors, shaped (candidates, targets, cases), and which count."""
    rows = replayed_rows(config, lead)
    targets = Targets(history, config, rows[:, None] - lead, np.array([[lead]]), history.baseline[rows])
    counts = history.observed[rows] & (targets.origin >= history.values.first)
    errors = forecasts(targets)
    errors -= history.values.values[rows]
    np.copyto(errors, 0.0, where=~counts)
    return np.abs(errors, out=errors), counts


def _interpolated(records: Array, knots: Array, points: Array) -> Array:
    """Take records shaped (knots, 2, candidates, cases) to points shaped (steps, 1 or cases)."""
    result = np.repeat(records[0][:, :, None], len(points), axis=2)
    for at in range(1, len(knots)):
        slopes = (records[at] - records[at - 1]) / (knots[at] - knots[at - 1])
        result += slopes[:, :, None] * (points.clip(knots[at - 1], knots[at]) - knots[at - 1])
        if at == len(knots) - 1 and points.max() > knots[at]:
            # Errors never fall with the lead for long, nor grow faster than it.
            result += slopes[0, :, None].clip(0, 1) * (points - knots[at]).clip(0)
    return result
