"""Times that lie on a grid, but at another step than its own. A reading may then stand for more than one row."""

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean, ordered_set
from tsar_dask.data.grid import Grid
from tsar_dask.data.local_times import zone_hint
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions, option
from tsar_dask.errors import TsarError

LEAST_SINGLE_STEPS = 0.1  # of the leaps between rows
LEAST_RUN, LEAST_RUN_SHARE = 12, 0.05  # the leaps of a coarser stretch, and its share of the span
LEAST_AMONG_EVENTS = 8  # fewer may be evenly spaced by chance
ALIKE = 1.3  # as months are, and periods of 4 and 5 weeks
LEAST_OF_A_DAY = 1 / 3  # of the usual sum, from which a lone value may be one
LEAST_MIDNIGHTS, LEAST_TOWARD_A_DAY = 5, 0.15  # and the share of the way from those to the usual sum


def refuse_uneven(grid: Grid, rows: Array, is_first: bool, options: ReadOptions, notes: Notes) -> None:
    """`is_first` says that the grid was chosen for these rows. Whoever names the step vouches for it."""
    rows = ordered_set(rows)
    leaps = np.diff(rows)
    if not len(leaps) or options.habit("coarse_rows") or options.expected.is_plan:
        return
    stretch = _coarse_stretch(leaps)
    if is_first:
        is_uneven = np.mean(leaps == 1) < LEAST_SINGLE_STEPS or stretch is not None
    else:
        is_uneven = _is_coarser(grid, rows, options) or stretch is not None
    if not is_uneven:
        return
    if options.step:
        notes.habits["coarse_rows"] = True
        return
    stretch = stretch or slice(0, len(leaps))
    lengths, counts = np.unique(leaps[stretch], return_counts=True)
    raise TsarError(
        f"From {grid.time(rows[stretch.start])} to {grid.time(rows[stretch.stop])}, the data has a row only every "
        f"{' or '.join(map(str, np.sort(lengths[np.argsort(-counts)[:3]])))} steps of {grid}"
        + (", so its steps are uneven." if is_first else ", the step of the model or store.")
        + f"{zone_hint(grid, rows[:-1][leaps != lengths[counts.argmax()]])} If each value stands for one such step, "
        f"and the rest are gaps, use {option('step', grid.step_name)}. If it stands for the whole time up to the next, "
        + ("give all rows one step, or number them." if is_first else "give data of that step.")
    )


def may_be_whole_day(grid: Grid, rows: Array, options: ReadOptions) -> bool:
    """A lone row at midnight shows no step, so only its values tell a reading from the sum of its day."""
    if np.ptp(rows) or options.step or options.resample or options.habit("coarse_rows"):
        return False
    return _are_midnights(grid, rows[:1])


def refuse_day_sums(grid: Grid, row: int, values: Array, days: Array, is_date: bool, is_usual: bool) -> None:
    """The earlier `days` are shaped (series, days, rows from midnight on).

    A value must be unlike a day's sum, unless the row `is_usual`: the next of a store that gets one at a time.
    A date without a time of day more often means the whole day, so its value must also be like the earlier midnights.
    """
    earlier, midnights = days.reshape(len(days), -1), days[..., 0]
    sizes, record = np.abs(values), np.fmax.reduce(np.abs(earlier), axis=1, initial=0)
    is_telling = (record > 0) & (sizes > 0)
    is_sum = (sizes > ALIKE * record) & (sizes > LEAST_OF_A_DAY * grid.day_rows * observed_mean(np.abs(earlier)))
    if is_date and np.count_nonzero(~np.isnan(midnights).all(axis=0)) >= LEAST_MIDNIGHTS:
        low, high = np.fmin.reduce(midnights, axis=1), np.fmax.reduce(midnights, axis=1)
        usual_sum = grid.day_rows * observed_mean(earlier)
        margin = np.maximum(high - low, LEAST_TOWARD_A_DAY * np.abs(usual_sum - high))
        is_sum |= np.where(usual_sum > high, values > high + margin, values < low - margin)
    if not is_usual:
        is_sum |= _are_like_sums(values, days)
    if 2 * np.count_nonzero(is_sum & is_telling) > np.count_nonzero(is_telling):
        raise TsarError(
            f"The new data's one row, at {grid.time(row)}, looks like the sum of a day, and the store's step is "
            f"{grid}. Nothing was written. If it stands for one such step, use {option('step', grid.step_name)}. "
            "If it stands for the whole day, give data of the store's step."
        )


def _are_like_sums(values: Array, days: Array) -> Array:
    sums = np.where(np.isnan(days).mean(axis=2) > 0.5, np.nan, days.shape[2] * observed_mean(days))
    low, high = np.fmin.reduce(sums, axis=1), np.fmax.reduce(sums, axis=1)
    return (values >= np.minimum(low * ALIKE, low / ALIKE)) & (values <= np.maximum(high * ALIKE, high / ALIKE))


def _is_coarser(grid: Grid, rows: Array, options: ReadOptions) -> bool:
    """Late values for a few gaps lie anywhere, while sums of days or months come at their own step."""
    leaps = np.diff(rows)
    if options.resample or options.absent == "zero":
        least = LEAST_AMONG_EVENTS
    else:
        least = 1 if _are_midnights(grid, rows[:2]) else 2
    usual = np.quantile(leaps, 0.1, method="lower")
    return bool(len(leaps) >= least and usual > 1 and np.quantile(leaps, 0.75, method="higher") <= ALIKE * usual)


def _are_midnights(grid: Grid, rows: Array) -> bool:
    """Where the step is shorter than a day, such rows may stand for whole days."""
    times = grid.times(rows)
    return bool(grid.day_rows > 1 and (times == times.normalize()).all())


def _coarse_stretch(leaps: Array) -> slice | None:
    """Find where the rows keep to a longer step, as a meter's do before it was replaced."""
    is_alike = np.maximum(leaps[1:], leaps[:-1]) <= ALIKE * np.minimum(leaps[1:], leaps[:-1])
    starts = np.flatnonzero(np.r_[True, ~is_alike])
    counts, spans = np.diff(np.r_[starts, len(leaps)]), np.add.reduceat(leaps, starts)
    is_coarse = (leaps[starts] > 1) & (counts >= LEAST_RUN)
    if spans[is_coarse].sum() < LEAST_RUN_SHARE * leaps.sum():
        return None
    longest = np.argmax(spans * is_coarse)
    return slice(int(starts[longest]), int(starts[longest] + counts[longest]))
