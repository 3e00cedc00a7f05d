"""An objective's *profile* in one parameter: its least value over all the others, while that one is *held*.

`theta` is a vector of all the parameters. The *noise* is the standard deviation of the objective's rounding error.
Coordinates are *whitened* if the Hessian in them is about the identity, so that a unit is about one standard error.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..core import Array, tolerances as tol
from .careful import minimise_carefully
from .coordinates import Coordinates, positive_definite
from .differences import Precision
from .noise import CURVATURE_STEP_RATIO, attainable_tolerance, balanced_step
from .objective import Objective
from .quasi_newton import descend

# Far out, a likelihood has often lost digits, so the differences are long and central.
_PRECISION = Precision(tol.COARSE_STEP, central=True, tolerance=1e-7, extrapolate=False)
_LEAST_BELIEVED = 1e-4  # A search's first Hessian has at least this curvature, so that its steps are not too long.
_LEAST_MEASURED = 1e-12  # A measured curvature counts as at least this, so that its standard error is finite.
_MOST_TOLERANCES = 30  # However noisy the objective, a search with at most this many tolerances left has converged.


@dataclass(frozen=True)
class Bowl:
    """The original data's optimum, whose standard errors are the units of every distance along a profile."""

    coords: Coordinates
    """Coordinates that are centred on the optimum."""
    hessian: Array
    """The curvature at the optimum, in the coordinates `coords`."""
    noise: float = 0.0
    """The noise at the optimum."""


@dataclass(frozen=True)
class ProfilePoint:
    """Where a search of the other parameters ended, for one value of the held one."""

    theta: Array
    value: float
    converged: bool


class Profile:
    """Searches for an objective's profile in the parameter whose number is `held`.

    It keeps coordinates for the other parameters. They come from the `bowl` at first, and are adapted from one search
    to the next as the held parameter is moved. If there are no other parameters, there are no coordinates either.
    """

    _coords: Coordinates
    """The coordinates of the other parameters, as the last search left them."""
    _hessian: Array
    """The curvature that is believed in `_coords`."""
    _first_coords: Coordinates
    """The coordinates of the other parameters that came from the bowl."""

    def __init__(self, objective: Objective, bowl: Bowl, held: int) -> None:
        self._objective = objective
        self._free = np.arange(len(bowl.coords.centre)) != held
        self._n_free = len(self._free) - 1
        if self._n_free > 0:
            self._coords, self._hessian = _coordinates_without(bowl, held)
            self._first_coords = self._coords

    def lowest(self, start: Array, value: float, noise: float, stretch: float = 1.0) -> ProfilePoint:
        """Search from `start`, where the objective has the finite `value`, without moving the held parameter.

        The others' standard errors may have grown by as much as the factor `stretch` since the last search.
        """
        if self._n_free == 0:
            return ProfilePoint(start, value, converged=True)
        of_others = self._objective_of_others(start)
        precision = _precision_for_noise(noise, self._n_free)
        self._coords = self._coords.at(start[self._free])
        if not self._coordinates_suit(of_others, value, precision.curvature_step):
            self._adapt_coordinates(of_others, stretch)

        descent = descend(of_others, self._coords, self._coords.origin, value, self._hessian, precision)
        theta = self._with_others(start, self._coords.theta(descent.x))
        lowest_value = self._objective(theta)
        if lowest_value == np.inf:
            return ProfilePoint(start, value, converged=False)
        converged = descent.remaining <= max(tol.MOST_REMAINING, _MOST_TOLERANCES * precision.tolerance)
        return ProfilePoint(theta, lowest_value, converged)

    def lowest_carefully(self, start: Array, value: float) -> ProfilePoint:
        """Do the work of `lowest` by the careful search, where the objective is too steep. It takes far more calls."""
        if self._n_free == 0:
            return ProfilePoint(start, value, converged=True)
        coords = self._first_coords.at(start[self._free])
        optimum = minimise_carefully(self._objective_of_others(start), coords, value)
        theta = self._with_others(start, optimum.theta)
        return ProfilePoint(theta, optimum.value, converged=optimum.converged and not optimum.is_pole)

    def spreads(self, theta: Array, noise: float) -> Array:
        """Measure each parameter's standard error at `theta`, were the held one known. Its own is therefore 0.

        The others' are all infinite if the curvature cannot be measured.
        """
        spreads = np.zeros(len(theta))
        if self._n_free == 0:
            return spreads
        coords = self._coords.at(theta[self._free])
        step = _precision_for_noise(noise, self._n_free).curvature_step
        hessian = coords.hessian(self._objective_of_others(theta), coords.origin, step)
        if np.isfinite(hessian).all():
            spreads[self._free] = np.linalg.norm(coords.covariance_root(hessian, _LEAST_MEASURED), axis=1)
        else:
            spreads[self._free] = np.inf
        return spreads

    def _with_others(self, theta: Array, others: Array) -> Array:
        """Join the held parameter of `theta` to new values of the others."""
        joined = theta.copy()
        joined[self._free] = others
        return joined

    def _objective_of_others(self, theta: Array) -> Objective:
        """Make the objective a function of the other parameters, with the held one as it is in `theta`."""

        def value(others: Array) -> float:
            return self._objective(self._with_others(theta, others))

        def gradient(others: Array) -> Array | None:
            slopes = self._objective.gradient(self._with_others(theta, others))
            return None if slopes is None else slopes[self._free]

        return Objective(value, gradient)

    def _coordinates_suit(self, of_others: Objective, value: float, step: float) -> bool:
        """Tell whether the curvature along each coordinate is within a factor of 2 of what is believed."""
        believed = self._hessian.diagonal()
        measured = self._coords.curvatures(of_others, value, step)
        is_as_believed = (believed / 2 - _LEAST_BELIEVED < measured) & (measured < 2 * believed)
        return bool(is_as_believed.all())

    def _adapt_coordinates(self, of_others: Objective, stretch: float) -> None:
        """Whiten the coordinates by the curvature at their centre, if that can be measured.

        A flat direction is lengthened by no more than the factor `stretch`, since a long step along it may overflow.
        """
        old = self._coords
        measured = old.hessian(of_others, old.origin)
        if not np.isfinite(measured).all():
            return
        least_curvature = stretch**-2  # Whitening lengthens a direction by the inverse root of its curvature.
        self._coords, _ = old.whitened(positive_definite(measured, least_curvature))
        new_to_old = old.inverse @ self._coords.basis
        self._hessian = positive_definite(new_to_old.T @ measured @ new_to_old, _LEAST_BELIEVED)


def _coordinates_without(bowl: Bowl, held: int) -> tuple[Coordinates, Array]:
    """Give whitened coordinates for all of a bowl's parameters but the `held` one, and the Hessian in them."""
    original = bowl.coords
    free = np.arange(len(original.centre)) != held
    along_axes = Coordinates(
        centre=original.centre[free],
        basis=np.diag(original.conditional_spread[free]),
        bounds=original.bounds[:, free],
        aligned=np.ones(free.sum(), dtype=bool),
    )
    axes = original.parameter_axes[free]
    return along_axes.whitened(axes @ bowl.hessian @ axes.T)


def _precision_for_noise(noise: float, n_params: int) -> Precision:
    """Lengthen the steps of a profile's differences, and loosen its tolerance, as far as the noise demands."""
    step = max(_PRECISION.step, balanced_step(noise))
    tolerance = max(_PRECISION.tolerance, attainable_tolerance(noise, step, n_params))
    curvature_step = max(_PRECISION.curvature_step, CURVATURE_STEP_RATIO * step)
    return replace(_PRECISION, step=step, tolerance=tolerance, curvature_step=curvature_step, noise=noise)
