"""Newton's method, safeguarded: its step for any Hessian, and the whole search for a sum over rows.

The objective is a negative log-likelihood in k coefficients, each of which feeds one linear predictor (see `row_sums`).
That predictor's number is the coefficient's *role*. A *unit* is what a bootstrap draws: a row, or a cluster of rows.
A step's *gain* is twice the decrease that the quadratic model expects of it. For Newton's own step that is also its
squared length in standard errors.

The optimum may be at infinity. So a search counts *strikes*, which are signs that it is running off or getting nowhere,
and gives up when it has too many.
"""

import math
from typing import NamedTuple

import numpy as np

from ..core import Array, Indices, tolerances as tol
from ..kernels.batches import row_number
from ..kernels.compiled import inline_kernel, kernel
from ..kernels.numerics import cholesky, cholesky_solve, dot, vector_sum
from . import row_sums
from .row_sums import Resample, RowSum

# These codes tell how a search ended. They are integers so that kernels can return them.
INSIDE = 0  # The search converged, and no bound holds it.
ON_BOUND = 1  # The search converged against a bound.
GAVE_UP = 2  # The search did not converge.

_FIRST_PREDICTOR = 0  # The role of the coefficients of the mean, or location.

# A search gives up after this many evaluations, retreats included, or once it has this many strikes.
_MAX_EVALUATIONS = 600
_MAX_STRIKES = 4
# A step that does not lower the objective enough is shortened by this factor.
_BACKTRACK = 0.4
# A coefficient of a predictor after the first is running off if it has moved this far, as a scale does on its way to a
# spike on one row.
_LARGEST_MOVE = 25.0
# Such a coefficient may also be running off if its step is long and yet gains little for each row, as from a negative
# binomial towards a Poisson.
_LONG_STEP = 0.5
_LITTLE_GAIN = 1e-4
# A likelihood with large terms that cancel may be this far out, though its gradient is not.
_NOISE = 1e-6
_LOST_IN_NOISE = 10 * _NOISE  # The objective may not show a gain below this.

# Curvature below this share of the largest is rounding error: such a direction is flat.
_FLAT = 1e-11
# Where a scaled Hessian is not positive definite, no direction counts as less curved than this.
_LEAST_CURVATURE = 1e3 * _FLAT
# The least length of a step along a direction of negative curvature, in the scaled coordinates.
_OFF_A_SADDLE = 0.5


class Rules(NamedTuple):
    """When a search has converged, how far it may step, and what it does with a bad start."""

    tolerance: float
    """A search has converged when its step's gain is below this, and the step is also short."""
    short: float
    """A short step changes no row's predictor by more than this times its scale. Under separation no step is short."""
    reach: Array
    """The most that each coefficient moves in one step, until the search is far from its start."""
    ceiling: float
    """A start retreats, as often as it takes, until its objective is below this. If this is infinite, a start retreats
    only from an objective that is infinite or NaN."""
    retreat_factors: Array
    """A retreat multiplies the coefficients by these, and then adds the `retreat_shifts`."""
    retreat_shifts: Array


class Minima(NamedTuple):
    """Where some searches stopped. Each array has a row for each search."""

    points: Array
    """The reported points, `basis` @ coefficients, with NaN for an entry that the resample's rows do not determine."""
    values: Array
    """The objective before the last step. It is NaN if the search gave up."""
    remaining: Array
    """The gain of the last step. It is infinite if the search gave up."""
    outcomes: Indices
    """How the search ended: `INSIDE`, `ON_BOUND` or `GAVE_UP`."""
    evaluations: Indices


class _Ending(NamedTuple):
    """Where one search stopped. The last four fields are as in `Minima`."""

    coefficients: Array
    last_step: Array
    """The step that is still to be added to the coefficients. It is 0 if the search gave up."""
    value: float
    remaining: float
    outcome: int
    evaluations: int


@kernel
def minimise(sums: RowSum, responses: Array, weights: Array, starts: Array, basis: Array, rules: Rules) -> Minima:
    """Search for a minimum from each row of `starts`, which is searches x k.

    `responses` is searches x rows, and `weights` is searches x units. Either may be one row for all. `basis` is k x k,
    and takes the coefficients to the points that are reported.
    """
    n_searches = len(starts)
    points = np.zeros((n_searches, len(basis)))
    values = np.empty(n_searches)
    remaining = np.empty(n_searches)
    outcomes = np.empty(n_searches, np.intp)
    evaluations = np.empty(n_searches, np.intp)
    row_weights = np.empty(len(sums.units))
    for search in range(n_searches):
        unit_weights = weights[row_number(len(weights), search)]
        y = responses[row_number(len(responses), search)]
        for i in range(len(row_weights)):
            row_weights[i] = sums.prior[i] * unit_weights[sums.units[i]]
        resample = row_sums.without_idle_rows(sums, y, row_weights)
        ending = _search(resample, starts[search], basis, rules, points[search])
        for j in range(len(basis)):
            if not math.isnan(points[search, j]):  # The search has written NaN to the undetermined entries.
                points[search, j] = dot(basis[j], ending.coefficients) + dot(basis[j], ending.last_step)
        values[search] = ending.value
        remaining[search] = ending.remaining
        outcomes[search] = ending.outcome
        evaluations[search] = ending.evaluations
    return Minima(points, values, remaining, outcomes, evaluations)


@kernel
def _search(resample: Resample, start: Array, basis: Array, rules: Rules, marks: Array) -> _Ending:
    """Take Newton's steps from one start, and shorten each until it lowers the objective enough.

    It writes NaN to `marks` for each entry of `basis` @ coefficients that the rows do not determine.
    """
    sums, y, weights = resample
    total_weight = vector_sum(weights)
    point = start.copy()
    trial = start.copy()
    step = np.zeros(len(start))
    has_accepted = False
    best = np.inf
    share = 1.0  # The trial takes this share of the step.
    gain = 0.0
    strikes = 0
    evaluations = 0
    while evaluations < _MAX_EVALUATIONS and strikes < _MAX_STRIKES:
        at_trial = row_sums.derivatives(sums, y, weights, trial)
        evaluations += 1
        if not (has_accepted or at_trial.value < rules.ceiling):
            _retreat(trial, rules.retreat_factors, rules.retreat_shifts)
            continue
        if not has_accepted or at_trial.value <= _highest_accepted(best, share, gain, total_weight):
            has_accepted = True
            point = trial.copy()
            best = at_trial.value
            step, gain = descent_step(at_trial.gradient, at_trial.hessian)
            if gain < rules.tolerance:
                if _has_faded(resample, at_trial.hessian, total_weight, basis, marks):
                    break
                if row_sums.is_short(sums, weights, step, rules.short):
                    outcome = ON_BOUND if at_trial.on_bound else INSIDE
                    return _Ending(point, step, best, gain, outcome, evaluations)
            strikes += _strikes(sums.roles, start, point, step, gain, total_weight)
            share = _share_within_reach(start, point, step, rules.reach)
        else:
            share *= _BACKTRACK
        _set_trial(point, share, step, trial)
    return _Ending(point, np.zeros(len(start)), np.nan, np.inf, GAVE_UP, evaluations)


@kernel
def _has_faded(resample: Resample, hessian: Array, total_weight: float, basis: Array, marks: Array) -> bool:
    """Tell whether a Hessian has lost curvature on the way to infinity, so that its rank is below the design's.

    If its rank is not full, this writes NaN to `marks` for each entry of `basis` @ coefficients that the rows do not
    determine.
    """
    rank = _rank(hessian, total_weight)
    if rank == len(hessian):
        return False
    rank_of_design = row_sums.mark_absent(resample.sums, resample.weights, basis, marks)
    return rank < rank_of_design


@inline_kernel
def _retreat(trial: Array, factors: Array, shifts: Array) -> None:
    """Replace `trial` by factors * trial + shifts. Each has length k."""
    for j in range(len(trial)):
        trial[j] = factors[j] * trial[j] + shifts[j]


@inline_kernel
def _set_trial(point: Array, share: float, step: Array, trial: Array) -> None:
    """Write point + share * step to `trial`. Each array has length k."""
    for j in range(len(trial)):
        trial[j] = point[j] + share * step[j]


@kernel
def _highest_accepted(best: float, share: float, gain: float, total_weight: float) -> float:
    """Return the highest objective at which this share of a step is taken, from a point whose objective is `best`.

    That is Armijo's condition, with some slack for rounding error, and for noise when the gain is nearly as small.
    """
    slack = tol.ROUNDING * (abs(best) + total_weight)
    if gain < _LOST_IN_NOISE:
        slack += _NOISE
    return best - tol.NEWTON_DECREASE * share * gain + slack


@kernel
def _strikes(roles: Indices, start: Array, point: Array, step: Array, gain: float, total_weight: float) -> int:
    """Count the signs that a search, which has not converged at `point`, never will. A sure sign counts as them all."""
    strikes = 0
    if gain < tol.CONVERGED:  # It gains nothing, and yet the step is not short.
        strikes += 1
    for j in range(len(step)):
        if roles[j] == _FIRST_PREDICTOR:
            continue
        if abs(point[j] - start[j]) > _LARGEST_MOVE:
            return _MAX_STRIKES
        if abs(step[j]) > _LONG_STEP and gain < _LITTLE_GAIN * total_weight:
            strikes += 1
    return strikes


@kernel
def _share_within_reach(start: Array, point: Array, step: Array, reach: Array) -> float:
    """Return how much of a step to try first, which is at most all of it.

    In units of each coefficient's `reach`, a move is at most 1, or half of the distance from the start if that is more.
    """
    length = 0.0
    allowed = 1.0
    for j in range(len(step)):
        length = max(length, abs(step[j]) / reach[j])
        allowed = max(allowed, abs(point[j] - start[j]) / reach[j] / 2)
    return min(1.0, allowed / length)


@kernel
def _rank(hessian: Array, total_weight: float) -> int:
    """Count the pivots of a Hessian that are neither negligible beside the rows' weight, nor lost to cancellation."""
    factor, _ = cholesky(hessian, _FLAT * total_weight)
    rank = 0
    for j in range(len(factor)):
        if factor[j, j] ** 2 > tol.CANCELLED * abs(hessian[j, j]):
            rank += 1
    return rank


@kernel
def descent_step(gradient: Array, hessian: Array) -> tuple[Array, float]:
    """Return Newton's step for a minimum, and twice the decrease that the quadratic model expects of it.

    Along a direction of negative curvature the step goes downhill even where the slope is zero, so a saddle point is
    never taken for a minimum. Along a flat direction it does not move.
    """
    # Scale the coordinates so that no slope, and no entry on the Hessian's diagonal, is larger than 1.
    n = len(gradient)
    scale = np.empty(n)
    for i in range(n):
        scale[i] = 1.0 / math.sqrt(abs(hessian[i, i]) + gradient[i] ** 2 + tol.CONVERGED)
    scaled_hessian = np.empty((n, n))
    downhill = np.empty(n)
    for i in range(n):
        downhill[i] = -gradient[i] * scale[i]
        for j in range(n):
            scaled_hessian[i, j] = hessian[i, j] * scale[i] * scale[j]

    factor, rank = cholesky(scaled_hessian, _FLAT)
    if rank == n:
        step = cholesky_solve(factor, downhill)
        gain = dot(downhill, step)
    else:
        step, gain = _indefinite_step(downhill, scaled_hessian)
    for i in range(n):
        step[i] *= scale[i]
    return step, gain


@kernel
def _indefinite_step(downhill: Array, hessian: Array) -> tuple[Array, float]:
    """Return a step and its gain, for a scaled Hessian that is not positive definite. `downhill` is minus the gradient.

    Along each eigenvector the step goes downhill, by the size of the slope over the size of the curvature.
    """
    n = len(downhill)
    eigenvalues, eigenvectors = np.linalg.eigh(hessian)
    step = np.zeros(n)
    gain = 0.0
    for j in range(n):
        slope = 0.0
        for i in range(n):
            slope += eigenvectors[i, j] * downhill[i]
        curvature = max(abs(eigenvalues[j]), _LEAST_CURVATURE)
        length = abs(slope) / curvature
        if eigenvalues[j] < -_LEAST_CURVATURE:
            length = max(length, _OFF_A_SADDLE)
            gain += curvature * length**2
        gain += abs(slope) * length
        for i in range(n):
            step[i] += math.copysign(length, slope) * eigenvectors[i, j]
    return step, gain
