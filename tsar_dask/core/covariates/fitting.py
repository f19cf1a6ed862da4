"""Fitting effects. A sample of series sets the basis, the scale and the prior; then each series is fitted by itself."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby, starmap
from typing import Self

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean, ratio, spans
from tsar_dask.core.baselines.outliers import Fences, Timetable
from tsar_dask.core.covariates.basis import Basis, Column, Covariate
from tsar_dask.core.covariates.closures import followed, found_closures
from tsar_dask.core.covariates.config import Learning
from tsar_dask.core.covariates.delays import delayed_columns
from tsar_dask.core.covariates.drivers import Drivers
from tsar_dask.core.covariates.effects import Adjustment, Coefficients, Conditions, Effects
from tsar_dask.core.covariates.merging import with_merged_words
from tsar_dask.core.covariates.pooling import Prior
from tsar_dask.core.covariates.regression import Regressors, Sums, response_of, sums_of
from tsar_dask.core.covariates.slopes import average_slopes
from tsar_dask.core.covariates.survey import Given, calendar_columns, centres_of, columns_to_try, described

PROFILE_CYCLES = 4
GRAM_CELLS = 1 << 21  # of the series that are fitted at once


@dataclass(frozen=True)
class EffectFitter:
    basis: Basis
    priors: list[Prior]  # one for each half-life
    shared: Regressors
    learning: Learning

    @classmethod
    def learn(cls, sample: Drivers, basis: Basis, shared: Regressors, learning: Learning) -> Self:
        """Learn the prior for a basis."""
        sample = sample.take(slice(_affordable(len(basis.columns), learning.pooled_work)))
        _, sums = _regressed(sample, basis, shared, learning)
        return cls(basis, _priors(sums, sample.kinds, _groups(basis), learning), shared, learning)

    def fit(self, drivers: Drivers) -> Effects:
        """Fit some series, on as many of the first rows as they are given."""

        def fitted(some: Drivers) -> Coefficients:
            unfitted, sums = _regressed(some, self.basis, self.shared, self.learning)
            return _with_posterior(unfitted, sums, self.priors, some.kinds, self.learning).own

        parts = spans(len(drivers.values), max(GRAM_CELLS // (len(self.basis.columns) + 1) ** 2, 1))
        return Effects(self.basis, Coefficients.join([fitted(drivers.take(part)) for part in parts]))

    def adjustment(self, effects: Effects, covariates: Array) -> Adjustment:
        return effects.adjustment(Conditions.of_all(covariates, self.shared.calendar))

    def fit_in_full(self, drivers: Drivers) -> tuple[Effects, Adjustment]:
        """Also work out the slopes that users see, and the adjustment of the fitted rows."""
        effects, calendar = self.fit(drivers), self.shared.calendar
        adjustment, slopes = average_slopes(effects, drivers.values, drivers.by_covariate, calendar)
        return replace(effects, own=replace(effects.own, slopes=slopes)), adjustment


def with_covariates(calendar_only: Basis, sample: Drivers, given: Sequence[Given], learning: Learning) -> Basis:
    """Choose how each covariate is read, and find the values that mean closed."""
    by_covariate, season = np.where(np.isnan(sample.values), np.nan, sample.by_covariate), calendar_only.season
    had_rows = ~np.isnan(sample.values)
    if any(each.skips_zeros for each in given):
        had_rows &= (sample.values != 0) | np.isfinite(by_covariate).any(axis=0)
    readings = int(np.count_nonzero(had_rows))

    def read(each: Given, values: Array) -> Covariate:
        covariate = described(each, values, readings, season, learning)
        return with_merged_words(covariate, each, values, sample.values, season, learning)

    covariates = tuple(map(read, given, by_covariate))
    closures = found_closures(covariates, sample.values, sample.by_covariate, learning)
    return replace(calendar_only, covariates=covariates, closures=closures)


def is_outgrown(basis: Basis, sample: Drivers, learning: Learning) -> bool:
    """Tell whether there are now readings at words or numbers that an earlier fit's basis has no place for."""
    centres, is_read = _centres(sample, basis), ~np.isnan(sample.values)

    def new_readings(at: int, covariate: Covariate) -> int:
        is_new = covariate.unheard_of(sample.covariates[:, at], centres[:, at, None], learning.outgrown_reach)
        return int(np.count_nonzero(is_new & is_read))

    most = max(starmap(new_readings, enumerate(basis.covariates)), default=0)
    return basis.has_ranges and most >= learning.least_word_cells


def surveyed(
    sample: Drivers, basis: Basis, shared: Regressors, rows_per_day: float, horizon: int, learning: Learning
) -> Basis:
    """Choose the columns that the sample bears out, and whether they add or multiply."""
    covariates, season = basis.covariates, basis.season
    by_covariate = np.where(np.isnan(sample.values), np.nan, sample.by_covariate)
    lines = [
        each.standardized(values, centres_of(each, values)[:, None]) if each.is_number else values
        for each, values in zip(covariates, by_covariate, strict=True)
    ]
    columns = tuple(columns_to_try(covariates, lines, shared.calendar, season, rows_per_day, learning))
    columns = (*_screened(sample, basis, columns, shared, learning), *calendar_columns(shared.calendar))
    sample = _few(sample, len(columns), learning)
    basis, adjustment = _better_scale(sample, replace(basis, columns=columns), shared, learning)
    unexplained = response_of(_sane(adjustment.removed(sample.values)), basis.multiplies)[0]
    lines = basis.lines(sample.by_covariate, _centres(sample, basis))
    if delayed := tuple(delayed_columns(basis, unexplained, lines, horizon, learning)):
        basis, _ = _better_scale(sample, replace(basis, columns=basis.columns + delayed), shared, learning)
    return basis


def _few(sample: Drivers, width: int, learning: Learning) -> Drivers:
    """Fewer series are enough to choose by."""
    by_cells = max(learning.choosing_cells // sample.values.shape[1], 1)
    return sample.take(slice(min(by_cells, _affordable(width, learning.choosing_work))))


def _screened(
    sample: Drivers, basis: Basis, columns: tuple[Column, ...], shared: Regressors, learning: Learning
) -> tuple[Column, ...]:
    """A trial costs the cube of its columns. So many covariates try their curves and lags a few at a time first."""
    mains = tuple(each for each in columns if each.is_main)
    if len(columns) - len(mains) <= learning.most_tried:
        return columns
    batches: list[list[Column]] = [[]]
    for _, group in groupby((each for each in columns if not each.is_main), lambda each: each.factors[0].source):
        if len(batches[-1]) >= max(learning.screened_at_once, len(mains)):
            batches.append([])
        batches[-1] += group
    basis, kept = replace(basis, multiplies=_may_multiply(sample)), set(mains)
    strict = replace(learning, least_signal=learning.screened_signal)
    for batch in batches:
        few = _few(sample, len(mains) + len(batch), learning)
        kept.update(_trial(few, replace(basis, columns=(*mains, *batch)), shared, strict)[0].columns)
    return tuple(each for each in columns if each in kept)


def _may_multiply(sample: Drivers) -> bool:
    return bool(np.mean(np.fmin.reduce(sample.values, axis=1) < 0) < 0.5)


def _better_scale(sample: Drivers, basis: Basis, shared: Regressors, learning: Learning) -> tuple[Basis, Adjustment]:
    """Try effects that multiply, and effects that add."""
    scales = [True, False] if _may_multiply(sample) else [False]
    trials = (_trial(sample, replace(basis, multiplies=each), shared, learning) for each in scales)
    return min(trials, key=lambda trial: _profile_error(sample.values, trial[1], basis.season))


def _trial(sample: Drivers, basis: Basis, shared: Regressors, learning: Learning) -> tuple[Basis, Adjustment]:
    """Fit a basis. Return it without the groups of columns that came to nothing, and the sample's adjustment."""
    (unfitted, sums), groups = _regressed(sample, basis, shared, learning), _groups(basis)
    effects = _with_posterior(unfitted, sums, _priors(sums, sample.kinds, groups, learning), sample.kinds, learning)
    signals = np.bincount(groups, np.mean(effects.own.values**2 * np.einsum("sii->si", sums[0].grams), axis=0))[groups]
    # A main effect stays, since it says how uncertain a covariate is that has not yet moved.
    is_kept = (signals > learning.least_signal) | np.array([each.is_main for each in basis.columns], bool)
    is_week = np.array([each.factors[0].kind == "week" for each in basis.columns], bool)
    if 2 * is_week.sum() > len(shared.calendar.weeks):
        # Every week shows last year's weather, which all series agree on. An event must stand out from that.
        is_kept[is_week] &= signals[is_week] > learning.week_signal * np.median(signals[is_week])
    kept = replace(basis, columns=tuple(each for each, keep in zip(basis.columns, is_kept, strict=True) if keep))
    return kept, effects.adjustment(Conditions.of_all(sample.by_covariate, shared.calendar))


def _regressed(drivers: Drivers, basis: Basis, shared: Regressors, learning: Learning) -> tuple[Effects, list[Sums]]:
    """Return effects that lack only their coefficients, and the sums from which those follow."""
    covariates, (count, rows), centres = drivers.by_covariate, drivers.values.shape, _centres(drivers, basis)
    closes = followed(basis.closures, drivers.values, covariates)
    is_left_out = basis.closed(covariates, closes)
    readings = np.count_nonzero(~np.isnan(drivers.values), axis=1)[:, None]
    for at in {source for column in basis.columns for source in column.covariates}:
        covariate = basis.covariates[at]
        unknown = ~np.isfinite(covariates[at]) & ~np.isnan(drivers.values) & (not covariate.may_be_empty)
        # One that a series mostly lacks must not keep it from learning the others.
        is_left_out |= unknown & (2 * unknown.sum(axis=1, keepdims=True) < readings)
        if covariate.is_number:
            is_left_out |= covariate.excess(covariates[at], centres[:, at, None]) > covariate.high - covariate.low
    response, units = response_of(_sane(np.where(is_left_out, np.nan, drivers.values)), basis.multiplies)
    within = Regressors(shared.calendar.at(slice(rows)), shared.seasons[:, :rows])
    lines, none = basis.lines(covariates, centres), np.zeros((count, 0))
    sums = [sums_of(response, lines, basis, within, learning.half_life, learning)]
    if learning.recent_half_life * rows >= learning.least_recent_rows:
        recent = sums_of(response, lines, basis, within, learning.recent_half_life, learning)
        sums.append(recent.tempered(learning.recent_trust))
    return Effects(basis, Coefficients(none, none, sums[0].means, units, centres, closes, none)), sums


def _priors(by_half_life: list[Sums], kinds: Array, groups: Array, learning: Learning) -> list[Prior]:
    """Effects change with time. So each fit after the first corrects it from later rows, as far as they bear out."""
    priors, values = [], np.zeros(by_half_life[0].products.shape)
    for sums in by_half_life:
        priors.append(Prior.learn(rest := sums.beyond(values), kinds, groups, learning))
        values = values + priors[-1].posterior(rest, kinds)[0]
    return priors


def _with_posterior(
    unfitted: Effects, by_half_life: list[Sums], priors: list[Prior], kinds: Array, learning: Learning
) -> Effects:
    values, variances = priors[0].posterior(by_half_life[0], kinds)
    for sums, prior in zip(by_half_life[1:], priors[1:], strict=True):
        values = values + learning.recent_share * prior.posterior(sums.beyond(values), kinds)[0]
    return replace(unfitted, own=replace(unfitted.own, values=values, variances=variances))


def _affordable(width: int, work: float) -> int:
    """Count the series that a prior can be learned from. Each costs the cube of the columns."""
    return max(int(work / (width + 20) ** 3), 16)


def _centres(drivers: Drivers, basis: Basis) -> Array:
    centres = np.zeros(drivers.covariates.shape[:2])
    for at, covariate in enumerate(basis.covariates):
        if covariate.is_relative:
            centres[:, at] = centres_of(covariate, drivers.covariates[:, at])
    return centres


def _groups(basis: Basis) -> Array:
    return np.unique(np.array([column.group for column in basis.columns], dtype=str), return_inverse=True)[1]


def _sane(values: Array) -> Array:
    """What looks wild may be a covariate's doing, so only the absurd is left out."""
    return np.where(Fences.learn(values, Timetable(())).absurd(values), np.nan, values)


def _profile_error(values: Array, adjustment: Adjustment, season: int) -> float:
    """Forecast each row from the same phase of the cycles before it: as that is, and moved by the last error."""
    usual, lags = adjustment.removed(values), season * np.arange(1, PROFILE_CYCLES + 1)
    padded = np.pad(usual, ((0, 0), (lags[-1], 0)), constant_values=np.nan)
    earlier = np.stack([padded[:, lags[-1] - lag : -lag] for lag in lags], axis=-1)
    misses = np.where(np.isnan(earlier).all(axis=-1), np.nan, usual - observed_mean(earlier))
    errors = np.abs(adjustment.gain * np.stack([misses, np.diff(misses, prepend=np.nan)]))
    return float(np.log(ratio(observed_mean(errors), observed_mean(np.abs(values))) + 1e-3).mean())
