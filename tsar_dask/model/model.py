"""The fitted model, as users meet it."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, spans, zero_filled
from tsar_dask.data.grid import TimeLike
from tsar_dask.data.location import Location, PathLike, StorageOptions
from tsar_dask.data.notes import warn_of_infinite
from tsar_dask.data.sources import Source
from tsar_dask.model.format import save
from tsar_dask.model.inputs import Inputs, rows_at
from tsar_dask.model.parameters import Parameters
from tsar_dask.model.predictor import Inference, Predictor, checked_levels
from tsar_dask.model.summary import as_html, as_text

Read = Mapping[str, Any] | None


class Model:
    """A seasonal baseline per series plus a Gaussian process on the residuals. Get one from `tsar` or `load_model`.

    Wherever a method takes `data`, that is any source that `tsar` takes, with `read` and `storage_options` as there.
    """

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters

    def predict(
        self,
        data: Source,
        prediction_time: TimeLike | None = None,
        *,
        read: Read = None,
        storage_options: StorageOptions = None,
    ) -> pd.DataFrame:
        """Return the rows t−P+1 … t+F of every series, with observed cells copied and all others inferred.

        t is `prediction_time`, by default the last row of `data`. Values after t are used if `data` has them.
        """
        times, inference = self._infer(data, prediction_time, read, storage_options)
        return pd.DataFrame(inference.values.T, times, self._parameters.names, copy=False)

    def forecast(
        self,
        data: Source,
        level: Sequence[float] | None = None,
        prediction_time: TimeLike | None = None,
        *,
        hide_future: bool = False,
        read: Read = None,
        storage_options: StorageOptions = None,
    ) -> pd.DataFrame:
        """Return t+1 … t+F in long form: unique_id, ds, tsar, and tsar-lo-80, tsar-hi-80 and so on for each level.

        With `hide_future`, cells that would not have been known at t are ignored, which replays a past forecast.
        """
        levels = checked_levels(level)
        times, inference = self._infer(data, prediction_time, read, storage_options, hide_future)
        columns = {"tsar": inference.values[:, self.past :]}
        for each, (lower, upper) in zip(levels, self._predictor.intervals(inference, levels), strict=True):
            columns |= {f"tsar-lo-{each:g}": lower, f"tsar-hi-{each:g}": upper}
        return self._long(times, columns)

    def explain(
        self,
        data: Source,
        prediction_time: TimeLike | None = None,
        *,
        hide_future: bool = False,
        read: Read = None,
        storage_options: StorageOptions = None,
    ) -> pd.DataFrame:
        """Split a forecast into the columns baseline, common (from the factors) and own, which add up to tsar."""
        times, inference = self._infer(data, prediction_time, read, storage_options, hide_future)
        total, baseline, common = (
            part[:, self.past :] for part in (inference.values, inference.baseline, inference.common)
        )
        return self._long(
            times, {"tsar": total, "baseline": baseline, "common": common, "own": total - baseline - common}
        )

    def baseline(self, times: Any) -> pd.DataFrame:
        """Return every series' baseline at any times on the model's grid, however distant."""
        seasons, times = self._parameters.seasons, times if pd.api.types.is_list_like(times) else [times]
        rows = rows_at(times, seasons.grid)
        index = times if isinstance(times, pd.DatetimeIndex) else seasons.grid.times(rows)
        return pd.DataFrame(self._parameters.baselines.mean(seasons.design(rows)).T, index, self._parameters.names)

    def factors(self, data: Source, *, read: Read = None, storage_options: StorageOptions = None) -> pd.DataFrame:
        """Return the normalized residuals of `data` along each direction. Gaps count as 0."""
        parameters = self._parameters
        inputs = Inputs.open(parameters, data, read, storage_options)

        def project(rows: slice) -> Array:
            design = parameters.seasons.design(inputs.first_row + np.arange(rows.start, rows.stop))
            residuals = parameters.baselines.normalize(self._predictor.cleaned(inputs.read(rows)), design)
            return zero_filled(residuals).T @ parameters.kernel.directions

        parts = [project(rows) for rows in spans(inputs.panel.rows, max(64, (1 << 23) // len(inputs.panel.names)))]
        return pd.DataFrame(np.concatenate(parts), inputs.panel.times(), self.directions.columns)

    def save(self, url: PathLike, storage_options: StorageOptions = None) -> None:
        """Write the model to a path or URL. An older model there is replaced at once; anything else is refused."""
        save(self._parameters, Location.of(url, storage_options))

    @property
    def past(self) -> int:
        return self._parameters.settings.past

    @property
    def future(self) -> int:
        return self._parameters.settings.future

    @property
    def method(self) -> str:
        return self._parameters.settings.method

    @property
    def rank(self) -> int:
        return self._parameters.kernel.rank

    @property
    def regularization(self) -> float:
        return self._parameters.tuning.chosen["regularization"]

    @property
    def hyperparameters(self) -> dict[str, float]:
        """The kernel's hyper-parameters, searched or fixed. Those of the baselines are in `series`."""
        return dict(self._parameters.tuning.chosen)

    @property
    def held_out_error(self) -> float | None:
        """The chosen kernel's score on the rows after the split; None if there was no split."""
        return self._parameters.tuning.held_out_error

    @property
    def trace(self) -> pd.DataFrame:
        """Each candidate that the kernel's search scored, in order. The score is its error plus a small margin."""
        tuning = self._parameters.tuning
        return pd.DataFrame(tuning.trace, columns=["round", *tuning.chosen, "error", "score"])

    @property
    def series(self) -> pd.DataFrame:
        """Per series: its observed and its wild cells, σ, and its baseline's hyper-parameters."""
        parameters, stats = self._parameters, self._parameters.stats
        chosen = stats.chosen if parameters.seasons.cells else stats.chosen.astype(int)
        columns = {"observed": stats.observed.astype(int), "wild": stats.wild.astype(int)}
        columns |= {"sigma": parameters.baselines.sigma, **dict(zip(parameters.terms, chosen.T, strict=True))}
        return pd.DataFrame(columns, parameters.names)

    @property
    def directions(self) -> pd.DataFrame:
        """The principal directions, series by factor."""
        columns = [f"factor_{number + 1}" for number in range(self.rank)]
        return pd.DataFrame(self._parameters.kernel.directions, self._parameters.names, columns, copy=True)

    def __repr__(self) -> str:
        return as_text(self._parameters)

    def _repr_html_(self) -> str:
        return as_html(self._parameters)

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self._parameters)

    def _infer(
        self,
        data: Source,
        prediction_time: TimeLike | None,
        read: Read,
        storage_options: StorageOptions,
        hide_future: bool = False,
    ) -> tuple[pd.DatetimeIndex, Inference]:
        inputs = Inputs.open(self._parameters, data, read, storage_options)
        origin = inputs.origin(prediction_time, self._predictor.available, self.past)
        rows = slice(origin + 1 - self.past, origin + 1 + self.future)
        values = inputs.read(rows)
        warn_of_infinite(int(np.isinf(values).sum()))
        if hide_future:
            values[~self._predictor.available] = np.nan
        return inputs.panel.times(rows), self._predictor.infer(values, inputs.first_row + rows.start)

    @cached_property
    def _unique_ids(self) -> pd.Index:
        return self._parameters.names[self._predictor.targets].to_flat_index().repeat(self.future)

    def _long(self, times: pd.DatetimeIndex, columns: dict[str, Array]) -> pd.DataFrame:
        steps = self.past + np.arange(len(self._unique_ids)) % self.future
        labels = {"unique_id": self._unique_ids.array.copy(), "ds": times.array.take(steps)}
        numbers = {name: values[self._predictor.targets].ravel() for name, values in columns.items()}
        return pd.DataFrame(labels | numbers, copy=False)
