"""One site's GEV fit, with its return levels and their intervals.

They depend on the site's own maxima and on the seed, and on nothing else. The maxima are centred and scaled before they
are fitted, and the results are taken back to their units.

A *return level* is the value that the maxima exceed once in a given period, on average. The *replicates* are the
resamples' return levels, as resamples x periods, and are NaN where a refit failed.
"""

from typing import NamedTuple

import numpy as np

from ...core import Array, tolerances as tol
from ...engine.outcomes import OK, Failed, Outcome, Warned
from ...inference.failures import greatest_quantile_shift
from ...models.regression.extremes import IRREGULAR_SHAPE, are_heavily_tied
from ...models.series import missing_code
from .calibrated import calibrated_interval
from .percentile import percentile_interval
from .request import Request
from .samples import fit_sample

FEWEST_MAXIMA = 10  # A site with fewer maxima than this is not fitted, since they say too little of three parameters.
_MANY_FAILURES = 0.01  # The share of the resamples that must fail for a site to get a warning.


class Site(NamedTuple):
    """The results for one site. If it failed, all but `n` and `status` are NaN."""

    estimate: Array
    """The return level for each period."""
    lower: Array
    """The lower end of each period's interval."""
    upper: Array
    """The upper end of each period's interval."""
    location: float
    scale: float
    shape: float
    n: int
    """The number of the site's maxima that are not missing."""
    status: Outcome


def analyse_site(series: Array, request: Request) -> Site:
    """Fit one site's maxima, among which NaN is a gap. A site that cannot be fitted gets the reason as its status."""
    maxima = series[~np.isnan(series)]
    failure = _failure_of_data(maxima)
    if failure is not None:
        return _failed_site(len(maxima), failure, request)
    centre = maxima.mean()
    spread = np.abs(maxima - centre).mean()  # The mean absolute deviation is 1 in the fit.
    try:
        problem = fit_sample((maxima - centre) / spread)
    except ValueError:
        return _failed_site(len(maxima), _failure_of_fit(maxima), request)

    location, scale, shape = problem.estimate
    (estimate,) = request.return_levels(problem.estimate[None])
    find_interval = calibrated_interval if request.is_calibrated else percentile_interval
    interval = find_interval(problem, request)
    warning = _warning_of_fit(maxima, shape)
    if warning is None and interval.replicates is not None:
        warning = _warning_of_failures(spread * interval.replicates, request.tails)
    return Site(
        estimate=centre + spread * estimate,
        lower=centre + spread * interval.lower,
        upper=centre + spread * interval.upper,
        location=centre + spread * location,
        scale=spread * scale,
        shape=shape,
        n=len(maxima),
        status=OK if warning is None else warning,
    )


def _failed_site(n_maxima: int, failure: Failed, request: Request) -> Site:
    """Make the results of a site that has no fit."""
    unknown = np.full(len(request.reduced_variates), np.nan)
    return Site(
        estimate=unknown,
        lower=unknown,
        upper=unknown,
        location=np.nan,
        scale=np.nan,
        shape=np.nan,
        n=n_maxima,
        status=failure,
    )


def _failure_of_data(maxima: Array) -> Failed | None:
    """Tell why these maxima are not worth fitting, or return None if they are."""
    if len(maxima) == 0:
        return Failed("every value is missing")
    if len(maxima) < FEWEST_MAXIMA:
        return Failed(f"fewer than {FEWEST_MAXIMA} maxima")
    with np.errstate(all="ignore"):
        if not np.isfinite(np.ptp(maxima) + maxima.sum()):  # This also catches values so large that they overflow.
            return Failed("a value is infinite")
    if np.ptp(maxima) <= tol.ROUNDING * np.abs(maxima).max():
        return Failed("the maxima are constant")
    code = missing_code(maxima)
    if code is not None:
        return Failed(f"{code:g} may stand for a missing value. Set it to NaN, or use another unit")
    return None


def _failure_of_fit(maxima: Array) -> Failed:
    """Describe a fit that found no optimum."""
    if are_heavily_tied(maxima):
        return Failed("the likelihood has no finite maximum, with ties")
    return Failed("the likelihood has no finite maximum")


def _warning_of_fit(maxima: Array, shape: float) -> Warned | None:
    """Return a warning about the fit itself, or None if there is no cause for one."""
    if are_heavily_tied(maxima):
        return Warned("the maxima are heavily tied")
    if shape < IRREGULAR_SHAPE:
        return Warned(f"a shape below {IRREGULAR_SHAPE:g} makes the fit irregular")
    return None


def _warning_of_failures(replicates: Array, tails: tuple[float, float]) -> Warned | None:
    """Return a warning if many resamples failed, with the most that they could move an endpoint; or else None."""
    failed = np.isnan(replicates)
    if failed.mean() < _MANY_FAILURES:
        return None
    shift = greatest_quantile_shift(replicates, failed, tails).max()
    return Warned(f"{failed.mean():.0%} of the resamples failed, and could move an endpoint by {shift:.3g}")
