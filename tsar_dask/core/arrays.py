"""Array types, and records whose every field has one entry per series."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from itertools import chain
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Selection = slice | Array  # of series


@dataclass(frozen=True)
class PerSeries:
    """A record of arrays whose first axis runs over series, or of such records."""

    def arrays(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def leaves(self) -> Iterator[Array]:
        for array in self.arrays().values():
            yield from array.leaves() if isinstance(array, PerSeries) else [array]

    def take(self, series: Array | slice) -> Self:
        return type(self)(**{name: array[series] for name, array in self.arrays().items()})

    __getitem__ = take

    def put(self, series: Array, part: Self) -> Self:
        """Return a copy in which `part` stands for some series."""

        def changed(whole: Any, new: Any) -> Any:
            if isinstance(whole, PerSeries):
                return whole.put(series, new)
            whole = whole.copy()
            whole[series] = new
            return whole

        return type(self)(**{name: changed(array, getattr(part, name)) for name, array in self.arrays().items()})

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]

        def joined(pieces: list[Any]) -> Any:
            return pieces[0].join(pieces) if isinstance(pieces[0], PerSeries) else np.concatenate(pieces)

        return cls(**{name: joined([getattr(part, name) for part in parts]) for name in parts[0].arrays()})

    @classmethod
    def gathered(cls, count: int, parts: Iterator[Self]) -> Self:
        """Join parts as they come, so that memory never holds them all beside the whole."""
        first = next(parts)
        whole, start = first.take(np.zeros(count, dtype=np.int64)), 0
        for part in chain([first], parts):
            start = whole._put(part, start)
        return whole

    def _put(self, part: Self, start: int) -> int:
        for name, array in part.arrays().items():
            if isinstance(array, PerSeries):
                stop = getattr(self, name)._put(array, start)
            else:
                getattr(self, name)[start : (stop := start + len(array))] = array
        return stop


def spans(total: int, size: int) -> Iterator[slice]:
    """Cut range(total) into slices of at most `size`."""
    return (slice(start, min(start + size, total)) for start in range(0, total, size))


def indices(selection: Selection, total: int) -> Array:
    return np.arange(*selection.indices(total)) if isinstance(selection, slice) else selection


def evenly(start: int, stop: int, most: int) -> Array:
    """Pick at most `most` integers of range(start, stop), evenly spread."""
    return np.unique(np.linspace(start, stop - 1, min(most, stop - start)).round().astype(np.int64))


def ratio(numerator: Array, denominator: Array, otherwise: float = 0.0) -> Array:
    """Divide where the denominator is positive."""
    shape = np.broadcast_shapes(np.shape(numerator), np.shape(denominator))
    return np.divide(numerator, denominator, out=np.full(shape, otherwise), where=denominator > 0)


def root(covariance: Array) -> Array:
    """Return R with R Rᵀ = `covariance`, of which negative eigenvalues count as 0."""
    variances, rotation = np.linalg.eigh(covariance)
    return rotation * np.sqrt(variances.clip(0))


def ordered_set(values: Array) -> Array:
    """As `np.unique`, which hashes whole numbers, and so is far slower on those that are mostly in order."""
    ordered = np.sort(values, kind="stable")
    return np.r_[ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]]


def zero_filled(values: Array) -> Array:
    return np.where(np.isnan(values), 0.0, values)


def padded(values: Array, rows: int) -> Array:
    """Add gaps at the end of each series, up to that many rows."""
    return np.concatenate([values, np.full((len(values), rows - values.shape[1]), np.nan)], axis=1)


def bridged(values: Array, is_off: Array | None) -> Array:
    """Draw straight lines through the gaps that are off. Harmonics would run away where no cycle has a reading."""
    if is_off is None or not is_off.any():
        return values
    line, is_gap, rows = values.flatten(), np.isnan(values), values.shape[1]
    # All series in one line, in which each run of gaps lies between two readings or an end of its series.
    edges = np.flatnonzero(np.diff(is_gap, axis=1, prepend=False, append=False))
    series, first = np.divmod(edges[::2], rows + 1)
    lengths = edges[1::2] - edges[::2]
    is_inside = (first > 0) & (first + lengths < rows)
    before, lengths = (series * rows + first - 1)[is_inside], lengths[is_inside]
    slopes = (line[before + lengths + 1] - line[before]) / (lengths + 1)
    distances = np.arange(1, lengths.sum() + 1) - (np.cumsum(lengths) - lengths).repeat(lengths)
    starts = before.repeat(lengths)
    cells = starts + distances
    line[cells] = np.where(is_off.take(cells), line[starts] + slopes.repeat(lengths) * distances, np.nan)
    return line.reshape(values.shape)


def observed_mean(values: Array) -> Array:
    """Average the last axis over its observed cells; 0 where there are none."""
    observed = ~np.isnan(values)
    return ratio(values.sum(axis=-1, where=observed), np.count_nonzero(observed, axis=-1))


def observed_quantile(values: Array, share: float) -> Array:
    """Take an upper quantile of the last axis' observed cells; NaN where there are none. `share` is below 1."""
    places = (share * np.count_nonzero(~np.isnan(values), axis=-1, keepdims=True)).astype(int)
    return np.take_along_axis(np.sort(values), places, axis=-1)[..., 0]


def observed_median(values: Array) -> Array:
    return observed_quantile(values, 0.5)


def has_variation(values: Array) -> Array:
    """Tell where the last axis holds two different readings."""
    return np.fmax.reduce(values, axis=-1) > np.fmin.reduce(values, axis=-1)


def as_slice(places: Array) -> Selection:
    """Places that lie side by side are far quicker to read as a slice."""
    is_run = len(places) and places[0] >= 0 and (np.diff(places) == 1).all()
    return slice(int(places[0]), int(places[-1]) + 1) if is_run else places
