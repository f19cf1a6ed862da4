"""What each guard of the combination is worth: the board's tasks again, with one of them switched off at a time."""

from collections.abc import Iterator
from dataclasses import fields, replace
from functools import cache
from math import inf
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from scipy.stats import gmean

from benchmarks.board import board_panel, board_tasks, relative_scores
from tsar_dask import Model, tsar
from tsar_dask.core.combination.config import Config, Training
from tsar_dask.core.combination.rolling_origin import Examples
from tsar_dask.core.combination.training import trained
from tsar_dask.core.process_settings import one_blas_thread, reused_memory
from tsar_dask.model.saved.loading import parameters_of
from tsar_dask.pipeline import combination

TRAINING = Training(batch=512)  # half the default's, for half the time
REMOVALS = {
    "nothing": {},
    "the network": {"steps": 1},
    "the offset": {"offset_unit": 0.0},
    "the latest record": {"sharpness": (sum(Config.sharpness), 0.0)},
    "least_error": {"least_error": 1e-3},
    "record_shrinkage": {"record_shrinkage": 0.0},
    "distance_weight": {"distance_weight": 0.0},
    "level shifts": {"shift_gap": inf},
    "odd_size": {"odd_size": inf},
    "most_gain": {"most_gain": 1e9},
    "seasonal_power": {"seasonal_power": 0.0},
    "size_range": {"size_range": (1e-9, 1e9)},
    "risk_power": {"risk_power": 0.0},
    "prior_tails": {"prior_tails": 0.0},
    "farthest_outcome": {"farthest_outcome": 1e9},
    "usual_width": {"usual_width": inf},
    "mean_weight": {"mean_weight": 0.0},
    "mean_size_range": {"mean_size_range": (1.0, 1.0)},
    "huber_limit": {"huber_limit": inf},
    "all ridges": dict.fromkeys(["bias_ridge", "direct_ridge", "hidden_ridge", "gap_ridge"], 0.0),
    "the outputs' own ridges": {"offset_ridge": 1.0, "shape_ridge": 1.0},
    "regime_seasons": {"regime_seasons": 0.0},
    "caution": {"caution": 0.0},
    "widening": {"widening": 0.0},
}


def ablated(data: pd.DataFrame, future: int) -> Iterator[Model]:
    """Fit once, and learn the combination again for each removal."""
    with mock.patch.object(combination, "_forecasts", wraps=combination._forecasts) as forecasts:
        fitted = parameters_of(tsar(data, future=future))
    cycles = fitted.seasons.cycles
    folds = sorted((call.args for call in forecasts.call_args_list), key=lambda each: each[-1].origins.start)

    @cache
    def examples(config: Config, farthest_outcome: float) -> list:
        training = replace(TRAINING, farthest_outcome=farthest_outcome)
        return [combination._forecasts(*fold, config, training) for fold in folds]

    for removal in REMOVALS.values():
        config, training = (
            replace(each, **{field.name: removal[field.name] for field in fields(each) if field.name in removal})
            for each in (fitted.combination.config, TRAINING)
        )
        with one_blas_thread, reused_memory:
            joined = Examples.join([each for part in examples(config, training.farthest_outcome) for each in part])
            learned = trained(joined, config, training, cycles[0].periods if cycles else (1,)).combination
        yield Model(replace(fitted, combination=learned))


def on_board(panels: Path) -> None:
    scores = []
    for task in board_tasks(panels).values():
        data, starts = board_panel(panels, task)
        models = ablated(data.iloc[: starts.start], task["horizon"])
        scores.append([relative_scores(model, data, starts, task) for model in models])
    losses, covers = np.split(np.array(scores), [2], axis=2)
    ratios = losses / losses[:, :1]
    changes = 100 * (np.column_stack([gmean(ratios), ratios.max(axis=(0, 2))]) - 1)
    table = pd.DataFrame(changes, list(REMOVALS), ["MASE, %", "CRPS, %", "worst task, %"])
    print(table.assign(**{"points from 80": np.abs(covers - 80).mean(axis=0)}).round(2).to_string())
