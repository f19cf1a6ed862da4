"""Inputs for the parts of the combination."""

from dataclasses import replace

import numpy as np

from tsar_dask.core.combination.config import Config, Cycle
from tsar_dask.core.combination.context import Context
from tsar_dask.core.combination.features import FEATURES

CONFIG = Config(Cycle(6, 5), Cycle(18, 3), history=60, horizon=8, features=tuple(FEATURES))


def context_of(values, baseline=None, steps=8, **changes):
    """`values` are shaped (cases, rows), and `baseline` goes on for `steps` more. The process repeats the baseline."""
    values = np.atleast_2d(np.array(values, dtype=float))
    cases, rows = values.shape
    baseline = np.broadcast_to(0.0 if baseline is None else baseline, (cases, rows + steps))
    ahead, ones = baseline[:, rows:], np.ones((cases, steps))
    every_step = np.broadcast_to(np.arange(steps), ones.shape)
    return replace(
        Context(
            values,
            baseline[:, :rows],
            ones[:, 0],
            every_step,
            ahead,
            ahead,
            ones,
            0 * ones,
            ones,
            every_step,
            np.zeros(cases),
        ),
        **changes,
    )
