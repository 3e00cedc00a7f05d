"""Reading one resample's row of a *batch*, whose arrays have a row for each resample or one row that they all share."""

from ..core import Array
from .compiled import inline_kernel, kernel


@kernel
def row_number(n_rows: int, resample: int) -> int:
    """Return the number of a resample's row, in an array that has a row for every resample or one for them all."""
    if n_rows == 1:
        return 0
    return resample


@inline_kernel
def row_for(array: Array, resample: int) -> Array:
    """Return a resample's row of an array that has either a row for every resample, or just one for them all."""
    return array[row_number(len(array), resample)]
