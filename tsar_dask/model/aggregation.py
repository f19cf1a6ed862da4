"""Forecasts of sums of series, and joint paths. Both count the correlation between the series' errors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, ratio
from tsar_dask.core.combination.combination import interpolation
from tsar_dask.core.combination.network import KNOTS
from tsar_dask.core.distribution.copula import Copula
from tsar_dask.data.names import NameParts, joined, split
from tsar_dask.data.options import Options
from tsar_dask.data.panel import find_series
from tsar_dask.errors import TsarError, listing, suggestion
from tsar_dask.model.predictor import Inference
from tsar_dask.model.settings import Count, Positive

Groups = Mapping[Any, Sequence[Any]] | str | Sequence[str]  # series by group, or parts of the series' names
# Paths are read off this many quantiles of each cell, among which are all at which a model's quantiles bend.
PATH_SCORES = np.unique(
    np.r_[KNOTS, -2.326, -1.645, -1.036, -0.674, -0.253, 0.253, 0.674, 1.036, 1.645, 2.326]
).tolist()


class Draws(Options):
    n: Positive
    seed: Count | None


def members(groups: Groups, names: pd.Index, parts: NameParts) -> dict[Any, Array]:
    """Find each group's series among `names`."""
    if not isinstance(groups, Mapping):
        return _by_parts([groups] if isinstance(groups, str) else list(groups), names, parts)
    listed = {group: [series] if isinstance(series, str) else list(series) for group, series in groups.items()}
    if not listed or (empty := [group for group, series in listed.items() if not series]):
        raise TsarError(f"groups has nothing to add up{f' in {listing(empty)}' if listed else ''}. Name some series.")
    # One look-up for all groups, since each costs as much as the panel is wide.
    found = find_series((name for series in listed.values() for name in series), names, "groups")
    by_group = dict(zip(listed, np.split(found, np.cumsum([len(each) for each in listed.values()])[:-1]), strict=True))
    if twice := [group for group, series in by_group.items() if len(np.unique(series)) < len(series)]:
        raise TsarError(f"A series is named twice in the group {listing(twice)}. Name it once.")
    return by_group


def _by_parts(chosen: list[str], names: pd.Index, parts: NameParts) -> dict[Any, Array]:
    table = names.to_frame(index=False) if isinstance(names, pd.MultiIndex) else split(names, parts)
    if not chosen or any(part not in table for part in chosen):
        cure = (
            suggestion(chosen[0], table)
            if chosen and table.shape[1]
            else 'Give series by group, as {"all": ["a", "b"]}.'
        )
        raise TsarError(
            f"The series' names have no part {listing(part for part in chosen if part not in table)}. {cure}"
        )
    by_key = table.groupby(chosen if len(chosen) > 1 else chosen[0], sort=False).indices
    return {joined(key) if len(chosen) > 1 else key: series for key, series in by_key.items()}


def total(inference: Inference, errors: Copula, scores: Sequence[float]) -> tuple[Array, Array]:
    """Return a sum's mean, and its quantiles at `scores`. `inference` has those, and then the KNOTS."""
    mean = inference.mean.sum(axis=0)
    if not len(scores):
        return mean, np.zeros((0, len(mean)))
    quantiles, knots = np.split(inference.quantiles, [len(scores)])
    deviations = _standard_deviations(knots)
    deviation = errors.deviation_of_sum(inference.series, deviations)
    # Errors that move as one add their quantiles, skew and all. The more they cancel, the more Gaussian is their sum.
    together = ratio(deviation, deviations.sum(axis=0), otherwise=1.0)
    in_step = together * (np.sum(quantiles, axis=1) - mean)
    mixed = mean + together * in_step + (1 - together) * np.outer(scores, deviation)
    return mean, mixed.clip(*(inference.bounded(np.array(end)).sum(axis=0) for end in (-np.inf, np.inf)))


def _standard_deviations(knots: Array) -> Array:
    """Integrate over all quantiles, since a sum's spread feels the tails that lie beyond a series' own intervals."""
    points, weights = np.polynomial.hermite_e.hermegauss(20)
    values, weights = interpolation(points.tolist(), KNOTS), weights / weights.sum()
    values -= weights @ values
    products = np.tensordot((values.T * weights) @ values, centred := knots - knots[len(knots) // 2], axes=1)
    return np.sqrt(np.sum(products * centred, axis=0).clip(0))


def paths(inference: Inference, errors: Copula, count: int, rng: np.random.Generator) -> Array:
    """Draw paths, shaped (count, series, steps), from an inference at PATH_SCORES."""
    drawn, knots = errors.draw(inference.series, inference.mean.shape[1], count, rng), np.array(PATH_SCORES)
    quantiles = inference.unbounded.swapaxes(0, 1)
    for scores in drawn:
        left = (np.searchsorted(knots, scores) - 1).clip(0, len(knots) - 2)
        below, above = (np.take_along_axis(quantiles, at[None], axis=0)[0] for at in (left, left + 1))
        scores[:] = inference.bounded(below + (above - below) * (scores - knots[left]) / np.diff(knots)[left])
    return drawn
