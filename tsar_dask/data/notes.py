"""What a reader understood, merged or skipped, so that nothing happens in silence."""

import logging
import os
import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsar_dask.errors import TsarWarning, listing

logger = logging.getLogger("tsar_dask")
_collected: ContextVar["Warnings | None"] = ContextVar("warnings", default=None)

INFINITE = "Infinite cells treated as gaps"
SOME = "\0"  # stands in a message for its `Subjects`
LISTED = 5


@dataclass
class Notes:
    facts: list[str] = field(default_factory=list)
    cautions: Counter[str] = field(default_factory=Counter)  # what was merged or skipped, and how often
    urgent: set[str] = field(default_factory=set)  # the cautions that may mean lost readings
    habits: dict[str, Any] = field(default_factory=dict)  # how the source turned out to be written

    def tell(self, fact: str) -> None:
        if fact not in self.facts:
            self.facts.append(fact)

    def count(self, caution: str, times: int | np.integer = 1) -> None:
        if times:
            self.cautions[caution] += int(times)

    def alert(self, caution: str, times: int | np.integer) -> None:
        """Count what a scheduled append must not store unseen."""
        self.count(caution, times)
        self.urgent.add(caution)

    def caution_lines(self, only_urgent: bool = False) -> list[str]:
        return [f"{each}: {times:,}" for each, times in self.cautions.items() if each in self.urgent or not only_urgent]

    def lines(self) -> list[str]:
        return self.facts + self.caution_lines()

    def announce(self) -> None:
        for fact in self.facts:
            logger.info(fact)
        for line in self.caution_lines():
            warn(line)


class Subjects(NamedTuple):
    """What a message is about: that many cells, or series with some of their names."""

    number: int
    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, names: pd.Index) -> "Subjects":
        return cls(len(names), tuple(map(str, names[: LISTED + 1])))

    def joined(self, other: "Subjects") -> "Subjects":
        return Subjects(self.number + other.number, (self.names + other.names)[: LISTED + 1])

    def __str__(self) -> str:
        return f"{self.number:,} series ({listing(self.names, LISTED)})" if self.names else f"{self.number:,}"


NONE = Subjects(0)


@dataclass
class Warnings:
    """Those that were held back. A message that comes again, as from another block of series, adds its subjects."""

    held: dict[str, Subjects] = field(default_factory=dict)

    def add(self, message: str, subjects: Subjects) -> None:
        self.held[message] = self.held.get(message, NONE).joined(subjects)

    def update(self, other: "Warnings") -> None:
        for message, subjects in other.held.items():
            self.add(message, subjects)

    def give(self) -> None:
        for message, subjects in self.held.items():
            warn(message, subjects)


@contextmanager
def collected_warnings() -> Iterator[Warnings]:
    """Hold back those of this thread, so that a worker can hand them to its caller."""
    token = _collected.set(collected := Warnings())
    try:
        yield collected
    finally:
        _collected.reset(token)


def warn(message: str, subjects: Subjects = NONE) -> None:
    """Warn at the line of the user's own code."""
    if (collected := _collected.get()) is not None:
        collected.add(message, subjects)
        return
    package, frame, depth = os.path.dirname(os.path.dirname(__file__)), sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package + os.sep):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message.replace(SOME, str(subjects)) if subjects.number else message, TsarWarning, stacklevel=depth)


def warn_of_series(message: str, names: pd.Index) -> None:
    """Say nothing if there are none."""
    if len(names):
        warn(message, Subjects.of(names))


def warn_of_infinite(count: int) -> None:
    if count:
        warn(f"{INFINITE}: {SOME}", Subjects(count))
