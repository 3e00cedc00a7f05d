"""The profiled deviance of a linear mixed model, and the beta and sigma at which it is reached.

The response y has the mean X beta, where X has p columns, and the covariance sigma^2 V. At a given V, all that is
needed is log det V and the matrix C = [X y]'V^-1 [X y]. With C = LL', the residual sum of squares is Q = L_yy^2, and

    deviance = log det V + dof (1 + log(2 pi Q / dof)) + (for REML) log det C_xx,    sigma^2 = Q / dof.

Here dof is the number of rows, less for REML the number of fixed effects. L is called `c_root`, and its row p is y's. A
fixed effect is *absent* from a resample if its column of X depends on the earlier ones there. It then has a zero column
in L.

X is an orthogonal version of the user's design, and y has had a first fit taken off. So the beta that is found here,
times a `basis`, is a *change* in the user's beta from that first fit.
"""

import math
from typing import NamedTuple

import numpy as np

from ...core import Array, Mask, tolerances as tol
from ...kernels.compiled import kernel
from ...kernels.numerics import cholesky, cholesky_solve, copy, dot, mark_undetermined
from ..mixed.matrices import lower_roots


class Criterion(NamedTuple):
    """Which deviance is wanted, and how its beta is reported."""

    basis: Array
    """This p x p matrix takes the beta of X's columns to the change in the user's beta."""
    reml: bool


class Profiles(NamedTuple):
    """The results of profiling, with a row for each evaluation."""

    deviance: Array
    beta: Array
    """The change in the user's beta. An entry that the resample does not determine is NaN."""
    sigma: Array
    c_roots: Array
    """The Cholesky factor L of C, which is (p + 1) x (p + 1)."""


class ManyProfiles(NamedTuple):
    """The results of `profile_many`, with a row for each matrix C."""

    deviance_less_constant: Array
    """The deviance without the term dof (1 + log(2 pi / dof)), which does not depend on V."""
    beta: Array
    """The change in the user's beta."""
    sigma: Array


@kernel
def no_profiles(n_evaluations: int, p: int) -> Profiles:
    """Make a record that is all NaN, for `profile` to fill in."""
    return Profiles(
        deviance=np.full(n_evaluations, np.nan),
        beta=np.full((n_evaluations, p), np.nan),
        sigma=np.full(n_evaluations, np.nan),
        c_roots=np.full((n_evaluations, p + 1, p + 1), np.nan),
    )


@kernel
def profile(
    log_det: float, c: Array, absent: Mask, n_obs: float, criterion: Criterion, out: Profiles, place: int
) -> None:
    """Profile one resample of `n_obs` rows, and write the results to row `place` of `out`.

    Only the lower triangle of C is read, and the diagonal entries of its `absent` fixed effects are set to 0.
    """
    p = len(absent)
    c_root, rank = factorise(c, absent)
    dof = n_obs - rank if criterion.reml else n_obs
    out.deviance[place] = profiled_deviance(log_det, c_root, dof, criterion.reml)
    out.sigma[place] = c_root[p, p] / math.sqrt(dof)
    fixed_effects(c_root, criterion.basis, out.beta[place])
    copy(c_root, out.c_roots[place])


def profile_many(log_dets: Array, c: Array, n_obs: Array, criterion: Criterion) -> ManyProfiles:
    """Profile a stack of matrices C at once, with NumPy. The results are not finite where a fixed effect is absent."""
    p = len(criterion.basis)
    c_roots = lower_roots(c)
    diagonals = np.einsum("nii->ni", c_roots)

    beta = c_roots[:, p, :p].copy()
    for j in reversed(range(p)):  # Solve L_xx' beta = L_yx' from the bottom up.
        beta[:, j] /= diagonals[:, j]
        beta[:, :j] -= beta[:, j, None] * c_roots[:, j, :j]

    dof = n_obs - p if criterion.reml else n_obs
    residual_lengths = diagonals[:, p]
    deviances = log_dets + 2 * dof * np.log(residual_lengths)
    if criterion.reml:
        deviances += 2 * np.log(diagonals[:, :p]).sum(axis=1)
    return ManyProfiles(deviances, beta=beta @ criterion.basis.T, sigma=residual_lengths / np.sqrt(dof))


@kernel
def profiled_deviance(log_det: float, c_root: Array, dof: float, reml: bool) -> float:
    """Return the deviance from log det V and L, or NaN if there is no residual. Absent fixed effects are left out."""
    p = len(c_root) - 1
    has_residual = c_root[p, p] > 0.0
    if not has_residual:
        return np.nan
    total = log_det + dof * (1.0 + math.log(2.0 * math.pi * c_root[p, p] ** 2 / dof))
    if reml:
        for j in range(p):
            if c_root[j, j] > 0.0:
                total += 2.0 * math.log(c_root[j, j])
    return total


@kernel
def absent_columns(products: Array, n_obs: Array) -> Mask:
    """Tell which fixed effects are absent, as resamples x p, from each resample's [X y]'[X y] and number of rows.

    X's columns are scaled to a mean square of about 1. So a column is absent if the sum of squares that is left of it
    after the earlier ones is only rounding error beside the number of rows.
    """
    p = products.shape[1] - 1
    absent = np.empty((len(products), p), np.bool_)
    for row in range(len(products)):
        least_pivot = tol.CANCELLED * n_obs[row]
        root, _ = cholesky(products[row], least_pivot)  # A column with no greater pivot is left zero.
        for j in range(p):
            absent[row, j] = root[j, j] == 0.0
    return absent


@kernel
def factorise(c: Array, absent: Mask) -> tuple[Array, int]:
    """Return L, and the number of fixed effects that have a column in it.

    The diagonal entries of the `absent` ones are first set to 0 in `c`, which gives them zero columns. L_yy is set to
    0 if there is no residual.
    """
    p = len(absent)
    for j in range(p):
        if absent[j]:
            c[j, j] = 0.0
    c_root, rank = cholesky(c, 0.0)
    if c_root[p, p] > 0.0:
        rank -= 1  # The response's column is not counted.
    if c_root[p, p] ** 2 <= tol.ROUNDING * c[p, p]:  # Only rounding error is left of the response.
        c_root[p, p] = 0.0
    return c_root, rank


@kernel
def fixed_effects(c_root: Array, basis: Array, out: Array) -> None:
    """Solve C_xx beta = C_xy from L, and write `basis` @ beta to `out`. An entry that is not determined is NaN."""
    p = len(basis)
    xx_root = c_root[:p, :p].copy()
    yx_root = c_root[p, :p]
    c_xy = np.empty(p)
    for i in range(p):  # C_xy = L_xx L_yx'.
        c_xy[i] = dot(xx_root[i], yx_root)
    beta = cholesky_solve(xx_root, c_xy)
    for i in range(p):
        out[i] = dot(basis[i], beta)
    mark_undetermined(xx_root, basis, out)
