"""The curvature of a mixed model's deviance about one state, which gives a search its coordinates.

Derivatives here are of the negative log-likelihood, which is half the deviance. A *state* is a row of all the
parameters, on the scale at which the compiled kernels work. A *point* is the part of it that a search moves, without
what is *profiled out*, whose best values the deviance finds by itself. The *coefficients* are the fixed effects
together with the family's further parameters, such as a dispersion. A *batch* is some resamples, which are known by
their `rows` in it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, dense, tolerances as tol
from ...optimise import differences
from ...optimise.coordinates import positive_definite
from ...optimise.differences import Precision
from .deviance import BatchDeviance, Deviance
from .states import COEFFICIENTS, States

_SHORTEST_AXIS = 0.3  # The curvature is first measured along each coordinate's own size, or this if that is less.
# The Hessian's step is this share of each axis. It is longer than a gradient's, as second differences lose more digits.
_HESSIAN_STEP = 3 * tol.FINE_STEP
_LONGEST_STEP = 2  # No step of the basis is longer than this, or than this many times its coordinate's own size.

# A curvature below `_FLAT` would be swamped by what is added to keep steps short. So the coefficients' axes are
# stretched, and it is measured again. A stretch takes no curvature to be below `_FLATTEST`, which may be only noise.
_FLAT = 0.02
_FLATTEST = _FLAT / 10
_MOST_STRETCHES = 5  # A direction that is still flat after this many stretches is taken to be truly flat.


class Measured(NamedTuple):
    """Some derivatives, and what they cost."""

    derivatives: Array
    """One Hessian, or a gradient for each resample."""
    evaluations: int
    """The number of evaluations of the deviance that the derivatives took, for each resample."""


def starting_points(deviance: Deviance, states: States) -> Array:
    """Take states to the nearest points from which a search can get away, clear of any bound and of infinity."""
    points = deviance.layout.points_clear_of_bounds(states)
    return points if deviance.limits is None else deviance.limits.pulled_in(points)


@dataclass(frozen=True)
class Curvature:
    """The curvature about one state. Nothing is measured until it is asked for."""

    deviance: Deviance
    centre: States
    typical: Array | None = None
    """Responses on the kernels' scale to average the curvature over, or None if the centre is the data's optimum."""

    @cached_property
    def point(self) -> Array:
        """Give the point where the curvature is measured: the centre's, moved clear of any bound and of infinity."""
        (point,) = starting_points(self.deviance, self.centre)
        return np.asarray(point)

    @cached_property
    def basis(self) -> Array:
        """Give a matrix whose columns are independent steps from the point, each about one standard error long.

        With V D V' for the Hessian along some axes, made positive definite, it is those axes times V D^(-1/2).
        """
        axis_lengths = np.maximum(np.abs(self.point), _SHORTEST_AXIS)
        axes = np.diag(axis_lengths)
        least_curvature = np.diag(np.minimum(axis_lengths, 1) ** 2 / _LONGEST_STEP**2)
        deviances = self.deviance.unchanged(responses=self.typical)
        coefficients = self.deviance.layout.in_point[COEFFICIENTS]
        hessian = self._mean_hessian(deviances, axes)
        # An outlying covariate that is fitted perfectly leaves a fixed effect far flatter than its column suggests.
        for _ in range(_MOST_STRETCHES):
            eigenvalues, vectors = np.linalg.eigh(hessian[coefficients, coefficients])
            curvatures = np.abs(eigenvalues)
            if (curvatures > _FLAT).all():
                break
            rotated = axes[coefficients, coefficients] @ vectors
            axes[coefficients, coefficients] = rotated / np.sqrt(np.clip(curvatures, _FLATTEST, 1))
            hessian = self._mean_hessian(deviances, axes)
        eigenvalues, vectors = np.linalg.eigh(positive_definite(hessian, floor=0) + least_curvature)
        return axes @ vectors / np.sqrt(eigenvalues)

    def _mean_hessian(self, deviances: BatchDeviance, axes: Array) -> Array:
        """Average the Hessian along these axes over the typical responses, or give that of the data's own."""
        n_responses = 1 if self.typical is None else len(self.typical)
        hessians = []
        for row in range(n_responses):
            hessians.append(self.hessian(deviances, row, self.point, axes, _HESSIAN_STEP).derivatives)
        return np.asarray(np.nan_to_num(hessians).mean(axis=0))

    @cached_property
    def inverse_basis(self) -> Array:
        """Give the matrix that takes a step from the point to units of standard errors."""
        return dense(np.linalg.inv(self.basis))

    @cached_property
    def drift(self) -> Array:
        """Give how far each step of `basis` moves the user's fixed effects if profiled out, as steps x effects."""
        rows = np.zeros(len(self.basis), np.intp)  # Every step is taken on the one copy of the original data.
        evaluate = self.deviance.unchanged().evaluate
        moves = tol.COARSE_STEP * self.basis.T
        ahead = evaluate(rows, self.point + moves).profiled.coefficients
        behind = evaluate(rows, self.point - moves).profiled.coefficients
        return dense((ahead - behind) / (2 * tol.COARSE_STEP))

    def hessian(self, deviances: BatchDeviance, row: int, point: Array, axes: Array, step: float) -> Measured:
        """Measure the Hessian of one resample of a batch, at a point and along the columns of `axes`."""
        k = len(point)

        def slopes_after(moves: Array) -> Array:
            """Give the slopes along the axes after each row of `moves`."""
            points = point + moves @ axes.T
            gradients = deviances.evaluate(np.full(len(points), row), points).gradient
            assert gradients is not None
            return gradients @ axes / 2

        def value_after(move: Array) -> np.float64:
            """Give half the deviance after one move."""
            moved = point + move @ axes.T
            (deviance,) = deviances.evaluate(np.array([row]), moved[None]).deviance
            return np.float64(deviance / 2)

        if not self.deviance.needs_differences:
            # The deviance's own gradient is taken both ways along each axis.
            hessian = differences.hessian_from_gradients(slopes_after, k, step)
            return Measured(hessian, evaluations=2 * k)
        # A value is taken at the point, and two more for each pair of axes i <= j.
        hessian = differences.hessian_from_values(value_after, k, step)
        return Measured(hessian, evaluations=1 + k * (k + 1))

    def slopes(
        self, deviances: BatchDeviance, rows: Indices, points: Array, values: Array, precision: Precision
    ) -> Measured:
        """Measure by differences the gradients along `basis` of some resamples, which have `values` at `points`."""

        def value_at(places: Indices, axis_numbers: Indices, step: float) -> Array:
            """Give the values of some of those resamples, after a step along one axis each. Undefined is infinite."""
            moved = points[places] + step * self.basis.T[axis_numbers]
            halves = deviances.evaluate(rows[places], moved).deviance / 2
            return np.where(np.isnan(halves), np.inf, halves)

        evaluations_per_axis = 2 if precision.central else 1
        curvatures = np.ones_like(points)  # The curvature along a step of one standard error is 1.
        gradients = differences.gradients(value_at, values, curvatures, precision)
        return Measured(gradients, len(self.basis) * evaluations_per_axis)
