"""Nelder-Mead as in Matlab's `fminsearch`, for many objectives in step so that no Python loop runs for each one."""

from collections.abc import Callable

import numpy as np

from ..core import Array, Indices, Mask

_MOVE_FROM_ZERO = 0.00025

TOLERANCE = 1e-6
"""The paper's, for both the vertices and their values."""


def fminsearch_moves(starts: Array) -> Array:
    """The paper's Algorithm 1: how far each vertex of the first simplex moves its coordinate."""
    return np.where(starts == 0, _MOVE_FROM_ZERO, 0.05 * starts)


def minimise(values_at: Callable[[Indices, Array], Array], starts: Array, moves: Array) -> tuple[Array, Mask]:
    """The best vertex for each row of `starts`, and whether its simplex shrank to the tolerance.

    `values_at(rows, points)` gives the objective of `rows[i]` at `points[i]`, followed by anything else that should be
    carried along. A vertex is that, followed by its point.
    """
    n, k = starts.shape

    def vertices_at(rows: Indices, points: Array) -> Array:
        flat = points.reshape(-1, k)
        return np.hstack([values_at(np.repeat(rows, len(flat) // len(rows)), flat), flat])

    rows = np.arange(n)
    simplex = vertices_at(rows, starts[:, None] + np.eye(k + 1, k, -1) * moves[:, None]).reshape(n, k + 1, -1)
    best, converged = simplex[:, 0].copy(), np.zeros(n, dtype=bool)
    judged = [0, *range(-k, 0)]
    for _ in range(1000 * k):
        simplex = simplex[np.arange(len(rows))[:, None], np.argsort(simplex[:, :, 0], axis=1, kind="stable")]
        best[rows] = simplex[:, 0]
        with np.errstate(invalid="ignore"):
            converged[rows] = np.abs(simplex - simplex[:, :1])[:, :, judged].max(axis=(1, 2)) <= TOLERANCE
        going = ~converged[rows] & np.isfinite(simplex[:, 0, 0])
        rows, simplex = rows[going], simplex[going]
        if not len(rows):
            break
        _step(vertices_at, rows, simplex)
    return best, converged


def _step(vertices_at: Callable[[Indices, Array], Array], rows: Indices, simplex: Array) -> None:
    """Replace the worst vertex of each sorted simplex, or else shrink it."""
    k = simplex.shape[1] - 1
    values, points = simplex[:, :, 0], simplex[:, :, -k:]
    centre, worst = points[:, :-1].sum(axis=1) / k, points[:, -1]
    new = vertices_at(rows, 2 * centre - worst)
    reflected = new[:, 0]
    expand, inside = reflected < values[:, 0], reflected >= values[:, -1]
    second = np.flatnonzero(expand | (reflected >= values[:, -2]))
    shrink = second[:0]
    if len(second):
        expand, inside, first = expand[second], inside[second], reflected[second]
        reach = np.where(expand, 2.0, np.where(inside, -0.5, 0.5))[:, None]
        trial = vertices_at(rows[second], (1 + reach) * centre[second] - reach * worst[second])
        found = trial[:, 0]
        better = np.where(expand, found < first, np.where(inside, found < values[second, -1], found <= first))
        new[second[better]] = trial[better]
        shrink = second[~better & ~expand]
    new[shrink] = simplex[shrink, -1]
    simplex[:, -1] = new
    if len(shrink):
        halfway = points[shrink, :1] + 0.5 * (points[shrink, 1:] - points[shrink, :1])
        simplex[shrink, 1:] = vertices_at(rows[shrink], halfway).reshape(len(shrink), k, -1)
