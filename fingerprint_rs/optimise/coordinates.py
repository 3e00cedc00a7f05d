"""Coordinates in which an objective is about a unit bowl, so that one step size and one tolerance suit any model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core import Array, Indices, Mask, dense, tolerances as tol
from . import differences
from .differences import CURVATURE_STEP, Precision
from .objective import Objective

_NEAR_BOUND = 20.0  # Standard errors within which a bound may be met.
_LEAST_EIGENVALUE = 1e-6


@dataclass(frozen=True)
class Coordinates:
    """theta = centre + basis @ x.

    An `aligned` parameter depends on its own coordinate alone, so its bounds are a box in x.
    """

    centre: Array
    basis: Array
    bounds: Array
    """(lower, upper) x parameters."""
    aligned: Mask

    @classmethod
    def along_axes(cls, centre: Array, bounds: Array) -> "Coordinates":
        """A first guess, which `calibrated` corrects."""
        lengths = np.where(centre == 0, tol.NEGLIGIBLE, 0.1 * np.abs(centre))
        return cls(centre, np.diag(lengths), bounds, np.ones(len(centre), bool))

    @cached_property
    def box(self) -> Array:
        """(lower, upper) x coordinates."""
        scales = np.where(self.aligned, np.diag(self.basis), 1)
        return np.where(self.aligned, (self.bounds - self.centre) / scales, [[-np.inf], [np.inf]])

    @cached_property
    def inverse(self) -> Array:
        return dense(np.linalg.inv(self.basis / self.spread[:, None]) / self.spread)

    @cached_property
    def spread(self) -> Array:
        """About each parameter's standard error."""
        return np.linalg.norm(self.basis, axis=1)

    @cached_property
    def conditional_spread(self) -> Array:
        """The same, were the other parameters known."""
        return 1 / np.linalg.norm(self.inverse, axis=0)

    @cached_property
    def own_axes(self) -> Array:
        """A row for each parameter: the unit move that changes it alone."""
        return (self.inverse * self.conditional_spread).T

    @cached_property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.bounds).any())

    def theta(self, x: Array) -> Array:
        """Rounding is undone at a bound, so that a point on the box is exactly on it."""
        return self.snapped(self.centre + x @ self.basis.T, tol.TOUCHING)

    def snapped(self, theta: Array, distance: float) -> Array:
        """With each parameter that is within `distance` standard errors of a bound put on it."""
        for bound in self.bounds if self.bounded else ():
            theta = np.where(np.abs(theta - bound) <= distance * self.spread, bound, theta)
        return theta

    def x(self, theta: Array) -> Array:
        return np.clip(self.inverse @ (theta - self.centre), *self.box)

    def value(self, objective: Objective, x: Array) -> float:
        return objective(self.theta(x))

    def inside(self, x: Array, room: float) -> Array:
        """The point nearest to `x` that has `room` on each side within the box, or as much as there is."""
        spare = np.minimum(room, (self.box[1] - self.box[0]) / 2)
        return np.clip(x, self.box[0] + spare, self.box[1] - spare)

    def at(self, theta: Array) -> "Coordinates":
        return replace(self, centre=theta)

    def moved(self, x: Array) -> "Coordinates":
        return self.at(self.theta(x))

    def second_difference(self, objective: Objective, value: float, move: Array) -> tuple[float, float]:
        """The second difference about the centre, one-sided where it must be, and the size of the first."""
        ahead, behind = self.value(objective, move), self.value(objective, -move)
        if np.isinf(ahead) and np.isinf(behind):
            return np.inf, np.inf
        if np.isinf(ahead) or np.isinf(behind):
            near, far = min(ahead, behind), self.value(objective, move * (2 if np.isinf(behind) else -2))
            return far - 2 * near + value, abs(near - value)
        return ahead + behind - 2 * value, abs(ahead - behind) / 2

    def calibrated(self, objective: Objective, value: float, step: float = CURVATURE_STEP) -> "Coordinates":
        """Stretch each coordinate until a second difference over `step` is about that of a unit bowl."""
        target = max(step**2, tol.CANCELLED * abs(value))
        longest = (self.box[1] - self.box[0]) / max(1, 5 * step)
        lengths = np.minimum(1.0, longest)
        for j, axis in enumerate(np.eye(len(lengths))):
            ceiling = min(longest[j], 1e8)
            for _ in range(30):
                second, first = self.second_difference(objective, value, axis * (step * lengths[j]))
                steepness = min(first / (10 + tol.CLEAR_CHANGE * abs(value)), 1e6)
                measure = max(abs(second), target * max(steepness, tol.NEGLIGIBLE) ** 2)
                if measure > 4 * target:
                    ceiling = lengths[j] / 1.5
                elif measure > target / 4 or lengths[j] >= ceiling:
                    break
                lengths[j] = min(lengths[j] * max(np.sqrt(target / measure), 0.03), ceiling)
        return replace(self, basis=self.basis * lengths)

    def gradient(self, objective: Objective, x: Array, value: float, hessian: Array, precision: Precision) -> Array:
        if (analytic := objective.gradient(self.theta(x))) is not None:
            return analytic @ self.basis

        def value_at(_: Indices, axes: Indices, step: float) -> Array:
            return np.array([self.value(objective, x + move) for move in step * np.eye(len(x))[axes]])

        return differences.gradients(value_at, np.array([value]), hessian.diagonal()[None], precision)[0]

    def hessian(self, objective: Objective, x: Array, step: float = CURVATURE_STEP) -> Array:
        """At `x`, or as near to it as the box allows. It is not finite where the objective is not."""
        centre, k = self.inside(x, step), len(x)

        def slopes(moves: Array) -> Array:
            analytic = (objective.gradient(self.theta(centre + move)) for move in moves)
            return np.array([np.full(k, np.nan) if each is None else each @ self.basis for each in analytic])

        if np.isfinite(found := differences.hessian(slopes, k, step / 10, is_gradient=True)).all():
            return found
        return differences.hessian(lambda move: self.value(objective, centre + move), k, step, is_gradient=False)

    def whitened(self, hessian: Array) -> tuple["Coordinates", Array]:
        """The coordinates in which `hessian`, made positive definite, is nearest to I; and what it becomes there.

        Its box is at least a unit wide, so that differences fit inside it.
        """
        values, vectors = np.linalg.eigh(hessian)
        root = self.basis @ vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_EIGENVALUE))
        spread = np.linalg.norm(root, axis=1)
        aligned = (np.abs(self.bounds - self.centre) < _NEAR_BOUND * spread).any(axis=0)
        order, m = np.argsort(~aligned, kind="stable"), int(aligned.sum())
        # root @ Q is lower triangular in that order, so the aligned parameters use only the first m coordinates.
        lower = np.asarray(np.linalg.qr((root / spread[:, None])[order].T, mode="r")).T
        mix = np.eye(len(order))
        mix[:m, :m] = np.linalg.inv(lower[:m, :m])
        mix /= np.linalg.norm(mix, axis=0)
        product = lower @ mix
        product[:m] *= np.eye(m, len(order))
        back = np.ix_(np.argsort(order), np.argsort(order))
        basis = spread[:, None] * product[back]
        shrink = np.where(aligned, np.minimum((self.bounds[1] - self.bounds[0]) / np.abs(np.diag(basis)), 1), 1)
        hessian = (mix.T @ mix)[back] * np.outer(shrink, shrink)
        return Coordinates(self.centre, basis * shrink, self.bounds, aligned), hessian


def positive_definite(hessian: Array, floor: float) -> Array:
    values, vectors = np.linalg.eigh(hessian)
    return vectors * np.maximum(np.abs(values), floor) @ vectors.T
