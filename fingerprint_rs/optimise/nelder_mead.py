"""Nelder-Mead as in Matlab's `fminsearch`, for many objectives in step so that no Python loop runs for each one.

The paper's methods search with this. There are n objectives, which are known by their *rows*, and each has k
parameters. A *vertex* is one vector: the objective's value, then anything else that the caller wants carried along, and
last the k coordinates of the point. A simplex has k + 1 of them, so the simplices are n x (k + 1) x a vertex's length.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core import Array, Indices, Mask

TOLERANCE = 1e-6
"""The paper's tolerance, for both the vertices' points and their values."""

# `fminsearch` makes its first simplex by moving each coordinate by this share of itself, or by this much if it is 0.
_FIRST_MOVE_SHARE = 0.05
_MOVE_FROM_ZERO = 0.00025
_MOST_STEPS_PER_PARAMETER = 1000  # A search that has not converged within this allowance is stopped.

_VALUE = 0  # The place of the objective's value in a vertex.
# The places of vertices in a sorted simplex.
_BEST = 0
_SECOND_WORST = -2
_WORST = -1
_ALL_BUT_BEST = slice(1, None)
_ALL_BUT_WORST = slice(None, -1)

# How far a trial point lies beyond the centroid of the other vertices, as a multiple of the worst one's distance.
_EXPANSION = 2.0
_OUTSIDE_CONTRACTION = 0.5
_INSIDE_CONTRACTION = -0.5

_SHRINKAGE = 0.5  # A simplex that shrinks keeps this share of each distance from its best vertex.

ValuesAt = Callable[[Indices, Array], Array]


class Searches(NamedTuple):
    """Where some searches ended. Each array has a row for each search."""

    best_vertices: Array
    converged: Mask
    """Whether the search's simplex shrank to the tolerance."""


def fminsearch_moves(starts: Array) -> Array:
    """Give how far each vertex of the first simplex moves its coordinate, as in the paper's Algorithm 1."""
    return np.where(starts == 0, _MOVE_FROM_ZERO, _FIRST_MOVE_SHARE * starts)


def minimise(values_at: ValuesAt, starts: Array, moves: Array) -> Searches:
    """Search for a minimum from each row of `starts`.

    `values_at(rows, points)` gives a row for each point: the objective of `rows[i]` at `points[i]`, followed by what
    should be carried along. The first simplex is the start, and the start with each coordinate moved by `moves`.
    """
    n, k = starts.shape
    rows = np.arange(n)
    first_points = np.repeat(starts[:, None], k + 1, axis=1).astype(float)
    for j in range(k):
        first_points[:, j + 1, j] += moves[:, j]
    simplices = _several_vertices(values_at, rows, first_points)
    best = simplices[:, _BEST].copy()
    converged = np.zeros(n, dtype=bool)
    for _ in range(_MOST_STEPS_PER_PARAMETER * k):
        simplices = _sorted_by_value(simplices)
        best[rows] = simplices[:, _BEST]
        converged[rows] = _sizes(simplices, k) <= TOLERANCE
        running = ~converged[rows] & np.isfinite(simplices[:, _BEST, _VALUE])
        rows = rows[running]
        simplices = simplices[running]
        if len(rows) == 0:
            break
        _step(values_at, rows, simplices)
    return Searches(best, converged)


def _vertices(values_at: ValuesAt, rows: Indices, points: Array) -> Array:
    """Evaluate one point for each row, and make vertices of them."""
    return np.hstack([values_at(rows, points), points])


def _several_vertices(values_at: ValuesAt, rows: Indices, points: Array) -> Array:
    """Make vertices of several points for each row, which are given as rows x points x k."""
    n_rows, n_points, k = points.shape
    vertices = _vertices(values_at, np.repeat(rows, n_points), points.reshape(-1, k))
    return vertices.reshape(n_rows, n_points, -1)


def _sorted_by_value(simplices: Array) -> Array:
    """Put the vertices of each simplex in order, best first. Those that tie keep their order."""
    order = np.argsort(simplices[:, :, _VALUE], axis=1, kind="stable")
    return simplices[np.arange(len(simplices))[:, None], order]


def _sizes(simplices: Array, k: int) -> Array:
    """Give each sorted simplex's largest difference from its best vertex, in the value or in any coordinate."""
    coordinates = range(-k, 0)  # They are the last k entries of a vertex.
    value_and_point = [_VALUE, *coordinates]
    with np.errstate(invalid="ignore"):
        gaps = np.abs(simplices - simplices[:, _BEST, None])
        sizes: Array = gaps[:, :, value_and_point].max(axis=(1, 2))
    return sizes


def _step(values_at: ValuesAt, rows: Indices, simplices: Array) -> None:
    """Replace the worst vertex of each sorted simplex in place, or else shrink that simplex towards its best vertex.

    The worst point is first reflected through the centroid of the others. If that is the best so far, or no better
    than the second worst, a second point on the same line is tried.
    """
    k = simplices.shape[1] - 1
    values = simplices[:, :, _VALUE]
    coordinates = slice(-k, None)
    points = simplices[:, :, coordinates]  # It is a view, which follows the changes below.
    centroids = points[:, _ALL_BUT_WORST].sum(axis=1) / k
    worst_points = points[:, _WORST]
    replacements = _vertices(values_at, rows, 2 * centroids - worst_points)

    reflected_values = replacements[:, _VALUE]
    is_new_best = reflected_values < values[:, _BEST]
    is_still_worst = reflected_values >= values[:, _SECOND_WORST]
    retried = np.flatnonzero(is_new_best | is_still_worst)
    shrinking = np.empty(0, dtype=np.intp)
    if len(retried) > 0:
        values_to_beat = reflected_values[retried]
        worst_values = values[retried, _WORST]
        expands = is_new_best[retried]
        contracts_inside = values_to_beat >= worst_values
        contractions = np.where(contracts_inside, _INSIDE_CONTRACTION, _OUTSIDE_CONTRACTION)
        multiples = np.where(expands, _EXPANSION, contractions)[:, None]
        trial_points = (1 + multiples) * centroids[retried] - multiples * worst_points[retried]
        trials = _vertices(values_at, rows[retried], trial_points)

        trial_values = trials[:, _VALUE]
        contraction_helps = np.where(contracts_inside, trial_values < worst_values, trial_values <= values_to_beat)
        accepted = np.where(expands, trial_values < values_to_beat, contraction_helps)
        replacements[retried[accepted]] = trials[accepted]
        shrinking = retried[~accepted & ~expands]

    replacements[shrinking] = simplices[shrinking, _WORST]  # These keep their worst vertex, to shrink it with the rest.
    simplices[:, _WORST] = replacements
    if len(shrinking) > 0:
        best_points = points[shrinking, _BEST, None]
        shrunk_points = best_points + _SHRINKAGE * (points[shrinking, _ALL_BUT_BEST] - best_points)
        simplices[shrinking, _ALL_BUT_BEST] = _several_vertices(values_at, rows[shrinking], shrunk_points)
