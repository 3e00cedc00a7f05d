"""The profiled deviance of a one-factor model, without its derivatives. Arrays are as in `reduction`."""

import numpy as np

from ...core.arrays import Array, Indices, Mask
from ...kernels.compiled import kernel
from ...kernels.numerics import copy, dot
from .deviance import weighted_sums, whiten
from .profile import absent_columns, profile
from .reduction import apply_weights


@kernel
def prepare(between: Array, within: Array, sizes: Array, weights: Array) -> tuple[Array, Array, Array, Mask]:
    """Each resample's `apply_weights`, number of rows, and absent fixed effects.

    `between` and `within` have a leading axis, of one entry for all rows of `weights` or one for each.
    """
    _, n_chunks, q, width, n_lanes = between.shape
    n, r = len(weights), width - q
    lanes, totals, n_obs = np.empty((n, n_chunks, n_lanes)), np.empty((n, r, r)), np.empty(n)
    absent, white, log_dets = np.empty((n, r - 1), np.bool_), np.empty_like(between[0]), np.empty((n_chunks, n_lanes))
    for row in range(n):
        own = row % len(between)
        own_lanes, total = apply_weights(between[own], within[own], weights[row])
        copy(own_lanes, lanes[row])
        copy(total, totals[row])
        n_obs[row] = dot(weights[row], sizes)
        whiten(between[own], np.zeros((q, q)), white, log_dets)
        copy(absent_columns(weighted_sums(white, log_dets, own_lanes, total)[1], n_obs[row]), absent[row])
    return lanes, totals, n_obs, absent


@kernel
def evaluate(
    between: Array, lanes: Array, totals: Array, n_obs: Array, absent: Mask, basis: Array, reml: bool, rows: Indices,
    psi: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """What `profile` writes and returns, for each of `rows`."""
    r = len(basis) + 1
    results, factors = np.empty((len(rows), r + 1)), np.empty((len(rows), r, r))
    white, log_dets = np.empty_like(between[0]), np.empty_like(lanes[0])
    for i, row in enumerate(rows):
        whiten(between[row % len(between)], psi[i], white, log_dets)
        log_det, c = weighted_sums(white, log_dets, lanes[row], totals[row])
        copy(profile(log_det, c, absent[row], n_obs[row], basis, reml, results[i]), factors[i])
    return results, factors
