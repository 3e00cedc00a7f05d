"""The parametric bootstrap turned round: for each resample's random numbers, the truth that would give our estimate.

Percentile intervals of those *solutions* are Student's for a normal mean, and the exact ones for a variance or a
balanced intraclass correlation. Elsewhere they allow for an estimate's bias, its skewness and its uncertain standard
error. This is also called an implicit bootstrap, or a fiducial distribution.

Solving is a problem for the engine, which predicts most solutions from their first step and verifies those that matter.
Its unknown is a *move* from the original fit to a truth. That move's *miss* is how far the simulation's estimate falls
short of ours. Both are in units of a standard error. `inversion_equations` defines them, and `inversion_search` solves.

A *truth* is the parameters that a simulation is made from. The model's `Estimator` simulates and estimates in
*coordinates*, which are the parameters transformed to have no bounds. A *fingerprint* is the cheap summary of a
resample from which the engine predicts its solution.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..core import Array, Indices, dense, joined, quietly, tolerances as tol
from ..engine.outcomes import OK, Status, Unavailable
from ..engine.protocol import Cost, Fingerprinter, Fingerprints, Fits, Problem
from ..engine.workers import block_size
from ..kernels.counts import by_quantiles
from ..models.capabilities import Unsuited
from ..models.estimators import Estimator, Simulations, by_refits
from ..schemes.plan import numbers_in
from .inversion_equations import Equations
from .inversion_search import LONGEST_STEP, solve

TRIAL = 32
"""The number of resamples that are solved first, to see that it can be done."""
_LEAST_SHARE_SOLVED = 0.5
"""The share of the resamples that must be solved, for the solutions to stand for them all."""
_SIMULATIONS_FOR_A_COORDINATE = 2
"""The estimates' covariance is taken only from more than so many simulations for each coordinate."""
_ASTRAY = "its estimates do not follow the parameters that are simulated from closely enough"
"""The reason that is given for a model whose solutions cannot be found."""
_TAME_QUANTILES = [0.02, 0.98]
"""Estimates beyond these quantiles are pulled in to them, before their covariance is taken."""

# These constants declare what solving costs.
_USUAL_STEPS = 4
"""The number of steps that a search typically takes."""
_STEP_OVERHEAD = 4e5
"""The nanoseconds that NumPy takes for one step of a batch."""
_LEAST_COST_SHARE = 0.01
"""A fingerprint is declared to cost at least this share of a step, even if the bootstrap's replicates give it."""

# The probe changes the truth to see how the estimates follow. Lengths are in standard errors.
_N_PROBED = 16
"""The number of resamples on which the simulator is tried."""
_NUDGE = 0.001
"""The size of the *nudge*, which is a small change in every coordinate of the truth."""
_LEAP = 0.5
"""If a nudge typically changes a miss by more than this, it makes the simulator spend its random numbers otherwise."""
_DEAF = 0.05
"""If a change of 1 in every coordinate typically changes a miss by less than this, the simulator ignores the truth."""
_STRIDE = 0.1
"""The length of a *stride*. The probe changes the truth by two of those, one after the other."""
_BENT = 0.01
"""If the two strides typically change a miss by amounts that differ by more than this, the estimates move in jumps."""
_CHANGE_IF_FAILED = 0.5
"""The change in a miss that a failed simulation counts as. It is no more than `_LEAP` and more than `_DEAF`, so that
failures alone do not refuse a model."""


@dataclass(frozen=True)
class Inversion:
    """The problem of finding each resample's solution. Its parameters are moves, and a batch holds resamples' numbers.

    It has the methods of `engine.protocol.Problem`.
    """

    equations: Equations
    has_jumps: bool
    """Whether an estimate is no smooth function of the truth, as for a discrete response."""
    n_preliminary: int
    """The number of evaluations that it took to set the inversion up."""
    known_first_misses: Array | None = None
    """Each resample's miss at the original fit, if the bootstrap's replicates tell it. A row is NaN if they do not."""

    @property
    def estimate(self) -> Array:
        """The move that leads to the original fit, which is none."""
        return np.zeros(self.equations.n_coordinates)

    @property
    def cost(self) -> Cost:
        """What it typically costs to solve one resample."""
        step_cost = self.equations.estimator.cost
        nanoseconds = _USUAL_STEPS * step_cost.nanoseconds
        return Cost(nanoseconds, compiled=step_cost.compiled, overhead=_USUAL_STEPS * _STEP_OVERHEAD)

    def params(self, moves: Array) -> Array:
        """Give the model's parameters after each move. They are NaN beyond a bound that it cannot be moved back to."""
        return self.equations.params(moves)

    def with_replicates(self, params: Array) -> "Inversion":
        """Take the misses at the fit from the parametric bootstrap's replicates, which have the same random numbers.

        The caller makes NaN of any replicate that is on a bound, since that does not tell its miss.
        """
        estimator = self.equations.estimator
        if estimator.coordinates is None or self.has_jumps:
            return self
        with quietly():
            misses = self.equations.whitened(estimator.estimate - estimator.coordinates(params))
        misses[np.isnan(params).any(axis=1)] = np.nan
        return replace(self, known_first_misses=misses)

    def margins(self, params: Array) -> Array:
        """Give no column for any row, since a move has no bounds."""
        return np.empty((len(params), 0))

    def surface(self) -> Unavailable:
        """Offer no objective to search over, since there is none."""
        return Unavailable("it solves an equation")

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        """Give the way to fingerprint a batch by its misses at the fit, if solutions can be predicted from those."""
        estimator = self.equations.estimator
        if self.has_jumps:
            return Unavailable("its estimates move in jumps")
        if estimator.coordinates is None:
            return Unavailable("the first step is most of the work")
        share_to_simulate = 1.0
        if self.known_first_misses is not None:
            is_unknown = np.isnan(self.known_first_misses).any(axis=1)
            share_to_simulate = max(is_unknown.mean(), _LEAST_COST_SHARE)
        nanoseconds = share_to_simulate * estimator.cost.nanoseconds
        cost = Cost(nanoseconds, compiled=estimator.cost.compiled, overhead=_STEP_OVERHEAD)
        return Fingerprinter(self._fingerprints, cost)

    @quietly()
    def _fingerprints(self, batch: Array) -> Fingerprints:
        """Give each resample's miss at the fit as its fingerprint, and the search's first step as its guess."""
        numbers = numbers_in(batch)
        n_coordinates = self.equations.n_coordinates
        if self.known_first_misses is None:
            misses = np.full((len(numbers), n_coordinates), np.nan)
        else:
            misses = self.known_first_misses[numbers]
        evaluations = np.zeros(len(numbers), np.intp)
        is_unknown = np.isnan(misses).any(axis=1)
        for rows in self._blocks(np.flatnonzero(is_unknown)):
            simulate_and_fit = self.equations.estimator.of(numbers[rows])
            no_moves = np.zeros((len(rows), n_coordinates))
            misses[rows], evaluations[rows] = self.equations.misses(simulate_and_fit, np.arange(len(rows)), no_moves)
        first_steps = np.clip(misses, -LONGEST_STEP, LONGEST_STEP)
        corrections = np.zeros(len(batch))  # They would tell which guesses are likely to be poor, and nothing does.
        return Fingerprints(misses, first_steps, corrections, evaluations)

    @quietly()
    def refit(self, batch: Array, starts: Array) -> Fits:
        """Solve each resample of a batch, from its row of `starts`."""
        numbers = numbers_in(batch)
        fits_by_block = []
        for rows in self._blocks(np.arange(len(batch))):
            fits_by_block.append(solve(self.equations, numbers[rows], starts[rows], has_jumps=self.has_jumps))
        return joined(fits_by_block)

    def _blocks(self, rows: Indices) -> list[Indices]:
        """Split some rows of a batch into blocks that are small enough to simulate at once."""
        size = block_size(self.equations.estimator.width)
        return [rows[first : first + size] for first in range(0, len(rows), size)]


def inversion(
    problem: Problem, simulations: Simulations, make_estimator: Callable[[Problem, Simulations], Estimator] = by_refits
) -> Inversion:
    """Set up the inversion of some simulations, to whose batches `problem` refits.

    It raises `Unsuited` if there can be no solutions.
    """
    with quietly(), by_quantiles():
        estimator = make_estimator(problem, simulations)
    equations = Equations(estimator, _covariance_root(estimator.from_the_fit.coordinates))
    return _probed(equations)


def require_mostly_solved(status: Status) -> None:
    """Raise `Unsuited` if fewer than `_LEAST_SHARE_SOLVED` of some resamples were solved."""
    if np.mean(status == OK) < _LEAST_SHARE_SOLVED:
        raise Unsuited(_ASTRAY)


def _covariance_root(estimates: Array) -> Array:
    """Give a lower triangular root of the covariance of some simulations' estimates, with the wildest pulled in."""
    estimates = estimates[np.isfinite(estimates).all(axis=1)]
    n_simulations, n_coordinates = estimates.shape
    if n_simulations <= _SIMULATIONS_FOR_A_COORDINATE * n_coordinates:
        raise Unsuited("too few simulated data sets could be fitted")
    low, high = np.quantile(estimates, _TAME_QUANTILES, axis=0)
    tamed = np.clip(estimates, low, high)
    covariance = np.atleast_2d(np.cov(tamed.T))
    variances = np.diag(covariance)
    if not (variances > 0).all():
        raise Unsuited("some estimate never varies")
    ridge = tol.CANCELLED * np.diag(variances)  # With it, estimates that are collinear still have a root.
    return dense(np.linalg.cholesky(covariance + ridge))


@quietly()
def _probed(equations: Equations) -> Inversion:
    """Make the inversion, after trying a few resamples at a few truths to see whether their estimates move in jumps.

    It raises `Unsuited` if the estimates do not follow the truth at all. A user's simulator may spend its random
    numbers otherwise after any change, or may ignore the parameters.
    """
    estimator = equations.estimator
    numbers = np.arange(min(_N_PROBED, block_size(estimator.width)))
    simulate_and_fit = estimator.of(numbers)
    evaluations = [estimator.from_the_fit.evaluations]

    def misses_after(change: float) -> Array:
        """Give the misses after this change in every coordinate, and note the evaluations."""
        moves = np.full((len(numbers), equations.n_coordinates), change)
        misses = equations.misses(simulate_and_fit, np.arange(len(numbers)), moves)
        evaluations.append(misses.evaluations)
        return misses.values

    stride = _STRIDE / np.sqrt(equations.n_coordinates)
    at_fit = misses_after(0.0)
    after_nudge = misses_after(_NUDGE)
    after_one_stride = misses_after(stride)
    after_two_strides = misses_after(2 * stride)
    far_away = misses_after(1.0)
    has_leaps = _typical_size(after_nudge - at_fit) > _LEAP
    ignores_the_truth = _typical_size(far_away - at_fit) < _DEAF
    if has_leaps or ignores_the_truth:
        raise Unsuited(_ASTRAY)

    # Estimates move in jumps if a nudge leaves one of them where it was, or if they do not follow a line.
    standard_errors = np.linalg.norm(equations.root, axis=1)
    responses_to_nudge = np.abs(equations.unwhitened(after_nudge - at_fit)) / standard_errors
    stands_still = (np.median(responses_to_nudge, axis=0) < tol.RANK).any()
    is_bent = _typical_size(after_two_strides - 2 * after_one_stride + at_fit) > _BENT
    n_evaluations = int(np.concatenate(evaluations).sum())
    return Inversion(equations, has_jumps=bool(stands_still or is_bent), n_preliminary=n_evaluations)


def _typical_size(changes: Array) -> float:
    """Give the median over resamples of the largest change in any coordinate.

    A resample whose simulation failed counts as a change of `_CHANGE_IF_FAILED`.
    """
    largest = np.nan_to_num(np.abs(changes).max(axis=1), nan=_CHANGE_IF_FAILED)
    return float(np.median(largest))
