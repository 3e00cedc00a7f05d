"""The careful search: from any start and any scaling, to an optimum and coordinates that suit it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core import Array, Mask, tolerances as tol
from . import edges
from .coordinates import Coordinates, positive_definite
from .differences import TIGHT, Precision, both_ways
from .objective import Objective
from .plateaus import beyond_a_plateau
from .quasi_newton import descend
from .smoothness import noisy_precision, smooth_precision

_MAX_ROUNDS = 25
_SETTLED = 1e-7  # A round that gains less than this has found nothing new.


@dataclass(frozen=True)
class Optimum:
    coords: Coordinates
    """Centred on the optimum."""
    value: float
    hessian: Array
    """In the coordinates, and positive definite."""
    precision: Precision | None
    """What differences can be trusted to do here. None at a kink or an edge, or if there is too much noise for them."""
    remaining: float
    """Twice what the last attempt still gained or foresaw. Infinite if the search gave up."""
    inner: Array | None = None
    """Given if the optimum is against an edge: parameters nearby that are well clear of it."""
    unbounded: bool = False
    """It is no optimum, but a pole."""
    levels_off: bool = False
    """Some way out the objective is far flatter than `hessian` says, so a small slope there shows nothing."""

    @property
    def converged(self) -> bool:
        return self.remaining <= tol.MOST_REMAINING

    @cached_property
    def least_curvature(self) -> float:
        return float(np.linalg.eigvalsh(self.hessian)[0])

    @property
    def noise(self) -> float:
        return self.precision.noise if self.precision else 0.0


def minimise_carefully(objective: Objective, coords: Coordinates, value: float) -> Optimum:
    """Measure the curvature, change coordinates and descend, until that gains nothing. `value` is the centre's."""
    origin, remaining, edge_tries = np.zeros(len(coords.centre)), np.inf, 3
    for turn in range(_MAX_ROUNDS):
        before = value
        objective.has_reached(value)
        coords = coords.calibrated(objective, value)
        measured = coords.hessian(objective, origin)
        coords, hessian, value = _reshape(objective, coords, value, measured)
        descent = descend(objective, coords, origin, value, hessian, TIGHT)
        x, value = descent.x, descent.value
        at_edge = edge_tries and edges.is_at_edge(objective, coords, x)
        if not descent.converged and not at_edge and before - value < 1:
            x, value, _ = simplex(objective, coords, x, restarts=1)
            at_edge = edge_tries and edges.is_at_edge(objective, coords, x)
        if (reached := coords.value(objective, x)) < np.inf:
            coords, value = coords.moved(x), reached
        else:
            value = coords.value(objective, origin)
        if at_edge:
            found, edge_tries = _minimise_at_edge(objective, coords, value), edge_tries - 1
            if found.unbounded or (found.inner is not None and found.converged):
                return found
            coords, value = found.coords, found.value
        elif turn and before - value < _SETTLED + tol.TIE * abs(value):
            remaining = 2 * max(before - value, 0)
            break
    if (precision := smooth_precision(objective, coords, value)) is not None:
        return Optimum(coords, value, hessian, precision, remaining)
    if edges.is_pole(objective, coords, value):
        return Optimum(coords, value, hessian, None, np.inf, unbounded=True)
    found = _minimise_unsmooth(objective, coords, value, hessian)
    is_pole = found.precision is None and edges.is_pole(objective, found.coords, found.value)
    return replace(found, remaining=np.inf, unbounded=True) if is_pole else found


def _minimise_at_edge(objective: Objective, coords: Coordinates, value: float) -> Optimum:
    """From a centre beside an edge. The result has no `inner` point if the search has left the edges."""
    for turn in range(_MAX_ROUNDS):
        around, before = edges.interior(objective, coords), value
        origin = np.zeros(len(coords.centre))
        measured = around.hessian(objective, origin, step=tol.COARSE_STEP)
        hessian = positive_definite(measured, 0.02) if np.isfinite(measured).all() else np.eye(len(origin))
        found = edges.minimise_along(objective, around, origin, around.x(coords.centre), value, hessian)
        (coords, hessian), value = edges.about_edge(around, found, hessian), found.value
        has_left = found.remaining < 1 and not len(found.forces)
        if found.unbounded or has_left or (turn and before - value < tol.INNER_ERROR):
            break
    # A search that ends at its own inner point was only near an edge, on a scale that was far too coarse.
    against = len(found.forces) and not np.allclose(around.centre, coords.centre, rtol=tol.RANK, atol=0)
    inner = around.centre if against else None
    return Optimum(coords, value, hessian, None, found.remaining, inner, found.unbounded)


def _minimise_unsmooth(objective: Objective, coords: Coordinates, value: float, hessian: Array) -> Optimum:
    """Where small differences mislead. Over a whole standard error, kinks and noise average out."""
    origin = np.zeros(len(coords.centre))
    for turn in range(5):
        coords = coords.calibrated(objective, value, step=1.0)
        if np.isfinite(measured := coords.hessian(objective, origin, step=1.0)).all():
            coords, hessian = coords.whitened(measured)
        if not turn and (precision := noisy_precision(objective, coords)) is not None:
            if np.isfinite(measured := coords.hessian(objective, origin, precision.curvature_step)).all():
                coords, hessian = coords.whitened(measured)
            descent = descend(objective, coords, origin, value, hessian, precision)
            if descent.converged:
                coords = coords.moved(descent.x)
                return Optimum(coords, objective(coords.centre), hessian, precision, descent.remaining)
        before, (x, value, _) = value, simplex(objective, coords, origin)
        coords = coords.moved(x)
        if turn and 2 * (before - value) < tol.MOST_REMAINING:
            break
    return Optimum(coords, value, hessian, None, 2 * (before - value))


def _reshape(
    objective: Objective, coords: Coordinates, value: float, hessian: Array
) -> tuple[Coordinates, Array, float]:
    """Whiten the coordinates, after stepping off a saddle point if the centre is one."""
    if not np.isfinite(hessian).all():
        return coords, np.eye(len(hessian)), value
    values, vectors = np.linalg.eigh(hessian)
    if values[0] < 0:
        moves = [np.clip(length * vectors[:, 0], *coords.box) for length in (1, -1, 0.1, -0.1)]
        found = [coords.value(objective, move) for move in moves]
        if min(found) < value:
            coords, value = coords.moved(moves[int(np.argmin(found))]), min(found)
    return *coords.whitened(hessian), value


def simplex(objective: Objective, coords: Coordinates, x: Array, restarts: int = 12) -> tuple[Array, float, float]:
    """Nelder-Mead, restarted at new angles since it stalls along the ridge of a kink.

    Returns the point, its value, and twice what the last restart gained.
    """
    from scipy.optimize import minimize

    def value_at(point: Array) -> float:
        """Beyond the box it rises from the nearest side, so the simplex can slide along that without collapsing."""
        inside = np.clip(point, *coords.box)
        return min(coords.value(objective, inside) + np.sum(np.abs(point - inside)), 1e300)

    k, angles, value, idle = len(x), np.random.default_rng(0), value_at(x), 0
    for _ in range(restarts):
        vertices = x + np.vstack([np.zeros(k), 0.5 * np.linalg.qr(angles.normal(size=(k, k)))[0]])
        options = {"xatol": tol.FINEST_STEP, "fatol": np.inf, "adaptive": k > 4, "maxfev": 500 * k}
        found = minimize(value_at, x, method="Nelder-Mead", options=options | {"initial_simplex": vertices})
        gain = value - float(found.fun)
        idle = idle + 1 if gain < tol.NO_GAIN else 0
        x, value = np.clip(found.x, *coords.box), float(found.fun)
        if idle >= min(k, 2):
            break
    return x, value, 2 * gain


def fault_beside(objective: Objective, coords: Coordinates) -> str:
    """Why the objective is undefined right beside the centre, if it is."""
    objective.fault = ""
    for move in tol.FINE_STEP * both_ways(len(coords.centre)):
        coords.value(objective, move)
    return objective.fault


def has_run_away(objective: Objective, optimum: Optimum) -> Mask:
    """For each parameter, whether the optimum is only rounding error far out on a plateau."""
    coords = optimum.coords
    shrunk = (coords.spread < tol.CANCELLED * np.abs(coords.centre)).any()
    if not (optimum.precision is None or optimum.noise or shrunk) or optimum.inner is not None:
        return np.zeros(len(coords.centre), dtype=bool)
    return beyond_a_plateau(objective, coords.centre)


def rises(objective: Objective, coords: Coordinates, x: Array, value: float, moves: Array) -> Mask:
    """Moves x (ahead, behind): whether the objective is clearly higher there."""
    level = value + tol.CLEAR_CHANGE
    return np.array([[coords.value(objective, x + sign * move) > level for sign in (1, -1)] for move in moves])
