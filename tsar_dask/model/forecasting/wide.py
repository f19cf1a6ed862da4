"""A request for all series of a very wide model. Each block is read once, and is a request of its own."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.data.grid import TimeLike
from tsar_dask.data.notes import Warnings, collected_warnings
from tsar_dask.model.forecasting.forecaster import Forecaster
from tsar_dask.model.forecasting.inference import Shared
from tsar_dask.model.forecasting.pieces import Block, Finish, Here, numbered
from tsar_dask.model.forecasting.request import Request, of_new_series
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.parameters import Parameters
from tsar_dask.model.settings import Settings
from tsar_dask.model.warnings import warn_of_columns
from tsar_dask.model.widths import representatives

BLOCK_CELLS = 1 << 23
MOST_BLOCK_SERIES = 1 << 15


class Parts(Protocol):
    @property
    def names(self) -> pd.Index: ...

    @property
    def settings(self) -> Settings: ...

    def part(self, series: Array) -> Callable[[], Parameters]:
        """Return what gives the model of some series, and is small enough to send."""


class LoadedParts(NamedTuple):
    whole: Parameters

    @property
    def names(self) -> pd.Index:
        return self.whole.names

    @property
    def settings(self) -> Settings:
        return self.whole.settings

    def part(self, series: Array) -> Callable[[], Parameters]:
        return partial(replace, self.whole.part(series))


@dataclass(frozen=True)
class WideRequest(Request):
    """Its first model is the sample's, which gives the factors. Any second one is of new series."""

    parts: Parts
    inputs: Inputs  # of all series

    @classmethod
    def of_parts(
        cls, parts: Parts, open_inputs: Callable[[Parameters], Inputs], time: TimeLike | None, **choices: Any
    ) -> "WideRequest":
        some = representatives(parts.names, parts.settings)
        inputs = open_inputs(sample := parts.part(some)())
        takes_new_series = choices.pop("new_series", False) is not False
        warn_of_columns(parts.names, inputs, takes_new_series)
        forecaster = Forecaster(sample)
        with collected_warnings():  # they would be of the sample
            request = Request.of(forecaster, inputs.of_series(some), time, **choices)
        models, names = request.models, parts.names
        if takes_new_series and len(inputs.unknown_columns):
            models.append(of_new_series(forecaster, inputs, request.origin))
            names = inputs.all_names(names)
        return cls(**_fields(replace(request, models=models, names=names)), parts=parts, inputs=inputs)

    @property
    def new_names(self) -> pd.Index:
        return self.names[len(self.parts.names) :]

    def series(self, ids: Sequence[Any] | None) -> Array:
        is_wanted = self.parts.settings.targets(self.parts.names) & (self.inputs.columns >= 0).any()
        return np.flatnonzero(np.r_[is_wanted, np.ones(len(self.new_names), bool)])

    def pieces(
        self, series: Array, has_spread: bool, finish: Finish, for_totals: bool = False
    ) -> Iterator[tuple[int, Any]]:
        (forecaster, inputs), *new = self.models
        count, own = len(self.parts.names), series[series < len(self.parts.names)]
        shared = forecaster.shared(forecaster.condition(inputs, self.origin, self.hide_future), self.steps, has_spread)
        rows, cells = forecaster.reach(self.origin, self.steps, len(inputs.panel.covariates))
        request = Request(**_fields(replace(self, models=[], names=pd.Index([]), place=Here())))
        work = _Work(
            replace(request, origin=self.origin - rows.start),
            inputs.first_row + rows.start,
            {origin: each._replace(odd=None) for origin, each in shared.items()},
            has_spread,
            count,
        )

        def block(span: slice) -> Block:
            some = np.arange(span.start, span.stop)
            wanted = own[slice(*np.searchsorted(own, [span.start, span.stop]))] - span.start
            part = self.inputs.of_series(some)
            made = partial(work, self.parts.part(some), part.columns, wanted, numbered(finish, span.start))
            return Block(part.panel, rows, made)

        spans = forecaster.pieces(self.inputs, count if len(own) else 0, min(BLOCK_CELLS // cells, MOST_BLOCK_SERIES))
        made = self.place.blocks([partial(block, span) for span in spans], forecaster.threads)
        warnings = Warnings()
        for span, (pieces, said) in zip(spans, made, strict=True):
            warnings.update(said)
            yield from ((span.start, piece) for piece in pieces)
        warnings.give()
        if new:
            rest = replace(request, models=new, names=self.new_names)
            pieces = rest.pieces(np.arange(len(rest.names)), has_spread, numbered(finish, count))
            yield from ((count, piece) for _, piece in pieces)


@dataclass(frozen=True)
class _Work:
    request: Request  # without its model
    first_row: int
    shared: dict[int, Shared]
    has_spread: bool
    count: int  # of all series

    def __call__(
        self, load: Callable[[], Parameters], columns: Array, wanted: Array, finish: Finish, layers: Array
    ) -> tuple[list[Any], Warnings]:
        """Return a block's finished pieces, and its warnings."""
        parameters = load()
        inputs = Inputs.in_memory(parameters, layers, columns, self.first_row)
        with collected_warnings() as warnings:
            forecaster = Forecaster(parameters).at(inputs, self.request.origin).given(self.shared)
            forecaster.expected_cases = self.count
            request = replace(self.request, models=[(forecaster, inputs)], names=parameters.names)
            return [piece for _, piece in request.pieces(wanted, self.has_spread, finish)], warnings


def _fields(request: Request) -> dict[str, Any]:
    return {each.name: getattr(request, each.name) for each in fields(Request)}
