"""The median bias of a statistic, as the share of its replicates that are below its estimate.

Some replicates are predicted, and not refitted. A count would need each one near the estimate to be refitted, and there
they lie thickest. So the share is read from a straight line through those replicates, in which their prediction errors
mostly cancel. The line relates their quantiles to their *scores*, the standard normal quantiles of their levels.

To *verify* a `Goal` is to refit replicates until its endpoints' prediction errors are within the run's tolerance, which
is a share of the goal's `unit`. The *learner* is the regression that makes the predictions.
"""

from dataclasses import dataclass

import numpy as np

from ..core import Array, Mask
from ..engine.columns import Ordered, shares_below, standard_deviations
from .replicates import Replicates

_HALF_WIDTH = 0.25
"""The line is fitted to the quantiles whose scores are this near the estimate's."""
_REPLICATES_PER_ONE_IN_LINE = 5
"""The number of replicates for each one that the line is fitted to. Its scores span about a fifth of them."""
_N_QUANTILES = 201
"""The number of quantiles that the line is fitted to."""
_OFFSETS = np.linspace(-_HALF_WIDTH, _HALF_WIDTH, _N_QUANTILES)[:, None]
"""The scores of the line's quantiles, less the estimate's score."""
_FEWEST_FOR_A_LINE = 200
"""The least number of replicates for a line. With fewer, the share is counted."""
_LEAST_ERROR_RATIO = 1.5
"""The least that the line's prediction error is taken to be, over that of the mean of all the replicates. Errors near
the estimate can be alike, and so move the line more than they do that mean."""


@dataclass(frozen=True)
class MedianBias:
    """The median bias of some statistics. Each array has a value for each."""

    share_below: Array
    """The share of the replicates that are below the estimate. It is strictly between 0 and 1."""
    is_counted: Mask
    """Whether the share is a plain count. There is no line if the replicates are few, or have ties or a gap there."""


def median_bias(ordered: Ordered, estimate: Array) -> MedianBias:
    """Find the share of each statistic's `ordered` replicates that are below its estimate."""
    from scipy.special import ndtr, ndtri

    counted_share = _counted_share(ordered.values, estimate)
    counted_score = ndtri(counted_share)
    nearby = ordered.quantiles(ndtr(counted_score + _OFFSETS))
    with np.errstate(invalid="ignore", divide="ignore"):
        # Regress the nearby quantiles on their offsets, and find the offset at which that line is the estimate.
        intercepts = nearby.mean(axis=0)
        slopes = np.sum(_OFFSETS * (nearby - intercepts), axis=0) / np.sum(_OFFSETS**2)
        shifts = (estimate - intercepts) / slopes
        has_no_ties = (np.diff(nearby, axis=0) > 0).all(axis=0)
        has_line = has_no_ties & (np.abs(shifts) < _HALF_WIDTH) & (ordered.counts >= _FEWEST_FOR_A_LINE)
    share = np.where(has_line, ndtr(counted_score + shifts), counted_share)
    return MedianBias(share, is_counted=~has_line)


def _counted_share(values: Array, estimate: Array) -> Array:
    """Count the share of each column that is below its estimate, keeping half a replicate away from 0 and 1.

    Replicates that equal the estimate, as at a variance of 0, count on whichever side leaves the least bias. A
    statistic that has no finite estimate, or no replicates, is taken to have no bias.
    """
    below, tied = shares_below(values, estimate)
    nearest_to_half = np.clip(0.5, below, below + tied)
    half_a_replicate = 0.5 / len(values)
    share = np.clip(nearest_to_half, half_a_replicate, 1 - half_a_replicate)
    has_replicates = ~np.isnan(below)
    return np.where(np.isfinite(estimate) & has_replicates, share, 0.5)


def verify_bias(replicates: Replicates, scale: str, gains: Array) -> Array:
    """Refit what the median bias needs, and give the prediction errors that it leaves in an interval's ends.

    `gains` is how far each end moves as the score of the share rises by 1. It is (lower, upper) x statistics, as is the
    result. A share that is counted is made exact. The error of a line is judged from that of the replicates' mean.
    """
    values = replicates.values(scale)
    estimate = replicates.estimate(scale)
    is_counted = median_bias(Ordered(values), estimate).is_counted
    spreads = standard_deviations(values)
    # Moving the line by one standard deviation moves the score by about 1. So this is an end's error over the line's.
    has_line = ~is_counted & (spreads > 0)
    line_gains = np.zeros_like(gains)
    line_gains[:, has_line] = gains[:, has_line] / spreads[has_line]
    # A count needs every replicate on the right side of the estimate. A line needs no threshold, so its own is missing.
    thresholds = np.where(is_counted, estimate, np.nan)
    while True:  # The ratio grows with the refits, so the goal is made again until it needs no more of them.
        error_ratio = _line_error_ratio(replicates)
        unit = spreads / np.maximum(error_ratio * line_gains.max(axis=0), 1)
        # The one endpoint is the mean plus 0 standard deviations.
        goal = replicates.goal(scale, multiples=(0.0,), thresholds=thresholds, unit=unit)
        errors_of_mean = replicates.verify(goal)
        if _line_error_ratio(replicates) == error_ratio:
            return np.asarray(error_ratio * line_gains * errors_of_mean)


def _line_error_ratio(replicates: Replicates) -> float:
    """Estimate the prediction error of the line, over that of the mean of all the replicates.

    Both have the error that all the learner's predictions share, which shrinks as more are refitted. The rest is noise,
    whose variance is five times as large in the line, since that has a fifth of the replicates. With a share r
    refitted, noise makes up r of the mean's variance. So the ratio of the variances is (1 - r) + 5 r.
    """
    share_refitted = replicates.state.refitted.mean()
    variance_ratio = 1 + (_REPLICATES_PER_ONE_IN_LINE - 1) * share_refitted
    return max(float(np.sqrt(variance_ratio)), _LEAST_ERROR_RATIO)
