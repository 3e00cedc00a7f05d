"""Recognising a *pole*: a point towards which an objective falls without limit.

A negative log-likelihood has one where a density is infinite, as some are at the end of their support. A search can
end there, but has found no optimum.
"""

from collections.abc import Callable

import numpy as np

from ..core import Array, tolerances as tol
from .coordinates import Coordinates
from .differences import both_ways
from .objective import Objective

_FEWEST_SPACINGS = 1e9  # A move is at least this many times the gap between neighbouring floating-point numbers.
# Towards a pole, each fall is at least this share of the one before. A logarithm gives 1, and a slope 0.01.
_LEAST_FURTHER_FALL = 0.3
_NEARER = 100  # Each point that is tried is this many times nearer than the one before.


def is_pole(objective: Objective, coords: Coordinates, value: float) -> bool:
    """Tell whether the centre of `coords`, where the objective has this `value`, is a pole along some parameter."""
    theta = coords.centre
    # A search that has run into a pole may have shrunk its coordinates to a few rounding errors.
    lengths = np.maximum(coords.conditional_spread, _FEWEST_SPACINGS * np.spacing(np.abs(theta)))
    for move in both_ways(len(theta)) * lengths:
        beside = objective(theta + tol.FINEST_STEP * move)
        rises_at_once = value + tol.CLEAR_CHANGE < beside < np.inf
        if rises_at_once and falls_without_limit(objective, theta, move):
            return True
    return False


def falls_without_limit(function: Callable[[Array], float], point: Array, move: Array) -> bool:
    """Tell whether a function keeps falling as `point` is approached from the side of `move`.

    Towards a logarithmic pole it falls by as much over each decade of the distance. So it is tried at three distances,
    each a hundredth of the one before.
    """
    far = function(point + tol.FINE_STEP * move)
    near = function(point + tol.FINE_STEP / _NEARER * move)
    nearest = function(point + tol.FINE_STEP / _NEARER**2 * move)
    first_fall = far - near
    is_clear_fall = np.isfinite(first_fall) and first_fall > tol.CLEAR_CHANGE
    if not is_clear_fall:
        return False
    return bool(near - nearest > max(tol.CLEAR_CHANGE, _LEAST_FURTHER_FALL * first_fall))
