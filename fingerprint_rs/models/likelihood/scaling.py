"""Measuring by what factor a user's criterion differs from a log-likelihood.

Every step and tolerance of the searches is in standard errors, which they take from the curvature. For a true
log-likelihood, the variance of the resamples' slopes at the optimum equals that curvature. For c times one, it is c
times the curvature. So that ratio is the factor by which to divide the criterion.
"""

import math

import numpy as np

from ...core import Array, tolerances as tol
from ...optimise.careful import Optimum
from ...optimise.coordinates import Coordinates
from ...optimise.objective import Objective

_SHORT_STEP = 0.02  # The resamples' slopes are taken over this many standard errors.
_LONG_STEP = 0.5  # Where a short step shows no spread, the slopes are taken over this many standard errors.
_MOST_AXES = 6  # With more coordinates than this, evenly spaced ones stand for them all.
_FEWEST_SLOPES = 3  # A variance is not judged from fewer slopes than this.


def variance_over_curvature(optimum: Optimum, resamples: list[Objective]) -> float | None:
    """Give the ratio of the `resamples`' slopes' variance to the curvature, as a mean over a few coordinates.

    Give None if it cannot be measured along any of them.
    """
    coords = optimum.coords
    k = len(coords.centre)
    at_optimum = np.array([resample(coords.centre) for resample in resamples])
    ratios = []
    stride = math.ceil(k / _MOST_AXES)
    for j in range(0, k, stride):
        variance = _variance_of_slopes(coords, resamples, at_optimum, axis=np.eye(k)[j])
        ratios.append(variance / optimum.hessian[j, j])
    return None if np.isnan(ratios).all() else float(np.nanmean(ratios))


def _variance_of_slopes(coords: Coordinates, resamples: list[Objective], at_optimum: Array, axis: Array) -> float:
    """Give the variance over the resamples of the slope along one axis. It is NaN if too few slopes are finite."""

    def slopes(step: float) -> Array:
        """Give each resample's one-sided difference quotient, from its value `at_optimum`."""
        values = np.array([coords.value(resample, step * axis) for resample in resamples])
        return (values - at_optimum) / step

    ahead = slopes(_SHORT_STEP)
    behind = slopes(-_SHORT_STEP)
    central = _finite_variance((ahead + behind) / 2)
    forward = _finite_variance(ahead)
    both_are_known = not np.isnan(central) and not np.isnan(forward)  # Beside a bound they are not.
    if both_are_known and central > tol.NEGLIGIBLE**2 * forward:
        return central
    # Only a long step sees the spread at a point of symmetry, where every slope is zero.
    for step in (_LONG_STEP, -_LONG_STEP):
        one_sided = _finite_variance(slopes(step))
        if not np.isnan(one_sided):
            return one_sided
    # Neither long step can be taken. `fmin` gives the lesser of the short ones' variances that is not NaN.
    return float(np.fmin(forward, _finite_variance(behind)))


def _finite_variance(values: Array) -> float:
    """Give the variance of the finite values, or NaN if they are too few."""
    finite = values[np.isfinite(values)]
    return float(finite.var(ddof=1)) if len(finite) >= _FEWEST_SLOPES else np.nan
