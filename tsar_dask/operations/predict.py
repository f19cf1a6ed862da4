"""Forecasts on their way to a file, a folder or the screen. Without a cluster, this imports no Dask."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from tsar_dask.data.location import Location
from tsar_dask.data.parts import write_parts
from tsar_dask.model.aggregation import Groups
from tsar_dask.model.request import Request
from tsar_dask.model.wanted import Wanted

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class Prediction:
    request: Request
    wanted: Wanted
    ids: Sequence[Any] | None
    groups: Groups | None
    client: "Client | None"

    def tables(self, write: Callable[[pd.DataFrame, int], Any] | None = None) -> Iterator[Any]:
        """Pieces come as they are made; but a cluster's all at once, since it may have to start again."""
        if self.client is None:
            return self.request.tables(self.wanted, self.ids, self.groups, write)
        from tsar_dask.pipeline.prediction import on_cluster

        return iter(
            on_cluster(
                self.client, self.request, lambda each: list(each.tables(self.wanted, self.ids, self.groups, write))
            )
        )

    def write_parts(self, folder: Location) -> None:
        write_parts(folder, self.tables)
