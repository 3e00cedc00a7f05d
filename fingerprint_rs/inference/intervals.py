"""Confidence intervals from a bootstrap's replicates, by each of the methods that `confint` offers.

Some replicates are predicted, and not refitted. So each method first *verifies* what it rests on: it refits the
resamples that could move an end, and learns the *prediction error* that is left. Ends and their errors are arrays of
(lower, upper) x statistics. An end's *Monte Carlo error* is its standard error over bootstraps with other seeds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from ..core import Array, Mask, choice, warn
from ..engine.columns import Probabilities, means, quantiles, shares_below, standard_deviations
from . import calibrated
from .endpoints import LOWER, UPPER, Endpoints
from .monte_carlo import level_variances, quantile_errors
from .replicates import Replicates

METHODS = ("percentile", "basic", "normal", "bc", "bca", "studentized", "calibrated")
SCALES = ("variance", "sd")
"""The ways to show variance components: as variances and covariances, or as standard deviations and correlations."""

_MANY_TIES = 0.25
"""If more than this share of the replicates equal the estimate, BC and BCa warn that they are unreliable."""
_NORMAL = NormalDist()
_normal_cdf = np.vectorize(_NORMAL.cdf, [float])
_normal_quantile = np.vectorize(_NORMAL.inv_cdf, [float])


def shown_name(method: str) -> str:
    """Spell one of the `METHODS` as a caption does."""
    return {"bc": "BC", "bca": "BCa"}.get(method, method)


def read_interval(name: Any) -> str:
    """Check that an argument names one of the `METHODS`, with or without capitals, and give that method."""
    if isinstance(name, str):
        name = name.lower()
    return choice("interval method", name, METHODS)


@dataclass(frozen=True)
class Request:
    """The arguments of `confint`, once they are checked. A saved result holds these fields by name."""

    level: float
    method: str
    alternative: str
    """The alternative hypothesis, which is "two-sided", "less" or "greater"."""
    scale: str
    """The way in which variance components are shown, which is "variance" or "sd"."""
    n_inner: int | None
    """The number of nested resamples, if a studentized interval is to take all its standard errors from those."""

    @property
    def tail(self) -> float:
        """The probability that one end leaves out, such as 0.025."""
        if self.alternative == "two-sided":
            return (1 - self.level) / 2
        return 1 - self.level

    @property
    def tails(self) -> tuple[float, float]:
        """The levels of the two ends, such as (0.025, 0.975). A one-sided interval uses only one of them."""
        return self.tail, 1 - self.tail

    @property
    def opposite_tails(self) -> tuple[float, float]:
        """The `tails` in the other order, for the methods that make each end from the other side's quantile."""
        lower, upper = self.tails
        return upper, lower

    @property
    def open_side(self) -> int | None:
        """The end of a one-sided interval that is infinite, as `LOWER` or `UPPER`. It is None for a two-sided one."""
        return {"two-sided": None, "less": LOWER, "greater": UPPER}[self.alternative]

    @property
    def caption(self) -> str:
        """The interval's name, such as "95% one-sided BCa interval"."""
        sides = "" if self.alternative == "two-sided" else "one-sided "
        return f"{100 * self.level:g}% {sides}{shown_name(self.method)} interval"


def verified_endpoints(replicates: Replicates, request: Request) -> Endpoints:
    """Verify and give each statistic's interval. One that has no such interval gets NaN."""
    with np.errstate(invalid="ignore"):
        endpoints = _ENDPOINTS_BY_METHOD[request.method](replicates, request)
    is_infinite = np.isinf(replicates.estimate(request.scale))
    if is_infinite.any() and request.method not in ("percentile", "calibrated"):
        cause = "the estimate is infinite"
        _warn_of_no_interval(replicates, request, is_infinite, cause, advice="The percentile one holds.")
        endpoints = endpoints.without(is_infinite)
    if replicates.weights is not None:  # An exhaustive bootstrap has no random numbers.
        endpoints = endpoints._replace(monte_carlo_errors=np.zeros_like(endpoints.ends))
    endpoints = endpoints.without(replicates.biased())
    if request.open_side is not None:
        endpoints = endpoints.opened(request.open_side)
    return endpoints


def listed_names(replicates: Replicates, scale: str, is_listed: Mask) -> str:
    """List the names of some of the statistics, for a message."""
    names = np.array(replicates.names(scale))
    return ", ".join(names[is_listed])


def _warn_of_no_interval(replicates: Replicates, request: Request, is_listed: Mask, cause: str, *, advice: str) -> None:
    names = listed_names(replicates, request.scale, is_listed)
    warn(f"There is no {request.caption} for {names}, because {cause}. {advice}")


def _verified_quantiles(
    replicates: Replicates, scale: str, probabilities: Probabilities, variances: Array | None = None
) -> Endpoints:
    """Verify and give two quantiles of each statistic.

    If the probabilities are themselves estimated, their Monte Carlo errors need the `variances` of `level_variances`.
    """
    prediction_errors = replicates.verify(replicates.goal(scale, probabilities=probabilities))
    values = replicates.values(scale)
    ends = quantiles(values, probabilities, replicates.weights)
    return Endpoints(ends, quantile_errors(values, probabilities, variances), prediction_errors)


def _percentile(replicates: Replicates, request: Request) -> Endpoints:
    """Make the interval whose ends are the replicates' quantiles."""
    return _verified_quantiles(replicates, request.scale, request.tails)


def _basic(replicates: Replicates, request: Request) -> Endpoints:
    """Make the interval whose ends are the replicates' quantiles, reflected about the estimate."""
    opposite = _verified_quantiles(replicates, request.scale, request.opposite_tails)
    return opposite._replace(ends=2 * replicates.estimate(request.scale) - opposite.ends)


def _normal(replicates: Replicates, request: Request) -> Endpoints:
    """Make the interval whose ends are the estimate less its bias, plus or minus a multiple of the replicates' SD.

    Each end is the reflection, about the estimate, of the replicates' mean plus that end's multiple of their SD.
    """
    multiples = tuple(_NORMAL.inv_cdf(tail) for tail in request.opposite_tails)
    prediction_errors = replicates.verify(replicates.goal(request.scale, multiples=multiples))
    estimate = replicates.estimate(request.scale)
    values = replicates.values(request.scale)
    mean = means(values, replicates.weights)
    spread = standard_deviations(values, replicates.weights)
    has_infinite_replicates = np.isinf(values).any(axis=0) & np.isfinite(estimate)
    if has_infinite_replicates.any():
        cause = "some replicates are infinite"
        _warn_of_no_interval(replicates, request, has_infinite_replicates, cause, advice="Use percentiles.")
        mean[has_infinite_replicates] = np.nan
    ends = 2 * estimate - mean - np.outer(multiples, spread)
    return Endpoints(ends, _normal_errors(values, mean, spread, multiples), prediction_errors)


def _normal_errors(values: Array, mean: Array, spread: Array, multiples: tuple[float, ...]) -> Array:
    """Give the Monte Carlo errors of mean + multiple * spread, as multiples x statistics.

    Up to a constant, a replicate x has the influence x on the mean, and (x - mean)^2 / (2 spread) on the spread. The
    error is the standard deviation of its influence on their sum, over the root of the number of finite replicates.
    """
    is_finite = np.isfinite(values)
    values = np.where(is_finite, values, np.nan)
    influence_on_spread = (values - mean) ** 2  # This is 0 for a statistic that does not vary.
    varies = spread > 0
    influence_on_spread[:, varies] /= 2 * spread[varies]
    influence_spreads = [standard_deviations(values + multiple * influence_on_spread) for multiple in multiples]
    n_finite = is_finite.sum(axis=0)
    return np.array(influence_spreads) / np.sqrt(np.maximum(n_finite, 1))


def acceleration_for(replicates: Replicates, request: Request) -> Array | float:
    """Give each statistic's acceleration for BCa, or 0 for BC."""
    if request.method == "bca":
        return replicates.acceleration(request.scale)
    return 0.0


def _bias_corrected(replicates: Replicates, request: Request) -> Endpoints:
    """Make Efron's BC or BCa interval.

    With Phi the normal distribution function, the bias b is such that Phi(b) is the share of the replicates below the
    estimate. Half of those that equal the estimate count as below it, as in SciPy. The end of level p is then the
    quantile at Phi(b + z / (1 - a z)), where z = b + Phi^-1(p) and a is the acceleration.
    """
    scale = request.scale
    estimate = replicates.estimate(scale)
    acceleration = acceleration_for(replicates, request)
    replicates.verify(replicates.goal(scale, thresholds=estimate))
    values = replicates.values(scale)
    below, tied = shares_below(values, estimate, replicates.weights)

    # All statistics are verified in one goal, which needs a level for each. So where the formula breaks down, the bias
    # or the acceleration is left out of it. Those intervals are removed below, unless the statistic is constant.
    share = below + tied / 2
    is_all_on_one_side = (share <= 0) | (share >= 1) | np.isnan(share)  # It is NaN if there are no replicates.
    share[is_all_on_one_side] = 0.5
    bias = _normal_quantile(share)
    z = bias + _normal_quantile(request.tails)[:, None]
    denominator = 1 - acceleration * z
    breakdowns = {
        "every replicate is on one side of the estimate": is_all_on_one_side,
        "the jackknife left the acceleration undefined": np.isnan(denominator).any(axis=0),
        "the acceleration is too large for this level": (denominator <= 0).any(axis=0),
    }
    denominator_without_acceleration = 1
    denominator = np.where(denominator > 0, denominator, denominator_without_acceleration)

    probabilities = _normal_cdf(bias + z / denominator)
    gain = 1 + denominator**-2  # This is the derivative of b + z / (1 - a z) in b.
    variances = level_variances(probabilities, share, gain)
    endpoints = _verified_quantiles(replicates, scale, probabilities, variances)

    needs_the_formula = _are_varying(values) & np.isfinite(estimate)
    for cause, breaks_down in breakdowns.items():
        has_no_interval = breaks_down & needs_the_formula
        if has_no_interval.any():
            _warn_of_no_interval(replicates, request, has_no_interval, cause, advice="Use percentiles.")
            endpoints = endpoints.without(has_no_interval)
    has_many_ties = (tied > _MANY_TIES) & needs_the_formula
    if has_many_ties.any():
        names = listed_names(replicates, scale, has_many_ties)
        warn(f"Many replicates of {names} equal the estimate, so the bias correction is unreliable. Use percentiles.")
    return endpoints._replace(ends=np.where(np.isnan(estimate), np.nan, endpoints.ends))


def _are_varying(values: Array) -> Mask:
    """Tell which columns have values, and are not one finite number throughout."""
    least, greatest = quantiles(values, (0, 1))
    is_constant = np.isfinite(least) & (least == greatest)
    return np.asarray(~is_constant & ~np.isnan(values).all(axis=0))


def _studentized(replicates: Replicates, request: Request) -> Endpoints:
    """Make the bootstrap-t interval, whose ends are the estimate less its standard error times a pivot's quantile.

    A resample's pivot is its replicate less the estimate, over the replicate's own standard error.
    """
    probabilities = request.opposite_tails
    studentized = replicates.studentized(request.scale, request.n_inner, probabilities)
    standard_errors = studentized.standard_errors
    pivot_quantiles = quantiles(studentized.pivots, probabilities, replicates.weights)
    return Endpoints(
        ends=replicates.estimate(request.scale) - standard_errors * pivot_quantiles,
        monte_carlo_errors=standard_errors * quantile_errors(studentized.pivots, probabilities),
        prediction_errors=studentized.prediction_errors,
    )


def _calibrated(replicates: Replicates, request: Request) -> Endpoints:
    """Make the calibrated interval, which has a module of its own."""
    return calibrated.verified_endpoints(replicates, request.scale, request.tails)


_ENDPOINTS_BY_METHOD: dict[str, Callable[[Replicates, Request], Endpoints]] = {
    "percentile": _percentile,
    "basic": _basic,
    "normal": _normal,
    "bc": _bias_corrected,
    "bca": _bias_corrected,
    "studentized": _studentized,
    "calibrated": _calibrated,
}
