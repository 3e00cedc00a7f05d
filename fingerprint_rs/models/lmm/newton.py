"""Minimising the profiled deviance by Newton's method in a Cholesky factor of Psi.

The factor is free of bounds, and is pivoted afresh at every step so that it stays well conditioned near a singular Psi.
At a zero column the gradient vanishes, but the Hessian shows whether the deviance falls away from it.
"""

import math

import numpy as np

from ...core import Array, Indices, Mask, tolerances as tol
from ...kernels.compiled import kernel
from ...kernels.numerics import copy
from ...optimise.newton import GAVE_UP, INSIDE, NO_RESIDUAL, ON_BOUND, descent_step
from .deviance import derivatives, weighted_sums, whiten
from .profile import factorise, fixed_effects, profile, profiled_deviance
from .reduction import apply_weights

# Psi is scaled as the signal-to-noise ratio of an average cluster. Below this, a variance is zero.
_ZERO_VARIANCE = 1e-7
_MAX_ITERATIONS = 200


@kernel
def fit(
    between: Array, within: Array, weights: Array, n_obs: Array, absent: Mask, basis: Array, reml: bool,
    entries: Indices, tolerance: float, rows: Indices, starts: Array,
) -> tuple[Array, Indices]:  # fmt: skip
    """Fit each of those `rows` of a batch, from the free entries of Psi in its row of `starts`.

    The first three arrays have a leading axis, of one entry for all resamples or one for each. Returns rows of
    (basis @ beta, Psi's entries, sigma, deviance, the fall in it that is still to come), and rows of (outcome,
    evaluations). A fit stops when Newton's step promises less than `tolerance`.
    """
    results, outcomes = np.empty((len(rows), len(basis) + len(entries) + 3)), np.empty((len(rows), 2), np.intp)
    white, log_dets = np.empty_like(between[0]), np.empty((between.shape[1], between.shape[4]))
    for at, row in enumerate(rows):
        own = between[row % len(between)]
        lanes, total = apply_weights(own, within[row % len(within)], weights[row % len(weights)])
        outcomes[at, 0], outcomes[at, 1] = _fit(
            own, lanes, total, n_obs[row], absent[row], starts[at], entries, basis, reml, tolerance, white, log_dets,
            results[at],
        )  # fmt: skip
    return results, outcomes


@kernel
def evaluate(
    between: Array, within: Array, weights: Array, n_obs: Array, absent: Mask, basis: Array, reml: bool, rows: Indices,
    psi: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """What `profile` writes and returns, at one Psi for each of `rows`."""
    r = len(basis) + 1
    results, factors = np.empty((len(rows), r + 1)), np.empty((len(rows), r, r))
    white, log_dets = np.empty_like(between[0]), np.empty((between.shape[1], between.shape[4]))
    for at, row in enumerate(rows):
        own = between[row % len(between)]
        whiten(own, psi[at], white, log_dets)
        lanes, total = apply_weights(own, within[row % len(within)], weights[row % len(weights)])
        log_det, c = weighted_sums(white, log_dets, lanes, total)
        copy(profile(log_det, c, absent[row], n_obs[row], basis, reml, results[at]), factors[at])
    return results, factors


@kernel
def _fit(
    between: Array, weights: Array, within: Array, n_obs: float, absent: Mask, start: Array, entries: Indices,
    basis: Array, reml: bool, tolerance: float, white: Array, log_dets: Array, result: Array,
) -> tuple[int, int]:  # fmt: skip
    q, p, k = between.shape[1], len(basis), len(entries)
    result[:] = np.nan
    psi = np.zeros((q, q))
    for e in range(k):
        psi[entries[e, 0], entries[e, 1]] = psi[entries[e, 1], entries[e, 0]] = start[e]
    root, order = _pivoted_root(psi)
    shift, length, gain, last_gain = np.zeros((q, q)), 1.0, 0.0, 0.0
    best, factor, dof, evaluations = np.inf, within, n_obs, 0
    outcome = GAVE_UP
    for _ in range(_MAX_ITERATIONS):
        psi = _square(root, shift, length)
        whiten(between, psi, white, log_dets)
        log_det, c = weighted_sums(white, log_dets, weights, within)
        evaluations += 1
        trial, rank = factorise(c, absent)
        dof = n_obs - rank if reml else n_obs
        deviance = profiled_deviance(log_det, trial, dof, reml)
        if best == np.inf and not (math.isfinite(deviance) and n_obs > rank):
            return NO_RESIDUAL, evaluations
        rounding = tol.ROUNDING * (abs(best) + n_obs)
        if not deviance <= best - tol.NEWTON_DECREASE * length * gain + rounding:
            length *= 0.4
            continue
        best, factor = deviance, trial
        root, order = _pivoted_root(psi)
        # Newton's method squares the gain. Where it has been seen to, away from the boundary, the next needs no check.
        squared = length == 1.0 and gain**3 < tolerance * last_gain**2 / 3 and gain < 1e4 * tolerance
        if squared and _is_clear(root, order):
            outcome, length, gain = INSIDE, 0.0, gain**3 / last_gain**2
            break
        last_gain = gain if length == 1.0 else 0.0
        gradient, hessian = derivatives(white, weights, factor, dof, reml, entries)
        free, slope, curvature = _in_root(root, order, gradient, hessian, entries)
        step, gain = descent_step(slope, curvature)
        longest, largest = 0.0, 1.0
        shift[:] = 0.0
        for e in range(k):
            shift[free[e, 0], free[e, 1]] = step[e]
            longest, largest = max(longest, abs(step[e])), max(largest, abs(root[free[e, 0], free[e, 1]]))
        length = min(1.0, 0.8 * largest / longest)
        if gain < tolerance:
            outcome = INSIDE
            break
    if outcome == GAVE_UP:
        return outcome, evaluations

    # The last step is too small to change beta or sigma, but it takes a vanishing variance to zero.
    root, order = _pivoted_root(_square(root, shift, length))
    for a in range(q):
        if root[a, order[a]] ** 2 < _ZERO_VARIANCE:
            root[:, order[a]] = 0.0
            outcome = ON_BOUND
    psi = _square(root, shift, 0.0)
    fixed_effects(factor, basis, result[:p])
    for e in range(k):
        result[p + e] = psi[entries[e, 0], entries[e, 1]]
    result[p + k], result[p + k + 1], result[p + k + 2] = factor[p, p] / math.sqrt(dof), best, gain / 2
    return outcome, evaluations


@kernel
def _is_clear(root: Array, order: Indices) -> bool:
    for a in range(len(root)):  # noqa: SIM110
        if abs(root[a, order[a]]) < 0.1:
            return False
    return True


@kernel
def _square(root: Array, shift: Array, length: float) -> Array:
    """LL' for L = root + length * shift."""
    q = len(root)
    psi = np.zeros((q, q))
    for a in range(q):
        for b in range(q):
            for c in range(q):
                psi[a, b] += (root[a, c] + length * shift[a, c]) * (root[b, c] + length * shift[b, c])
    return psi


@kernel
def _pivoted_root(psi: Array) -> tuple[Array, Indices]:
    """L with LL' = Psi, taking the largest remaining variance first. Effect a has its pivot in column order[a]."""
    q = len(psi)
    rest, root, order = psi.copy(), np.zeros((q, q)), np.full(q, -1, np.intp)
    for column in range(q):
        pivot = -1
        for a in range(q):
            if order[a] < 0 and (pivot < 0 or rest[a, a] > rest[pivot, pivot]):
                pivot = a
        if rest[pivot, pivot] > tol.ROUNDING / 10 * psi[pivot, pivot] + tol.TINY:
            for a in range(q):
                if order[a] < 0:
                    root[a, column] = rest[a, pivot] / math.sqrt(rest[pivot, pivot])
            for a in range(q):
                for b in range(q):
                    rest[a, b] -= root[a, column] * root[b, column]
        order[pivot] = column
    return root, order


@kernel
def _in_root(
    root: Array, order: Indices, gradient: Array, hessian: Array, entries: Indices
) -> tuple[Indices, Array, Array]:
    """The chain rule from Psi to L: L's k free (row, column) positions, and the gradient and Hessian over them."""
    k = len(entries)
    free, jacobian = np.empty((k, 2), np.intp), np.zeros((k, k))
    slope, curvature, half = np.zeros(k), np.zeros((k, k)), np.zeros((k, k))
    for e in range(k):
        a, b = entries[e, 0], entries[e, 1]
        row, column = (a, order[b]) if order[a] >= order[b] else (b, order[a])
        free[e, 0], free[e, 1] = row, column
        for c in range(len(root)):
            slope[e] += 2.0 * gradient[row, c] * root[c, column]
        for f in range(k):
            c, d = entries[f, 0], entries[f, 1]
            jacobian[e, f] = (root[d, column] if c == row else 0.0) + (root[c, column] if d == row else 0.0)
            for g in range(k):
                half[e, g] += jacobian[e, f] * hessian[f, g]
    for e in range(k):
        for f in range(k):
            if free[e, 1] == free[f, 1]:
                curvature[e, f] = 2.0 * gradient[free[e, 0], free[f, 0]]
            for g in range(k):
                curvature[e, f] += half[e, g] * jacobian[f, g]
    return free, slope, curvature
