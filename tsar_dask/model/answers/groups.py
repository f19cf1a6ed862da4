"""The series that users put into groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.data.attributes import NONE
from tsar_dask.data.names import NameParts, joined, split
from tsar_dask.data.panel import find_series, match
from tsar_dask.errors import TsarError, listing, suggestion

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Groups = Mapping[Any, Sequence[Any]] | str | Sequence[str]  # series by group, or parts of names and attributes


@dataclass(frozen=True)
class Keys:
    """What some series can be grouped by."""

    names: pd.Index
    parts: NameParts
    attributes: Mapping[str, Array]  # as text

    @cached_property
    def table(self) -> pd.DataFrame:
        names = self.names
        parts = names.to_frame(index=False) if isinstance(names, pd.MultiIndex) else None
        if parts is None:
            parts = split(names, self.parts) if self.parts else pd.DataFrame(index=range(len(names)))
        return parts.assign(**{name: texts for name, texts in self.attributes.items() if name not in parts})

    def of_series(self, names: pd.Index) -> "Keys":
        places = match(names, self.names)
        attributes = {name: np.where(places < 0, NONE, texts[places]) for name, texts in self.attributes.items()}
        return Keys(names, self.parts, attributes)


@dataclass(frozen=True)
class Grouping:
    names: pd.Index
    members: list[Array]
    count: int  # of all series

    @classmethod
    def of(cls, groups: Groups, keys: Keys, targets: Array) -> Self:
        """Find each group's series. Groups by parts of the names or by attributes take in only the `targets`."""
        by_group = _listed(groups, keys.names) if isinstance(groups, Mapping) else _by_keys(groups, keys, targets)
        refuse_predictors(np.concatenate(list(by_group.values())), keys.names, targets)
        return cls(pd.Index(list(by_group), tupleize_cols=False), list(by_group.values()), len(keys.names))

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


def _listed(groups: Mapping[Any, Sequence[Any]], names: pd.Index) -> dict[Any, Array]:
    listed = {group: [series] if isinstance(series, str) else list(series) for group, series in groups.items()}
    if not listed or (empty := [group for group, series in listed.items() if not series]):
        raise TsarError(f"groups has nothing to add up{f' in {listing(empty)}' if listed else ''}. Name some series.")
    # One look-up for all groups, since each costs as much as the panel is wide.
    found = find_series((name for series in listed.values() for name in series), names, "groups")
    by_group = dict(zip(listed, np.split(found, np.cumsum([len(each) for each in listed.values()])[:-1]), strict=True))
    if twice := [group for group, series in by_group.items() if len(np.unique(series)) < len(series)]:
        raise TsarError(f"A series is named twice in the group {listing(twice)}. Name it once.")
    return by_group


def _by_keys(groups: str | Sequence[str], keys: Keys, targets: Array) -> dict[Any, Array]:
    chosen, table = [groups] if isinstance(groups, str) else list(groups), keys.table
    if not chosen or (unknown := [key for key in chosen if key not in table]):
        if chosen and table.shape[1]:
            cure = suggestion(unknown[0], table)
        else:
            cure = 'Fit with it among the attributes, or give series by group, as {"all": ["a", "b"]}.'
        raise TsarError(f"The series' names have no part {listing(chosen and unknown)}, nor is it an attribute. {cure}")
    by_key = table.groupby(chosen if len(chosen) > 1 else chosen[0], sort=False).indices
    by_group = {joined(key) if len(chosen) > 1 else key: series[targets[series]] for key, series in by_key.items()}
    return {group: series for group, series in by_group.items() if len(series)}
