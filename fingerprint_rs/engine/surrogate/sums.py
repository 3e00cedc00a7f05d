"""Objectives of which one call, on the original data, gives every resample's value.

A *unit* is what the case bootstrap draws, and a *batch* holds each resample's weights over the units. A *call* gives
each unit's *terms* at one *point*, which is in the coordinates that are searched. The *profiled* parameters are those
that the objective solves for at each point.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core import Array, Function, Mask, dense, quietly
from ..pilot import Calls
from ..protocol import Cost, points_as_params

# The bounds are gone over this many times, since bringing a point back within one can take it beyond another.
_PASSES_OVER_BOUNDS = 3

# These are the places along the last axis of what `Sums.profile` returns.
_OBJECTIVE = 0
_PROFILED = slice(1, None)


@dataclass(frozen=True)
class Searching:
    """What a refit spends, as it searches the real objective."""

    calls: float
    """The number of calls that a search makes for each step."""
    worth: float
    """The cost of a step, in calls. An analytic gradient is no call, but takes time."""
    n_restarts: int = 0
    """The number of further searches that a refit makes if its curvature is not typical."""


class ExactValues(NamedTuple):
    """What some calls tell of a batch."""

    objectives: Array
    """The objectives, as resamples x points."""
    profiled: Array
    """The profiled parameters, as resamples x points x parameters."""


@dataclass(frozen=True)
class Sums:
    """An objective that is a resample's weights times the units' terms, or a function of several such sums."""

    terms: Function
    """The function from a point to each unit's negative log-likelihood, or to units x `n_terms`. It may raise."""
    n_units: int
    centre: Array
    """The original optimum."""
    root: Array
    """A root of the optimum's covariance. Its columns are independent steps of about a standard error."""
    bounds: Array
    """The bounds of the coordinates, as a row of lower ones and a row of upper ones."""
    cost: Cost
    """The cost of one call."""
    searching: Searching
    """What a refit spends, as it searches the real objective."""
    report: Callable[[Array, Array], Array] = points_as_params
    """The function from rows of points, and of the parameters profiled out there, to the user's parameters."""
    n_terms: int = 1
    """The number of terms that each unit has. It is 1 unless there is a `profile`."""
    profile: Callable[[Array, Array], Array] | None = None
    """The function that makes the objective from the sums, or None if the one sum is itself the objective. It takes a
    batch and its resamples x points x `n_terms` sums, and returns resamples x points x (objective, *profiled)."""

    @property
    def call_width(self) -> int:
        """The number of values that one call gives."""
        return self.n_units * self.n_terms

    @property
    def has_bounds(self) -> bool:
        """Whether any coordinate has a finite bound."""
        return bool(np.isfinite(self.bounds).any())

    @cached_property
    def spread(self) -> Array:
        """The approximate standard error of each coordinate."""
        return np.linalg.norm(self.root, axis=1)

    @cached_property
    def whitening(self) -> Array:
        """The matrix that takes a row of moves, each over its `spread`, to steps along the columns of `root`."""
        return dense(np.linalg.inv(self.root / self.spread[:, None]).T)

    def steps(self, points: Array) -> Array:
        """Return the steps from the centre to each point, along the columns of `root`."""
        return (points - self.centre) / self.spread @ self.whitening

    def distances(self, points: Array) -> Array:
        """Return each point's Mahalanobis distance from the centre."""
        return np.linalg.norm(self.steps(points), axis=1)

    @quietly()
    def call(self, points: Array) -> Calls:
        """Call the objective at each point. A row of values holds every unit's first term, then its second, and so on.

        The row is NaN if the call raised.
        """
        values = np.full((len(points), self.call_width), np.nan)
        for row, point in enumerate(points):
            try:
                values[row] = np.ravel(self.terms(point).T)
            except Exception:  # The function is the user's, so anything may come out of it.
                continue
        return Calls(values, points, evaluations=np.ones(len(points), dtype=np.intp))

    def call_as_work(self, unused_batch: Array, points: Array) -> Calls:
        """Call the objective at each point, in the form of work for `Workers.map`, which always passes a batch."""
        return self.call(points)

    @quietly()
    def values(self, tables: list[Array], batch: Array) -> ExactValues:
        """Work out a batch's objectives at the points of some calls. Each table is the `values` of a `Calls`."""
        by_unit = [table.reshape(-1, self.n_units) for table in tables]  # Each has a row for each term at each point.
        flat_sums = np.hstack([batch @ table.T for table in by_unit])
        if self.profile is None:
            n_resamples, n_points = flat_sums.shape
            return ExactValues(objectives=flat_sums, profiled=np.empty((n_resamples, n_points, 0)))
        sums = flat_sums.reshape(len(batch), -1, self.n_terms)
        results = self.profile(batch, sums)
        return ExactValues(objectives=results[:, :, _OBJECTIVE], profiled=results[:, :, _PROFILED])

    def on_bound(self, points: Array) -> Mask:
        """Tell which points have some coordinate exactly on a bound."""
        lower, upper = self.bounds
        on_either = (points == lower) | (points == upper)
        on_some: Mask = on_either.any(axis=1)
        return on_some

    def clipped(self, params: Array) -> Array:
        """Clip rows of the user's parameters to the bounds. Where there are bounds, the points are those parameters."""
        return np.clip(params, *self.bounds) if self.has_bounds else params

    def within_bounds(self, points: Array) -> Array:
        """Bring points within the bounds. A coordinate that is moved back takes correlated ones with it."""
        lower, upper = self.bounds
        covariance = self.root @ self.root.T
        bounded = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        for _ in range(_PASSES_OVER_BOUNDS):
            for j in bounded:
                excess = points[:, j] - np.clip(points[:, j], lower[j], upper[j])
                regression_on_j = covariance[j] / covariance[j, j]
                points = points - np.outer(excess, regression_on_j)
        return np.clip(points, lower, upper)
