"""A model in a few lines, for a terminal and for a notebook."""

from collections.abc import Callable
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.data.seasons import Findings
from tsar_dask.errors import listing
from tsar_dask.model.parameters import Parameters


def summary(parameters: Parameters, shown: Callable[[Any], str] = str) -> dict[str, str]:
    settings, seasons, stats, tuning = parameters.settings, parameters.seasons, parameters.stats, parameters.tuning
    grid, count = seasons.grid, len(parameters.names)
    missing = 1 - (stats.observed.sum() + stats.wild.sum()) / (count * seasons.rows)
    terms = (
        f"{term} {low:g}" if low == high else f"{term} {low:g}–{high:g}"
        for term, low, high in zip(parameters.terms, stats.chosen.min(axis=0), stats.chosen.max(axis=0), strict=True)
    )
    further = {
        "Covariates": settings.covariates,
        "Past covariates": settings.past_covariates,
        "Attributes": settings.attributes,
    }
    unit = settings.rules.error_unit
    error = "none: nothing was searched" if tuning.held_out_error is None else f"{tuning.held_out_error:.4g} ({unit})"
    return {
        "Series": f"{count:,}: {listing(parameters.names, 3)}",
        "Fitted on": f"{seasons.rows:,} rows of {grid}, {shown(grid.time(0))} to {shown(grid.time(seasons.rows - 1))}",
        "Gaps": f"{missing:.1%} of cells",
        "Wild readings": f"{stats.wild.sum():,.0f}, in {np.count_nonzero(stats.wild):,} series",
        "Window": f"past {settings.past}, future {settings.future}",
        "History": f"uses up to {parameters.history + parameters.margins[0]:,} rows, and needs {settings.past:,}",
        **{role: listing(columns) for role, columns in further.items() if columns},
        **_found(seasons.found),
        **_trust(parameters),
        "Baselines": ("calendar cells, with penalties " if seasons.cells else "") + ", ".join(terms),
        "Kernel": ", ".join(f"{name} {value:.4g}" for name, value in tuning.chosen.items()),
        "Held-out error": error,
    }


def _found(found: Findings) -> dict[str, str]:
    names = {
        "Cycles found": found.periods,
        "Dates found": found.dates,
        "Months follow": ["workdays"] * found.has_workdays,
    }
    return {label: ", ".join(each) for label, each in names.items() if each}


def _trust(parameters: Parameters) -> dict[str, str]:
    if parameters.hierarchy is None:
        return {}
    by_level = zip(parameters.fitted_levels, parameters.hierarchy.trust, strict=True)
    return {"Trust in totals": ", ".join(f"{level} {trust:.0%}" for level, trust in by_level)}


def aligned(lines: dict[str, str]) -> str:
    width = max(map(len, lines))
    return "\n".join(f"{label:{width}}  {text}" for label, text in lines.items())


def as_text(parameters: Parameters, names: pd.Index | None = None) -> str:
    """`names` are those of the whole model, if these parameters may be a sample's."""
    lines = {"Model": f"tsar-dask, method {parameters.settings.method}"} | summary(parameters)
    if names is not None and len(names) > len(parameters.names):
        lines["Series"] = f"{len(names):,}: {listing(names, 3)}. Counts below are of {len(parameters.names):,} of them"
    return aligned(lines)


def as_html(parameters: Parameters) -> str:
    cell = '<{0} style="text-align:left">{1}</{0}>'.format
    rows = "".join(
        f"<tr>{cell('th', label)}{cell('td', escape(text))}</tr>" for label, text in summary(parameters).items()
    )
    return f"<table><caption>tsar-dask model, method {parameters.settings.method}</caption>{rows}</table>"
