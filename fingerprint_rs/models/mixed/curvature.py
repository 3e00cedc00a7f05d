"""The curvature of a mixed model's deviance about one state, which gives a search its coordinates.

Derivatives here are of the negative log-likelihood, which is half the deviance. `layout` defines the other terms.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...core import Array, Indices, dense, tolerances as tol
from ...optimise import differences
from ...optimise.coordinates import positive_definite
from ...optimise.differences import Precision
from .deviance import BatchDeviance, Deviance
from .states import COEFFICIENTS, States

_SHORTEST_AXIS = 0.3  # The curvature is first measured along each coordinate's own size, or this if that is less.
_MOST_STRETCHES = 5
_FLAT = 0.02  # A curvature that the least which a search assumes would swamp.


class Measured(NamedTuple):
    """Some derivatives, and what they cost."""

    derivatives: Array
    evaluations: int
    """For each resample."""


def starting_points(deviance: Deviance, states: States) -> Array:
    """Take states to the nearest points from which a search can get away, clear of any bound or limit."""
    points = deviance.layout.points_clear_of_bounds(states)
    return points if deviance.limits is None else deviance.limits.pulled_in(points)


@dataclass(frozen=True)
class Curvature:
    """The curvature about one state. Nothing is measured until it is asked for."""

    deviance: Deviance
    centre: States
    typical: Array | None = None
    """Given if the centre is not the data's own optimum: responses on the kernels' scale, to average over."""

    @cached_property
    def point(self) -> Array:
        """Where it is measured: the centre's point, clear of any bound or limit."""
        return starting_points(self.deviance, self.centre)[0]

    @cached_property
    def basis(self) -> Array:
        """Its columns are steps from a point that are about one standard error long, and independent."""
        axes = np.diag(np.maximum(np.abs(self.point), _SHORTEST_AXIS))
        least_curvature = np.minimum(axes, 1) ** 2 / 4
        deviances = self.deviance.unchanged(1, self.typical)
        coefficients = self.deviance.layout.in_point[COEFFICIENTS]
        hessian = self._mean_hessian(deviances, axes)
        # An outlying covariate that is fitted perfectly leaves a fixed effect far flatter than its column suggests.
        for _ in range(_MOST_STRETCHES):
            values, vectors = np.linalg.eigh(hessian[coefficients, coefficients])
            if (np.abs(values) > _FLAT).all():
                break
            lengths = np.sqrt(np.clip(np.abs(values), _FLAT / 10, 1))
            axes[coefficients, coefficients] = axes[coefficients, coefficients] @ vectors / lengths
            hessian = self._mean_hessian(deviances, axes)
        values, vectors = np.linalg.eigh(positive_definite(hessian, 0) + least_curvature)
        return axes @ vectors / np.sqrt(values)

    def _mean_hessian(self, deviances: BatchDeviance, axes: Array) -> Array:
        """Average the Hessian along these axes over the typical responses, or give that of the data's own."""
        n_responses = 1 if self.typical is None else len(self.typical)
        step = 3 * tol.FINE_STEP
        hessians = [self.hessian(deviances, row, self.point, axes, step).derivatives for row in range(n_responses)]
        return np.asarray(np.nan_to_num(hessians).mean(axis=0))

    @cached_property
    def inverse_basis(self) -> Array:
        """It takes a step from a point to standard errors."""
        return dense(np.linalg.inv(self.basis))

    @cached_property
    def drift(self) -> Array:
        """How far each step of `basis` moves the user's fixed effects, where they are profiled out."""
        rows = np.zeros(len(self.basis), np.intp)
        evaluate = self.deviance.unchanged().evaluate

        def fixed_effects(moves: Array) -> Array:
            return evaluate(rows, self.point + moves).profiled.coefficients

        return differences.first(fixed_effects, [self.basis.T], tol.COARSE_STEP)[0]

    def hessian(self, deviances: BatchDeviance, row: int, point: Array, axes: Array, step: float) -> Measured:
        """Measure the Hessian of one resample of a batch, at a point and along the columns of `axes`."""
        k = len(point)
        has_gradient = self.deviance.precision is None

        def value_or_slopes(moves: Array) -> Any:
            """Give the slopes along the axes after each move, or with no gradient the value after the one move."""
            points = np.atleast_2d(point + moves @ axes.T)
            values = deviances.evaluate(np.full(len(points), row), points)
            if values.gradient is None:
                return values.deviance[0] / 2
            return values.gradient @ axes / 2

        evaluations = 2 * k if has_gradient else 1 + k * (k + 1)
        return Measured(differences.hessian(value_or_slopes, k, step, has_gradient), evaluations)

    def slopes(
        self, deviances: BatchDeviance, rows: Indices, points: Array, values: Array, precision: Precision
    ) -> Measured:
        """Measure by differences the gradients along `basis` of some resamples, which have `values` at `points`."""

        def value_at(which: Indices, axes: Indices, step: float) -> Array:
            """Give the values of some of those resamples, after a step along one axis each."""
            moved = points[which] + step * self.basis.T[axes]
            halves = deviances.evaluate(rows[which], moved).deviance / 2
            return np.where(np.isnan(halves), np.inf, halves)

        for_an_axis = 2 if precision.central else 1
        gradients = differences.gradients(value_at, values, np.ones_like(points), precision)
        return Measured(gradients, len(self.basis) * for_an_axis)
