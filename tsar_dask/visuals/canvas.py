"""Figures that show in a notebook, and labels that are legible in any script."""

from __future__ import annotations

import io
from contextlib import suppress
from functools import cache
from typing import Any

import pandas as pd

from tsar_dask.errors import TsarError

INK, ACCENT, WARM, FAINT = "#30343b", "#1f62b5", "#c9561b", "#8b919a"
MAIN_FONT = "DejaVu Sans"  # which comes with Matplotlib

# Without the extra, the error comes when a picture is asked for, and not on import.
with suppress(ImportError):
    from matplotlib import dates, font_manager, ticker
    from matplotlib import figure as figures

    class Figure(figures.Figure):
        def _repr_png_(self) -> bytes:
            """A notebook draws Matplotlib's own figures only once pyplot has been imported."""
            return png(self, dpi=110)


def require_matplotlib() -> None:
    if "Figure" not in globals():
        raise TsarError("Plots and reports need Matplotlib. Install tsar-dask[plot].")


def new_figure(panels: int, height: float | None = None) -> tuple[Figure, list[Any]]:
    require_matplotlib()
    figure = Figure(figsize=(5.4, height or 1.8 + 1.4 * panels), layout="constrained")
    stack = list(figure.subplots(panels, squeeze=False)[:, 0])
    for axes in stack:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#e6e8eb")
        axes.set_axisbelow(True)
    return figure, stack


def png(figure: Figure, dpi: int) -> bytes:
    figure.savefig(content := io.BytesIO(), format="png", dpi=dpi, metadata={"Software": None})
    return content.getvalue()


def time_axis(axes: Any, times: pd.Index) -> pd.Index:
    """Label the horizontal axis, with the zone if there is one, and return the times as it takes them."""
    if isinstance(times, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        axes.set_xlabel(f"time in {times.tz}" if times.tz else "")
        return times.tz_localize(None)
    is_elapsed = isinstance(times, pd.TimedeltaIndex)
    axes.set_xlabel("seconds" if is_elapsed else "step")
    return times.total_seconds() if is_elapsed else times


def whole_ticks() -> Any:
    return ticker.MaxNLocator(integer=True, min_n_ticks=1)


def label(name: object, number: int, most: int = 50) -> str:
    """Keep a name short, and as text: Matplotlib would read dollar signs as mathematics.

    A name that no font here can draw gives way to the series' number.
    """
    text = str(name)
    if fonts_for(text) is None:
        return f"series {number + 1}"
    return (text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}").replace("$", r"\$")


def fonts_for(text: str) -> list[str] | None:
    """Return the font families that together have all of a text's characters."""
    families = [_family_with(character) for character in dict.fromkeys(text) if not character.isascii()]
    return None if None in families else list(dict.fromkeys([MAIN_FONT, *filter(None, families)]))


@cache
def _family_with(character: str) -> str | None:
    regular = (
        font for font in font_manager.fontManager.ttflist if font.style == "normal" and "Last Resort" not in font.name
    )
    for font in sorted(
        regular, key=lambda font: (font.name != MAIN_FONT, "Sans" not in font.name, font.weight != 400, font.name)
    ):
        with suppress(OSError, RuntimeError):  # a font that has been removed since Matplotlib listed it
            if font_manager.get_font(font.fname).get_char_index(ord(character)):
                return font.name
    return None
