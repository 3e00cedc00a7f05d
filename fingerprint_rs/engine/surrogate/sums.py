"""Objectives of which one call, on the original data, gives every resample's value."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core import Array, Function, Mask, dense, quietly
from ..pilot import Calls
from ..protocol import Cost


@dataclass(frozen=True)
class Searching:
    """What a refit spends."""

    calls: float
    """For each step."""
    worth: float
    """Of a step, in calls. An analytic gradient is no call, but takes time."""
    n_restarts: int = 0
    """Further searches, if its curvature is not typical."""


@dataclass(frozen=True)
class Sums:
    """A resample's objective is its weights times the units' terms, or a function of several such sums."""

    terms: Function
    """From a point to each unit's negative log-likelihood, or to units x `n_terms`. It may raise."""
    n_units: int
    centre: Array
    """The original optimum."""
    root: Array
    """Its columns are independent steps of about a standard error."""
    bounds: Array
    """(lower, upper) x coordinates."""
    cost: Cost
    """Of one call."""
    searching: Searching
    report: Callable[[Array, Array], Array] = lambda points, profiled: points
    """From rows of points and of what is profiled out there, to the user's parameters."""
    n_terms: int = 1
    profile: Callable[[Array, Array], Array] | None = None
    """From a batch and its resamples x points x `n_terms` sums, to resamples x points x (objective, *profiled)."""

    @cached_property
    def spread(self) -> Array:
        return np.linalg.norm(self.root, axis=1)

    @cached_property
    def whitening(self) -> Array:
        """It takes moves, each in its own standard errors, to the steps of `root`."""
        return dense(np.linalg.inv(self.root / self.spread[:, None]).T)

    def steps(self, points: Array) -> Array:
        """From the centre to each point, along the columns of `root`."""
        return (points - self.centre) / self.spread @ self.whitening

    def distances(self, points: Array) -> Array:
        return np.linalg.norm(self.steps(points), axis=1)

    @quietly()
    def call(self, _: Array, points: Array) -> Calls:
        values = np.full((len(points), self.n_units * self.n_terms), np.nan)
        for row, point in zip(values, points, strict=True):
            try:
                row[:] = np.ravel(self.terms(point).T)
            except Exception:  # The function is the user's. A point where it fails is left out.
                continue
        return Calls(values, points, np.ones(len(points), dtype=np.intp))

    @quietly()
    def values(self, tables: list[Array], batch: Array) -> Array:
        """Resamples x points x (objective, *profiled), exactly, from the `values` of some calls."""
        sums = np.hstack([batch @ table.reshape(-1, self.n_units).T for table in tables])
        sums = sums.reshape(len(batch), -1, self.n_terms)
        return sums if self.profile is None else self.profile(batch, sums)

    def on_bound(self, points: Array) -> Mask:
        return np.asarray((points[:, None] == self.bounds).any(axis=(1, 2)))

    def clipped(self, params: Array) -> Array:
        """Where there are bounds, the points are the user's parameters."""
        return np.clip(params, *self.bounds) if np.isfinite(self.bounds).any() else params

    def within_bounds(self, points: Array) -> Array:
        """A point beyond a bound takes the parameters that are correlated with that one back with it."""
        covariance = self.root @ self.root.T
        for j in np.tile(np.flatnonzero(np.isfinite(self.bounds).any(axis=0)), 3):
            excess = points[:, j] - np.clip(points[:, j], *self.bounds[:, j])
            points = points - np.outer(excess, covariance[j] / covariance[j, j])
        return np.clip(points, *self.bounds)
