"""Least-squares harmonic baselines, searched per series from sums that are taken once."""

from functools import lru_cache

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean
from tsar_dask.core.baselines import Estimates, HarmonicRules, Term
from tsar_dask.core.harmonic_loops import search_series
from tsar_dask.core.search import moves_within

# A series with less than this part of its fair share of cells on one side of the split is lopsided.
LOPSIDED = 0.3
# The rows of the design that the reused buffer holds.
PICKED_ROWS = 4096


class HarmonicFitter:
    """Holds the weighted design A and its Gram matrices, which all series share but for their gaps."""

    def __init__(self, design: Array, rules: HarmonicRules, ridge_weights: Array) -> None:
        self.rules, self.ridge = rules, rules.ridge * ridge_weights
        self.root_weights = 0.5 ** (np.arange(len(design))[::-1] / (2 * rules.half_life))
        self.design = design * self.root_weights[:, None]
        self.parts = (slice(0, rules.split), slice(rules.split, len(design)))
        self.grams = [self.design[part].T @ self.design[part] for part in self.parts]

    def fit(self, values: Array, terms: list[tuple[Term, ...]]) -> Estimates:
        """Search and fit each series of `values`, shaped (series, rows), over its own `terms`."""
        # The constant is not penalized, so centring changes nothing but the precision of the sums.
        centres = observed_mean(values)
        weighted, gaps = values - centres[:, None], np.isnan(values)
        weighted[gaps] = 0.0
        weighted *= self.root_weights
        products = np.stack([weighted[:, part] @ self.design[part] for part in self.parts], axis=1)
        coefficients = np.zeros((2, len(values), self.design.shape[1]))
        chosen = np.zeros((len(values), len(terms[0])))
        # Dask's workers hand freed memory back at once, so fresh matrices for each series would be slow.
        grams, picked = np.empty((3, *self.grams[0].shape)), np.empty_like(self.design[:PICKED_ROWS])
        for series, observed in enumerate(~gaps):
            rows = np.flatnonzero(observed)
            training, held_out = self._split(rows)
            has_own_split = len(training) != np.searchsorted(rows, self.rules.split)
            if has_own_split and len(held_out):
                for part, own_rows in enumerate((training, held_out)):
                    self._gram(own_rows, picked, grams[part])
                    products[series, part] = weighted[series, own_rows] @ self.design[own_rows]
            else:
                for part in range(2):
                    self._gram_despite_gaps(part, observed, picked, grams[part])
            span = training[-1] - training[0] + 1 if len(training) else 0
            allowed = tuple(len(term.choices) if span >= term.least_rows else 1 for term in terms[series])
            cursor = search_series(
                grams,
                products[series],
                np.square(weighted[series, held_out]).sum(),
                self.ridge,
                *_tables(terms[series]),
                np.array(allowed),
                moves_within(allowed, self.rules.width, self.rules.reach),
                coefficients[0, series],
                coefficients[1, series],
            )
            coefficients[0, series, 0] += centres[series] if len(training) else 0.0
            coefficients[1, series, 0] += centres[series]
            chosen[series] = [term.choices[index] for term, index in zip(terms[series], cursor, strict=True)]
        return Estimates(coefficients[0], coefficients[1], chosen)

    def _split(self, rows: Array) -> tuple[Array, Array]:
        """Divide a series' observed rows into those that train and those that score."""
        count = int(np.searchsorted(rows, self.rules.split))
        fair = len(rows) * self.rules.split // len(self.design)
        if self.rules.own_splits and (count < LOPSIDED * fair or len(rows) - count < LOPSIDED * (len(rows) - fair)):
            count = fair
        return rows[:count], rows[count:]

    def _gram(self, rows: Array, picked: Array, out: Array) -> None:
        """Write the Gram matrix of some rows to `out`, gathering them in `picked` if they fit."""
        room = picked[: len(rows)] if len(rows) <= len(picked) else None
        gathered = self.design.take(rows, axis=0, out=room, mode="clip")  # any other mode goes through a copy
        np.matmul(gathered.T, gathered, out=out)

    def _gram_despite_gaps(self, part: int, observed: Array, picked: Array, out: Array) -> None:
        """Take the gaps out of the shared Gram matrix, or sum the observed rows if they are fewer."""
        rows = self.parts[part]
        gaps = np.flatnonzero(~observed[rows])
        if 2 * len(gaps) > rows.stop - rows.start:
            self._gram(np.flatnonzero(observed[rows]) + rows.start, picked, out)
        else:
            self._gram(gaps + rows.start, picked, out)
            np.subtract(self.grams[part], out, out=out)


@lru_cache(maxsize=256)
def _tables(terms: tuple[Term, ...]) -> tuple[Array, Array, Array]:
    """Lay the terms out for the compiled loop: first columns, widths and penalties."""
    widths = np.zeros((len(terms), max(len(term.widths) for term in terms)), dtype=np.int64)
    for row, term in zip(widths, terms, strict=True):
        row[: len(term.widths)] = term.widths
    return np.array([term.first_column for term in terms]), widths, np.array([term.penalty_factor for term in terms])
