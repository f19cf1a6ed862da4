"""A model of series that the fit never saw, from their own recent rows and from what the panel has taught."""

from dataclasses import replace

import numpy as np

from tsar_dask.core.arrays import Array, has_variation, observed_mean, ratio
from tsar_dask.core.baselines.design import Baselines, Design, SeriesStats, combine
from tsar_dask.core.baselines.outliers import Fences, Timetable
from tsar_dask.core.process.kernel import Kernel, Shapes
from tsar_dask.core.sampling import lowest
from tsar_dask.data.attributes import attribute_codes
from tsar_dask.data.panel import name_keys
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.inputs.launches import Peers
from tsar_dask.model.parameters import Parameters

MOST_EXAMPLES, MOST_AVERAGED = 128, 4096
NOISE = 4.0  # the residuals' variance beside the baseline's, raised since neighbouring rows repeat each other


def cold_start(parameters: Parameters, inputs: Inputs, origin: int, history: int) -> tuple[Parameters, Inputs]:
    """Return parameters and inputs for the series of the data that `parameters` lack."""
    settings = parameters.settings
    panel = inputs.panel.select(inputs.unknown_columns)
    count = len(panel.names)
    rows = slice(origin + 1 - history, origin + 1)
    new_inputs = Inputs(panel, np.arange(count), inputs.first_row)
    given = panel.read(rows=rows)
    design = parameters.seasons.design(inputs.first_row + np.arange(rows.start, rows.stop))
    values = np.where(np.isinf(given), np.nan, given)
    varies = has_variation(values)
    spread = np.sqrt(observed_mean((values - observed_mean(values)[:, None]) ** 2)) * varies

    keys = name_keys(parameters.names)
    known = np.flatnonzero(parameters.stats.spread > 0)
    examples = known[lowest(keys[known], MOST_EXAMPLES)]
    units = parameters.stats.spread[examples, None]
    attributes = attribute_codes(panel.attributes, settings.attributes or (), panel.names, parameters.name_parts)
    new_parameters = replace(parameters, settings=settings.for_other_series(), names=panel.names, attributes=attributes)
    peers, effects = Peers(parameters, new_parameters), parameters.effects
    if effects:
        covariates = new_inputs.read_covariates(slice(rows.start, rows.stop + settings.future))
        effects = peers.effects(effects, values, covariates)
        values = effects.adjustment(new_inputs.conditions(parameters, rows)).removed(values)
    screens = parameters.settings.screens
    fences = Fences.learn(values, Timetable(panel.grid.season_rows)) if screens and history > 1 else Fences.none(count)
    values[fences.wild(values, design.holidays)] = np.nan

    coefficients = _likely_coefficients(values, design, parameters.baselines.coefficients[examples] / units, parameters)
    sigma = np.sqrt(observed_mean((values - combine(coefficients, design.mean)) ** 2)) * (spread > 0)
    seasonal = observed_mean(parameters.baselines.scale_coefficients[examples].T)
    observed = np.count_nonzero(~np.isnan(values), axis=1).astype(float)
    least = np.fmin.reduce(given, axis=1)
    chosen = np.zeros((count, len(parameters.terms)))
    stats = SeriesStats(observed, np.zeros(count), spread, 1.0 * (least >= 0), chosen)
    baselines = Baselines(coefficients, np.tile(seasonal, (count, 1)), sigma)
    errors = parameters.copula
    if settings.rules.follows_unlearned:
        baselines, stats = peers.launched(baselines, stats)
    new_parameters = replace(
        new_parameters,
        stats=stats,
        fences=fences,
        baselines=baselines,
        effects=effects,
        kernel=_average_kernel(parameters.kernel, lowest(keys, MOST_AVERAGED), count),
        smoother=None,
        errors=replace(errors, loadings=np.tile(errors.loadings.mean(axis=0), (count, 1))),
    )
    return new_parameters, new_inputs


def _likely_coefficients(values: Array, design: Design, examples: Array, parameters: Parameters) -> Array:
    """Regress with the panel as the prior: baselines vary as those of the `examples` do, each at unit spread."""
    seasons = parameters.seasons
    level = np.ones(examples.shape[1]) if seasons.cells else np.eye(examples.shape[1])[0]
    examples = examples - np.outer(examples @ level / level.sum(), level)
    examples[:, list(seasons.columns.get("trend", ()))] = 0  # a few weeks say nothing of a trend
    usual = observed_mean(examples.T)
    modes = [100 * level[None], examples / max(len(examples), 1) ** 0.5]
    if not seasons.cells:  # each harmonic may also differ by itself
        modes.append(np.diag(np.sqrt(observed_mean(examples.T**2))) / 2)
    basis = np.concatenate(modes)
    regressors, typical = design.mean @ basis.T, design.mean @ usual
    coefficients = np.zeros((len(values), len(level)))
    for series, line in enumerate(values):
        if (seen := ~np.isnan(line)).any():
            centre, unit = line[seen].mean(), line[seen].std()
            gram = regressors[seen].T @ regressors[seen] + NOISE * np.eye(len(basis))
            weights = np.linalg.solve(gram, regressors[seen].T @ (ratio(line[seen] - centre, unit) - typical[seen]))
            coefficients[series] = centre * level + unit * (usual + weights @ basis)
    return coefficients


def _average_kernel(kernel: Kernel, some: Array, count: int) -> Kernel:
    """What a series of the panel follows on average, without the others."""
    lags = kernel.autocovariances(some).mean(axis=0)
    shapes = Shapes(np.zeros(count, dtype=np.int64), np.ones(count))
    return Kernel(np.zeros((count, 0)), kernel.factor_lags[:, :0, :0], lags[None], shapes)
