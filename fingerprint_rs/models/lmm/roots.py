"""Newton's step for Psi, taken in a Cholesky factor of it.

The factor is free of bounds, and is pivoted afresh at every step so that it stays well conditioned near a singular Psi.
At a zero column the gradient vanishes, but the Hessian shows whether the deviance falls away from it.
"""

import math

import numpy as np

from ...core import Array, Indices, tolerances as tol
from ...kernels.compiled import kernel
from ...kernels.numerics import fill
from ...optimise.newton import descent_step

# Psi is scaled as the signal-to-noise ratio of an average cluster. Below this, a variance is zero.
_ZERO_VARIANCE = 1e-7


@kernel
def symmetric(packed: Array, entries: Indices, q: int) -> Array:
    matrix = np.zeros((q, q))
    for e in range(len(entries)):
        matrix[entries[e, 0], entries[e, 1]] = matrix[entries[e, 1], entries[e, 0]] = packed[e]
    return matrix


@kernel
def root_step(
    root: Array, order: Indices, gradient: Array, hessian: Array, entries: Indices, shift: Array
) -> tuple[float, float]:
    """Write the step to `shift`. Returns twice the fall that it promises, and the share of it to try first.

    A change E in Psi changes the deviance by tr(`gradient` E). The `hessian` is over Psi's free `entries`.
    """
    free, slope, curvature = _in_root(root, order, gradient, hessian, entries)
    step, gain = descent_step(slope, curvature)
    longest, largest = 0.0, 1.0
    fill(shift, 0.0)
    for e in range(len(entries)):
        shift[free[e, 0], free[e, 1]] = step[e]
        longest, largest = max(longest, abs(step[e])), max(largest, abs(root[free[e, 0], free[e, 1]]))
    return gain, min(1.0, 0.8 * largest / longest)


@kernel
def snapped(psi: Array) -> tuple[Array, bool]:
    """Psi with each vanishing pivot at zero, and whether there was one."""
    (root, order), singular = pivoted_root(psi), False
    for a in range(len(psi)):
        if root[a, order[a]] ** 2 < _ZERO_VARIANCE:
            root[:, order[a]], singular = 0.0, True
    return square(root, root, 0.0), singular


@kernel
def square(root: Array, shift: Array, length: float) -> Array:
    """LL' for L = root + length * shift."""
    q = len(root)
    psi = np.zeros((q, q))
    for a in range(q):
        for b in range(q):
            for c in range(q):
                psi[a, b] += (root[a, c] + length * shift[a, c]) * (root[b, c] + length * shift[b, c])
    return psi


@kernel
def pivoted_root(psi: Array) -> tuple[Array, Indices]:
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
