"""The totals of groups, added up as their series' forecasts come in."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array, spans
from tsar_dask.core.distribution.copula import Copula
from tsar_dask.core.distribution.predictive import Predictive
from tsar_dask.core.distribution.sums import PartialSum
from tsar_dask.model.answers.groups import Grouping
from tsar_dask.model.finite import require_finite
from tsar_dask.model.forecasting.inference import Forecast

BLOCK = 512  # of a group's series, which are held until they are added up


class _Block(NamedTuple):
    group: int
    series: Array  # in order
    is_last: bool  # of its group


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


def _distributions(pieces: Iterable[Forecast], groups: Sequence[Array], copula: Copula) -> Predictive:
    """Each piece is let go once its series are added up."""
    blocks = _blocks(groups)
    needed_from = np.minimum.accumulate([block.series[0] for block in blocks])
    held: list[Forecast] = []
    sums: dict[int, PartialSum] = {}
    finished: dict[int, Predictive] = {}
    for piece in pieces:
        held.append(piece)
        starts = np.array([each.series[0] for each in held])
        while blocks and blocks[-1].series[-1] <= piece.series[-1]:
            group, series, is_last = blocks.pop()
            added = PartialSum.of(_gathered(held, starts, series), series, copula, is_last and group not in sums)
            sums[group] = sums[group] + added if group in sums else added
            if is_last:
                finished[group] = sums.pop(group).predictive(piece.predictive.curve.knots)
        held = [each for each in held if blocks and each.series[-1] >= needed_from[len(blocks) - 1]]
    return Predictive.join([finished[group] for group in range(len(groups))])


def _blocks(groups: Sequence[Array]) -> list[_Block]:
    """Cut the groups into blocks. The first to be complete comes last."""
    blocks = [
        _Block(group, series[part], part.stop == len(series))
        for group, series in enumerate(map(np.sort, groups))
        for part in spans(len(series), BLOCK)
    ]
    return sorted(blocks, key=lambda block: -block.series[-1])


def _gathered(pieces: list[Forecast], starts: Array, series: Array) -> Predictive:
    places, firsts = np.unique(np.searchsorted(starts, series, side="right") - 1, return_index=True)
    by_piece = zip(places, np.split(series, firsts[1:]), strict=True)
    return Predictive.join([pieces[at].predictive[np.searchsorted(pieces[at].series, some)] for at, some in by_piece])
