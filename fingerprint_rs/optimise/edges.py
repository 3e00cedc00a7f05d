"""Optima against an edge of the region where the objective is finite, as at the end of a density's support.

An edge is known only by trial. Where a step meets one, bisection finds it and its slope, and from then on that plane
constrains the quasi-Newton steps.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..core import Array, tolerances as tol
from .coordinates import Coordinates
from .differences import QUICK, both_ways
from .objective import Objective
from .quasi_newton import update

_PRECISION = replace(QUICK, step=tol.FINEST_STEP)
_SHARP = 1e-10  # In standard errors: how nearly an edge is located. Parallel rays then measure its slope.
_WIDTHS = tol.FINEST_STEP * 10.0 ** np.arange(1, 6)
_STEEP = 20.0  # A slope beside an edge that may be that of a pole.


@dataclass(frozen=True)
class EdgeOptimum:
    x: Array
    value: float
    remaining: float
    """Twice what the next step would gain. Infinite if the search gave up."""
    forces: Array
    """A row for each edge that holds the point back: its normal, times the objective's slope across it."""
    unbounded: bool = False
    """The objective falls without limit towards an edge."""


def is_at_edge(objective: Objective, coords: Coordinates, x: Array) -> bool:
    """Whether the objective is undefined right beside `x`, within the bounds."""
    probes = np.clip(x + 2 * tol.FINE_STEP * both_ways(len(x)), *coords.box)
    return any(coords.value(objective, probe) == np.inf for probe in probes)


def is_pole(objective: Objective, coords: Coordinates, value: float) -> bool:
    """At the centre. A search that has run into one may have shrunk its coordinates to a few rounding errors."""
    theta = coords.centre
    for move in both_ways(len(theta)) * np.maximum(coords.conditional_spread, 1e9 * np.spacing(np.abs(theta))):
        rises = value + tol.CLEAR_CHANGE < objective(theta + tol.FINEST_STEP * move) < np.inf
        if rises and _falls_without_limit(objective, theta, move):
            return True
    return False


def _falls_without_limit(value: Callable[[Array], float], point: Array, move: Array) -> bool:
    """Towards a logarithmic pole the objective falls by as much over each decade of the distance."""
    far, near, nearest = (value(point + tol.FINE_STEP / share * move) for share in (1, 100, 10_000))
    return bool(tol.CLEAR_CHANGE < far - near < np.inf and near - nearest > max(tol.CLEAR_CHANGE, 0.3 * (far - near)))


def interior(objective: Objective, coords: Coordinates) -> Coordinates:
    """Coordinates nearby with room on all sides, in which a unit along an axis changes the value by 1."""
    theta, lengths = coords.centre.copy(), coords.conditional_spread.copy()
    for _ in range(3):  # In a corner, one axis has no room until another has moved.
        for j, axis in enumerate(np.eye(len(theta))):
            value = objective(theta)
            behind, ahead = (_extent(objective, theta, value, sign * lengths[j] * axis) for sign in (-1, 1))
            shift = lengths[j] * (ahead - behind) / 3 * axis
            if 4 * min(ahead, behind) < max(ahead, behind) and objective(theta + shift) < np.inf:
                theta += shift
            lengths[j] *= (ahead + behind) / 2 or 1
    return Coordinates(theta, np.diag(lengths), coords.bounds, np.ones(len(theta), dtype=bool))


def _extent(objective: Objective, theta: Array, value: float, move: Array) -> float:
    """About the largest multiple of `move` over which the objective stays within 1 of `value`."""

    def stays(multiple: float) -> bool:
        return abs(objective(theta + multiple * move) - value) <= 1

    if not stays(1):
        return next((multiple for multiple in 0.25 ** np.arange(1, 16) if stays(multiple)), 0.0)
    return next((multiple for multiple in 2.0 ** np.arange(60) if not stays(2 * multiple)), 1.0)


class _Edges:
    """The planes `normals @ x <= limits`: first the bounds, then those that were met."""

    def __init__(self, objective: Objective, coords: Coordinates, inner: Array) -> None:
        self.objective, self.coords, self.inner = objective, coords, inner
        sides, finite = coords.basis / coords.spread[:, None], np.isfinite(coords.bounds).ravel()
        self.normals = np.vstack([-sides, sides])[finite]
        self.limits = ((coords.bounds - coords.centre) / coords.spread * [[-1], [1]]).ravel()[finite]
        self.n_bounds = len(self.limits)

    def value(self, x: Array) -> float:
        return self.coords.value(self.objective, x)

    def pulled(self, x: Array, share: float) -> Array:
        """The region is taken to be convex, so the way to the inner point leads away from every edge."""
        return x + share * (self.inner - x)

    def gradient(self, x: Array, hessian: Array) -> Array:
        near = self.pulled(x, tol.GRADIENT_STEP)
        return self.coords.gradient(self.objective, near, self.value(near), hessian, _PRECISION)

    def reach(self, x: Array) -> tuple[Array, float]:
        """`x` and its value, or a point a hair inside it if the planes' rounding has put it outside."""
        for share in tol.TOUCHING * np.array([0, 1, 100, 10_000]):
            if (value := self.value(point := self.pulled(x, share))) < np.inf:
                break
        return point, value

    def learn(self, origin: Array, outside: Array) -> bool:
        """Add the edge between two points. False if it could not be measured."""
        length = float(np.linalg.norm(outside - origin))
        ray = (outside - origin) / length
        distance = self._crossing(origin, ray, 0, length)
        # Most edges involve few parameters, and two calls show that one is not involved.
        axes, scales, slopes = self.coords.own_axes, 1 / self.coords.conditional_spread, np.zeros(len(ray))
        beside = origin + tol.FINEST_STEP * axes
        tilted = [j for j, moved in enumerate(beside) if not self._spans(moved, ray, distance, 3 * _SHARP)]
        along = self.coords.basis @ ray * scales
        last = max(tilted or range(len(ray)), key=lambda j: abs(along[j]))
        for j in set(tilted) - {last}:
            width = next((w for w in _WIDTHS if self._spans(beside[j], ray, distance, w)), None)
            if width is None:
                return False
            crossing = self._crossing(beside[j], ray, max(distance - width, 0), distance + width)
            slopes[j] = (distance - crossing) / tol.FINEST_STEP
        if not along[last]:
            return False
        slopes[last] = (1 - slopes @ along) / along[last]
        normal = slopes * scales @ self.coords.basis
        normal /= np.linalg.norm(normal)
        self.normals = np.vstack([self.normals, normal])
        self.limits = np.append(self.limits, normal @ (origin + distance * ray))
        return True

    def _spans(self, origin: Array, ray: Array, distance: float, width: float) -> bool:
        inside, outside = origin + max(distance - width, 0) * ray, origin + (distance + width) * ray
        return self.value(inside) < np.inf and self.value(outside) == np.inf

    def _crossing(self, origin: Array, ray: Array, inside: float, outside: float) -> float:
        for _ in range(int(np.log2(max((outside - inside) / _SHARP, 1))) + 1):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if self.value(origin + middle * ray) < np.inf else (inside, middle)
        return inside

    def forget_false(self, x: Array, forces: Array) -> bool:
        """Drop the planes that hold `x` back although a curved edge has left them. True if there was one."""
        held = [i for i in np.flatnonzero(forces > 0) if i >= self.n_bounds]
        false = [i for i in held if self.value(x + tol.GRADIENT_STEP * self.normals[i]) < np.inf]
        self.normals, self.limits = np.delete(self.normals, false, axis=0), np.delete(self.limits, false)
        return bool(false)

    def step(self, x: Array, gradient: Array, hessian: Array) -> tuple[Array, Array]:
        """The minimum of the quadratic model within the planes, by an active set; and each plane's multiplier."""
        k, normals, held = len(x), self.normals, list[int]()
        step, forces = np.zeros(k), np.zeros(len(normals))
        for _ in range(5 * (k + len(normals))):
            system = np.block([[hessian, normals[held].T], [normals[held], np.zeros((len(held), len(held)))]])
            solved = np.linalg.lstsq(system, np.append(-gradient - hessian @ step, np.zeros(len(held))), rcond=None)[0]
            move, rates = solved[:k], normals @ solved[:k]
            rates[held], forces[:] = 0, 0
            forces[held], meets = solved[k:], rates > tol.NO_SPREAD
            room = np.where(meets, np.maximum(self.limits - normals @ (x + step), 0) / np.where(meets, rates, 1), 1)
            step += room.min(initial=1) * move
            if room.min(initial=1) < 1:
                held.append(int(room.argmin()))
            elif forces.min(initial=0) < 0:
                held.remove(int(forces.argmin()))
            else:
                break
        return step, forces


def minimise_along(
    objective: Objective, coords: Coordinates, inner: Array, x: Array, value: float, hessian: Array
) -> EdgeOptimum:
    """Minimise from `x`, along any edges. `inner` is a point well clear of them."""
    edges, reach, none = _Edges(objective, coords, inner), 3.0, np.empty((0, len(x)))
    gradient, hessian = edges.gradient(x, hessian), hessian.copy()
    for _ in range(100 + 20 * len(x)):
        if not np.isfinite(gradient).all():
            break
        if np.linalg.norm(gradient) > _STEEP and _falls_without_limit(edges.value, x, inner - x):
            return EdgeOptimum(x, value, np.inf, none, unbounded=True)
        step, forces = edges.step(x, gradient, hessian)
        gain, trial, found = float(-gradient @ step), x, value
        if gain > _PRECISION.tolerance:
            length = min(1.0, reach / float(np.linalg.norm(step)))
            reach *= 1 if length == 1 else 2
            trial, found = edges.reach(x + length * step)
            if found == np.inf and edges.learn(edges.pulled(x, tol.COARSE_STEP), x + length * step):
                continue
            while length * gain > max(_PRECISION.tolerance, (value - found) / tol.QUASI_NEWTON_DECREASE):
                length *= 0.3
                trial, found = edges.reach(x + length * step)
        if not found < value:
            if edges.forget_false(x, forces):
                continue
            met = np.flatnonzero(forces[edges.n_bounds :] > 0) + edges.n_bounds
            return EdgeOptimum(x, value, max(gain, 0), forces[met, None] * edges.normals[met])
        move, previous, x, value = trial - x, gradient, trial, found
        gradient = edges.gradient(x, hessian)
        update(hessian, move, gradient - previous)
    return EdgeOptimum(x, value, np.inf, none)


def about_edge(coords: Coordinates, found: EdgeOptimum, hessian: Array) -> tuple[Coordinates, Array]:
    """As `Coordinates.whitened`, about an optimum on an edge. A unit inwards raises the objective by about 1."""
    return coords.moved(found.x).whitened(hessian + found.forces.T @ found.forces)
