"""The units of a backtest's scaled errors, from the rows before its first origin."""

import numpy as np
from scipy import sparse

from tsar_dask.core.arrays import Array, observed_mean, zero_filled
from tsar_dask.model.answers.groups import Grouping
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.pipeline.blocks import value_blocks
from tsar_dask.pipeline.engine import Engine, task


def naive_errors(engine: Engine, inputs: Inputs, rows: int, season: int) -> Array:
    """Return seasonal naive's mean absolute error over the first rows of each series, which is the unit of MASE."""
    blocks = value_blocks(engine, inputs.panel.layer().between(0, rows)).tasks()
    errors = engine.compute("backtest", [task("backtest", _mean_change, block, lag=season) for block in blocks])
    return np.where(inputs.columns >= 0, np.concatenate(errors)[inputs.columns], np.nan)


def units_of_totals(engine: Engine, inputs: Inputs, rows: int, season: int, grouping: Grouping) -> tuple[Array, Array]:
    """Return seasonal naive's mean absolute error and the standard deviation of each total, over the first rows.

    A member's gap counts as no change in the one, and as its mean in the other.
    """
    present = np.flatnonzero(inputs.columns >= 0)
    places = (np.ones(len(present)), (present, inputs.columns[present]))
    by_column = (grouping.matrix @ sparse.csr_array(places, (grouping.count, len(inputs.panel.names)))).tocsc()
    blocks = value_blocks(engine, inputs.panel.layer().between(0, rows))
    touched, tasks = [], []
    for span, block in zip(blocks.spans, blocks.tasks(), strict=True):
        matrix = by_column[:, span]
        touched.append(np.unique(matrix.indices))
        tasks.append(task("backtest", _moves, block, matrix=matrix.tocsr()[touched[-1]], lag=season))
    moves = np.zeros((len(grouping.members), 4, rows))
    for groups, part in zip(touched, engine.fetch("backtest", tasks), strict=True):
        moves[groups] += part
    deviations, changes = (np.where(moves[:, at + 2] > 0, moves[:, at], np.nan) for at in range(2))
    return observed_mean(np.abs(changes)), np.sqrt(observed_mean(deviations**2))


def _mean_change(layers: Array, lag: int) -> Array:
    values = np.where(np.isinf(layers[0]), np.nan, layers[0])
    return observed_mean(np.abs(values[:, lag:] - values[:, :-lag]))


def _moves(layers: Array, matrix: sparse.csr_array, lag: int) -> Array:
    """Sum the deviations from the mean and the seasonal changes, and count each; shaped (groups, 4, rows)."""
    values = np.where(np.isinf(layers[0]), np.nan, layers[0])
    changes = np.full(values.shape, np.nan)
    changes[:, lag:] = values[:, lag:] - values[:, :-lag]
    moves = [values - observed_mean(values)[:, None], changes]
    return np.stack([matrix @ each for each in (*map(zero_filled, moves), *np.isfinite(moves))], axis=1)
