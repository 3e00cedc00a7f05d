"""Parameters whose own sign means nothing, such as a standard deviation that multiplies symmetric draws.

Such a sign is *idle*. Its parameter is given a bound at 0, on the side of its start. No search or prediction can then
reach its mirror image. The *objective* is the original data's negative log-likelihood, and the *witnesses* are the
shares of it by which `likeness.py` compares two points.

A *mirror image* is other parameters that give every unit the same likelihood, or nearly so under simulation. In a
`Likeness`, `odd` is half of each witness's difference between a point and its image, and `even` is their mean less the
value halfway. A *ridge* lies between them if some witness is worse halfway than at both.
"""

import numpy as np

from ...core import Array, Mask
from ...optimise.careful import Optimum
from ...optimise.objective import Objective
from .likeness import Likeness, Witnesses

_LEAST_SIZE = 3.0  # A parameter that is fewer standard errors than this from 0 is tried at this many.
_SIMULATION_ERROR = 1.0  # The most that a unit's log-likelihood typically changes in a mirror, by its random draws.
_FEW_RESAMPLES = 4  # Where the witnesses are resamples, a first look uses only this many.
# Two signs go together if changing both leaves less than this share of the squared differences that each leaves alone.
_TOGETHER = 0.7
_MOST_GROWTH = 2  # Changing two signs that go together leaves less than this many times what the first leaves alone.
_HOPELESS = 2  # If a first look shows `odd` to vary this many times as much as `even`, no more resamples are tried.


def idle_signs(objective: Objective, witnesses: Witnesses, optimum: Optimum, beside: Array) -> Mask:
    """Tell which parameters' signs are idle.

    They are tried at the parameters `beside` the optimum, where no other is 0 by accident. A parameter is only tried if
    its bounds leave room for it to change sign.
    """
    coords = optimum.coords
    lower, upper = coords.bounds
    largest_sizes = np.minimum(-lower, upper)
    sizes = np.abs(coords.centre)
    leeway = _SIMULATION_ERROR * np.sqrt(witnesses.likelihood.n_units)
    idle = np.zeros(len(beside), dtype=bool)
    for j in np.flatnonzero(sizes < largest_sizes).tolist():
        theta = beside.copy()
        wanted_size = max(sizes[j], _LEAST_SIZE * coords.spread[j])
        theta[j] = min(wanted_size, largest_sizes[j])
        idle[j] = _totals_are_alike(objective, theta, j, leeway) and _witnesses_are_alike(witnesses, theta, j)
    return idle


def bounded_at_zero(bounds: Array, idle: Mask, start: Array) -> Array:
    """Add a bound at 0 that keeps each `idle` sign as it is in `start`. A start of 0 counts as positive."""
    old_lower, old_upper = bounds
    lower = np.where(idle & (start >= 0), 0, old_lower)
    upper = np.where(idle & (start < 0), 0, old_upper)
    return np.array([lower, upper])


def scaled(theta: Array, which: int | list[int], factor: float) -> Array:
    """Copy some parameters, with one or more of them multiplied by `factor`."""
    changed = theta.copy()
    changed[which] *= factor
    return changed


def _totals_are_alike(objective: Objective, theta: Array, j: int, leeway: float) -> bool:
    """Make a cheap test of parameter j, which it fails if its sign is clear.

    Changing its sign must change the objective by less than making it 0 does, give or take the `leeway`.
    """
    at_image = objective(scaled(theta, j, -1))
    if at_image == np.inf:
        return False
    at_point = objective(theta)
    if at_point == np.inf:
        return False
    zeroed = theta.copy()
    zeroed[j] = 0.0
    halfway = objective(zeroed)
    change_by_sign = abs(at_point - at_image)
    change_by_zero = abs((at_point + at_image) / 2 - halfway)
    return change_by_sign < change_by_zero + leeway


def _witnesses_are_alike(witnesses: Witnesses, theta: Array, j: int) -> bool:
    """Tell whether changing the sign of parameter j alone gives a mirror image.

    An image that is only near must also lie beyond a ridge, at this size of the parameter or a smaller one.
    """
    image = scaled(theta, j, -1)
    likeness = Likeness.of(witnesses, theta, image, _FEW_RESAMPLES)
    if likeness.is_exact:
        return True
    witnesses_are_resamples = not witnesses.likelihood.additive
    if witnesses_are_resamples and likeness.odd.std() < _HOPELESS * likeness.even.std():
        likeness = Likeness.of(witnesses, theta, image)
    if not likeness.is_near:
        return False
    if not likeness.has_a_ridge:
        smaller_theta = scaled(theta, j, 1 / _LEAST_SIZE)
        smaller_image = scaled(image, j, 1 / _LEAST_SIZE)
        nearer_zero = Likeness.of(witnesses, smaller_theta, smaller_image)
        if not nearer_zero.has_a_ridge:
            return False
    return not _goes_with_another(witnesses, theta, j, likeness)


def _goes_with_another(witnesses: Witnesses, theta: Array, j: int, alone: Likeness) -> bool:
    """Tell whether changing another sign as well as that of parameter j undoes much of what the two do apart.

    The joint image must also be not much worse than that of j `alone`. That is so in a column of a Cholesky factor,
    where the product of two signs is that of a correlation.
    """
    (at_point,) = witnesses.at([theta])
    for other in range(len(theta)):
        if other == j:
            continue
        other_changed = scaled(theta, other, -1)
        both_changed = scaled(theta, [j, other], -1)
        at_images = witnesses.at([other_changed, both_changed])
        variance_for_other, variance_for_both = np.var((at_point - at_images) / 2, axis=1)
        variance_alone = alone.odd.var()
        cancel_out = variance_for_both < _TOGETHER * (variance_alone + variance_for_other)
        if cancel_out and variance_for_both < _MOST_GROWTH * variance_alone:
            return True
    return False
