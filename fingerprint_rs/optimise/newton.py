"""Newton's method, safeguarded: its step for any Hessian, and the whole search for a sum over rows."""

import math
from typing import NamedTuple

import numpy as np

from ..core import Array, Indices, tolerances as tol
from ..kernels.compiled import kernel
from ..kernels.numerics import cholesky, cholesky_solve, dot, fill, vector_sum
from . import row_sums
from .row_sums import RowSum

INSIDE, ON_BOUND, GAVE_UP, NO_RESIDUAL, RAN_OFF, ON_PLATEAU, AT_LIMIT = range(7)
"""How a compiled search ended."""

_MAX_EVALUATIONS = 600
# A further predictor's coefficient is running off if it has moved this far, as a scale does to a spike on one row; or
# if its long steps keep gaining each row less than this, as on the way from a negative binomial to a Poisson.
_LARGEST_MOVE, _LEVEL = 25.0, 1e-4
_NOISE = 1e-6  # A likelihood with large terms that cancel may be this far out, though its gradient is not.

# Curvature below this share of the largest is rounding error: such a direction is flat.
_FLAT = 1e-11


class Rules(NamedTuple):
    tolerance: float
    """A search stops when its step's squared length in standard errors is below this, ..."""
    short: float
    """... and that step changes no row's predictor by this much. Under separation it always does."""
    reach: Array
    """The most that each coefficient moves in one step, at first."""
    ceiling: float
    """A start whose objective is not below this retreats, ..."""
    retreat: Array
    """... to the first row of this times itself, plus the second."""


@kernel
def minimise(
    sums: RowSum, responses: Array, weights: Array, starts: Array, basis: Array, rules: Rules
) -> tuple[Array, Indices]:
    """Search from each row of `starts`. `responses` and the units' `weights` have a row for each, or one for all.

    Returns rows of (basis @ coefficients, objective, the squared length of the last step in standard errors), and rows
    of (outcome, evaluations). A coefficient that the rows do not determine is NaN.
    """
    results, outcomes = np.empty((len(starts), len(basis) + 2)), np.empty((len(starts), 2), np.intp)
    by_row = np.empty(len(sums.units))
    for row in range(len(starts)):
        drawn, y = weights[row % len(weights)], responses[row % len(responses)]
        for i in range(len(by_row)):
            by_row[i] = sums.prior[i] * drawn[sums.units[i]]
        own, y, drawn = row_sums.weighted_rows(sums, y, by_row)
        outcomes[row, 0], outcomes[row, 1] = _search(own, y, drawn, starts[row], basis, rules, results[row])
    return results, outcomes


@kernel
def _search(
    sums: RowSum, y: Array, weights: Array, start: Array, basis: Array, rules: Rules, result: Array
) -> tuple[int, int]:
    k, total = len(start), vector_sum(weights)
    point, trial, step = start.copy(), start.copy(), np.zeros(k)
    best, length, gain, idle, evaluations, outcome = np.inf, 1.0, 0.0, 0, 0, GAVE_UP
    fill(result, 0.0)
    while evaluations < _MAX_EVALUATIONS and idle < 4:
        value, gradient, hessian, bounded = row_sums.derivatives(sums, y, weights, trial)
        evaluations += 1
        if best == np.inf and not value < rules.ceiling:
            for j in range(k):
                trial[j] = rules.retreat[0, j] * trial[j] + rules.retreat[1, j]
            continue
        slack = tol.ROUNDING * (abs(best) + total) + (_NOISE if gain < 10 * _NOISE else 0.0)
        if value <= best - tol.NEWTON_DECREASE * length * gain + slack:
            point, best = trial.copy(), value
            step, gain = descent_step(gradient, hessian)
            if gain < rules.tolerance:
                rank = _rank(hessian, total)
                if rank < k and rank < row_sums.mark_absent(sums, weights, basis, result):
                    break  # The curvature has faded on the way to infinity.
                if row_sums.is_short(sums, weights, step, rules.short):
                    outcome = ON_BOUND if bounded else INSIDE
                    break
            longest, moved, idle = 0.0, 2.0, idle + (gain < tol.CONVERGED)
            for j in range(k):
                longest = max(longest, abs(step[j]) / rules.reach[j])
                moved = max(moved, abs(point[j] - start[j]) / rules.reach[j])
                if sums.roles[j] > 0:
                    idle += (
                        4 if abs(point[j] - start[j]) > _LARGEST_MOVE else abs(step[j]) > 0.5 and gain < _LEVEL * total
                    )
            length = min(1.0, moved / 2 / longest)
        else:
            length *= 0.4
        for j in range(k):
            trial[j] = point[j] + length * step[j]
    for j in range(k):
        result[j] += dot(basis[j], point) + (0.0 if outcome == GAVE_UP else dot(basis[j], step))
    result[k], result[k + 1] = (np.nan, np.inf) if outcome == GAVE_UP else (best, gain)
    return outcome, evaluations


@kernel
def _rank(hessian: Array, total_weight: float) -> int:
    factor, rank = cholesky(hessian, _FLAT * total_weight)[0], 0
    for j in range(len(factor)):
        rank += factor[j, j] ** 2 > tol.CANCELLED * abs(hessian[j, j])
    return rank


@kernel
def descent_step(gradient: Array, hessian: Array) -> tuple[Array, float]:
    """Newton's step for a minimum, and twice the decrease that the quadratic model expects of it.

    Along a direction of negative curvature the step goes downhill even where the slope is zero, so a saddle point is
    never taken for a minimum. Along a flat direction it does not move.
    """
    n = len(gradient)
    scale = np.empty(n)
    for i in range(n):
        scale[i] = 1.0 / math.sqrt(abs(hessian[i, i]) + gradient[i] ** 2 + tol.CONVERGED)
    scaled, slopes = np.empty((n, n)), np.empty(n)
    for i in range(n):
        slopes[i] = -gradient[i] * scale[i]
        for j in range(n):
            scaled[i, j] = hessian[i, j] * scale[i] * scale[j]
    factor, rank = cholesky(scaled, _FLAT)
    if rank == n:
        step = cholesky_solve(factor, slopes)
        gain = dot(slopes, step)
    else:
        step, gain = _indefinite_step(slopes, scaled)
    for i in range(n):
        step[i] *= scale[i]
    return step, gain


@kernel
def _indefinite_step(downhill: Array, hessian: Array) -> tuple[Array, float]:
    n = len(downhill)
    values, vectors = np.linalg.eigh(hessian)
    step, gain = np.zeros(n), 0.0
    for j in range(n):
        slope = 0.0
        for i in range(n):
            slope += vectors[i, j] * downhill[i]
        curvature = max(abs(values[j]), 1e3 * _FLAT)
        length = abs(slope) / curvature
        if values[j] < -1e3 * _FLAT:
            length = max(length, 0.5)
            gain += curvature * length**2
        gain += abs(slope) * length
        for i in range(n):
            step[i] += math.copysign(length, slope) * vectors[i, j]
    return step, gain
