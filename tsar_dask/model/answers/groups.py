"""The series that users put into groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.data.names import NameParts, joined, split
from tsar_dask.data.panel import find_series
from tsar_dask.errors import TsarError, listing, suggestion

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Groups = Mapping[Any, Sequence[Any]] | str | Sequence[str]  # series by group, or parts of the series' names


@dataclass(frozen=True)
class Grouping:
    names: pd.Index
    members: list[Array]
    count: int  # of all series

    @classmethod
    def of(cls, groups: Groups, names: pd.Index, parts: NameParts, targets: Array) -> Self:
        """Find each group's series among `names`. Groups by parts of the names take in only the `targets`."""
        by_group = _members(groups, names, parts, targets)
        return cls(pd.Index(list(by_group), tupleize_cols=False), list(by_group.values()), len(names))

    @property
    def series(self) -> Array:
        """Those that are in any group, in order."""
        return np.unique(np.concatenate(self.members))

    @cached_property
    def matrix(self) -> "csr_array":
        """Shaped (groups, series), with a 1 for each member."""
        from scipy.sparse import csr_array  # which a forecast of series does without

        series = np.concatenate(self.members)
        ends = np.cumsum([0, *map(len, self.members)])
        return csr_array((np.ones(len(series)), series, ends), (len(self.members), self.count))

    def sums(self, values: Array) -> Array:
        """Add up values shaped (series, rows). A gap in a member is a gap in its total."""
        return self.matrix @ values


def refuse_predictors(series: Array, names: pd.Index, targets: Array) -> None:
    if len(predictors := series[~targets[series]]):
        raise TsarError(f"Predictors have no forecast: {listing(names[predictors])}. Choose other series.")


def _members(groups: Groups, names: pd.Index, parts: NameParts, targets: Array) -> dict[Any, Array]:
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
