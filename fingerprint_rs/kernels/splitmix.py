"""The random number at any position of a stream, by SplitMix64 (Steele, Lea and Flood 2014).

This generator keeps no state. A 64-bit *key* selects a stream, and the stream's i-th number is a scrambling of
key + i * step, modulo 2^64. So any number can be computed without those before it. A stream is divided into *stretches*
of 2^32 positions, so that each of several uses, such as the resamples of a bootstrap, has numbers of its own.

The constants and the shifts are the published generator's. A seed must give the same draws in every release.
"""

import numpy as np

from ..core import Array
from .compiled import kernel

_STEP = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)


@kernel
def word(key: np.uint64, stretch: int, position: int) -> np.uint64:
    """Return the 64 random bits at a position in a stretch of the stream that `key` selects."""
    index = (np.uint64(stretch) << np.uint64(32)) + np.uint64(position)
    bits = key + index * _STEP
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST_MULTIPLIER
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND_MULTIPLIER
    return bits ^ (bits >> np.uint64(31))


@kernel
def uniform(key: np.uint64, stretch: int, position: int) -> float:
    """Return the uniform number at a position in a stretch of a stream. It is strictly between 0 and 1.

    The word's leading 52 bits choose one of 2^52 equal intervals, and the number is that interval's midpoint.
    """
    interval = np.int64(word(key, stretch, position) >> np.uint64(12))
    return (interval + 0.5) * 2.0**-52


@kernel
def first_uniforms(keys: np.ndarray, stretch: int) -> Array:
    """Return the first uniform number in a stretch of each key's stream. Both arrays are resamples x rows."""
    uniforms = np.empty(keys.shape)
    for resample in range(len(keys)):
        for row in range(keys.shape[1]):
            uniforms[resample, row] = uniform(keys[resample, row], stretch, 0)
    return uniforms
