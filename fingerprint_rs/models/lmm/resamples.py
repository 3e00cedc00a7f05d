"""A batch of resamples of a linear mixed model, reduced to the sums that its kernels need.

A resample is either weights over the clusters, or a new response y. X is the fixed effects' design, with p columns,
and Z is the random effects'.
"""

from typing import NamedTuple

from ...core import Array, Mask


class Totals(NamedTuple):
    """The sums that do not involve the random effects, with a row for each resample."""

    products: Array
    """[X y]'[X y], which is (p + 1) x (p + 1)."""
    n_obs: Array
    """The number of rows of data."""
    absent: Mask
    """Which fixed effects have a column that depends on the earlier ones in this resample."""


class Resamples(NamedTuple):
    """A batch. `weights` and `zy` have a row for each resample or one for all, so are indexed modulo their length."""

    weights: Array
    """How often each cluster counts."""
    zy: Array
    """Z'y, without the weights."""
    totals: Totals
