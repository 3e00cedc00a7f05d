"""A batch of resamples of a linear mixed model, reduced to the sums that its kernels need.

A resample is either weights over the clusters, or a new response y. X is the fixed effects' design, with p columns,
and Z is the random effects'.
"""

from typing import NamedTuple

from ...core import Array, Mask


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
