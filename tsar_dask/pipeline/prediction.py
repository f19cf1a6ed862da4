"""A forecast's pieces as Dask tasks. The caller infers the factors, and each worker reads its own series' history."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from operator import call
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from tsar_dask.core.arrays import Array, spans
from tsar_dask.model.forecasting.forecaster import Forecaster
from tsar_dask.model.forecasting.inference import Forecast, Window
from tsar_dask.model.forecasting.pieces import Block, Finish
from tsar_dask.model.forecasting.reconciling import Adding, sums_here
from tsar_dask.model.forecasting.request import Request
from tsar_dask.model.hierarchy import Sums
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.pipeline.blocks import is_in_memory, read_task
from tsar_dask.pipeline.cluster import ClientLike
from tsar_dask.pipeline.engine import Engine, run, task

Result = TypeVar("Result")
STAGE = "forecast"
TASK_CELLS = 1 << 23  # of the histories and the forecasts' working arrays


def on_cluster(client: ClientLike, request: Request, work: Callable[[Request], Result]) -> Result:
    """`work` is begun again if the cluster loses it."""
    return run(client, lambda engine: work(replace(request, place=_Cluster(engine))))


@dataclass(frozen=True)
class _Cluster:
    engine: Engine

    def window(self, forecaster: Forecaster, inputs: Inputs, origin: int, hide_future: bool) -> Window:
        """A chunk is read whole, so even a window's few rows are work to share out."""
        panel, rows = inputs.panel.layer(), forecaster.window_rows(origin)
        if is_in_memory(panel):
            return forecaster.condition(inputs, origin, hide_future)
        values = np.full((len(inputs.columns), rows.stop - rows.start), np.nan)
        present = np.flatnonzero(inputs.columns >= 0)
        present = present[np.argsort(inputs.columns[present], kind="stable")]
        strips = [present[part] for part in self._spans(inputs, len(present), 4 * len(values.T))]
        reads = [partial(self._read, replace(inputs, panel=panel), strip, rows) for strip in strips]
        self.engine.progress.phase(0.1)
        for strip, layers in zip(strips, self.engine.stream("read", reads), strict=True):
            values[strip] = layers[0]
        return forecaster.condition(inputs, origin, hide_future, values=values)

    def pieces(
        self, forecaster: Forecaster, window: Window, series: Array, steps: int, has_spread: bool, finish: Finish
    ) -> Iterator[Any]:
        inputs = window.inputs
        shared = forecaster.shared(window, steps, has_spread)
        rows, cells = forecaster.reach(window.origin, steps, len(inputs.panel.covariates))
        what = _Piece(
            inputs.first_row + rows.start, window.origin - rows.start, window.hides_future, steps, has_spread, finish
        )

        def piece(some: Array) -> Delayed:
            own = inputs.of_series(some)
            part = self.engine.send(STAGE, (forecaster.part(some, shared), some, own.columns))
            layers = read_task(self.engine, own.panel, slice(0, len(own.panel.names)), rows)
            return task(STAGE, what, part, layers, share=len(series) // self.engine.threads)

        makers = [partial(piece, series[part]) for part in self._spans(inputs, len(series), cells)]
        self.engine.progress.phase(1.0)
        for result, failures in self.engine.stream(STAGE, makers):
            for names in failures:
                forecaster.on_failure(names)
            yield result

    def sums(self, inputs: Inputs, rows: slice, adding: Callable[[Array], Adding], threads: int) -> Iterator[Sums]:
        if is_in_memory(inputs.panel.layer()):
            return sums_here(inputs, rows, adding, threads)
        present, lacking = np.flatnonzero(inputs.columns >= 0), np.flatnonzero(inputs.columns < 0)
        present = present[np.argsort(inputs.columns[present], kind="stable")]
        layers, height = len(inputs.panel.layers()), rows.stop - rows.start

        def added(some: Array) -> Delayed:
            return task("totals", call, self.engine.send("totals", adding(some)), self._read(inputs, some, rows))

        makers = [partial(added, present[part]) for part in self._spans(inputs, len(present), layers * height)]
        gaps = [adding(lacking)(np.full((layers, len(lacking), height), np.nan))] if len(lacking) else []
        return chain(self.engine.stream("totals", makers), gaps)

    def blocks(self, makers: Sequence[Callable[[], Block]], threads: int) -> Iterator[Any]:
        def block(make: Callable[[], Block]) -> Delayed:
            panel, rows, work = make()
            layers = read_task(self.engine, panel, slice(0, len(panel.names)), rows)
            return task(STAGE, call, self.engine.send(STAGE, work), layers)

        self.engine.progress.phase(1.0)
        return self.engine.stream(STAGE, [partial(block, make) for make in makers])

    def _read(self, inputs: Inputs, series: Array, rows: slice) -> Delayed:
        return read_task(self.engine, inputs.panel.select(inputs.columns[series]), slice(0, len(series)), rows)

    def _spans(self, inputs: Inputs, count: int, cells: int) -> Iterator[slice]:
        """Cut series of that many cells each into tasks, of which each thread gets several."""
        size = max(min(TASK_CELLS // cells, -(-count // (2 * self.engine.threads))), 1)
        chunk = inputs.panel.values.chunks[0]
        return spans(count, max(size // chunk, 1) * chunk if chunk <= 2 * size else size)


@dataclass(frozen=True)
class _Piece:
    first_row: int
    origin: int
    hide_future: bool
    steps: int
    has_spread: bool
    finish: Finish

    def __call__(self, part: tuple[Forecaster, Array, Array], layers: Array, share: int) -> tuple[Any, list[pd.Index]]:
        """`part` has a forecaster of some series, their numbers, and their places among the `layers`."""
        forecaster, series, columns = part
        failures: list[pd.Index] = []
        forecaster.on_failure = failures.append
        forecaster.threads = 1  # Dask runs the tasks side by side
        forecaster.expected_cases = share
        inputs = Inputs.in_memory(forecaster.parameters, layers, columns, self.first_row)
        window = forecaster.condition(inputs, self.origin, self.hide_future)
        pieces = forecaster.forecasts(window, np.arange(len(series)), self.steps, self.has_spread)
        forecast = replace(Forecast.join(list(pieces)), series=series)
        return self.finish(forecast, forecaster.parameters.names), failures
