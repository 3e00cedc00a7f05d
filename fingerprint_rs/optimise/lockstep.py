"""BFGS for a whole batch at once, so that a compiled objective is called once for each step of all its searches."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array, Indices
from .quasi_newton import Precision, left_after

Function = Callable[[Indices, Array], tuple[Array, Array | None, Array]]
"""From rows of a batch and a point for each, to values, their gradients if known, and anything else to be kept."""

_MAX_STEPS = 300


@dataclass(frozen=True)
class Descents:
    points: Array
    last_steps: Array
    """What is still to go, and too small to be worth an evaluation."""
    values: Array
    kept: Array
    remaining: Array
    """The squared length of the step that is left after that. Infinite if the search gave up."""
    evaluations: Indices


def slopes(
    function: Function,
    rows: Indices,
    points: Array,
    values: Array,
    analytic: Array | None,
    basis: Array,
    precision: Precision | None,
) -> tuple[Array, int]:
    """Gradients along the columns of `basis`, in which the curvature is about 1; and the evaluations for each row."""
    if analytic is not None:
        return np.einsum("nj,jk->nk", analytic, basis), 0
    assert precision is not None
    if not len(rows):
        return points.copy(), 0
    k, h = basis.shape[1], precision.step
    moves = h * (np.vstack([basis.T, -basis.T]) if precision.central else basis.T)
    shifted = (points[:, None, :] + moves).reshape(len(rows) * len(moves), k)
    found = function(np.repeat(rows, len(moves)), shifted)[0].reshape(len(rows), len(moves))
    if precision.central:
        return (found[:, :k] - found[:, k:]) / (2 * h), len(moves)
    return (found - values[:, None]) / h - h / 2, len(moves)


def minimise(
    function: Function,
    rows: Indices,
    starts: Array,
    basis: Array,
    precision: Precision | None,
    tolerance: float,
    extrapolate: bool,
) -> Descents:
    """Search in x, where point = start + basis @ x and the Hessian is about I.

    No coordinate moves at once by more than 1, or by more than most of the point's size. With `extrapolate` the last
    step may be longer, which suits a caller who needs nothing from `function` at its end.
    """
    n, k = starts.shape
    points, evaluations = starts.copy(), np.ones(n, dtype=np.intp)

    def gradients(which: Indices, analytic: Array | None) -> Array:
        found, spent = slopes(function, rows[which], points[which], values[which], analytic, basis, precision)
        evaluations[which] += spent
        return found

    values, analytic, kept = function(rows, points)
    active = np.flatnonzero(np.isfinite(values))
    gradient, inverse = np.zeros((n, k)), np.tile(np.eye(k), (n, 1, 1))
    gradient[active] = gradients(active, None if analytic is None else analytic[active])
    shrink, last_steps, remaining = np.ones(n), np.zeros((n, k)), np.full(n, np.inf)
    last_gains = np.zeros(n)
    for _ in range(_MAX_STEPS):
        direction = -np.einsum("nij,nj->ni", inverse[active], gradient[active])
        move, gain = np.einsum("jk,nk->nj", basis, direction), -np.sum(gradient[active] * direction, axis=1)
        reach = np.maximum(0.8 * np.abs(points[active]).max(axis=1, initial=0), 1)
        length = shrink[active] * reach / np.maximum(np.abs(move).max(axis=1, initial=0), reach)
        # What is left to gain may be lost in the objective's own rounding.
        stalled = (shrink[active] < 0.05) & (length * gain < 1e-2 * tolerance)
        left = left_after(gain, last_gains[active] * extrapolate, tolerance)
        done = left < tolerance
        remaining[active] = np.where(done | stalled, left, np.inf)
        last_steps[active[done]] = (length[:, None] * move)[done]
        values[active[done]] -= gain[done] / 2
        going = ~done & ~stalled & np.isfinite(gain)
        active, direction, move, gain, length = (part[going] for part in (active, direction, move, gain, length))
        if not len(active):
            break
        trials = points[active] + length[:, None] * move
        found, analytic, extra = function(rows[active], trials)
        evaluations[active] += 1
        rise = np.nan_to_num(found - values[active], nan=np.inf, posinf=np.inf)
        good = rise <= -1e-4 * length * gain + 1e-14 * np.abs(values[active])
        shrink[active[~good]] *= np.clip((length * gain)[~good] / (2 * (rise + length * gain)[~good]), 0.1, 0.5)
        moved, last_gains[active] = active[good], gain * (good & (length == 1))
        points[moved], values[moved], kept[moved], shrink[moved] = trials[good], found[good], extra[good], 1
        before, size = gradient[moved], length[good, None]
        gradient[moved] = gradients(moved, None if analytic is None else analytic[good])
        inverse[moved] = _updated(inverse[moved], size * direction[good], gradient[moved] - before, -size * before)
    return Descents(points, last_steps, values, kept, remaining, evaluations)


def _updated(inverse: Array, move: Array, change: Array, expected: Array) -> Array:
    """BFGS for inverse Hessians, with Powell's damping. `expected` is the change in gradient that they foretold."""
    believed, seen = (np.sum(move * each, axis=1, keepdims=True) for each in (expected, change))
    with np.errstate(all="ignore"):
        change = expected + (change - expected) * np.where(seen < 0.2 * believed, 0.8 * believed / (believed - seen), 1)
        scaled = move / np.sum(move * change, axis=1, keepdims=True)
        pulled = np.einsum("nij,nj->ni", inverse, change)
        half = (move + scaled * np.sum(change * pulled, axis=1, keepdims=True)) / 2 - pulled
        update = half[:, :, None] * scaled[:, None, :]
        return inverse + update + update.transpose(0, 2, 1)
