"""The search by BFGS for the points at which many resamples' gradients are 0, where the objective has no known value.

A *point* has k coordinates. Its origin is the original estimate, and a unit is about one bootstrap SD. A *root* is a
point at which a resample's gradient is 0. With no values there can be no line search, so the steps are kept short
instead, and a resample that gives trouble is given up. All the resamples step together, so that one call gives all
their gradients.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core import Array, Indices
from ..engine.convergence import FAR
from ..optimise import quasi_newton

_MOST_STEPS = 40  # A search that has not ended after this many steps is given up.
# A search ends when its step and its gradient are below this in every coordinate. That step is still taken, so the
# error that remains is only a fraction of it.
_LAST_STEP = 5e-4
_LONGEST_STEP = 1.0  # No step is longer than this along any one coordinate.
_FURTHEST_POINT = 2 * FAR  # A search is given up when any coordinate gets this far from the origin.

GradientsAt = Callable[[Indices, Array], Array]
"""A function of the numbers of some resamples, and of a point for each. It returns a row for each: that resample's
gradient at its point, which is not finite if it is undefined there."""


class RootPoints(NamedTuple):
    """The ends of the searches. Each array has a row for each resample."""

    points: Array
    """The point at each resample's root. It is NaN for a resample that was given up or not searched."""
    evaluations: Indices
    """The number of times that each resample's gradient was evaluated."""


@dataclass(frozen=True)
class Searches:
    """The state of every resample's search. Each array has a row for each resample, and is changed in place."""

    points: Array
    """The point at which the gradient is to be evaluated next."""
    steps: Array
    """The step to that next point, from the last one at which the gradient is known."""
    gradients: Array
    """The gradient at the last point at which it is known."""
    hessians: Array
    """BFGS's estimate of the k x k Hessian."""

    def retreat(self, resamples: Indices) -> None:
        """Take back half of these resamples' last steps."""
        self.steps[resamples] /= 2
        self.points[resamples] -= self.steps[resamples]

    def advance(self, resamples: Indices, gradients: Array) -> Array:
        """Update these resamples' Hessians by the `gradients` at their points, and take a quasi-Newton step from each.

        It returns each step's largest coordinate, as it was before any shortening.
        """
        for resample, gradient in zip(resamples, gradients, strict=True):
            change = gradient - self.gradients[resample]
            quasi_newton.update(self.hessians[resample], self.steps[resample], change)
        self.gradients[resamples] = gradients

        as_columns = gradients[:, :, None]
        uphill_steps = np.linalg.solve(self.hessians[resamples], as_columns).squeeze(axis=2)
        full_steps = np.asarray(-uphill_steps, np.float64)
        lengths = _largest_coordinates(full_steps)
        shortening = np.where(lengths <= _LONGEST_STEP, 1.0, lengths / _LONGEST_STEP)
        self.steps[resamples] = full_steps / shortening[:, None]
        self.points[resamples] += self.steps[resamples]
        return lengths


def find_roots(gradients_at: GradientsAt, searches: Searches, resamples: Indices) -> RootPoints:
    """Search for the roots of the resamples that have these numbers. The result has a row for each of `searches`."""
    points = searches.points
    roots = np.full_like(points, np.nan)
    evaluations = np.zeros(len(points), dtype=np.intp)
    active = resamples
    for _ in range(_MOST_STEPS):
        if len(active) == 0:
            break
        gradients = gradients_at(active, points[active])
        evaluations[active] += 1

        is_defined = np.isfinite(gradients).all(axis=1)
        retreating = active[~is_defined]
        searches.retreat(retreating)

        advancing = active[is_defined]
        gradients = gradients[is_defined]
        step_lengths = searches.advance(advancing, gradients)

        has_converged = np.maximum(step_lengths, _largest_coordinates(gradients)) < _LAST_STEP
        converged = advancing[has_converged]
        roots[converged] = points[converged]

        is_near = _largest_coordinates(points[advancing]) < _FURTHEST_POINT
        continuing = advancing[~has_converged & is_near]
        active = np.append(continuing, retreating)
    return RootPoints(roots, evaluations)


def _largest_coordinates(vectors: Array) -> Array:
    """Return the largest absolute value in each row."""
    return np.asarray(np.abs(vectors).max(axis=1, initial=0))
