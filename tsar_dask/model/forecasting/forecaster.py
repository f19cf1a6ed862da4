"""From cases to their predictive distribution. Live forecasts and replays all go through `Forecaster.forecast`."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, has_variation
from tsar_dask.core.combination.combination import Combined, Combiner
from tsar_dask.core.combination.compiling import pays_to_compile
from tsar_dask.core.combination.context import FEW_READINGS, Context
from tsar_dask.core.distribution.copula import UNAMENDED
from tsar_dask.core.distribution.predictive import Predictive
from tsar_dask.core.distribution.quantiles import QuantileFunction
from tsar_dask.core.process_settings import one_blas_thread
from tsar_dask.data.prefetch import mapped_ahead
from tsar_dask.model.finite import finite_series, require_finite
from tsar_dask.model.forecasting.cases import Cases
from tsar_dask.model.forecasting.horizons import HELD_COPIES, continued
from tsar_dask.model.forecasting.inference import Forecast, Inference, Shared, Window
from tsar_dask.model.forecasting.predictor import LEAST_PIECE, Predictor
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.inputs.cold_start import relearned, young_series
from tsar_dask.model.parameters import Parameters
from tsar_dask.model.warnings import warn_of_fallback
from tsar_dask.progress import tracked

CELLS_AT_ONCE, CELLS_PER_STEP = 1 << 21, 64
DESIGN_COPIES = 2  # while it is made
STALE_SHARE = 0.125  # of the history

OnFailure = Callable[[pd.Index], None]


class Forecaster(Predictor):
    def __init__(
        self, parameters: Parameters, on_failure: OnFailure = warn_of_fallback, compiled: bool | None = None
    ) -> None:
        """`on_failure` is told of series that the combination fails on. They get the process's mean.

        `compiled` chooses the combination's loops or its NumPy code. None takes the loops once they pay.
        """
        super().__init__(parameters)
        self.on_failure = on_failure
        self.compiled = compiled
        self.expected_cases = 0

    def at(self, inputs: Inputs, origin: int) -> "Forecaster":
        """Return the forecaster for an origin, at which young series follow their peers and their own readings."""
        if not len(young := young_series(self.parameters, inputs, origin)):
            return self
        forecaster = Forecaster(relearned(self.parameters, inputs, origin, young), self.on_failure, self.compiled)
        forecaster.threads, forecaster.expected_cases = self.threads, self.expected_cases
        forecaster._conditioners = self._conditioners  # the kernel is the same
        return forecaster

    def forecast(self, cases: Cases) -> Forecast:
        process, common = cases.process, cases.process.common
        if self.parameters.combination and cases.context:
            predictive, process_weight = self._combined(self.parameters.combination, cases, cases.context)
            common = common * process_weight
            if cases.outlook:
                predictive = cases.outlook.applied(predictive, cases.context.gain, cases.context.events)
        elif cases.errors:
            errors = cases.errors.widened(cases.effect_error)
            predictive = Predictive.around(process.mean, errors, process.lower, process.upper)
        else:
            predictive = Predictive.point(process.mean)
        predictive = predictive.fixed(process.known, process.mean)
        require_finite("forecast", self.parameters.names, *_extremes(predictive), series=process.series)
        absent = np.zeros(process.mean.shape, bool) if cases.absent is None else cases.absent
        amendments = np.tile(UNAMENDED, (len(absent), 1))
        return Forecast(process.series, predictive, process.past, process.baseline, common, absent, amendments)

    def forecasts(self, window: Window, series: Array, steps: int, has_spread: bool) -> Iterator[Forecast]:
        """Yield some series' forecasts from a window, in pieces. Without `has_spread`, the means may be all."""
        longer = None
        if steps > self.future:
            longer = continued(self, window, steps, self._infer_all)
            longer.process_residuals[window.odd] = np.nan

        def piece(part: slice) -> Forecast:
            with one_blas_thread:
                process = longer.take(series[part]) if longer else self.infer(window, series[part], steps)
                return self.forecast(Cases.live(self, window, process, has_spread))

        self.expected_cases += len(series)
        parts = self._pieces(window, len(series), steps)
        pieces = mapped_ahead(piece, parts, self.threads)
        return tracked("forecast", pieces, len(parts)) if len(parts) > 1 and not self._shared else pieces

    def part(self, series: Array, shared: dict[int, Shared]) -> Self:
        part = super().part(series, shared)
        part._typical_spread_and_size = self._typical_spread_and_size
        part.expected_cases = 0
        return part

    def shared(self, window: Window, steps: int, has_spread: bool) -> dict[int, Shared]:
        """Return what `part` needs, for forecasts from a window."""
        shared = {}

        def noted(each: Window, covariance: Array | None = None) -> Window:
            shared[each.inputs.first_row + each.origin] = Shared(each.odd, each.factors, covariance)
            return each

        if steps > self.future:
            continued(self, window, steps, lambda each: self._infer_all(noted(each)))
        needs_covariance = has_spread and self.parameters.combination is None
        noted(window, window.posterior.factor_covariance if needs_covariance else None)
        return shared

    def case_cells(self, steps: int) -> int:
        """Count the numbers that one series' forecast works on."""
        return self.history + CELLS_PER_STEP * steps

    def step_cells(self, count: int, steps: int) -> int:
        """Count the numbers that each further step takes, while `count` series are forecast."""
        design = DESIGN_COPIES * self.parameters.baselines.coefficients.shape[1]
        pieces = CELLS_PER_STEP * min(count, LEAST_PIECE * (self.threads + 1))
        return design + pieces + HELD_COPIES * len(self.targets) * (steps > self.future)

    def reach(self, origin: int, steps: int, covariates: int) -> tuple[slice, int]:
        """Return the rows that a forecast reads, and the numbers that it works on for each series."""
        horizons = self.future * -(-steps // self.future)
        before, after = self.margins
        rows = slice(origin + 1 - before - max(self.history, self.recent_rows), origin + 1 + horizons + after)
        return rows, self.case_cells(horizons) + (rows.stop - rows.start) * covariates

    def _infer_all(self, window: Window) -> Inference:
        """Infer what a later horizon goes on from."""
        everyone = np.arange(len(self.targets))
        return Inference.join([self.infer(window, everyone[part]) for part in self._pieces(window, len(everyone), 1)])

    def _pieces(self, window: Window, count: int, steps: int) -> list[slice]:
        return self.pieces(window.inputs, count, CELLS_AT_ONCE // self.case_cells(max(steps, self.future)))

    def _combined(self, combination: Combiner, cases: Cases, context: Context) -> Combined:
        """The combination serves the cases whose history says something."""
        process = cases.process
        has_history = self._has_history(np.isnan(context.values))
        # A series that the fit never saw move, and that has not moved since, stays where it is.
        is_constant = self.unlearned[process.series] & has_history
        is_constant[is_constant] = ~has_variation(context.values[is_constant])
        is_served = has_history & ~is_constant
        process_weight = np.ones(process.mean.shape)
        parts = []
        if is_served.any():
            some = slice(None) if is_served.all() else is_served
            effect_error = None if cases.effect_error is None else cases.effect_error[some]
            compiled = pays_to_compile(self.expected_cases) if self.compiled is None else self.compiled
            found = combination.forecast(
                context[some], process.lower[some], process.upper[some], effect_error, compiled
            )
            is_finite = finite_series(*_extremes(found.predictive))
            if is_finite.sum() == len(is_served):
                return found
            if not is_finite.all():
                self.on_failure(self.parameters.names[process.series[some][~is_finite]].unique())
            is_served[np.flatnonzero(is_served)[~is_finite]] = False
            process_weight[is_served] = found.process_weight[is_finite]
            parts.append(found.predictive[is_finite])
        rest = np.flatnonzero(~is_served)
        further = 0.0 if cases.effect_error is None else cases.effect_error[rest]
        parts.append(self._normal(process[rest], context[rest], is_constant[rest], further, combination.knots))
        places = np.argsort(np.r_[np.flatnonzero(is_served), rest])
        return Combined(Predictive.join(parts)[places], process_weight)

    def _has_history(self, gaps: Array) -> Array:
        """The few oldest rows of a series that has long been silent say less than its baseline does."""
        is_gone = gaps[:, int(STALE_SHARE * self.history) :].all(axis=1)
        return (np.count_nonzero(gaps, axis=1) <= self.history - FEW_READINGS) & ~is_gone

    def _normal(
        self,
        process: Inference,
        context: Context,
        is_constant: Array,
        effect_error: Array | float,
        knots: tuple[float, ...],
    ) -> Predictive:
        """Put normal errors of the residuals' size around the process's mean, and none around a constant."""
        mean = process.mean.copy()
        constants = np.fmax.reduce(context.values[is_constant], axis=1, keepdims=True)
        resting = context.gain[is_constant] * constants + context.events[is_constant]
        mean[is_constant] = resting.clip(process.lower[is_constant], process.upper[is_constant])
        deviation = self._deviation_without_history(process, context.error_scale) * context.gain
        deviation[is_constant] = 0
        errors = QuantileFunction(knots, np.multiply.outer(knots, np.hypot(deviation, effect_error)))
        return Predictive.around(mean, errors, process.lower, process.upper)

    def _deviation_without_history(self, process: Inference, error_scale: Array) -> Array:
        """A series that the fit has hardly seen either may be anything that the panel's series are."""
        readings = self.parameters.stats.observed[process.series, None]
        spread, size = self._typical_spread_and_size
        unknown = np.maximum(np.abs(process.mean) / 2, np.where(readings > 0, 2 * spread, 2 * spread + size))
        has_baseline = self.parameters.baselines.coefficients[process.series].any(axis=1, keepdims=True)
        has_peers = (readings == 0) & has_baseline
        return np.where((readings < FEW_READINGS) & ~has_peers, unknown, error_scale)

    @cached_property
    def _typical_spread_and_size(self) -> tuple[float, float]:
        varies = self.parameters.stats.spread > 0
        if not varies.any():
            return 1.0, 1.0
        sizes = np.abs(self.parameters.baselines.coefficients[varies, 0])
        return float(np.median(self.parameters.stats.spread[varies])), float(np.median(sizes))


def _extremes(predictive: Predictive) -> tuple[Array, Array, Array]:
    """If these are finite, so is all between them."""
    return predictive.mean, predictive.curve.values[0], predictive.curve.values[-1]
