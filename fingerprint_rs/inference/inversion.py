"""The parametric bootstrap turned round: for each resample's random numbers, the truth that would give our estimate.

Percentile intervals of those solutions are Student's for a normal mean, and the exact ones for a variance or a balanced
intraclass correlation. Elsewhere they allow for an estimate's bias, its skewness and its uncertain standard error. This
is also called an implicit bootstrap, or a fiducial distribution.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..core import Array, Indices, dense, joined, quietly, tolerances as tol
from ..engine.protocol import Cost, Problem
from ..engine.workers import Workers, block_size, even_blocks
from ..kernels.counts import by_quantiles
from ..models.capabilities import Unsuited
from ..models.estimators import Estimator, by_refits
from ..models.mixed.one_step import one_step
from ..models.mixed.problem import ResponseProblem
from ..schemes.plan import Plan, numbered

Simulate = Callable[[Array, Indices], Array]

_PILOT, _PILOT_EACH = 60, 10  # Resamples that measure the estimates' spread: so many, and more for each parameter.
_TRIAL = 32  # Resamples that are solved first, to see that it can be done.
_MOST_STEPS, _USUAL_STEPS = 25, 7
_STEP_OVERHEAD = 4e5  # Nanoseconds of NumPy for one step of a batch.
# In standard errors.
_SOLVED, _LONGEST = 0.01, 3.0
_ROUGH = 0.5
"""A discrete response's estimate moves in jumps. Most must end nearer than this, or the solutions are not trusted."""
_NUDGE, _DEAF = 0.001, 0.05
_GAINS = 0.02, 8.0
_WORSE, _LEEWAY = 1.2, 0.5  # A step stands if it misses by less than so many times the least so far, and so much more.
_ASTRAY = "its estimates do not follow the parameters that are simulated from closely enough"


@dataclass(frozen=True)
class Solutions:
    """Each array has one row for each resample."""

    params: Array
    """NaN if no simulation with its random numbers could be fitted."""
    misses: Array
    """How far its last estimate was from ours, in standard errors: the median over the coordinates."""
    evaluations: Indices


def invert(problem: Problem, plan: Plan, workers: Workers) -> Solutions:
    """`plan` is parametric, and `problem` refits to its batches. It raises `Unsuited` if there are no solutions."""
    simulate = plan.simulate
    assert simulate is not None
    n, width, size = plan.draws.n_resamples, plan.draws.width, _PILOT + _PILOT_EACH * len(problem.estimate)

    def pilot() -> Iterator[Array]:
        return (simulate(np.tile(problem.estimate, (len(each), 1)), each) for each in even_blocks(size, width))

    with quietly():
        mixed = isinstance(problem, ResponseProblem) and one_step(problem, pilot)
        estimator, seen = mixed or by_refits(problem, pilot)
        solver = _Solver(estimator, simulate, _spread(seen), width)
        solver.check(np.arange(min(_TRIAL, block_size(width))))
    each = estimator.cost
    cost = Cost(_USUAL_STEPS * each.nanoseconds, each.compiled, _MOST_STEPS * _STEP_OVERHEAD)
    found = [workers.map(solver, cost, numbered(n), np.arange(min(n, _TRIAL)), label="inversions")]
    if not np.median(np.nan_to_num(found[0].misses, nan=np.inf)) < _ROUGH:
        raise Unsuited(_ASTRAY)
    if n > _TRIAL:
        found.append(workers.map(solver, cost, numbered(n), np.arange(_TRIAL, n), label="inversions"))
    whole = joined(found)
    whole.evaluations[0] += size
    return whole


def _spread(estimates: Array) -> Array:
    """A triangular root of their covariance, with the wildest pulled in."""
    estimates = estimates[np.isfinite(estimates).all(axis=1)]
    if len(estimates) <= 2 * estimates.shape[1]:
        raise Unsuited("too few simulated data sets could be fitted")
    estimates = np.clip(estimates, *np.quantile(estimates, [0.02, 0.98], axis=0))
    covariance = np.atleast_2d(np.cov(estimates.T))
    if not (np.diag(covariance) > 0).all():
        raise Unsuited("some estimate never varies")
    return dense(np.linalg.cholesky(covariance + tol.CANCELLED * np.diag(np.diag(covariance))))


@dataclass(frozen=True)
class _Solver:
    """Each step moves the truth by what its estimate misses ours by, times a gain for each independent coordinate.

    A gain is a secant's, within limits. So it falls where steps overshoot, as at the jumps of a discrete response, and
    one coordinate that has no solution runs off without disturbing the others. Beyond a bound the data stays that of
    the bound, and the excess is added to its estimate.
    """

    estimator: Estimator
    simulate: Simulate
    spread: Array
    width: int

    def __call__(self, batch: Array) -> Solutions:
        numbers, size = batch[:, 0].astype(np.intp), block_size(self.width)
        with quietly():
            return joined([self._solve(numbers[first : first + size]) for first in range(0, len(numbers), size)])

    def check(self, numbers: Indices) -> None:
        """A user's simulator may spend its random numbers otherwise after any change, or may ignore the parameters."""
        moves = np.ones((len(numbers), len(self.spread)))
        start, near, far = (self._misses(size * moves, numbers) for size in (0, _NUDGE, 1))
        slight, whole = (np.median(np.nan_to_num(np.abs(each - start).max(axis=1), nan=_ROUGH)) for each in (near, far))
        if slight > _ROUGH or whole < _DEAF:
            raise Unsuited(_ASTRAY)

    def _misses(self, moves: Array, numbers: Indices) -> Array:
        estimator, coordinates = self.estimator, self.estimator.estimate + moves @ self.spread.T
        (allowed, params), found = estimator.nearest(coordinates), np.full_like(moves, np.nan)
        if (valid := np.isfinite(params).all(axis=1)).any():
            with by_quantiles():
                found[valid] = estimator.of(self.simulate(params[valid], numbers[valid]))
        return (estimator.estimate - found - (coordinates - allowed)) @ np.linalg.inv(self.spread).T

    def _solve(self, numbers: Indices) -> Solutions:
        moves = np.zeros((len(numbers), len(self.spread)))
        misses, gains, evaluations = self._misses(moves, numbers), np.ones_like(moves), np.ones(len(numbers), np.intp)
        steps, least = np.clip(misses, -_LONGEST, _LONGEST), np.linalg.norm(misses, axis=1)
        for _ in range(_MOST_STEPS):
            if not len(rows := np.flatnonzero(np.abs(steps).max(axis=1) > _SOLVED)):
                break
            found = self._misses(moves[rows] + steps[rows], numbers[rows])
            evaluations[rows] += 1
            valid = np.linalg.norm(found, axis=1) < _WORSE * least[rows] + _LEEWAY
            steps[rows[~valid]] /= 2
            gains[rows[~valid]] /= 2
            rows, found = rows[valid], found[valid]
            gains[rows] = _next_gains(gains[rows], steps[rows], misses[rows] - found)
            moves[rows], misses[rows] = moves[rows] + steps[rows], found
            least[rows] = np.minimum(least[rows], np.linalg.norm(found, axis=1))
            steps[rows] = np.clip(gains[rows] * found, -_LONGEST, _LONGEST)
        params = self.estimator.nearest(self.estimator.estimate + (moves + steps) @ self.spread.T)[1]
        last = self.estimator.nearest(self.estimator.estimate + moves @ self.spread.T)[1]
        params = np.where(np.isfinite(params).all(axis=1, keepdims=True), params, last)
        params[np.isnan(misses).any(axis=1)] = np.nan
        return Solutions(params, np.median(np.abs(misses), axis=1), evaluations)


def _next_gains(gains: Array, steps: Array, changes: Array) -> Array:
    """A short step's change comes mostly from the longer steps of other coordinates, so it has less say."""
    say = steps**2 / np.max(steps**2, axis=1, keepdims=True)
    factors = np.clip(np.nan_to_num(gains * changes / steps, nan=1.0), 1 / 2, 3)
    return np.clip(gains / factors**say, *_GAINS)
