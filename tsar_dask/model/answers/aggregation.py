"""Forecasts of sums of series, and joint paths. Both count the correlation between the series' errors."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.core.distribution.copula import Copula
from tsar_dask.core.distribution.quantiles import Distribution
from tsar_dask.data.names import NameParts, joined, split
from tsar_dask.data.options import Options
from tsar_dask.data.panel import find_series
from tsar_dask.errors import TsarError, listing, suggestion
from tsar_dask.model.forecasting.forecaster import Forecaster
from tsar_dask.model.forecasting.inference import Inference
from tsar_dask.model.settings import Count, Positive

Groups = Mapping[Any, Sequence[Any]] | str | Sequence[str]  # series by group, or parts of the series' names


class Draws(Options):
    n: Positive
    seed: Count | None


def refuse_predictors(series: Array, names: pd.Index, targets: Array) -> None:
    if len(predictors := series[~targets[series]]):
        raise TsarError(f"Predictors have no forecast: {listing(names[predictors])}. Choose other series.")


def members(groups: Groups, names: pd.Index, parts: NameParts, targets: Array) -> dict[Any, Array]:
    """Find each group's series among `names`. Groups by parts of the names take in only the `targets`."""
    if not isinstance(groups, Mapping):
        by_part = _by_parts([groups] if isinstance(groups, str) else list(groups), names, parts)
        return {group: each[targets[each]] for group, each in by_part.items() if targets[each].any()}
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


def totals(
    forecaster: Forecaster, inference: Inference, groups: Iterable[Array], copula: Copula, scores: Sequence[float]
) -> tuple[Array, Array]:
    """Return each group's mean, and its quantiles shaped (scores, groups, steps). The series must be in order."""
    means, quantiles = [], []
    for series in groups:
        parts = inference.take(np.searchsorted(inference.series, series))
        means.append(parts.mean.sum(axis=0))
        ends = (parts.bounded(np.array(end)).sum(axis=0) for end in (-np.inf, np.inf))
        quantiles.append(forecaster.total(parts, copula, scores).clip(*ends) if scores else parts.mean[:0])
    return np.stack(means), np.stack(quantiles, axis=1)


def paths(forecaster: Forecaster, inference: Inference, copula: Copula, draws: Draws) -> Array:
    """Draw paths, shaped (n, series, steps), from an inference at the forecaster's `path_scores`."""
    drawn = copula.draw(inference.series, inference.mean.shape[1], draws.n, np.random.default_rng(draws.seed))
    distribution = Distribution(tuple(forecaster.path_scores), forecaster.path_knots(inference))
    for scores in drawn:
        scores[:] = inference.bounded(distribution.transform(scores))
    return drawn
