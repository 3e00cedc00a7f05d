"""Reading an array of a batch, which has either a row for each resample or one row that they all share."""

import numpy as np

from ...core import Array, Indices


def row_of(array: Array, resample: int) -> Array:
    """Return the row that belongs to one resample."""
    if len(array) == 1:
        return np.asarray(array[0])
    return np.asarray(array[resample])


def rows_of(array: Array, resamples: Indices) -> Array:
    """Return a new array with the row of each of these resamples."""
    if len(array) == 1:
        return np.repeat(array, len(resamples), axis=0)
    return array[resamples]
