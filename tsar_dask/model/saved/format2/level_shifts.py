"""Lasting breaks, as from a replaced meter or a new unit. What came before one is restated in today's terms."""

from dataclasses import replace

import numpy as np

from tsar_dask.core.arrays import Array, ratio
from tsar_dask.core.combination.context import Context
from tsar_dask.model.saved.format2.candidates import mean

LEAST_ROWS = 3  # on either side
LEAST_JUMP = 4.0  # times the usual step
LEAST_GAIN = 2.0  # by which a whole window must differ from its baseline, to be taken for a new unit


def restated(context: Context, season: int) -> Context:
    """A break is a series' largest jump, if no residual after it comes near any before it."""
    residuals = context.values - context.past_baseline
    steps = np.nan_to_num(np.abs(np.diff(residuals, axis=1)), copy=False)
    starts, rows = steps.argmax(axis=1) + 1, residuals.shape[1]
    # A cheap look first, at the first and the last rows.
    shifts = np.abs(mean(residuals[:, -LEAST_ROWS:].T) - mean(residuals[:, : rows // 8 + 1].T))
    largest = steps.max(axis=1)
    suspects = (largest > LEAST_JUMP * steps.mean(axis=1)) & ~(shifts < largest / 3) & (starts <= rows - LEAST_ROWS)
    gains = _gains_of_whole_windows(context)
    offsets, unchanged_from = np.zeros(len(gains)), np.zeros(len(gains), dtype=np.int64)
    for case in np.flatnonzero(suspects)[_are_apart(residuals[suspects], starts[suspects], largest[suspects], season)]:
        line, baseline = context.values[case], context.past_baseline[case]
        (gains[case], offsets[case]), unchanged_from[case] = (
            _mapping(line, baseline, starts[case], season),
            starts[case],
        )
    if not len(changed := np.flatnonzero((gains != 1) | (offsets != 0))):
        return context

    gain, offset = gains[:, None], offsets[:, None]
    values = np.where(np.arange(rows) < unchanged_from[:, None], gain * context.values + offset, context.values)
    # The fit may have seen the break, so each baseline is moved to the restated rows on its own account.
    moved = np.zeros_like(offset)
    moved[changed, 0] = mean((values[changed] - gain[changed] * context.past_baseline[changed]).T)
    baseline, process, process_level = (
        gain * context.baseline + moved,
        context.process.copy(),
        context.process_level.copy(),
    )
    process[changed], process_level[changed] = np.nan, np.nan
    return replace(
        context,
        values=values,
        past_baseline=gain * context.past_baseline + moved,
        baseline=baseline,
        process=process,
        process_level=process_level,
        error_scale=gain * context.error_scale,
        sigma=gains * context.sigma,
    )


def _are_apart(residuals: Array, starts: Array, jumps: Array, season: int) -> Array:
    is_after = np.arange(residuals.shape[1]) >= starts[:, None]
    before, after = np.where(is_after, np.nan, residuals), np.where(is_after, residuals, np.nan)
    rise, fall = (
        np.fmin.reduce(high, axis=1) - np.fmax.reduce(low, axis=1) for high, low in ((after, before), (before, after))
    )
    enough = np.minimum(*(np.count_nonzero(~np.isnan(side), axis=1) for side in (before, after))) >= LEAST_ROWS
    # Within its first season a break may be a passing event, unless it is far beyond all that went before.
    is_young = starts > residuals.shape[1] - season
    earlier_range = np.fmax.reduce(before, axis=1) - np.fmin.reduce(before, axis=1)
    return enough & (np.fmax(rise, fall) > np.maximum(0.1 * jumps, is_young * earlier_range))


def _mapping(line: Array, baseline: Array, start: int, season: int) -> tuple[float, float]:
    """Return the gain and the offset that carry the rows before `start` on into those after it."""
    residuals = line - baseline
    before, after = slice(max(start - season, 0), start), slice(start, start + season)
    gain = np.nanmean(line[after]) / np.nanmean(baseline[after] + np.nanmean(residuals[before]) + 1e-300)
    earlier_step, later_step = (mean(np.abs(np.diff(side))) for side in (line[:start], line[start:]))
    gain = float(gain) if _explains(gain, ratio(later_step, earlier_step)) else 1.0
    # Noise is averaged over a season on either side, but a drift is joined at the very rows.
    noise = ratio(mean(np.abs(np.diff(residuals[:start]))), np.nanstd(residuals[:start]), otherwise=1.0)
    width = int(np.clip(np.nan_to_num(season * noise**2), 1, season))
    old, new = residuals[max(start - width, 0) : start], (line - gain * baseline)[start : start + width]
    return gain, float(np.nanmean(new) - gain * np.nanmean(old))


def _gains_of_whole_windows(context: Context) -> Array:
    """Find the factor by which each window exceeds its baseline, where its steps show a new unit too; else 1."""
    gains = ratio(mean(context.values[:, -32:].T), mean(context.past_baseline[:, -32:].T), otherwise=1.0)
    far = np.flatnonzero((gains > LEAST_GAIN) | (gains < 1 / LEAST_GAIN))
    values, baseline = context.values[far], context.past_baseline[far]
    with np.errstate(all="ignore"):
        # No reading may lie nearer to the baseline than to its multiple.
        steady = ~(np.abs(np.log(values / baseline / gains[far, None])) > np.abs(np.log(gains[far, None])) / 2).any(
            axis=1
        )
    usual_step = mean(np.abs(np.diff(baseline)).T) + context.sigma[far] / 2
    is_unit = steady & _explains(gains[far], ratio(mean(np.abs(np.diff(values)).T), usual_step))
    result = np.ones(len(gains))
    result[far[is_unit]] = gains[far[is_unit]]
    return result


def _explains(gain: Array | float, step_ratio: Array) -> Array:
    """Tell whether the size of the steps has changed more nearly by `gain` than not at all."""
    with np.errstate(all="ignore"):
        return np.abs(np.log(step_ratio / gain)) < np.abs(np.log(step_ratio))
