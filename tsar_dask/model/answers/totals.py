"""The totals of groups, added up as their series' forecasts come in."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array, spans
from tsar_dask.core.distribution.copula import Copula
from tsar_dask.core.distribution.predictive import Predictive
from tsar_dask.core.distribution.quantiles import KNOTS
from tsar_dask.core.distribution.sums import PartialSum, Summands
from tsar_dask.model.answers.groups import Grouping
from tsar_dask.model.finite import require_finite
from tsar_dask.model.forecasting.inference import Forecast

BLOCK = 512  # series that are added up at once: a part of a large group, or several small groups
HELD_COPIES, BLOCK_COPIES, GROUP_COPIES = 2, 4, 3  # of the quantiles of a series or a total


class _Block(NamedTuple):
    group: int
    series: Array  # in order
    is_last: bool  # of its group


class _Piece(NamedTuple):
    series: Array  # in order
    summands: Summands


class Totals(NamedTuple):
    predictive: Predictive
    absent: Array  # (groups, steps): where all members are


def totals(pieces: Iterable[Forecast], grouping: Grouping, copula: Copula | None) -> Totals:
    """The pieces hold all of the groups' series, in order. Without a `copula`, only their means are added up."""
    matrix = grouping.matrix.tocsc()
    absent_members: Array | int = 0

    def present() -> Iterator[Forecast]:
        nonlocal absent_members
        for each in pieces:
            if each.absent.any():
                absent_members = absent_members + matrix[:, each.series] @ each.absent
            yield replace(each, predictive=each.predictive.fixed(each.absent, 0.0))

    if copula is None:
        total = Predictive.point(reduce(np.add, (matrix[:, each.series] @ each.predictive.mean for each in present())))
    else:
        total = _distributions(present(), grouping.members, copula)
    require_finite("total", grouping.names, total.mean, total.curve.values.swapaxes(0, 1))
    sizes = np.array([len(series) for series in grouping.members])
    return Totals(total, np.broadcast_to(absent_members == sizes[:, None], total.mean.shape))


def total_cells(grouping: Grouping, has_spread: bool) -> int:
    """Count the numbers that each step of the totals takes. Series are held until their block is complete."""
    if not has_spread:
        return GROUP_COPIES * len(grouping.members)
    held = max(int((np.ptp(series) + 1) * min(BLOCK / len(series), 1)) for series in grouping.members if len(series))
    at_once = min(len(grouping.series), BLOCK)
    return len(KNOTS) * (HELD_COPIES * held + BLOCK_COPIES * at_once + GROUP_COPIES * len(grouping.members))


def _distributions(pieces: Iterable[Forecast], groups: Sequence[Array], copula: Copula) -> Predictive:
    """Each piece is let go once its series are added up."""
    blocks = _blocks(groups)
    copula = copula if all(block.is_last for block in blocks) else copula.of_low_rank()
    needed_from = np.minimum.accumulate([block.series[0] for block in blocks])
    held: list[_Piece] = []
    sums: dict[int, PartialSum] = {}
    finished, order = [], []
    for piece in pieces:
        held.append(_Piece(piece.series, Summands.of(piece.predictive, piece.series, copula)))
        knots, small = piece.predictive.curve.knots, []
        while blocks and blocks[-1].series[-1] <= piece.series[-1]:
            group, series, is_last = block = blocks.pop()
            if is_last and group not in sums:
                small.append(block)
                continue
            added = PartialSum.of(_gathered(held, series[None]))
            sums[group] = sums[group] + added if group in sums else added
            if is_last:
                finished.append(sums.pop(group).predictive(knots))
                order.append(group)
        for batch in _batches(small):
            members = np.stack([each.series for each in batch])
            finished.append(PartialSum.of(_gathered(held, members), is_complete=True).predictive(knots))
            order += [each.group for each in batch]
        held = [each for each in held if blocks and each.series[-1] >= needed_from[len(blocks) - 1]]
    return Predictive.join(finished)[np.argsort(order)]


def _batches(whole_groups: Sequence[_Block]) -> Iterator[list[_Block]]:
    """Thousands of small groups would cost more in calls than in arithmetic, so those of one size go together."""
    by_size = defaultdict(list)
    for each in whole_groups:
        by_size[len(each.series)].append(each)
    for size, alike in by_size.items():
        yield from (alike[part] for part in spans(len(alike), BLOCK // size))


def _blocks(groups: Sequence[Array]) -> list[_Block]:
    """Cut the groups into blocks. The first to be complete comes last."""
    blocks = [
        _Block(group, series[part], part.stop == len(series))
        for group, series in enumerate(map(np.sort, groups))
        for part in spans(len(series), BLOCK)
    ]
    return sorted(blocks, key=lambda block: -block.series[-1])


def _gathered(pieces: list[_Piece], members: Array) -> Summands:
    """Return those of some groups' `members`, shaped (groups, series)."""
    series, places = np.unique(members, return_inverse=True)
    parts = []
    for piece in pieces:
        start, stop = np.searchsorted(series, [piece.series[0], piece.series[-1] + 1])
        if stop > start:
            parts.append(piece.summands[np.searchsorted(piece.series, series[start:stop])])
    return Summands.join(parts)[places.reshape(members.shape)]
