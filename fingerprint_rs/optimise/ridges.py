"""A level ridge that bends or narrows on its way to infinity, as when a curve with a threshold becomes a step.

Every straight line soon leaves such a ridge of the likelihood, so a point on it passes for an optimum. Only a *profile*
follows it: the objective's least value over the other parameters, as one parameter is moved.
"""

import numpy as np

from ..core import Array, tolerances as tol
from .careful import Optimum
from .objective import Objective
from .profiles import Bowl, Profile

_WALL = 20.0  # A rise of this much over one standard error is a wall. A quadratic bowl would rise by a half.
_N_STEPS = 3  # The profile is followed for this many steps of a standard error, or less if the parameter is smaller.
_SHORTEST_STEP = 0.03  # A parameter that measures no more than this many standard errors is not followed.


def along_a_curved_ridge(objective: Objective, optimum: Optimum, start: Array) -> int | None:
    """Give the number of the parameter that is running away along a ridge, or None if none is seen to.

    Only the least well determined one is tried. Its profile is followed onwards, in the direction in which the search
    had taken it from `start`, and must stay level.
    """
    coords = optimum.coords
    travelled = coords.centre - start
    # The fewer standard errors a parameter measures, the less well it is determined. Those at about 0 are passed over.
    sizes = np.maximum(np.abs(coords.centre), np.abs(travelled)) / coords.spread
    eligible = np.flatnonzero(sizes > _SHORTEST_STEP)
    if optimum.is_at_edge or len(eligible) == 0:
        return None
    loosest = int(eligible[np.argmin(sizes[eligible])])
    if _is_a_bowl(objective, optimum, loosest):
        return None

    # A kinked likelihood may have a level top, as a median's has, so its steps are never short.
    step = min(sizes[loosest], 1.0) if optimum.is_smooth else 1.0
    move = np.copysign(step * coords.spread[loosest], travelled[loosest])
    profile = Profile(objective, Bowl(coords, optimum.hessian), loosest)
    theta = coords.centre
    for _ in range(_N_STEPS):
        theta = theta.copy()
        theta[loosest] += move
        value = objective(theta)
        if value == np.inf:
            return None
        lowest = profile.lowest_carefully(theta, value)
        if abs(lowest.value - optimum.value) > tol.CLEAR_CHANGE * step**2:
            return None
        theta = lowest.theta
    return loosest


def _is_a_bowl(objective: Objective, optimum: Optimum, parameter: int) -> bool:
    """Tell whether an optimum is smooth, and has no wall within a standard error as the others follow one parameter."""
    if not optimum.is_smooth:
        return False
    coords = optimum.coords
    move = coords.basis[parameter] / coords.spread[parameter]  # The unit move that changes the parameter most.
    rises = [coords.value(objective, sign * move) - optimum.value for sign in (1, -1)]
    return not any(_WALL < rise < np.inf for rise in rises)
