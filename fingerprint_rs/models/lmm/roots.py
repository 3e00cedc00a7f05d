"""Newton's step for Psi, the random effects' q x q covariance over sigma^2, taken in a Cholesky factor of it.

That factor L, with LL' = Psi, is called the `root`. It is free of bounds, and is pivoted afresh at every step so that
it stays well conditioned near a singular Psi. At a zero column the gradient vanishes, but the Hessian shows whether the
deviance falls away from it.

`entries` is k x 2, and holds the row and column of each free entry in Psi's lower triangle. A symmetric matrix is
*packed* when only those k entries are given.
"""

import math
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, tolerances as tol
from ...kernels.compiled import kernel
from ...kernels.numerics import fill
from ...optimise.newton import descent_step

# These are the two columns of `entries`.
ROW = 0
COLUMN = 1

_USED_UP = tol.ROUNDING / 10
"""If the earlier pivots leave no more than this share of a variance, what is left is only rounding error."""
_ZERO_VARIANCE = 1e-7
"""Below this, a variance is zero. Psi is scaled as the signal-to-noise ratio of an average cluster."""
_LONGEST_MOVE = 0.8
"""At the first try, no entry of L moves by more than this share of the largest entry, or of 1 if that is more."""
BACKTRACK = 0.4
"""A step that does not lower the deviance enough is tried again at this share of its length."""


class _InRoot(NamedTuple):
    """The deviance's derivatives over the k free entries of L."""

    rows: Indices
    """The row of L in which each free entry lies."""
    columns: Indices
    """The column of L in which each free entry lies."""
    gradient: Array
    hessian: Array


@kernel
def symmetric(packed: Array, entries: Indices, q: int) -> Array:
    """Return the symmetric q x q matrix that has these free entries, and zeros elsewhere."""
    matrix = np.zeros((q, q))
    for e in range(len(entries)):
        matrix[entries[e, ROW], entries[e, COLUMN]] = packed[e]
        matrix[entries[e, COLUMN], entries[e, ROW]] = packed[e]
    return matrix


@kernel
def root_step(
    root: Array, order: Indices, gradient: Array, hessian: Array, entries: Indices, shift: Array
) -> tuple[float, float]:
    """Write Newton's step in L to `shift`. Return twice the fall that it promises, and the share of it to try first.

    `root` and `order` come from `pivoted_root`. The `gradient` is q x q, and a change E in Psi changes the deviance by
    tr(`gradient` E). The `hessian` is k x k, over Psi's free entries.
    """
    in_root = _chain_rule(root, order, gradient, hessian, entries)
    step, gain = descent_step(in_root.gradient, in_root.hessian)
    longest_move = 0.0
    largest_entry = 1.0
    fill(shift, 0.0)
    for e in range(len(entries)):
        row = in_root.rows[e]
        column = in_root.columns[e]
        shift[row, column] = step[e]
        longest_move = max(longest_move, abs(step[e]))
        largest_entry = max(largest_entry, abs(root[row, column]))
    if longest_move == 0.0:
        return gain, 1.0
    allowed_share = _LONGEST_MOVE * largest_entry / longest_move
    return gain, min(1.0, allowed_share)


@kernel
def snapped(psi: Array) -> tuple[Array, bool]:
    """Return Psi with each column of L set to zero whose pivot nearly vanishes, and whether there was such a column."""
    root, order = pivoted_root(psi)
    is_singular = False
    for a in range(len(psi)):
        if root[a, order[a]] ** 2 < _ZERO_VARIANCE:
            root[:, order[a]] = 0.0
            is_singular = True
    return psi_of(root), is_singular


@kernel
def psi_of(root: Array) -> Array:
    """Return Psi = LL' for the q x q `root` L."""
    q = len(root)
    psi = np.zeros((q, q))
    for a in range(q):
        for b in range(q):
            for c in range(q):
                psi[a, b] += root[a, c] * root[b, c]
    return psi


@kernel
def psi_after_step(root: Array, shift: Array, length: float) -> Array:
    """Return the Psi after a step, which is LL' for L = root + length * shift."""
    q = len(root)
    psi = np.zeros((q, q))
    for a in range(q):
        for b in range(q):
            for c in range(q):
                psi[a, b] += (root[a, c] + length * shift[a, c]) * (root[b, c] + length * shift[b, c])
    return psi


@kernel
def pivoted_root(psi: Array) -> tuple[Array, Indices]:
    """Return an L with LL' = Psi, found by taking the largest remaining variance first, and the order of the pivots.

    L's rows are in Psi's order, and effect a has its pivot in column order[a]. A column is zero if only rounding error
    was left of its variance.
    """
    q = len(psi)
    remainder = psi.copy()
    root = np.zeros((q, q))
    # Every effect is first due in column 0. Of those due in a column, one is its pivot and the rest are put off by one.
    order = np.zeros(q, np.intp)
    for column in range(q):
        pivot = 0
        while order[pivot] != column:
            pivot += 1
        for a in range(pivot + 1, q):
            if order[a] == column and remainder[a, a] > remainder[pivot, pivot]:
                pivot = a
        if remainder[pivot, pivot] > _USED_UP * psi[pivot, pivot] + tol.TINY:
            for a in range(q):
                if order[a] == column:
                    root[a, column] = remainder[a, pivot] / math.sqrt(remainder[pivot, pivot])
            for a in range(q):
                for b in range(q):
                    remainder[a, b] -= root[a, column] * root[b, column]
        for a in range(q):
            if order[a] == column and a != pivot:
                order[a] = column + 1
    return root, order


@kernel
def _chain_rule(root: Array, order: Indices, gradient: Array, hessian: Array, entries: Indices) -> _InRoot:
    """Carry the q x q gradient G and the k x k Hessian H from Psi over to L.

    The gradient is 2 G L. Let J[e, f] be the derivative of Psi's free entry f in L's free entry e. The Hessian is then
    J H J', plus 2 G[a, b] between any two entries L[a, c] and L[b, c] that share a column.
    """
    k = len(entries)
    rows = np.empty(k, np.intp)
    columns = np.empty(k, np.intp)
    root_gradient = np.zeros(k)
    root_hessian = np.zeros((k, k))
    jacobian = np.zeros((k, k))
    jacobian_hessian = np.zeros((k, k))
    for e in range(k):
        # Of the entry's two effects, that with the later pivot gives the row, and the other's pivot the column.
        a = entries[e, ROW]
        b = entries[e, COLUMN]
        rows[e] = a if order[a] >= order[b] else b
        columns[e] = min(order[a], order[b])
        for c in range(len(root)):
            root_gradient[e] += 2.0 * gradient[rows[e], c] * root[c, columns[e]]
        for f in range(k):
            if entries[f, ROW] == rows[e]:
                jacobian[e, f] += root[entries[f, COLUMN], columns[e]]
            if entries[f, COLUMN] == rows[e]:
                jacobian[e, f] += root[entries[f, ROW], columns[e]]
            for g in range(k):
                jacobian_hessian[e, g] += jacobian[e, f] * hessian[f, g]
    for e in range(k):
        for f in range(k):
            if columns[e] == columns[f]:
                root_hessian[e, f] = 2.0 * gradient[rows[e], rows[f]]
            for g in range(k):
                root_hessian[e, f] += jacobian_hessian[e, g] * jacobian[f, g]
    return _InRoot(rows, columns, root_gradient, root_hessian)
