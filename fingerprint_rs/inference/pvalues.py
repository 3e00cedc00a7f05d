"""P-values that agree with an interval: the least error rate at which the interval leaves the null value out.

Each method here undoes the one of the same name in `intervals`. It finds the level at which an end would be the null.
`null` has a value for each statistic, and so has each array of p-values. Some replicates are predicted, and to *verify*
a quantile is to refit those that could move it. `weights` are the probabilities of an exhaustive bootstrap's resamples,
and None for random ones.
"""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core import Array, choice
from ..engine.columns import Ordered, means, shares_below, standard_deviations
from . import calibrated
from .intervals import Request, acceleration_for
from .replicates import Replicates


def read_null(null: Any, names: list[str]) -> Array:
    """Check the argument `null=`, which is one value for all or has some by name, and give each statistic's value.

    A statistic that is not named has a null value of 0.
    """
    is_by_name = isinstance(null, Mapping | pd.Series)
    null_by_name = dict(null) if is_by_name else dict.fromkeys(names, null)
    for name, value in null_by_name.items():
        choice("statistic", name, names)
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise ValueError(f"null must be a finite number, or map the names of statistics to those, not {value!r}.")
    return np.array([null_by_name.get(name, 0) for name in names], dtype=np.float64)


class _OneSided(NamedTuple):
    """The two one-sided p-values of each statistic."""

    greater: Array
    """The p-values for the alternative that the statistic is above the null."""
    less: Array
    """The p-values for the alternative that the statistic is below the null."""

    def swapped(self) -> "_OneSided":
        """Exchange the two, for a method that makes each end from the other side's quantile."""
        return _OneSided(greater=self.less, less=self.greater)

    def of_alternative(self, alternative: str) -> Array:
        """Give the p-values for "greater", "less" or "two-sided"."""
        if alternative == "greater":
            return self.greater
        if alternative == "less":
            return self.less
        return np.minimum(2 * np.minimum(self.greater, self.less), 1)


def pvalues(replicates: Replicates, request: Request, null: Array) -> Array:
    """Test each statistic against its null, after refitting what an end at the null would need.

    B random resamples give no one-sided p-value below 1 / (B + 1), unless the method is the normal one. A p-value is
    NaN unless the null lies strictly within the statistic's bounds.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        one_sided = _PVALUES_BY_METHOD[request.method](replicates, request, null)
    if replicates.weights is None and request.method != "normal":
        n_resamples = len(replicates.state.status)
        least = 1 / (n_resamples + 1)
        one_sided = _OneSided(np.maximum(one_sided.greater, least), np.maximum(one_sided.less, least))
    lower, upper = replicates.bounds(request.scale)
    is_within_bounds = (lower < null) & (null < upper)
    return np.where(is_within_bounds, one_sided.of_alternative(request.alternative), np.nan)


def _tail_shares(values: Array, thresholds: Array, weights: Array | None) -> _OneSided:
    """Give the p-values of each column's percentile interval against its threshold.

    They are the greatest tail whose lower quantile is at most the threshold, and the greatest whose upper quantile is
    at least the threshold.
    """
    if weights is None:
        share_below, share_up_to = Ordered(values).probabilities(thresholds)
    else:
        share_below, share_tied = shares_below(values, thresholds, weights)
        share_up_to = share_below + share_tied
    return _OneSided(greater=share_up_to, less=1 - share_below)


def _verified_tail_shares(replicates: Replicates, scale: str, thresholds: Array) -> _OneSided:
    """Give the replicates' `_tail_shares`, after verifying the quantile at each threshold that lies among them."""
    shares = _tail_shares(replicates.values(scale), thresholds, replicates.weights)
    is_among_replicates = (shares.greater > 0) & (shares.less > 0)
    if not (replicates.can_improve and is_among_replicates.any()):
        return shares
    # A goal needs a probability for every statistic, so the others get the median's.
    probabilities = np.where(is_among_replicates, shares.greater, 0.5)
    replicates.verify(replicates.goal(scale, probabilities=probabilities[None]))
    return _tail_shares(replicates.values(scale), thresholds, replicates.weights)


def _percentile(replicates: Replicates, request: Request, null: Array) -> _OneSided:
    """Give the shares of the replicates that lie on each side of the null."""
    return _verified_tail_shares(replicates, request.scale, null)


def _basic(replicates: Replicates, request: Request, null: Array) -> _OneSided:
    """Give the shares of the replicates that lie on each side of the null's reflection about the estimate."""
    reflected_null = 2 * replicates.estimate(request.scale) - null
    return _verified_tail_shares(replicates, request.scale, reflected_null).swapped()


def _normal(replicates: Replicates, request: Request, null: Array) -> _OneSided:
    """Compare the null with the estimate less its bias, in standard errors. Where that is undefined, p is 1."""
    from scipy.special import ndtr

    values = replicates.values(request.scale)
    centre = 2 * replicates.estimate(request.scale) - means(values, replicates.weights)
    scores = (null - centre) / standard_deviations(values, replicates.weights)
    greater = np.nan_to_num(ndtr(scores), nan=1.0)
    less = np.nan_to_num(ndtr(-scores), nan=1.0)
    return _OneSided(greater, less)


def _bias_corrected(replicates: Replicates, request: Request, null: Array) -> _OneSided:
    """Find the levels that BC or BCa would correct to the null's place among the replicates."""
    from scipy.special import ndtr, ndtri

    scale = request.scale
    acceleration = acceleration_for(replicates, request)
    shares = _verified_tail_shares(replicates, scale, null)
    below, tied = shares_below(replicates.values(scale), replicates.estimate(scale), replicates.weights)
    bias = ndtri(below + tied / 2)
    bias[~np.isfinite(bias)] = 0  # As for the interval, a bias that is not finite is left out of the formula.
    lower_scores = _uncorrected_scores(shares.greater, bias, acceleration)
    upper_scores = _uncorrected_scores(1 - shares.less, bias, acceleration)
    return _OneSided(greater=ndtr(lower_scores), less=ndtr(-upper_scores))


def _uncorrected_scores(probabilities: Array, bias: Array, acceleration: Array | float) -> Array:
    """Give the normal quantile of the level whose BCa end is the replicates' quantile at each probability.

    BCa takes the normal quantile s to b + z / (1 - a z), where z = b + s, b is the bias and a the acceleration. This
    solves that for s. Where there is no solution, s is infinite.
    """
    from scipy.special import ndtri

    accelerated = ndtri(probabilities) - bias  # This is z / (1 - a z).
    denominator = 1 + acceleration * accelerated
    has_solution = np.isfinite(accelerated) & (denominator > 0)
    z = np.where(has_solution, accelerated / denominator, np.sign(accelerated) * np.inf)
    return z - bias


def _studentized(replicates: Replicates, request: Request, null: Array) -> _OneSided:
    """Compare the data's own pivot, (estimate - null) / standard error, with those of the resamples."""
    studentized = replicates.studentized(request.scale, request.n_inner, request.opposite_tails)
    observed = np.nan_to_num((replicates.estimate(request.scale) - null) / studentized.standard_errors)
    return _tail_shares(studentized.pivots, observed, replicates.weights).swapped()


def _calibrated(replicates: Replicates, request: Request, null: Array) -> _OneSided:
    """Give the least tails at which the calibrated interval's lower and upper ends leave the null out."""
    lower_areas, upper_areas = calibrated.tail_areas(replicates, request.scale, null)
    return _OneSided(greater=lower_areas, less=upper_areas)


_PVALUES_BY_METHOD: dict[str, Callable[[Replicates, Request, Array], _OneSided]] = {
    "percentile": _percentile,
    "basic": _basic,
    "normal": _normal,
    "bc": _bias_corrected,
    "bca": _bias_corrected,
    "studentized": _studentized,
    "calibrated": _calibrated,
}
