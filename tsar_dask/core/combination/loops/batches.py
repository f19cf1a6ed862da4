"""Driving the loops, a batch of cases at a time, so that all that they make stays in the cache."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from tsar_dask.core.arrays import Array, spans
from tsar_dask.core.combination.config import Config
from tsar_dask.core.combination.context import Context
from tsar_dask.core.combination.features import CHANGES, Cells
from tsar_dask.core.combination.history import in_todays_terms
from tsar_dask.core.combination.loops import candidates, cells, lines
from tsar_dask.core.combination.loops.track_record import Replays, replayed
from tsar_dask.core.combination.network import Network, prior_log_gaps, shape_basis
from tsar_dask.core.combination.track_record import replayed_leads, replayed_rows
from tsar_dask.core.compiling import is_ready

CELLS_AT_ONCE, MOST_CASES = 1500, 128
FEATURES = (*cells.NAMES, *CHANGES)


def knows(config: Config) -> bool:
    has_names = set(config.candidates) <= set(candidates.NAMES) and set(config.features) <= set(FEATURES)
    terms = max(config.median_rows, config.short.repeats, config.long.repeats)
    return has_names and terms <= candidates.MOST_MEDIAN_TERMS


def are_ready() -> bool:
    return is_ready(cells.weighed)  # the last of those that a fit compiles


def batches(context: Context, config: Config) -> Iterator[Cells]:
    lengths, replays, weighing = _constants(config)
    count, steps = context.steps.shape
    for part in spans(count, min(-(-CELLS_AT_ONCE // steps), MOST_CASES)):
        values, baseline, sigma, ahead = (
            np.require(each[part], float, ["C", "W"])
            for each in (context.values, context.past_baseline, context.sigma, context.baseline)
        )
        history, firsts, ages, is_shifted = lines.aligned(values, baseline, config.span, config.shift_gap)
        gains, leads = np.ones(len(ages)), np.ascontiguousarray(context.steps[part] + 1 + ages[:, None])
        if len(some := np.flatnonzero(is_shifted)):
            readings_of_some = history[0, some].T
            gains[some], is_shifted[some] = in_todays_terms(readings_of_some, history[1, some].T, firsts[some], config)
            history[0, some] = readings_of_some.T
        forecasts, record, facts = replayed(history, firsts, gains, is_shifted, sigma, leads, ahead, lengths, replays)
        given = np.empty((cells.UNIT_GAIN + 1, *leads.shape))
        given[cells.LEAD], given[cells.SIGMA], given[cells.UNIT_GAIN] = leads, sigma[:, None], gains[:, None]
        given[cells.PROCESS : cells.SIGMA] = [
            each[part] for each in (context.process, context.error_scale, context.events, context.gain)
        ]
        yield Cells(
            *cells.weighed(forecasts, record, facts.repeat(steps, axis=1), given.reshape(len(given), -1), weighing)
        )


def layers_of(network: Network, config: Config) -> cells.Layers:
    constants = (network.gap_bias + prior_log_gaps(config), np.ones_like(network.gap_bias))
    return cells.Layers(
        np.array(network.hidden, order="C"),
        network.hidden_bias[:, 0].copy(),
        np.array([config.features.index(name) for name in config.direct_features], np.int64),
        np.hstack([network.output, network.direct, network.bias]),
        np.hstack([shape_basis(config.knots)[0], *constants]),
        config.offset_unit,
        config.risk_power,
    )


def forecasts(context: Context, config: Config, layers: cells.Layers) -> tuple[Array, Array]:
    """Return the quantiles, shaped (knots, cells), and the weight of the process."""
    quantiles = np.empty((len(config.knots), context.steps.size))
    weights = np.empty(context.steps.size)
    part = slice(0, 0)
    for batch in batches(context, config):
        part = slice(part.stop, part.stop + len(batch.scale))
        quantiles[:, part], weights[part] = cells.passed(
            batch.features, batch.deviations, batch.prior_logits, batch.anchor, batch.scale, layers
        )
    return quantiles, weights


@lru_cache(maxsize=8)
def _constants(config: Config) -> tuple[candidates.Spans, Replays, cells.Weighing]:
    cycles = (*config.short, *config.long, config.moment, config.span)
    lengths = candidates.Spans(config.history, *cycles, config.median_rows, float(config.most_gain))
    ladder = replayed_leads(config)
    targets, counts = np.zeros((len(ladder), 4, config.replays), np.int64), np.zeros(len(ladder), np.int64)
    for rung, lead in enumerate(ladder.tolist()):
        counts[rung] = len(rows := replayed_rows(config, lead))
        for target, row in enumerate(rows.tolist()):
            candidates.aim.py_func(targets[rung], target, row - lead, lead, lengths)  # type: ignore[attr-defined]
    measured = (change(config) for change in CHANGES.values())
    replays = Replays(
        chosen=np.array([candidates.NAMES.index(name) for name in config.candidates]),
        targets=targets,
        counts=counts,
        recency=0.5 ** (np.arange(config.replays) / config.latest_half_life),
        least_error=config.least_error,
        naive=config.candidates.index("naive"),
        chances=float(config.record_shrinkage) * ladder.clip(max=config.horizon),
        changes=np.array(
            [(lines.RESIDUALS if each.of_residuals else lines.VALUES, each.lag, each.span) for each in measured]
        ),
        measured_rows=config.measured_rows,
        level_rows=config.recent_rows,
    )
    chosen = np.array([FEATURES.index(name) for name in config.features])
    return lengths, replays, cells.Weighing(chosen, *(getattr(config, name) for name in cells.Weighing._fields[1:]))
