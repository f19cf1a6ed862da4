"""The one error and the one warning that callers need to know."""

from collections.abc import Iterable
from difflib import get_close_matches
from itertools import islice

from tsar_dask.urls import without_credentials


class TsarError(ValueError):
    """A request that cannot be met. The message names the cause and the cure."""

    def __init__(self, message: str = "") -> None:
        super().__init__(without_credentials(message))


class TsarWarning(UserWarning):
    """The work went on, but with something that the user should know."""


def listing(items: Iterable[object], most: int = 5) -> str:
    """Quote the first few items for a message."""
    first = list(islice(items, most + 1))
    return ", ".join(repr(str(item)) for item in first[:most]) + (", …" if len(first) > most else "")


def suggestion(wrong: object, right: Iterable[object]) -> str:
    """Point from a mistyped name to the nearest right one, or else to a few of them."""
    names = [str(name) for name in right]
    nearest = get_close_matches(str(wrong), names, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from {listing(names, 20)}."
