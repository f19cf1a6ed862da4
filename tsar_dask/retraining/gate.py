"""What a feed and a candidate must pass before a new version becomes current."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, has_variation
from tsar_dask.data.panel import Panel, match
from tsar_dask.errors import TsarError
from tsar_dask.evaluation.origins import spread_origins
from tsar_dask.evaluation.replays import BY_SERIES_AND_HORIZON, Replay, Scoring, evaluate, usual_season
from tsar_dask.evaluation.scorer import figures, pooled
from tsar_dask.model.answers.wanted import Wanted
from tsar_dask.model.finite import NotFinite
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.parameters import Parameters
from tsar_dask.monitoring.feed import is_dead
from tsar_dask.pipeline.engine import Engine
from tsar_dask.retraining.job import Gate

ORIGINS = 24
FROZEN_SHARE, LEAST_FROZEN_ROWS = 0.9, 12
COMPARED = {"ratio_to_current": "error", "interval_ratio_to_current": "pinball loss of the intervals"}


class Refusal(NamedTuple):
    status: str
    reason: str


@dataclass(frozen=True)
class Verdict:
    sums: pd.DataFrame  # of the candidate's errors, by series and horizon
    errors: dict[str, float | None]  # scaled MSE on the gate's rows, by forecaster
    refusal: Refusal | None
    origins: Array


def gate_rows(gate: Gate, rows: int, future: int) -> int:
    """Count the latest rows, which are kept from the candidate so that they can judge it."""
    return gate.rows or max(future, min(7 * future, rows // 10))


def check_feed(
    panel: Panel, end: int, new_rows: int, gate: Gate, current: Parameters | None, future: int
) -> Refusal | None:
    """Look at the rows before `end`: at those of the gate, and at the `new_rows` since the last version."""
    recent = panel.read(rows=slice(max(end - gate_rows(gate, end, future), 0), end))
    observed = np.isfinite(recent)
    usual = current.stats.observed.mean() / current.seasons.rows if current else 0.0
    # A full day after an outage or a closure is no empty feed.
    latest = (new_rows, min(new_rows, panel.grid.day_rows)) if new_rows > 0 else ()
    share = min(observed.mean(), max((observed[:, -rows:].mean() for rows in latest), default=1.0))
    if share == 0 or share < gate.min_observed * usual:
        reason = f"The feed is mostly empty: only {share:.0%} of its latest cells hold a value."
        cure = f"Its rows end at {panel.grid.time(end - 1)}; if that is mistyped, use `tsar-dask trim --after`."
        if_real = "lower min_observed in the job's [gate]" if share else "the job goes on once readings follow"
        return Refusal("empty", f"{reason} {cure} If the gaps are real, {if_real}.")
    last = panel.grid.time(end - 1 - int(np.flip(observed.any(axis=0)).argmax()))
    if gate.max_age and panel.grid.counting:
        raise TsarError("max_age needs times that are dates. Drop it from the job.")
    if gate.max_age and pd.Timestamp.now(last.tz) - last > pd.Timedelta(gate.max_age):
        return Refusal("stale", f"The feed is stale: its last value is from {last}, more than {gate.max_age} ago.")
    if current and _is_frozen(recent, panel, current) and is_dead(panel, end, current):
        reason = "The feed is stale: most series repeat one value in their latest rows, for longer than they ever have."
        cure = "If that is real, as in a first closed season, forecast with `tsar-dask predict` until they move again."
        return Refusal("stale", f"{reason} {cure}")
    return None


def _is_frozen(recent: Array, panel: Panel, current: Parameters) -> bool:
    """With nothing that moves in the gate's rows, no candidate could be judged."""
    columns = match(current.names, panel.names)
    lively = recent[columns[(columns >= 0) & (current.stats.spread > 0)]]
    lively = lively[np.isfinite(lively).sum(axis=1) >= LEAST_FROZEN_ROWS]
    return len(lively) > 0 and float(np.mean(~has_variation(lively))) >= FROZEN_SHARE


def judge(
    engine: Engine,
    panel: Panel,
    end: int,
    candidate: Parameters,
    current: Parameters | None,
    gate: Gate,
    levels: list[float],
) -> Verdict:
    """Score both models on the rows before `end` that neither was fitted on."""
    new, old = Inputs.lined_up(candidate, panel), _lined_up(current, panel)
    first = max(new.first_unseen_origin(candidate), old.first_unseen_origin(current) if current and old else 0)
    comparable = first < end - 1
    first = first if comparable else new.first_unseen_origin(candidate)
    origins = spread_origins(first, end, candidate.settings.future, ORIGINS)

    def scored(model: Parameters, inputs: Inputs) -> pd.DataFrame:
        replay = Replay(Wanted.parse(levels or [80]), model.settings.future, usual_season(panel.grid))
        no_units = np.zeros(len(model.names))  # nothing here uses MASE
        scoring = Scoring(BY_SERIES_AND_HORIZON, no_units, model.stats.spread, for_gate=True)
        return evaluate(engine, model, inputs, origins, replay, scoring)

    sums = scored(candidate, new)
    overall = {name: table["scaled_mse"].item() for name, table in figures(pooled(sums, [])).items()}
    errors = {name: None if np.isnan(error) else error for name, error in overall.items()}
    refusal = None
    if not comparable:
        refusal = Refusal("kept", "There are no rows yet that the current model was not fitted on, to compare them by.")
    elif current and old:
        try:
            current_sums = scored(current, old)
        except NotFinite:  # any forecast is better than none
            return Verdict(sums, errors, None, origins)
        ratios = _loss_ratios(sums, current_sums, match(current.names, candidate.names), current.stats.spread)
        for (key, loss), ratio in zip(COMPARED.items(), ratios, strict=True):
            errors[key] = ratio if np.isfinite(ratio) else None
            if not ratio <= 1 + gate.tolerance and not refusal:
                reason = (
                    f"The candidate has {ratio:.3g} times the current {loss}; the tolerance is {gate.tolerance:.0%}."
                )
                refusal = Refusal("kept", reason)
    return Verdict(sums, errors, refusal, origins)


def _lined_up(current: Parameters | None, panel: Panel) -> Inputs | None:
    try:
        return Inputs.lined_up(current, panel) if current else None
    except TsarError as error:
        raise TsarError(f"The source no longer fits the registry's model. {error} Or start a new registry.") from None


def _loss_ratios(candidate_sums: pd.DataFrame, current_sums: pd.DataFrame, series: Array, spread: Array) -> list[float]:
    """Compare squared errors and pinball losses, on the series and horizons that both forecast, in the same units."""
    shared = np.flatnonzero((series >= 0) & (spread > 0))
    steps = min(candidate_sums.index.levshape[1], current_sums.index.levshape[1])

    def both(measure: str) -> tuple[Array, Array]:
        new, old = (sums[measure].to_numpy().reshape(sums.index.levshape) for sums in (candidate_sums, current_sums))
        return new[series[shared], :steps], old[shared, :steps]

    is_comparable = np.equal(*both("usual_count"))
    rounding = 1e-12 * max(current_sums["count"].sum(), 1)  # errors below it count as equal
    ratios = []
    for measure, power in (("usual_squared", 2), ("usual_pinball", 1)):
        weights = is_comparable / spread[shared, None] ** power
        new_loss, old_loss = (np.sum(weights * losses) + rounding ** (power / 2) for losses in both(measure))
        ratios.append(float(new_loss / old_loss))
    return ratios
