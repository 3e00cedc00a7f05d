"""Standard errors of any statistics of the parameters, from the parameters' covariance and finite differences."""

import numpy as np

from ..core import Array, Transform, tolerances as tol


def difference_steps(estimate: Array, spreads: Array) -> Array:
    """Choose the steps for `delta_method`: small beside each parameter's spread, and large beside its rounding."""
    steps = tol.GRADIENT_STEP * np.nan_to_num(spreads, posinf=0)
    return np.asarray(steps + tol.CANCELLED * np.abs(estimate) + tol.TINY)


def delta_method(statistics: Transform, params: Array, covariances: Array, steps: Array) -> Array:
    """Give the statistics' standard errors at each row of `params`, as rows x statistics.

    Each is the root of g' V g, where g is the statistic's gradient and V is that row's covariance. `covariances` is
    rows x parameters x parameters. A standard error is NaN if the statistic depends on a parameter whose variance is
    NaN.
    """
    n_rows, n_params = params.shape

    def statistics_after(moves: Array) -> Array:
        """Give the statistics of every row after every one of the moves, with a row's moves together."""
        moved = params[:, None] + moves
        return statistics(moved.reshape(-1, n_params))

    with np.errstate(invalid="ignore"):
        moves = np.diag(steps)  # Each row moves one parameter.
        ahead = statistics_after(moves)
        behind = statistics_after(-moves)
        changes = np.ascontiguousarray((ahead - behind) / 2)
        gradients = np.nan_to_num(changes).reshape(n_rows, n_params, -1) / steps[:, None]
        # The letters are n for a row, i and j for parameters, and s for a statistic.
        variances = np.einsum("nis,nij,njs->ns", gradients, np.nan_to_num(covariances), gradients, optimize=True)
        lacks_variance = np.isnan(np.diagonal(covariances, axis1=1, axis2=2))
        depends_on_parameter = gradients != 0  # This is rows x parameters x statistics.
        is_unknown = (lacks_variance[:, :, None] & depends_on_parameter).any(axis=1)
        return np.where(is_unknown, np.nan, np.sqrt(variances))
