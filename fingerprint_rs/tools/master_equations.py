"""A user's sampling mechanism as a problem for the engine, which `population` needs.

The *mechanism* makes a sample of m values from k parameters, theta, and m uniform *seeds*. The *master equations* say
that k statistics of that sample equal the observed ones. Each resample is a fresh row of seeds, and its refit solves
those equations for theta. The *misfit* is how far the statistics miss the observed ones, in units of their own SD. A
*fingerprint* is a cheap summary of a resample, from which the engine may predict its solution.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..core import Array, dense, quietly, tolerances as tol
from ..engine.outcomes import Failed, Unavailable, all_ok
from ..engine.protocol import Cost, Fingerprinter, Fingerprints, Fits
from ..models.likelihood.model import read_bounds, read_start
from ..optimise import differences
from ..optimise.objective import box_margins

_SOLVED = 1e-5
"""The equations are solved once every misfit is below this."""
_PENALTY = 1e10
"""The misfit that turns a solver back from where the mechanism is undefined. SciPy's solvers take only numbers, and
cannot be told that a point is out of bounds."""
_N_PROBES = 12
"""The statistics' SD is measured over this many random rows of seeds."""
_N_ROUNDS = 3
"""The scales are measured, and the estimate solved for on those scales, this many times in turn."""
_FIRST_MOVE = 0.1
"""Until the scales have been measured, each parameter moves by this share of its start, or by 1 if that is 0."""
_FIXED_STREAM = 0
"""The number of the random stream from which the estimate and the scales are found, whatever `rng` is."""
_FINGERPRINT_COST = Cost(1e6, compiled=False)
"""The nanoseconds that one misfit is declared to take."""
_SOLVERS = ("hybr", "lm")
"""SciPy's names for Powell's hybrid method, which is tried first, and for that of Levenberg and Marquardt."""
_SOLVER_OPTIONS = {"factor": 1}
"""A solver's first step is at most about as long as the point from which it starts. SciPy's default allows 100."""


class _Solution(NamedTuple):
    """Where the solver stopped for one row of seeds."""

    theta: Array
    evaluations: int
    """The number of misfits that the solvers asked for."""
    failure: Failed | None
    """The reason why theta does not solve the equations, or None if it does."""


class MasterEquations:
    """The problem of solving the master equations for batches of seeds."""

    mechanism: Callable[[Array, Array], Any]
    """The user's function that makes a sample from theta and a row of seeds."""
    statistics: Callable[[Any], Any]
    """The user's function that gives the k statistics of a sample."""
    observed: Array
    """The statistics of the user's own sample."""
    names: list[str]
    """The names of the parameters."""
    bounds: Array
    """A row of the parameters' lower bounds, and a row of their upper ones."""
    estimate: Array
    """The solution for evenly spaced seeds."""
    spread: Array
    """The statistics' SDs near the estimate."""
    basis: Array
    """The matrix whose column j is the move in theta that changes statistic j alone, by its SD, to first order."""

    cost = Cost(1e7, compiled=False)
    """The nanoseconds that one solution is declared to take."""

    def __init__(
        self,
        mechanism: Callable[[Array, Array], Any],
        statistics: Callable[[Any], Any],
        sample: Any,
        start: Any,
        bounds: Any,
    ) -> None:
        """Read these arguments of `population`, and solve for the estimate."""
        self.mechanism = mechanism
        self.statistics = statistics
        self.estimate, self.names = read_start(start, names=None)
        observed = statistics(np.asarray(sample))
        self.observed = np.ravel(dense(observed))
        n_values = len(sample)
        n_params = len(self.names)
        if len(self.observed) != n_params or not np.isfinite(self.observed).all():
            raise ValueError(
                f"statistics must return one finite number for each of the {n_params} parameters. "
                "Check what it returns for your sample."
            )
        self.bounds = read_bounds(bounds, self.names, self.estimate)
        self.spread = np.ones(n_params)
        first_moves = np.where(self.estimate == 0, 1, _FIRST_MOVE * self.estimate)
        self.basis = np.diag(first_moves)
        self._find_estimate(n_values)

    def _find_estimate(self, n_values: int) -> None:
        """Move `estimate` from the user's start to the solution for evenly spaced seeds, and measure the scales."""
        rng = np.random.default_rng(_FIXED_STREAM)
        even_seeds = rng.permutation((np.arange(n_values) + 0.5) / n_values)
        probes = rng.random((_N_PROBES, n_values))
        self._misfit(self.estimate, even_seeds)  # Let a mistake in the user's functions be raised.
        with quietly():
            for _ in range(_N_ROUNDS):
                self._measure_spread(probes)
                self._measure_basis(even_seeds)
                solution = self._solve(even_seeds, self.estimate)
                self.estimate = solution.theta
        if solution.failure is not None:
            raise ValueError(
                f"The master equations could not be solved from start ({solution.failure.reason}). Try another start."
            )

    def _measure_spread(self, probes: Array) -> None:
        """Set `spread` to the statistics' SDs at the estimate, over these rows of seeds."""
        misfits = [self._misfit(self.estimate, seeds) for seeds in probes]
        sds_in_old_spreads = np.std(misfits, axis=0)
        self.spread *= sds_in_old_spreads

    def _measure_basis(self, seeds: Array) -> None:
        """Set `basis`, from how the misfits for these seeds change with a small move along each of its old columns.

        To first order, moves = changes @ basis.T, where each row holds one move or the changes that it makes.
        """
        n_params = len(self.estimate)
        moves = tol.GRADIENT_STEP * self.basis.T  # Each row is a move.
        crosses_bound = (self.margins(self.estimate + moves) < 0).any(axis=1)
        moves[crosses_bound] = -moves[crosses_bound]

        def misfit_after(amounts: Array) -> Array:
            return self._misfit(self.estimate + amounts @ moves, seeds)

        no_moves = np.zeros(n_params)
        whole_moves = np.ones(n_params)
        _, derivatives = differences.forward(misfit_after, centre=no_moves, steps=whole_moves, order=1)
        changes = derivatives.T  # There is a row for each move, and a column for each statistic.
        directions = changes / np.abs(changes).max(axis=1, keepdims=True)
        if not np.isfinite(directions).all() or np.linalg.matrix_rank(directions, tol.RANK) < n_params:
            raise ValueError(
                "The statistics must vary with the seeds, and determine the parameters, near start. "
                "Try another start, or other statistics."
            )
        self.basis = np.linalg.solve(changes, moves).T.astype(float, copy=False)

    def _within_bounds(self, theta: Array) -> Array:
        """Put any parameter that is beyond a bound on that bound."""
        lower, upper = self.bounds
        return np.clip(theta, lower, upper)

    def _misfit(self, theta: Array, seeds: Array) -> Array:
        """Give each statistic's misfit for one row of seeds. Parameters beyond a bound count as on it."""
        sample = self.mechanism(self._within_bounds(theta), seeds.copy())
        statistics = np.ravel(self.statistics(sample))
        return (statistics - self.observed) / self.spread

    def _solve(self, seeds: Array, start: Array) -> _Solution:
        """Solve the equations for one row of seeds, by Powell's hybrid method or else by Levenberg-Marquardt.

        The solvers move a point x along the basis. `start` is put at x = 1 and not at 0, since they limit their first
        step to a multiple of x.
        """
        from scipy.optimize import root

        n_evaluations = 0
        raised: list[Failed] = []

        def theta_at(x: Array) -> Array:
            return start + self.basis @ (x - 1)

        def finite_misfit(x: Array) -> Array:
            """Give the misfit at x, or `_PENALTY` where it is undefined. Count the call, and note any error."""
            nonlocal n_evaluations
            n_evaluations += 1
            try:
                misfit = self._misfit(theta_at(x), seeds)
                return np.nan_to_num(misfit, nan=_PENALTY, posinf=_PENALTY, neginf=-_PENALTY)
            except Exception as error:  # The functions are the user's, so anything may come out of them.
                raised.append(Failed.by(error))
                return np.full(len(x), _PENALTY)

        for solver in _SOLVERS:
            first_x = np.ones(len(start))
            result = root(finite_misfit, first_x, method=solver, tol=tol.TOUCHING, options=_SOLVER_OPTIONS)
            is_solved = np.abs(result.fun).max() < _SOLVED
            if is_solved:
                break
        theta = self._within_bounds(theta_at(result.x))
        failure = None if is_solved else _reason_for_failure(raised)
        return _Solution(theta, n_evaluations, failure)

    def refit(self, batch: Array, starts: Array) -> Fits:
        """Solve the equations for each row of seeds. The parameters are NaN where that fails."""
        n_resamples = len(batch)
        params = np.full(starts.shape, np.nan)
        status = all_ok(n_resamples)
        evaluations = np.zeros(n_resamples, dtype=np.intp)
        with quietly():
            for row in range(n_resamples):
                solution = self._solve(batch[row], starts[row])
                evaluations[row] = solution.evaluations
                if solution.failure is None:
                    params[row] = solution.theta
                else:
                    status[row] = solution.failure
        return Fits(params, status, evaluations, second_mode=np.zeros(n_resamples, dtype=bool))

    def fingerprinter(self, order: int | None) -> Fingerprinter:
        """Offer the one kind of fingerprint that there is, whatever the `order` of derivatives that is asked for."""
        return Fingerprinter(self._fingerprints, _FINGERPRINT_COST)

    def _fingerprints(self, batch: Array) -> Fingerprints:
        """Summarise each row of seeds by its misfit at the estimate, and guess the move that would undo that.

        A row for which the user's functions raise is left as NaN.
        """
        n_resamples = len(batch)
        misfits = np.full((n_resamples, len(self.estimate)), np.nan)
        for row, seeds in enumerate(batch):
            with quietly(), suppress(Exception):
                misfits[row] = self._misfit(self.estimate, seeds)
        moves = np.einsum("jk,nk->nj", self.basis, misfits)  # Each row is basis @ misfit.
        guess = self.estimate - moves
        return Fingerprints(
            features=misfits,
            guess=guess,
            correction=np.zeros(n_resamples),
            evaluations=np.ones(n_resamples, dtype=np.intp),
        )

    def surface(self) -> Unavailable:
        """Say why there is no objective for the paper's own methods to search."""
        return Unavailable("master equations are solved, and not minimised")

    def margins(self, params: Array) -> Array:
        """Give the distance from each row of parameters to each finite bound."""
        return box_margins(params, self.bounds)


def _reason_for_failure(raised: list[Failed]) -> Failed:
    """Say why no solution was reached. If the user's functions `raised` errors, tell the last in alphabetical order."""
    if not raised:
        return Failed("the master equations have no solution")
    return max(raised, key=lambda failure: failure.reason)
