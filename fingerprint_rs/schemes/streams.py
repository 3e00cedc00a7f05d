"""Random numbers by position, so that any resample can be drawn again on its own, by any worker.

Resample i reads stretch i of the SplitMix64 stream that the key selects, so no two resamples share a number. That is
several times faster than NumPy's multinomial draw, needs no generator object for each resample, and cannot change with
NumPy's version.
"""

import numpy as np

from ..core import Array, Indices
from ..kernels.compiled import kernel
from ..kernels.splitmix import uniform, word

_LOW_HALF = np.uint64(0xFFFFFFFF)
_HALF = np.uint64(32)


@kernel
def uniforms(key: np.uint64, resamples: Indices, width: int) -> Array:
    """Resamples x width numbers, strictly between 0 and 1."""
    out = np.empty((len(resamples), width))
    for row in range(len(resamples)):
        for j in range(width):
            out[row, j] = uniform(key, resamples[row], j)
    return out


@kernel
def multinomial_counts(key: np.uint64, resamples: Indices, n_units: int) -> Array:
    """Resamples x units: how often each unit comes up in `n_units` draws with replacement.

    Half a word x picks unit floor(x n / 2^32). Lemire's rejection rule removes the bias of that rounding.
    """
    out = np.empty((len(resamples), n_units))
    n = np.uint64(n_units)
    threshold = (_LOW_HALF + np.uint64(1)) % n
    tally = np.empty(n_units, np.uint8)  # Small enough to stay in the cache. A count of 256 has probability 1e-507.
    halves = np.empty(512, np.uint64)
    for row in range(len(resamples)):
        tally[:] = 0
        position, remaining = 0, n_units
        while remaining:
            n_words = min(256, (remaining + 1) // 2)
            for j in range(n_words):
                both = word(key, resamples[row], position + j)
                halves[j] = (both >> _HALF) * n
                halves[n_words + j] = (both & _LOW_HALF) * n
            position += n_words
            for j in range(min(2 * n_words, remaining)):
                if halves[j] & _LOW_HALF >= threshold:
                    tally[halves[j] >> _HALF] += 1
                    remaining -= 1
        for unit in range(n_units):
            out[row, unit] = tally[unit]
    return out


def picks(numbers: Array, groups: Indices) -> Indices:
    """For each position in the sorted `groups`, a position in the same group, chosen by the uniform `numbers`."""
    sizes = np.bincount(groups)
    return (np.cumsum(sizes) - sizes)[groups] + (numbers * sizes[groups]).astype(np.intp)


def tally(drawn: Indices, n_units: int) -> Array:
    """From resamples x drawn units to resamples x counts."""
    cells = drawn + n_units * np.arange(len(drawn))[:, None]
    return np.bincount(cells.ravel(), minlength=len(drawn) * n_units).reshape(-1, n_units).astype(np.float64)
