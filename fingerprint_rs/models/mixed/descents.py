"""Quasi-Newton searches for the optima of some resamples of a mixed model, which advance in step.

A *point* is the vector that a search moves, and its *value* is half the deviance there. A *limit* is an optimum at
which one of the family's parameters is infinite. A search that has stopped on the way to one is *settled* by moving it
there. A *plateau* is a stretch so flat that a search may stop on it, short of any optimum. A search that repeats an
earlier one from another start has *joined* that one once it is clear that it would end at the same optimum.

A `Precision` says when a search stops. Its *slack* is the amount by which an inexact evaluation may make a step seem
to raise the value. What is *profiled out* is the parameters whose best values the deviance finds by itself.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...core import Array, Indices, Mask, dense, tolerances as tol
from ...optimise import quasi_newton
from ...optimise.differences import Precision
from ...optimise.objective import unbounded
from .curvature import Measured
from .deviance import BatchDeviance, Evaluator
from .layout import Layout
from .matrices import combine
from .states import Profiled

Slopes = Callable[[Indices, Array, Array, Precision], Measured]
"""A function that takes some resamples, a point and a value for each, and a precision. It measures their gradients by
differences, in units of standard errors."""

_MOST_STEPS = 300  # A descent is given up after this many steps, which is far more than a regular one takes.
_MOST_DESCENTS = 2  # The other parameters follow a limit a little way, so a search that was moved to one goes on once.

_LONGEST_MOVE = 1  # A coordinate usually moves at most this far in one step.
_LONGEST_MOVE_AMONG_MODES = 2  # A coordinate may move this far in one step if the original data has several modes.

_SAME_BASIN = 0.3  # A search that comes down to within this many standard errors of a known optimum ends there.

_ROUGH_TOLERANCE = 3e-3  # A repeated search is first run until its squared step is this short, and is then judged.
# A search that then lags a known optimum by less than this, at the same limits, is taken to have found that one. With
# more of a lag it would seldom come to lead.
_SMALL_LAG = 0.05
# From a squared step this short, an optimum that a limit would hide is within a hundredth of a standard error of it.
_TOLERANCE_BEFORE_LIMITS = 3e-5

_NOISE_MARGIN = 10  # At an optimum, a unit step raises the value by more than this many times what a tiny one changes.


@dataclass(frozen=True)
class _KnownOptima:
    """The optimum that an earlier search found for each resample. Its value is NaN where there is none."""

    points: Array
    values: Array
    same_limits: Callable[[Array, Array], Mask]
    """A function that tells which of some points are at the same limits as some others."""
    drops_laggards: bool
    """If true, a search is given up if it seems to be heading for a worse optimum."""


class Descents:
    """One search for each of the resamples `rows` of a batch, from the `points`, which are then moved in place.

    Each array has a row for each search, and `searches` are numbers of those rows. The matrix `inverse` takes a step to
    units of standard errors. `slopes` is given for a deviance that has no gradient.
    """

    points: Array
    """The point that each search has reached."""
    values: Array
    """Half the deviance at each search's point."""
    remaining: Array
    """The squared length of each search's next step, in standard errors. It is not finite if the search gave up."""
    evaluations: Indices
    """The number of evaluations that each search has taken."""
    profiled: Profiled
    """The best values of what is profiled out, at each search's last accepted step."""

    def __init__(
        self,
        deviances: BatchDeviance,
        rows: Indices,
        points: Array,
        inverse: Array,
        slopes: Slopes | None,
        layout: Layout,
    ) -> None:
        n = len(rows)
        self.points = points
        self.values = np.full(n, np.nan)
        self.remaining = np.full(n, np.nan)
        self.evaluations = np.zeros(n, np.intp)
        self.profiled = Profiled.unknown(n, layout.coefficients.size)

        self._deviances = deviances
        self._rows = rows
        self._slopes = slopes
        self._inverse = inverse
        self._to_errors = dense(inverse.T)  # This does what `inverse` does, for steps that are rows.
        self._hessians = np.tile(inverse.T @ inverse, (n, 1, 1))
        self._longest_move = _LONGEST_MOVE
        self._uses_quick_values = False
        self._known: _KnownOptima | None = None
        self._has_joined = np.zeros(n, dtype=bool)
        self._on_plateau = np.zeros(n, dtype=bool)

    # Tactics, which are chosen before `search` is called.

    def use_quick_values(self) -> None:
        """Evaluate the deviance in its quickest way. The search's precision must have slack for the error of that."""
        self._uses_quick_values = True

    def stop_near(
        self, points: Array, values: Array, same_limits: Callable[[Array, Array], Mask], *, drops_laggards: bool
    ) -> None:
        """Give each search an optimum that it need not find again, or a NaN value if there is none.

        With `drops_laggards`, a search need not go on to a worse optimum either.
        """
        self._known = _KnownOptima(points, values, same_limits, drops_laggards=drops_laggards)

    def among_modes(self, coordinates: Indices) -> None:
        """Stiffen these coordinates, which are nearly flat at first, and take longer steps in the rest.

        Fewer searches then leap to a limit before the other parameters have followed, and end at a low mode.
        """
        self._hessians[:, coordinates, coordinates] += 1
        self._longest_move = _LONGEST_MOVE_AMONG_MODES

    def hold_apart(self, coordinates: Indices) -> None:
        """Clear the Hessians' entries between these coordinates and the rest, which they follow only near the fit."""
        is_apart = np.isin(np.arange(len(self._inverse)), coordinates)
        is_between = is_apart[:, None] != is_apart
        self._hessians[:, is_between] = 0

    # Searching.

    def search(self, precision: Precision, *, limits_are_likely: bool) -> Mask:
        """Take each search to its optimum, which may be a limit. Tell which may have stopped on a plateau."""
        going = np.arange(len(self._rows))
        if self._known is not None:
            going = self._try_roughly(self._known, precision)
        if limits_are_likely and self._uses_quick_values and len(going) > 0:
            # The last digits of a limit take many steps, so settle the searches before they come to those.
            self._descend(going, replace(precision, tolerance=_TOLERANCE_BEFORE_LIMITS, extrapolate=False))
            going = self._not_joined(going)
            self._settle(going)
        for _ in range(_MOST_DESCENTS):
            if len(going) == 0:
                break
            self._descend(going, precision)
            going = self._settle(self._not_joined(going))
        return self._on_plateau

    def _try_roughly(self, known: _KnownOptima, precision: Precision) -> Indices:
        """Run all the searches roughly, and return those that are worth finishing.

        Most repeated searches find nothing better than the known optimum, and that is soon clear.
        """
        searches = np.arange(len(self._rows))
        self._descend(searches, replace(precision, tolerance=_ROUGH_TOLERANCE, extrapolate=False))
        self._settle(self._not_joined(searches))
        # A lag is NaN, and so neither small nor large, if the search gave up or no optimum is known.
        lags = np.where(np.isfinite(self.remaining), self.values - known.values, np.nan)
        lags_little = (lags >= 0) & (lags < _SMALL_LAG)
        self._has_joined |= lags_little & known.same_limits(self.points, known.points)
        self._move_joined()
        has_ended = self._has_joined.copy()
        if known.drops_laggards:
            has_ended |= lags >= _SMALL_LAG
        self.remaining[has_ended] = 0
        return np.flatnonzero(~has_ended)

    def _descend(self, searches: Indices, precision: Precision) -> None:
        """Run some searches by the quasi-Newton method, from where they are until they reach this precision."""
        evaluate = self._deviances.quickest if self._uses_quick_values else self._deviances.evaluate
        trials = _Trials(evaluate, self._rows[searches], self.points[searches])
        descent = quasi_newton.minimise(
            trials.values_at,
            partial(self._gradients_at, searches, trials, precision),
            self.points[searches],
            trials.first_values,
            self._hessians[searches],
            box=unbounded(len(self._inverse)),
            precision=precision,
            reach=self._longest_move,
            most_steps=_MOST_STEPS,
        )
        self.points[searches] = descent.x
        self.values[searches] = descent.value
        self.remaining[searches] = descent.remaining
        self.profiled.put(searches, trials.accepted)
        self.evaluations[searches] += trials.evaluations
        self._hessians[searches] = descent.hessian
        self._move_joined()

    def _gradients_at(
        self,
        searches: Indices,
        trials: "_Trials",
        precision: Precision,
        places: Indices,
        points: Array,
        values: Array,
        _hessians: Array,
    ) -> Array:
        """Give the gradients of `searches[places]`, whose last trials have been accepted, and which are at `points`."""
        trials.accept(places)
        if self._slopes is not None:
            slopes = self._slopes(trials.rows[places], points, values, precision)
            trials.evaluations[places] += slopes.evaluations
            return combine(slopes.derivatives, self._inverse)
        gradients = trials.deviance_gradients[places] / 2
        if self._known is not None:
            has_joined = self._are_in_basin(self._known, searches[places], points, values)
            self._has_joined[searches[places]] = has_joined
            # A search that has joined is as good as at that optimum, where the gradient is 0 and the method stops.
            gradients[has_joined] = 0
        return gradients

    def _settle(self, searches: Indices) -> Indices:
        """Move some searches on to any limits, note which may be on a plateau, and return those that moved."""
        settle = self._deviances.settle
        if settle is None:
            return np.empty(0, np.intp)
        points = self.points[searches]
        values = self.values[searches]

        def values_at(places: Indices, trial_points: Array) -> Array:
            return self._values(searches[places], trial_points)

        # This moves `points` and `values` in place.
        self._on_plateau[searches] = settle(self._rows[searches], points, values, values_at)
        has_moved = (points != self.points[searches]).any(axis=1)
        self.points[searches] = points
        self.values[searches] = values
        return searches[has_moved]

    def _values(self, searches: Indices, points: Array) -> Array:
        """Evaluate some searches' resamples at a point each, and count that."""
        self.evaluations[searches] += 1
        return self._deviances.evaluate(self._rows[searches], points).deviance / 2

    # Joining a known optimum.

    def _are_in_basin(self, known: _KnownOptima, searches: Indices, points: Array, values: Array) -> Mask:
        """Tell which searches are close to their known optima, and still above them."""
        gaps = combine(points - known.points[searches], self._to_errors)
        distances = np.linalg.norm(gaps, axis=1)
        return np.asarray((distances < _SAME_BASIN) & (values > known.values[searches]))

    def _not_joined(self, searches: Indices) -> Indices:
        """Select those of some searches that have not joined a known optimum."""
        return searches[~self._has_joined[searches]]

    def _move_joined(self) -> None:
        """Put each search that has joined a known optimum on that optimum."""
        if self._known is not None:
            self.points[self._has_joined] = self._known.points[self._has_joined]
            self.values[self._has_joined] = self._known.values[self._has_joined]

    # After the search.

    def ran_off(self, axes: list[Array]) -> Mask:
        """Tell which searches have ended far out on a plateau along any of these unit steps.

        There rounding error passes for an optimum. It is told by being as large after a tiny step as after a whole one.
        """
        has_run_off = np.zeros(len(self._rows), dtype=bool)
        for axis in axes:
            least_rise = self._rises_either_way(axis).min(axis=0)
            tiny_rises = self._rises_either_way(tol.GRADIENT_STEP * axis)
            noise = np.abs(tiny_rises).max(axis=0)
            has_run_off |= least_rise <= tol.CLEAR_CHANGE + _NOISE_MARGIN * noise
        return has_run_off

    def _rises_either_way(self, step: Array) -> Array:
        """Give (forwards, backwards) x searches: how far a step raises the value. It is infinite where undefined."""
        searches = np.arange(len(self._rows))
        forwards = self._values(searches, self.points + step)
        backwards = self._values(searches, self.points - step)
        rises = np.array([forwards, backwards]) - self.values
        return np.nan_to_num(rises, nan=np.inf, posinf=np.inf)


class _Trials:
    """The evaluations of one run of the quasi-Newton method, with what they give beside the values.

    It begins by evaluating the resamples `rows` at their `starts`. `places` are positions among those rows.
    """

    rows: Indices
    """The resample of each search."""
    first_values: Array
    """Half the deviance at each search's start."""
    evaluations: Indices
    """The number of evaluations that each search has taken."""
    deviance_gradients: Array
    """The deviance's gradient at each search's last trial, or NaN if the deviance gives none."""
    accepted: Profiled
    """The best values of what is profiled out, at each search's last accepted point."""

    def __init__(self, evaluate: Evaluator, rows: Indices, starts: Array) -> None:
        first = evaluate(rows, starts)
        self.rows = rows
        self.first_values = first.deviance / 2
        self.evaluations = np.ones(len(rows), np.intp)
        self.deviance_gradients = np.full_like(starts, np.nan)
        if first.gradient is not None:
            self.deviance_gradients[:] = first.gradient
        n_searches, n_coefficients = first.profiled.coefficients.shape
        self.accepted = Profiled.unknown(n_searches, n_coefficients)
        self._latest = first.profiled  # This is what was profiled out at each search's last trial.
        self._evaluate = evaluate

    def values_at(self, places: Indices, points: Array) -> Array:
        """Evaluate some of the searches at a trial point each."""
        trial = self._evaluate(self.rows[places], points)
        if trial.gradient is not None:
            self.deviance_gradients[places] = trial.gradient
        self._latest.put(places, trial.profiled)
        self.evaluations[places] += 1
        return trial.deviance / 2

    def accept(self, places: Indices) -> None:
        """Record that these searches have moved to their last trial points."""
        self.accepted.put(places, self._latest.take(places))
