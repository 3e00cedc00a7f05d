"""BFGS within a box, from a good guess at the Hessian. SciPy's takes no such guess, and stops at an infinite value.

A batch of searches advances in step, so that a compiled objective is called once for all of them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import Array, Indices, Mask, dense, rows_of, tolerances as tol
from ..kernels.compiled import kernel
from ..kernels.numerics import cholesky, cholesky_solve, copy, dot, fill
from .coordinates import Coordinates
from .differences import QUICK, Precision
from .objective import Objective

_JAMMED = 2e-4  # A step that an edge has cut to this length would only be followed by shorter ones.
_REACH = 10.0  # Standard errors.
# Columns of a search's state. The gain is the squared length of its whole step, and the slack its objective's noise.
_VALUE, _GAIN, _LAST_GAIN, _LENGTH, _BLOCKED, _STEPS, _REMAINING, _SLACK = range(8)


@dataclass(frozen=True)
class Descent:
    """One search, or a row for each of several."""

    x: Array
    last_step: Array
    """Into `x`. It was too small to be worth an evaluation."""
    value: Any
    hessian: Array
    """As the search has come to believe it."""
    first_gradient: Array
    remaining: Any
    """The squared length of the step that is left. Infinite if the search gave up."""
    converged: Any
    """To the precision's own tolerance, or as near as rounding allows."""


def descend(
    objective: Objective, coords: Coordinates, x: Array, value: float, hessian: Array, precision: Precision
) -> Descent:
    """One search from `x`, where the objective has the finite `value`."""
    found = minimise(
        lambda _, at: np.array([coords.value(objective, at[0])]),
        lambda _, at, values, hessians: coords.gradient(objective, at[0], values[0], hessians[0], precision)[None],
        x[None], np.array([value]), hessian, coords.box, precision, _REACH, 60 + 5 * len(x),
    )  # fmt: skip
    return rows_of(found, 0)


def minimise(
    values_at: Callable[[Indices, Array], Array],
    gradients_at: Callable[[Indices, Array, Array, Array], Array],
    x: Array,
    values: Array,
    hessian: Array,
    box: Array,
    precision: Precision,
    reach: float,
    most_steps: int,
) -> Descent:
    """Search from each row of `x`, where the objective has these `values`. The `hessian` may be one for each.

    The functions take the numbers of some searches and their points. `gradients_at` is also given their values and
    every search's Hessian, and is only asked about the points last evaluated. No coordinate moves at once by more than
    `reach`, or than most of the point's size.
    """
    x, hessians, state = x.copy(), np.zeros((len(x), 1, 1)) + hessian, np.zeros((len(x), 8))
    gradients, steps, trials, box = np.zeros_like(x), np.zeros_like(x), x.copy(), dense(box)
    state[:, _VALUE], state[:, _REMAINING] = values, np.inf
    # With this, a first step is the last if the Hessian's error leaves less of it than the tolerance.
    state[:, _LAST_GAIN] = 3 * precision.tolerance / precision.hessian_error**4
    state[:, _SLACK] = 6 * precision.noise + precision.slack + precision.rounding * np.abs(values)
    # Over a move shorter than the third, the gradient's change is mostly noise.
    rules = precision.tolerance, float(reach), 10 * precision.noise / precision.step, most_steps, precision.extrapolate
    moved = np.flatnonzero(np.isfinite(values))
    first = None
    while True:
        if len(moved):
            found = gradients_at(moved, trials[moved], state[moved, _VALUE], hessians)
            _turn(moved, dense(found), x, trials, gradients, hessians, steps, state, box, rules)
        first, left = gradients.copy() if first is None else first, state[:, _REMAINING]
        if not len(going := state[:, _LENGTH].nonzero()[0]):
            converged = left < max(30 * precision.tolerance, QUICK.tolerance)
            return Descent(x + steps, steps, state[:, _VALUE], hessians, first, left, converged)
        moved = going[_judge(going, dense(values_at(going, trials[going])), x, trials, steps, state, rules[0])]


@kernel
def _turn(
    rows: Indices, found: Array, xs: Array, trials: Array, gradients: Array, hessians: Array, steps: Array,
    states: Array, box: Array, rules: tuple[float, float, float, int, bool],
) -> None:  # fmt: skip
    """Move these searches to their trial points, where the gradients were `found`. Then stop, or set the next trial."""
    tolerance, reach, least_move, most_steps, extrapolate = rules
    for at, row in enumerate(rows):
        x, state, move = xs[row], states[row], trials[row] - xs[row]
        if dot(move, move) >= least_move**2:
            update(hessians[row], move, found[at] - gradients[row])
        copy(trials[row], x)
        copy(found[at], gradients[row])
        step, size, longest = _box_step(found[at], hessians[row], x, box), reach, tol.TINY
        gain = -dot(found[at], step)
        # A step that is fairly small and has shrunk quickly leaves even less after it.
        shrunk = extrapolate and gain < 1e3 * tolerance and 3 * abs(gain) < state[_LAST_GAIN]
        left = gain * 3 * gain / state[_LAST_GAIN] if shrunk else gain
        for j in range(len(x)):
            size, longest = max(size, 0.8 * abs(x[j])), max(longest, abs(step[j]))
        length, jammed = min(1.0, size / longest), state[_BLOCKED] and dot(move, move) < _JAMMED**2
        state[_GAIN], state[_LENGTH], state[_BLOCKED], state[_STEPS] = gain, length, 0.0, state[_STEPS] + 1
        if jammed or state[_STEPS] > most_steps or not math.isfinite(gain):
            state[_LENGTH] = 0.0
            fill(step, 0.0)
        elif left < tolerance:
            state[_VALUE], state[_LENGTH], state[_REMAINING] = state[_VALUE] - gain / 2, 0.0, left
        for j in range(len(x)):
            steps[row, j], trials[row, j] = length * step[j], x[j] + length * step[j]


@kernel
def _judge(rows: Indices, found: Array, x: Array, trials: Array, steps: Array, states: Array, tolerance: float) -> Mask:
    """Which trial points are accepted, by the values `found` there. The other steps are shortened."""
    accepted = np.zeros(len(rows), np.bool_)
    for at, row in enumerate(rows):
        state = states[row]
        rise, promise = found[at] - state[_VALUE], state[_LENGTH] * state[_GAIN]
        # What is left to gain may be lost in the objective's own rounding.
        stalled = promise < (tol.ROUNDING * abs(state[_VALUE]) + tolerance / 10) / 10
        accepted[at] = rise < state[_SLACK] - (0.0 if stalled else tol.QUASI_NEWTON_DECREASE * promise)
        if accepted[at]:
            state[_VALUE], state[_LAST_GAIN] = found[at], state[_GAIN] * (state[_LENGTH] == 1.0)
            continue
        share = 0.0 if stalled else min(max(promise / (2 * (rise + promise)), 0.1), 0.5) if rise < np.inf else 0.1
        state[_LENGTH] *= share
        state[_BLOCKED], state[_REMAINING] = state[_BLOCKED] + (rise == np.inf), state[_GAIN] if stalled else np.inf
        for j in range(x.shape[1]):
            steps[row, j] *= share
            trials[row, j] = x[row, j] + steps[row, j]
    return accepted


@kernel
def _box_step(gradient: Array, hessian: Array, x: Array, box: Array) -> Array:
    """Minimise the quadratic model within the box, holding each coordinate that reaches a side."""
    k, free = len(x), hessian.copy()
    step, downhill = np.zeros(k), np.empty(k)
    for j in range(k):
        if (x[j] - box[0, j] if gradient[j] > 0.0 else box[1, j] - x[j]) < tol.TOUCHING:
            free[j, j] = 0.0
    while True:
        for j in range(k):
            downhill[j] = -gradient[j] - dot(hessian[j], step)
            free[j, j] *= 1 + tol.ROUNDING  # The updates may have lost a direction to rounding.
        move, share, first = cholesky_solve(cholesky(free, 0.0)[0], downhill), 1.0, -1
        for j in range(k):
            room = (box[int(move[j] > 0.0), j] - x[j] - step[j]) / move[j]
            if move[j] != 0.0 and room < share:
                share, first = max(room, 0.0), j
        for j in range(k):
            step[j] += share * move[j]
        if first < 0:
            return step
        free[first, first] = 0.0


@kernel
def update(hessian: Array, move: Array, change: Array) -> None:
    """The BFGS update, with Powell's damping to keep the Hessian positive definite."""
    k, seen = len(move), dot(move, change)
    expected, damped = np.empty(k), np.empty(k)
    for j in range(k):
        expected[j] = dot(hessian[j], move)
    believed = dot(move, expected)
    if not (believed > 0.0 and math.isfinite(seen)):
        return
    share = 0.8 * believed / (believed - seen) if seen < 0.2 * believed else 1.0
    for j in range(k):
        damped[j] = expected[j] + share * (change[j] - expected[j])
    gained, lost = 1.0 / max(seen, 0.2 * believed), 1.0 / believed
    for i in range(k):
        for j in range(k):
            hessian[i, j] += damped[i] * damped[j] * gained - expected[i] * expected[j] * lost
