"""What a fit will search: the choices for each baseline term and for the kernel."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.core.baselines import Term
from tsar_dask.data.grid import YEAR_DAYS
from tsar_dask.data.panel import Panel, find_series
from tsar_dask.data.seasons import Seasons
from tsar_dask.errors import TsarError, suggestion
from tsar_dask.model.settings import Settings

PAPER_TERMS = {"trend": range(2), "daily": range(65), "weekly": range(7), "annual": range(52)}
# Steps grow, because one more harmonic matters less and less, and steps of one stall.
AUTO_TERMS = {
    "trend": (0, 1),
    "daily": (0, 1, 2, 3, 4, 6, 8, 11, 16, 24),
    "weekly": (0, 1, 2, 3, 6, 13, 20, 34, 55, 83),
    "annual": (0, 1, 2, 3, 5, 8, 12),
    "daily_annual": (0, 1, 2, 4, 6),
}
HOLIDAY_COUNTS = (1, 2, 3, 5)
OWN_PERIOD_COUNTS = (0, 1, 2, 3, 4, 6, 8, 12)
CELL_PENALTIES = tuple(10.0**power for power in range(4, -4, -1))
# A trend is the one term that can run away, so "auto" takes it only for a clear gain. Within less than a year it
# may be a season in disguise, and the gain must be clearer still.
TREND_HANDICAP, SHORT_TREND_HANDICAP = 1.15, 1.5
RESERVED_NAMES = (*AUTO_TERMS, "holiday", "observed", "wild", "sigma")

# Each range starts with the value that holds up best when the data drifts.
AUTO_KERNEL = {
    "rank": (0, 1, 2, 4, 8, 16, 24, 32, 48),
    "regularization": (0.001, 0.01, 0.1, 1.0),
    "level": (3.0, 0.3, 0.03, 0.0),
    "pooling": (0.9, 0.5, 0.0),
    "shrinkage": (0.75, 0.5, 0.25, 0.1, 0.0),
}
AUTO_START = {"rank": 4, "regularization": 0.001, "level": 0.03, "pooling": 0.5, "shrinkage": 0.1}
PAPER_LEAST_REGULARIZATION = 1e-4
PAPER_MOST_RANK = 256
# The factors' system has R (P + F) unknowns and costs their cube; searched ranks stay within these sizes.
MOST_FACTOR_CELLS = {"auto": 1536, "paper": 6144}


@dataclass(frozen=True)
class Plan:
    """The same for all blocks, and small enough to travel with each task."""

    settings: Settings
    seasons: Seasons
    choices: dict[str, tuple[float, ...]]  # of each baseline term, where it is searched
    kernel_ranges: dict[str, tuple[float, ...]]
    split: int  # rows before it train; all of them if nothing is searched

    @property
    def is_split(self) -> bool:
        return self.split < self.seasons.rows

    def terms(self, fixed: Array) -> list[tuple[Term, ...]]:
        """Return each series' terms, given its fixed values, shaped (series, terms), with NaN for searched ones."""
        distinct, inverse = np.unique(np.nan_to_num(fixed, nan=-1), axis=0, return_inverse=True)
        kinds = [tuple(self._term(*pair) for pair in zip(self.choices, row, strict=True)) for row in distinct]
        return [kinds[kind] for kind in inverse.ravel()]

    @cached_property
    def _first_columns(self) -> dict[str, int]:
        widths = [self.seasons.width(term, count) for term, count in self.seasons.counts.items()]
        return dict(zip(self.seasons.counts, np.cumsum([1, *widths]).tolist(), strict=False))

    def _term(self, name: str, fixed: float) -> Term:
        choices = self.choices[name] if fixed < 0 else (fixed,)
        if self.seasons.cells:
            return Term(name, choices)
        widths = tuple(self.seasons.width(name, int(count)) for count in choices)
        term = Term(name, choices, self._first_columns[name], widths)
        if not self.settings.is_auto:
            return term
        # A season that a series has not gone through would be extrapolated.
        least_rows = 0.9 * self.seasons.period(name) / self.seasons.grid.step_days
        handicap = TREND_HANDICAP if self.split * self.seasons.grid.step_days >= YEAR_DAYS else SHORT_TREND_HANDICAP
        return term._replace(least_rows=least_rows, handicap=handicap if name == "trend" else 1.0)


def make_plan(
    panel: Panel, settings: Settings, fixed: Array | None = None, kernel: dict[str, float] | None = None
) -> tuple[Plan, Array]:
    """Return the plan and each series' fixed baseline values. A warm start passes those, and the kernel's."""
    settings.check_against(panel.names)
    seasons = _seasons(panel, settings)
    choices = _choices(settings, seasons)
    fixed = _fixed_values(settings, seasons, list(choices), panel.names) if fixed is None else fixed
    searched = np.isnan(fixed).sum(axis=0) > 0
    if not seasons.cells:
        highest = np.fmax.reduce(fixed, axis=0, initial=0)
        counts = [
            max(high, choices[term][-1] * free) for term, high, free in zip(choices, highest, searched, strict=True)
        ]
        seasons = replace(seasons, counts=dict(zip(choices, map(int, counts), strict=True)))
    ranges = _kernel_ranges(settings, len(panel.names)) | {name: (value,) for name, value in (kernel or {}).items()}
    open_choices = [choices[term] for term, free in zip(choices, searched, strict=True) if free] + list(ranges.values())
    split = _split(panel.rows, settings, searching=any(len(each) > 1 for each in open_choices))
    # Names of series would make every task as large as the panel is wide.
    per_series = dict.fromkeys(("series_baselines", "late", "ahead", "predictors", "lower", "upper"))
    return Plan(settings.model_copy(update=per_series), seasons, choices, ranges, split), fixed


def _seasons(panel: Panel, settings: Settings) -> Seasons:
    grid = panel.grid
    follows_clock = settings.is_auto or settings.holidays or settings.calendar_cells or grid.kind != "elapsed"
    zone = settings.timezone or (grid.zone if follows_clock else None)
    periods = {name: _period_days(name, text, grid.step_days) for name, text in (settings.periods or {}).items()}
    if settings.holidays and grid.step_days >= 7:
        raise TsarError(f"Holidays cannot be told apart at a step of {grid}. Drop them.")
    return Seasons(grid, panel.rows, zone, periods, settings.holidays, settings.calendar_cells, swings=settings.is_auto)


def _period_days(name: str, text: str, step_days: float) -> float:
    if name in RESERVED_NAMES:
        raise TsarError(f"A period cannot be named {name!r}, which is taken. Give it another name.")
    try:
        days = pd.Timedelta(text) / pd.Timedelta(days=1)
    except ValueError:
        days = np.nan
    if not days > 2 * step_days:
        raise TsarError(
            f"The period {name!r} cannot be {text!r}. Give a length above two steps, like 12.42h or 29.53D."
        )
    return days


def _choices(settings: Settings, seasons: Seasons) -> dict[str, tuple[float, ...]]:
    if seasons.cells:
        return dict.fromkeys(seasons.cell_axes, CELL_PENALTIES)
    ladders: dict[str, tuple[int, ...] | range] = {**(AUTO_TERMS if settings.is_auto else PAPER_TERMS)}
    ladders |= dict.fromkeys(seasons.periods, OWN_PERIOD_COUNTS) | (
        {"holiday": HOLIDAY_COUNTS} if seasons.holidays else {}
    )
    choices: dict[str, tuple[float, ...]] = {}
    for term, ladder in ladders.items():
        training_days = settings.train_fraction * seasons.rows * seasons.grid.step_days
        unseen = settings.is_auto and training_days < 0.9 * seasons.period(term)
        choices[term] = (0,) if unseen else tuple(sorted({min(count, seasons.limit(term)) for count in ladder}))
    return choices


def _fixed_values(settings: Settings, seasons: Seasons, terms: list[str], names: pd.Index) -> Array:
    def row(given: dict[str, float | None]) -> list[float]:
        values = {term: value for term, value in given.items() if value is not None}
        for term in given:
            _check_term(term, values.get(term), terms, seasons)
        # Whoever fixes all of the paper's terms asks for exactly that baseline.
        if set(PAPER_TERMS) <= set(values):
            values = {"daily_annual": 0} | values
        return [values.get(term, np.nan) for term in terms]

    common, own = settings.baseline or {}, settings.series_baselines or {}
    fixed = np.tile(np.array(row(common), dtype=float), (len(names), 1))
    for series, given in zip(find_series(own, names, "series_baselines"), own.values(), strict=True):
        fixed[series] = row(common | given)
    return fixed


def _check_term(term: str, value: float | None, terms: list[str], seasons: Seasons) -> None:
    if term not in terms:
        raise TsarError(f"This baseline has no term {term!r}. {suggestion(term, terms)}")
    if value is None:
        return
    if seasons.cells:
        if value == 0:
            raise TsarError(f"The penalty {term!r} cannot be 0, which would leave unseen cells open. Use a small one.")
    elif value % 1 or value > seasons.limit(term):
        raise TsarError(
            f"The baseline term {term!r} cannot be {value:g} at a step of {seasons.grid}. Use a whole number from 0 to "
            f"{seasons.limit(term)}, or leave it out to have it searched."
        )


def _kernel_ranges(settings: Settings, count: int) -> dict[str, tuple[float, ...]]:
    """List each hyper-parameter's values, in the order in which the search prefers them."""
    most_rank = min(count, MOST_FACTOR_CELLS[settings.method] // settings.length)
    fixed: dict[str, float | None] = {"rank": settings.rank, "regularization": settings.regularization}
    ranges: dict[str, tuple[float, ...]]
    if settings.is_auto:
        ranks = {rank for rank in (*AUTO_KERNEL["rank"], count) if rank <= min(most_rank, AUTO_KERNEL["rank"][-1])}
        ranges = AUTO_KERNEL | {"rank": tuple(sorted(ranks)) if count > 1 else (0,)}
        # Whoever fixes both of the paper's hyper-parameters asks for the plain kernel.
        if None not in fixed.values():
            fixed = dict.fromkeys(ranges, 0.0) | fixed
        fixed |= settings.kernel.model_dump(exclude_none=True) if settings.kernel else {}
    else:
        largest = count * settings.length
        steps = int(3 * np.log10(largest / PAPER_LEAST_REGULARIZATION)) + 1
        ranges = {
            "rank": tuple(range(min(most_rank, PAPER_MOST_RANK) + 1)),
            "regularization": tuple(largest / 10 ** (step / 3) for step in range(steps)),
        }
    return ranges | {name: (value,) for name, value in fixed.items() if value is not None}


def _split(rows: int, settings: Settings, searching: bool) -> int:
    split = min(round(settings.train_fraction * rows), rows - 1) if searching else rows
    if split < settings.length or (searching and rows - split < 2):
        share = settings.train_fraction if searching else 1
        needed = int(np.ceil(max(settings.length / share, 2 / (1 - share) if searching else 0)))
        raise TsarError(
            f"Too few rows: past {settings.past} and future {settings.future} need at least {needed:,}, and there are "
            f"{rows:,}. Give more rows, or shorten past or future."
        )
    return split
