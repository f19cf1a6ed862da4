"""Days on which a panel departs from its weeks in the same way, year after year. Arrays are shaped (series, days)."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean, ratio, zero_filled

NEARBY_WEEKS = (-3, -2, -1, 1, 2, 3)
FARTHEST = 5.0  # in standard deviations, so that one year's accident is not enough
LEAST_SCORE = 10.0  # for one series, about a mean that lies four standard errors from 0
ROUTINE = 1.5  # the size of the anomalies on days that stand out every month, beside that of others
REACH = 2  # days around a date, which its own effects cover
MOST_DATES = 12
CONTROL_SHIFTS = (-87, -38, 23, 52, 109, 137)  # in days, from one year to the next
CLEAR_SCORE, LEAST_FOLLOWERS = 5.0, 0.1  # in standard errors, and as a share of the series


def found_dates(values: Array, rules: Mapping[str, Array], routines: Sequence[Array], taken: Array) -> list[str]:
    """Pick among `rules`, which list their days. `routines` label the days by the month or the fortnight.

    `taken` marks the days that are holidays already.
    """
    sizes = np.sqrt(observed_mean(_anomalies(values).T ** 2))
    if not sizes.any():
        return []
    is_left = (sizes > 0) & ~np.isin(np.arange(len(sizes)), _around(np.flatnonzero(taken)))
    is_left &= ~np.any([_is_routine(sizes, labels) for labels in routines], axis=0)
    anomalies = zero_filled(_anomalies(np.where(is_left, values, np.nan)))
    # What two days agree by chance includes the weather that all series share.
    by_chance = [np.sum(anomalies * np.roll(anomalies, lag, axis=1), axis=0) for lag in (45, 100, 200)]
    products = _Products(anomalies, float(np.sqrt(np.mean(np.square(by_chance)))))
    found = _picked(products, rules, is_left)
    if not found:
        return []

    # Spikes agree by chance too. Rules whose years are out of step show how often, and how well.
    controls = [_picked(products, _out_of_step(rules, shift, len(sizes)), is_left) for shift in CONTROL_SHIFTS]
    scores = [score for each in controls for score in each.values()]
    are_many = len(found) > 1 + 2 * len(scores) / len(controls)
    return [name for name, score in found.items() if are_many or score > max(scores, default=0)]


class _Products(NamedTuple):
    anomalies: Array
    chance: float  # the usual size of two days' product

    def score(self, days: Array) -> float:
        """Add up the products of all pairs of days, in standard errors."""
        seen = self.anomalies[:, days]
        agreement = (np.square(seen.sum(axis=1)).sum() - np.square(seen).sum()) / 2
        error = self.chance * (len(days) * (len(days) - 1) / 2) ** 0.5
        return float(agreement / error) if error else 0.0


def _picked(products: _Products, rules: Mapping[str, Array], is_left: Array) -> dict[str, float]:
    """Take the best rule, and go on without its days and those around them."""
    found: dict[str, float] = {}
    is_left, hopeful = is_left.copy(), list(rules)
    while len(found) < MOST_DATES:
        scores = {name: products.score(rules[name][is_left[rules[name]]]) for name in hopeful}
        if not (hopeful := [name for name, score in scores.items() if score > LEAST_SCORE]):
            break
        best = max(hopeful, key=scores.__getitem__)
        found[best] = scores[best]
        is_left[_around(rules[best]).clip(0, len(is_left) - 1)] = False
    return found


def _out_of_step(rules: Mapping[str, Array], shift: int, total: int) -> dict[str, Array]:
    return {name: (days + shift * np.arange(len(days))) % total for name, days in rules.items()}


def follows(values: Array, line: Array, year: int) -> bool:
    """Tell whether the series' average, or many of them, move with a line. Seasons and drift are differenced away."""
    changes, moves = (np.diff(each[..., year:] - each[..., :-year]) for each in (values, line))
    changes = ratio(changes, np.sqrt(observed_mean(changes**2))[:, None], np.nan)
    average = np.where(np.isnan(changes).all(axis=0), np.nan, observed_mean(changes.T))
    changes = np.vstack([average, changes])
    is_seen, changes = ~np.isnan(changes), zero_filled(changes)
    explained = ratio((changes @ moves) ** 2, is_seen @ moves**2)
    left = np.square(changes).sum(axis=1) - explained
    is_clear = explained * (is_seen.sum(axis=1) - 4) > CLEAR_SCORE**2 * left.clip(1e-12)
    return bool(is_clear[0] or is_clear[1:].mean() >= LEAST_FOLLOWERS)


def _anomalies(values: Array) -> Array:
    """Compare each day with the median of its weekday in the weeks around it."""
    reach, days = 7 * NEARBY_WEEKS[-1], values.shape[1]
    padded = np.pad(values, ((0, 0), (reach, reach)), constant_values=np.nan)
    nearby = np.sort(np.stack([padded[:, reach + 7 * weeks :][:, :days] for weeks in NEARBY_WEEKS], axis=-1))
    count = np.count_nonzero(~np.isnan(nearby), axis=-1, keepdims=True)
    middle = np.take_along_axis(nearby, np.concatenate([(count - 1).clip(0) // 2, count // 2], axis=-1), axis=-1)
    anomalies = values - middle.mean(axis=-1)
    anomalies -= observed_mean(anomalies)[:, None]
    deviations = (np.pi / 2) ** 0.5 * observed_mean(np.abs(anomalies))[:, None]
    is_moving = deviations > 1e-9 * observed_mean(np.abs(values))[:, None]
    return ratio(anomalies, deviations * is_moving, np.nan).clip(-FARTHEST, FARTHEST)


def _is_routine(sizes: Array, labels: Array) -> Array:
    usual = np.quantile(sizes[sizes > 0], 0.75)
    return np.isin(labels, [each for each in np.unique(labels) if np.median(sizes[labels == each]) > ROUTINE * usual])


def _around(days: Array) -> Array:
    return (days[:, None] + np.arange(-REACH, REACH + 1)).ravel()
