"""Where the pieces of a forecast are made, and what is made of each one there."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.core.process_settings import one_blas_thread, release_freed_memory, reused_memory
from tsar_dask.data.names import NameParts
from tsar_dask.data.panel import Panel, as_text
from tsar_dask.data.prefetch import mapped_ahead
from tsar_dask.model.answers.tables import forecast_table
from tsar_dask.model.answers.wanted import Wanted
from tsar_dask.model.forecasting.forecaster import Forecaster
from tsar_dask.model.forecasting.inference import Forecast, Window
from tsar_dask.model.forecasting.reconciling import Adding, sums_here
from tsar_dask.model.hierarchy import Sums
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.progress import tracked

Finish = Callable[[Forecast, pd.Index], Any]  # takes a piece and its names, where it was made
Amendment = Callable[[Forecast], Forecast]


class Block(NamedTuple):
    panel: Panel
    rows: slice
    work: Callable[[Array], Any]  # takes those rows' layers


class Place(Protocol):
    """Where a forecast is made."""

    def window(self, forecaster: Forecaster, inputs: Inputs, origin: int, hide_future: bool) -> Window: ...

    def pieces(
        self, forecaster: Forecaster, window: Window, series: Array, steps: int, has_spread: bool, finish: Finish
    ) -> Iterator[Any]: ...

    def sums(self, inputs: Inputs, rows: slice, adding: Callable[[Array], Adding], threads: int) -> Iterator[Sums]: ...

    def blocks(self, makers: Sequence[Callable[[], Block]], threads: int) -> Iterator[Any]: ...


class Here:
    sums = staticmethod(sums_here)

    def blocks(self, makers: Sequence[Callable[[], Block]], threads: int) -> Iterator[Any]:
        def done(make: Callable[[], Block]) -> Any:
            panel, rows, work = make()
            return work(panel.read_layers(rows=rows))

        with one_blas_thread, reused_memory:
            yield from tracked("forecast", mapped_ahead(done, makers, threads), len(makers))
        release_freed_memory()

    def window(self, forecaster: Forecaster, inputs: Inputs, origin: int, hide_future: bool) -> Window:
        return forecaster.condition(inputs, origin, hide_future)

    def pieces(
        self, forecaster: Forecaster, window: Window, series: Array, steps: int, has_spread: bool, finish: Finish
    ) -> Iterator[Any]:
        names = forecaster.parameters.names
        return (finish(piece, names[piece.series]) for piece in forecaster.forecasts(window, series, steps, has_spread))


@dataclass(frozen=True)
class Amended:
    """Changes each piece before it is finished."""

    amendments: Sequence[Amendment | None]
    finish: Finish

    def __call__(self, piece: Forecast, names: pd.Index) -> Any:
        for amend in filter(None, self.amendments):
            piece = amend(piece)
        return self.finish(piece, names)


def as_it_is(piece: Forecast, _: pd.Index) -> Forecast:
    return piece


def as_numbers(piece: Forecast, _: pd.Index, wanted: Wanted) -> tuple[Array, dict[str, Array]]:
    return piece.series, wanted.columns(piece.predictive, piece.absent)


@dataclass(frozen=True)
class Tabulated:
    wanted: Wanted
    times: pd.Index
    name_parts: NameParts
    write: Callable[[pd.DataFrame, int], Any] | None
    has_mixed_names: bool = False  # such as 7 and "web", which all become text
    offset: int = 0

    def __call__(self, piece: Forecast, names: pd.Index) -> Any:
        names = as_text(names) if self.has_mixed_names else names
        table = forecast_table(names, self.times, self.wanted.columns(piece.predictive, piece.absent), self.name_parts)
        return self.write(table, self.offset + int(piece.series[0])) if self.write else table


def numbered(finish: Finish, offset: int) -> Finish:
    """Let the pieces that are written count their series from an offset."""
    return replace(finish, offset=finish.offset + offset) if isinstance(finish, Tabulated) else finish
