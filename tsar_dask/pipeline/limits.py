"""Refusing, before any work, a fit that memory cannot hold."""

from collections.abc import Callable

from tsar_dask.core.process.own_blocks import KEPT_CELLS
from tsar_dask.data.machine import machine_memory
from tsar_dask.errors import TsarError
from tsar_dask.pipeline.engine import Engine
from tsar_dask.pipeline.estimators import estimator_of
from tsar_dask.pipeline.plan import Plan

USABLE = 0.7  # Dask pauses a worker at 0.8 of its memory


def refuse_too_large(engine: Engine, plan: Plan, count: int) -> None:
    settings, seasons = plan.settings, plan.seasons
    rank, length, past = int(max(plan.kernel_ranges["rank"])), settings.length, settings.past
    columns = 1 + sum(seasons.width(term, highest) for term, highest in seasons.counts.items())
    worker, here = ("a worker thread", engine.task_memory), ("this machine", machine_memory())
    searched = plan.method.sample_size(count, seasons.rows)

    def solver(series: int, length: int) -> int:
        return min(series * past**2, KEPT_CELLS) + 8 * series * length + 8 * length**2

    def factors(length: int, rank: int) -> int:
        return 4 * (rank * length) ** 2

    def searching(length: int, rank: int) -> int:
        origins = plan.method.held_origins(searched, length, settings.search_origins)
        held_out = 4 * searched * (seasons.rows - plan.split.training + 2 * length * origins)
        return solver(searched, length) + factors(length, rank) + held_out

    fewer = "Lower rank, past or future"
    shorter = "Shorten past or future, or fit fewer series"
    needs = [
        (f"Predicting {count:,} series with past {past:,}", solver(count, length), here, shorter),
        (f"Predicting at rank {rank:,}", factors(length, rank), here, fewer),
        (f"The baselines of {seasons.rows:,} rows", 3 * seasons.rows * columns, worker, "Fit fewer rows or harmonics"),
        (f"The kernel at rank {rank:,}", 3 * rank * (seasons.rows + count + length * rank), worker, "Lower rank"),
    ]
    if plan.is_split and not _fits(searching(length, rank), engine.task_memory):
        search = f"The search with past {past:,} and future {settings.future:,}"
        cure = _shorter_future(plan, count, searching, engine)
        # A cure that names a number comes first.
        needs.insert(0 if cure else len(needs), (search, searching(length, rank), worker, cure or fewer))
    if estimator_of(plan).pairs_all_series and rank:
        needs.append((f"The paper's correlations of {count:,} series", 2 * count**2, worker, "Use method='auto'"))
    for what, numbers, (where, memory), cure in needs:
        if not _fits(numbers, memory):
            raise TsarError(
                f"{what} would need {_size(8 * numbers)} of memory on {where}, which can spare "
                f"{_size(USABLE * memory)} beside what its process takes. {cure}, or provide more memory."
            )


def _shorter_future(plan: Plan, count: int, searching: Callable[[int, int], int], engine: Engine) -> str | None:
    """Name a future whose search fits, with the higher ranks that a shorter window allows."""
    future = plan.settings.future
    while future := future // 2:
        length = plan.settings.past + future
        ranks = (*plan.kernel_ranges["rank"], *plan.method.kernel_ranges(count, length, {})["rank"])
        if _fits(searching(length, int(max(ranks))), engine.task_memory):
            return f"Give future up to {future:,} and forecast further with h"
    return None


def _fits(numbers: int, memory: float) -> bool:
    return 8 * numbers <= USABLE * memory


def _size(count: float) -> str:
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count / 2**20:.0f} MiB"
