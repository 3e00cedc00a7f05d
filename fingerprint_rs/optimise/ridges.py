"""A level ridge that bends or narrows on its way to infinity, as when a curve with a threshold becomes a step.

Every straight line soon leaves such a ridge, so a point on it passes for an optimum. Only a profile follows it.
"""

import numpy as np

from ..core import Array, tolerances as tol
from .careful import Optimum
from .objective import Objective
from .profiles import Bowl, Profile

_NO_BOWL = 20.0  # A rise in log-likelihood over one standard error, where a bowl would rise by a half.
_STEPS = 3  # By which the profile is followed. Each is a standard error, or less if the parameter itself is smaller.
_SHORTEST = 0.03  # Standard errors.


def along_a_curved_ridge(objective: Objective, optimum: Optimum, start: Array) -> int | None:
    """The parameter that is running away, if the one that is least well determined is."""
    coords = optimum.coords
    travelled = coords.centre - start
    sizes = np.maximum(np.abs(coords.centre), np.abs(travelled)) / coords.spread
    loosest = int(np.argmin(np.where(sizes > _SHORTEST, sizes, np.inf)))
    if optimum.inner is not None or sizes[loosest] <= _SHORTEST or _is_a_bowl(objective, optimum, loosest):
        return None
    # A kinked likelihood may have a level top, as a median's has, so its steps are never short.
    distance = 1.0 if optimum.precision is None else min(sizes[loosest], 1.0)
    profile = Profile(objective, Bowl(coords, optimum.hessian), loosest)
    point = coords.centre.copy()
    for _ in range(_STEPS):
        point[loosest] += np.copysign(distance * coords.spread[loosest], travelled[loosest])
        if (value := objective(point)) == np.inf:
            return None
        lowest = profile.lowest_carefully(point, value)
        if abs(lowest.value - optimum.value) > tol.CLEAR_CHANGE * distance**2:
            return None
        point = lowest.theta.copy()
    return loosest


def _is_a_bowl(objective: Objective, optimum: Optimum, parameter: int) -> bool:
    """Whether it is smooth, and has no wall within a standard error as the others follow that parameter."""
    if optimum.precision is None:
        return False
    coords = optimum.coords
    move = coords.basis[parameter] / coords.spread[parameter]
    rises = [coords.value(objective, sign * move) - optimum.value for sign in (1, -1)]
    return not any(_NO_BOWL < rise < np.inf for rise in rises)
