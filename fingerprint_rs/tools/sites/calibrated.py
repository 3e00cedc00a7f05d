"""One site's calibrated intervals, which are those that `bootstrap` gives for its own `gev`."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ...core import Array, Indices, Transform
from ...engine.columns import Ordered
from ...engine.error_bounds import at_quantiles, check_quantiles
from ...engine.outcomes import OK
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
from . import shapes
from .samples import of_responses, simulated

_SAFETY = 4.0  # A prediction's band, over the distance between its two quadratics.
_TOLERANCE = 0.005  # For an end, in standard errors of its level; and for a miss, in those of the parameters.
_QUARTILES, _THEIR_DISTANCE = np.array([[0.25], [0.75]]), 1.349


@dataclass(frozen=True)
class CalibratedSite:
    problem: RegressionProblem
    levels: Transform
    """From rows of parameters to return levels."""
    n_resamples: int
    tails: tuple[float, float]
    key: np.uint64
    predicts: bool

    def ends(self, replicates: Callable[[], Array], draws_cases: bool) -> tuple[Array, Array | None]:
        """With the replicates' levels, if they were needed. `replicates` gives their parameters."""
        estimate, solutions, values = self.levels(self.problem.estimate[None])[0], self._solutions(), None
        parts: list[Solved | Corrected] = [] if solutions is None else [Solved(Ordered(solutions))]
        if draws_cases or solutions is None:
            values = self.levels(params := replicates())
            if solutions is None:
                distances = reach.by_likelihood(self._fit(), params, self.levels)
            else:
                distances = reach.by_solutions(estimate, values, solutions)
            strata = np.zeros(len(self.problem.data.y), np.intp)
            left_out = few_groups(self.problem, strata, self.n_resamples, Workers(1, progress=False))
            correction = Correction(Levels(self.levels(left_out.params), left_out.strata), distances)
            parts.append(Corrected.of(values, estimate, unbounded(len(estimate)), correction))
        return outermost(estimate, parts, scores_of(self.tails, len(estimate))), values

    def _fit(self) -> reach.Fit:
        problem, bounds = self.problem, unbounded(3)
        bounds[0, 1:] = 0, problem.data.family.lower["shape"]
        n = len(problem.data.y)

        def deviances(params: Array) -> Array:
            return -2 * problem.logliks(np.ones((1, n)), params)

        return reach.Fit(problem.estimate, bounds, deviances, None, n)

    @cached_property
    def _inversion(self) -> Inversion:
        n = len(self.problem.data.y)
        simulations = Simulations(partial(simulated, self.key, n), n, partial(uniforms, self.key))
        return inversion(of_responses(self.problem), simulations)

    def _solved(self, numbers: Indices) -> tuple[Array, np.ndarray]:
        """Their levels and statuses."""
        fits = self._inversion.refit(numbers[:, None].astype(np.float64), np.zeros((len(numbers), 3)))
        return self.levels(self._inversion.params(fits.params)), fits.status

    def _solutions(self) -> Array | None:
        """Resamples x periods."""
        with suppress(Unsuited):
            if self.predicts and (levels := self._predicted()) is not None:
                return levels
            levels, status = self._solved(np.arange(self.n_resamples))
            require_mostly_solved(status[:TRIAL])
            return levels
        return None

    def _predicted(self) -> Array | None:
        """From the sites' shared grid, but for those that could move an end. None if an audit finds one wrong."""
        problem, n = self.problem, len(self.problem.data.y)
        if problem.multistart or not shapes.LEAST <= problem.estimate[2] <= shapes.MOST:
            return None
        params, quadratics = shapes.Simulations(self.key, self.n_resamples, n).solutions(problem.estimate)
        levels, bands = self.levels(params), _SAFETY * np.abs(np.subtract(*map(self.levels, quadratics)))
        solved = np.isnan(levels + bands).any(axis=1)
        if solved.any():
            levels[solved], bands[solved] = self._solved(np.flatnonzero(solved))[0], 0
        probabilities = by_rank(scores_of(self.tails, levels.shape[1]), np.sum(~np.isnan(levels), axis=0))
        allowed = _TOLERANCE * np.diff(Ordered(levels).quantiles(_QUARTILES), axis=0)[0] / _THEIR_DISTANCE
        culprits = check_quantiles(levels, bands, probabilities, allowed)[1]
        if culprits.any():
            levels[culprits] = self._solved(np.flatnonzero(culprits))[0]
        audited = np.flatnonzero(at_quantiles(levels, probabilities).any(axis=1) & ~solved & ~culprits)
        return levels if self._give_the_estimate(params[audited], audited) else None

    def _give_the_estimate(self, params: Array, numbers: Indices) -> bool:
        if not len(numbers):
            return True
        estimate, n = self.problem.estimate, len(self.problem.data.y)
        fits = of_responses(self.problem).refit(
            simulated(self.key, n, params, numbers), np.tile(estimate, (len(numbers), 1))
        )
        standard_errors = np.array([estimate[1], estimate[1], 1]) / np.sqrt(n)  # Each is within a factor of 1.5.
        return bool((fits.status == OK).all() and (np.abs(fits.params - estimate) < _TOLERANCE * standard_errors).all())
