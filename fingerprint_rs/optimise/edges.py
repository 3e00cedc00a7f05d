"""Optima against a wall: the edge of the region where the objective is finite, as at the end of a density's support.

A wall is known only by trial. Where a step meets one, bisection finds it and its slope, and from then on that plane
constrains the quasi-Newton steps.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..core.arrays import Array
from .coordinates import Chart
from .objective import Objective
from .quasi_newton import Precision, gradient_at, updated

_PRECISION = Precision(1e-5, central=False, tolerance=1e-7)
_SHARP = 1e-10  # How nearly a wall is located. A unit is about one standard error.
_TILT = 1e-5  # The distance between the parallel rays that measure its slope.
_STEEP = 20.0  # A slope beside a wall that may be that of a pole.


@dataclass(frozen=True)
class Slide:
    x: Array
    value: float
    remaining: float
    """Twice what the next step would gain. Infinite if the search gave up."""
    forces: Array
    """A row for each wall that holds the point back: its normal, times the objective's slope across it."""
    unbounded: bool = False
    """The objective falls without limit towards a wall."""


def is_walled(objective: Objective, chart: Chart, x: Array) -> bool:
    """Whether the objective is undefined right beside `x`, within the bounds."""
    probes = np.clip(x + np.kron([[2e-3], [-2e-3]], np.eye(len(x))), *chart.box)
    return any(chart.value(objective, probe) == np.inf for probe in probes)


def is_pole(objective: Objective, chart: Chart, value: float) -> bool:
    """At the centre. A search that has slid into one may have shrunk its chart to a few rounding errors."""
    moves = np.diag(np.maximum(1 / np.linalg.norm(chart.inverse, axis=0), 1e9 * np.spacing(np.abs(chart.centre))))
    rays = [partial(_along, objective, chart.centre, move) for move in (*moves, *-moves)]
    return any(value + 1e-3 < ray(1e-5) < np.inf and _falls_without_limit(ray) for ray in rays)


def _along(objective: Objective, theta: Array, move: Array, share: float) -> float:
    return objective(theta + share * move)


def _falls_without_limit(value: Callable[[float], float]) -> bool:
    """Towards a logarithmic pole the objective falls by as much over each decade of the distance."""
    far, near, nearest = map(value, (1e-3, 1e-5, 1e-7))
    return bool(far < np.inf and far - near > 1e-3 and near - nearest > max(1e-3, 0.3 * (far - near)))


def interior(objective: Objective, chart: Chart) -> Chart:
    """A chart near this one's centre with room on all sides, in which a unit along an axis changes the value by 1."""
    theta, lengths = chart.centre.copy(), 1 / np.linalg.norm(chart.inverse, axis=0)
    for _ in range(3):  # In a corner, one axis has no room until another has moved.
        for j, axis in enumerate(np.eye(len(theta))):
            value = objective(theta)
            behind, ahead = (_extent(objective, theta, value, sign * lengths[j] * axis) for sign in (-1, 1))
            shift = lengths[j] * (ahead - behind) / 3 * axis
            if 4 * min(ahead, behind) < max(ahead, behind) and objective(theta + shift) < np.inf:
                theta += shift
            lengths[j] *= (ahead + behind) / 2 or 1
    return Chart(theta, np.diag(lengths), chart.bounds, np.ones(len(theta), dtype=bool))


def _extent(objective: Objective, theta: Array, value: float, move: Array) -> float:
    """About the largest multiple of `move` over which the objective stays within 1 of `value`."""

    def stays(multiple: float) -> bool:
        return abs(objective(theta + multiple * move) - value) <= 1

    if not stays(1):
        return next((multiple for multiple in 0.25 ** np.arange(1, 16) if stays(multiple)), 0.0)
    return next((multiple for multiple in 2.0 ** np.arange(60) if not stays(2 * multiple)), 1.0)


class _Walls:
    """The planes `normals @ x <= limits`: first the bounds, then those that were met."""

    def __init__(self, objective: Objective, chart: Chart, inner: Array) -> None:
        self.objective, self.chart, self.inner = objective, chart, inner
        sides, finite = chart.basis / chart.spread[:, None], np.isfinite(chart.bounds).ravel()
        self.normals = np.vstack([-sides, sides])[finite]
        self.limits = ((chart.bounds - chart.centre) / chart.spread * [[-1], [1]]).ravel()[finite]
        self.n_bounds = len(self.limits)

    def value(self, x: Array) -> float:
        return self.chart.value(self.objective, x)

    def pulled(self, x: Array, share: float) -> Array:
        """The region is taken to be convex, so the way to the inner point leads away from every wall."""
        return x + share * (self.inner - x)

    def gradient(self, x: Array, hessian: Array) -> Array:
        near = self.pulled(x, 1e-4)
        with np.errstate(invalid="ignore"):
            return gradient_at(self.objective, self.chart, near, self.value(near), hessian, _PRECISION)

    def reach(self, x: Array) -> tuple[Array, float]:
        """`x` and its value, or a point a hair inside it if the planes' rounding has put it outside."""
        for share in (0, 1e-9, 1e-7, 1e-5):
            if (value := self.value(point := self.pulled(x, share))) < np.inf:
                break
        return point, value

    def is_pole(self, x: Array) -> bool:
        return _falls_without_limit(lambda share: self.value(self.pulled(x, share)))

    def learn(self, origin: Array, outside: Array) -> bool:
        """Add the wall between two points. False if it could not be measured."""
        length = float(np.linalg.norm(outside - origin))
        ray = (outside - origin) / length
        distance = self._crossing(origin, ray, 0, length)
        # Most walls involve few parameters, and two calls show that one is not involved.
        scales = np.linalg.norm(self.chart.inverse, axis=0)
        axes, slopes = (self.chart.inverse / scales).T, np.zeros(len(ray))
        tilted = [j for j, axis in enumerate(axes) if not self._spans(origin + _TILT * axis, ray, distance, 3 * _SHARP)]
        along = self.chart.basis @ ray * scales
        last = max(tilted or range(len(ray)), key=lambda j: abs(along[j]))
        for j in set(tilted) - {last}:
            moved = origin + _TILT * axes[j]
            width = next((w for w in _TILT * 10.0 ** np.arange(1, 6) if self._spans(moved, ray, distance, w)), None)
            if width is None:
                return False
            slopes[j] = (distance - self._crossing(moved, ray, max(distance - width, 0), distance + width)) / _TILT
        if not along[last]:
            return False
        slopes[last] = (1 - slopes @ along) / along[last]
        normal = slopes * scales @ self.chart.basis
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
        """Drop the planes that hold `x` back although a curved wall has left them. True if there was one."""
        held = [i for i in np.flatnonzero(forces > 0) if i >= self.n_bounds]
        false = [i for i in held if self.value(x + 1e-4 * self.normals[i]) < np.inf]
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
            forces[held], meets = solved[k:], rates > 1e-12
            room = np.where(meets, np.maximum(self.limits - normals @ (x + step), 0) / np.where(meets, rates, 1), 1)
            step += room.min(initial=1) * move
            if room.min(initial=1) < 1:
                held.append(int(room.argmin()))
            elif forces.min(initial=0) < 0:
                held.remove(int(forces.argmin()))
            else:
                break
        return step, forces


def slide(objective: Objective, chart: Chart, inner: Array, x: Array, value: float, hessian: Array) -> Slide:
    """Minimise from `x`, along any walls. `inner` is a point well clear of them."""
    walls, reach, none = _Walls(objective, chart, inner), 3.0, np.empty((0, len(x)))
    gradient = walls.gradient(x, hessian)
    for _ in range(100 + 20 * len(x)):
        if not np.isfinite(gradient).all():
            break
        if np.linalg.norm(gradient) > _STEEP and walls.is_pole(x):
            return Slide(x, value, np.inf, none, unbounded=True)
        step, forces = walls.step(x, gradient, hessian)
        gain, trial, found = float(-gradient @ step), x, value
        if gain > _PRECISION.tolerance:
            length = min(1.0, reach / float(np.linalg.norm(step)))
            reach *= 1 if length == 1 else 2
            trial, found = walls.reach(x + length * step)
            if found == np.inf and walls.learn(walls.pulled(x, 1e-2), x + length * step):
                continue
            while not found < value - 1e-4 * length * gain and length * gain > _PRECISION.tolerance:
                length *= 0.3
                trial, found = walls.reach(x + length * step)
        if not found < value:
            if walls.forget_false(x, forces):
                continue
            met = np.flatnonzero(forces[walls.n_bounds :] > 0) + walls.n_bounds
            return Slide(x, value, max(gain, 0), forces[met, None] * walls.normals[met])
        move, previous, x, value = trial - x, gradient, trial, found
        gradient = walls.gradient(x, hessian)
        hessian = updated(hessian, move, gradient - previous)
    return Slide(x, value, np.inf, none)


def about_edge(chart: Chart, found: Slide, hessian: Array) -> tuple[Chart, Array]:
    """As `Chart.whitened`, about an optimum on a wall. A unit away from the wall raises the objective by about 1."""
    return replace(chart, centre=chart.theta(found.x)).whitened(hessian + found.forces.T @ found.forces)
