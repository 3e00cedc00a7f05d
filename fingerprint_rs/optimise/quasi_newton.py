"""BFGS within a box, from a good guess at the Hessian. SciPy's takes no such guess, and stops at an infinite value.

A batch of n searches advances in step, so that a compiled objective is called once for all of them. Each has a point x
of k coordinates, a gradient g and a belief H about the Hessian.

A search's *full step* d minimises the quadratic model g'd + d'Hd / 2 within the box. Its *gain* is -g'd. Away from the
box that is d'Hd: the step's squared length in standard errors, and twice the fall that the model foresees. The search
tries a share of the full step, called its *length*, and shortens that until the objective falls enough. The *reach*
limits how far a coordinate moves in one step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..core import Array, Indices, Mask, dense, rows_of, tolerances as tol
from ..kernels.compiled import kernel
from ..kernels.numerics import cholesky, cholesky_solve, copy, dot, fill
from .coordinates import Coordinates
from .differences import QUICK, Precision
from .objective import LOWER, UPPER, Objective

_REACH = 10.0  # In one step, `descend` may move a coordinate by this many standard errors.
_MOST_STEPS = 60  # `descend` gives up after this many steps, plus an allowance for each parameter.
_STEPS_PER_PARAMETER = 5  # Each parameter allows `descend` this many more steps.
_SHARE_OF_SIZE = 0.8  # A step may exceed the reach, up to this share of the point's largest coordinate.
_JAMMED = 2e-4  # A step that an edge of the support has cut to this length would only be followed by shorter ones.

_FAIRLY_SMALL = 1e3  # A gain is fairly small if it is below this many tolerances.
# A fairly small gain that has shrunk by this factor since the last step is taken to shrink again. The share that it
# keeps is this factor times the ratio of the two gains.
_QUICK_SHRINKING = 3
_STALLED_TOLERANCES = 30  # A search that rounding stops with a gain of fewer tolerances than this has converged.
# A fall is too small to see if it is this many times less than the objective's rounding. Even an objective with no
# rounding counts as having the tolerance over this.
_FAR_BELOW = 10

_NOISE_SLACK = 6  # A step may raise a noisy objective by this many standard deviations of its noise.
_CLEAR_OF_NOISE = 10  # A move must be this many times the error of a gradient, to tell anything about the Hessian.

# The share of a rejected step that is tried next lies between these two.
_SHORTEST_SHARE = 0.1
_LONGEST_SHARE = 0.5

_POWELL_SHARE = 0.2  # Along a move, an update leaves at least this share of the curvature that was believed.


@dataclass(frozen=True)
class Descent:
    """Where one search ended. For a batch of searches, each field has a further first axis."""

    x: Array
    """The last point. The step into it was too small to be worth an evaluation."""
    value: Any
    """The objective at the last point, as the quadratic model foresees it."""
    hessian: Array
    """The Hessian, as the search has come to believe it."""
    first_gradient: Array
    """The gradient at the start."""
    remaining: Any
    """The squared length of the step that is left. It is infinite if the search gave up."""
    converged: Any
    """Whether the search met the precision's own tolerance, or came as near as rounding allows."""


class _Rules(NamedTuple):
    """What all the searches of a batch share."""

    box: Array
    """The bounds on x, as (lower, upper) x coordinates."""
    tolerance: float
    """A search has converged when the gain that is left is below this."""
    extrapolate: bool
    """Whether what is left may be foreseen from how quickly the gains have shrunk."""
    reach: float
    """The most that a coordinate moves in one step, unless the point is far out."""
    least_move: float
    """Over a shorter move than this, the gradient's change is mostly noise, and does not update the Hessian."""
    most_steps: int


# The numbers that describe one search's progress. They are a record, since each further array slows a kernel's call.
_PROGRESS = np.dtype(
    [
        ("value", np.float64),  # The objective at the search's point.
        ("slack", np.float64),  # How much the objective may rise in a step, since it is only known so well.
        ("length", np.float64),  # The length of the step that is being tried.
        ("gain", np.float64),  # The gain of the full step.
        ("last_gain", np.float64),  # The gain of the step before. It is only read if `has_last_gain`.
        ("remaining", np.float64),  # The gain that was left at the end. It is infinite until then, or if it gave up.
        ("n_steps", np.intp),
        ("is_running", np.bool_),  # Whether the search has a trial point that is still to be judged.
        ("has_last_gain", np.bool_),  # Whether the step before was taken in full, so that its gain can be compared.
        ("is_blocked", np.bool_),  # Whether the present step has been shortened because the objective was undefined.
    ],
    align=True,
)


class _Searches(NamedTuple):
    """The state of a batch of searches, which the kernels change in place. Each array has a row for each search."""

    points: Array
    gradients: Array
    hessians: Array
    steps: Array
    """The step that is being tried. For a search that has ended, it is the last one, which is taken unchecked."""
    trials: Array
    """The point that is being tried, which is the search's point plus its step."""
    progress: np.ndarray
    """The numbers that describe each search's progress, as records with the fields of `_PROGRESS`."""


def descend(
    objective: Objective, coords: Coordinates, x: Array, value: float, hessian: Array, precision: Precision
) -> Descent:
    """Make one search from `x`, where the objective has the finite `value` and about this `hessian`."""
    only = 0  # The search is made as a batch, and this is its one row.

    def values_at(rows: Indices, points: Array) -> Array:
        return np.array([coords.value(objective, points[only])])

    def gradients_at(rows: Indices, points: Array, values: Array, hessians: Array) -> Array:
        return coords.gradient(objective, points[only], values[only], hessians[only], precision)[None]

    batch_of_one = minimise(
        values_at,
        gradients_at,
        x[None],
        np.array([value]),
        hessian,
        box=coords.box,
        precision=precision,
        reach=_REACH,
        most_steps=_MOST_STEPS + _STEPS_PER_PARAMETER * len(x),
    )
    return rows_of(batch_of_one, only)


def minimise(
    values_at: Callable[[Indices, Array], Array],
    gradients_at: Callable[[Indices, Array, Array, Array], Array],
    x: Array,
    values: Array,
    hessian: Array,
    *,
    box: Array,
    precision: Precision,
    reach: float,
    most_steps: int,
) -> Descent:
    """Search from each row of `x`, where the objective has these `values`. A row whose value is not finite stays put.

    `values_at(rows, points)` evaluates some searches, by their numbers, at a point for each.
    `gradients_at(rows, points, values, hessians)` is also given their values and every search's Hessian. It is only
    asked about the points that were last evaluated.

    The first `hessian` is either shared, or one for each search. The `box` is (lower, upper) x coordinates. No
    coordinate moves at once by more than `reach`, or than most of the point's size if that is more.
    """
    least_move = _CLEAR_OF_NOISE * precision.noise / precision.step
    rules = _Rules(
        box=dense(box),
        tolerance=precision.tolerance,
        extrapolate=precision.extrapolate,
        reach=float(reach),
        least_move=least_move,
        most_steps=most_steps,
    )
    searches = _started(x, values, hessian, precision)
    # These are views, which follow the kernels' changes.
    current_values = searches.progress["value"]
    is_running = searches.progress["is_running"]
    remaining = searches.progress["remaining"]

    def advance(rows: Indices) -> None:
        """Move the searches whose trial points were accepted, and plan their next steps."""
        if len(rows) > 0:
            gradients = gradients_at(rows, searches.trials[rows], current_values[rows], searches.hessians)
            _move_and_plan(rows, dense(gradients), searches, rules)

    advance(np.flatnonzero(is_running))
    first_gradients = searches.gradients.copy()
    while True:
        (running,) = is_running.nonzero()
        if len(running) == 0:
            break
        trial_values = dense(values_at(running, searches.trials[running]))
        accepted = _accept_or_shorten(running, trial_values, searches, rules.tolerance)
        advance(running[accepted])

    return Descent(
        x=searches.points + searches.steps,
        value=current_values,
        hessian=searches.hessians,
        first_gradient=first_gradients,
        remaining=remaining,
        converged=remaining < max(_STALLED_TOLERANCES * precision.tolerance, QUICK.tolerance),
    )


def _started(x: Array, values: Array, hessian: Array, precision: Precision) -> _Searches:
    """Set up a search from each row of `x`. Its start counts as a trial point that has just been accepted."""
    n, k = x.shape
    progress = np.zeros(n, _PROGRESS)
    progress["value"] = values
    progress["slack"] = _NOISE_SLACK * precision.noise + precision.slack + precision.rounding * np.abs(values)
    progress["remaining"] = np.inf
    progress["is_running"] = np.isfinite(values)
    if precision.hessian_error is not None:
        # A Hessian whose error is known is as good as an earlier step. With this as that step's gain, the first step is
        # the last if the error leaves less of it than the tolerance: gain * hessian_error² < tolerance.
        progress["has_last_gain"] = True
        progress["last_gain"] = _QUICK_SHRINKING * precision.tolerance / precision.hessian_error**4
    hessians = np.empty((n, k, k))
    hessians[:] = hessian
    return _Searches(
        points=x.copy(),
        gradients=np.zeros(x.shape),
        hessians=hessians,
        steps=np.zeros(x.shape),
        trials=x.copy(),
        progress=progress,
    )


@kernel
def _move_and_plan(rows: Indices, new_gradients: Array, searches: _Searches, rules: _Rules) -> None:
    """Move these searches to their trial points, and update their Hessians. Then end each, or set its next trial.

    `new_gradients` is len(rows) x k, and holds the gradients at the trial points.
    """
    for place, row in enumerate(rows):
        progress = searches.progress[row]
        x = searches.points[row]
        gradient = new_gradients[place]
        move = searches.trials[row] - x
        squared_move = dot(move, move)
        if squared_move >= rules.least_move**2:
            update(searches.hessians[row], move, gradient - searches.gradients[row])
        copy(searches.trials[row], x)
        copy(gradient, searches.gradients[row])
        progress["n_steps"] += 1

        step = _box_step(gradient, searches.hessians[row], x, rules.box)
        gain = -dot(gradient, step)
        length = _allowed_length(step, x, rules.reach)
        progress["gain"] = gain
        progress["length"] = length

        # A step that is fairly small and has shrunk quickly leaves even less after it.
        left = gain
        has_shrunk = progress["has_last_gain"] and _QUICK_SHRINKING * abs(gain) < progress["last_gain"]
        if rules.extrapolate and gain < _FAIRLY_SMALL * rules.tolerance and has_shrunk:
            left = gain * _QUICK_SHRINKING * gain / progress["last_gain"]

        is_jammed = progress["is_blocked"] and squared_move < _JAMMED**2
        progress["is_blocked"] = False
        if is_jammed or progress["n_steps"] > rules.most_steps or not math.isfinite(gain):  # It gives up.
            progress["is_running"] = False
            fill(step, 0.0)
        elif left < rules.tolerance:  # It has converged, and takes this step without evaluating it.
            progress["is_running"] = False
            progress["value"] -= gain / 2
            progress["remaining"] = left
        for j in range(len(x)):
            change = length * step[j]
            searches.steps[row, j] = change
            searches.trials[row, j] = x[j] + change


@kernel
def _allowed_length(step: Array, x: Array, reach: float) -> float:
    """Give the share of a step, up to 1, that moves no coordinate further than the reach or most of the size of x."""
    allowed = reach
    longest = tol.TINY
    for j in range(len(x)):
        allowed = max(allowed, _SHARE_OF_SIZE * abs(x[j]))
        longest = max(longest, abs(step[j]))
    return min(1.0, allowed / longest)


@kernel
def _accept_or_shorten(rows: Indices, trial_values: Array, searches: _Searches, tolerance: float) -> Mask:
    """Tell which of these searches' trial points are accepted by Armijo's rule, and shorten the other steps.

    `trial_values` has the objective at each one's trial point. A search ends here if its step is rejected although
    it promised too little to be seen.
    """
    accepted = np.zeros(len(rows), np.bool_)
    for place, row in enumerate(rows):
        progress = searches.progress[row]
        value = progress["value"]
        rise = trial_values[place] - value
        promise = progress["length"] * progress["gain"]
        # What is left to gain may be lost in the objective's own rounding.
        rounding = tol.ROUNDING * abs(value) + tolerance / _FAR_BELOW
        is_stalled = promise < rounding / _FAR_BELOW
        required_fall = 0.0 if is_stalled else tol.QUASI_NEWTON_DECREASE * promise
        if rise < progress["slack"] - required_fall:
            accepted[place] = True
            progress["value"] = trial_values[place]
            progress["has_last_gain"] = progress["length"] == 1.0
            progress["last_gain"] = progress["gain"]
            continue

        if is_stalled:
            progress["is_running"] = False
            progress["remaining"] = progress["gain"]
            fill(searches.steps[row], 0.0)
            continue

        if rise < np.inf:
            # The parabola through both values, with the slope at the start, is lowest at this share of the step.
            lowest_on_parabola = promise / (2 * (rise + promise))
            share = min(max(lowest_on_parabola, _SHORTEST_SHARE), _LONGEST_SHARE)
        else:
            share = _SHORTEST_SHARE
        if rise == np.inf:
            progress["is_blocked"] = True
        progress["length"] *= share
        for j in range(searches.points.shape[1]):
            searches.steps[row, j] *= share
            searches.trials[row, j] = searches.points[row, j] + searches.steps[row, j]
    return accepted


@kernel
def _box_step(gradient: Array, hessian: Array, x: Array, box: Array) -> Array:
    """Give the step d that minimises g'd + d'Hd / 2 with x + d in the box, which is (lower, upper) x k.

    A coordinate is held from when it reaches a side, and is not let go again. To hold it, its diagonal entry in a copy
    of H is set to 0: `cholesky` then leaves its column empty, and `cholesky_solve` does not move it. That saves
    allocating a smaller matrix each time.
    """
    k = len(x)
    lower = box[LOWER]
    upper = box[UPPER]
    free_hessian = hessian.copy()
    for j in range(k):
        room_downhill = x[j] - lower[j] if gradient[j] > 0.0 else upper[j] - x[j]
        if room_downhill < tol.TOUCHING:
            free_hessian[j, j] = 0.0

    step = np.zeros(k)
    downhill = np.empty(k)
    while True:
        for j in range(k):
            downhill[j] = -gradient[j] - dot(hessian[j], step)
            free_hessian[j, j] *= 1 + tol.ROUNDING  # The updates may have lost a direction to rounding.
        factor, _ = cholesky(free_hessian, 0.0)
        move = cholesky_solve(factor, downhill)

        # Go along the move as far as the first side that it meets.
        share = 1.0
        meets_a_side = False
        first_to_meet = 0
        for j in range(k):
            if move[j] == 0.0:
                continue
            side = upper[j] if move[j] > 0.0 else lower[j]
            share_to_side = (side - x[j] - step[j]) / move[j]
            if share_to_side < share:
                share = max(share_to_side, 0.0)
                meets_a_side = True
                first_to_meet = j
        for j in range(k):
            step[j] += share * move[j]
        if not meets_a_side:
            return step
        free_hessian[first_to_meet, first_to_meet] = 0.0


@kernel
def update(hessian: Array, move: Array, change: Array) -> None:
    """Apply the BFGS update to the k x k `hessian` in place, after a `move` s over which the gradient's `change` was y.

    It is H += r r' / s'r - H s s'H / s'Hs. Here r is y, or by Powell's damping a mixture of y and Hs, where y shows so
    little curvature that H might not stay positive definite. H is left alone unless s'Hs > 0 and s'y is finite.
    """
    k = len(move)
    expected_change = np.empty(k)
    for j in range(k):
        expected_change[j] = dot(hessian[j], move)
    seen_curvature = dot(move, change)
    believed_curvature = dot(move, expected_change)
    can_update = believed_curvature > 0.0 and math.isfinite(seen_curvature)  # It is false if either is NaN.
    if not can_update:
        return

    least_curvature = _POWELL_SHARE * believed_curvature
    share = 1.0
    if seen_curvature < least_curvature:
        share = (1 - _POWELL_SHARE) * believed_curvature / (believed_curvature - seen_curvature)
    damped_change = np.empty(k)
    for j in range(k):
        damped_change[j] = expected_change[j] + share * (change[j] - expected_change[j])

    added_weight = 1.0 / max(seen_curvature, least_curvature)
    removed_weight = 1.0 / believed_curvature
    for i in range(k):
        for j in range(k):
            added = damped_change[i] * damped_change[j] * added_weight
            removed = expected_change[i] * expected_change[j] * removed_weight
            hessian[i, j] += added - removed
