"""Least-squares harmonic baselines, searched per series from sums that are taken once."""

from functools import lru_cache
from itertools import chain

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.baselines.block_loops import centred
from tsar_dask.core.baselines.design import Estimates, HarmonicRules, SeriesTerms, Term
from tsar_dask.core.baselines.folding import FoldedDesign
from tsar_dask.core.baselines.harmonic_loops import Terms, search_block
from tsar_dask.core.baselines.least_squares_loops import Shared, room_for
from tsar_dask.core.search import moves_within


class HarmonicFitter:
    """Holds the weighted design A and its Gram matrices, which all series share but for their gaps."""

    def __init__(self, design: Array, rules: HarmonicRules, ridge_weights: Array, period: int = 1) -> None:
        """`period` is the rows after which many columns repeat."""
        self.rules, self.parts = rules, (slice(0, rules.split), slice(rules.split, len(design)))
        self.root_weights = 0.5 ** (np.arange(len(design))[::-1] / (2 * rules.half_life))
        weighted = np.ascontiguousarray(design * self.root_weights[:, None])
        grams = np.stack([weighted[part].T @ weighted[part] for part in self.parts])
        self.shared = Shared(weighted, grams, rules.ridge * ridge_weights, rules.split, rules.own_splits)
        self.folded = [FoldedDesign(design[part], self.root_weights[part], period) for part in self.parts]

    def fit(self, values: Array, terms: SeriesTerms) -> Estimates:
        """Search and fit each series of `values`, shaped (series, rows), over its own `terms`."""
        # The constant is not penalized, so centring changes nothing but the precision of the sums.
        weighted, gaps = np.empty(values.shape), np.empty(values.shape, dtype=bool)
        centres = centred(np.ascontiguousarray(values), self.root_weights, weighted, gaps)
        sides, is_wanted = zip(self.parts, self.folded, strict=True), _searched_columns(terms, len(self.shared.ridge))
        products = np.stack([folded.products(weighted[:, part], is_wanted) for part, folded in sides], axis=1)
        coefficients = np.zeros((2, len(values), products.shape[2]))
        chosen, room = np.zeros((len(values), len(terms.kinds[0]))), room_for(self.shared.design)
        # An array that has come from another process may be read-only, for which numba would compile anew.
        design, grams, ridge = (np.require(each, requirements="W") for each in self.shared[:3])
        shared = self.shared._replace(design=design, grams=grams, ridge=ridge)
        for number in np.unique(terms.numbers):
            series, kind = np.flatnonzero(terms.numbers == number), terms.kinds[number]
            laid_out = _laid_out(kind, self.rules.width, self.rules.reach)
            cursors, trained_on = search_block(shared, laid_out, room, weighted, gaps, products, series, coefficients)
            coefficients[0, series, 0] += centres[series] * (trained_on > 0)
            chosen[series] = np.column_stack(
                [np.take(term.choices, at) for term, at in zip(kind, cursors.T, strict=True)]
            )
        coefficients[1, :, 0] += centres
        return Estimates(coefficients[0], coefficients[1], chosen)


def _searched_columns(terms: SeriesTerms, width: int) -> Array:
    is_searched = np.arange(width) == 0
    for term in chain(*terms.kinds):
        is_searched[term.first_column : term.first_column + max(term.widths)] = True
    return is_searched


@lru_cache(maxsize=256)
def _laid_out(terms: tuple[Term, ...], width: int, reach: int) -> Terms:
    sizes = tuple(len(term.choices) for term in terms)
    return Terms(
        np.array([term.first_column for term in terms]),
        np.array([np.pad(term.widths, (0, max(sizes) - len(term.widths))) for term in terms]),
        np.array([term.penalty_factor for term in terms], dtype=float),
        np.array(sizes),
        np.array([term.least_rows for term in terms], dtype=float),
        np.array([term.most_silence for term in terms], dtype=float),
        np.array(sorted(moves_within(sizes, width, reach), key=_along_terms)),
    )


def _along_terms(move: Array) -> tuple[int, list[int], int]:
    last = int(np.flatnonzero(move).max(initial=0))
    return last, move[:last].tolist(), -move[last]
