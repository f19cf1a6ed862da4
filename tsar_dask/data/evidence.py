"""The reader's one rule: list the interpretations of an input, keep those that the evidence leaves, and go on only if
one is left. Otherwise refuse, naming each that is left and the option that chooses it.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from tsar_dask.errors import TsarError


@dataclass(frozen=True, eq=False)
class Interpretation:
    name: str  # by which evidence and habits know it
    result: Any = None
    meaning: str = ""  # completes "It may be …"
    cure: str = ""  # completes "use …"


Evidence = Callable[[list[Interpretation]], list[Interpretation]]


def settle(
    subject: str,
    interpretations: Iterable[Interpretation],
    *evidence: Evidence,
    alike: Callable[[Any, Any], bool] | None = None,
) -> Interpretation:
    """Weigh the evidence, the strongest first. Any that would leave nothing says nothing.

    `alike` compares two results, where different interpretations may come to the same.
    """
    left = list(interpretations)
    for narrow in evidence:
        if len(left) > 1:
            left = narrow(left) or left
    first, *others = left
    if all(alike and alike(first.result, other.result) for other in others):
        return first
    choices = ". ".join(f"For {each.meaning or each.name}, use {each.cure}" for each in left)
    raise TsarError(f"{subject} can be read in {len(left)} ways, and nothing shows which is meant. {choices}.")


def such_that(holds: Callable[[Interpretation], object]) -> Evidence:
    return lambda left: [each for each in left if holds(each)]


def named(*names: str | None) -> Evidence:
    return such_that(lambda each: each.name in names)


def other_than(*names: str | None) -> Evidence:
    return such_that(lambda each: each.name not in names)


def nearly_best(score: Callable[[Interpretation], float], share: float) -> Evidence:
    """Keep those that score at least this share of the best."""

    def narrow(left: list[Interpretation]) -> list[Interpretation]:
        scores = [score(each) for each in left]
        return [each for each, own in zip(left, scores, strict=True) if own >= share * max(scores)]

    return narrow
