"""The totals that a model fits beside its series, and the readings that those are given."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, Selection, observed_mean, ratio, zero_filled
from tsar_dask.core.baselines.outliers import Fences
from tsar_dask.core.covariates.basis import FIRST_LABEL
from tsar_dask.data.panel import ArrayValues, Panel
from tsar_dask.model.answers.groups import Grouping, Groups, Keys
from tsar_dask.model.settings import GRAND_TOTAL

if TYPE_CHECKING:
    from scipy.sparse import csr_array

BOTTOM = "series"
# A level of more totals than this, and of small ones, is only added up: they would tell little and cost much.
MOST_TOTALS, LEAST_MEMBERS = 512, 32
RECENT_SHARE = 1 / 3  # of the fitted rows, which say how large a series is
LEAST_SEEN = 0.5  # of a total's size, without which it has a gap
TINY = 1e-100  # the size of a series of zeros, whose gaps still count where all are such


def levels_of(hierarchy: Iterable[Groups], keys: Keys, targets: Array) -> dict[str, Grouping]:
    """Return each level by its name, with the grand total first."""
    everyone = np.flatnonzero(targets)
    levels = {GRAND_TOTAL: Grouping(pd.Index([GRAND_TOTAL]), [everyone], len(targets))}
    for number, level in enumerate(hierarchy, 1):
        name = level if isinstance(level, str) else f"level {number}" if isinstance(level, dict) else "/".join(level)
        grouping = Grouping.of(level, keys, targets)
        if [len(each) for each in grouping.members] != [len(everyone)] or not isinstance(level, dict):
            levels[f"level {number}" if name in (GRAND_TOTAL, BOTTOM) else name] = grouping
    return levels


def fitted_levels(levels: dict[str, Grouping]) -> dict[str, Grouping]:
    """Return those that have forecasts of their own, from the finest up."""
    by_size = sorted(levels.items(), key=lambda level: -len(level[1].names))
    return {name: each for name, each in by_size if len(each.names) <= max(MOST_TOTALS, each.count // LEAST_MEMBERS)}


def total_names(levels: dict[str, Grouping]) -> pd.Index:
    return pd.Index([f"{level}={name}" for level, each in levels.items() for name in each.names])


def stacked(levels: Iterable[Grouping]) -> "csr_array":
    from scipy.sparse import vstack  # which a forecast of series does without

    return vstack([each.matrix for each in levels], format="csr")


class Screen(NamedTuple):
    """Makes gaps of the cells that must not move a total: absurd ones, and the zeros before a launch."""

    fences: Fences
    launches: Array  # among the rows that it is given

    def take(self, series: Selection) -> "Screen":
        return Screen(self.fences[series], self.launches[series])

    def __call__(self, values: Array) -> Array:
        is_early = (values == 0) & (np.arange(values.shape[1]) < self.launches[:, None])
        return np.where(np.isinf(values) | self.fences.absurd(values) | is_early, np.nan, values)


def sizes_of(values: Array) -> Array:
    """Return each series' recent mean. One without recent readings gets NaN, and is in no total's readings."""
    recent = values[:, int((1 - RECENT_SHARE) * values.shape[1]) :]
    return np.where(np.isnan(recent).all(axis=1), np.nan, observed_mean(recent))


class Sums(NamedTuple):
    """What some series add to the totals that they touch. Arrays end in (totals, rows)."""

    totals: Array
    added: Array  # the readings, the sizes of the gaps and their absolute values; each covariate, and then its weight
    words: Array  # the highest code of each covariate, or NaN

    @classmethod
    def of(cls, values: Array, covariates: Array, matrix: "csr_array", sizes: Array) -> Self:
        """The `matrix` has a column for each series of the screened `values`."""
        totals = np.flatnonzero(np.diff(matrix.indptr))
        matrix, is_member = matrix[totals], ~np.isnan(sizes)[:, None]
        sizes = zero_filled(sizes)[:, None]
        weights = (np.abs(sizes) + TINY) * is_member
        is_gap = np.isnan(values)
        added = [matrix @ each for each in (zero_filled(values) * is_member, sizes * is_gap, weights * is_gap)]
        words = np.full((len(covariates), len(totals), values.shape[1]), np.nan)
        for at, covariate in enumerate(covariates):
            is_number = np.abs(covariate) < FIRST_LABEL
            added += [matrix @ np.where(is_number, weights * covariate, 0.0), matrix @ (weights * is_number)]
            if (covariate >= FIRST_LABEL).any():
                words[at] = _highest(matrix, np.where(is_number, np.nan, covariate))
        return cls(totals, np.stack(added), words)


@dataclass(frozen=True)
class Summing:
    """Turns the series of a hierarchy into its totals."""

    matrix: "csr_array"  # (totals, series)
    never_negative: Array

    def layers(self, parts: Iterable[Sums], sizes: Array) -> Array:
        """Join sums that cover all series into the totals' readings and covariates.

        A gap must not look like a dip, so it counts as its series' size, in step with the members that have readings.
        A number is averaged by size. Of words that differ, any one stands for all.
        """
        added, words = _joined(parts, self.matrix.shape[0])
        readings, lacking, lacking_weight = added[:3]
        weight = (self.matrix @ zero_filled(np.abs(sizes) + TINY))[:, None]
        is_signed = (self.matrix @ ~self.never_negative > 0)[:, None]
        in_step = np.where(is_signed, 1.0, ratio(readings, weight - lacking_weight))
        values = np.where(lacking_weight < (1 - LEAST_SEEN) * weight, readings + in_step * lacking, np.nan)
        # Rounding must not make a flag that all members share differ between totals.
        numbers = ratio(added[3::2], added[4::2], np.nan).astype(np.float32)
        return np.concatenate([values[None], np.where(np.isnan(words), numbers, words)])


def in_memory(like: Panel, layers: Array, names: pd.Index) -> Panel:
    """Wrap layers of all rows of a panel."""
    covariates = dict(zip(like.covariates, map(ArrayValues, layers[1:]), strict=True))
    stored = {"values": ArrayValues(layers[0]), "places": np.arange(like.rows), "columns": None}
    return replace(like, names=names, covariates=covariates, **stored)  # type: ignore[arg-type]


def by_level(values: Array, levels: Sequence[Grouping]) -> list[Array]:
    return np.split(values, np.cumsum([len(each.names) for each in levels])[:-1])


def _highest(matrix: "csr_array", codes: Array) -> Array:
    """Most words hold for all series, which spares going through the members."""
    highest = np.fmax.reduce(codes, axis=0)
    if ((codes == highest) | np.isnan(highest)).all():
        return highest
    return np.fmax.reduceat(codes[matrix.indices], matrix.indptr[:-1])


def _joined(parts: Iterable[Sums], count: int) -> tuple[Array, Array]:
    added = words = np.empty(0)
    for part in parts:
        if not added.size:
            added = np.zeros((len(part.added), count, part.added.shape[2]))
            words = np.full((len(part.words), *added.shape[1:]), np.nan)
        added[:, part.totals] += part.added
        words[:, part.totals] = np.fmax(words[:, part.totals], part.words)
    return added, words
