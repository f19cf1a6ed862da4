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
from typing import Any

import numpy as np

from tsar_dask.errors import TsarWarning

logger = logging.getLogger("tsar_dask")
_collected: ContextVar[list[str] | None] = ContextVar("warnings", default=None)

INFINITE = "Infinite cells treated as gaps"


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


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Hold back those of this thread, so that a worker can hand them to its caller."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Warn at the line of the user's own code."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    package, frame, depth = os.path.dirname(os.path.dirname(__file__)), sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package + os.sep):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, TsarWarning, stacklevel=depth)


def warn_of_infinite(count: int) -> None:
    notes = Notes()
    notes.count(INFINITE, count)
    notes.announce()
