"""One site's calibrated intervals, which are those that `bootstrap` gives for its own `gev`.

They come from *inverting* the parametric bootstrap. A resample keeps its random numbers, and its *solution* is the
parameters from which those numbers simulate maxima that give the site's own estimate. The ends are quantiles of the
solutions' return levels. Most solutions are predicted from the grid of `shapes.py`, each with a *band* that bounds its
error.

Under the case scheme, or where the bootstrap cannot be inverted, the replicates' percentiles are *corrected* by a
jackknife. If there are both kinds of end, the one further out is taken. docs/method.md has more, under "Calibrated
intervals".

A *return level* is the value that the maxima exceed once in a given period, on average. `params` are rows of (location,
scale, shape), and a *replicate* is the return levels of an ordinary refit to a resample.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices
from ...engine.columns import Ordered, quantiles
from ...engine.outcomes import OK, Status
from ...engine.settling import are_at_quantiles, are_unpredicted, check_quantiles
from ...engine.workers import Workers
from ...inference import reach
from ...inference.calibrated_ends import Corrected, Solved, by_rank, outermost, scores_of
from ...inference.calibration import Correction, Levels
from ...inference.inversion import TRIAL, Inversion, inversion, require_mostly_solved
from ...inference.leaving_out import few_groups
from ...models.capabilities import Unsuited
from ...models.estimators import Simulations
from ...models.regression.problem import RegressionProblem
from ...optimise.objective import unbounded
from ...schemes.streams import uniforms
from .request import Interval, Request
from .samples import N_PARAMS, SCALE, of_responses, refit_cases, refit_simulated, simulated
from .shapes import ShapeGrid, can_predict, interpolation_bands

# An end may be out by this many standard errors, and a predicted solution may miss the site's estimate by as many.
_TOLERANCE = 0.005
_QUARTILES = (0.25, 0.75)
_NORMAL_INTERQUARTILE_RANGE = 1.349  # A normal distribution's quartiles are this many standard deviations apart.


def calibrated_interval(problem: RegressionProblem, request: Request) -> Interval:
    """Find the calibrated intervals of a fitted site's return levels."""
    (estimate,) = request.return_levels(problem.estimate[None])
    n_periods = len(estimate)
    solutions = _Solver(problem, request).solutions()
    candidates: list[Solved | Corrected] = []
    if solutions is not None:
        candidates.append(Solved(Ordered(solutions)))

    replicates = None
    if request.draws_cases or solutions is None:
        params = _refitted_params(problem, request)
        replicates = request.return_levels(params)
        # The model limits how far from the estimate a corrected end may be.
        if solutions is None:
            distances = reach.by_likelihood(_likelihood_fit(problem), params, request.return_levels)
        else:
            distances = reach.by_solutions(estimate, replicates, solutions)
        correction = Correction(_corrected_probabilities(problem, request), distances)
        candidates.append(Corrected.of(replicates, estimate, unbounded(n_periods), correction))

    normal_scores = scores_of(request.tails, n_periods)
    lower, upper = outermost(estimate, candidates, normal_scores)
    return Interval(lower, upper, replicates)


def _refitted_params(problem: RegressionProblem, request: Request) -> Array:
    """Refit every resample of the request's scheme, and return their parameters."""
    if request.draws_cases:
        return refit_cases(problem, request.key, request.n_resamples).params
    return refit_simulated(problem, request.key, np.arange(request.n_resamples)).params


def _corrected_probabilities(problem: RegressionProblem, request: Request) -> Levels:
    """Find how the jackknife of the return levels corrects the percentiles' probabilities."""
    one_stratum = np.zeros(len(problem.data.y), np.intp)
    left_out = few_groups(problem, one_stratum, request.n_resamples, Workers(n_jobs=1, progress=False))
    return Levels(request.return_levels(left_out.params), left_out.strata)


def _likelihood_fit(problem: RegressionProblem) -> reach.Fit:
    """Describe the site's fit and its deviance, which limit an end where there are no solutions."""
    n_maxima = len(problem.data.y)
    least_shape = problem.data.family.lower["shape"]
    lower_bounds = [-np.inf, 0, least_shape]  # They are those of the location, the scale and the shape.
    bounds = np.array([lower_bounds, np.full(N_PARAMS, np.inf)])

    def deviances(params: Array) -> Array:
        each_maximum_once = np.ones((1, n_maxima))
        return -2 * problem.logliks(each_maximum_once, params)

    return reach.Fit(problem.estimate, bounds, deviances, spread=None, n_units=n_maxima)


class _Searched(NamedTuple):
    """The outcome of searching for some resamples' solutions."""

    levels: Array
    """The solutions' return levels, as resamples x periods."""
    status: Status
    """The outcome of each search."""


@dataclass(frozen=True)
class _Solver:
    """The search for the return levels of one site's solutions."""

    problem: RegressionProblem
    request: Request

    @property
    def n_maxima(self) -> int:
        """The number of the site's maxima."""
        return len(self.problem.data.y)

    @cached_property
    def _inversion(self) -> Inversion:
        """The problem whose optima are the solutions. It is set up only if some resample has to be solved for."""
        key = self.request.key
        simulate = partial(simulated, key, self.n_maxima)
        simulations = Simulations(simulate, self.n_maxima, partial(uniforms, key))
        return inversion(of_responses(self.problem), simulations)

    def solutions(self) -> Array | None:
        """Return the solutions' return levels as resamples x periods, or None if the bootstrap cannot be inverted."""
        try:
            if self.request.may_predict and can_predict(self.problem):
                predicted = self._mostly_predicted()
                if predicted is not None:
                    return predicted
            searched = self._solve(np.arange(self.request.n_resamples))
            # As in `bootstrap`, the first few tell whether inversion works.
            require_mostly_solved(searched.status[:TRIAL])
        except Unsuited:
            return None
        return searched.levels

    def _solve(self, numbers: Indices) -> _Searched:
        """Search for the solutions of the resamples with these numbers."""
        batch = numbers[:, None].astype(np.float64)
        no_moves = np.zeros((len(numbers), N_PARAMS))  # The inversion searches over moves from the site's estimate.
        fits = self._inversion.refit(batch, no_moves)
        solutions = self._inversion.params(fits.params)
        return _Searched(self.request.return_levels(solutions), fits.status)

    def _mostly_predicted(self) -> Array | None:
        """Predict the solutions' return levels, and solve for those that could move an end or have no prediction.

        Any prediction that an end then rests on is audited by `_are_solutions`. Return None if one of them is wrong.
        """
        request = self.request
        grid = ShapeGrid(request.key, request.n_resamples, self.n_maxima)
        predicted = grid.solutions(self.problem.estimate)
        levels = request.return_levels(predicted.cubic)
        bands = interpolation_bands(predicted, request.return_levels)
        unpredicted = are_unpredicted(levels, bands)
        if unpredicted.any():
            levels[unpredicted] = self._solve(np.flatnonzero(unpredicted)).levels
            bands[unpredicted] = 0  # These are exact.

        n_present = np.sum(~np.isnan(levels), axis=0)
        normal_scores = scores_of(request.tails, len(request.reduced_variates))
        probabilities = by_rank(normal_scores, n_present)  # The ends are the solutions' quantiles at these.
        # The standard error is judged by the quartiles, which a few wild solutions cannot move.
        lower_quartile, upper_quartile = quantiles(levels, _QUARTILES)
        allowed_errors = _TOLERANCE * (upper_quartile - lower_quartile) / _NORMAL_INTERQUARTILE_RANGE
        check = check_quantiles(levels, bands, probabilities, allowed_errors)
        if check.to_refit.any():
            levels[check.to_refit] = self._solve(np.flatnonzero(check.to_refit)).levels

        solved = unpredicted | check.to_refit
        makes_an_end = are_at_quantiles(levels, probabilities).any(axis=1)
        audited = np.flatnonzero(makes_an_end & ~solved)
        return levels if self._are_solutions(predicted.cubic[audited], audited) else None

    def _are_solutions(self, params: Array, numbers: Indices) -> bool:
        """Tell whether these resamples, each simulated from its row of `params`, all give the site's own estimate."""
        if len(numbers) == 0:
            return True
        estimate = self.problem.estimate
        maxima = simulated(self.request.key, self.n_maxima, params, numbers)
        starts = np.tile(estimate, (len(numbers), 1))
        fits = of_responses(self.problem).refit(maxima, starts)
        # These rough standard errors of the location, the scale and the shape are right to within a factor of 1.5.
        scale = estimate[SCALE]
        standard_errors = np.array([scale, scale, 1]) / np.sqrt(self.n_maxima)
        is_near = np.abs(fits.params - estimate) < _TOLERANCE * standard_errors
        return bool((fits.status == OK).all() and is_near.all())
