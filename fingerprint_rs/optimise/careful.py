"""The careful search: from any start and any scaling, to an optimum and a chart that suits it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core.arrays import Array, Mask
from . import edges
from .coordinates import Chart, positive_definite
from .objective import Objective
from .plateaus import beyond_a_plateau
from .quasi_newton import TIGHT, Precision, descend
from .smoothness import noisy_precision, smooth_precision
from .tolerances import MOST_REMAINING

_MAX_ROUNDS = 25
_SETTLED = 1e-7  # A round that gains less than this has found nothing new.


@dataclass(frozen=True)
class Optimum:
    chart: Chart
    """Centred on the optimum."""
    value: float
    hessian: Array
    """In the chart, and positive definite."""
    precision: Precision | None
    """What differences can be trusted to do here. None at a kink or a wall, or if there is too much noise for them."""
    remaining: float
    """Twice what the last attempt still gained or foresaw. Infinite if the search gave up."""
    inner: Array | None = None
    """Given if the optimum is against a wall: parameters nearby that are well clear of it."""
    unbounded: bool = False
    """It is no optimum, but a pole."""
    levels_off: bool = False
    """Some way out the objective is far flatter than `hessian` says, so a small slope there shows nothing."""

    @property
    def converged(self) -> bool:
        return self.remaining <= MOST_REMAINING

    @cached_property
    def least_curvature(self) -> float:
        return float(np.linalg.eigvalsh(self.hessian)[0])

    @property
    def noise(self) -> float:
        return self.precision.noise if self.precision else 0.0


def settle(objective: Objective, chart: Chart, value: float) -> Optimum:
    """Measure the curvature, change coordinates and descend, until that gains nothing. `value` is the centre's."""
    origin, remaining, may_slide = np.zeros(len(chart.centre)), np.inf, 3
    for turn in range(_MAX_ROUNDS):
        before = value
        objective.has_reached(value)
        chart = chart.calibrated(objective, value)
        measured = chart.hessian(objective, origin)
        chart, hessian, value = _reshape(objective, chart, value, measured)
        descent = descend(objective, chart, origin, value, hessian, TIGHT)
        x, value = descent.x, descent.value
        walled = may_slide and edges.is_walled(objective, chart, x)
        if not descent.converged and not walled and before - value < 1:
            x, value, _ = simplex(objective, chart, x, restarts=1)
            walled = may_slide and edges.is_walled(objective, chart, x)
        if (reached := chart.value(objective, x)) < np.inf:
            chart, value = chart.at(chart.theta(x)), reached
        else:
            value = chart.value(objective, origin)
        if walled:
            found, may_slide = _settle_on_wall(objective, chart, value), may_slide - 1
            if found.unbounded or (found.inner is not None and found.converged):
                return found
            chart, value = found.chart, found.value
        elif turn and before - value < _SETTLED + 1e-13 * abs(value):
            remaining = 2 * max(before - value, 0)
            break
    if (precision := smooth_precision(objective, chart, value)) is not None:
        return Optimum(chart, value, hessian, precision, remaining)
    if edges.is_pole(objective, chart, value):
        return Optimum(chart, value, hessian, None, np.inf, unbounded=True)
    found = _settle_roughly(objective, chart, value, hessian)
    is_pole = found.precision is None and edges.is_pole(objective, found.chart, found.value)
    return replace(found, remaining=np.inf, unbounded=True) if is_pole else found


def _settle_on_wall(objective: Objective, chart: Chart, value: float) -> Optimum:
    """From a centre beside a wall. The result has no `inner` point if the search has left the walls."""
    for turn in range(_MAX_ROUNDS):
        around, before = edges.interior(objective, chart), value
        origin = np.zeros(len(chart.centre))
        measured = around.hessian(objective, origin, step=0.01)
        hessian = positive_definite(measured, 0.02) if np.isfinite(measured).all() else np.eye(len(origin))
        found = edges.slide(objective, around, origin, around.x(chart.centre), value, hessian)
        (chart, hessian), value = edges.about_edge(around, found, hessian), found.value
        if found.unbounded or (turn and before - value < 1e-5) or (found.remaining < 1 and not len(found.forces)):
            break
    inner = around.centre if len(found.forces) else None
    return Optimum(chart, value, hessian, None, found.remaining, inner, found.unbounded)


def _settle_roughly(objective: Objective, chart: Chart, value: float, hessian: Array) -> Optimum:
    """Where small differences mislead. Over a whole standard error, kinks and noise average out."""
    origin = np.zeros(len(chart.centre))
    for turn in range(5):
        chart = chart.calibrated(objective, value, step=1.0)
        if np.isfinite(measured := chart.hessian(objective, origin, step=1.0)).all():
            chart, hessian = chart.whitened(measured)
        if not turn and (precision := noisy_precision(objective, chart)) is not None:
            if np.isfinite(measured := chart.hessian(objective, origin, precision.curvature_step)).all():
                chart, hessian = chart.whitened(measured)
            descent = descend(objective, chart, origin, value, hessian, precision)
            if descent.converged:
                chart = chart.at(chart.theta(descent.x))
                return Optimum(chart, objective(chart.centre), hessian, precision, descent.remaining)
        before, (x, value, _) = value, simplex(objective, chart, origin)
        chart = chart.at(chart.theta(x))
        if turn and 2 * (before - value) < MOST_REMAINING:
            break
    return Optimum(chart, value, hessian, None, 2 * (before - value))


def _reshape(objective: Objective, chart: Chart, value: float, hessian: Array) -> tuple[Chart, Array, float]:
    """Whiten the chart, after stepping off a saddle point if the centre is one."""
    if not np.isfinite(hessian).all():
        return chart, np.eye(len(hessian)), value
    values, vectors = np.linalg.eigh(hessian)
    if values[0] < 0:
        moves = [np.clip(length * vectors[:, 0], *chart.box) for length in (1, -1, 0.1, -0.1)]
        found = [chart.value(objective, move) for move in moves]
        if min(found) < value:
            chart, value = chart.at(chart.theta(moves[int(np.argmin(found))])), min(found)
    return *chart.whitened(hessian), value


def simplex(objective: Objective, chart: Chart, x: Array, restarts: int = 12) -> tuple[Array, float, float]:
    """Nelder-Mead, restarted at new angles since it stalls along the ridge of a kink.

    Returns the point, its value, and twice what the last restart gained.
    """
    from scipy.optimize import minimize

    def value_at(point: Array) -> float:
        """Beyond the box it rises from the nearest side, so the simplex can slide along that without collapsing."""
        inside = np.clip(point, *chart.box)
        return min(chart.value(objective, inside) + np.sum(np.abs(point - inside)), 1e300)

    k, angles, value, idle = len(x), np.random.default_rng(0), value_at(x), 0
    for _ in range(restarts):
        vertices = x + np.vstack([np.zeros(k), 0.5 * np.linalg.qr(angles.normal(size=(k, k)))[0]])
        options = {"initial_simplex": vertices, "xatol": 1e-5, "fatol": np.inf, "adaptive": k > 4, "maxfev": 500 * k}
        found = minimize(value_at, x, method="Nelder-Mead", options=options)
        gain = value - float(found.fun)
        idle = idle + 1 if gain < 1e-6 else 0
        x, value = np.clip(found.x, *chart.box), float(found.fun)
        if idle >= min(k, 2):
            break
    return x, value, 2 * gain


def fault_beside(objective: Objective, chart: Chart) -> str:
    """Why the objective is undefined right beside the centre, if it is."""
    objective.fault = ""
    for move in np.kron([[1e-3], [-1e-3]], np.eye(len(chart.centre))):
        chart.value(objective, move)
    return objective.fault


def has_run_away(objective: Objective, optimum: Optimum) -> Mask:
    """For each parameter, whether the optimum is only rounding error far out on a plateau."""
    chart = optimum.chart
    rough = optimum.precision is None or optimum.noise or (chart.spread < 1e-10 * np.abs(chart.centre)).any()
    if not rough or optimum.inner is not None:
        return np.zeros(len(chart.centre), dtype=bool)
    return beyond_a_plateau(objective, chart.centre)


def rises(objective: Objective, chart: Chart, x: Array, value: float, moves: Array) -> Mask:
    """Moves x (ahead, behind): whether the objective is clearly higher there."""
    return np.array([[chart.value(objective, x + sign * move) > value + 1e-3 for sign in (1, -1)] for move in moves])
