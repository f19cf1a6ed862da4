"""Lasting shifts, as from a replaced meter or a new unit. The rows before one are restated in today's terms."""

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean, ratio
from tsar_dask.core.combination.config import Config
from tsar_dask.core.combination.context import FEW_READINGS


def restated(values: Array, first: Array, config: Config) -> tuple[Array, Array]:
    """Restate `values`, shaped (rows, cases) and without gaps, in place. Return each case's gain, and if it shifted.

    A shift is a case's largest step, if the rows on its two sides lie apart.
    """
    rows, cases = values.shape
    steps = np.abs(np.diff(values, axis=0))
    starts, jumps = steps.argmax(axis=0) + 1, steps.max(axis=0)
    is_sudden = jumps * (rows - 1 - first) > config.shift_jump * (steps.sum(axis=0) - jumps)
    suspects = np.flatnonzero(is_sudden & (np.minimum(starts - first, rows - starts) >= FEW_READINGS))

    around = starts[suspects, None] + np.arange(-config.span, config.span)
    inside = (around >= first[suspects, None]) & (around < rows)
    before, after = np.hsplit(np.where(inside, values[around.clip(0, rows - 1), suspects[:, None]], np.nan), 2)
    apart = _lie_apart(before, after, jumps[suspects], config)
    shifted = suspects[apart]

    shifted_values, is_earlier = values[:, shifted], np.arange(rows)[:, None] < starts[shifted]
    old_peak, new_peak = (
        np.abs(shifted_values).max(axis=0, where=side, initial=0) for side in (is_earlier, ~is_earlier)
    )
    gain, old, new = _mapping(before[apart], after[apart], config.season)
    # Some of the earlier rows may be in the new unit too.
    gain = np.minimum(gain, np.maximum(config.most_gain * ratio(new_peak, old_peak), 1))
    values[:, shifted] = np.where(is_earlier, new + gain * (shifted_values - old), shifted_values)
    gains, is_shifted = np.ones(cases), np.zeros(cases, dtype=bool)
    gains[shifted], is_shifted[shifted] = gain, True
    return gains, is_shifted


def _lie_apart(before: Array, after: Array, jumps: Array, config: Config) -> Array:
    """Within its first season a shift may be a passing event, unless it is beyond the whole range before it."""
    (low, later_low), (high, later_high) = (
        [end.reduce(side, axis=1) for side in (before, after)] for end in (np.fmin, np.fmax)
    )
    is_young = np.isnan(after[:, config.season - 1])
    return np.maximum(later_low - high, low - later_high) > np.maximum(
        config.shift_gap * jumps, is_young * (high - low)
    )


def _mapping(before: Array, after: Array, season: int) -> tuple[Array, Array, Array]:
    """Return a gain, and the levels at which the two sides are joined. Both sides are shaped (cases, rows).

    The gain is the ratio of the two levels, if the size of the steps has changed more nearly by that than not at all.
    """

    def change(side: Array, lag: int = 1) -> Array:
        return observed_mean(np.abs(side[:, lag:] - side[:, :-lag]))

    # A seasonal series is joined at like phases, and a drifting one at the very rows.
    pairs = np.stack([before[:, -season:], after[:, :season]])
    pairs[:, np.isnan(pairs).any(axis=0)] = np.nan
    is_seasonal = (change(before, season) < season**0.5 * change(before)) & ~np.isnan(pairs[0]).all(axis=1)
    old, new = np.where(is_seasonal, observed_mean(pairs), [before[:, -1], after[:, 0]])
    levels, steps = ratio(new * old, old**2), ratio(change(after), change(before))
    with np.errstate(all="ignore"):
        gain = np.where(np.abs(np.log(steps / levels)) < np.abs(np.log(steps)), levels, 1.0)
    return gain, old, new
