"""Some of the numbers that `streams.uniforms` gives, without the cost of those between them."""

import numpy as np

from ..core import Array, Indices
from ..kernels.compiled import kernel
from ..kernels.splitmix import uniform


@kernel
def uniforms_at(key: np.uint64, resamples: Indices, positions: Indices) -> Array:
    """Resamples x positions numbers, strictly between 0 and 1."""
    out = np.empty((len(resamples), len(positions)))
    for row in range(len(resamples)):
        for j in range(len(positions)):
            out[row, j] = uniform(key, resamples[row], positions[j])
    return out
