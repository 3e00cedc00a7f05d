"""The test that every refit must pass to be called "ok", and the further searches for one that is in doubt.

A model's own optimiser only reports where it stopped and what was left to gain. The verdict is given here.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..core import Array, Indices, Mask, Transform, tolerances as tol
from .outcomes import NO_CONVERGENCE, NO_FINITE_OPTIMUM, OK, Failed, Status, ok_or_singular
from .protocol import Fits

FAR = 8.0
"""Standard errors from the original optimum, beyond which a small slope may be that of a plateau."""
TYPICAL = 0.4, 2.5
"""Curvatures, relative to the original data's, outside which a search is repeated from other starts."""
BETTER = 5e-7
"""In log-likelihood. By this much another optimum must lead to replace the first."""
_FEW_SEARCHES = 128
# Another optimum counts as a second mode if the log-likelihoods differ by more than the first, which sets it apart from
# a relabelling of the same fit, and by less than the second, so that it may lead in another resample.
_DISTINCT, WITHIN_REACH = 5e-3, 15.0


@dataclass(frozen=True)
class LocalOptima:
    """Where some searches stopped, a row for each."""

    points: Array
    """In the model's own coordinates. NaN in one that the resample does not determine."""
    values: Array
    """The negative log-likelihood, on a scale where it rises by a half over one standard error."""
    remaining: Array
    """The squared length of the step still to go, in standard errors. Infinite if the search gave up."""
    on_bound: Mask
    doubtful: Mask
    """The model knows that another start may do better than such a point."""
    faults: Status
    """`OK`, or the failure that says why there is no optimum there."""
    evaluations: Indices

    @property
    def converged(self) -> Mask:
        """The test. `best_optima` adds a fault to a search that has run away."""
        return (self.remaining <= tol.MOST_REMAINING) & np.isfinite(self.values) & (self.faults == OK)

    def put_limit(self, row: int, point: Array, value: float, is_infinite: bool) -> None:
        """Make that row the optimum to which its search was running. One at infinity is singular, as on a bound."""
        self.points[row] = point
        self.values[row] = value
        self.remaining[row] = 0
        self.on_bound[row] = is_infinite
        self.faults[row] = OK

    def failure(self, row: int) -> Failed:
        """Tell why the search in that row, which did not converge, has no optimum."""
        fault = self.faults[row]
        return fault if isinstance(fault, Failed) else NO_CONVERGENCE

    def fits(self, to_params: Transform, second_mode: Mask, warnings: Status | None = None) -> Fits:
        """Give the verdict on each search. `warnings` holds `OK`, or a warning, for each row."""
        status = ok_or_singular(self.on_bound)
        if warnings is not None:
            status = np.where(warnings != OK, warnings, status)
        failed = ~self.converged
        status[failed] = [self.failure(row) for row in np.flatnonzero(failed).tolist()]
        return Fits(to_params(np.where(failed[:, None], np.nan, self.points)), status, self.evaluations, second_mode)


Descend = Callable[[Indices, Array], LocalOptima]
"""A local search, for some rows of a batch and from a start for each."""


@dataclass(frozen=True)
class Restarts:
    """What the original fit tells of where to search, in the model's own coordinates."""

    centre: Array
    spread: Array
    """About a standard error. It is infinite for a coordinate that is profiled out."""
    other_starts: Array
    multistart: bool
    """Whether every resample is searched from the other starts, and not only those in doubt."""
    lead: float = BETTER

    def distances(self, points: Array) -> Array:
        return np.fmax.reduce(np.abs(points - self.centre) / self.spread, axis=1, initial=0)


def are_modes(first: Any, other: Array, n_units: int = 0) -> Mask:
    """Whether optima with these values are two modes, of which the `other` leads or could in another resample.

    From one resample to the next, the lag between them varies by about the root of the number of units.
    """
    with np.errstate(invalid="ignore"):
        lag = other - first
    return np.isfinite(lag) & (np.abs(lag) > _DISTINCT) & (lag < WITHIN_REACH + 5 * np.sqrt(n_units))


def best_optima(
    optima: LocalOptima, again: Descend, restarts: Restarts, rival: Descend | None = None
) -> tuple[LocalOptima, Mask]:
    """Improve on the first searches' `optima`, in place. Also tells which resamples were seen to have a second mode.

    `rival` stands in for `again` from the other starts. It may stop early where it will not improve on them.
    """
    far, starts = restarts.distances(optima.points) > FAR, restarts.other_starts
    _check_far_optima(optima, np.flatnonzero(far), again, restarts)
    rows = np.flatnonzero(restarts.multistart | optima.doubtful | far | ~optima.converged)
    second_mode = np.zeros(len(far), dtype=bool)
    # Several starts share a call, as long as that makes no batch much larger than this one.
    together = max(len(far), _FEW_SEARCHES) // max(len(rows), 1)
    for first in range(0, len(starts) if len(rows) else 0, together):
        some = starts[first : first + together]
        found = (rival or again)(np.tile(rows, len(some)), np.repeat(some, len(rows), axis=0))
        second_mode[rows] |= _keep_best(found, optima, rows, again, restarts)
    return optima, second_mode


def _keep_best(found: LocalOptima, optima: LocalOptima, rows: Indices, again: Descend, restarts: Restarts) -> Mask:
    """Replace each of those `rows` of `optima` that some start betters, and tell which have a second mode."""
    each, shape = np.resize(rows, len(found.values)), (-1, len(rows))
    known = np.where(optima.converged, optima.values, np.inf)[each]
    if (leading := found.values < known - restarts.lead).any():
        far = np.flatnonzero(leading & (restarts.distances(found.points) > FAR))
        _check_far_optima(found, far, again, restarts, each)
    converged, spent = found.converged, optima.evaluations[rows] + found.evaluations.reshape(shape).sum(axis=0)
    if (leading := leading & converged).any():
        best = np.where(leading, found.values, np.inf).reshape(shape).argmin(axis=0) * len(rows) + np.arange(len(rows))
        best = best[leading[best]]
        for part in fields(optima):
            getattr(optima, part.name)[each[best]] = getattr(found, part.name)[best]
    optima.evaluations[rows] = spent
    return np.asarray((converged & are_modes(known, found.values)).reshape(shape).any(axis=0))


def _check_far_optima(
    optima: LocalOptima, far: Indices, again: Descend, restarts: Restarts, rows: Indices | None = None
) -> None:
    """Search again from twice as far out. A search that has run away does as well there, and does not come back."""
    if not len(far) or not len(far := far[optima.converged[far]]):
        return
    points = optima.points[far]
    beyond = np.where(np.isnan(points), restarts.centre, 2 * points - restarts.centre)
    found = again(far if rows is None else rows[far], beyond)
    stayed = restarts.distances(found.points) > 1.5 * restarts.distances(points)
    optima.faults[far[stayed & (found.values < optima.values[far] + tol.CLEAR_CHANGE)]] = NO_FINITE_OPTIMUM
    optima.evaluations[far] += found.evaluations
    # After so long a way, a search may misjudge the curvature and stop a little short. Then the second is the nearer.
    back = restarts.distances(found.points - points + restarts.centre) < 1
    better = back & found.converged & (found.values < optima.values[far] - restarts.lead)
    for part in ("points", "values", "remaining", "on_bound"):
        getattr(optima, part)[far[better]] = getattr(found, part)[better]
