"""Coordinates in which an objective is about a unit bowl, so that one step size and one tolerance suit any model.

`theta` is always a vector of the parameters, and `x` the same point in the coordinates. A *unit bowl* is |x|² / 2. If
the objective is a negative log-likelihood, a unit of x is then about one standard error. To *whiten* is to change to
coordinates in which a given Hessian is the identity. The *box* is the bounds in x, and k is the number of parameters.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core import Array, Indices, Mask, dense, tolerances as tol
from . import differences
from .differences import CURVATURE_STEP, Precision
from .objective import LOWER, UPPER, Objective

_NEAR_BOUND = 20.0  # A search may meet a bound that is within this many standard errors.
_LEAST_EIGENVALUE = 1e-6  # A direction with less curvature is whitened as if it had this much.
_FIRST_SHARE = 0.1  # The first guess at a parameter's standard error is this share of its size.
_GRADIENT_STEP_RATIO = 10  # Differences of an analytic gradient keep more digits, so their step is this much shorter.

_STEPS_IN_BOX = 5  # A calibration leaves room for this many steps across the box.
_NEAR_TARGET = 4  # A second difference will do if it is within this factor of its target.
_BACKING_OFF = 1.5  # Once a step has been too long, no later one is more than its length over this.
_MOST_RESCALINGS = 30  # A calibration rescales each coordinate at most this many times.
_MOST_STRETCH = 1e8  # The largest factor by which a calibration lengthens a coordinate.
_LEAST_FACTOR = 0.03  # One rescaling leaves a coordinate at least this share of its length.
_STEEP_CHANGE = 10  # A step that changes the objective by about this much is long enough, whatever the curvature.
_MOST_STEEPNESS = 1e6  # A change counts as at most this many steep ones, so that its square is finite.


class Differences(NamedTuple):
    """How an objective changes over one move. Neither number is divided by the move's length."""

    second: float
    """The second difference."""
    first_size: float
    """The absolute value of the first difference."""


@dataclass(frozen=True)
class Coordinates:
    """The linear change of parameters theta = centre + basis @ x."""

    centre: Array
    basis: Array
    bounds: Array
    """The bounds on theta, as (lower, upper) x parameters."""
    aligned: Mask
    """The parameters that depend on their own coordinate alone, so that their bounds are a box in x."""

    @classmethod
    def along_axes(cls, centre: Array, bounds: Array) -> "Coordinates":
        """Make a first guess, in which a unit is a tenth of each parameter's size. `calibrated` corrects it."""
        lengths = np.where(centre == 0, tol.NEGLIGIBLE, _FIRST_SHARE * np.abs(centre))
        return cls(centre, np.diag(lengths), bounds, aligned=np.ones(len(centre), bool))

    @property
    def origin(self) -> Array:
        """The centre in the coordinates, which is a vector of zeros."""
        return np.zeros(len(self.centre))

    @cached_property
    def box(self) -> Array:
        """The bounds in x, as (lower, upper) x coordinates. They are infinite for a parameter that is not aligned."""
        box = np.empty(self.bounds.shape)
        box[LOWER] = -np.inf
        box[UPPER] = np.inf
        np.divide(self.bounds - self.centre, np.diag(self.basis), out=box, where=self.aligned)
        return box

    @property
    def box_widths(self) -> Array:
        """The distance between the two sides of the box, along each coordinate."""
        return self.box[UPPER] - self.box[LOWER]

    @cached_property
    def inverse(self) -> Array:
        """The inverse of the basis. Its rows are first brought to one length, as the parameters' sizes may differ."""
        return dense(np.linalg.inv(self.basis / self.spread[:, None]) / self.spread)

    @cached_property
    def spread(self) -> Array:
        """Each parameter's approximate standard error."""
        return np.linalg.norm(self.basis, axis=1)

    @cached_property
    def conditional_spread(self) -> Array:
        """The approximate standard error that each parameter would have if the others were known."""
        return 1 / np.linalg.norm(self.inverse, axis=0)

    @cached_property
    def parameter_axes(self) -> Array:
        """A row for each parameter: the move of unit length in x that changes that parameter alone."""
        return (self.inverse * self.conditional_spread).T

    @cached_property
    def _has_bounds(self) -> bool:
        return bool(np.isfinite(self.bounds).any())

    def theta(self, x: Array) -> Array:
        """Give the parameters at `x`, or at each of its rows. A point on the box is exactly on its bound."""
        return self.snapped(self.centre + x @ self.basis.T, tol.TOUCHING)

    def snapped(self, theta: Array, distance: float) -> Array:
        """Put each parameter that is within `distance` standard errors of a bound on that bound."""
        if not self._has_bounds:
            return theta
        for bound in self.bounds:
            theta = np.where(np.abs(theta - bound) <= distance * self.spread, bound, theta)
        return theta

    def x(self, theta: Array) -> Array:
        """Give the coordinates of some parameters, clipped to the box."""
        return self.clipped(self.inverse @ (theta - self.centre))

    def clipped(self, x: Array) -> Array:
        """Give the point of the box that is nearest to `x`."""
        return np.clip(x, self.box[LOWER], self.box[UPPER])

    def inside(self, x: Array, room: float) -> Array:
        """Give the point nearest to `x` that has `room` on each side within the box, or as much as there is."""
        spare = np.minimum(room, self.box_widths / 2)
        return np.clip(x, self.box[LOWER] + spare, self.box[UPPER] - spare)

    def at(self, theta: Array) -> "Coordinates":
        """Give the same axes, centred on these parameters."""
        return replace(self, centre=theta)

    def moved(self, x: Array) -> "Coordinates":
        """Give the same axes, centred on the point `x`."""
        return self.at(self.theta(x))

    def value(self, objective: Objective, x: Array) -> float:
        """Call the objective at the point `x`."""
        return objective(self.theta(x))

    def first_finite(self, objective: Objective, points: Iterable[Array]) -> Array | None:
        """Give the first of some points x at which the objective is finite, or None if it is finite at none."""
        for x in points:
            if self.value(objective, x) < np.inf:
                return x
        return None

    def differences_over(self, objective: Objective, value: float, move: Array) -> Differences:
        """Take differences about the centre, where the objective has this `value`.

        They are one-sided if the objective is undefined on one side, and infinite if it is on both.
        """
        ahead = self.value(objective, move)
        behind = self.value(objective, -move)
        if np.isinf(ahead) and np.isinf(behind):
            return Differences(np.inf, np.inf)
        if np.isinf(ahead) or np.isinf(behind):
            finite_move = move if np.isinf(behind) else -move
            near = min(ahead, behind)
            far = self.value(objective, 2 * finite_move)
            return Differences(far - 2 * near + value, abs(near - value))
        return Differences(ahead + behind - 2 * value, abs(ahead - behind) / 2)

    def curvatures(self, objective: Objective, value: float, step: float) -> Array:
        """Measure the second derivative along each coordinate at the centre, where the objective has this `value`."""
        moves = step * np.eye(len(self.centre))
        second_differences = [self.differences_over(objective, value, move).second for move in moves]
        return np.array(second_differences) / step**2

    def gradient(self, objective: Objective, x: Array, value: float, hessian: Array, precision: Precision) -> Array:
        """Give the gradient in x at a point where the objective has this `value`, and about this `hessian`.

        It is analytic if the objective has one there, and otherwise comes from differences.
        """
        analytic = objective.gradient(self.theta(x))
        if analytic is not None:
            return analytic @ self.basis

        def value_at(points: Indices, axes: Indices, step: float) -> Array:
            """Give the objective a step along each of these axes. All of the `points` stand for `x`."""
            moves = step * np.eye(len(x))[axes]
            return np.array([self.value(objective, x + move) for move in moves])

        # This is a batch of one point.
        (gradient,) = differences.gradients(value_at, np.array([value]), hessian.diagonal()[None], precision)
        return gradient

    def hessian(self, objective: Objective, x: Array, step: float = CURVATURE_STEP) -> Array:
        """Measure the Hessian at `x`, or as near to it as the box allows. It is not finite where the objective is not.

        Differences of the analytic gradient are tried first, over a tenth of the step.
        """
        k = len(x)
        point = self.inside(x, step)

        def gradient_after(move: Array) -> Array:
            """Give the analytic gradient after a move, or NaN if there is none."""
            analytic = objective.gradient(self.theta(point + move))
            return np.full(k, np.nan) if analytic is None else analytic @ self.basis

        def gradients_after(moves: Array) -> Array:
            return np.array([gradient_after(move) for move in moves])

        def value_after(move: Array) -> float:
            return self.value(objective, point + move)

        from_gradients = differences.hessian_from_gradients(gradients_after, k, step / _GRADIENT_STEP_RATIO)
        if np.isfinite(from_gradients).all():
            return from_gradients
        return differences.hessian_from_values(value_after, k, step)

    def calibrated(self, objective: Objective, value: float, step: float = CURVATURE_STEP) -> "Coordinates":
        """Stretch each coordinate until a second difference over `step` is about that of a unit bowl.

        `value` is the objective at the centre. The box stays at least a unit wide, and at least five steps.
        """
        longest = self.box_widths / max(1, _STEPS_IN_BOX * step)
        factors = np.empty(len(longest))
        for j, axis in enumerate(np.eye(len(longest))):
            factors[j] = self._stretch_along(objective, value, axis, step, min(longest[j], _MOST_STRETCH))
        return replace(self, basis=self.basis * factors)

    def _stretch_along(self, objective: Objective, value: float, axis: Array, step: float, largest: float) -> float:
        """Find the factor by which `calibrated` stretches one axis. It is at most `largest`."""
        # A second difference must also stand clear of the rounding error of a large value.
        target = max(step**2, tol.CANCELLED * abs(value))
        steep_change = _STEEP_CHANGE + tol.CLEAR_CHANGE * abs(value)
        factor = min(1.0, largest)
        for _ in range(_MOST_RESCALINGS):
            change = self.differences_over(objective, value, axis * (step * factor))
            # On a straight slope there is no curvature to go by, so the slope sets a floor to what is measured.
            steepness = min(change.first_size / steep_change, _MOST_STEEPNESS)
            floor = target * max(steepness, tol.NEGLIGIBLE) ** 2
            measured = max(abs(change.second), floor)
            if measured > _NEAR_TARGET * target:
                largest = factor / _BACKING_OFF
            elif measured > target / _NEAR_TARGET or factor >= largest:
                break
            # A second difference grows as the square of its step.
            rescaling = max(np.sqrt(target / measured), _LEAST_FACTOR)
            factor = min(factor * rescaling, largest)
        return factor

    def covariance_root(self, hessian: Array, least_eigenvalue: float) -> Array:
        """Give a matrix R for which R R' is the parameters' covariance, if `hessian` is the curvature in x.

        The Hessian's eigenvalues count by their size, and as no less than `least_eigenvalue`.
        """
        eigenvalues, eigenvectors = np.linalg.eigh(hessian)
        curvatures = np.maximum(np.abs(eigenvalues), least_eigenvalue)
        return self.basis @ eigenvectors / np.sqrt(curvatures)

    def whitened(self, hessian: Array) -> tuple["Coordinates", Array]:
        """Give the coordinates in which `hessian`, made positive definite, is nearest to I; and what it becomes there.

        It would be I exactly, but for the bounds. A parameter that is near one is aligned, and its box is made at least
        a unit wide, so that differences fit inside it.
        """
        root = self.covariance_root(hessian, _LEAST_EIGENVALUE)
        spread = np.linalg.norm(root, axis=1)
        is_near_bound = np.abs(self.bounds - self.centre) < _NEAR_BOUND * spread
        aligned = is_near_bound.any(axis=0)
        standardised_basis, new_hessian = _aligned_axes(root / spread[:, None], aligned)
        basis = spread[:, None] * standardised_basis

        widths = (self.bounds[UPPER] - self.bounds[LOWER]) / np.abs(np.diag(basis))
        shrinkage = np.where(aligned, np.minimum(widths, 1), 1)
        coords = Coordinates(self.centre, basis * shrinkage, self.bounds, aligned)
        return coords, new_hessian * np.outer(shrinkage, shrinkage)


def _aligned_axes(root: Array, aligned: Mask) -> tuple[Array, Array]:
    """Give a basis in which each `aligned` parameter depends on its own coordinate alone, and the Hessian in it.

    The parameters are in their standard errors, and root @ root.T is their correlation. Let L be a lower triangular
    factor of that, with the m aligned parameters first, so that they use only its first m columns. The basis is L M,
    where M inverts L's leading m x m block and has columns of unit length. The Hessian is then M' M.
    """
    k = len(aligned)
    m = int(aligned.sum())
    order = np.argsort(~aligned, kind="stable")
    upper = np.asarray(np.linalg.qr(root[order].T, mode="r"))  # If root' = QR, the correlation is R'R.
    lower = upper.T
    mixing = np.eye(k)
    mixing[:m, :m] = np.linalg.inv(lower[:m, :m])
    mixing /= np.linalg.norm(mixing, axis=0)
    basis = lower @ mixing
    for j in range(m):  # Off the diagonal, these rows hold only rounding errors.
        basis[j, :j] = 0.0
        basis[j, j + 1 :] = 0.0
    hessian = mixing.T @ mixing
    places = np.argsort(order)
    original_order = np.ix_(places, places)
    return basis[original_order], hessian[original_order]


def positive_definite(hessian: Array, floor: float) -> Array:
    """Replace each eigenvalue of a symmetric matrix by its absolute value, or by `floor` if that is more."""
    eigenvalues, eigenvectors = np.linalg.eigh(hessian)
    curvatures = np.maximum(np.abs(eigenvalues), floor)
    return (eigenvectors * curvatures) @ eigenvectors.T
