"""From log det V and C = [X y]'V^-1 [X y] to the profiled deviance, beta and sigma.

With C = LL', the residual sum of squares is L_yy^2, and up to a constant

    deviance = log det V + dof log L_yy^2 + (for REML) log det C_xx.
"""

import math

import numpy as np

from ...core import Array, Mask, tolerances as tol
from ...kernels.compiled import kernel
from ...kernels.numerics import cholesky, cholesky_solve, dot, mark_undetermined
from ..mixed.matrices import lower_roots


@kernel
def profile(log_det: float, c: Array, absent: Mask, n_obs: float, basis: Array, reml: bool, out: Array) -> Array:
    """Write (deviance, basis @ beta, sigma) to `out`, and return L."""
    factor, rank = factorise(c, absent)
    dof = n_obs - rank if reml else n_obs
    out[0], out[-1] = profiled_deviance(log_det, factor, dof, reml), factor[-1, -1] / math.sqrt(dof)
    fixed_effects(factor, basis, out[1:-1])
    return factor


def profile_many(log_dets: Array, c: Array, n_obs: Array, basis: Array, reml: bool) -> Array:
    """Rows of what `profile` writes, up to the deviance's constant. They are not finite if an effect is absent."""
    factors, p = lower_roots(c), len(basis)
    pivots, beta, dof = np.einsum("nii->ni", factors), factors[:, p, :p].copy(), n_obs - p * reml
    for j in reversed(range(p)):
        beta[:, j] /= pivots[:, j]
        beta[:, :j] -= beta[:, j, None] * factors[:, j, :j]
    deviances = log_dets + 2 * dof * np.log(pivots[:, p]) + 2 * reml * np.log(pivots[:, :p]).sum(axis=1)
    return np.column_stack([deviances, beta @ basis.T, pivots[:, p] / np.sqrt(dof)])


@kernel
def profiled_deviance(log_det: float, factor: Array, dof: float, reml: bool) -> float:
    """-2 log-likelihood from C's Cholesky factor, in which a fixed effect that was dropped has a zero column."""
    y = len(factor) - 1
    if not factor[y, y] > 0.0:
        return np.nan
    total = log_det + dof * (1.0 + math.log(2.0 * math.pi * factor[y, y] ** 2 / dof))
    for j in range(y if reml else 0):
        if factor[j, j] > 0.0:
            total += 2.0 * math.log(factor[j, j])
    return total


@kernel
def absent_columns(products: Array, n_obs: Array) -> Mask:
    """For each resample's [X y]'[X y]: the fixed effects that keep no share of their sum of squares."""
    absent = np.empty((len(products), products.shape[1] - 1), np.bool_)
    for row in range(len(products)):
        factor, _ = cholesky(products[row], tol.CANCELLED * n_obs[row])
        for j in range(absent.shape[1]):
            absent[row, j] = factor[j, j] == 0.0
    return absent


@kernel
def factorise(c: Array, absent: Mask) -> tuple[Array, int]:
    """C's Cholesky factor with a zero column for each absent fixed effect, and the number of the others."""
    y = len(absent)
    for j in range(y):
        if absent[j]:
            c[j, j] = 0.0
    factor, rank = cholesky(c, 0.0)
    rank -= factor[y, y] > 0.0
    if factor[y, y] ** 2 <= tol.ROUNDING * c[y, y]:  # Only rounding error is left of the response.
        factor[y, y] = 0.0
    return factor, rank


@kernel
def fixed_effects(factor: Array, basis: Array, out: Array) -> None:
    p = len(basis)
    leading, right = factor[:p, :p].copy(), np.empty(p)
    for i in range(p):
        right[i] = dot(leading[i], factor[p])
    beta = cholesky_solve(leading, right)
    for i in range(p):
        out[i] = dot(basis[i], beta)
    mark_undetermined(leading, basis, out)
