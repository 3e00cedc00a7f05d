"""The test that every refit must pass to be called "ok", and the further searches for one that is in doubt.

A model's own optimiser only reports where it stopped and what was left to gain. The verdict is given here. A search has
*run away* if it stopped on a plateau on its way to infinity. A *second mode* is another local optimum of the same
resample, with a likelihood near enough to the first that either could lead. One optimum *leads* another if its
likelihood is higher, and *lags* if it is lower. A *rival* is a further search of a resample from another start.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core import Array, Indices, Mask, Transform, tolerances as tol
from .outcomes import NO_CONVERGENCE, NO_FINITE_OPTIMUM, OK, Failed, Status, ok_or_singular
from .protocol import Fits


class CurvatureRange(NamedTuple):
    """A range of curvatures, relative to the original data's."""

    least: float
    greatest: float


TYPICAL = CurvatureRange(least=0.4, greatest=2.5)
"""The usual range of curvatures. A search that ends outside it is repeated from other starts."""
FAR = 8.0
"""The distance from the original optimum, in standard errors, beyond which a small slope may be that of a plateau."""
BETTER = 5e-7
"""The lead in log-likelihood that another optimum needs by default, to replace the first."""
WITHIN_REACH = 15.0
"""The lag in log-likelihood below which an optimum may lead in another resample, and so counts as a second mode."""

_DISTINCT = 5e-3  # Two optima whose log-likelihoods differ by less than this may be relabellings of the same fit.
_LAG_DEVIATIONS = 5  # An optimum is also within reach if it lags by this many times what the lag varies by.
_FEW_SEARCHES = 128  # A batch of further searches may hold this many searches, however small the first batch was.
# A search from twice as far out has stayed there if it ends over this many times as far out as the first.
_STAYED_OUT = 1.5
# A search from twice as far out has come back if it ends within this many standard errors of the first.
_CAME_BACK = 1


@dataclass(frozen=True)
class LocalOptima:
    """Where some searches stopped. Each array has a row for each search, and may be changed in place."""

    points: Array
    """Where each search stopped, in the model's own coordinates. One that the resample does not determine is NaN."""
    values: Array
    """The negative log-likelihood, on a scale where it rises by a half over one standard error."""
    remaining: Array
    """The squared length of the step still to go, in standard errors. It is infinite if the search gave up."""
    on_bound: Mask
    doubtful: Mask
    """Whether the model knows that another start may do better than each point."""
    faults: Status
    """The failure that says why there is no optimum at each point, or `OK` if none is known."""
    evaluations: Indices

    @property
    def converged(self) -> Mask:
        """Which searches pass the test. One that has run away fails it once `best_optima` has given it a fault."""
        return (self.remaining <= tol.MOST_REMAINING) & np.isfinite(self.values) & (self.faults == OK)

    def put_limit(self, row: int, point: Array, value: float, is_infinite: bool) -> None:
        """Make that row the optimum to which its search was running. One at infinity is singular, as on a bound."""
        self.points[row] = point
        self.values[row] = value
        self.remaining[row] = 0
        self.on_bound[row] = is_infinite
        self.faults[row] = OK

    def put_ends(self, rows: Indices, other: "LocalOptima", other_rows: Indices) -> None:
        """Make these rows end where some other searches did. Their doubts, faults and evaluations stay as they are."""
        self.points[rows] = other.points[other_rows]
        self.values[rows] = other.values[other_rows]
        self.remaining[rows] = other.remaining[other_rows]
        self.on_bound[rows] = other.on_bound[other_rows]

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
        params = to_params(np.where(failed[:, None], np.nan, self.points))
        return Fits(params, status, self.evaluations, second_mode)


Descend = Callable[[Indices, Array], LocalOptima]
"""A local search. It takes the numbers of some rows of a batch, which may repeat, and a start for each."""


@dataclass(frozen=True)
class Restarts:
    """What the original fit tells of where to search, in the model's own coordinates."""

    centre: Array
    """The original optimum."""
    spread: Array
    """Each coordinate's rough standard error. That of a free coordinate is not used."""
    other_starts: Array
    """The starts of the further searches, with a row for each."""
    multistart: bool
    """Whether every resample is searched from the other starts, and not only those in doubt."""
    lead: float = BETTER
    """The lead in log-likelihood that another optimum needs, to replace the first."""
    is_free: Mask | None = None
    """For each coordinate, whether it may go anywhere, as one that is profiled out may. It is None if none may."""

    def distances(self, points: Array) -> Array:
        """Return each point's largest distance from the centre in a coordinate, in standard errors.

        Free coordinates are ignored, and so is NaN.
        """
        by_coordinate = np.abs(points - self.centre) / self.spread
        if self.is_free is not None:
            by_coordinate = by_coordinate[:, ~self.is_free]
        return np.fmax.reduce(by_coordinate, axis=1, initial=0)


def are_modes(first: Array | float, other: Array, n_units: int | None = None) -> Mask:
    """Tell whether optima with these values are two modes, of which the `other` leads or could in another resample.

    From one resample to the next, the lag between them varies by about the root of the number of units, which are
    the rows or clusters that are drawn. If `n_units` is not given, no allowance is made for that.
    """
    with np.errstate(invalid="ignore"):
        lag = other - first
    largest_lag = WITHIN_REACH
    if n_units is not None:
        largest_lag += _LAG_DEVIATIONS * np.sqrt(n_units)
    return np.isfinite(lag) & (np.abs(lag) > _DISTINCT) & (lag < largest_lag)


class BestOptima(NamedTuple):
    """The best optimum that was found for each resample of a batch, and whether it showed a second mode."""

    optima: LocalOptima
    second_mode: Mask


def best_optima(optima: LocalOptima, again: Descend, restarts: Restarts, rival: Descend | None = None) -> BestOptima:
    """Improve on the first searches of a batch, in place. Return them, and which resamples showed a second mode.

    A search that ended far out is tested for having run away. Each one in doubt is then repeated from the other starts.
    `again` makes those searches. If there is a `rival`, it makes the ones from the other starts, and may stop early
    where it will not improve on the first.
    """
    n_resamples = len(optima.points)
    far = restarts.distances(optima.points) > FAR
    _check_far_optima(optima, np.flatnonzero(far), np.arange(n_resamples), again, restarts)

    if restarts.multistart:
        in_doubt = np.arange(n_resamples)
    else:
        in_doubt = np.flatnonzero(optima.doubtful | far | ~optima.converged)
    second_mode = np.zeros(n_resamples, dtype=bool)
    if not len(in_doubt):
        return BestOptima(optima, second_mode)
    descend = again if rival is None else rival
    # Several starts share a call, as long as that makes no batch much larger than this one.
    starts_at_once = max(n_resamples, _FEW_SEARCHES) // len(in_doubt)
    for first in range(0, len(restarts.other_starts), starts_at_once):
        starts = restarts.other_starts[first : first + starts_at_once]
        rivals = descend(np.tile(in_doubt, len(starts)), np.repeat(starts, len(in_doubt), axis=0))
        showed_second_mode = _keep_best(optima, in_doubt, rivals, again, restarts)
        second_mode[in_doubt] |= showed_second_mode
    return BestOptima(optima, second_mode)


def _keep_best(optima: LocalOptima, rows: Indices, rivals: LocalOptima, again: Descend, restarts: Restarts) -> Mask:
    """Replace each of these `rows` of `optima` that a rival betters. Tell which of them have a second mode.

    `rivals` holds a search of each of the rows from one start, then a search of each from the next start, and so on.
    """
    n_rows = len(rows)
    n_starts = len(rivals.values) // n_rows
    resamples = np.tile(rows, n_starts)  # These are the resamples that the rivals searched, in their order.
    values_to_beat = np.where(optima.converged, optima.values, np.inf)[resamples]
    leading = rivals.values < values_to_beat - restarts.lead
    if leading.any():
        far = np.flatnonzero(leading & (restarts.distances(rivals.points) > FAR))
        _check_far_optima(rivals, far, resamples, again, restarts)
    converged = rivals.converged
    leading &= converged
    if leading.any():
        leading_values = np.where(leading, rivals.values, np.inf).reshape(n_starts, n_rows)
        best_start = leading_values.argmin(axis=0)
        best_rivals = best_start * n_rows + np.arange(n_rows)
        winners = best_rivals[leading[best_rivals]]
        bettered = resamples[winners]
        optima.put_ends(bettered, rivals, winners)
        optima.doubtful[bettered] = rivals.doubtful[winners]
        optima.faults[bettered] = rivals.faults[winners]
    optima.evaluations[rows] += rivals.evaluations.reshape(n_starts, n_rows).sum(axis=0)
    at_second_mode = converged & are_modes(values_to_beat, rivals.values)
    return np.asarray(at_second_mode.reshape(n_starts, n_rows).any(axis=0))


def _check_far_optima(
    optima: LocalOptima, far: Indices, resamples: Indices, again: Descend, restarts: Restarts
) -> None:
    """Repeat the `far` searches from twice as far out, and give a fault to each that has run away.

    One that has run away does as well out there, and does not come back. A repeat that comes back to a better point
    replaces the first search. `resamples` tells which row of the batch each of the `optima` belongs to.
    """
    if len(far):  # Most batches have none, and are spared the test of convergence.
        far = far[optima.converged[far]]
    if not len(far):
        return
    points = optima.points[far]
    twice_as_far = np.where(np.isnan(points), restarts.centre, 2 * points - restarts.centre)
    repeats = again(resamples[far], twice_as_far)
    optima.evaluations[far] += repeats.evaluations

    stayed_out = restarts.distances(repeats.points) > _STAYED_OUT * restarts.distances(points)
    did_as_well = repeats.values < optima.values[far] + tol.CLEAR_CHANGE
    optima.faults[far[stayed_out & did_as_well]] = NO_FINITE_OPTIMUM

    # After so long a way, a search may misjudge the curvature and stop a little short. Then the second is the nearer.
    moves_from_first = repeats.points - points
    # Each move is laid off from the centre, so that it is measured in the same coordinates as every other distance.
    distances_from_first = restarts.distances(moves_from_first + restarts.centre)
    did_better = repeats.converged & (repeats.values < optima.values[far] - restarts.lead)
    nearer = np.flatnonzero((distances_from_first < _CAME_BACK) & did_better)
    optima.put_ends(far[nearer], repeats, nearer)
