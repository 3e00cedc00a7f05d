"""Parameters whose own sign means nothing, such as a standard deviation that multiplies symmetric draws.

Each is given a bound at 0, on the side of its start. No search or prediction can then reach its mirror image.
"""

import numpy as np

from ...core import Array, Mask
from ...optimise.careful import Optimum
from ...optimise.objective import Objective
from .likeness import Likeness, Parts

_LEAST_SIZE = 3.0  # Standard errors. A parameter that is nearer to 0 is tried at this size.
_SIMULATION_ERROR = 1.0  # The most that a unit's log-likelihood typically changes in a mirror, by its random draws.
_FEW_RESAMPLES = 4
# Two signs go together if changing both leaves less than this share of the squared differences that each leaves alone.
_TOGETHER = 0.7


def idle_signs(objective: Objective, parts: Parts, optimum: Optimum, beside: Array) -> Mask:
    """Which parameters' signs mean nothing. They are tried `beside` the optimum, where no other is 0 by accident."""
    coords = optimum.coords
    room = np.minimum(-coords.bounds[0], coords.bounds[1])
    leeway = _SIMULATION_ERROR * np.sqrt(len(parts.likelihood.sample.units))
    idle = np.zeros(len(beside), dtype=bool)
    for j in np.flatnonzero(np.abs(coords.centre) < room).tolist():
        size = min(max(abs(coords.centre[j]), _LEAST_SIZE * coords.spread[j]), room[j])
        theta = beside.copy()
        theta[j] = size
        idle[j] = _totals_are_alike(objective, theta, j, leeway) and _parts_are_alike(parts, theta, j)
    return idle


def on_the_side_of(start: Array, idle: Mask, bounds: Array) -> Array:
    """The `bounds`, with one at 0 for each `idle` sign. A start of 0 counts as positive."""
    lower = np.where(idle & (start >= 0), 0, bounds[0])
    upper = np.where(idle & (start < 0), 0, bounds[1])
    return np.array([lower, upper])


def _scaled(theta: Array, which: int | list[int], factor: float) -> Array:
    changed = theta.copy()
    changed[which] *= factor
    return changed


def _totals_are_alike(objective: Objective, theta: Array, j: int, leeway: float) -> bool:
    """A cheap test, which a parameter fails if its sign is clear."""
    there = objective(_scaled(theta, j, -1))
    if there == np.inf or (here := objective(theta)) == np.inf:
        return False
    halfway = objective(_scaled(theta, j, 0))
    return abs(here - there) < abs((here + there) / 2 - halfway) + leeway


def _parts_are_alike(parts: Parts, theta: Array, j: int) -> bool:
    image = _scaled(theta, j, -1)
    likeness = Likeness.of(parts, theta, image, _FEW_RESAMPLES)
    if likeness.is_exact:
        return True
    if not parts.likelihood.additive and likeness.odd.std() < 2 * likeness.even.std():
        likeness = Likeness.of(parts, theta, image)
    if not likeness.is_near:
        return False
    nearer = _scaled(theta, j, 1 / _LEAST_SIZE), _scaled(image, j, 1 / _LEAST_SIZE)
    has_a_ridge = likeness.has_a_ridge or Likeness.of(parts, *nearer).has_a_ridge
    return has_a_ridge and not _goes_with_another(parts, theta, j, likeness)


def _goes_with_another(parts: Parts, theta: Array, j: int, alone: Likeness) -> bool:
    """As in a column of a Cholesky factor, where the product of two signs is that of a correlation."""
    here = parts.at([theta])[0]
    for other in np.delete(np.arange(len(theta)), j).tolist():
        there = parts.at([_scaled(theta, other, -1), _scaled(theta, [j, other], -1)])
        of_other, of_both = np.var((here - there) / 2, axis=1)
        if of_both < _TOGETHER * (alone.odd.var() + of_other) and of_both < 2 * alone.odd.var():
            return True
    return False
