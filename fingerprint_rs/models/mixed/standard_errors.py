"""The covariance of a mixed model's fixed effects, as lme4 gives it.

A *point* is the vector that a search moves. Fixed effects are *profiled out* if the deviance finds their best values by
itself. Their covariance is then sigma^2 (X'V^-1 X)^-1, where sigma^2 V is the response's covariance, and the deviance
gives the Cholesky `factor` of X'V^-1 X. Otherwise it is a part of the inverse Hessian of the negative log-likelihood.
Both are for the *kernels'* orthogonal columns X, which a `basis` takes to the user's.
"""

from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, tolerances as tol
from .curvature import Curvature
from .deviance import BatchDeviance
from .states import FIXED

_STEP_WITHOUT_GRADIENTS = 0.1
"""The step for second differences of the deviance, in standard errors. It is long, so that rounding matters little."""


class FixedCovariances(NamedTuple):
    """The covariances of the fixed effects in a batch of resamples."""

    matrices: Array
    """The covariance matrices, as resamples x fixed effects x fixed effects."""
    evaluations: Indices
    """The number of evaluations of the deviance that each resample took."""


def fixed_covariances(curvature: Curvature, deviances: BatchDeviance, points: Array) -> FixedCovariances:
    """Give the covariance of the user's fixed effects for each resample of a batch, and the evaluations that it took.

    Each resample's optimum is its row of `points`.
    """
    fixed = curvature.deviance.layout.fixed
    evaluations = np.ones(len(points), dtype=np.intp)
    if fixed.is_profiled:
        values = deviances.evaluate(np.arange(len(points)), points)
        assert values.factor is not None
        of_kernels = _inverses(values.factor) * values.profiled.sigma[:, None, None] ** 2
    else:
        step = _STEP_WITHOUT_GRADIENTS if curvature.deviance.needs_differences else tol.COARSE_STEP
        of_kernels = np.empty((len(points), fixed.size, fixed.size))
        for row, point in enumerate(points):
            hessian, evaluations[row] = curvature.hessian(deviances, row, point, curvature.basis, step)
            of_kernels[row] = _from_hessian(curvature, hessian)
    return FixedCovariances(fixed.basis @ of_kernels @ fixed.basis.T, evaluations)


def _from_hessian(curvature: Curvature, hessian: Array) -> Array:
    """Give the covariance of the kernels' fixed effects, from a Hessian along the columns of `curvature.basis`."""
    to_fixed = curvature.basis[curvature.deviance.layout.in_point[FIXED]]
    if not np.isfinite(hessian).all():
        return np.full((len(to_fixed), len(to_fixed)), np.nan)
    return np.asarray(to_fixed @ np.linalg.pinv(hessian, rcond=tol.RANK, hermitian=True) @ to_fixed.T)


def _inverses(factors: Array) -> Array:
    """Give (LL')^-1 for each lower triangular L, with zeros in the rows and columns where L's diagonal is zero.

    The result is NaN wherever L is.
    """
    diagonals = np.diagonal(factors, axis1=1, axis2=2)
    is_absent = np.isnan(diagonals) | (diagonals <= 0)
    # Each absent row is replaced by the identity's while L is inverted, and is then cleared.
    absent_rows = is_absent[:, :, None]
    invertible = np.where(absent_rows, np.eye(is_absent.shape[1]), np.nan_to_num(factors))
    inverse = np.where(absent_rows, 0, np.linalg.inv(invertible))
    return np.where(np.isnan(factors), np.nan, inverse.transpose(0, 2, 1) @ inverse)
