"""Rolling origins, and the model that forecasts from each."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from tsar_dask.core.arrays import Array, spans
from tsar_dask.core.sampling import scattered
from tsar_dask.data.grid import TimeLike
from tsar_dask.data.location import PathLike, StorageOptions
from tsar_dask.data.named_times import NamedTimes
from tsar_dask.data.notes import warn
from tsar_dask.data.options import Options, ReadOptions
from tsar_dask.data.panel import Panel
from tsar_dask.data.sources import Source
from tsar_dask.errors import TsarError, listing
from tsar_dask.evaluation.replays import check_season, usual_season
from tsar_dask.model.forecasting.horizons import check_horizon
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.inputs.covariate_checks import warn_of_unplanned
from tsar_dask.model.model import Model
from tsar_dask.model.parameters import Parameters
from tsar_dask.model.saved.loading import parameters_of
from tsar_dask.model.settings import Positive, Settings
from tsar_dask.model.warnings import warn_of_columns
from tsar_dask.pipeline.engine import Engine
from tsar_dask.pipeline.fit import fit, open_for_fit

FITTED_SHARE = 0.8
ORIGINS = 50


class Schedule(Options):
    origins: Positive | list[str | int] | None = None
    n_windows: Positive | None = None
    step_size: Positive | None = None
    refit_every: Positive | None = None
    season: Positive | None = None
    h: Positive | None = None

    @model_validator(mode="after")
    def _places_origins_in_one_way(self) -> Self:
        if self.origins is not None and (self.n_windows or self.step_size):
            raise TsarError("origins contradicts n_windows and step_size, which space them evenly. Drop one side.")
        return self


@dataclass(frozen=True)
class Rolling:
    inputs: Inputs
    rows: Array  # the origins, sorted
    schedule: Schedule
    settings: Settings
    reading: dict[str, Any]
    given: Parameters | None

    @classmethod
    def of(
        cls,
        data: Source,
        model: Model | PathLike | None,
        settings: Mapping[str, Any],
        schedule: Schedule,
        start: TimeLike | None,
        read: Mapping[str, Any] | None,
        storage_options: StorageOptions,
    ) -> "Rolling":
        if model is None:
            given, parsed = None, Settings.parse({**settings} | {"future": settings["future"] or schedule.h})
            panel, parsed, reading = open_for_fit(data, parsed, ReadOptions.parse(read), storage_options)
            inputs = Inputs.of(panel)
            first = int(FITTED_SHARE * inputs.rows_with_readings()) - 1
        else:
            unused = {**settings, "refit_every": schedule.refit_every}
            if clashing := [name for name, value in unused.items() if value is not None]:
                raise TsarError(
                    f"A given model is not fitted again, so {listing(clashing)} cannot apply. Drop one side."
                )
            given = parameters_of(model, storage_options)
            parsed, reading, inputs = given.settings, given.reading, Inputs.open(given, data, read, storage_options)
            warn_of_columns(given.names, inputs)
            first = inputs.first_unseen_origin(given)
        known = inputs.panel.between(0, inputs.rows_with_readings())
        parsed.for_panel(known.grid, known.rows)  # which refuses lengths beyond all rows
        check_horizon(schedule.h or 0, parsed.future)
        check_season(schedule.season, known.rows)
        rows = _origin_rows(known, schedule, start, first, schedule.h or parsed.future)
        if given and (seen := np.count_nonzero(rows < first)):
            warn(
                f"The model was fitted on the rows that follow {seen:,} of the origins, from "
                f"{known.grid.time(rows[0])} on, so its errors there look better than they will be. Start at "
                f"{known.grid.time(first)} or later, or give settings instead of a model."
            )
        forecast = slice(int(rows[0]) + 1, int(rows[-1]) + 1 + (schedule.h or parsed.future))
        warn_of_unplanned(inputs, parsed.covariates or (), forecast)
        return cls(inputs, rows, schedule, parsed, reading, given)

    @property
    def steps(self) -> int:
        return self.schedule.h or self.settings.future

    @property
    def season(self) -> int:
        return self.schedule.season or usual_season(self.inputs.panel.grid)

    def models(self, engine: Engine) -> Iterator[tuple[Parameters, Array]]:
        """Yield each model with its origins. One that is not given is fitted on the rows up to the first of those."""
        for group in spans(len(self.rows), self.schedule.refit_every or len(self.rows)):
            known = self.inputs.panel.between(0, int(self.rows[group.start]) + 1)
            yield self.given or fit(engine, known, self.settings, self.reading), self.rows[group]
            engine.release()


def spread_origins(first: int, rows: int, future: int, count: int) -> Array:
    """Spread origins from `first` to the last with a whole horizon after it, or else to the last but one row."""
    stop = rows - future if rows - future > first else rows - 1
    return np.r_[first, scattered(first + 1, stop, count - 1)].astype(np.int64)


def _windows(rows: int, future: int, count: int | None, step: int, first: int) -> Array:
    """Return evenly spaced origins, whose last horizon ends with the rows. Without a count, they go back to `first`."""
    last = rows - 1 - future
    count = count or max((last - first) // step + 1, 0)
    if (needed := future + (count - 1) * step) >= rows:
        raise TsarError(
            f"{count:,} windows of {future:,} steps, {step:,} apart, need {needed:,} rows and more to fit on, but the "
            f"data has {rows:,}. Lower n_windows or step_size."
        )
    return last - step * np.arange(count)[::-1]


def _origin_rows(panel: Panel, schedule: Schedule, start: TimeLike | None, first: int, future: int) -> Array:
    origins = ORIGINS if schedule.origins is None else schedule.origins
    if start is not None:
        if isinstance(origins, list) or schedule.n_windows:
            placed = "n_windows, which counts back from the end" if schedule.n_windows else "a list of origins"
            raise TsarError(f"start contradicts {placed}. Give one of the two.")
        first = NamedTimes.of(panel).row_of(start, last=False)
    if isinstance(origins, list):
        rows = np.unique([NamedTimes.of(panel).row_of(origin, last=True) for origin in origins]).astype(np.int64)
    elif schedule.n_windows or schedule.step_size:
        rows = _windows(panel.rows, future, schedule.n_windows, schedule.step_size or future, first)
    else:
        rows = spread_origins(first, panel.rows, future, origins) if first < panel.rows - 1 else np.array([first])
    if len(rows) == 0 or rows[0] < 0 or rows[-1] >= panel.rows - 1:
        raise TsarError(
            f"Origins must lie within the data, from {panel.grid.time(0)} to before {panel.grid.time(panel.rows - 1)}, "
            "and by default after the rows that a given model was fitted on. Give later data, or another start."
        )
    return rows
