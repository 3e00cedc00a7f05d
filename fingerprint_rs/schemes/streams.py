"""Random numbers by position, so that any resample can be drawn again on its own, by any worker.

A *key* selects a SplitMix64 stream. The stream is divided into stretches, and resample i reads stretch i, so no two
resamples share a number. That is several times faster than NumPy's multinomial draw, needs no generator object for each
resample, and cannot change with NumPy's version.

A *unit* is what the case bootstrap draws: a row or a cluster.
"""

import numpy as np

from ..core import Array, Indices
from ..kernels.compiled import kernel
from ..kernels.splitmix import uniform, word

# A random word has 64 bits, and is used as two halves.
_HALF_BITS = np.uint64(32)
_LOW_HALF = np.uint64(0xFFFFFFFF)
_WORDS_AT_A_TIME = 256
"""The number of random words that are made together. A change to it could change the draws that a seed gives."""


@kernel
def uniforms(key: np.uint64, resamples: Indices, width: int) -> Array:
    """Give the first `width` numbers of each resample's stretch, as resamples x width.

    `resamples` holds the resamples' numbers. The random numbers are uniform, and strictly between 0 and 1.
    """
    out = np.empty((len(resamples), width))
    for row in range(len(resamples)):
        for position in range(width):
            out[row, position] = uniform(key, resamples[row], position)
    return out


@kernel
def uniforms_at(key: np.uint64, resamples: Indices, positions: Indices) -> Array:
    """Give only some columns of what `uniforms` gives, as resamples x positions, without making those between them."""
    out = np.empty((len(resamples), len(positions)))
    for row in range(len(resamples)):
        for column in range(len(positions)):
            out[row, column] = uniform(key, resamples[row], positions[column])
    return out


@kernel
def multinomial_counts(key: np.uint64, resamples: Indices, n_units: int) -> Array:
    """Count how often each unit comes up in `n_units` draws with replacement, as resamples x units.

    With n units, a random half-word x picks the unit floor(x n / 2^32), which is the high half of the product x n. That
    rounding slightly favours some units. Lemire's rule removes the bias: it rejects x if the low half of the product is
    below 2^32 mod n.
    """
    out = np.empty((len(resamples), n_units))
    n = np.uint64(n_units)
    least_accepted = (_LOW_HALF + np.uint64(1)) % n
    # One byte for each unit is small enough to stay in the cache. It overflows with probability 1e-507.
    counts = np.empty(n_units, np.uint8)
    products = np.empty(2 * _WORDS_AT_A_TIME, np.uint64)
    for row in range(len(resamples)):
        counts[:] = 0
        position = 0
        n_to_draw = n_units
        while n_to_draw != 0:
            n_words = min(_WORDS_AT_A_TIME, (n_to_draw + 1) // 2)
            for j in range(n_words):
                bits = word(key, resamples[row], position + j)
                products[j] = (bits >> _HALF_BITS) * n
                products[n_words + j] = (bits & _LOW_HALF) * n
            position += n_words
            for j in range(min(2 * n_words, n_to_draw)):
                if (products[j] & _LOW_HALF) >= least_accepted:
                    counts[products[j] >> _HALF_BITS] += 1
                    n_to_draw -= 1
        for unit in range(n_units):
            out[row, unit] = counts[unit]
    return out


def picks_within_groups(uniform_numbers: Array, groups: Indices) -> Indices:
    """Pick, for each position in `groups`, a random position that holds the same group.

    `groups` must be sorted. The last axis of `uniform_numbers` has one for each position, and the result has its shape.
    """
    sizes = np.bincount(groups)
    starts = np.cumsum(sizes) - sizes
    offsets = (uniform_numbers * sizes[groups]).astype(np.intp)
    return starts[groups] + offsets


def tally(drawn: Indices, n_units: int) -> Array:
    """Count how often each unit occurs in each row of `drawn`, as resamples x units."""
    n_resamples = len(drawn)
    # Each pair of a resample and a unit gets a cell of its own, so that one call counts them all.
    cells = drawn + n_units * np.arange(n_resamples)[:, None]
    counts = np.bincount(cells.ravel(), minlength=n_resamples * n_units)
    return counts.reshape(-1, n_units).astype(np.float64)
