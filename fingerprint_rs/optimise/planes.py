"""The planes that confine a search along the edges of the region where its objective is finite.

An *edge*, unlike a declared bound, is known only by trial. Where a step meets one, bisection finds it and its slope,
and from then on that plane constrains the steps. Points x are in coordinates whose unit is about one standard error.
"""

import numpy as np

from ..core import Array, tolerances as tol
from .coordinates import Coordinates
from .objective import Objective

_SHARP = 1e-10  # An edge is located to within this many standard errors. Parallel rays then measure its slope.
# A parallel ray's crossing is sought in brackets with these half-widths, narrowest first.
_BRACKETS = tol.FINEST_STEP * 10.0 ** np.arange(1, 6)
_UNMOVED = 3 * _SHARP  # A parallel ray that crosses within this of the first has met the edge no sooner and no later.
_CHANGES_PER_DIMENSION = 5  # The active set changes at most this often, for each coordinate and each plane.


class Planes:
    """The constraints `normals @ x <= limits`: first the finite bounds, and then the edges that have been met.

    Each normal has unit length and points outwards.
    """

    def __init__(self, objective: Objective, coords: Coordinates) -> None:
        self._objective = objective
        self._coords = coords
        is_finite = np.isfinite(coords.bounds).ravel()
        upward_normals = coords.basis / coords.spread[:, None]
        lower, upper = (coords.bounds - coords.centre) / coords.spread
        self._normals = np.vstack([-upward_normals, upward_normals])[is_finite]
        self._limits = np.concatenate([-lower, upper])[is_finite]
        self._n_bounds = len(self._limits)

    def constrained_step(self, x: Array, gradient: Array, hessian: Array) -> tuple[Array, Array]:
        """Give the step from `x` to the quadratic model's minimum within the planes, and each plane's multiplier.

        It is an active-set method: each move keeps to the *active* planes, and a plane that it runs into becomes
        active. A Lagrange multiplier is positive for a plane that holds the step back.
        """
        k = len(x)
        n_planes = len(self._limits)
        active: list[int] = []
        step = np.zeros(k)
        for _ in range(_CHANGES_PER_DIMENSION * (k + n_planes)):
            downhill = -gradient - hessian @ step
            move, active_multipliers = _minimise_on_planes(downhill, hessian, self._normals[active])
            multipliers = np.zeros(n_planes)
            multipliers[active] = active_multipliers

            shares = self._shares_that_fit(x + step, move, active)
            share = shares.min(initial=1)
            step += share * move
            if share < 1:
                active.append(int(shares.argmin()))
            elif (multipliers < 0).any():  # The plane that pulls most is let go.
                active.remove(int(multipliers.argmin()))
            else:
                break
        return step, multipliers

    def _shares_that_fit(self, x: Array, move: Array, active: list[int]) -> Array:
        """Give, for each plane, the multiple of a move from `x` that reaches it. It is infinite if none does."""
        rates = self._normals @ move
        approached = rates > tol.NO_SPREAD
        approached[active] = False
        gaps = np.maximum(self._limits - self._normals @ x, 0)
        shares = np.full(len(gaps), np.inf)
        shares[approached] = gaps[approached] / rates[approached]
        return shares

    def edge_forces(self, multipliers: Array) -> Array:
        """Give a row for each edge that holds a point back: its normal times its multiplier. Bounds are left out."""
        holding = self._holding_edges(multipliers)
        return multipliers[holding, None] * self._normals[holding]

    def forget_false_edges(self, x: Array, multipliers: Array) -> bool:
        """Drop the planes that hold `x` back although a curved edge has left them. Tell whether there were any."""
        false_edges = []
        for plane in self._holding_edges(multipliers):
            just_beyond = x + tol.GRADIENT_STEP * self._normals[plane]
            if self._is_inside(just_beyond):
                false_edges.append(plane)
        self._normals = np.delete(self._normals, false_edges, axis=0)
        self._limits = np.delete(self._limits, false_edges)
        return len(false_edges) > 0

    def _holding_edges(self, multipliers: Array) -> list[int]:
        return [plane for plane in range(self._n_bounds, len(multipliers)) if multipliers[plane] > 0]

    def add_edge(self, inside: Array, outside: Array) -> bool:
        """Add the edge between a point where the objective is finite and one where it is not.

        Tell whether it could be measured. If not, nothing is added.
        """
        length = float(np.linalg.norm(outside - inside))
        ray = (outside - inside) / length
        distance = self._crossing(inside, ray, 0, length)
        normal = self._normal(inside, ray, distance)
        if normal is None:
            return False
        self._normals = np.vstack([self._normals, normal])
        self._limits = np.append(self._limits, normal @ (inside + distance * ray))
        return True

    def _normal(self, start: Array, ray: Array, distance: float) -> Array | None:
        """Measure the normal of the edge that lies this `distance` along a ray. Give None if that cannot be done.

        The ray is shifted a little in one parameter at a time. How much sooner it then meets the edge is the edge's
        slope in that parameter, where each is measured in the standard error that it has if the others are known.
        """
        coords = self._coords
        k = len(ray)
        scales = 1 / coords.conditional_spread
        ray_by_parameter = coords.basis @ ray * scales
        shifted_starts = start + tol.FINEST_STEP * coords.parameter_axes
        # Most edges involve few parameters, and two calls show that one is not involved.
        involved = [j for j in range(k) if not self._crosses_near(shifted_starts[j], ray, distance, _UNMOVED)]

        # The slope along the ray itself is 1. So one parameter's follows from the others', and need not be measured.
        candidates = involved if involved else list(range(k))
        deduced = max(candidates, key=lambda j: abs(ray_by_parameter[j]))
        slopes = np.zeros(k)
        for j in set(involved) - {deduced}:
            crossing = self._crossing_near(shifted_starts[j], ray, distance)
            if crossing is None:
                return None
            slopes[j] = (distance - crossing) / tol.FINEST_STEP
        if ray_by_parameter[deduced] == 0:
            return None
        slopes[deduced] = (1 - slopes @ ray_by_parameter) / ray_by_parameter[deduced]
        normal = (slopes * scales) @ coords.basis
        return normal / np.linalg.norm(normal)

    def _crossing_near(self, start: Array, ray: Array, distance: float) -> float | None:
        """Find how far along a ray the edge is, knowing that it is near `distance`. Give None if it is not."""
        for width in _BRACKETS:
            if self._crosses_near(start, ray, distance, width):
                return self._crossing(start, ray, max(distance - width, 0), distance + width)
        return None

    def _crosses_near(self, start: Array, ray: Array, distance: float, width: float) -> bool:
        """Tell whether a ray leaves the region within `width` of this `distance`."""
        before = start + max(distance - width, 0) * ray
        after = start + (distance + width) * ray
        return self._is_inside(before) and not self._is_inside(after)

    def _crossing(self, start: Array, ray: Array, inside: float, outside: float) -> float:
        """Bisect between two distances along a ray, and give the furthest at which the objective was finite."""
        narrowing = max((outside - inside) / _SHARP, 1)
        n_halvings = int(np.log2(narrowing)) + 1
        for _ in range(n_halvings):
            middle = (inside + outside) / 2
            if self._is_inside(start + middle * ray):
                inside = middle
            else:
                outside = middle
        return inside

    def _is_inside(self, x: Array) -> bool:
        return self._coords.value(self._objective, x) < np.inf


def _minimise_on_planes(downhill: Array, hessian: Array, normals: Array) -> tuple[Array, Array]:
    """Give the move d that minimises d'Hd / 2 - downhill'd with normals @ d = 0, and each normal's multiplier."""
    m, k = normals.shape
    system = np.block([[hessian, normals.T], [normals, np.zeros((m, m))]])
    right_side = np.append(downhill, np.zeros(m))
    solution, _residuals, _rank, _singular_values = np.linalg.lstsq(system, right_side, rcond=None)
    move = solution[:k]
    multipliers = solution[k:]
    return move, multipliers
