"""Stage 0: from a sample of series, how covariates and holidays act, and the prior for each series' own effects."""

import numpy as np
from dask.delayed import Delayed

from tsar_dask.core.arrays import Array
from tsar_dask.core.covariates.basis import Basis
from tsar_dask.core.covariates.closures import closed_cells
from tsar_dask.core.covariates.config import Learning
from tsar_dask.core.covariates.drivers import Drivers
from tsar_dask.core.covariates.fitting import EffectFitter, is_outgrown, surveyed, with_covariates
from tsar_dask.core.covariates.regression import Regressors
from tsar_dask.core.covariates.survey import Given
from tsar_dask.core.sampling import lowest
from tsar_dask.core.support.support import Hours
from tsar_dask.data.calendars import calendar_of, recurring_holidays, rival_seasons
from tsar_dask.data.grid import YEAR_DAYS
from tsar_dask.data.panel import Panel, name_keys
from tsar_dask.pipeline.blocks import Blocks
from tsar_dask.pipeline.engine import Engine, task
from tsar_dask.pipeline.plan import Plan

STAGE = "effects"
LEARNING = Learning()
LEAST_POOLED = 16


def learn_effects(
    engine: Engine, panel: Panel, values: Blocks, plan: Plan, kinds: Array, basis: Basis | None
) -> Delayed:
    """Return an `EffectFitter`, or None if nothing has an effect. A warm start gives its `basis`."""
    keys = name_keys(panel.names)
    sampled = lowest(keys, min(LEARNING.pooled_series, max(LEARNING.pooled_cells // panel.rows, LEAST_POOLED)))
    parts = []
    for span, block in zip(values.spans, values.tasks(), strict=True):
        if len(picks := sampled[(sampled >= span.start) & (sampled < span.stop)]):
            parts.append(task(STAGE, _picked, block, picks=picks - span.start, kinds=kinds[picks]))
    past = plan.settings.past_covariates or ()
    skips_zeros = panel.habits.get("absent") == "zero"
    given = [Given(name, name in past, panel.labels.get(name, {}), skips_zeros) for name in panel.covariates]
    details = {"order": np.argsort(keys[sampled]), "given": given, "plan": plan, "basis": basis, "learning": LEARNING}
    return engine.keep(STAGE, [task(STAGE, _fitter, parts, **details)])[0]


def _picked(block: Array, picks: Array, kinds: Array) -> Drivers:
    return Drivers.of(block[:, picks], kinds)


def _fitter(
    parts: list[Drivers], order: Array, given: list[Given], plan: Plan, basis: Basis | None, learning: Learning
) -> EffectFitter | None:
    """In that `order`, the first few of the sample are a sample too, however the panel's series are ordered."""
    sample, seasons = Drivers.join(parts).take(order), plan.seasons
    if basis and is_outgrown(basis, sample, learning):
        basis = None
    holidays = basis.holidays if basis else recurring_holidays(seasons) if plan.has_holiday_effects else ()
    calendar = calendar_of(seasons, holidays, np.arange(seasons.rows))
    # Totals would all agree on one year's accidents. What was only found asks for no further columns.
    is_young = seasons.rows * seasons.grid.step_days < 2 * YEAR_DAYS
    if (plan.are_totals and is_young) or not (given or seasons.holidays):
        calendar = calendar._replace(weeks=calendar.weeks[:0])
    shared = Regressors(calendar, rival_seasons(seasons))
    is_new = basis is None
    if basis is None:
        season = next((rows for rows in seasons.grid.season_rows if rows * seasons.grid.step_days < 8), 1)
        bare = Basis((), (), (), holidays, 5 if seasons.grid.kind == "business" else season, starts_late=True)
        basis = with_covariates(bare, sample, given, learning)
    basis = basis.within(shared.calendar)  # a warm start may have fewer rows than its model had
    if plan.method.learns_support:  # closed times teach nothing of an effect
        readings = (sample.values, seasons.clock(np.arange(seasons.rows)))
        explained = closed_cells(basis, sample.values, sample.by_covariate)
        hours = Hours.of_sample(seasons.cycles, *readings, explained)
        sample = sample.without(hours.schedule(*readings, explained).is_closed)
    if is_new:
        rows_per_day = 0 if seasons.grid.counting == "integer" else 1 / seasons.grid.step_days
        basis = surveyed(sample, basis, shared, rows_per_day, plan.settings.future, learning)
    return EffectFitter.learn(sample, basis, shared, learning) if basis.columns or basis.covariates else None
