"""Kernels for the deviance of a linear mixed model whose factors are nested in one another, and for its gradient.

Z is the design of the m random effects, and [X y] has the fixed effects' design and the response, in r columns. Lambda,
the `root`, is the Cholesky factor of the random effects' covariance over sigma^2, and V = I + Z Lambda Lambda'Z'.
`pattern` explains how A = I + Lambda'Z'Z Lambda = L D L' is stored. With B = Lambda'Z'[X y] and clusters' weights w,

    log det V = sum w log D,    C = [X y]'V^-1 [X y] = [X y]'[X y] - B'A^-1 B,

from which `profile` makes the deviance. Let t_i be the columns of the inverse transpose of C's Cholesky factor, and
v_i = A^-1 B t_i. Let c_i be the residual degrees of freedom for the response, and otherwise 1 for REML and 0 for ML.
With S for a level's block of A^-1, and a sum over each factor's levels, the gradient in its block of Lambda is

    2 Lambda^-T sum w (I - S - sum_i c_i v_i v_i').

Lambda is held for one level of every factor. Random effect j has the row `pattern.slots[j]` of that, and
`pattern.rest[j]` counts its level's effects from j on. Column j of L is stored from `pattern.starts[j]`, with its entry
of D in place of the diagonal's 1.
"""

from typing import NamedTuple

import numpy as np

from ...core import Array, Indices
from ...kernels.batches import row_for
from ...kernels.compiled import kernel, summing_kernel
from ...kernels.numerics import fill, vector_log
from ..mixed.nested import Places, decompose, invert
from .pattern import COLUMN, LEFT_ENTRY, PLACE, RIGHT_ENTRY, ROW, Pattern
from .profile import Criterion, Profiles, no_profiles, profile
from .resamples import Resamples

_LEAST_PIVOT = 0.5
"""Every entry of D is at least 1. One that is below this has been ruined by rounding, and makes the deviance NaN."""


class Evaluations(NamedTuple):
    """The results of `evaluate`, with a row for each evaluation."""

    profiles: Profiles
    gradient_sums: Array
    """The sum in the formula for the gradient, as a symmetric matrix of Lambda's size."""
    has_modes: bool
    """Whether the modes were asked for. No room is made for them otherwise."""
    modes: Array
    """The conditional modes of Lambda^-1 times the random effects."""


@summing_kernel
def evaluate(
    pattern: Pattern,
    xy_z: Array,
    criterion: Criterion,
    resamples: Resamples,
    rows: Indices,
    roots: Array,
    with_modes: bool,
) -> Evaluations:
    """Evaluate each of these `rows` of the resamples at its own Lambda in `roots`. `xy_z` is [X y]'Z."""
    r, m = xy_z.shape
    n_fixed = r - 1
    response = n_fixed  # Its row follows those of the fixed effects.
    totals = resamples.totals
    profiles = no_profiles(len(rows), n_fixed)
    gradient_sums = np.zeros_like(roots)
    n_with_modes = len(rows) if with_modes else 0
    modes = np.empty((n_with_modes, m))
    ldl = np.empty(len(pattern.rows))
    inverse = np.empty(len(pattern.rows))
    solved = np.empty((r, m))
    weights = np.empty(m)
    reciprocals = np.empty(m)
    scratch = np.empty(m)
    first_counted = 0 if criterion.reml else response  # The first i whose c_i is not 0.
    for place, row in enumerate(rows):
        eliminate(pattern, xy_z, row_for(resamples.zy, row), roots[place], ldl, solved)
        cluster_weights = row_for(resamples.weights, row)
        log_det = _read_pivots(pattern.starts, pattern.clusters, ldl, cluster_weights, weights, reciprocals)
        c = _weighted_c(totals.products[row], solved, weights, reciprocals)
        profile(log_det, c, totals.absent[row], totals.n_obs[row], criterion, profiles, place)

        sigma = profiles.sigma[place]
        _combine_columns(profiles.c_roots[place], sigma, reciprocals, solved)
        invert(pattern.starts, pattern.rows, ldl, inverse)
        _add_gradient_sum(pattern, weights, ldl, inverse, solved[first_counted:], scratch, gradient_sums[place])
        if with_modes:
            for j in range(m):  # `_add_gradient_sum` has left the modes over sigma in the response's row.
                modes[place, j] = solved[response, j] * sigma
    return Evaluations(profiles, gradient_sums, has_modes=with_modes, modes=modes)


@kernel
def eliminate(pattern: Pattern, xy_z: Array, zy: Array, root: Array, ldl: Array, solved: Array) -> None:
    """Write D and L to `ldl`, and the r x m matrix (L^-1 B)' to `solved`.

    `xy_z` is [X y]'Z, but `zy` is used in place of its last row.
    """
    r, m = xy_z.shape
    response = r - 1
    terms = pattern.terms
    below = pattern.below
    flat_root = root.ravel()
    fill(ldl, 0.0)
    for term in range(len(terms)):  # Each is an entry of Z'Z times two of Lambda's, and adds to an entry of A.
        left = flat_root[terms[term, LEFT_ENTRY]]
        right = flat_root[terms[term, RIGHT_ENTRY]]
        ldl[terms[term, PLACE]] += pattern.products[term] * left * right
    for j in range(m):
        ldl[pattern.starts[j]] += 1.0
    decompose(pattern.starts, pattern.rows, ldl)

    fill(solved, 0.0)
    multiples = np.empty(m)
    for shift in range(pattern.widest):  # Lambda' gives each effect a part of the later ones at its level.
        for j in range(m - shift):  # Lambda is 0 between levels. Storing that lets the sum below vectorise.
            slot = pattern.slots[j]
            multiples[j] = root[slot + np.uint32(shift), slot] if shift < pattern.rest[j] else 0.0
        for i in range(r):
            source = zy[shift:] if i == response else xy_z[i, shift:]
            for j in range(len(source)):
                solved[i, j] += multiples[j] * source[j]
    for i in range(r):  # Forward substitution.
        for entry in range(len(below)):
            solved[i, below[entry, ROW]] -= ldl[below[entry, PLACE]] * solved[i, below[entry, COLUMN]]


@summing_kernel
def _read_pivots(
    starts: Places, clusters: Places, ldl: Array, cluster_weights: Array, weights: Array, reciprocals: Array
) -> float:
    """Write each random effect's weight w to `weights` and its 1 / D to `reciprocals`, and return sum w log D."""
    for j in range(len(weights)):  # Gathering D into `reciprocals` first lets the next loop vectorise.
        weights[j] = cluster_weights[clusters[j]]
        reciprocals[j] = ldl[starts[j]]
    log_det = 0.0
    for j in range(len(weights)):
        pivot = reciprocals[j]
        term = weights[j] * vector_log(pivot) if pivot > _LEAST_PIVOT else np.nan
        log_det += term
        reciprocals[j] = 1.0 / pivot
    return log_det


@summing_kernel
def _weighted_c(products: Array, solved: Array, weights: Array, reciprocals: Array) -> Array:
    """Return C in a lower triangle, from a resample's [X y]'[X y], from (L^-1 B)', and from w and 1 / D."""
    r, m = solved.shape
    c = products.copy()
    for a in range(r):
        for b in range(a + 1):
            total = 0.0
            for j in range(m):
                total += weights[j] * reciprocals[j] * solved[a, j] * solved[b, j]
            c[a, b] -= total
    return c


@summing_kernel
def _combine_columns(c_root: Array, sigma: float, reciprocals: Array, solved: Array) -> None:
    """Turn the rows of `solved` from the columns of L^-1 B into D^-1 L^-1 B t_i.

    The response's row is divided by sigma, which multiplies it by the root of its c_i. A fixed effect that the resample
    lacks has a zero column in `c_root`, and gets a row of zeros.
    """
    r, m = solved.shape
    response = r - 1
    for a in range(r):
        divisor = sigma if a == response else c_root[a, a]
        scale = 1.0 / divisor if c_root[a, a] > 0.0 else 0.0
        for j in range(m):
            solved[a, j] *= reciprocals[j] * scale
        for b in range(a):
            multiple = c_root[a, b] * scale
            for j in range(m):
                solved[a, j] -= multiple * solved[b, j]


@kernel
def _add_gradient_sum(
    pattern: Pattern, weights: Array, ldl: Array, inverse: Array, v: Array, scratch: Array, total: Array
) -> None:
    """Add sum w (I - S - sum_i c_i v_i v_i') to `total`, which starts at 0. `inverse` has the entries of A^-1.

    `v` has the rows from `_combine_columns` whose c_i is not 0. They are overwritten with the root of c_i times v_i.
    """
    m = len(weights)
    below = pattern.below
    for i in range(len(v)):  # Back substitution.
        for entry in range(len(below) - 1, -1, -1):
            v[i, below[entry, COLUMN]] -= ldl[below[entry, PLACE]] * v[i, below[entry, ROW]]
    for shift in range(pattern.widest):  # One subdiagonal of the levels' blocks at a time.
        fill(scratch, 1.0 if shift == 0 else 0.0)
        for i in range(len(v)):
            later = v[i, shift:]
            for j in range(len(later)):
                scratch[j] -= v[i, j] * later[j]
        for j in range(m - shift):
            if shift < pattern.rest[j]:
                slot = pattern.slots[j]
                term = weights[j] * (scratch[j] - inverse[pattern.starts[j] + np.uint32(shift)])
                total[slot + np.uint32(shift), slot] += term
    for a in range(len(total)):
        for b in range(a):
            total[b, a] = total[a, b]
