"""The directions in which coefficients are free to run off, and which of them are infinite at the end."""

import numpy as np

from ..core import Array, tolerances as tol

UNMOVED = 1e-8
"""A row or a matrix that a direction moves by this share of its size is left alone, but for rounding."""


def null_space(x: Array) -> Array:
    """Orthonormal columns that span the directions which move no row."""
    _, sizes, directions = np.linalg.svd(np.linalg.qr(x, mode="r") if len(x) else np.zeros((1, x.shape[1])))
    rank = np.sum(sizes > UNMOVED * sizes.max(initial=0))
    return directions[rank:].T


def infinite_signs(outwards: Array, pulls: Array) -> Array:
    """What becomes of some coefficients as the rows of `outwards` all go to infinity.

    Both have a column for each direction that is free. A row of `pulls` tells how those move one coefficient, as a
    share of the most that any direction does. The result is 0 for a coefficient that stays finite, infinite for one
    that every way to the limit takes there, and NaN for one that could be any number.
    """
    found = np.zeros(len(pulls))
    for j, pull in enumerate(pulls):
        size = np.linalg.norm(pull)
        if size > tol.RANK / 100 and len(outwards):
            # By Farkas's lemma, every way takes it there if it is a sum of the rows that move outwards.
            signs = [sign for sign in (1, -1) if _distance_to_cone(outwards, sign * pull / size) < tol.RANK]
            found[j] = signs[0] * np.inf if len(signs) == 1 else np.nan
    return found


def _distance_to_cone(rows: Array, point: Array) -> float:
    """From `point` to the nearest sum of the `rows` with no negative weight."""
    from scipy.optimize import lsq_linear, nnls

    try:
        return float(nnls(rows.T, point)[1])
    except (RuntimeError, ValueError):  # Where rows depend on each other it can break down, as in SciPy 1.12.
        return float(np.linalg.norm(lsq_linear(rows.T, point, (0, np.inf), method="bvls").fun))
