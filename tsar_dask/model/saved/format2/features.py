"""What the blend sees of a forecast: the candidates, their record, and the sizes of recent changes.

All is in units of a local scale, so that one network serves series of any size, and series that it never saw.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tsar_dask.core.arrays import Array, evenly
from tsar_dask.core.combination.context import Context
from tsar_dask.model.saved.format2.candidates import Cycle, History, mean
from tsar_dask.model.saved.format2.level_shifts import restated

MOST_DEVIATION = 30.0  # in local scales, which bounds the harm that one candidate can do
ABSENT = -30.0  # the logit of a candidate that has no forecast
# A candidate whose latest errors are this many times the best one's loses weight, by this power of the excess.
TOLERATED_ERROR, DISTRUST = 1.5, 4.0
USUAL_POWER = 0.25
MOST_TOLERANCE = 2.0
BACKTEST_STEPS = 8
FEW_READINGS = 3


@dataclass(frozen=True)
class Features:
    """The last axis runs over steps, and within them over cases."""

    features: Array  # (features, cells); the first is the horizon
    deviations: Array  # (candidates, cells) from the anchor; the first is the Gaussian process
    prior_logits: Array  # (candidates, cells)
    floor: Array
    anchor: Array  # in the series' units
    scale: Array  # in the series' units


def features_of(context: Context, floor: Array, cycles: Sequence[Cycle], horizon: int) -> Features:
    context = restated(context, cycles[0].rows)
    centre, unit = _centre_and_unit(context, cycles[0].rows)

    def reduced(values: Array, origin: Array | float = centre) -> Array:
        return np.ascontiguousarray(((values.T - origin) / unit).clip(-1e12, 1e12), dtype=np.float32)

    steps, baseline, error_scale = context.steps[0], reduced(context.baseline), reduced(context.error_scale, 0.0)
    sigma, level = reduced(context.sigma, 0.0), (centre / unit).astype(np.float32)
    history = History(reduced(context.values), reduced(context.past_baseline), level, cycles)
    rules = history.forecasts(history.rows, steps, baseline)
    candidates = np.stack(np.broadcast_arrays(reduced(context.process), *rules.values()))
    sizes = _sizes(history, horizon)
    reach, scale, far_scale = _local_scale(history, sizes, steps, horizon, sigma)

    absent = np.isnan(candidates)
    reversion = np.abs(reduced(context.process_level, 0.0) - history.residual_line.mean(history.rows, history.season))
    distrust = _distrust(history, horizon, far_scale * np.sqrt(sigma / far_scale).clip(1, MOST_TOLERANCE), reversion)
    prior_logits = np.where(absent, np.float32(ABSENT), -distrust[:, None])
    anchor = _middle(candidates[0], rules["baseline at moment"], rules["short profile at moment"])
    deviations = (candidates - anchor) / scale
    deviations[absent] = 0

    recent = history.values[-max(4 * history.season, 2 * horizon) :]
    magnitudes = [error_scale, np.abs(anchor + level), np.abs(deviations).mean(axis=0) * scale, *sizes.values()]
    features: list[Any] = [
        reach - 0.7,
        (steps[:, None] / horizon).astype(np.float32),
        2 * mean(np.where(np.isnan(recent), np.nan, recent == -level).astype(np.float32)),
        (1 - history.count / history.rows).astype(np.float32),
        np.arcsinh(reduced(context.events, 0.0) / scale),
        *(np.log(each / scale + 0.02).clip(max=6) for each in magnitudes),
    ]
    described = np.nan_to_num(np.stack([np.broadcast_to(each, scale.shape) for each in features]), copy=False)
    deviations = deviations.clip(-MOST_DEVIATION, MOST_DEVIATION)
    return Features(
        np.concatenate([described, np.arcsinh(deviations)]).reshape(len(described) + len(deviations), -1),
        deviations.reshape(len(deviations), -1),
        prior_logits.reshape(len(deviations), -1),
        ((reduced(floor) - anchor) / scale).ravel(),
        (centre + unit * anchor).ravel(),
        (unit * scale).ravel(),
    )


def _middle(first: Array, second: Array, third: Array) -> Array:
    """Take the median of three forecasts, so that no one of them can lead astray. Only the second is sure to exist."""
    first, third = (np.where(np.isnan(each), second, each) for each in (first, third))
    return np.maximum(np.minimum(first, second), np.minimum(np.maximum(first, second), third))


def _centre_and_unit(context: Context, season: int) -> tuple[Array, Array]:
    recent = context.values[:, -4 * season :].T
    centre = np.where(np.isnan(centre := mean(recent)), context.past_baseline[:, -1], centre)
    unit = np.fmax(mean(np.abs(recent - centre)), context.sigma)
    return centre, np.maximum(unit, 1e-13 * np.abs(centre) + 1e-30)


def _sizes(history: History, horizon: int) -> dict[str, Array]:
    """Measure how much values and residuals have been changing, over several lags and spans."""
    values, residuals, season, rows = history.values, history.residuals, history.season, history.rows
    span, lag = max(4 * season, 2 * horizon), _long_lag(history, horizon)
    return {
        "step": history.change(values, 1, span),
        "residual step": history.change(residuals, 1, span),
        "latest residual step": history.change(residuals, 1, history.moment),
        "recent residual step": history.change(residuals, 1, max(season, 4)),
        "usual residual step": history.change(residuals, 1, rows),
        "usual step": history.change(values, 1, rows),
        "usual stride": history.change(values, lag, rows),
        "stride": history.change(values, lag, span),
        "residual stride": history.change(residuals, lag, span),
        "usual residual stride": history.change(residuals, lag, rows),
        "season": history.change(values, season, span),
        "residual season": history.change(residuals, season, span),
        "long season": history.change(values, history.cycles[1].rows, span),
        "residual": mean(np.abs(residuals[-span:])),
        "value": mean(np.abs(values[-span:])),
    }


def _long_lag(history: History, horizon: int) -> int:
    return max(min(horizon, history.rows // 3), 2)


def _local_scale(
    history: History, sizes: dict[str, Array], steps: Array, horizon: int, fitted: Array
) -> tuple[Array, Array, Array]:
    """Return how far each step reaches, on a log scale that is 1 at the long lag; its scale; and that at the lag."""

    lag = _long_lag(history, horizon)

    def typical(name: str) -> Array:
        """Mostly by the latest rows, though a series that has been still of late may move again."""
        latest, usual = (np.fmin(sizes[f"{when}{name}"], sizes[f"{when}residual {name}"]) for when in ("", "usual "))
        return np.fmax(
            latest ** (1 - USUAL_POWER) * usual**USUAL_POWER, np.where(latest > 0, 0.02, 0.2).astype(np.float32) * usual
        )

    near, far = typical("step"), typical("stride")
    near = np.where(np.isnan(near) | (history.count < FEW_READINGS), fitted, near) + 1e-3 * fitted + 1e-6
    far = np.maximum(np.where(np.isnan(far), near * lag**0.5, far), near)  # a random walk, if nothing else is known
    reach = (np.log(steps[:, None] + 1 + history.age) / np.log(lag)).astype(np.float32)
    # Beyond the lag that was measured, errors grow a little even in a series that has shown no drift.
    scale = near * (far / near) ** np.minimum(reach, 1.3) * (1 + 0.1 * (history.age > 0) * np.minimum(reach, 2))
    return np.minimum(reach, 1.3), scale.astype(np.float32), far


def _distrust(history: History, horizon: int, scale: Array, reversion: Array) -> Array:
    """Replay each rule a few rows and a horizon ago, and mark down those that went badly wrong.

    This needs no training, so it holds for changes that the fit never saw. `reversion` is how far the Gaussian process
    now departs from the residuals' recent level; it is not replayed, but judged by the two rules that it lies between.
    """
    total: Array = np.zeros(1, dtype=np.float32)
    for back in (history.moment, max(_long_lag(history, horizon), history.moment + 1)):
        stop, steps = history.rows - back, evenly(0, back, BACKTEST_STEPS)
        rules = history.forecasts(stop, steps, history.baseline[stop + steps])
        misses = np.abs(np.stack(np.broadcast_arrays(*rules.values()), axis=1) - history.values[stop + steps, None])
        errors = dict(zip(rules, mean(misses), strict=True))
        process = np.fmin(errors["baseline"], errors["baseline at season"] + reversion)
        stacked = np.stack([process, *errors.values()])
        excess = stacked / (TOLERATED_ERROR * (np.fmin.reduce(stacked) + 0.5 * scale))
        total = total + DISTRUST * np.log(np.fmax(excess, 1))
    return np.minimum(total, 20)
