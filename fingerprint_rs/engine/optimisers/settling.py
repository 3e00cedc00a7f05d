"""The careful search: from any start and any scaling, to an optimum and a chart that suits it."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Mask
from .chart import CURVATURE_STEP, Chart
from .objective import Objective
from .quasi_newton import NOISY, QUICK, TIGHT, Precision, descend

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
    """What differences can be trusted to do here. None at a kink, or where the objective is too noisy for them."""
    converged: bool


def settle(objective: Objective, chart: Chart, value: float) -> Optimum:
    """Measure the curvature, change coordinates and descend, until that gains nothing. `value` is the centre's."""
    origin, converged = np.zeros(len(chart.centre)), False
    for turn in range(_MAX_ROUNDS):
        before = value
        chart = chart.calibrated(objective, value)
        measured = chart.hessian(objective, origin)
        chart, hessian, value = _reshape(objective, chart, value, measured)
        descent = descend(objective, chart, origin, value, hessian, TIGHT)
        x, value = descent.x, descent.value
        if not descent.converged and before - value < 1:
            x, value = simplex(objective, chart, x, restarts=1)
        if (reached := chart.value(objective, x)) < np.inf:
            chart, value = chart.at(chart.theta(x)), reached
        else:
            value = chart.value(objective, origin)
        if turn and before - value < _SETTLED + 1e-13 * abs(value):
            converged = True
            break
    precision = _precision(objective, chart, value)
    for _ in range(2 if precision is None else 0):  # Over a whole standard error, the kinks average out.
        chart = chart.calibrated(objective, value, step=1.0)
        if np.isfinite(measured := chart.hessian(objective, origin, step=1.0)).all():
            chart, hessian = chart.whitened(measured)
        before, (x, value) = value, simplex(objective, chart, origin)
        chart, converged = chart.at(chart.theta(x)), before - value < 1e-3
    return Optimum(chart, value, hessian, precision, converged)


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


def _precision(objective: Objective, chart: Chart, value: float) -> Precision | None:
    """A smooth objective shows the same curvature at every step size."""
    steps = np.array([CURVATURE_STEP, 1e-2, 1e-3])
    seconds = [
        [chart.second_difference(objective, value, h * axis)[0] for axis in np.eye(len(chart.centre))] for h in steps
    ]
    with np.errstate(invalid="ignore"):
        coarse, *finer = np.array(seconds) / steps[:, None] ** 2
        agree = [(np.abs(each - coarse) < 0.1 * np.abs(coarse) + 0.02).all() for each in finer]
    return QUICK if all(agree) else NOISY if agree[0] else None


def simplex(objective: Objective, chart: Chart, x: Array, restarts: int = 12) -> tuple[Array, float]:
    """Nelder-Mead, restarted at new angles since it stalls along the ridge of a kink."""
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
        idle = idle + 1 if value - found.fun < 1e-6 else 0
        x, value = np.clip(found.x, *chart.box), float(found.fun)
        if idle >= min(k, 2):
            break
    return x, value


def fault_beside(objective: Objective, chart: Chart) -> str:
    """Why the objective is undefined right beside the centre, if it is."""
    objective.fault = ""
    for move in np.kron([[1e-3], [-1e-3]], np.eye(len(chart.centre))):
        chart.value(objective, move)
    return objective.fault


def rises(objective: Objective, chart: Chart, x: Array, value: float, moves: Array) -> Mask:
    """Moves x (ahead, behind): whether the objective is clearly higher there."""
    return np.array([[chart.value(objective, x + sign * move) > value + 1e-3 for sign in (1, -1)] for move in moves])
