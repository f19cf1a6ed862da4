"""What all blocks of a fit share, and how it makes a block's values ready for their baselines."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from dask.delayed import Delayed

from tsar_dask.core.arrays import Array
from tsar_dask.core.baselines.annual import AnnualFirst, AnnualPrior
from tsar_dask.core.baselines.block_fit import Part, Screened, screened
from tsar_dask.core.baselines.block_loops import damp
from tsar_dask.core.baselines.calendar_cells import CellFitter
from tsar_dask.core.baselines.design import Design, Fitter
from tsar_dask.core.baselines.harmonic import HarmonicFitter
from tsar_dask.core.baselines.outliers import Timetable
from tsar_dask.core.compiling import is_ready
from tsar_dask.core.covariates.closures import closed_cells
from tsar_dask.core.covariates.drivers import Drivers
from tsar_dask.core.covariates.effects import Adjustment, Coefficients
from tsar_dask.core.covariates.fitting import EffectFitter
from tsar_dask.core.support.support import Hours, Schedule, Traits, traits_of
from tsar_dask.methods.method import Split
from tsar_dask.pipeline.engine import Engine, task
from tsar_dask.pipeline.plan import Plan


class Prepared(NamedTuple):
    """What was learned of a part on the way to its usual values."""

    screen: Screened
    is_off: Array  # (series, rows): closed, or never with a row
    drivers: Drivers  # with the same gaps; without rows if there are no effects
    coefficients: Coefficients | None
    traits: Traits | None

    @property
    def is_solar(self) -> Array:
        return self.traits.schedule.is_solar if self.traits else np.zeros(len(self.is_off), bool)


@dataclass(frozen=True)
class SharedDesign:
    """One task makes it, and Dask copies it to each worker."""

    design: Design
    fitter: Fitter
    timetable: Timetable | None  # None where nothing is screened
    effects: EffectFitter | None = None
    hours: Hours | None = None

    @classmethod
    def of(cls, plan: Plan) -> Self:
        design = plan.seasons.design(np.arange(plan.seasons.rows))
        if isinstance(design.mean, np.ndarray):  # each part picks the columns that its series use
            design = design._replace(mean=np.asfortranarray(design.mean))
        timetable = plan.seasons.timetable if plan.settings.screens else None
        return cls(design, fitter_for(plan, design, plan.split), timetable)

    def with_effects(self, effects: EffectFitter | None) -> Self:
        return replace(self, effects=effects)

    def closed_by_covariates(self, values: Array, covariates: Array) -> Array | None:
        return closed_cells(self.effects.basis, values, covariates) if self.effects else None

    def scheduled(self, part: Part, raw: Array) -> tuple[Schedule | None, Array | None]:
        """Return a part's schedule, and the zeros that it explains."""
        if self.hours is None:
            return None, None
        explained = self.closed_by_covariates(part.values, raw[1:, part.series])
        return self.hours.schedule(part.values, self.design.clock, explained)

    def prepared(self, part: Part, raw: Array, kinds: Array | None) -> Prepared:
        """Take the effects out of a part's values, in place, and make gaps of the closed and the wild."""
        clock, is_seen = self.design.clock, ~np.isnan(part.values)
        schedule, is_closed = self.scheduled(part, raw)
        adjustment, coefficients, drivers = None, None, Drivers.none(len(part.values))
        if self.effects and kinds is not None:
            drivers = Drivers.of(raw[:, part.series], kinds[part.series]).without(is_closed)
            effects, adjustment = self.effects.fit_in_full(drivers)
            coefficients = effects.own
        screen = screened(part, closing(adjustment, is_closed), self.design, self.timetable)
        if adjustment:
            drivers.values[np.isnan(part.values) & (adjustment.gain > 0)] = np.nan
        if self.hours is None or schedule is None:
            return Prepared(screen, np.zeros(is_seen.shape, bool), drivers, coefficients, None)
        absent = self.hours.absences(is_seen, clock)
        is_off = self.hours.absent_cells(absent, clock) | (is_closed is not None and is_closed)
        traits = traits_of(schedule, absent, is_seen, clock, screen.readings, part.values)
        return Prepared(screen, is_off, drivers, coefficients, traits)


def share_design(engine: Engine, plan: Plan) -> tuple[Delayed, bool]:
    """Return the `SharedDesign`, and whether the workers' loops are compiled yet."""
    shared, ready = engine.keep("design", [task("design", SharedDesign.of, plan=plan), task("design", _is_compiled)])
    return shared, engine.compute("design", [ready])[0]


def fitter_for(plan: Plan, design: Design, split: Split) -> Fitter:
    seasons, width = plan.seasons, plan.settings.search_width
    if seasons.cells:
        cells = seasons.cell_numbers(np.arange(split.rows))
        return CellFitter(cells, tuple(seasons.cell_axes.values()), split.training, width)
    rules, week = plan.method.harmonic_rules(split, width), 7 * seasons.grid.day_rows
    return HarmonicFitter(design.mean[: split.rows], rules, seasons.ridge_weights, week)


def annual_first(fitter: Fitter, plan: Plan, design: Design, sample: Array) -> Fitter:
    """Have a fitter take the year's season from the prior that a sample of usual values gives."""
    seasons = plan.seasons
    columns = slice(seasons.columns["annual"].start, seasons.columns["annual"].stop)
    waves = design.mean[: sample.shape[1], columns].T
    prior = AnnualPrior.learn(sample, waves, seasons.annual_bins)
    return AnnualFirst(fitter, prior, waves, columns, list(seasons.counts).index("annual"))


def closing(adjustment: Adjustment | None, is_closed: Array | None) -> Adjustment | None:
    return adjustment if is_closed is None else (adjustment or Adjustment()).closing(is_closed)


def _is_compiled() -> bool:
    return is_ready(damp)  # the last loop of a block's fit
