"""One site's percentile intervals. Their ends are those that refitting every resample gives.

Most simulated resamples are predicted from the grid of `shapes.py`. Each prediction has a *band*, which bounds its
error, and any whose band could reach an end of an interval is refitted. A *return level* is the value that the maxima
exceed once in a given period, on average.
"""

import numpy as np

from ...core import Array, Indices
from ...engine.columns import quantiles
from ...engine.settling import are_unpredicted, check_quantiles_exactly
from ...models.regression.problem import RegressionProblem
from .request import Interval, Request
from .samples import refit_cases, refit_simulated
from .shapes import ShapeGrid, can_predict, interpolation_bands

# To cover where searches stop, a band is widened by this share of the scale, and of the return level's distance from
# the location.
_LEAST_BAND = 5e-4


def percentile_interval(problem: RegressionProblem, request: Request) -> Interval:
    """Find the percentile intervals of a fitted site's return levels."""
    replicates = _replicates(problem, request)
    lower, upper = quantiles(replicates, request.tails)
    return Interval(lower, upper, replicates)


def _replicates(problem: RegressionProblem, request: Request) -> Array:
    """Return each resample's return levels, as resamples x periods."""
    if request.draws_cases:
        return request.return_levels(refit_cases(problem, request.key, request.n_resamples).params)
    if request.may_predict and can_predict(problem):
        levels = _mostly_predicted(problem, request)
        if levels is not None:
            return levels
    return _refitted(problem, request, np.arange(request.n_resamples))


def _refitted(problem: RegressionProblem, request: Request, numbers: Indices) -> Array:
    """Simulate and refit the resamples with these numbers, and return their return levels."""
    return request.return_levels(refit_simulated(problem, request.key, numbers).params)


def _mostly_predicted(problem: RegressionProblem, request: Request) -> Array | None:
    """Predict the simulations' return levels, and refit those that could be in an endpoint or have no prediction.

    Return None if a refit falls outside its band, since the other predictions cannot then be trusted.
    """
    location, scale, shape = problem.estimate
    grid = ShapeGrid(request.key, request.n_resamples, n_maxima=len(problem.data.y))
    optima = grid.predict(shape)
    standard_levels = request.return_levels_of_logged(optima.cubic)  # For a location of 0 and a scale of 1.
    search_errors = _LEAST_BAND * (np.abs(standard_levels) + 1)
    levels = location + scale * standard_levels
    bands = scale * (interpolation_bands(optima, request.return_levels_of_logged) + search_errors)

    unpredicted = np.flatnonzero(are_unpredicted(levels, bands))
    if len(unpredicted) > 0:
        levels[unpredicted] = _refitted(problem, request, unpredicted)
        bands[unpredicted] = 0  # These are exact.
    check = check_quantiles_exactly(levels, bands, request.tails)
    if check.is_settled:
        return levels
    chosen = np.flatnonzero(check.to_refit)
    refitted = _refitted(problem, request, chosen)
    lowest = levels[chosen] - bands[chosen]
    highest = levels[chosen] + bands[chosen]
    within_bands = (lowest <= refitted) & (refitted <= highest)  # A refit that failed is NaN, and so is not.
    levels[chosen] = refitted
    return levels if within_bands.all() else None
