"""The parametric bootstrap turned round: for each resample's random numbers, the truth that would give our estimate.

Percentile intervals of those solutions are Student's for a normal mean, and the exact ones for a variance or a balanced
intraclass correlation. Elsewhere they allow for an estimate's bias, its skewness and its uncertain standard error. This
is also called an implicit bootstrap, or a fiducial distribution.

Solving is a problem for the engine, which predicts most solutions from their first step and verifies those that matter.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..core import Array, Indices, Mask, dense, joined, quietly, tolerances as tol
from ..engine.outcomes import AT_A_JUMP, OK, Failed, Status, Unavailable, Warned, all_ok
from ..engine.protocol import Cost, Fingerprinter, Fingerprints, Fits, Problem
from ..engine.workers import block_size
from ..kernels.counts import by_quantiles
from ..models.capabilities import Unsuited
from ..models.estimators import Estimates, Estimator, Outcomes, Simulations, by_refits

TRIAL = 32
"""Resamples that are solved first, to see that it can be done."""
_ASTRAY = "its estimates do not follow the parameters that are simulated from closely enough"

_PROBED = 16  # Resamples on which the simulator is tried.
_MOST_STEPS, _USUAL_STEPS = 25, 4
_STEP_OVERHEAD = 4e5  # Nanoseconds of NumPy for one step of a batch.
_LEAST_SHARE = 0.01  # Of a step's cost, which is what a fingerprint takes if the replicates give it.
_GAINS = 0.02, 8.0
_WORSE, _LEEWAY = 1.2, 0.5  # A step stands if it misses by less than so many times the least so far, and so much more.

# In standard errors.
_LONGEST = 3.0
_SOLVED = 0.02
"""A step this short in every coordinate is the last, and leaves about a tenth of itself."""
_SOLVED_AMID_JUMPS = 0.1
"""The same for the root mean square, where estimates move in jumps. Such noise widens an interval by under 0.5%."""
_UNSOLVED = 1.0  # For the median miss over the coordinates.
_NUDGE, _STRIDE = 0.001, 0.1  # Changes of the truth, to see how the estimates follow.
_LEAP, _DEAF, _BENT = 0.5, 0.05, 0.01


def inversion(
    problem: Problem, simulations: Simulations, make_estimator: Callable[[Problem, Simulations], Estimator] = by_refits
) -> "Inversion":
    """`problem` refits to the simulations' batches. It raises `Unsuited` if there can be no solutions."""
    with quietly(), by_quantiles():
        estimator = make_estimator(problem, simulations)
    return Inversion(estimator, _spread(estimator.pilot.coordinates)).probed()


def require_mostly_solved(status: Status) -> None:
    if np.mean(status == OK) < 0.5:
        raise Unsuited(_ASTRAY)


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
class Inversion:
    """Batches hold a resample's number. The engine's parameters are *moves*, from the fit to a solution.

    They are in independent coordinates, whose unit is a standard error. Each step moves the truth by what its estimate
    misses ours by, times a gain for each coordinate. A gain is a secant's, within limits. So it falls where steps
    overshoot, and one coordinate that has no solution runs off without disturbing the others. Beyond a bound the data
    stays that of the bound, and the excess is added to its estimate.
    """

    estimator: Estimator
    spread: Array
    jumps: bool = False
    """An estimate is no smooth function of the truth, as for a discrete response."""
    n_preliminary: int = 0
    """The evaluations that it took to set up."""
    first_misses: Array | None = None
    """Each resample's at the fit, as far as the bootstrap's replicates tell it, or NaN."""

    @property
    def estimate(self) -> Array:
        return np.zeros(len(self.spread))

    @property
    def cost(self) -> Cost:
        each = self.estimator.cost
        return Cost(_USUAL_STEPS * each.nanoseconds, each.compiled, _USUAL_STEPS * _STEP_OVERHEAD)

    def params(self, moves: Array) -> Array:
        """The model's parameters. They are NaN beyond a bound that it cannot be moved back to."""
        with quietly():
            return self.estimator.nearest(self.estimator.estimate + moves @ self.spread.T)[1]

    @quietly()
    def probed(self) -> "Inversion":
        """A user's simulator may spend its random numbers otherwise after any change, or may ignore the parameters."""
        numbers, k = np.arange(min(_PROBED, block_size(self.estimator.width))), len(self.spread)
        outcomes = self.estimator.of(numbers)
        sizes = 0.0, _NUDGE, _STRIDE / np.sqrt(k), 2 * _STRIDE / np.sqrt(k), 1.0
        tried = [self._misses(outcomes, numbers, np.full((len(numbers), k), size)) for size in sizes]
        misses, spent = zip(*tried, strict=True)
        start, nudged, one, two, far = misses
        if np.median(_largest(nudged - start)) > _LEAP or np.median(_largest(far - start)) < _DEAF:
            raise Unsuited(_ASTRAY)
        in_coordinates = np.abs((nudged - start) @ self.spread.T) / np.linalg.norm(self.spread, axis=1)
        stands_still = (np.median(in_coordinates, axis=0) < tol.RANK).any()
        jumps = bool(stands_still or np.median(_largest(two - 2 * one + start)) > _BENT)
        return replace(self, jumps=jumps, n_preliminary=int(np.sum(spent) + self.estimator.pilot.evaluations.sum()))

    def with_replicates(self, params: Array) -> "Inversion":
        """Given the parametric bootstrap's, which have the same random numbers. One on a bound should be NaN."""
        if self.estimator.coordinates is None or self.jumps:
            return self
        with quietly():
            misses = self._whitened(self.estimator.estimate - self.estimator.coordinates(params))
        misses[np.isnan(params).any(axis=1)] = np.nan
        return replace(self, first_misses=misses)

    def margins(self, params: Array) -> Array:
        return params[:, :0]

    def surface(self) -> Unavailable:
        return Unavailable("it solves an equation")

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        if self.jumps:
            return Unavailable("its estimates move in jumps")
        if self.estimator.coordinates is None:
            return Unavailable("the first step is most of the work")
        share = 1.0 if self.first_misses is None else max(np.isnan(self.first_misses[:, 0]).mean(), _LEAST_SHARE)
        each = self.estimator.cost
        return Fingerprinter(self._first_steps, Cost(share * each.nanoseconds, each.compiled, _STEP_OVERHEAD))

    @quietly()
    def _first_steps(self, batch: Array) -> Fingerprints:
        numbers = batch[:, 0].astype(np.intp)
        misses = np.full((len(numbers), len(self.spread)), np.nan)
        if self.first_misses is not None:
            misses = self.first_misses[numbers]
        spent = np.zeros(len(numbers), np.intp)
        for rows in self._blocks(np.flatnonzero(np.isnan(misses).any(axis=1))):
            outcomes = self.estimator.of(numbers[rows])
            misses[rows], spent[rows] = self._misses(outcomes, np.arange(len(rows)), np.zeros_like(misses[rows]))
        return Fingerprints(misses, np.clip(misses, -_LONGEST, _LONGEST), np.zeros(len(batch)), spent)

    @quietly()
    def refit(self, batch: Array, starts: Array) -> Fits:
        numbers = batch[:, 0].astype(np.intp)
        return joined([self._solve(numbers[rows], starts[rows]) for rows in self._blocks(np.arange(len(batch)))])

    def _blocks(self, rows: Indices) -> list[Indices]:
        size = block_size(self.estimator.width)
        return [rows[first : first + size] for first in range(0, len(rows), size)]

    def _whitened(self, differences: Array) -> Array:
        return np.asarray(differences @ np.linalg.inv(self.spread).T)

    def _misses(self, outcomes: Outcomes[Estimates], places: Indices, moves: Array) -> tuple[Array, Indices]:
        """How far our estimate is from that of each simulation, and the evaluations that it took."""
        estimator = self.estimator
        coordinates = estimator.estimate + moves @ self.spread.T
        allowed, params = estimator.nearest(coordinates)
        estimates, spent = np.full_like(moves, np.nan), np.zeros(len(moves), np.intp)
        if (valid := np.isfinite(params).all(axis=1)).any():
            with by_quantiles():
                simulated = outcomes(places[valid], params[valid])
            estimates[valid], spent[valid] = simulated.coordinates, simulated.evaluations
        return self._whitened(estimator.estimate - estimates - (coordinates - allowed)), spent

    def _are_long(self, steps: Array) -> Mask:
        if self.jumps:
            return np.asarray(np.sqrt(np.mean(steps**2, axis=1)) > _SOLVED_AMID_JUMPS)
        return np.asarray(np.abs(steps).max(axis=1) > _SOLVED)

    def _solve(self, numbers: Indices, starts: Array) -> Fits:
        outcomes, moves = self.estimator.of(numbers), starts.copy()
        misses, evaluations = self._misses(outcomes, np.arange(len(numbers)), moves)
        lengths = np.linalg.norm(starts, axis=1)  # A guess is as long as the miss at the fit, and may do worse.
        if len(rows := np.flatnonzero((lengths > 0) & ~(np.linalg.norm(misses, axis=1) < _WORSE * lengths + _LEEWAY))):
            moves[rows] = 0
            misses[rows], spent = self._misses(outcomes, rows, moves[rows])
            evaluations[rows] += spent
        gains, steps = np.ones_like(moves), np.clip(misses, -_LONGEST, _LONGEST)
        best_moves, best_misses = moves.copy(), misses.copy()
        for _ in range(_MOST_STEPS):
            if not len(rows := np.flatnonzero(self._are_long(steps))):
                break
            missed, spent = self._misses(outcomes, rows, moves[rows] + steps[rows])
            evaluations[rows] += spent
            sizes, least = np.linalg.norm(missed, axis=1), np.linalg.norm(best_misses[rows], axis=1)
            better, stands = rows[sizes < least], sizes < _WORSE * least + _LEEWAY
            best_moves[better], best_misses[better] = moves[better] + steps[better], missed[sizes < least]
            steps[rows[~stands]] /= 2
            gains[rows[~stands]] /= 2
            rows, missed = rows[stands], missed[stands]
            gains[rows] = _next_gains(gains[rows], steps[rows], misses[rows] - missed)
            moves[rows] += steps[rows]
            misses[rows] = missed
            steps[rows] = np.clip(gains[rows] * missed, -_LONGEST, _LONGEST)
        unsettled = self._are_long(steps)
        moves[unsettled], misses[unsettled], steps[unsettled] = best_moves[unsettled], best_misses[unsettled], 0
        if not self.jumps and len(rows := np.flatnonzero(unsettled)):
            moves[rows], misses[rows], spent = self._by_newton(outcomes, rows, moves[rows], misses[rows])
            evaluations[rows] += spent
        allowed = np.isfinite(self.params(moves + steps)).all(axis=1)
        moves[allowed] += steps[allowed]
        lost = np.isnan(misses).any(axis=1)
        moves[lost] = np.nan
        status = all_ok(len(numbers))
        typical = np.median(np.abs(misses), axis=1)
        status[typical > _UNSOLVED] = Warned("it was not brought to the estimate")
        if self.jumps:
            status[(typical > _UNSOLVED) & (typical < _LONGEST)] = AT_A_JUMP
        status[lost] = Failed("no simulation could be fitted")
        return Fits(moves, status, evaluations, np.zeros(len(numbers), dtype=bool))

    def _by_newton(
        self, outcomes: Outcomes[Estimates], places: Indices, moves: Array, misses: Array
    ) -> tuple[Array, Array, Indices]:
        """Gains cannot follow where one coordinate moves the others' estimates much, as a heavy tail's shape does.

        It returns better moves, their misses and the evaluations. It takes no more simulations than the gains did.
        """
        k = moves.shape[1]
        evaluations, rows = np.zeros(len(moves), np.intp), np.arange(len(moves))
        for _ in range(_MOST_STEPS // (k + 1)):
            slopes = np.empty((len(rows), k, k))
            for column, nudge in enumerate(_SOLVED * np.eye(k)):
                missed, spent = self._misses(outcomes, places[rows], moves[rows] + nudge)
                slopes[:, :, column] = np.nan_to_num(misses[rows] - missed) / _SOLVED
                evaluations[rows] += spent
            steps = np.einsum("rij,rj->ri", np.linalg.pinv(slopes), misses[rows])
            steps /= np.maximum(_largest(steps) / _LONGEST, 1)[:, None]
            missed, spent = self._misses(outcomes, places[rows], moves[rows] + steps)
            evaluations[rows] += spent
            better = np.linalg.norm(missed, axis=1) < np.linalg.norm(misses[rows], axis=1)
            moves[rows[better]] += steps[better]
            misses[rows[better]] = missed[better]
            if not len(rows := rows[better & self._are_long(steps)]):
                break
        return moves, misses, evaluations


def _largest(changes: Array) -> Array:
    """Of each row. A simulation that failed counts as a leap."""
    return np.asarray(np.nan_to_num(np.abs(changes).max(axis=1), nan=_LEAP))


def _next_gains(gains: Array, steps: Array, changes: Array) -> Array:
    """A short step's change comes mostly from the longer steps of other coordinates, so it has less say."""
    say = steps**2 / np.max(steps**2, axis=1, keepdims=True)
    factors = np.clip(np.nan_to_num(gains * changes / steps, nan=1.0), 1 / 2, 3)
    return np.clip(gains / factors**say, *_GAINS)
