"""Searching each resample's interpolant for its minimum, within the bounds and near the points that were called.

An *interpolant* stands in for a resample's objective. Each of its k parameters has a *spread*, which is about its
standard error. z is the parameter's distance from the original optimum over that spread, and the *bent* coordinate u is
a rising function of z, which `axes.py` defines. The original data's Hessian in z is WW', where W is the *whitening*.

The search is in u, inside a *box*. A coordinate is *held* if it is on a side of the box and the interpolant falls
outwards there. A *curvature* is an eigenvalue of a Hessian relative to the original data's, so that it is about 1 for a
typical resample. A minimum's *doubt* is about its error, in standard errors, as the *probes* of `doubt.py` tell it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, Mask, tolerances as tol
from ...optimise import quasi_newton
from ...optimise.differences import QUICK
from ..convergence import TYPICAL
from .doubt import Probes
from .interpolation import Interpolants, Interpolation
from .sums import Sums

LEAST_CURVATURE = 0.02
"""The least curvature of a sound minimum. A resample with less in some direction may have no optimum at all."""

# A search need not be more precise than this, since a step of Newton's method follows it.
_PRECISION = replace(QUICK, tolerance=1e-6, extrapolate=False)
_LONGEST_MOVE = 2.0  # One step may move a coordinate by this many standard errors, or by more if it is far out.
_MOST_STEPS = 40  # A search may take this many steps, beside those that it is allowed for each parameter.
_STEPS_PER_PARAMETER = 2  # Each parameter allows a search this many more steps.
_BOX_MARGIN = 0.25  # How far outside the points an optimum may lie, as a share of their range in that parameter.
_MOST_SOUND_DOUBT = 0.5  # A minimum is sound only if its doubt is below this many standard errors.
_ON_BOUND = 1e-3  # A refit may call an optimum singular if it is within this many standard errors of a bound.


@dataclass(frozen=True)
class Minima:
    """The minima of some interpolants. Each array has a row for each."""

    points: Array
    """The point at which each search ended, whether or not that is `sound`."""
    values: Array
    """The objective just before the search's last short step, less that at the first point that was called."""
    beyond: Array
    """How much further each parameter that a bound or the search's box holds back would go. It is 0 for any other."""
    doubt: Array
    """About the largest error of a parameter, in standard errors, up to 1."""
    sound: Mask
    """Whether the minimum may be used as a prediction."""
    least_curvature: Array
    """The least curvature in any direction at the minimum."""
    greatest_curvature: Array
    """The greatest curvature in any direction at the minimum."""

    @property
    def typical(self) -> Mask:
        """Whether each minimum has about the original data's curvature in every direction."""
        return (self.least_curvature > TYPICAL.least) & (self.greatest_curvature < TYPICAL.greatest)


class Curvature(NamedTuple):
    """What some Hessians are like in the coordinates that are not held. Each array has a row for each.

    A held coordinate counts as having a curvature of 1, which is the original data's.
    """

    inverse_hessians: Array
    """The inverses of the Hessians in u, with 0 in the rows and columns of held coordinates. In making them, no
    curvature counts as below `LEAST_CURVATURE`."""
    least: Array
    """The least curvature of each Hessian."""
    greatest: Array
    """The greatest curvature of each Hessian."""


class Minimiser:
    """The means to search any interpolants that pass through values at these `points`."""

    def __init__(self, sums: Sums, interpolation: Interpolation, probes: Probes, points: Array) -> None:
        self.sums = sums
        self.interpolation = interpolation
        self.axes = interpolation.axes
        self.probes = probes
        least = points.min(axis=0)
        greatest = points.max(axis=0)
        margin = _BOX_MARGIN * (greatest - least)
        corners = np.clip(np.array([least - margin, greatest + margin]), *sums.bounds)
        self.box = self.axes.bent(corners)
        """The lower and the upper corner of the box, in u. Its sides are the bounds, or a little beyond the points
        where that is nearer. Even a parameter with no bounds needs sides, since a bent axis ends at its infinity."""

    def search(self, interpolants: Interpolants, starts: Array) -> Minima:
        """Minimise each interpolant from its start in u.

        A minimum is sound if the search converged, it is neither flat nor much in doubt, and only true bounds hold it.
        """
        lower, upper = self.box
        u, converged = self._descend(interpolants, starts)
        values, gradients = self.interpolation.at(interpolants, u)
        held_below = (u - lower < tol.TOUCHING) & (gradients > 0)
        held_above = (upper - u < tol.TOUCHING) & (gradients < 0)
        held = held_below | held_above
        curvature = self.curvature(self.interpolation.hessians(interpolants, u), u, held)
        doubt = self.probes.doubts(curvature.inverse_hessians, u)

        # One step of Newton's method finishes the search.
        u = np.clip(u - uphill_steps(curvature.inverse_hessians, gradients), lower, upper)
        points, on_bound = self._onto_near_bounds(self.axes.points(u))
        # This is Newton's step in each parameter alone, with 1 / spread² for its curvature.
        beyond = -gradients * self.axes.slopes(u) * self.axes.spread**2
        is_clearly_held = held & (np.abs(beyond) > _ON_BOUND * self.axes.spread)

        held_by_box_alone = (held & ~on_bound).any(axis=1)
        is_curved = curvature.least > LEAST_CURVATURE
        return Minima(
            points=points,
            values=values,
            beyond=np.where(is_clearly_held, beyond, 0),
            doubt=doubt,
            sound=converged & is_curved & ~held_by_box_alone & (doubt < _MOST_SOUND_DOUBT),
            least_curvature=curvature.least,
            greatest_curvature=curvature.greatest,
        )

    def _descend(self, interpolants: Interpolants, starts: Array) -> tuple[Array, Mask]:
        """Search by BFGS, from the original data's Hessian. Return where each ended, and whether it converged."""
        n_searches, k = starts.shape
        latest_gradients = np.empty_like(starts)

        def values_at(rows: Indices, u: Array) -> Array:
            """Evaluate some interpolants, and keep the gradients that come with their values."""
            values, gradients = self.interpolation.at(interpolants.rows(rows), u)
            latest_gradients[rows] = gradients
            return values

        def gradients_at(rows: Indices, u: Array, values: Array, hessians: Array) -> Array:
            """Recall some interpolants' gradients. The search asks only about the points last evaluated."""
            return latest_gradients[rows]

        first_values = values_at(np.arange(n_searches), starts)
        hessian = self.axes.whitening @ self.axes.whitening.T
        most_steps = _MOST_STEPS + _STEPS_PER_PARAMETER * k
        descent = quasi_newton.minimise(
            values_at,
            gradients_at,
            starts,
            first_values,
            hessian,
            box=self.box,
            precision=_PRECISION,
            reach=_LONGEST_MOVE,
            most_steps=most_steps,
        )
        return descent.x, descent.remaining < tol.MOST_REMAINING

    def _onto_near_bounds(self, points: Array) -> tuple[Array, Mask]:
        """Put each parameter that is very near a bound on it. Return the points, and which entries are on one."""
        lower, upper = self.sums.bounds
        nearness = _ON_BOUND * self.axes.spread
        on_lower = np.abs(points - lower) < nearness
        on_upper = np.abs(points - upper) < nearness
        points = np.where(on_upper, upper, points)
        points = np.where(on_lower, lower, points)
        return points, on_lower | on_upper

    def curvature(self, hessians: Array, u: Array, held: Mask) -> Curvature:
        """Compare the Hessians at some rows of `u` with the original data's, and invert them.

        Each held coordinate is cut loose from the others and given a curvature of 1, so that all keep one shape.
        Let R'R be the original data's Hessian at that u, treated alike. The curvatures of a Hessian H are then the
        eigenvalues L in R'^-1 H R^-1 = V L V', and H's inverse is S S' for S = R^-1 V L^(-1/2).
        """
        both_free = ~held[:, :, None] & ~held[:, None]
        held_identity = np.where(held[:, None], np.eye(u.shape[1]), 0)
        free_hessians = np.where(both_free, hessians, 0) + held_identity

        # Dividing each row of W by du/dz makes it a root of the original Hessian in u. A QR factorisation of a root
        # gives R without forming that Hessian.
        u_per_z = self.axes.slopes(u) * self.axes.spread
        whole_roots = np.nan_to_num(self.axes.whitening / u_per_z[:, :, None])
        free_roots = np.where(held[:, :, None], 0, whole_roots)
        roots = np.concatenate([free_roots, held_identity], axis=2)
        factors = np.linalg.qr(roots.transpose(0, 2, 1), mode="r")
        inverse_factors = np.linalg.inv(factors)

        relative_hessians = inverse_factors.transpose(0, 2, 1) @ free_hessians @ inverse_factors
        curvatures, directions = np.linalg.eigh(np.nan_to_num(relative_hessians, posinf=0, neginf=0))
        floored_curvatures = np.maximum(curvatures, LEAST_CURVATURE)
        inverse_roots = inverse_factors @ directions / np.sqrt(floored_curvatures)[:, None]
        inverse_hessians = np.where(both_free, inverse_roots @ inverse_roots.transpose(0, 2, 1), 0)
        return Curvature(inverse_hessians, least=curvatures.min(axis=1), greatest=curvatures.max(axis=1))


def uphill_steps(inverse_hessians: Array, gradients: Array) -> Array:
    """Multiply each gradient by its inverse Hessian. Newton's step is the opposite of that."""
    return (inverse_hessians @ gradients[:, :, None]).squeeze(axis=2)
