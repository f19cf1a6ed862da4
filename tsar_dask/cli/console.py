"""Progress and warnings on stderr, and results on stdout or in a file."""

import logging
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click
from tqdm import tqdm

if TYPE_CHECKING:
    import pandas as pd

SECONDS_BETWEEN_LINES = 5.0


class ProgressHandler(logging.Handler):
    """Prints when a stage begins, and now and then within one, unless a terminal shows the bar."""

    def __init__(self) -> None:
        super().__init__()
        self.stage, self.shown_at = "", 0.0

    def emit(self, record: logging.LogRecord) -> None:
        stage, now = getattr(record, "stage", ""), time.monotonic()
        is_due = stage != self.stage or now - self.shown_at > SECONDS_BETWEEN_LINES
        if not stage or (is_due and not sys.stderr.isatty()):
            say(record.getMessage(), err=True)
            self.stage, self.shown_at = stage, now


@contextmanager
def show_progress_and_warnings(quiet: bool) -> Iterator[None]:
    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        say(f"Warning: {message}", err=True)

    logger, handler = logging.getLogger("tsar_dask"), ProgressHandler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def say(text: object, err: bool = False) -> None:
    with tqdm.external_write_mode():
        click.echo(text, err=err, color=True)  # or else it would cut what looks like a colour out of a name


def deliver(
    table: "pd.DataFrame | Iterator[pd.DataFrame]", output: str | None, storage_options: dict[str, Any]
) -> None:
    """Write a table, perhaps in pieces, to the file that the user named, or else as CSV to stdout."""
    from tsar_dask.data.location import Location
    from tsar_dask.data.output import csv_pieces
    from tsar_dask.data.publishing import publish

    pieces = table if isinstance(table, Iterator) else [table]
    if output in (None, "-"):
        for text in csv_pieces(pieces):
            say(text.removesuffix("\n"))
    else:
        publish(pieces, Location.of(output or "", storage_options))


def say_outline(outline: dict[str, Any], missing_label: str = "Missing") -> None:
    from tsar_dask.model.summary import aligned

    lines = {"Rows": f"{outline['rows']:,}", "Series": f"{outline['series']:,}", "Step": outline["step"]}
    lines |= {"Zone": outline["zone"] or "none", "Span": f"{outline['start']} to {outline['end']}"}
    lines |= {missing_label: f"{outline['missing']:.2%}"} if "missing" in outline else {}
    say("\n".join([aligned(lines), *outline.get("notes", [])]))
