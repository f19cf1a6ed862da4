"""Forecasts of the held-out rows, which score a kernel and calibrate its intervals."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from tsar_dask.core.arrays import Array, PerSeries, spans, zero_filled
from tsar_dask.core.distribution.calibration import interval_multipliers
from tsar_dask.core.distribution.copula import Copula
from tsar_dask.core.process.kernel import Kernel
from tsar_dask.core.process.many_windows import completed
from tsar_dask.core.process.posterior import Posterior
from tsar_dask.core.process.woodbury import Conditioner
from tsar_dask.core.sampling import fixed_generator
from tsar_dask.core.windows import panel_windows

CELLS_AT_ONCE = 1 << 22

Bridge = Callable[[Array, Array], Array]  # fills the gaps of windows, given the residuals that they were cut from


@dataclass(frozen=True)
class HeldOutRows(PerSeries):
    """The rows that score the search, under baselines from the training part."""

    residuals: Array  # (M, rows)
    weights: Array  # (M, rows): what a unit of error counts for in the score; 0 for a predictor
    error_scale: Array  # (M, rows): the expected size of errors, relative to the residuals' scale
    available: Array  # (M, L): the cells of a window that live use would have


@dataclass(frozen=True)
class SearchSample:
    """What the kernel's search needs of some series, under baselines from the training part alone."""

    training: Array  # (series, split) residuals, ready for the kernel's estimate
    held_out: HeldOutRows


@dataclass(frozen=True)
class Batch:
    """Windows at some origins. Arrays are shaped (M, L or F, origins)."""

    inputs: Array  # the available cells, and 0 elsewhere
    targets: Array  # the future cells, and 0 where they do not count
    weights: Array  # 0 where a target does not count
    calibration_scale: Array  # NaN where an error says nothing about the usual pattern


class Holdout:
    """Scores kernels at `origins`, each the last past row of a window.

    With a `bridge`, gaps in the inputs are filled once, so that every candidate sees complete windows and is scored
    by a few matrix products. Otherwise each window is conditioned on its own pattern, as the paper does.
    """

    def __init__(self, rows: HeldOutRows, origins: Array, past: int, bridge: Bridge | None = None) -> None:
        self.available, self.past = rows.available, past
        # All origins at once would not fit in memory, so exact windows are cut anew for each candidate.
        self.source: Batch | tuple[HeldOutRows, Array] = self._cut(rows, origins, bridge) if bridge else (rows, origins)

    def score(self, kernel: Kernel, regularization: float) -> float:
        """Return the weighted mean squared error; infinite if the kernel is singular."""
        total, count = 0.0, 0
        try:
            conditioner = Conditioner(kernel, regularization, self.available)
            for batch in self._batches():
                errors = self._errors(conditioner, batch)
                errors *= batch.weights
                total += float(np.vdot(errors, errors))
                count += int(np.count_nonzero(batch.weights))
        except np.linalg.LinAlgError:
            return np.inf
        return total / max(count, 1)

    def calibrate(self, kernel: Kernel, regularization: float) -> tuple[Array, Copula]:
        """Return the table of `calibration.interval_multipliers`, and how the errors move together."""
        conditioner = Conditioner(kernel, regularization, self.available)
        deviation = np.sqrt(Posterior(conditioner, self.available).variance()[:, self.past :, None])
        batches = self._batches(most=256)
        errors = [self._errors(conditioner, batch) / (deviation * batch.calibration_scale) for batch in batches]
        scores = np.concatenate(errors, axis=2)
        by_step = scores.transpose(1, 0, 2).reshape(deviation.shape[1], -1)
        return interval_multipliers(by_step), Copula.of_errors(scores)

    def _batches(self, most: int | None = None) -> Iterator[Batch]:
        if isinstance(self.source, Batch):
            yield self.source
            return
        rows, origins = self.source
        if most and len(origins) > most:
            origins = fixed_generator().choice(origins, most, replace=False)
        for part in spans(len(origins), max(1, CELLS_AT_ONCE // self.available.size)):
            yield self._cut(rows, origins[part])

    def _errors(self, conditioner: Conditioner, batch: Batch) -> Array:
        inputs = batch.inputs if isinstance(self.source, Batch) else completed(conditioner, batch.inputs)
        forecasts = conditioner.forecasts(inputs, self.past)
        forecasts -= batch.targets
        return forecasts

    def _cut(self, rows: HeldOutRows, origins: Array, bridge: Bridge | None = None) -> Batch:
        count, length = self.available.shape
        future = length - self.past
        windows = panel_windows(rows.residuals, origins, self.past, future)
        available = self.available[:, :, None]

        targets = windows[:, self.past :]
        counts = ~np.isnan(targets) & ~available[:, self.past :]
        weights = np.where(counts, panel_windows(rows.weights, origins, 0, future), 0.0)
        latest = windows[np.arange(count), np.maximum(self.available.sum(axis=1) - 1, 0)]
        typical = (weights > 0) & ~np.isnan(latest)[:, None]
        calibration_scale = np.where(typical, panel_windows(rows.error_scale, origins, 0, future), np.nan)

        if bridge:
            windows = bridge(np.where(available, windows, np.nan), rows.residuals)
        return Batch(np.where(available, windows, 0.0), zero_filled(targets), weights, calibration_scale)
