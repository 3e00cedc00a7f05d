"""How far an endpoint would move with other random numbers."""

from typing import Any

import numpy as np

from ..core import Array
from ..engine.columns import quantiles


def level_variances(levels: Array, share: Array, gain: Any) -> Array:
    """For `quantile_errors`. The `share` below the estimate is random too, and its normal score moves the levels'."""
    from scipy.special import ndtri

    slope = gain * np.exp((ndtri(share) ** 2 - ndtri(levels) ** 2) / 2)
    covariance = np.minimum(levels, share) - levels * share
    return levels * (1 - levels) + slope**2 * share * (1 - share) - 2 * slope * covariance


def quantile_errors(values: Array, probabilities: Any, variances: Array | None = None) -> Array:
    """Monte Carlo errors: that of the share below each quantile, times the slope of the quantile function there.

    `variances` are the shares', times the number of replicates. By default they are binomial.
    """
    wanted = np.reshape(probabilities, (len(probabilities), -1))
    count = np.sum(~np.isnan(values), axis=0)
    share_errors = np.sqrt(
        np.maximum(wanted * (1 - wanted) if variances is None else variances, 0) / np.maximum(count, 1)
    )
    window = np.clip([wanted - 2 * share_errors, wanted + 2 * share_errors], 0, 1)
    low, high = np.split(quantiles(values, np.vstack(window)), 2)
    with np.errstate(invalid="ignore"):
        errors = np.where(high > low, share_errors * (high - low) / (window[1] - window[0]), 0.0)
    return np.where(count > 1, errors, np.nan)
