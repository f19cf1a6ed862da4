"""A model of series that the fit never saw, from their own recent rows and from what the panel has taught."""

from dataclasses import replace

import numpy as np

from tsar_dask.core.arrays import Array, bridged, has_variation, observed_mean, ratio
from tsar_dask.core.baselines.design import Baselines, Design, SeriesStats, combine
from tsar_dask.core.baselines.outliers import Fences, Timetable
from tsar_dask.core.covariates.closures import closed_cells
from tsar_dask.core.covariates.effects import Adjustment
from tsar_dask.core.process.kernel import Kernel, Shapes
from tsar_dask.core.sampling import lowest
from tsar_dask.core.support.support import traits_of
from tsar_dask.data.attributes import attribute_codes, attribute_words
from tsar_dask.data.panel import name_keys
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.inputs.launches import Peers
from tsar_dask.model.parameters import Parameters

MOST_EXAMPLES, MOST_AVERAGED = 128, 4096
YOUNG_SEASONS, YOUNG_ROWS = 3, 16  # with less history, a series learns more from its peers than from itself
NOISE = 4.0  # the residuals' variance beside the baseline's, raised since neighbouring rows repeat each other


def young_series(parameters: Parameters, inputs: Inputs, origin: int) -> Array:
    """Find the series of which the fit saw little or nothing, and which have sold since their launch."""
    rows = parameters.seasons.rows
    since = inputs.first_row + origin + 1 - rows
    if parameters.support is None or since < 0:
        return np.zeros(0, np.int64)
    ages = rows - parameters.support.own.schedule.launch
    least = max(since, YOUNG_SEASONS * next(iter(parameters.seasons.grid.season_rows), 1), YOUNG_ROWS)
    young = np.flatnonzero((ages < min(least, rows / 2)) & (inputs.columns >= 0))
    if not len(young) or not since + ages[young].max():
        return young[:0]
    recent = slice(origin + 1 - min(since + ages[young].max(), parameters.history), origin + 1)
    return young[(np.abs(inputs.read(recent, young)) > 0).any(axis=1)]


def relearned(parameters: Parameters, inputs: Inputs, origin: int, series: Array) -> Parameters:
    """Learn some of the model's own series as if they were new."""
    new, _ = cold_start(parameters, inputs, inputs.columns[series], origin, parameters.history, series)
    effects, support = parameters.effects, parameters.support
    return replace(
        parameters,
        stats=parameters.stats.put(series, new.stats),
        fences=parameters.fences.put(series, new.fences),
        baselines=parameters.baselines.put(series, new.baselines),
        effects=effects and new.effects and replace(effects, own=effects.own.put(series, new.effects.own)),
        support=support and new.support and replace(support, own=support.own.put(series, new.support.own)),
    )


def cold_start(
    parameters: Parameters, inputs: Inputs, columns: Array, origin: int, history: int, series: Array | None = None
) -> tuple[Parameters, Inputs]:
    """Return parameters and inputs for some columns of the data. `series` are their numbers, if the model has them."""
    settings = parameters.settings
    panel = inputs.panel.select(columns)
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
    if series is None:
        names = panel.names
        attributes = attribute_codes(panel.attributes, settings.attributes or (), names, parameters.name_parts)
        words = attribute_words(panel.attributes, settings.attributes or (), parameters.name_parts)
    else:
        names, attributes, words = parameters.names[series], parameters.attributes[series], parameters.attribute_words
    new_parameters = replace(parameters, settings=settings.for_other_series(), names=names, attributes=attributes)
    new_parameters = replace(new_parameters, attribute_words=words, hierarchy=None)
    peers, effects = Peers(parameters, new_parameters), parameters.effects
    support, is_seen, is_closed = parameters.support, ~np.isnan(values), None
    if support:
        explained = closed_cells(effects.basis, values, new_inputs.read_covariates(rows)) if effects else None
        schedule, is_closed = support.hours.schedule(values, design.clock, explained)
        values = Adjustment().closing(is_closed).removed(values)
    if effects:
        covariates = new_inputs.read_covariates(slice(rows.start, rows.stop + settings.future))
        effects = peers.effects(effects, values, covariates)
        values = effects.adjustment(new_inputs.conditions(parameters, rows)).removed(values)
    screens = parameters.settings.screens
    fences = Fences.learn(values, Timetable(panel.grid.season_rows)) if screens and history > 1 else Fences.none(count)
    values[fences.wild(values, design.holidays)] = np.nan

    is_off = None
    if support:
        absent = support.hours.absences(is_seen, design.clock)
        is_off = support.hours.absent_cells(absent, design.clock) | (is_closed is not None and is_closed)
        sound = np.where(np.isnan(values), np.nan, given)
        support = replace(support, own=traits_of(schedule, absent, is_seen, design.clock, sound, values))

    coefficients = _likely_coefficients(
        bridged(values, is_off), design, parameters.baselines.coefficients[examples] / units, parameters
    )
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
        support=support,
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
