"""Which coefficients of a regression are infinite when its optimum is at infinity.

That happens when some rows can be fitted perfectly, as under separation in a logistic regression. Their linear
predictors then move *outwards* without end, while those of the other rows stay finite. A change of the coefficients
that moves none of those other rows is a *free direction*. A *way to the limit* is a free direction that takes all the
perfectly fitted rows outwards. A coefficient's *pull* is the vector of how far each free direction moves it.
"""

import numpy as np

from ..core import Array, tolerances as tol

UNMOVED = 1e-8
"""A row or a matrix that a direction moves by at most this share of its size is left alone, but for rounding."""

_LEAST_PULL = tol.RANK / 100
"""A coefficient whose pull is no longer than this is not moved by the free directions."""


def null_space(x: Array) -> Array:
    """Return orthonormal columns that span the directions d in which `x @ d` is 0. If x has no rows, all are such."""
    n_rows, n_columns = x.shape
    if n_rows == 0:
        return np.eye(n_columns, order="F")
    # The triangle of the QR decomposition has the same null space as x, and few rows.
    triangle = np.linalg.qr(x, mode="r")
    _, singular_values, directions = np.linalg.svd(triangle)
    largest = singular_values.max(initial=0)
    rank = np.count_nonzero(singular_values > UNMOVED * largest)
    return directions[rank:].T


def infinite_signs(outwards: Array, pulls: Array) -> Array:
    """Tell what becomes of some coefficients in the limit.

    Both arguments have a column for each free direction. A row of `outwards` tells how far those move one perfectly
    fitted row outwards. A row of `pulls` tells how they move one coefficient, as a share of the most that any direction
    does, free or not.

    The result is 0 for a coefficient that stays finite, plus or minus infinity for one that every way to the limit
    takes there, and NaN for one that could be any number.
    """
    ends = np.zeros(len(pulls))
    if len(outwards) == 0:
        return ends
    for coefficient, pull in enumerate(pulls):
        length = np.linalg.norm(pull)
        if length > _LEAST_PULL:
            ends[coefficient] = _end_of_coefficient(outwards, pull / length)
    return ends


def _end_of_coefficient(outwards: Array, unit_pull: Array) -> float:
    """Return plus or minus infinity if every way to the limit moves a coefficient that way, and otherwise NaN.

    By Farkas's lemma, every way raises it if its pull is a sum of the rows of `outwards` with no negative weight.
    """
    always_rises = _distance_to_cone(outwards, unit_pull) < tol.RANK
    always_falls = _distance_to_cone(outwards, -unit_pull) < tol.RANK
    if always_rises and not always_falls:
        return np.inf
    if always_falls and not always_rises:
        return -np.inf
    return np.nan


def _distance_to_cone(rows: Array, point: Array) -> float:
    """Return the distance from `point` to the nearest sum of the `rows` that has no negative weight."""
    from scipy.optimize import lsq_linear, nnls

    try:
        _, distance = nnls(rows.T, point)
    except (RuntimeError, ValueError):  # Where rows depend on each other nnls can break down, as in SciPy 1.12.
        solution = lsq_linear(rows.T, point, bounds=(0, np.inf), method="bvls")
        distance = np.linalg.norm(solution.fun)
    return float(distance)
