"""An objective's profile in one parameter: its least value over all the others."""

from dataclasses import dataclass, replace

import numpy as np

from ..core import Array, tolerances as tol
from .careful import minimise_carefully
from .coordinates import Coordinates, positive_definite
from .differences import Precision
from .objective import Objective
from .quasi_newton import descend

# Far out, a likelihood has often lost digits, so the differences are long and central.
_PRECISION = Precision(tol.COARSE_STEP, central=True, tolerance=1e-7, extrapolate=False)
_LEAST_BELIEVED = 1e-4  # A search's first Hessian has at least this curvature, so that its steps stay within reach.
_LEAST_MEASURED = 1e-12  # Stands in for a curvature of 0 in a division.


@dataclass(frozen=True)
class Bowl:
    """The original data's optimum, whose standard errors are the units of every distance here."""

    coords: Coordinates
    hessian: Array
    noise: float = 0.0
    """The standard deviation of the objective's rounding error there."""


@dataclass(frozen=True)
class ProfilePoint:
    theta: Array
    value: float
    converged: bool


class Profile:
    """It keeps coordinates for the other parameters, and adapts them as the `held` one is moved."""

    def __init__(self, objective: Objective, bowl: Bowl, held: int) -> None:
        self._objective, original = objective, bowl.coords
        self._free = free = np.arange(len(original.centre)) != held
        if free.any():
            lengths, moves = original.conditional_spread[free], original.own_axes[free]
            axes = Coordinates(original.centre[free], np.diag(lengths), original.bounds[:, free], free[free])
            self._coords, self._hessian = axes.whitened(moves @ bowl.hessian @ moves.T)
            self._first_coords = self._coords

    def lowest(self, start: Array, value: float, noise: float, stretch: float = 1.0) -> ProfilePoint:
        """Search from `start`, where the objective has the finite `value`, without moving the held parameter.

        The others' standard errors may have grown by as much as `stretch` since the last search.
        """
        if not self._free.any():
            return ProfilePoint(start, value, converged=True)
        objective, origin = self._of_others(start), np.zeros(self._free.sum())
        self._coords = self._coords.at(start[self._free])
        if not self._still_suits(objective, value, noise):
            self._reshape(objective, stretch)
        precision = _for_noise(noise, len(origin))
        descent = descend(objective, self._coords, origin, value, self._hessian, precision)
        theta = start.copy()
        theta[self._free] = self._coords.theta(descent.x)
        reached = self._objective(theta)
        if reached == np.inf:
            return ProfilePoint(start, value, converged=False)
        return ProfilePoint(theta, reached, descent.remaining <= max(tol.MOST_REMAINING, 30 * precision.tolerance))

    def lowest_carefully(self, start: Array, value: float) -> ProfilePoint:
        """As `lowest`, where the objective is too steep for that. It takes far more calls."""
        if not self._free.any():
            return ProfilePoint(start, value, converged=True)
        optimum = minimise_carefully(self._of_others(start), self._first_coords.at(start[self._free]), value)
        theta = start.copy()
        theta[self._free] = optimum.coords.centre
        return ProfilePoint(theta, optimum.value, optimum.converged and not optimum.unbounded)

    def spreads(self, theta: Array, noise: float) -> Array:
        """Each parameter's standard error at `theta`, were the held one known. All are infinite if that is unclear."""
        spreads = np.zeros(len(theta))
        if self._free.any():
            coords = self._coords.at(theta[self._free])
            step = _for_noise(noise, len(theta)).curvature_step
            hessian = coords.hessian(self._of_others(theta), np.zeros(len(coords.centre)), step)
            spreads[self._free] = np.inf
            if np.isfinite(hessian).all():
                curvatures, directions = np.linalg.eigh(hessian)
                root = coords.basis @ directions / np.sqrt(np.maximum(np.abs(curvatures), _LEAST_MEASURED))
                spreads[self._free] = np.linalg.norm(root, axis=1)
        return spreads

    def _of_others(self, theta: Array) -> Objective:
        def whole(others: Array) -> Array:
            point = theta.copy()
            point[self._free] = others
            return point

        def gradient(others: Array) -> Array:
            slopes = self._objective.gradient(whole(others))
            return np.full(len(others), np.nan) if slopes is None else slopes[self._free]

        return Objective(lambda others: self._objective(whole(others)), gradient)

    def _still_suits(self, objective: Objective, value: float, noise: float) -> bool:
        """Whether the curvature along each coordinate is within a factor of 2 of what is believed."""
        step, believed = _for_noise(noise, 1).curvature_step, self._hessian.diagonal()
        moves = step * np.eye(len(believed))
        measured = np.array([self._coords.second_difference(objective, value, move)[0] for move in moves]) / step**2
        return bool(((believed / 2 - _LEAST_BELIEVED < measured) & (measured < 2 * believed)).all())

    def _reshape(self, objective: Objective, stretch: float) -> None:
        """A flat direction is stretched no further than that, since a long step along it may overflow."""
        coords = self._coords
        measured = coords.hessian(objective, np.zeros(len(coords.centre)))
        if np.isfinite(measured).all():
            self._coords = coords.whitened(positive_definite(measured, stretch**-2))[0]
            change = coords.inverse @ self._coords.basis
            self._hessian = positive_definite(change.T @ measured @ change, _LEAST_BELIEVED)


def _for_noise(noise: float, n_params: int) -> Precision:
    """With steps that balance the noise against a third derivative of about a tenth."""
    step = max(_PRECISION.step, (30 * noise) ** (1 / 3))
    tolerance = max(_PRECISION.tolerance, 3 * n_params * (noise / step) ** 2)
    curvature_step = max(_PRECISION.curvature_step, 3 * step)
    return replace(_PRECISION, step=step, tolerance=tolerance, curvature_step=curvature_step, noise=noise)
