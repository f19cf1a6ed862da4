"""Forecasts on their way to a file, a folder or the screen. Without a cluster, this imports no Dask."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from tsar_dask.model.answers.query import Query
from tsar_dask.model.forecasting.request import Request

if TYPE_CHECKING:
    from distributed import Client

Result = TypeVar("Result")
Write = Callable[[pd.DataFrame, int], Any]  # takes a piece and a number that orders it, where it was made


@dataclass(frozen=True)
class Prediction:
    request: Request
    query: Query
    client: "Client | None"

    def deliver(self, take: Callable[[Iterator[Any]], Result], write: Write | None = None) -> Result:
        """Hand `take` the pieces as they are made, or what `write` makes of each. A cluster may start again."""

        def work(request: Request) -> Result:
            return take(self.query.tables(request, write))

        if self.client is None:
            return work(self.request)
        from tsar_dask.pipeline.prediction import on_cluster

        return on_cluster(self.client, self.request, work)
