"""The Monte Carlo error of a quantile of the replicates: how far it would move with other random numbers.

The share of n replicates that lie below a fixed point is random. Its standard error, times the slope of the quantile
function, is the standard error of the quantile there. Variances of shares are given times n, so that of a plain share p
is p (1 - p).
"""

import numpy as np
from numpy.typing import ArrayLike

from ..core import Array
from ..engine.columns import quantiles

_WINDOW = 2
"""The slope of the quantile function is measured over this many standard errors of the share, on each side."""


def quantile_errors(values: Array, probabilities: ArrayLike, variances: Array | None = None) -> Array:
    """Give the Monte Carlo errors of quantiles of each column of `values`, as probabilities x columns.

    `probabilities` is a sequence, or has a column for each of `values`. `variances` are those of the shares, times n,
    and are binomial by default. The errors are NaN for a column that has fewer than two values.
    """
    levels = np.asarray(probabilities, dtype=np.float64)
    levels = levels.reshape(len(levels), -1)
    if variances is None:
        variances = levels * (1 - levels)
    n_values = np.sum(~np.isnan(values), axis=0)
    share_errors = np.sqrt(np.maximum(variances, 0) / np.maximum(n_values, 1))

    low_levels = np.clip(levels - _WINDOW * share_errors, 0, 1)
    high_levels = np.clip(levels + _WINDOW * share_errors, 0, 1)
    # One call gives both, so that the values are sorted only once.
    low_and_high = quantiles(values, np.vstack([low_levels, high_levels]))
    low, high = np.split(low_and_high, 2)
    with np.errstate(invalid="ignore"):
        errors = np.where(high > low, share_errors * (high - low) / (high_levels - low_levels), 0.0)
    return np.where(n_values > 1, errors, np.nan)


def level_variances(levels: Array, share_below: Array, gain: Array | float) -> Array:
    """Give the `variances` for `quantile_errors`, where the quantiles' `levels` are corrected for bias.

    Such a level is itself random. It depends on `share_below`, the share of the same replicates that are below the
    estimate: the level's normal quantile moves `gain` times as far as that share's does. So the variance is that of a
    difference between two correlated shares.
    """
    from scipy.special import ndtri

    # This is the derivative of the level in the share. The exponential is the ratio of their normal densities.
    slope = gain * np.exp((ndtri(share_below) ** 2 - ndtri(levels) ** 2) / 2)
    covariance = np.minimum(levels, share_below) - levels * share_below
    return levels * (1 - levels) + slope**2 * share_below * (1 - share_below) - 2 * slope * covariance
