"""Evaluating the profiled deviance of a linear mixed model with one grouping factor, and minimising it.

The deviance is a function of Psi, the q x q covariance of the random effects over sigma^2. `entries` holds the row and
column of each of its free entries. The search is Newton's method in a Cholesky factor of Psi, the `root`: a step goes
to root + length * shift. Its *gain* is twice the fall in the deviance that the whole of it promises.

`reduction` has turned each cluster's rows into two small matrices, `between` and `within`, and stored the clusters in
*chunks* of *lanes*. `deviance` has the sums over them, and `roots` has the step. X is the design of the p fixed
effects, y is the response, and sigma^2 V is its covariance. A search ends with a *code*: `INSIDE` or `ON_BOUND` at an
optimum whose Psi is regular or singular, `NO_RESIDUAL` if y is fitted exactly, and otherwise `GAVE_UP`.
"""

import math
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, Mask, tolerances as tol
from ...kernels.batches import row_for
from ...kernels.compiled import inline_kernel, kernel
from ...optimise.newton import GAVE_UP, INSIDE, ON_BOUND
from ..mixed.search_codes import NO_RESIDUAL
from .deviance import derivatives, weighted_sums, whiten
from .optima import Optima
from .profile import Criterion, Profiles, factorise, fixed_effects, no_profiles, profile, profiled_deviance
from .reduction import apply_weights
from .roots import BACKTRACK, COLUMN, ROW, pivoted_root, psi_after_step, psi_of, root_step, snapped, symmetric

_MOST_EVALUATIONS = 200
"""The number of evaluations after which a search gives up. One that converges takes only a few."""
_CLEAR_PIVOT = 0.1
"""Psi is clear of the boundary if no pivot of its root is below this."""
_FORECAST_MARGIN = 3
"""A gain that is forecast, and not computed, must be this many times below the tolerance."""
_LARGEST_FORECAST = 1e4
"""No forecast is made from a gain of more than this many tolerances."""


class Batch(NamedTuple):
    """Some resamples. Every array has a row for each, but `between`, `within` and `weights` may have one for all."""

    between: Array
    """Each cluster's rows projected on its random effects' design, from `reduce_clusters`."""
    within: Array
    """The cross-products of what each cluster's random effects leave of [X y], from `reduce_clusters`."""
    weights: Array
    """The number of times that each cluster counts."""
    n_obs: Array
    """The number of rows of data."""
    absent: Mask
    """A mask of the fixed effects that the resample lacks."""
    criterion: Criterion


class _Resample(NamedTuple):
    """One row of a `Batch`, with its weights applied."""

    between: Array
    lane_weights: Array
    within_sum: Array
    n_obs: float
    absent: Mask
    reml: bool


class _Workspace(NamedTuple):
    """What `whiten` wrote at the last Psi: each cluster's `between` over a root of its covariance, and log det V."""

    white: Array
    log_dets: Array


class _Evaluation(NamedTuple):
    """The deviance at one Psi."""

    deviance: float
    c_root: Array
    """The Cholesky factor of [X y]'V^-1 [X y], from which beta and sigma follow."""
    dof: float
    """The residual degrees of freedom: the number of rows, less for REML the number of fixed effects."""
    has_residual: bool
    """Whether the deviance is finite, and there are more rows than fixed effects."""


class _Ending(NamedTuple):
    """How one search ended. Unless the code is `INSIDE`, only `n_evaluations` means anything."""

    code: int
    n_evaluations: int
    psi: Array
    """The matrix Psi after any last step, which is too small to change beta or sigma and so is not evaluated."""
    last_evaluation: _Evaluation
    gain: float


@kernel
def evaluate(batch: Batch, rows: Indices, psi: Array) -> Profiles:
    """Return the deviance, beta and sigma of each of these `rows` of the batch, at its own q x q matrix in `psi`."""
    profiles = no_profiles(len(rows), len(batch.criterion.basis))
    work = _new_workspace(batch.between)
    for place, row in enumerate(rows):
        resample = _resample(batch, row)
        whiten(resample.between, psi[place], work.white, work.log_dets)
        log_det, c = weighted_sums(work.white, work.log_dets, resample.lane_weights, resample.within_sum)
        profile(log_det, c, resample.absent, resample.n_obs, batch.criterion, profiles, place)
    return profiles


@kernel
def fit(batch: Batch, entries: Indices, tolerance: float, rows: Indices, starts: Array, optima: Optima) -> None:
    """Fit each of these `rows` of the batch, from the free entries of Psi in its row of `starts`.

    `optima` comes from `no_optima`, and is filled in. A fit stops when its next gain is less than `tolerance`.
    """
    basis = batch.criterion.basis
    p = len(basis)
    work = _new_workspace(batch.between)
    for place, row in enumerate(rows):
        ending = _descend(_resample(batch, row), entries, tolerance, starts[place], work)
        optima.codes[place] = ending.code
        optima.evaluations[place] = ending.n_evaluations
        if ending.code != INSIDE:
            continue

        psi, is_singular = snapped(ending.psi)  # The last step takes a vanishing variance to about zero.
        if is_singular:
            optima.codes[place] = ON_BOUND
        for e in range(len(entries)):
            optima.psi[place, e] = psi[entries[e, ROW], entries[e, COLUMN]]
        evaluation = ending.last_evaluation
        fixed_effects(evaluation.c_root, basis, optima.beta[place])
        residual_length = evaluation.c_root[p, p]
        optima.sigma[place] = residual_length / math.sqrt(evaluation.dof)
        optima.deviance[place] = evaluation.deviance
        optima.remaining[place] = ending.gain / 2  # That is the squared length of a step in standard errors.


@kernel
def _new_workspace(between: Array) -> _Workspace:
    """Make room for one resample of a batch that has this `between`."""
    _, n_chunks, q, width, n_lanes = between.shape
    return _Workspace(np.empty((n_chunks, q, width, n_lanes)), np.empty((n_chunks, n_lanes)))


@inline_kernel
def _resample(batch: Batch, row: int) -> _Resample:
    """Pick one resample from the batch, and apply its weights."""
    between = row_for(batch.between, row)
    within = row_for(batch.within, row)
    weights = row_for(batch.weights, row)
    lane_weights, within_sum = apply_weights(between, within, weights)
    return _Resample(between, lane_weights, within_sum, batch.n_obs[row], batch.absent[row], batch.criterion.reml)


@kernel
def _descend(resample: _Resample, entries: Indices, tolerance: float, start: Array, work: _Workspace) -> _Ending:
    """Run Newton's method on one resample from the packed Psi `start`, shortening any step that fails Armijo's rule."""
    q = work.white.shape[1]
    root, order = pivoted_root(symmetric(start, entries, q))
    shift = np.zeros((q, q))
    length = 1.0
    gain = 0.0
    earlier_gain = 0.0
    was_earlier_step_whole = False
    lowest = np.inf
    for n_evaluations in range(1, _MOST_EVALUATIONS + 1):
        psi = psi_after_step(root, shift, length)
        trial = _deviance_at(resample, psi, work)
        if n_evaluations == 1 and not trial.has_residual:
            return _Ending(NO_RESIDUAL, n_evaluations, psi, trial, gain)
        rounding = tol.ROUNDING * (abs(lowest) + resample.n_obs)
        is_low_enough = trial.deviance <= lowest - tol.NEWTON_DECREASE * length * gain + rounding
        if not is_low_enough:  # A deviance of NaN is never low enough.
            length *= BACKTRACK
            continue

        lowest = trial.deviance
        root, order = pivoted_root(psi)
        was_whole_step = n_evaluations > 1 and length == 1.0  # The first evaluation is at the start.
        can_forecast = was_whole_step and was_earlier_step_whole
        if can_forecast and _next_gain_is_negligible(gain, earlier_gain, tolerance) and _is_clear(root, order):
            forecast_gain = gain**3 / earlier_gain**2
            return _Ending(INSIDE, n_evaluations, psi_of(root), trial, forecast_gain)

        earlier_gain = gain
        was_earlier_step_whole = was_whole_step
        gradient, hessian = derivatives(
            work.white, resample.lane_weights, trial.c_root, trial.dof, resample.reml, entries
        )
        gain, length = root_step(root, order, gradient, hessian, entries, shift)
        if gain < tolerance:
            if not _is_short(root, shift, length):
                length = 0.0  # A long step that gains nothing is rounding error along a flat direction.
            return _Ending(INSIDE, n_evaluations, psi_after_step(root, shift, length), trial, gain)
    return _Ending(GAVE_UP, _MOST_EVALUATIONS, psi, trial, gain)


@inline_kernel
def _deviance_at(resample: _Resample, psi: Array, work: _Workspace) -> _Evaluation:
    """Evaluate the deviance at one Psi, and leave in the workspace what its derivatives need."""
    whiten(resample.between, psi, work.white, work.log_dets)
    log_det, c = weighted_sums(work.white, work.log_dets, resample.lane_weights, resample.within_sum)
    c_root, rank = factorise(c, resample.absent)
    dof = resample.n_obs - rank if resample.reml else resample.n_obs
    deviance = profiled_deviance(log_det, c_root, dof, resample.reml)
    has_residual = math.isfinite(deviance) and resample.n_obs > rank
    return _Evaluation(deviance, c_root, dof, has_residual)


@kernel
def _next_gain_is_negligible(gain: float, earlier_gain: float, tolerance: float) -> bool:
    """Tell whether the last two gains show that the next is below the tolerance, so that it need not be computed.

    Near an optimum that is clear of the boundary, each gain is a constant times the square of the one before. So the
    next is about gain^3 / earlier_gain^2.
    """
    return gain**3 < tolerance * earlier_gain**2 / _FORECAST_MARGIN and gain < _LARGEST_FORECAST * tolerance


@kernel
def _is_short(root: Array, shift: Array, length: float) -> bool:
    """Tell whether a step moves every entry of the root by less than half of the largest, or of 1 if that is more."""
    largest_entry = 1.0
    longest_move = 0.0
    for a in range(len(root)):
        for b in range(len(root)):
            largest_entry = max(largest_entry, abs(root[a, b]))
            longest_move = max(longest_move, abs(length * shift[a, b]))
    return longest_move < largest_entry / 2


@kernel
def _is_clear(root: Array, order: Indices) -> bool:
    """Tell whether Psi is well away from singular, from its `root`, in which row a has its pivot at order[a]."""
    for a in range(len(root)):  # noqa: SIM110 - Numba cannot compile all() of a generator.
        if abs(root[a, order[a]]) < _CLEAR_PIVOT:
            return False
    return True
