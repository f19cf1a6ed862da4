"""Whether the covariates of a forecast's rows are all there, and like those that the fit saw."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.core.covariates.basis import WILD, Covariate
from tsar_dask.data.notes import SOME, Subjects, warn, warn_of_series
from tsar_dask.errors import TsarError, listing
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.parameters import LEAST_SILENT_ROWS, Parameters

HABIT_WEEKS, MOST_HABIT_ROWS = 4, 3000
MOST_LACKING, MOST_UNPLANNED = 0.3, 0.05
LEAST_CHANCE = 1e-4  # of a run of gaps, were each row to lack a value by itself
CHECKED_CELLS = 1 << 21
FAR_OUTSIDE = 0.5  # of a number's range in the fit


def warn_of_sparse_covariates(parameters: Parameters) -> None:
    for each in parameters.covariates:
        if each.lacking > MOST_LACKING and not each.may_be_empty:
            warn(
                f"The covariate {each.name!r} has no value for {each.lacking:.0%} of the readings, which then teach "
                "nothing of its effect. If an empty cell means 0 or False, write that, in the past rows too."
            )


def warn_of_unplanned(inputs: Inputs, known_ahead: Sequence[str], rows: slice) -> None:
    """A replay fills what a live forecast would refuse. The first series stand in for all."""
    panel, series = inputs.panel, slice(max(CHECKED_CELLS // (rows.stop - rows.start), 1))
    numbers = [name for name in known_ahead if name not in panel.labels]
    seen = np.isfinite(inputs.read(rows, series)) if numbers else np.zeros(0, dtype=bool)
    for name in numbers:
        lacking = ~np.isfinite(panel.layer(name).read_or_gaps(inputs.columns[series], rows)) & seen
        if lacking.sum() > MOST_UNPLANNED * seen.sum():
            warn(
                f"The covariate {name!r} has no value for {lacking.sum() / seen.sum():.0%} of the readings that are "
                "forecast. It is filled there as any gap is, so errors look worse than they will be. Add the values."
            )


def check_covariates(parameters: Parameters, inputs: Inputs, series: Array, rows: slice) -> None:
    """Refuse a live series that lacks a value, and warn of values that are guessed or unheard of."""
    if parameters.effects is None or not inputs.panel.covariates:
        return
    effects, covariates = parameters.effects.take(series), inputs.read_covariates(rows, series)
    absent = ~np.isfinite(covariates)
    is_open = ~effects.basis.closed(covariates, effects.own.closes)
    lacking = np.zeros_like(absent)
    is_beyond = np.arange(rows.start, rows.stop) >= inputs.panel.rows
    for at, covariate in enumerate(effects.basis.covariates):
        if not covariate.is_past:
            if covariate.is_number or covariate.levels:  # one that the fit never saw has no effect to lack
                lacking[at] = absent[at] & is_open & (is_beyond | ~_is_ordinary(covariate, absent[at]))
            odd = covariate.unheard_of(covariates[at], effects.own.centres[:, at, None], FAR_OUTSIDE) & is_open
            if odd.any():
                names = parameters.names[series[odd.any(axis=1)]]
                centres = np.broadcast_to(effects.own.centres[:, at, None], odd.shape)
                _warn_of_unheard(covariate, covariates[at][odd], centres[odd], inputs, names)
    _check_lacking(parameters, inputs, series, rows, absent, lacking)


def _is_ordinary(covariate: Covariate, absent: Array) -> Array:
    """Mark the steps at which a gap is like those that the fit saw. A long one in all series, up to the end, is not."""
    is_final = ~_any_later(np.atleast_2d(~absent.all(axis=0)))[0]
    is_likely = covariate.lacking ** is_final.sum() > LEAST_CHANCE
    return covariate.may_be_empty | (covariate.has_gaps & (is_likely | ~is_final))


def _check_lacking(
    parameters: Parameters, inputs: Inputs, series: Array, rows: slice, absent: Array, lacking: Array
) -> None:
    """Both are shaped (covariates, series, steps). The `lacking` cells are those of the `absent` that matter."""
    if not len(some := np.flatnonzero(lacking.any(axis=(0, 2)))):
        return
    series, time, covariates = series[some], inputs.panel.grid.time, np.array(list(inputs.panel.covariates))

    def described(cells: Array) -> str:
        first = time(rows.start + cells.any(axis=(0, 1)).argmax())
        which = listing(covariates[cells.any(axis=(1, 2))])
        others = int(cells.any(axis=(0, 1)).sum()) - 1
        later = f" and {others:,} later time{'s' * (others > 1)}" if others else ""
        return f"The covariate {which} has no value at {first}{later}"

    def whose(cells: Array) -> Subjects:
        return Subjects.of(parameters.names[series[cells.any(axis=(0, 2))]])

    habitual, excused = _excuses(inputs, series, rows, absent[:, some], np.asarray(absent.all(axis=1)))
    guessed = lacking[:, some] & ~habitual
    if (refused := guessed & ~excused).any():
        raise TsarError(
            f"{described(refused)} for {whose(refused)}. Add rows up to {time(rows.stop - 1)} that hold it, with the "
            "series' own value left empty; give them as `plan` (--plan); or ask for fewer steps with h."
        )
    if guessed.any():
        warn(
            f"{described(guessed)} for {SOME}, which seem to have ended or to be shut, or whose rows have holes. "
            "A recent number is carried forward, and otherwise usual conditions are assumed. "
            "To be exact, add the values.",
            whose(guessed),
        )


def _excuses(inputs: Inputs, series: Array, rows: slice, absent: Array, absent_in_all: Array) -> tuple[Array, Array]:
    """Mark the cells that a series never has a reading in, and the others in which none is to be expected.

    `absent` is shaped (covariates, series, steps), and `absent_in_all` (covariates, steps).
    """
    grid, steps = inputs.panel.grid, rows.stop - rows.start
    week = max((each for each in grid.season_rows if each * grid.step_days < 8 and each <= MOST_HABIT_ROWS), default=0)
    earlier = slice(rows.start - max(HABIT_WEEKS * week, LEAST_SILENT_ROWS), rows.start)
    seen, was_absent = np.isfinite(inputs.read(earlier, series)), ~np.isfinite(inputs.read_covariates(earlier, series))
    habitual = np.zeros(absent.shape[1:], dtype=bool)
    if week and rows.start >= 2 * week:
        by_phase = seen[:, -HABIT_WEEKS * week :].reshape(len(series), -1, week).sum(axis=1)
        habitual = ((by_phase == 0) & (by_phase.max(axis=1, keepdims=True) > 1))[:, np.arange(steps) % week]

    is_silent = ~seen[:, -LEAST_SILENT_ROWS:].any(axis=1, keepdims=True)
    has_stopped = ~seen[:, -1] & was_absent[..., -1] & ~absent_in_all.all(axis=1, keepdims=True)

    # A day without a row, between others that have one, is a shut day if all series lack it or this one has had such.
    is_empty: Array = np.asarray(absent.all(axis=0))
    was_shut = ~seen & was_absent.all(axis=0) & _any_later(seen) & np.logical_or.accumulate(seen, axis=1)
    is_shut = is_empty & _any_later(~is_empty) & (absent_in_all.all(axis=0) | was_shut.any(axis=1, keepdims=True))

    # Rows that are there, but mostly left empty from some day on, announce an end.
    is_blank = (2 * absent.sum(axis=0) > len(absent)) & ~is_empty
    will_end = ~_any_later(~is_blank) & ~is_blank[:, :1] & ~absent_in_all[:, -1:, None]
    return habitual, is_silent | has_stopped[..., None] | is_shut | will_end


def _any_later(cells: Array) -> Array:
    """Mark each cell that is true, or that a true one follows."""
    return np.logical_or.accumulate(cells[:, ::-1], axis=1)[:, ::-1]


def _warn_of_unheard(covariate: Covariate, values: Array, centres: Array, inputs: Inputs, names: pd.Index) -> None:
    words = inputs.panel.labels.get(covariate.name, {})
    shown = listing((words.get(value, f"{value:g}") for value in np.unique(values).tolist()), 3)
    outcome = "no such value, or hardly. It counts as the usual one"
    if covariate.is_number:
        outcome = "nothing near that. Its effect is followed only a part of the way"
        if (covariate.excess(values, centres) > WILD * (covariate.high - covariate.low)).any():
            outcome = "nothing near that. So far out, a value is taken for a fault and ignored"
    warn_of_series(
        f"The covariate {covariate.name!r} is to be {shown} for {SOME}, and the fit saw {outcome}, so the forecast "
        "is a guess. Check the values, and fit again once there are readings at them.",
        names,
    )
