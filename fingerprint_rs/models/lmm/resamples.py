"""A batch of resamples of a linear mixed model, reduced to the sums that its kernels need.

A resample is either weights over the clusters, or a new response y. X is the fixed effects' design, with p columns,
and Z is the random effects'.
"""

from typing import NamedTuple

from ...core import Array, Mask
from ...kernels.compiled import inline_kernel


class Totals(NamedTuple):
    """The sums that do not involve the random effects, with a row for each resample."""

    products: Array
    """[X y]'[X y], which is (p + 1) x (p + 1)."""
    n_obs: Array
    """The number of rows of data."""
    absent: Mask
    """Which fixed effects have a column that depends on the earlier ones in this resample."""


class Resamples(NamedTuple):
    """A batch. `weights` and `zy` each have a row for every resample, or one for all, so `row_for` reads them."""

    weights: Array
    """How often each cluster counts."""
    zy: Array
    """Z'y, without the weights."""
    totals: Totals


@inline_kernel
def row_for(array: Array, resample: int) -> Array:
    """Return a resample's row of an array that has either a row for every resample, or just one for them all."""
    return array[resample % len(array)]
