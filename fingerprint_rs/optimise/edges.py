"""Optima against an *edge* of the region where the objective is finite, as at the end of a density's support.

The search is quasi-Newton, with steps that are constrained by a plane for each edge that it has met. The region is
taken to be convex, so the way to an *inner point*, which is well clear of the edges, leads away from every one of them.
Points x are in coordinates whose unit is about one standard error, and `theta` is a vector of parameters.

A step's *gain* is the fall that the slope alone promises for it, which is about twice the true fall. A *pole* is a
point towards which the objective falls without limit.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..core import Array, tolerances as tol
from .coordinates import Coordinates
from .differences import QUICK, both_ways
from .objective import Objective
from .planes import Planes
from .poles import falls_without_limit
from .quasi_newton import update

_PRECISION = replace(QUICK, step=tol.FINEST_STEP)
_STEEP = 20.0  # Beside an edge, a steeper slope than this may be that of a pole.
_FIRST_REACH = 3.0  # The longest step, in standard errors. It doubles each time that it cuts a step short.
_SHORTENING = 0.3  # The share of a rejected step that is tried next.
_MOST_STEPS = 100  # A search gives up after this many steps, plus an allowance for each parameter.
_STEPS_PER_PARAMETER = 20  # Each parameter allows a search this many more steps.
# A trial point is pulled in by these shares of the way to the inner point, in turn, until the objective is finite.
_PULLING_SHARES = tol.TOUCHING * np.array([1, 100, 10_000])

_CENTRING_SWEEPS = 3  # The axes are swept this many times, since in a corner one has no room until another has moved.
_LOPSIDED = 4  # A point is moved along an axis if it has this many times as much room on one side as on the other.
_SHIFT_DIVISOR = 3  # A lopsided point moves by the difference in room over this, and so stops short of the middle.
_LEVEL_CHANGE = 1  # A point has room as far as the objective changes by no more than this.
# The room is measured by growing multiples of a move if the move itself fits, and otherwise by shrinking ones.
_GROWING_MULTIPLES = 2.0 ** np.arange(60)
_SHRINKING_MULTIPLES = 0.25 ** np.arange(1, 16)


@dataclass(frozen=True)
class EdgeOptimum:
    """Where a search along the edges ended."""

    x: Array
    value: float
    remaining: float
    """The gain of the next step. It is infinite if the search gave up."""
    forces: Array
    """A row for each edge that holds the point back: its normal, times the objective's slope across it."""
    is_pole: bool = False
    """Whether the objective falls without limit towards an edge."""

    @property
    def is_held(self) -> bool:
        """Whether any edge holds the point back."""
        return len(self.forces) > 0


def is_at_edge(objective: Objective, coords: Coordinates, x: Array) -> bool:
    """Tell whether the objective is undefined right beside `x`, within the bounds."""
    probes = coords.clipped(x + 2 * tol.FINE_STEP * both_ways(len(x)))
    return any(coords.value(objective, probe) == np.inf for probe in probes)


def fault_beside(objective: Objective, coords: Coordinates) -> str | None:
    """Tell why the function raises or is NaN right beside the centre of `coords`. Give None if it does neither.

    A likelihood that is merely zero there is no fault. The objective forgets any earlier one.
    """
    objective.fault = None
    for move in tol.FINE_STEP * both_ways(len(coords.centre)):
        coords.value(objective, move)
    return objective.fault


def interior(objective: Objective, coords: Coordinates) -> Coordinates:
    """Make coordinates about an inner point near the centre of `coords`.

    Their axes are the parameters' own, and a unit along one changes the objective by about 1.
    """
    theta = coords.centre.copy()
    lengths = coords.conditional_spread.copy()
    for _ in range(_CENTRING_SWEEPS):
        for j, axis in enumerate(np.eye(len(theta))):
            value = objective(theta)
            room_behind = _room(objective, theta, value, -lengths[j] * axis)
            room_ahead = _room(objective, theta, value, lengths[j] * axis)
            is_lopsided = _LOPSIDED * min(room_ahead, room_behind) < max(room_ahead, room_behind)
            shift = lengths[j] * (room_ahead - room_behind) / _SHIFT_DIVISOR * axis
            if is_lopsided and objective(theta + shift) < np.inf:
                theta += shift
            mean_room = (room_ahead + room_behind) / 2
            if mean_room > 0:
                lengths[j] *= mean_room
    return Coordinates(theta, np.diag(lengths), coords.bounds, aligned=np.ones(len(theta), dtype=bool))


def _room(objective: Objective, theta: Array, value: float, move: Array) -> float:
    """Find about the largest multiple of `move` over which the objective stays within 1 of its `value` at `theta`.

    It is 0 if even the least multiple that is tried is too much. If none is, the objective sets no scale, so the move
    keeps its own length and the multiple is 1.
    """

    def stays_level(multiple: float) -> bool:
        return abs(objective(theta + multiple * move) - value) <= _LEVEL_CHANGE

    if stays_level(1):
        for multiple in _GROWING_MULTIPLES:
            if not stays_level(2 * multiple):
                return multiple
        return 1.0
    for multiple in _SHRINKING_MULTIPLES:
        if stays_level(multiple):
            return multiple
    return 0.0


@dataclass(frozen=True)
class _Trial:
    """A point that has been tried, and the objective there."""

    x: Array
    value: float


@dataclass(frozen=True)
class _Region:
    """The region where an objective is finite, with an inner point of it."""

    objective: Objective
    coords: Coordinates
    inner: Array

    def value(self, x: Array) -> float:
        return self.coords.value(self.objective, x)

    def pulled_in(self, x: Array, share: float) -> Array:
        """Move a point by this share of the way to the inner point."""
        return x + share * (self.inner - x)

    def gradient(self, x: Array, hessian: Array) -> Array:
        """Take the gradient a little inside `x`, where there is room for the differences."""
        near = self.pulled_in(x, tol.GRADIENT_STEP)
        return self.coords.gradient(self.objective, near, self.value(near), hessian, _PRECISION)

    def try_point(self, x: Array) -> _Trial:
        """Try `x`, or a point just inside it if the planes' rounding has put it outside."""
        trial = _Trial(x, self.value(x))
        for share in _PULLING_SHARES:
            if trial.value < np.inf:
                break
            point = self.pulled_in(x, share)
            trial = _Trial(point, self.value(point))
        return trial


def minimise_along(
    objective: Objective, coords: Coordinates, inner: Array, x: Array, value: float, hessian: Array
) -> EdgeOptimum:
    """Minimise along any edges, from a point `x` where the objective has this `value` and about this `hessian`.

    `inner` is an inner point, in the same coordinates.
    """
    region = _Region(objective, coords, inner)
    planes = Planes(objective, coords)
    no_forces = np.empty((0, len(x)))
    reach = _FIRST_REACH
    gradient = region.gradient(x, hessian)
    hessian = hessian.copy()
    for _ in range(_MOST_STEPS + _STEPS_PER_PARAMETER * len(x)):
        if not np.isfinite(gradient).all():
            break
        if np.linalg.norm(gradient) > _STEEP and falls_without_limit(region.value, x, inner - x):
            return EdgeOptimum(x, value, np.inf, no_forces, is_pole=True)

        step, multipliers = planes.constrained_step(x, gradient, hessian)
        gain = float(-gradient @ step)
        if gain > _PRECISION.tolerance:
            length = min(1.0, reach / float(np.linalg.norm(step)))
            if length < 1:
                reach *= 2
            target = x + length * step
            trial = region.try_point(target)
            if trial.value == np.inf and planes.add_edge(region.pulled_in(x, tol.COARSE_STEP), target):
                continue  # There is a new plane, so the step is planned again.
            while _needs_shortening(promise=length * gain, fall=value - trial.value):
                length *= _SHORTENING
                trial = region.try_point(x + length * step)
            if trial.value < value:
                new_gradient = region.gradient(trial.x, hessian)
                update(hessian, trial.x - x, new_gradient - gradient)
                x = trial.x
                value = trial.value
                gradient = new_gradient
                continue

        # No step gains anything. That is the end, unless a plane is in the way where there is no edge.
        if not planes.forget_false_edges(x, multipliers):
            return EdgeOptimum(x, value, max(gain, 0), planes.edge_forces(multipliers))
    return EdgeOptimum(x, value, np.inf, no_forces)


def _needs_shortening(promise: float, fall: float) -> bool:
    """Tell whether a step that promised enough to matter has given less than Armijo's share of that."""
    return promise > max(_PRECISION.tolerance, fall / tol.QUASI_NEWTON_DECREASE)


def whitened_about(coords: Coordinates, optimum: EdgeOptimum, hessian: Array) -> tuple[Coordinates, Array]:
    """Give coordinates about an optimum at an edge in which the Hessian is nearly the identity, and that Hessian.

    The slope across each edge counts as curvature, so that a unit inwards raises the objective by about 1.
    """
    stiffened = hessian + optimum.forces.T @ optimum.forces
    return coords.moved(optimum.x).whitened(stiffened)
