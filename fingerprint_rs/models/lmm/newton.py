"""Minimising the profiled deviance of one grouping factor by Newton's method."""

import math

import numpy as np

from ...core import Array, Indices, Mask, tolerances as tol
from ...kernels.compiled import kernel
from ...kernels.numerics import copy
from ...optimise.newton import GAVE_UP, INSIDE, NO_RESIDUAL, ON_BOUND
from .deviance import derivatives, weighted_sums, whiten
from .optima import Optima
from .profile import factorise, fixed_effects, profile, profiled_deviance
from .reduction import apply_weights
from .roots import pivoted_root, root_step, snapped, square, symmetric

_MAX_ITERATIONS = 200


@kernel
def fit(
    between: Array, within: Array, weights: Array, n_obs: Array, absent: Mask, basis: Array, reml: bool,
    entries: Indices, tolerance: float, rows: Indices, starts: Array, optima: Optima,
) -> None:  # fmt: skip
    """Fit each of those `rows` of a batch, from the free entries of Psi in its row of `starts`.

    The first three arrays have a leading axis, of one entry for all resamples or one for each. `optima` comes from
    `no_optima`, and is filled in. A fit stops when Newton's step promises less than `tolerance`.
    """
    white, log_dets = np.empty_like(between[0]), np.empty((between.shape[1], between.shape[4]))
    for at, row in enumerate(rows):
        own = between[row % len(between)]
        lanes, total = apply_weights(own, within[row % len(within)], weights[row % len(weights)])
        optima.codes[at], optima.evaluations[at] = _fit(
            own, lanes, total, n_obs[row], absent[row], starts[at], entries, basis, reml, tolerance, white, log_dets,
            optima, at,
        )  # fmt: skip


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
    basis: Array, reml: bool, tolerance: float, white: Array, log_dets: Array, optima: Optima, at: int,
) -> tuple[int, int]:  # fmt: skip
    q, p, k = between.shape[1], len(basis), len(entries)
    root, order = pivoted_root(symmetric(start, entries, q))
    shift, length, gain, last_gain = np.zeros((q, q)), 1.0, 0.0, 0.0
    best, factor, dof, evaluations = np.inf, within, n_obs, 0
    outcome = GAVE_UP
    for _ in range(_MAX_ITERATIONS):
        psi = square(root, shift, length)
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
        root, order = pivoted_root(psi)
        # Newton's method squares the gain. Where it has been seen to, away from the boundary, the next needs no check.
        squared = length == 1.0 and gain**3 < tolerance * last_gain**2 / 3 and gain < 1e4 * tolerance
        if squared and _is_clear(root, order):
            outcome, length, gain = INSIDE, 0.0, gain**3 / last_gain**2
            break
        last_gain = gain if length == 1.0 else 0.0
        gradient, hessian = derivatives(white, weights, factor, dof, reml, entries)
        gain, length = root_step(root, order, gradient, hessian, entries, shift)
        if gain < tolerance:
            # A long step that gains nothing is rounding error along a flat direction.
            outcome, length = INSIDE, length if _is_short(root, shift, length) else 0.0
            break
    if outcome == GAVE_UP:
        return outcome, evaluations

    # The last step is too small to change beta or sigma, but it takes a vanishing variance to zero.
    psi, singular = snapped(square(root, shift, length))
    fixed_effects(factor, basis, optima.beta[at])
    for e in range(k):
        optima.psi[at, e] = psi[entries[e, 0], entries[e, 1]]
    optima.sigma[at] = factor[p, p] / math.sqrt(dof)
    optima.deviance[at] = best
    optima.remaining[at] = gain / 2
    return ON_BOUND if singular else outcome, evaluations


@kernel
def _is_short(root: Array, shift: Array, length: float) -> bool:
    size, longest = 1.0, 0.0
    for a in range(len(root)):
        for b in range(len(root)):
            size, longest = max(size, abs(root[a, b])), max(longest, abs(length * shift[a, b]))
    return longest < size / 2


@kernel
def _is_clear(root: Array, order: Indices) -> bool:
    for a in range(len(root)):  # noqa: SIM110
        if abs(root[a, order[a]]) < 0.1:
            return False
    return True
