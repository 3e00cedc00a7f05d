"""The random number at any position of a stream, by SplitMix64 (Steele, Lea and Flood 2014)."""

import numpy as np

from ..core import Array
from .compiled import kernel

_STEP = np.uint64(0x9E3779B97F4A7C15)


@kernel
def word(key: np.uint64, stretch: int, position: int) -> np.uint64:
    """The `key` selects a stream, whose stretches are 2^32 positions long."""
    z = key + ((np.uint64(stretch) << np.uint64(32)) + np.uint64(position)) * _STEP
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def uniform(key: np.uint64, stretch: int, position: int) -> float:
    """Strictly between 0 and 1."""
    return (np.int64(word(key, stretch, position) >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
def redrawn(keys: np.ndarray, stretch: int) -> Array:
    """The first number of a stretch, for each of resamples x keys."""
    found = np.empty(keys.shape)
    for row in range(len(keys)):
        for i in range(keys.shape[1]):
            found[row, i] = uniform(keys[row, i], stretch, 0)
    return found
