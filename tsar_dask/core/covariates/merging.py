"""A category with more words than can have a column each. Rarer ones share columns, by the size of their effects."""

from dataclasses import replace

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean, ratio
from tsar_dask.core.covariates.basis import EMPTY, Covariate
from tsar_dask.core.covariates.config import Learning
from tsar_dask.core.covariates.survey import Given


def with_merged_words(
    covariate: Covariate, given: Given, words: Array, values: Array, season: int, learning: Learning
) -> Covariate:
    """`words` and `values` are shaped (series, rows)."""
    if len(covariate.levels) < learning.most_levels:
        return covariate
    surprises = _surprises(values, season)
    is_left = np.isfinite(words + surprises) & ~np.isin(words, [*covariate.levels, EMPTY])
    left, places = np.unique(words[is_left], return_inverse=True)

    # The later rows calibrate the intervals. So only a word that the earlier ones hardly have is judged by them too.
    readings = np.cumsum(np.count_nonzero(~np.isnan(values), axis=0))
    is_early = (readings < readings[-1] / 2)[is_left.nonzero()[1]]
    is_used = is_early | (np.bincount(places, is_early) < learning.least_word_cells)[places]
    counts = np.bincount(places, is_used)
    means = np.bincount(places, surprises[is_left] * is_used) / counts
    if not (is_known := counts >= learning.least_word_cells).any():
        return covariate
    left, means, counts = left[is_known], means[is_known], counts[is_known]
    groups = _groups(means, counts, learning.merged_levels)

    # The first word of each group stands for it.
    _, firsts, groups = np.unique(groups, return_index=True, return_inverse=True)
    labels = np.array([given.label(word) for word in left.tolist()], object)
    return replace(
        covariate,
        levels=(*covariate.levels, *left[firsts].tolist()),
        labels=(*covariate.labels, *labels[firsts]),
        merged=tuple(left.tolist()),
        merged_into=tuple(left[firsts][groups].tolist()),
        merged_labels=tuple(labels),
    )


def _surprises(values: Array, season: int) -> Array:
    """How far each reading lies from those a season before and after it, in units of its series' usual distance."""
    padded = np.pad(values, ((0, 0), (season, season)), constant_values=np.nan)
    neighbours = np.stack([padded[:, : -2 * season], padded[:, 2 * season :]], axis=-1)
    distances = values - np.where(np.isnan(neighbours).all(axis=-1), np.nan, observed_mean(neighbours))
    return ratio(distances, np.sqrt(observed_mean(distances**2))[:, None], np.nan)


def _groups(means: Array, counts: Array, most: int) -> Array:
    """Bin the words' means, after taking back what is chance. A surprise has a variance of 1."""
    noise = 1 / counts
    variety = max(means.var() - noise.mean(), 0.0)
    effects = (means - means.mean()) * variety / (variety + noise)
    width = max(np.ptp(effects) / (most - 1), np.sqrt(np.median(noise)))
    return np.round(effects / width)
