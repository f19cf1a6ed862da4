"""Tasks that apply a model to slabs of a panel: some rows of all series."""

from collections.abc import Callable
from typing import Any

from dask.delayed import Delayed

from tsar_dask.core.arrays import Array
from tsar_dask.core.process.anomaly_scores import SETTLING_ROWS
from tsar_dask.data.panel import Panel
from tsar_dask.model.forecasting.forecaster import Forecaster
from tsar_dask.model.forecasting.predictor import Predictor
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.parameters import Parameters
from tsar_dask.pipeline.blocks import affordable_rows, read_task
from tsar_dask.pipeline.engine import Engine, task


class Slabs:
    def __init__(self, engine: Engine, parameters: Parameters, inputs: Inputs) -> None:
        self.engine, self.inputs = engine, inputs
        predictor = Forecaster(parameters)
        self.history, self.margins = predictor.history, predictor.margins
        predictor.threads = 1  # Dask runs the tasks side by side
        # Each worker gets one predictor, whose factors all its tasks reuse.
        self._shared = engine.send("model", (predictor, inputs.columns))

    def task(
        self, stage: str, function: Callable[..., Any], rows: slice, /, *sent: Delayed, **constants: Any
    ) -> Delayed:
        """Delay `function(predictor, inputs, *sent, **constants)`, whose inputs hold `rows` alone."""
        layers = read_task(self.engine, self.inputs.panel, slice(0, len(self.inputs.panel.names)), rows)
        first_row = self.inputs.first_row + rows.start
        details = {"applied": function, "first_row": first_row, "constants": constants}
        return task(stage, _apply, layers, self._shared, *sent, **details)


def _apply(
    layers: Array,
    shared: tuple[Predictor, Array],
    *sent: Any,
    applied: Callable[..., Any],
    first_row: int,
    constants: dict[str, Any],
) -> Any:
    predictor, columns = shared
    return applied(predictor, Inputs.in_memory(predictor.parameters, layers, columns, first_row), *sent, **constants)


def slab_height(engine: Engine, panel: Panel) -> int:
    """Return a fixed number of rows, so that results do not depend on the cluster, unless a task cannot hold them."""
    return min(2048, max(affordable_rows(engine, len(panel.names)), 16))


def habit_rows(engine: Engine, panel: Panel) -> int:
    """Return the rows of a slab with its margins."""
    return slab_height(engine, panel) + 2 * SETTLING_ROWS
