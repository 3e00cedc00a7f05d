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
_FIRST_SHIFT = np.uint64(30)
_SECOND_SHIFT = np.uint64(27)
_LAST_SHIFT = np.uint64(31)

_FIRST_POSITION = 0
_POSITION_BITS = np.uint64(32)
"""So many bits of an index are for the position, and the rest are for the stretch."""
_FRACTION_BITS = 52
"""A float has so many bits after its leading one."""
_SPARE_BITS = np.uint64(64 - _FRACTION_BITS)
"""So many of a word's 64 random bits do not fit in a uniform number, and are dropped."""
_INTERVAL_WIDTH = 2.0**-_FRACTION_BITS
"""Neighbouring uniform numbers are this far apart."""


@kernel
def word(key: np.uint64, stretch: int, position: int) -> np.uint64:
    """Return the 64 random bits at a position in a stretch of the stream that `key` selects."""
    index = (np.uint64(stretch) << _POSITION_BITS) + np.uint64(position)
    bits = key + index * _STEP
    bits = (bits ^ (bits >> _FIRST_SHIFT)) * _FIRST_MULTIPLIER
    bits = (bits ^ (bits >> _SECOND_SHIFT)) * _SECOND_MULTIPLIER
    return bits ^ (bits >> _LAST_SHIFT)


@kernel
def uniform(key: np.uint64, stretch: int, position: int) -> float:
    """Return the uniform number at a position in a stretch of a stream. It is strictly between 0 and 1.

    The word's leading 52 bits choose one of 2^52 equal intervals, and the number is that interval's midpoint.
    """
    interval = np.int64(word(key, stretch, position) >> _SPARE_BITS)
    return (interval + 0.5) * _INTERVAL_WIDTH


@kernel
def first_uniforms(keys: np.ndarray, stretch: int) -> Array:
    """Return the first uniform number in a stretch of each key's stream. Both arrays are resamples x rows."""
    uniforms = np.empty(keys.shape)
    for resample in range(len(keys)):
        for row in range(keys.shape[1]):
            uniforms[resample, row] = uniform(keys[resample, row], stretch, _FIRST_POSITION)
    return uniforms
