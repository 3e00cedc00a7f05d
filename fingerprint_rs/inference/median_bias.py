"""The share of a statistic's replicates that are below its estimate.

A count would need each replicate near the estimate to be refitted, and there they lie thickest. So the share is read
from a straight line through those replicates, in which their prediction errors mostly cancel.
"""

from dataclasses import dataclass

import numpy as np

from ..core import Array, Mask
from ..engine.columns import Ordered, shares_below, standard_deviations
from .replicates import Replicates

_OFFSETS = np.linspace(-0.25, 0.25, 201)[:, None]  # Normal scores about the estimate's, whose quantiles make the line.
_LEAST_LOCAL = 1.5  # Errors near the estimate can be alike, and so move the line more than they do the mean of all.
_FEWEST = 200  # Replicates. With fewer, the share is counted.


@dataclass(frozen=True)
class MedianBias:
    """Each array has a value for each statistic."""

    share: Array
    counted: Mask
    """The replicates are too few, or have ties near the estimate, so there is no line."""


def median_bias(values: Ordered, estimate: Array) -> MedianBias:
    """Replicates that equal the estimate, as at a variance of 0, count on whichever side leaves the least bias."""
    from scipy.special import ndtr, ndtri

    below, tied = np.nan_to_num(shares_below(values.values, estimate), nan=0.5)
    least = 0.5 / len(values.values)
    share = np.where(np.isfinite(estimate), np.clip(np.clip(0.5, below, below + tied), least, 1 - least), 0.5)
    near = values.quantiles(ndtr(ndtri(share) + _OFFSETS))
    with np.errstate(invalid="ignore", divide="ignore"):
        slopes = np.sum(_OFFSETS * (near - near.mean(axis=0)), axis=0) / np.sum(_OFFSETS**2)
        shifts = (estimate - near.mean(axis=0)) / slopes
        smooth = (np.diff(near, axis=0) > 0).all(axis=0) & (np.abs(shifts) < _OFFSETS[-1]) & (values.counts >= _FEWEST)
    return MedianBias(np.where(smooth, ndtr(ndtri(share) + shifts), share), ~smooth)


def verified_bias(replicates: Replicates, scale: str, gains: Array) -> Array:
    """Refit what the share needs, and give the prediction errors that it leaves in the ends.

    `gains` is how far each end moves with the share's normal score. The line's error is judged by the mean's.
    """
    values, estimate = replicates.values(scale), replicates.estimate(scale)
    counted, spreads = median_bias(Ordered(values), estimate).counted, standard_deviations(values)
    gains = np.where(counted, 0, gains / np.where(spreads > 0, spreads, np.inf))
    while True:
        local = _local_factor(replicates)
        unit = spreads / np.maximum(local * gains.max(axis=0), 1)
        goal = replicates.goal(scale, multiples=(0.0,), thresholds=np.where(counted, estimate, np.nan), unit=unit)
        errors = replicates.verify(goal)
        if _local_factor(replicates) == local:
            return np.asarray(local * gains * errors)


def _local_factor(replicates: Replicates) -> float:
    """The line's error over the mean's.

    Both have the learner's drift, which shrinks as more are refitted. The rest is noise, whose variance is five times
    as large in the line, since that has a fifth of the replicates.
    """
    return max(float(np.sqrt(1 + 4 * replicates.state.refitted.mean())), _LEAST_LOCAL)
