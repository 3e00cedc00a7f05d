"""A batch of resamples of a linear mixed model, reduced to the sums that its kernels need.

A resample is either weights over the clusters, or a new response y. X is the fixed effects' design, with p columns,
and Z is the random effects'.
"""

from typing import NamedTuple

from ...core import Array, Mask
from ...kernels.compiled import inline_kernel, kernel


class Totals(NamedTuple):
    """The sums that do not involve the random effects, with a row for each resample."""

    products: Array
    """The cross-products [X y]'[X y], which are (p + 1) x (p + 1)."""
    n_obs: Array
    """The number of rows of data."""
    absent: Mask
    """A mask of the fixed effects whose column depends on the earlier ones in this resample."""


class Resamples(NamedTuple):
    """A batch. `weights` and `zy` each have a row for every resample, or one for all, so `row_for` reads them."""

    weights: Array
    """The number of times that each cluster counts."""
    zy: Array
    """The cross-products Z'y, without the weights."""
    totals: Totals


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
