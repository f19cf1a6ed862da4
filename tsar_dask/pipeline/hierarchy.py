"""Stage 6: fit a hierarchy's totals as series, and learn from held-out rows how far to trust each level."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from tsar_dask.core.arrays import Array, evenly, ratio, zero_filled
from tsar_dask.core.distribution.reconciliation import PRIOR_TRUST, Bottom, Level, learned_trust
from tsar_dask.core.sampling import lowest
from tsar_dask.data.panel import Panel, name_keys
from tsar_dask.errors import TsarError
from tsar_dask.methods import METHODS
from tsar_dask.model.answers.groups import Grouping
from tsar_dask.model.forecasting.forecaster import Forecaster
from tsar_dask.model.forecasting.replay import replayed
from tsar_dask.model.hierarchy import Screen, Summing, Sums, by_level, in_memory, sizes_of, stacked, total_names
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.parameters import Hierarchy, Parameters
from tsar_dask.model.settings import Settings
from tsar_dask.pipeline.blocks import value_blocks
from tsar_dask.pipeline.engine import Engine, task
from tsar_dask.pipeline.plan import make_plan

STAGE = "totals"
SAMPLED_CELLS, LEAST_SAMPLED, MOST_SAMPLED = 1 << 24, 64, 4096
ORIGINS, LEAST_HELD_OUT_ROWS, MOST_HELD_OUT = 8, 64, 0.25

Fit = Callable[[Panel, Settings, Parameters | None, bool], Parameters]  # takes a warm start, and whether of totals


class _Fitted(NamedTuple):
    panel: Panel
    parameters: Parameters
    are_totals: bool


def fit_hierarchy(engine: Engine, panel: Panel, parameters: Parameters, fit: Fit, warm: Hierarchy | None) -> Hierarchy:
    levels = parameters.fitted_levels
    summing = Summing(stacked(levels.values()), parameters.stats.never_negative > 0)
    count = np.clip(SAMPLED_CELLS // (panel.rows * len(panel.layers())), LEAST_SAMPLED, MOST_SAMPLED)
    members = np.unique(summing.matrix.indices)
    sampled = members[:0] if warm else members[lowest(name_keys(panel.names[members]), int(count))]
    layers, sizes, sample_layers = _summed(engine, panel, summing, parameters.screen(0), sampled)

    names = total_names(levels)
    totals_panel = replace(in_memory(panel, layers, names), name_parts={}, attributes={}, habits={})
    lent = warm.totals if warm and warm.totals.names.equals(names) else None
    totals = fit(totals_panel, _for_totals(parameters.settings), lent, True)
    if warm:
        return Hierarchy(totals, sizes, warm.trust)
    sample = in_memory(panel.select(sampled), sample_layers, panel.names[sampled])
    of_sample, of_totals = _Fitted(sample, parameters.take(sampled), False), _Fitted(totals_panel, totals, True)
    return Hierarchy(totals, sizes, _trust(fit, of_sample, of_totals, list(levels.values()), sizes, sampled))


def _for_totals(settings: Settings) -> Settings:
    """Bounds and a kernel that were given for the series do not hold for their totals."""
    dropped = dict.fromkeys(["attributes", "lower", "upper", "rank", "regularization", "kernel"])
    is_plain = settings.rules is METHODS[settings.method]
    return settings.for_other_series().model_copy(update=dropped | ({"adapt": False} if is_plain else {}))


def _summed(engine: Engine, panel: Panel, summing: Summing, screen: Screen, sampled: Array) -> tuple[Array, ...]:
    """Return the totals' layers, the series' sizes, and the layers of the sampled ones."""
    blocks, by_series, tasks = value_blocks(engine, panel), summing.matrix.tocsc(), []
    for span, block in zip(blocks.spans, blocks.tasks(), strict=True):
        picks = sampled[(sampled >= span.start) & (sampled < span.stop)] - span.start
        details = {"matrix": by_series[:, span].tocsr(), "screen": screen.take(span), "picks": picks}
        tasks.append(task(STAGE, _block_sums, block, **details))
    sums, sizes, picked = zip(*engine.compute(STAGE, tasks), strict=True)
    return summing.layers(sums, np.concatenate(sizes)), np.concatenate(sizes), np.concatenate(picked, axis=1)


def _block_sums(layers: Array, matrix: csr_array, screen: Screen, picks: Array) -> tuple[Sums, Array, Array]:
    values = screen(layers[0])
    sizes = sizes_of(values)
    return Sums.of(values, layers[1:], matrix, sizes), sizes, layers[:, picks]


def _trust(fit: Fit, sample: _Fitted, totals: _Fitted, levels: list[Grouping], sizes: Array, sampled: Array) -> Array:
    """Fit the sample and the totals again without their last rows, and forecast those."""
    rows, future = totals.panel.rows, totals.parameters.settings.future
    cut = rows - int(min(MOST_HELD_OUT * rows, max(ORIGINS * future, LEAST_HELD_OUT_ROWS)))
    if cut + future >= rows or not all(_can_fit(each, cut) for each in (sample, totals)):
        return np.full(len(levels), PRIOR_TRUST)
    origins = evenly(cut - 1, rows - future, ORIGINS)
    bottom, upper = (_held_out(fit, each, origins) for each in (sample, totals))
    actual = np.hstack([totals.panel.read(rows=slice(origin + 1, origin + 1 + future)) for origin in origins])

    # The sample stands for its share of each total.
    weights, is_member = zero_filled(np.abs(sizes)), ~np.isnan(sizes[sampled])
    matrices = [each.matrix[:, sampled].multiply(is_member).tocsr() for each in levels]
    shares = np.concatenate(
        [ratio(part @ weights[sampled], each.matrix @ weights) for part, each in zip(matrices, levels, strict=True)]
    )
    forecasts, readings = (by_level(shares[:, None] * each, levels) for each in (upper.means, actual))
    overlap = max(future / np.diff(origins).mean(), 1)
    return learned_trust(bottom, list(map(Level, matrices, forecasts)), readings, len(origins), overlap)


def _can_fit(fitted: _Fitted, rows: int) -> bool:
    try:
        make_plan(fitted.panel.between(0, rows), fitted.parameters.settings, _lender(fitted.parameters))
    except TsarError:  # too few rows
        return False
    return True


def _lender(parameters: Parameters) -> Parameters:
    """Baselines that were chosen by the held-out rows would flatter a model there, so they are searched again."""
    stats = replace(parameters.stats, chosen=np.full(parameters.stats.chosen.shape, np.nan))
    kernel = replace(parameters.kernel, directions=np.linalg.qr(parameters.kernel.directions)[0])
    return replace(parameters, stats=stats, kernel=kernel, smoother=None)


def _held_out(fit: Fit, fitted: _Fitted, origins: Array) -> Bottom:
    panel, parameters, are_totals = fitted
    earlier = fit(panel.between(0, int(origins[0]) + 1), parameters.settings, _lender(parameters), are_totals)
    everyone, steps = np.arange(len(panel.names)), parameters.settings.future
    forecasts = replayed(Forecaster(earlier), Inputs.of(panel), origins, everyone, steps, has_spread=True)
    return Bottom(*map(np.hstack, zip(*(Bottom.of(each.predictive) for each in forecasts), strict=True)))
