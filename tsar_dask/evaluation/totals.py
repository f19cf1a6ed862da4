"""Groups of series in a backtest: their totals, and the units of those totals' scaled errors."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from tsar_dask.core.arrays import Array, observed_mean, zero_filled
from tsar_dask.model.answers.aggregation import Groups, members, refuse_predictors
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.parameters import Parameters
from tsar_dask.pipeline.blocks import value_blocks
from tsar_dask.pipeline.engine import Engine, task


@dataclass(frozen=True)
class Grouping:
    names: pd.Index
    members: list[Array]
    count: int  # of all series

    @classmethod
    def of(cls, groups: Groups, parameters: Parameters) -> Self:
        names, targets = parameters.names, parameters.settings.targets(parameters.names)
        by_group = members(groups, names, parameters.name_parts, targets)
        refuse_predictors(np.concatenate(list(by_group.values())), names, targets)
        return cls(pd.Index(list(by_group), tupleize_cols=False), list(by_group.values()), len(names))

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """Shaped (groups, series), with a 1 for each member."""
        series, ends = np.concatenate(self.members), np.cumsum([0, *map(len, self.members)])
        return sparse.csr_array((np.ones(len(series)), series, ends), (len(self.members), self.count))

    def sums(self, values: Array) -> Array:
        """Add up values shaped (series, rows). A gap in a member is a gap in its total."""
        return self.matrix @ values

    def units(self, engine: Engine, inputs: Inputs, rows: int, season: int) -> tuple[Array, Array]:
        """Return each total's standard deviation and seasonal naive's mean absolute error, over the first rows.

        A member's gap counts as its mean in the one, and as no change in the other.
        """
        present = np.flatnonzero(inputs.columns >= 0)
        places = (np.ones(len(present)), (present, inputs.columns[present]))
        by_column = (self.matrix @ sparse.csr_array(places, (self.count, len(inputs.panel.names)))).tocsc()
        blocks, touched, tasks = value_blocks(engine, inputs.panel.layer().between(0, rows)), [], []
        for span, block in zip(blocks.spans, blocks.tasks(), strict=True):
            touched.append(np.unique((matrix := by_column[:, span]).indices))
            tasks.append(task("backtest", _moves, block, matrix=matrix.tocsr()[touched[-1]], lag=season))
        moves = np.zeros((len(self.members), 4, rows))
        for groups, part in zip(touched, engine.fetch("backtest", tasks), strict=True):
            moves[groups] += part
        deviations, changes = (np.where(moves[:, at + 2] > 0, moves[:, at], np.nan) for at in range(2))
        return np.sqrt(observed_mean(deviations**2)), observed_mean(np.abs(changes))


def _moves(layers: Array, matrix: sparse.csr_array, lag: int) -> Array:
    """Sum the deviations from the mean and the seasonal changes, and count each; shaped (groups, 4, rows)."""
    values = np.where(np.isinf(layers[0]), np.nan, layers[0])
    changes = np.full(values.shape, np.nan)
    changes[:, lag:] = values[:, lag:] - values[:, :-lag]
    moves = [values - observed_mean(values)[:, None], changes]
    return np.stack([matrix @ each for each in (*map(zero_filled, moves), *np.isfinite(moves))], axis=1)
