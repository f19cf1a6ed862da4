"""A model knows its holidays by name, and the package `holidays` respells names. Their dates stay."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches

import numpy as np

from tsar_dask.data.holidays import holiday_names
from tsar_dask.model.parameters import Parameters


def dates_of(parameters: Parameters) -> dict[str, list[str]]:
    """Return the dates of each holiday of a country within the fitted rows."""
    seasons, dates = parameters.seasons, defaultdict(list)
    if isinstance(seasons.holidays, str):
        first, last = seasons.wall(np.array([0, seasons.rows])).to_numpy().astype("M8[D]")
        days = np.arange(first, last + np.timedelta64(1, "D"))
        for day, name in zip(days.astype(str).tolist(), holiday_names(days, seasons.holidays), strict=True):
            if name:
                dates[name].append(day)
    return dict(dates)


def respelled(parameters: Parameters, saved_dates: Mapping[str, Sequence[str]]) -> Parameters:
    """Give the holidays today's names. A model that has no dates goes by the most similar name."""
    seasons, effects = parameters.seasons, parameters.effects
    known = [*(seasons.named_holidays or ()), *(effects.basis.holidays if effects else ())]
    known = [name for name in known if name not in seasons.found.dates]
    today = dates_of(parameters) if any(known) else {}
    free, new_names = {name: dates for name, dates in today.items() if name not in known}, {}
    for name in (name for name in dict.fromkeys(known) if name and name not in today):
        votes = Counter(other for other, dates in free.items() for day in dates if day in saved_dates.get(name, ()))
        if found := [other for other, _ in votes.most_common(1)] or get_close_matches(name, free, n=1):
            new_names[name] = found[0]
            del free[found[0]]
    if not new_names:
        return parameters
    if seasons.named_holidays:
        seasons = replace(seasons, named_holidays=[new_names.get(name, name) for name in seasons.named_holidays])
    if effects:
        names = tuple(new_names.get(name, name) for name in effects.basis.holidays)
        effects = replace(effects, basis=replace(effects.basis, holidays=names))
    return replace(parameters, seasons=seasons, effects=effects)
