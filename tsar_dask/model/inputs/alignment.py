"""Lining up a user's data with a model's series and rows."""

import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, Selection, spans
from tsar_dask.core.covariates.basis import Covariate
from tsar_dask.core.covariates.effects import Conditions
from tsar_dask.data.calendars import calendar_of
from tsar_dask.data.grid import TimeLike
from tsar_dask.data.habits import of_earlier
from tsar_dask.data.location import StorageOptions
from tsar_dask.data.named_times import NamedTimes
from tsar_dask.data.options import Expected, ReadOptions
from tsar_dask.data.panel import ArrayValues, Panel, match_respelled
from tsar_dask.data.plans import planned
from tsar_dask.data.sources import Source, open_panel
from tsar_dask.errors import TsarError, listing
from tsar_dask.model.parameters import Parameters

Opened = TypeVar("Opened")
ROWS_PER_LOOK, SERIES_PER_LOOK = 256, 1 << 14
# Reading options that say what the values mean, and so hold for any later data, however it is laid out.
ESSENTIAL_OPTIONS = ("timezone", "missing", "skip_columns", "allow_jumps", "covariates")


@dataclass(frozen=True)
class Inputs:
    """A panel on a model's grid. Its series may be reordered, absent or extra."""

    panel: Panel
    columns: Array  # the panel's column for each of the model's series, or -1
    first_row: int  # of the panel, on the model's grid
    known_rows: int | None = field(default=None, kw_only=True)  # beyond which past covariates are hidden

    @classmethod
    def open(
        cls,
        parameters: Parameters,
        data: Source,
        read: Mapping[str, Any] | None,
        storage_options: StorageOptions,
        takes_new_series: bool = False,
        reads_attributes: bool = False,
        names: pd.Index | None = None,
    ) -> "Inputs":
        """`names` are those of the whole model, if the parameters are a part's."""

        def opened(options: ReadOptions) -> Inputs:
            panel = open_panel(data, options, storage_options, parameters.seasons.grid)
            return cls.lined_up(parameters, panel, takes_new_series, names)

        return _as_before(parameters, read, opened, reads_attributes=reads_attributes or takes_new_series)

    @classmethod
    def lined_up(
        cls, parameters: Parameters, panel: Panel, takes_new_series: bool = False, names: pd.Index | None = None
    ) -> "Inputs":
        grid = parameters.seasons.grid
        if (first_row := grid.row_of(panel.grid)) is None:
            raise TsarError(f"The data has a step of {panel.grid}, off the model's grid of {grid}. Resample it.")
        columns = match_respelled(parameters.names if names is None else names, panel.names)
        if (columns < 0).all() and not takes_new_series:
            raise TsarError(
                f"The data has none of the model's series: it has {listing(panel.names)}, and the model has "
                f"{listing(parameters.names)}. Use the same names."
            )
        return cls(panel.with_covariates(parameters.settings.varying), columns, first_row)

    @classmethod
    def in_memory(cls, parameters: Parameters, layers: Array, columns: Array, first_row: int) -> "Inputs":
        """Wrap what `Panel.read_layers` has returned."""
        _, count, rows = layers.shape
        grid = parameters.seasons.grid.from_row(first_row)
        covariates = dict(zip(parameters.settings.varying, map(ArrayValues, layers[1:]), strict=True))
        panel = Panel(
            pd.RangeIndex(count), grid, rows, ArrayValues(layers[0]), np.arange(rows), grid.times(np.arange(0))
        )
        return cls(replace(panel, covariates=covariates), columns, first_row)

    @classmethod
    def of(cls, panel: Panel) -> "Inputs":
        """Line a panel up with a model that was fitted on its first rows."""
        return cls(panel, np.arange(len(panel.names)), 0)

    def of_series(self, series: Array) -> "Inputs":
        """Return the inputs of a model of some series. A panel has one at least, if only to be passed over."""
        is_present = self.columns[series] >= 0
        panel = self.panel.select(self.columns[series][is_present] if is_present.any() else np.arange(1))
        return replace(self, panel=panel, columns=np.where(is_present, np.cumsum(is_present) - 1, -1))

    def first_unseen_origin(self, parameters: Parameters) -> int:
        """Return the panel's first row whose future lies wholly after the rows that the model was fitted on."""
        return max(parameters.seasons.rows - 1 - self.first_row, 0)

    @property
    def unknown_columns(self) -> Array:
        """Those of the panel that the model has no series for."""
        is_known = np.zeros(len(self.panel.names), dtype=bool)
        is_known[self.columns[self.columns >= 0]] = True
        return np.flatnonzero(~is_known)

    @property
    def is_selection(self) -> bool:
        """Data with under half of the model's series is taken for a choice of those, and says nothing of the others."""
        return bool(np.mean(self.columns >= 0) < 0.5)

    def all_names(self, names: pd.Index) -> pd.Index:
        """Return the model's `names`, and then those that only the panel has."""
        unknown = self.panel.names[self.unknown_columns]
        return names.append(unknown) if len(unknown) else names

    def with_plan(self, parameters: Parameters, plan: Panel, rows: slice, new_series: bool | None) -> "Inputs":
        return self.lined_up(parameters, planned(self.panel, plan, rows, new_series), new_series is not False)

    def seen_from(self, origin: int) -> "Inputs":
        """Hide the past covariates after an origin, unless those after an earlier one are hidden already."""
        return self if self.known_rows is not None else replace(self, known_rows=origin + 1)

    def read(self, rows: slice, series: Selection = slice(None)) -> Array:
        """Return some of the model's series at some rows of the panel."""
        return self.panel.read_or_gaps(self.columns[series], rows)

    def read_covariates(self, rows: slice, series: Selection = slice(None)) -> Array:
        """Shaped (covariates, series, rows)."""
        columns = self.columns[series]
        covariates = np.empty((len(self.panel.covariates), len(columns), rows.stop - rows.start))
        for at, name in enumerate(self.panel.covariates):
            covariates[at] = self.panel.layer(name).read_or_gaps(columns, rows)
        return covariates

    def conditions(self, parameters: Parameters, rows: slice, series: Selection = slice(None)) -> Conditions:
        """Read what the model's effects depend on."""
        effects, known = parameters.effects, self.known_rows
        before, after = parameters.margins
        first = min(rows.start, rows.start if known is None else known) - before
        holidays = effects.basis.holidays if effects else ()
        calendar = calendar_of(parameters.seasons, holidays, self.first_row + np.arange(rows.start, rows.stop))
        covariates = self.read_covariates(slice(first, rows.stop + after), series)
        within = slice(rows.start - first, rows.stop - first)
        return Conditions(covariates, calendar, within, None if known is None else known - first)

    def rows_with_readings(self) -> int:
        """Count the panel's rows without those at its end that are yet to come."""
        return self._last_reading(slice(None)) + 1 if self._may_end_in_future else self.panel.rows

    @property
    def _may_end_in_future(self) -> bool:
        """Rows of covariates are yet to come, and so is a period that has not ended."""
        return bool(self.panel.covariates) or "resample" in self.panel.habits

    def origin(self, prediction_time: TimeLike | None, available: Array, past: int) -> int:
        """Find the panel's row for a prediction time. By default it is the last, but for what is known ahead."""
        if prediction_time is not None:
            return NamedTimes.of(self.panel).row_of(prediction_time, last=True)
        last, steps_ahead = self.panel.rows - 1, available.sum(axis=1) - past
        if steps_ahead.max() <= 0 and not self._may_end_in_future:
            return last
        current = np.flatnonzero(steps_ahead <= 0)
        least_delay = -int(steps_ahead[current].max())
        return min(last, self._last_reading(current) + least_delay)

    def last_readings(self, origin: int) -> Array:
        """Return each series' last row with a reading, up to the origin; for one without any, the origin."""
        last = self.last_rows(np.arange(len(self.columns)), origin, origin + 1)
        return np.where(last < 0, origin, last)

    def last_rows(self, series: Array, end: int, rows: int) -> Array:
        """Find some series' last reading among that many rows up to `end`, or −1."""
        last, left = np.full(len(series), -1), np.flatnonzero(self.columns[series] >= 0)
        first = max(end + 1 - rows, 0)
        for stop in range(end + 1, first, -ROWS_PER_LOOK):
            for some in (left[part] for part in spans(len(left), SERIES_PER_LOOK)):
                seen = np.isfinite(self.read(slice(max(stop - ROWS_PER_LOOK, first), stop), series[some]))
                last[some] = np.where(seen.any(axis=1), stop - 1 - seen[:, ::-1].argmax(axis=1), -1)
            left = left[last[left] < 0]
        return last

    def _last_reading(self, series: Selection) -> int:
        """Return the last row in which one of these series has a value, or else the very last."""
        last = self.panel.last_reading(self.panel.rows, self.columns[series] if (self.columns >= 0).any() else None)
        return self.panel.rows - 1 if last is None else last


def open_readings(
    parameters: Parameters, data: Source, read: Mapping[str, Any] | None, storage_options: StorageOptions
) -> Panel:
    """Open the values alone, of whichever series, as the model's own were read."""
    opened = partial(open_panel, data, storage_options=storage_options, grid=parameters.seasons.grid)
    return _as_before(parameters, read, opened, reads_attributes=False).layer()


def open_plan(
    parameters: Parameters, plan: Source, read: Mapping[str, Any] | None, storage_options: StorageOptions
) -> Panel:
    known_ahead = parameters.settings.covariates or []

    def opened(options: ReadOptions) -> Panel:
        panel = open_panel(plan, options, storage_options, parameters.seasons.grid)
        planned = [name for name in known_ahead if name in panel.covariates]
        if not planned and panel.last_reading(panel.rows) is None:
            raise TsarError(f"It has nothing that the model uses. Give it a column for {listing([*known_ahead, 'y'])}.")
        for covariate in parameters.covariates:
            _refuse_misspelled(covariate, panel.labels.get(covariate.name, {}).values())
        return panel.with_covariates(planned)

    try:
        return _as_before(
            parameters, {**(read or {}), "absent": "gap"}, opened, is_plan=True, name_parts=list(parameters.name_parts)
        )
    except TsarError as error:
        raise TsarError(f"The plan cannot be used. {error}") from None


def _refuse_misspelled(covariate: Covariate, words: Iterable[str]) -> None:
    """A word that the fit never saw would count as the usual one, and so call off what was planned."""
    known = [label for label in covariate.words if label]
    for word in (word for word in words if known and word not in known):
        # `Offer 2` and `Offer B` are other words than `Offer 1`, while `Ofer 1` is mistyped.
        near = [each for each in get_close_matches(word, known, cutoff=0.75) if _numbering(each) == _numbering(word)]
        if near or not covariate.has_words:
            raise TsarError(
                f"Its covariate {covariate.name!r} is {word!r}, where the fit saw {listing(near or known)}. Write it "
                "as the fit's data does, or fit again once there are readings with it."
            )


def _numbering(word: str) -> list[str]:
    return re.findall(r"\d+|\b\w\b", word)


def _as_before(
    parameters: Parameters, read: Mapping[str, Any] | None, opened: Callable[[ReadOptions], Opened], **details: Any
) -> Opened:
    """Read a source as the model's own was read, or if it is spelled otherwise, as it presents itself."""
    words = {each.name: each.words for each in parameters.covariates if each.has_words}
    optional = [each.name for each in parameters.covariates if each.may_be_empty]
    numbers = [each.name for each in parameters.covariates if each.is_number]
    expected = Expected(parameters.settings.attributes or (), words, numbers, **details)
    reading = {name: value for name, value in parameters.reading.items() if name != "step"}  # the grid is known
    first_rows = np.where(parameters.stats.observed > 0, parameters.seasons.rows - parameters.stats.observed, np.inf)
    expected = expected._replace(names=lambda: parameters.names, rows=parameters.seasons.rows, first_rows=first_rows)
    habits = of_earlier(reading.pop("habits", {}), list(parameters.name_parts))
    recalls = "unwritten" not in (read or {})
    expected = expected._replace(
        may_be_empty=optional if expected.is_plan else (), habits=habits, recalls_unwritten=recalls
    )

    def options(kept: Mapping[str, Any]) -> ReadOptions:
        return ReadOptions.parse({**kept, **(read or {})}).expecting(expected)

    essential = {name: value for name, value in reading.items() if name in ESSENTIAL_OPTIONS}
    try:
        return opened(options(reading))
    except TsarError:
        if essential == reading:
            raise
        with suppress(TsarError):
            return opened(options(essential))
        raise
