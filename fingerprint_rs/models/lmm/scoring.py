"""The search for the optimum of a linear mixed model with any grouping factors, for many resamples at once.

The deviance is a function of Psi, the random effects' covariance over sigma^2, which is given by its k free entries.
An *expansion* is the deviance at one Psi, with an approximation to it everywhere else. The search expands, goes to the
minimum of the approximation, and expands again. The last step is not evaluated.

A step that does not lower the deviance is shortened, and then also damped, as by Levenberg and Marquardt. Where
rounding error keeps the steps from shrinking, the shortest one stands. Steps are measured in standard errors.

The approximation treats the factors' levels as independent, and adds a matrix of `links` to its Hessian for what
connects them. The *coupling* is their share of the curvature. A search is *live* until it stops, and a *place* is a
position among the live ones. Its *ending* is the best optimum that it has proposed, with a code that says of what kind.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, Mask, tolerances as tol
from ...optimise.newton import GAVE_UP, INSIDE, ON_BOUND
from ..mixed.search_codes import NO_RESIDUAL
from .approximation import Minima
from .blocked_kernels import System
from .expansion import Expansion, outer_products
from .optima import Optima, no_optima

_MOST_STEPS = 100
"""The number of steps after which a search stops. One that converges takes only a few."""
_PATIENCE = 4
"""The number of steps in a row that may gain only rounding error, before a search near its optimum stops."""
_SMALL_FALL = 0.05
"""A short step promises no greater fall in the deviance than this, even if it goes to a bound."""
_SHARE_AFTER_ONE_FAILURE = 0.9
"""The share of a step that is taken after one failure. With it, a variance can still fall tenfold."""
_SHARE_AFTER_TWO_FAILURES = 0.4
"""The share of a step that is taken after two failures. It is the last try before damping begins."""
_SHARE_WHEN_DAMPED = 0.5
"""The share that is taken of a step that damping has shortened already."""
_FAILURES_TO_DAMP = 3
"""The number of failures at which damping begins, with a damping of 1."""
_DAMPING_GROWTH = 4.0
"""Each further failure multiplies the damping by this."""
_LEAST_RATE = 0.05
"""What is left to go after a step is taken to be at least this share of it."""
_QUADRATIC = 0.5
"""Over a step of this squared length, the gradient is nearly linear."""
_NO_RESIDUAL_SHARE = 100 * tol.ROUNDING
"""A residual sum of squares that is no more than this share of the response's is only rounding error."""

Expand = Callable[[Indices, Array], Expansion]
"""A function from the numbers of some resamples, and a Psi for each, to their expansions."""


class LastExpansion(NamedTuple):
    """The expansions of the step that gave one search its optimum, and that search's row among them."""

    expansions: Expansion
    row: int


LastExpansions = dict[int, LastExpansion]
"""The last expansion of each search that converged, by the search's number."""


class Searched(NamedTuple):
    """The results of `search`."""

    optima: Optima
    last_expansions: LastExpansions


def search(system: System, expand: Expand, squares: Array, starts: Array, tolerance: float) -> Searched:
    """Search each resample from the Psi in its row of `starts`. `squares` is each one's sum of squared responses.

    A search stops when the squared length of what would remain after its next step is below `tolerance`.
    """
    searches = _Scoring(system, expand, squares, starts)
    for _ in range(_MOST_STEPS):
        proposals = searches.propose()
        searches.record(proposals)
        going = searches.unfinished(proposals, tolerance)
        if not len(going):
            break
        searches.try_steps(proposals, going)
    return searches.results()


@dataclass(frozen=True)
class _Proposals:
    """The next step of each live search."""

    minima: Minima
    """The minima of the approximations, to which the steps lead."""
    squared_length: Array
    """An estimate of the squared length that the step would have without damping."""
    remaining: Array
    """An estimate of the squared length that will be left to go after the step."""
    noise: Array
    """The rounding error of the deviance, or NaN if there is no residual."""
    has_no_residual: Mask


class _Scoring:
    """The state of the searches. Arrays have a row for every resample, but `current` has one for each `live` one."""

    def __init__(self, system: System, expand: Expand, squares: Array, starts: Array) -> None:
        n, k = starts.shape
        self.system = system
        self.expand = expand
        self.squares = squares

        self.live = np.arange(n)
        """The resamples that are still being searched."""
        self.psi = starts.copy()
        """The last point that was accepted."""
        self.current = expand(self.live, starts)
        """The expansion of each live search at its last accepted point."""
        self.secants = np.zeros((n, k, k))
        """The correction that the recent steps show the expansions' Hessian to need."""
        self.failures = np.zeros(n, np.intp)
        """A count that rises by 1 with each step that fails, and falls by 1 towards 0 with each that does not."""
        self.stalls = np.zeros(n, np.intp)
        """The number of steps in a row that have gained no more than rounding error."""
        self.has_moved = np.zeros(n, dtype=bool)
        """Whether each search has had a step accepted."""
        self.earlier_squared_length = np.full(n, np.nan)
        """The squared length of the last step that was accepted."""

        self.optima = no_optima(n, len(system.criterion.basis), k)
        """Each search's best ending so far."""
        self.has_ending = np.zeros(n, dtype=bool)
        """Whether each search's row of `optima` holds an ending that still stands."""
        self.optima.remaining[:] = np.inf
        self.optima.evaluations[:] = 1
        self.last_expansions: LastExpansions = {}

    def propose(self) -> _Proposals:
        """Find the minimum of each live search's approximation, and judge how near that is to the optimum."""
        current = self.current
        excess_failures = self.failures[self.live] - _FAILURES_TO_DAMP
        damping = np.where(excess_failures >= 0, _DAMPING_GROWTH**excess_failures, 0)
        minima = current.minima(self.system, self.psi[self.live], damping)
        squared_length = minima.squared_length * (1 + damping) ** 2

        # Steps shrink at about the rate of the coupling between the levels, unless they are seen to shrink more slowly.
        expected_ratio = np.minimum(current.coupling, 1) ** 2
        ratio_to_earlier = squared_length / self.earlier_squared_length[self.live]
        observed_ratio = np.where(self.has_moved[self.live], ratio_to_earlier, 0)
        slower_ratio = np.fmax(expected_ratio, observed_ratio)  # If one is NaN, this is the other.
        remaining = squared_length * np.clip(slower_ratio, _LEAST_RATE**2, 1)

        # The residual sum of squares is found by subtraction from the response's, so a small share has lost digits.
        residual_share = current.residual_squares / self.squares[self.live]
        has_no_residual = np.isnan(residual_share) | (residual_share <= _NO_RESIDUAL_SHARE)
        known_share = np.where(has_no_residual, np.nan, residual_share)
        noise = tol.ROUNDING * (np.abs(current.deviance) + current.dof / known_share)
        return _Proposals(minima, squared_length, remaining, noise, has_no_residual)

    def record(self, proposals: _Proposals) -> None:
        """Keep each proposal as its search's ending, if it is near an optimum and nearer than any before it."""
        optima = self.optima
        live = self.live
        has_gone_lower = self.current.deviance < optima.deviance[live] - proposals.noise - tol.NO_GAIN
        self._drop_endings(live[has_gone_lower])  # An earlier ending was not the optimum after all.

        is_short = proposals.squared_length < tol.MOST_REMAINING
        promises_little = np.abs(proposals.minima.fall) < _SMALL_FALL + proposals.noise
        is_nearest = proposals.remaining < optima.remaining[live]
        places = np.flatnonzero(is_short & promises_little & is_nearest & ~proposals.has_no_residual)
        if len(places):
            self._keep(proposals, places)

        without_residual = live[proposals.has_no_residual]
        optima.codes[without_residual] = NO_RESIDUAL
        self._drop_endings(without_residual)

    def _drop_endings(self, rows: Indices) -> None:
        """Withdraw the endings of these searches, after which nothing limits how far they have to go."""
        self.has_ending[rows] = False
        self.optima.remaining[rows] = np.inf

    def _keep(self, proposals: _Proposals, places: Indices) -> None:
        """Write the proposals at these places among the live searches to `optima`."""
        optima = self.optima
        current = self.current
        minima = proposals.minima
        rows = self.live[places]
        self.has_ending[rows] = True
        optima.beta[rows] = current.fixed_effects(self.system, minima)[places]
        optima.psi[rows] = minima.psi[places]
        optima.sigma[rows] = np.sqrt(minima.residual_squares / current.dof)[places]
        optima.deviance[rows] = (current.deviance - minima.fall)[places]
        optima.remaining[rows] = proposals.remaining[places]
        optima.codes[rows] = np.where(minima.is_singular[places], ON_BOUND, INSIDE)
        for row, place in zip(rows, places, strict=True):
            self.last_expansions[row] = LastExpansion(current, place)

    def unfinished(self, proposals: _Proposals, tolerance: float) -> Indices:
        """Give the places, among the live searches, of those that need another step and can take one."""
        remaining = self.optima.remaining[self.live]
        has_ending = self.has_ending[self.live]
        has_stalled = self.stalls[self.live] >= _PATIENCE
        has_converged = (remaining < tolerance) | (has_stalled & has_ending)
        can_step = np.isfinite(proposals.minima.psi).all(axis=1) & ~proposals.has_no_residual
        return np.flatnonzero(can_step & ~has_converged)

    def try_steps(self, proposals: _Proposals, going: Indices) -> None:
        """Keep only the searches at the places `going`, and move those whose step lowers the deviance enough."""
        live = self.live[going]
        failures = self.failures[live]
        shares = _step_shares(failures)
        targets = proposals.minima.psi[going]
        trial_psi = targets + (1 - shares[:, None]) * (self.psi[live] - targets)
        trial = self.expand(live, trial_psi)

        noise = proposals.noise[going]
        promised = shares * np.fmax(proposals.minima.fall[going], 0)  # A fall of NaN promises nothing.
        gain = self.current.deviance[going] - trial.deviance
        is_accepted = gain + noise >= tol.NEWTON_DECREASE * promised
        has_gained = gain > noise

        squared_length = proposals.squared_length[going]
        shows_curvature = (squared_length < _QUADRATIC) & is_accepted & has_gained
        self.secants[live] = _updated_secants(self.secants[live], self.current, going, trial, shows_curvature)
        trial.links[:] += self.secants[live]
        if not is_accepted.all():
            trial.overwrite(~is_accepted, self.current, going[~is_accepted])

        moved = live[is_accepted]
        self.live = live
        self.current = trial
        self.has_moved[moved] = True
        self.psi[moved] = trial_psi[is_accepted]
        self.earlier_squared_length[moved] = squared_length[is_accepted] + tol.TINY  # It will be a divisor.
        self.failures[live] = np.where(is_accepted, np.maximum(failures - 1, 0), failures + 1)
        self.stalls[live] = np.where(has_gained, 0, self.stalls[live] + 1)
        self.optima.evaluations[live] += 1

    def results(self) -> Searched:
        """Give the endings, with NaN for the searches that have none, and the last expansions of the others."""
        optima = self.optima
        is_lost = ~self.has_ending
        for field in (optima.beta, optima.psi, optima.sigma, optima.deviance):
            field[is_lost] = np.nan
        optima.codes[is_lost & (optima.codes != NO_RESIDUAL)] = GAVE_UP
        last_expansions = {row: last for row, last in self.last_expansions.items() if self.has_ending[row]}
        return Searched(optima, last_expansions)


def _step_shares(failures: Indices) -> Array:
    """Give the share of its proposed step that each search takes, after its number of `failures`."""
    shares = np.ones(len(failures))
    shares[failures == 1] = _SHARE_AFTER_ONE_FAILURE
    shares[failures == 2] = _SHARE_AFTER_TWO_FAILURES
    shares[failures >= _FAILURES_TO_DAMP] = _SHARE_WHEN_DAMPED
    return shares


def _updated_secants(secants: Array, before: Expansion, rows: Indices, after: Expansion, is_usable: Mask) -> Array:
    """Correct the `secants`, which are what the Hessians lack, by the steps from those `rows` of `before` to `after`.

    This is Powell's symmetric update, weighted by the Fisher information F. If the Hessian missed the part m of the
    change in the gradient over the step s, then with d = F s / (s'F s) it adds m d' + d m' - (m's) d d'. After a step
    that is not usable, the secant is reset to 0. The correction matters where two variances can nearly stand in for
    each other, as with factors that nearly coincide.
    """
    step = np.where(is_usable[:, None], after.psi - before.psi[rows], 0)
    hessian = (before.hessian[rows] + after.hessian) / 2 + secants
    missed = after.gradient - before.gradient[rows] - _times(hessian, step)

    dual = _times(after.fisher, step)  # It is scaled so that its inner product with the step is 1.
    dual /= np.sum(dual * step, axis=1, keepdims=True) + tol.TINY
    missed_along_step = np.sum(missed * step, axis=1, keepdims=True)
    half = outer_products(missed - dual * missed_along_step / 2, dual)
    return np.where(is_usable[:, None, None], secants + half + half.transpose(0, 2, 1), 0)


def _times(matrices: Array, vectors: Array) -> Array:
    """Multiply each row of `vectors` by its own matrix."""
    return np.einsum("nij,nj->ni", matrices, vectors)
