"""Tests of whether a search has stopped at a true minimum, or somewhere that the objective is flat.

Points x and moves are in coordinates whose unit is about one standard error. A *plateau* is where the objective levels
off as a parameter grows. A *bowl* is the quadratic |x|² / 2, which the objective is like at a true minimum.
"""

from dataclasses import dataclass

import numpy as np

from ..core import Array, Mask, tolerances as tol
from .careful import Optimum
from .coordinates import Coordinates
from .differences import both_ways
from .objective import Objective
from .plateaus import beyond_a_plateau

_PROBE_DISTANCE = 3  # The objective is tried this many standard errors from an optimum, where a bowl has risen by 4.5.
_LEAST_RISE = 1.5  # An objective that has risen by less than this at the probes is levelling off.
_LEVEL_PROBE = 0.1  # A parameter that has no slope is moved this many standard errors, to see whether it curves.


@dataclass(frozen=True)
class Rises:
    """For each of some moves from a point, whether the objective is clearly higher after it, and after its opposite.

    It is higher, too, where it is undefined.
    """

    ahead: Mask
    behind: Mask

    @property
    def both_ways(self) -> Mask:
        """The moves along which the point is a minimum."""
        return self.ahead & self.behind

    @property
    def one_way(self) -> Mask:
        """The moves along which the objective rises on one side only, as it does on the way to a plateau."""
        return self.ahead != self.behind


def rises(objective: Objective, coords: Coordinates, x: Array, value: float, moves: Array) -> Rises:
    """Try each row of `moves`, both ways, from a point `x` where the objective has this `value`."""
    clearly_higher = value + tol.CLEAR_CHANGE
    ahead = np.zeros(len(moves), dtype=bool)
    behind = np.zeros(len(moves), dtype=bool)
    for i, move in enumerate(moves):
        ahead[i] = coords.value(objective, x + move) > clearly_higher
        behind[i] = coords.value(objective, x - move) > clearly_higher
    return Rises(ahead, behind)


def probing_directions(coords: Coordinates) -> Array:
    """Give unit moves as rows: one that changes each parameter alone, and then one along each coordinate.

    With a single parameter those are the same, and there is one row.
    """
    k = len(coords.centre)
    if k == 1:
        return coords.parameter_axes
    return np.vstack([coords.parameter_axes, np.eye(k)])


def rises_around(objective: Objective, optimum: Optimum) -> Rises:
    """Try a few standard errors from an optimum, along each of the `probing_directions`."""
    coords = optimum.coords
    return rises(objective, coords, coords.origin, optimum.value, _PROBE_DISTANCE * probing_directions(coords))


def has_run_away(objective: Objective, optimum: Optimum) -> Mask:
    """Tell for each parameter whether the optimum is only rounding error, far out on a plateau of that parameter.

    It is only looked into if there is a sign of lost digits, and the optimum is not against an edge of the support.
    """
    coords = optimum.coords
    has_tiny_spread = (coords.spread < tol.CANCELLED * np.abs(coords.centre)).any()
    may_have_lost_digits = not optimum.is_smooth or optimum.noise > 0 or has_tiny_spread
    if optimum.is_at_edge or not may_have_lost_digits:
        return np.zeros(len(coords.centre), dtype=bool)
    return beyond_a_plateau(objective, coords.centre)


def is_strict_minimum(objective: Objective, optimum: Optimum) -> bool:
    """Tell whether the objective clearly rises all around an optimum, which is not out on a plateau either."""
    around = rises_around(objective, optimum)
    if not around.both_ways.all():
        return False
    return not has_run_away(objective, optimum).any()


def levels_off(objective: Objective, optimum: Optimum) -> bool:
    """Tell whether, a few standard errors along some coordinate, the objective has risen far less than a bowl would."""
    for move in _PROBE_DISTANCE * both_ways(len(optimum.theta)):
        if optimum.coords.value(objective, move) < optimum.value + _LEAST_RISE:
            return True
    return False


def has_level_parameter(objective: Objective, coords: Coordinates, x: Array, value: float, gradient: Array) -> bool:
    """Tell whether some parameter has no slope at `x`, and no upward curve either. `value` and `gradient` are at `x`.

    That is so for the coefficient of a factor level which a resample lacks, and at a saddle point of symmetry.
    """
    axes = coords.parameter_axes
    has_no_slope = np.abs(axes @ gradient) < tol.CLEAR_CHANGE
    for move in _LEVEL_PROBE * axes[has_no_slope]:
        value_beside = coords.value(objective, x + move)
        if value_beside == np.inf:
            value_beside = coords.value(objective, x - move)
        if value_beside < value + 2 * tol.SAME_VALUE:
            return True
    return False
