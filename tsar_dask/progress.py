"""How far a piece of work has come: one bar on a terminal or in a notebook, and log records everywhere."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Self, TypeVar

from tqdm import tqdm

logger = logging.getLogger("tsar_dask")

Item = TypeVar("Item")
QUIET_SECONDS = 2.0  # short work shows no bar
REDRAW_SECONDS = 0.1
BAR = "{desc:<12}{percentage:3.0f}%|{bar}| {elapsed}, about {remaining} left{postfix}"


class Progress:
    """Work goes through phases, each of some rounds of tasks. Unless told otherwise, it is a single round."""

    def __init__(self) -> None:
        is_watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        hidden = {} if is_watched and logger.level < logging.WARNING else {"disable": True}
        pace = {"delay": QUIET_SECONDS, "mininterval": REDRAW_SECONDS, "miniters": 0, "smoothing": 0}
        self._bar = tqdm(total=1.0, bar_format=BAR, leave=False, **pace, **hidden)
        self._began, self._done = time.monotonic(), 0.0
        self._end = 1.0
        self.phase(1.0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def phase(self, share: float, rounds: int = 1) -> None:
        """Expect the next `rounds` to take this share of the time that is left."""
        self._phase_start, self._phase_size = self._done, share * (self._end - self._done)
        self._rounds, self._rounds_done = rounds, 0
        self._bar.set_postfix_str("", refresh=False)

    @contextmanager
    def within(self, share: float) -> Iterator[None]:
        """Have some phases take only this share of all the time."""
        self._end = share
        yield
        self._end = 1.0

    def remark(self, short: str, sentence: str) -> None:
        """Say why this phase takes longer than it should."""
        logger.info(sentence)
        self._bar.set_postfix_str(short, refresh=False)
        self._bar.delay = 0

    def report(self, stage: str, done: int, count: int) -> None:
        """Note that `done` of a round's `count` tasks have run."""
        within = min((self._rounds_done + done / max(count, 1)) / self._rounds, 1.0)
        gained = self._phase_start + within * self._phase_size - self._done
        self._done += gained
        self._rounds_done += done == count
        self._bar.set_description_str(stage, refresh=False)
        self._bar.update(gained)
        logger.info("%s: %d/%d%s", stage, done, count, self._time_left(), extra={"stage": stage})

    def _time_left(self) -> str:
        spent = time.monotonic() - self._began
        if spent < QUIET_SECONDS or not 0.01 < self._done < 0.999:
            return ""
        return f", {self._done:.0%} of all, about {tqdm.format_interval(spent * (1 / self._done - 1))} left"


def tracked(stage: str, results: Iterable[Item], count: int) -> Iterator[Item]:
    """Follow the results of some work on this machine."""
    with Progress() as progress:
        for done, result in enumerate(results, 1):
            progress.report(stage, done, count)
            yield result
