"""Repeatable samples. Those by hashing depend neither on the order of what is sampled, nor on what else there is."""

import numpy as np

from tsar_dask.core.arrays import Array


def hashed(*keys: Array | int) -> Array:
    """Mix integer keys, which broadcast, into numbers that look uniform on [0, 1). The mixer is SplitMix64's."""
    state = np.zeros(1, dtype=np.uint64)
    for key in keys:
        state = state + np.asarray(key).astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            state = (state ^ state >> np.uint64(shift)) * np.uint64(factor)
        state ^= state >> np.uint64(31)
    return (state >> np.uint64(11)) / 2.0**53


def fixed_generator() -> np.random.Generator:
    """For starts and jitters whose values do not matter, but which must be the same in every fit."""
    return np.random.default_rng(0)


def lowest(draws: Array, most: int) -> Array:
    """Return the places of the `most` lowest draws, in their order of place."""
    return np.arange(len(draws)) if most >= len(draws) else np.sort(np.argpartition(draws, most)[:most])


def scattered(start: int, stop: int, most: int) -> Array:
    """Pick evenly, but with a fixed jitter, so that the picks cannot all fall on one hour of the day."""
    count = min(most, stop - start)
    edges = start + np.arange(count + 1) * (stop - start) // max(count, 1)
    return fixed_generator().integers(edges[:-1], edges[1:])
