"""What a fit will search: the choices for each baseline term and for the kernel."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.core.baselines.calendar_cells import PENALTIES
from tsar_dask.core.baselines.design import SeriesTerms, Term
from tsar_dask.core.combination.config import Config
from tsar_dask.data.panel import Panel, find_series, match
from tsar_dask.data.seasons import SOLAR_TERMS, Findings, Seasons
from tsar_dask.methods.method import Method, Ranges, Split
from tsar_dask.model.parameters import Parameters
from tsar_dask.model.settings import PER_SERIES_SETTINGS, Settings
from tsar_dask.pipeline.checks import check_holidays, check_rows, check_term, period_days


@dataclass(frozen=True)
class Plan:
    """The same for all blocks, and small enough to travel with each task."""

    settings: Settings
    seasons: Seasons
    choices: Ranges  # of each baseline term, where it is searched
    kernel_ranges: Ranges
    split: Split
    combination: Config | None
    are_totals: bool = False  # of the same series, so that their agreement is no evidence

    @property
    def method(self) -> Method:
        return self.settings.rules

    @property
    def is_split(self) -> bool:
        return self.split.training < self.split.rows

    @property
    def has_holiday_effects(self) -> bool:
        holidays, is_off = self.seasons.holidays, (self.settings.baseline or {}).get("holiday") == 0
        is_wanted = self.method.pools_holidays or isinstance(holidays, dict) or not self.seasons.has_holiday_rows
        return self.seasons.has_holidays and is_wanted and not is_off

    @property
    def has_effects(self) -> bool:
        return bool(self.settings.varying) or self.has_holiday_effects or self.seasons.found.has_workdays

    @property
    def is_surveyed(self) -> bool:
        """Whether the fit looks for cycles and dates. Whoever fixes the whole baseline asks for exactly that."""
        given = {term: count for term, count in (self.settings.baseline or {}).items() if count is not None}
        is_fixed = set(self.choices) - set(self.seasons.requested_counts) <= set(
            self.method.complete_fixed_terms(given)
        )
        return self.method.learns_support and not self.seasons.cells and not is_fixed

    def terms(self, fixed: Array) -> SeriesTerms:
        """Return each series' terms, given its fixed values, shaped (series, terms), with NaN for searched ones."""
        codes = np.nan_to_num(fixed, nan=-1)
        if (codes == codes[0]).all():
            distinct, numbers = codes[:1], np.zeros(len(codes), dtype=np.intp)
        else:
            distinct, numbers = np.unique(codes, axis=0, return_inverse=True)
        numbers = numbers.ravel().astype(np.min_scalar_type(2 * len(distinct)))
        if not self.seasons.found.has_solar:
            return SeriesTerms([self._kind(row, ()) for row in distinct], numbers)
        kinds = [self._kind(row, unused) for row in distinct for unused in (SOLAR_TERMS, SOLAR_TERMS.values())]
        return SeriesTerms(kinds, 2 * numbers, has_solar=True)

    def _kind(self, fixed: Array, unused: Collection[str]) -> tuple[Term, ...]:
        """A shrunk season of the year is not the search's either."""
        unused = [*unused, *["annual"] * self.seasons.shrinks_annual]
        return tuple(
            self._term(name, 0 if name in unused else each) for name, each in zip(self.choices, fixed, strict=True)
        )

    def _term(self, name: str, fixed: float) -> Term:
        choices = self.choices[name] if fixed < 0 else (fixed,)
        if self.seasons.cells:
            return Term(name, choices)
        widths = tuple(self.seasons.width(name, int(count)) for count in choices)
        return self.method.restrict(
            Term(name, choices, self.seasons.columns[name].start, widths), self.seasons, self.split
        )


def make_plan(
    panel: Panel, settings: Settings, warm: Parameters | None = None, found: Findings | None = None
) -> tuple[Plan, Array]:
    """Return the plan and each series' fixed baseline values.

    A `warm` model fixes those, the kernel's, and what was `found`.
    """
    settings.check_against(panel.names)
    seasons = _seasons(panel, settings, warm.seasons.found if warm else found or Findings())
    choices = _choices(settings, seasons)
    fixed = fixed_terms(settings, seasons, list(choices), panel.names, warm)
    by_term = dict(zip(choices, fixed.T, strict=True))
    searched = {term: choices[term] for term, values in by_term.items() if np.isnan(values).any()}
    if not seasons.cells:
        highest_fixed = dict(zip(choices, np.fmax.reduce(fixed, axis=0, initial=0), strict=True))
        counts = {term: int(max([highest, *searched.get(term, ())])) for term, highest in highest_fixed.items()}
        seasons = replace(seasons, counts=counts)
    given = settings.fixed_kernel | (warm.tuning.chosen if warm else {})
    ranges = settings.rules.kernel_ranges(len(panel.names), settings.length, given)
    searching = any(len(each) > 1 for each in [*searched.values(), *ranges.values()])
    searching |= bool(settings.adapt and not warm)
    training = min(round(settings.train_fraction * panel.rows), panel.rows - 1) if searching else panel.rows
    split = Split(panel.rows, training, settings.past, settings.future)
    check_rows(split, settings.train_fraction, settings.rules.least_training_rows(split.past, split.future))
    combination = settings.rules.combination_config(seasons, split) if searching else None
    # Names of series would make every task as large as the panel is wide.
    return Plan(
        settings.model_copy(update=dict.fromkeys(PER_SERIES_SETTINGS)), seasons, choices, ranges, split, combination
    ), fixed


def fixed_terms(
    settings: Settings, seasons: Seasons, terms: list[str], names: pd.Index, warm: Parameters | None = None
) -> Array:
    """Return each series' values that are not searched, shaped (series, terms), and NaN for the others."""
    fixed = _fixed_values(settings, seasons, terms, names)
    if warm:
        lent = pd.DataFrame(warm.stats.chosen, columns=warm.terms).reindex(columns=terms, fill_value=0)
        lent = lent.reindex(match(names, warm.names))
        fixed = np.where(lent.isna(), fixed, lent)
    by_term = dict(zip(terms, fixed.T, strict=True))  # whose arrays are views
    if seasons.shrinks_annual:
        by_term["annual"][:] = np.nan
    for term, twin in SOLAR_TERMS.items():
        if term in by_term:  # a count holds on either clock
            by_term[term][:] = by_term[twin][:] = np.fmax(by_term[term], by_term[twin])
    return fixed


def _seasons(panel: Panel, settings: Settings, found: Findings) -> Seasons:
    grid, method = panel.grid, settings.rules
    check_holidays(settings.holidays, grid)
    needs_clock = settings.holidays or settings.calendar_cells or grid.kind != "elapsed"
    zone = settings.timezone or (grid.zone if method.follows_local_clock or needs_clock else None)
    periods = {name: period_days(name, text, grid) for name, text in (settings.periods or {}).items()}
    calendar = (zone, periods, settings.holidays, settings.calendar_cells)
    seasons = Seasons(grid, panel.rows, *calendar, seasonal_scale=method.seasonal_scale, found=found)
    baselines = [settings.baseline or {}, *(settings.series_baselines or {}).values()]
    return method.calendar(seasons, is_annual_free=all(each.get("annual") is None for each in baselines))


def _choices(settings: Settings, seasons: Seasons) -> Ranges:
    if seasons.cells:
        return dict.fromkeys(seasons.cell_axes, PENALTIES)
    training_days = settings.train_fraction * seasons.rows * seasons.grid.step_days
    ladders = settings.rules.term_counts(seasons, training_days)
    return {term: tuple(sorted({min(count, seasons.limit(term)) for count in ladders[term]})) for term in ladders}


def _fixed_values(settings: Settings, seasons: Seasons, terms: list[str], names: pd.Index) -> Array:
    def row(given: dict[str, float | None]) -> list[float]:
        for term, value in given.items():
            check_term(term, value, terms, seasons)
        values = settings.rules.complete_fixed_terms({term: each for term, each in given.items() if each is not None})
        return [values.get(term, np.nan) for term in terms]

    common, own = settings.baseline or {}, settings.series_baselines or {}
    fixed = np.tile(np.array(row(common), dtype=float), (len(names), 1))
    for series, given in zip(find_series(own, names, "series_baselines"), own.values(), strict=True):
        fixed[series] = row(common | given)
    return fixed
