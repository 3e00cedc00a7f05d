"""BFGS within a box, from a good guess at the Hessian. SciPy's takes no such guess, and stops at an infinite value."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Array
from .coordinates import CURVATURE_STEP, Chart
from .objective import Objective


@dataclass(frozen=True)
class Precision:
    """How gradients are taken, and when to stop."""

    step: float
    central: bool
    tolerance: float
    """Stop when the next step's squared length, in standard errors, is below this. That step is still taken."""
    curvature_step: float = CURVATURE_STEP
    """For second and third differences."""
    noise: float = 0.0
    """The standard deviation of the objective's rounding error, where that is large enough to matter."""


QUICK = Precision(1e-4, central=False, tolerance=1e-7)
TIGHT = Precision(1e-3, central=True, tolerance=1e-11)
NOISY = Precision(2e-2, central=True, tolerance=1e-6, curvature_step=0.2)
"""For an objective that is computed to a few digits only, as by quadrature or an inner solver."""
_JAMMED = 2e-4  # A step that a wall has cut to this length would only be followed by shorter ones.


def left_after(gain: Any, last_gain: Any, tolerance: float) -> Any:
    """A bound on the squared step after this one: the same, or less if it is fairly small and has shrunk quickly."""
    return gain * np.where(gain < 1e3 * tolerance, 3 * gain / np.maximum(last_gain, 3 * np.abs(gain) + 1e-300), 1)


@dataclass(frozen=True)
class Descent:
    x: Array
    value: float
    hessian: Array
    """As the search has come to believe it."""
    first_gradient: Array
    remaining: float
    """The squared length of the step still to go. Infinite if the search gave up."""
    converged: bool
    """To the precision's own tolerance."""


def descend(
    objective: Objective, chart: Chart, x: Array, value: float, hessian: Array, precision: Precision
) -> Descent:
    """Minimise from `x`, where the objective has the finite `value`."""
    gradient = first = gradient_at(objective, chart, x, value, hessian, precision)
    reach, last_gain = 10.0, 0.0
    for _ in range(60 + 5 * len(x)):
        if not np.isfinite(gradient).all():
            break
        direction = _box_step(gradient, hessian, chart, x)
        gain = float(-gradient @ direction)
        left = float(left_after(gain, last_gain, precision.tolerance)) if last_gain else gain
        if left < precision.tolerance:
            return Descent(x + direction, value - gain / 2, hessian, first, left, converged=True)
        length = min(1.0, reach / float(np.linalg.norm(direction)))
        reach *= 1 if length == 1 else 4
        level, blocked = value + 6 * precision.noise, False
        for _ in range(25):
            trial = chart.value(objective, x + length * direction)
            if trial <= level - 1e-4 * length * gain or length * gain < 1e-15 * abs(value) + 1e-3 * precision.tolerance:
                break
            blocked |= trial == np.inf
            length *= min(max(length * gain / (2 * (trial - value + length * gain)), 0.1), 0.5)
        if not trial < level:  # What is left to gain may be lost in the objective's own rounding.
            return Descent(x, value, hessian, first, gain, converged=gain < max(30 * precision.tolerance, 1e-7))
        move, last_gain = length * direction, gain if length == 1 else 0.0
        x, value, previous = x + move, trial, gradient
        if blocked and move @ move < _JAMMED**2:
            break
        gradient = gradient_at(objective, chart, x, value, hessian, precision)
        if np.linalg.norm(move) * precision.step >= 10 * precision.noise:  # Otherwise the change is mostly noise.
            hessian = updated(hessian, move, gradient - previous)
    return Descent(x, value, hessian, first, np.inf, converged=False)


def gradient_at(
    objective: Objective, chart: Chart, x: Array, value: float, hessian: Array, precision: Precision
) -> Array:
    """A one-sided difference is corrected by the known curvature, which makes it nearly as good as a central one."""
    if (analytic := objective.gradient(chart.theta(x))) is not None:
        return analytic @ chart.basis
    step, gradient = precision.step, np.empty(len(x))
    for j, move in enumerate(np.eye(len(x)) * step):
        ahead = chart.value(objective, x + move)
        behind = chart.value(objective, x - move) if precision.central or ahead == np.inf else np.inf
        if max(ahead, behind) < np.inf:
            gradient[j] = (ahead - behind) / (2 * step)
        else:
            gradient[j] = ((min(ahead, behind) - value) / step - step * hessian[j, j] / 2) * (
                1 if ahead < behind else -1
            )
    return gradient


def _box_step(gradient: Array, hessian: Array, chart: Chart, x: Array) -> Array:
    """Minimise the quadratic model within the box, holding each coordinate that reaches a side."""
    if not chart.aligned.any():
        return _solve(hessian, -gradient)
    low, high = chart.box - x
    step = np.zeros(len(x))
    free = ~(((low > -1e-9) & (gradient > 0)) | ((high < 1e-9) & (gradient < 0)))
    while free.any():
        move = np.zeros(len(x))
        move[free] = _solve(hessian[np.ix_(free, free)], -(gradient + hessian @ step)[free])
        room = np.where(move == 0, np.inf, (np.where(move > 0, high, low) - step) / np.where(move == 0, 1, move))
        step += min(max(room.min(), 0), 1) * move
        if room.min() >= 1:
            break
        free[room.argmin()] = False
    return step


def _solve(matrix: Array, vector: Array) -> Array:
    try:
        return np.asarray(np.linalg.solve(matrix, vector), dtype=np.float64)
    except np.linalg.LinAlgError:  # The updates have lost a direction to rounding.
        return vector / np.diag(matrix)


def updated(hessian: Array, move: Array, change: Array) -> Array:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    expected = hessian @ move
    believed, seen = move @ expected, move @ change
    if not (believed > 0 and np.isfinite(seen)):
        return hessian
    if seen < 0.2 * believed:
        change = expected + (change - expected) * 0.8 * believed / (believed - seen)
    return hessian + change[:, None] * (change / (move @ change)) - expected[:, None] * (expected / believed)
