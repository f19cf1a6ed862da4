"""The panel as the prior: a series' coefficients are the panel's, plus those of each kind that it is of, plus its own.

All of those are normal around 0, with a variance for each group of columns. The variances maximize the evidence, by the
fixed point of MacKay (1992), so a group that explains nothing shrinks away.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.covariates.config import Learning
from tsar_dask.core.covariates.regression import Sums
from tsar_dask.core.covariates.regression_loops import ridge_solutions


class Offsets(NamedTuple):
    """What each value of one attribute adds to the coefficients."""

    values: Array  # (values,), sorted
    means: Array  # (values, columns)
    variances: Array  # (values, columns), of their errors
    unseen: Array  # (columns,): the variance for any other value

    def of(self, values: Array) -> tuple[Array, Array]:
        at = np.searchsorted(self.values, values).clip(max=len(self.values) - 1)
        is_seen = (self.values[at] == values)[:, None]
        return self.means[at] * is_seen, np.where(is_seen, self.variances[at], self.unseen)


@dataclass(frozen=True)
class Prior:
    offsets: dict[int, Offsets]  # by column of the kinds, whose first is one value for the whole panel
    variances: Array  # (columns,) of a series' own part

    @classmethod
    def learn(cls, sums: Sums, kinds: Array, groups: Array, learning: Learning) -> Self:
        """`kinds` are shaped (series, attributes), and `groups` number each column's group."""
        first = (learning.first_size * (np.median(sums.sizes[sums.sizes > 0]) if sums.sizes.any() else 1.0)) ** 2

        def refitted(squares: Array, determined: Array) -> Array:
            totals = (np.bincount(groups, each) for each in (squares, determined.clip(0)))
            return ((next(totals) + learning.first_weight * first) / (next(totals) + learning.first_weight))[groups]

        levels = _levels(kinds)
        own, width = np.full(len(groups), 10 * first), len(groups)
        offsets = {
            at: Offsets(values, zeros := np.zeros((len(values), width)), zeros, own * (1 if at == 0 else 0.3))
            for at, (values, _) in levels.items()
        }
        expected = np.zeros(sums.products.shape)
        for _ in range(learning.rounds):
            # Given its expected coefficients m, a series' log-likelihood is mᵀ pulls − mᵀ precisions m / 2.
            damping = np.linalg.inv(sums.grams + np.diag(1 / own)) / own[:, None]
            precisions, pulls = damping @ sums.grams, _times(damping, sums.products)
            determined = np.einsum("sii->i", precisions)
            for at, (values, members) in levels.items():
                expected -= members.T @ offsets[at].means
                pooled = np.tensordot(members, precisions, axes=1)
                errors = np.linalg.inv(pooled + np.diag(1 / (unseen := offsets[at].unseen)))
                means = _times(errors, members @ (pulls - _times(precisions, expected)))
                expected += members.T @ means
                variances = np.einsum("vii->vi", errors)
                determined = determined - np.einsum("vij,vij,v->i", pooled @ errors, pooled, 1 / members.sum(axis=1))
                unseen = refitted(np.square(means).sum(axis=0), (1 - variances / unseen).sum(axis=0))
                offsets[at] = Offsets(values, means, variances, unseen)
            deviations = own * (pulls - _times(precisions, expected))
            least = np.square(learning.least_variety * offsets[0].means[0])
            own = np.maximum(refitted(np.square(deviations).sum(axis=0), own * determined), least)
        return cls(offsets, own)

    def posterior(self, sums: Sums, kinds: Array) -> tuple[Array, Array]:
        """Return each series' coefficients, and the variance of each one given the others."""
        parts = [offsets.of(_with_panel(kinds)[:, at]) for at, offsets in self.offsets.items()]
        expected, errors = np.sum(parts, axis=0)
        pulls = sums.products - _times(sums.grams, expected)
        deviations = ridge_solutions(sums.grams, 1 / self.variances, pulls)
        return expected + deviations, 1 / (sums.squares + 1 / (self.variances + errors))


def _with_panel(kinds: Array) -> Array:
    return np.column_stack([np.zeros(len(kinds)), kinds])


def _levels(kinds: Array) -> dict[int, tuple[Array, Array]]:
    """Return each attribute's values that some series share, and their members, shaped (values, series)."""
    levels = {}
    for at, column in enumerate(_with_panel(kinds).T):
        values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        if len(shared := values[(counts > 1) & (counts < len(column))] if at else values):
            levels[at] = shared, 1.0 * (shared[:, None] == column)
    return levels


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]
