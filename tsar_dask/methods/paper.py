"""The paper's mathematics, exactly: E. Busseti, arXiv:1911.01010. Where it leaves a choice, this file makes it."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.baselines.design import BaselineFit, Design, HarmonicRules, Term
from tsar_dask.core.process.holdout import HeldOutRows, Holdout, SearchSample
from tsar_dask.core.process.kernel import PairwiseEstimate
from tsar_dask.core.sampling import scattered
from tsar_dask.data.seasons import Seasons
from tsar_dask.errors import TsarError
from tsar_dask.methods.method import Method, Ranges, Split

TERM_COUNTS: dict[str, Sequence[int]] = {"trend": range(2), "daily": range(65), "weekly": range(7), "annual": range(52)}
RIDGE = 1e-8
LEAST_REGULARIZATION = 1e-4
MOST_RANK = 256
MOST_FACTOR_CELLS = 6144  # the factors' system has R (P + F) unknowns, and costs their cube


class Paper(Method):
    follows_local_clock = False
    seasonal_scale = False
    screens = False

    estimate = PairwiseEstimate
    search_start = MappingProxyType({})
    error_unit = "MSE of normalized residuals"

    keeps_sign = False
    follows_unlearned = False

    def term_counts(self, seasons: Seasons, training_days: float) -> dict[str, Sequence[int]]:
        return TERM_COUNTS | seasons.requested_counts

    def complete_fixed_terms(self, fixed: dict[str, float]) -> dict[str, float]:
        return fixed

    def restrict(self, term: Term, seasons: Seasons, split: Split) -> Term:
        return term

    def harmonic_rules(self, split: Split, search_width: int) -> HarmonicRules:
        return HarmonicRules(split.training, RIDGE, np.inf, search_width, reach=1, own_splits=False)

    def prepare(self, residuals: Array) -> Array:
        """Gaps stay, since each correlation is over the cells that both series observe."""
        return residuals

    def refuse_kernel_settings(self, given: Mapping[str, float]) -> None:
        if given:
            raise TsarError("The paper's kernel has no level, pooling or shrinkage. Drop them, or use method='auto'.")

    def kernel_ranges(self, count: int, length: int, fixed: Mapping[str, float]) -> Ranges:
        """λ falls from M (P + F) in thirds of a decade."""
        largest = count * length
        steps = int(3 * np.log10(largest / LEAST_REGULARIZATION)) + 1
        ranges: Ranges = {
            "rank": tuple(range(min(count, MOST_FACTOR_CELLS // length, MOST_RANK) + 1)),
            "regularization": tuple(largest / 10 ** (step / 3) for step in range(steps)),
        }
        return ranges | {name: (value,) for name, value in fixed.items()}

    def sample_size(self, count: int, rows: int) -> int:
        return count

    def search_sample(
        self, values: Array, fit: BaselineFit, design: Design, split: Split, available: Array, targets: Array
    ) -> SearchSample:
        """Every error of a normalized residual counts the same."""
        training, held_out = np.hsplit(fit.baselines.normalize(values, design), [split.training])
        weights = np.broadcast_to(targets[:, None], held_out.shape).astype(float)
        return SearchSample(training, HeldOutRows(held_out, weights, np.ones_like(weights), available))

    def holdout(self, rows: HeldOutRows, split: Split, origins: int | None) -> Holdout:
        """Score every origin, each under its own gaps."""
        total = rows.residuals.shape[1]
        return Holdout(rows, scattered(0, total - 1, origins or total), split.past)

    def margin(self, count: int, split: Split) -> float:
        return 0.0
