"""The careful search: from any start and any scaling, to an optimum and coordinates that suit it.

It goes in *rounds*. Each measures the curvature, changes to coordinates in which a unit is about one standard error,
and descends by BFGS. That change of coordinates is called *whitening*. Throughout, `coords` is centred on the best
point so far, and `value` is the objective there.

Other searches take over in two cases. At an *edge* of the region where the objective is finite, a search along the
edges works from an *inner point*, which is well clear of them. Where kinks or noise make small differences mislead,
the steps are lengthened or the *simplex* of Nelder and Mead is used.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core import Array, tolerances as tol
from . import edges
from .coordinates import Coordinates, positive_definite
from .differences import TIGHT, Precision
from .noise import NOISE_MARGIN
from .objective import Objective
from .poles import is_pole
from .quasi_newton import descend
from .simplex import minimise_by_simplex
from .smoothness import noisy_precision, smooth_precision

# These caps stop a search that keeps gaining a little, as on its way to infinity. Most settle in a few rounds.
_MOST_ROUNDS = 25
_MOST_UNSMOOTH_ROUNDS = 5
_MOST_EDGE_SEARCHES = 3

_SETTLED = 1e-7  # A round that gains less than this has found nothing new.
_SMALL_FALL = 1  # A descent that fails after gaining less than this is followed by the simplex.
# These moves, in standard errors, are tried along the direction in which the objective curves down most.
_SADDLE_MOVES = (1, -1, 0.1, -0.1)
# The first Hessian of a search along edges has at least this curvature, since the objective may be straight there.
_LEAST_EDGE_CURVATURE = 0.02
_NEARLY_THERE = 1  # A search along edges has about reached its optimum if it has less than this `remaining`.
_WIDE_STEP = 1.0  # Over a step of this many standard errors, kinks and noise average out.


@dataclass(frozen=True)
class Optimum:
    """Where a careful search ended, and what it learned of the objective there."""

    coords: Coordinates
    """Coordinates that are centred on the optimum."""
    value: float
    hessian: Array
    """The curvature in the coordinates `coords`, made positive definite."""
    precision: Precision | None
    """The finite differences that suit the optimum. It is None at a kink or an edge, or if there is too much noise."""
    remaining: float
    """Twice what the last attempt still gained or foresaw. It is infinite if the search gave up."""
    inner: Array | None = None
    """If the optimum is against an edge, some parameters nearby that are well clear of it."""
    is_pole: bool = False
    """Whether the objective falls without limit towards this point, which is then no optimum."""
    levels_off: bool = False
    """Whether, some way out, the objective is far flatter than `hessian` says. A small slope there shows nothing."""

    @property
    def theta(self) -> Array:
        """The parameters at the optimum."""
        return self.coords.centre

    @property
    def converged(self) -> bool:
        return self.remaining <= tol.MOST_REMAINING

    @property
    def is_smooth(self) -> bool:
        """Whether finite differences can be trusted here."""
        return self.precision is not None

    @property
    def differences(self) -> Precision:
        """The finite differences that suit an optimum which `is_smooth`."""
        assert self.precision is not None
        return self.precision

    @property
    def is_at_edge(self) -> bool:
        return self.inner is not None

    @cached_property
    def least_curvature(self) -> float:
        """The least eigenvalue of the Hessian."""
        return float(np.linalg.eigvalsh(self.hessian).min())

    @property
    def noise(self) -> float:
        """The standard deviation of the objective's rounding error, or 0 if it is too small to matter or not known."""
        return self.differences.noise if self.is_smooth else 0.0

    @property
    def least_lead(self) -> float:
        """How much lower one optimum of such an objective must be than another, to be better.

        With less, the two may be the same fit, relabelled or rounded.
        """
        return tol.SAME_VALUE + NOISE_MARGIN * self.noise


@dataclass(frozen=True)
class _Round:
    """Where one round ended."""

    coords: Coordinates
    value: float
    hessian: Array
    """The curvature that was measured at the start of the round, in `coords`."""
    met_edge: bool


def minimise_carefully(objective: Objective, coords: Coordinates, value: float) -> Optimum:
    """Search from the centre of `coords`, where the objective has this `value`, until a round gains nothing."""
    remaining = np.inf
    edge_searches_left = _MOST_EDGE_SEARCHES
    for round_number in range(_MOST_ROUNDS):
        last_round = _make_round(objective, coords, value, look_for_edge=edge_searches_left > 0)
        fall = value - last_round.value
        coords = last_round.coords
        value = last_round.value
        if last_round.met_edge:
            edge_searches_left -= 1
            optimum = _minimise_at_edge(objective, coords, value)
            if optimum.is_pole or (optimum.is_at_edge and optimum.converged):
                return optimum
            coords = optimum.coords
            value = optimum.value
        elif round_number > 0 and fall < _SETTLED + tol.TIE * abs(value):
            remaining = 2 * max(fall, 0)
            break

    hessian = last_round.hessian
    precision = smooth_precision(objective, coords, value)
    if precision is not None:
        return Optimum(coords, value, hessian, precision, remaining)
    if is_pole(objective, coords, value):
        return Optimum(coords, value, hessian, precision=None, remaining=np.inf, is_pole=True)
    optimum = _minimise_unsmooth(objective, coords, value, hessian)
    if not optimum.is_smooth and is_pole(objective, optimum.coords, optimum.value):
        return replace(optimum, remaining=np.inf, is_pole=True)
    return optimum


def _make_round(objective: Objective, coords: Coordinates, first_value: float, look_for_edge: bool) -> _Round:
    """Measure the curvature at the centre, change coordinates to suit it, and descend."""
    value = first_value
    objective.lower_ceiling(value)
    coords = coords.calibrated(objective, value)
    measured = coords.hessian(objective, coords.origin)
    if np.isfinite(measured).all():
        coords, value = _step_off_saddle(objective, coords, value, measured)
        coords, hessian = coords.whitened(measured)
    else:
        hessian = np.eye(len(measured))

    descent = descend(objective, coords, coords.origin, value, hessian, TIGHT)
    x = descent.x
    met_edge = look_for_edge and edges.is_at_edge(objective, coords, x)
    if not descent.converged and not met_edge and first_value - descent.value < _SMALL_FALL:
        x = minimise_by_simplex(objective, coords, x, most_runs=1).x
        met_edge = look_for_edge and edges.is_at_edge(objective, coords, x)

    value = coords.value(objective, x)
    if value < np.inf:
        return _Round(coords.moved(x), value, hessian, met_edge)
    # A descent does not evaluate its last step, which has left the region. So the round ends where the descent began.
    return _Round(coords, coords.value(objective, coords.origin), hessian, met_edge)


def _step_off_saddle(
    objective: Objective, coords: Coordinates, value: float, hessian: Array
) -> tuple[Coordinates, float]:
    """Move the centre to a lower point, if the objective curves down in some direction. Give it with its value."""
    eigenvalues, eigenvectors = np.linalg.eigh(hessian)
    least = eigenvalues.argmin()
    if eigenvalues[least] >= 0:
        return coords, value
    moves = [coords.clipped(length * eigenvectors[:, least]) for length in _SADDLE_MOVES]
    values = [coords.value(objective, move) for move in moves]
    best = int(np.argmin(values))
    if values[best] < value:
        return coords.moved(moves[best]), values[best]
    return coords, value


def _minimise_at_edge(objective: Objective, coords: Coordinates, value: float) -> Optimum:
    """Search along the edges from a centre beside one. The result has no `inner` point if the search has left them.

    Each round measures the curvature about a new inner point.
    """
    for round_number in range(_MOST_ROUNDS):
        interior = edges.interior(objective, coords)
        measured = interior.hessian(objective, interior.origin, step=tol.COARSE_STEP)
        if np.isfinite(measured).all():
            hessian = positive_definite(measured, _LEAST_EDGE_CURVATURE)
        else:
            hessian = np.eye(len(measured))
        start = interior.x(coords.centre)
        ending = edges.minimise_along(objective, interior, interior.origin, start, value, hessian)
        coords, hessian = edges.whitened_about(interior, ending, hessian)
        has_settled = round_number > 0 and value - ending.value < tol.INNER_ERROR
        has_left_edges = ending.remaining < _NEARLY_THERE and not ending.is_held
        value = ending.value
        if ending.is_pole or has_left_edges or has_settled:
            break
    # A search that ends at its own inner point was only near an edge, on a scale that was far too coarse.
    is_against_edge = ending.is_held and not np.allclose(interior.centre, coords.centre, rtol=tol.RANK, atol=0)
    inner = interior.centre if is_against_edge else None
    return Optimum(
        coords, value, hessian, precision=None, remaining=ending.remaining, inner=inner, is_pole=ending.is_pole
    )


def _minimise_unsmooth(objective: Objective, coords: Coordinates, value: float, hessian: Array) -> Optimum:
    """Search where small differences mislead: by BFGS with long steps if the cause is noise, or else by the simplex.

    The curvature is measured over a whole standard error. Only the first round tries BFGS.
    """
    for round_number in range(_MOST_UNSMOOTH_ROUNDS):
        coords = coords.calibrated(objective, value, _WIDE_STEP)
        coords, hessian = _whitened_again(objective, coords, hessian, _WIDE_STEP)
        if round_number == 0:
            precision = noisy_precision(objective, coords)
            if precision is not None:
                coords, hessian = _whitened_again(objective, coords, hessian, precision.curvature_step)
                descent = descend(objective, coords, coords.origin, value, hessian, precision)
                if descent.converged:
                    coords = coords.moved(descent.x)
                    return Optimum(coords, objective(coords.centre), hessian, precision, descent.remaining)

        by_simplex = minimise_by_simplex(objective, coords, coords.origin)
        remaining = 2 * (value - by_simplex.value)
        coords = coords.moved(by_simplex.x)
        value = by_simplex.value
        if round_number > 0 and remaining < tol.MOST_REMAINING:
            break
    return Optimum(coords, value, hessian, precision=None, remaining=remaining)


def _whitened_again(
    objective: Objective, coords: Coordinates, hessian: Array, step: float
) -> tuple[Coordinates, Array]:
    """Measure the curvature over `step`, and whiten by it. If it is not finite, keep `coords` and `hessian`."""
    measured = coords.hessian(objective, coords.origin, step)
    if not np.isfinite(measured).all():
        return coords, hessian
    return coords.whitened(measured)
