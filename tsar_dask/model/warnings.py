"""What would make a confident forecast a wrong one. Each is a warning that names the series or rows, and the cure."""

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.data.notes import SOME, warn, warn_of_infinite, warn_of_series
from tsar_dask.model.forecasting.inference import Window
from tsar_dask.model.forecasting.predictor import Predictor
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.parameters import LEAST_SILENT_ROWS


def warn_of_unseen(names: pd.Index) -> None:
    warn_of_series(
        f"The fit had no or hardly any readings of {SOME}, so their forecasts are guesses from other series "
        "and from any later readings. A fit whose rows have more of theirs will do better.",
        names,
    )


def warn_of_ended(names: pd.Index) -> None:
    warn_of_series(
        f"The totals leave out {SOME}, which have had no reading for long, or ever. "
        "If they go on, give their recent readings, or their values in a plan.",
        names,
    )


def warn_of_fallback(names: pd.Index) -> None:
    warn_of_series(
        f"The learned combination gives no finite forecast of {SOME}, so the baseline and the Gaussian "
        "process alone are used. Look for extreme readings.",
        names,
    )


def warn_of_columns(names: pd.Index, inputs: Inputs, takes_new_series: bool = False) -> None:
    if not takes_new_series:
        warn_of_series(
            f"The model does not know {SOME} in the data, which get no forecast. Fit again, or use `forecast`.",
            inputs.panel.names[inputs.unknown_columns],
        )
    warn_of_series(
        f"The data lacks {SOME} of the model, whose forecasts therefore follow no "
        "readings of their own. Add them, or check their names.",
        names[inputs.columns < 0],
    )


def warn_of_unscored(inputs: Inputs) -> None:
    warn_of_series(
        f"The model does not know {SOME} in the data, whose readings get no score. Fit again, or use `incidents`.",
        inputs.panel.names[inputs.unknown_columns],
    )


def warn_of_unjudged(names: pd.Index, inputs: Inputs) -> None:
    if inputs.is_selection:
        warn_of_series(
            f"The data lacks {SOME} of the model, which is most of them, so only the others are judged. "
            "If they are silent, give them an empty column, or rows from before that.",
            names[inputs.columns < 0],
        )


def warn_of_window(predictor: Predictor, window: Window, series: Array, is_last_row: bool) -> None:
    values, inputs, past = window.values, window.inputs, predictor.past
    warn_of_infinite(int(np.isinf(values).sum()))
    seen, names, time = np.isfinite(values[:, :past]), predictor.parameters.names, inputs.panel.grid.time
    expected = predictor.available[inputs.columns >= 0, past - 1].any()
    if is_last_row and expected and not seen[:, -1].any():
        warn(
            f"The data's last rows, up to {time(window.origin)}, are dated but empty, and the forecast starts after "
            "them. Drop them, or name the last row that has readings as prediction_time (--at)."
        )
    silent = series[~seen[series].any(axis=1) & (inputs.columns[series] >= 0)]
    if len(silent) and (support := predictor.parameters.support):
        is_absent = support.hours.absent_cells(support.own.absent[silent], window.design.clock.at(slice(past)))
        silent = silent[~is_absent.all(axis=1)]
    if len(silent) and past < LEAST_SILENT_ROWS:
        earlier = inputs.read(slice(window.origin + 1 - LEAST_SILENT_ROWS, window.origin + 1), silent)
        silent = silent[~np.isfinite(earlier).any(axis=1)]
    warn_of_series(
        f"There is no reading of {SOME} in the {max(past, LEAST_SILENT_ROWS):,} rows up to "
        f"{time(window.origin)}, so their forecasts rest on older rows and on other series. Give recent data.",
        names[silent],
    )
