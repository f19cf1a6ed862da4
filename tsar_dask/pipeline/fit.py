"""The whole fit: baselines, search, and the chosen kernel again on all rows."""

from typing import Any

import numpy as np

from tsar_dask.core.baselines import BaselineFit
from tsar_dask.core.kernel import Kernel, PairwiseEstimate, ProjectedEstimate
from tsar_dask.core.search import Candidate
from tsar_dask.data.location import StorageOptions
from tsar_dask.data.notes import warn_of_infinite
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.panel import Panel
from tsar_dask.data.sources import Source, open_panel
from tsar_dask.errors import TsarError
from tsar_dask.model.parameters import Parameters
from tsar_dask.model.settings import Settings
from tsar_dask.pipeline.baselines import Roles, fit_baselines
from tsar_dask.pipeline.blocks import value_blocks
from tsar_dask.pipeline.engine import Engine, task
from tsar_dask.pipeline.estimators import estimate_kernel, estimator_of
from tsar_dask.pipeline.limits import refuse_too_large
from tsar_dask.pipeline.plan import make_plan
from tsar_dask.pipeline.search import search_kernel, untuned


def open_for_fit(
    data: Source, settings: Settings, options: ReadOptions, storage_options: StorageOptions
) -> tuple[Panel, dict[str, Any]]:
    """Return the panel, and the reading options that the model keeps for later data."""
    options = options.model_copy(update={"timezone": options.timezone or settings.timezone})
    reading = options.model_dump(include={"timezone", "missing", "skip_columns", "allow_jumps"}, exclude_defaults=True)
    return open_panel(data, options, storage_options), reading


def fit(
    engine: Engine, panel: Panel, settings: Settings, reading: dict[str, Any], warm: Parameters | None = None
) -> Parameters:
    """Fit a panel. `warm`, a model of the same series, lends its hyper-parameters, directions and calibration."""
    plan, fixed = make_plan(panel, settings, *((warm.stats.chosen, warm.tuning.chosen) if warm else ()))
    refuse_too_large(engine, plan, len(panel.names))
    values = value_blocks(engine, panel, estimator_of(plan).most_block_width(settings.length))
    stage = fit_baselines(
        engine, values, plan, fixed, Roles(settings.available(panel.names), settings.targets(panel.names))
    )
    try:
        tuning = warm.tuning if warm else search_kernel(engine, plan, stage.samples) if plan.is_split else untuned(plan)
    except np.linalg.LinAlgError:
        raise TsarError("The kernel is singular. Use a larger regularization, or leave it to the search.") from None

    directions = engine.send("directions", warm.kernel.directions) if warm else None
    estimate = estimate_kernel(engine, plan, stage.residuals, [tuning.chosen["rank"]], directions)
    kernel, *blocks = engine.compute("model", [task("model", _kernel, estimate, chosen=tuning.chosen), *stage.fits])
    fitted = BaselineFit.join(blocks)
    warn_of_infinite(int(fitted.infinite.sum()))
    seconds = {name: round(spent, 3) for name, spent in engine.stage_seconds.items()}
    return Parameters(
        settings,
        reading,
        panel.names,
        plan.seasons,
        fitted.stats,
        fitted.fences,
        fitted.baselines,
        kernel,
        tuning,
        seconds,
    )


def _kernel(estimate: PairwiseEstimate | ProjectedEstimate, chosen: Candidate) -> Kernel:
    kernel = estimate.kernel(chosen)
    return Kernel(*map(np.ascontiguousarray, (kernel.directions, kernel.factor_lags, kernel.own_lags)))
