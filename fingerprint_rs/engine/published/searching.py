"""What the published methods do with a batch: optimise it, fingerprint it, or polish predictions for it."""

from dataclasses import dataclass

import numpy as np

from ...core import Array, Indices, tolerances as tol
from ...optimise import differences, nelder_mead
from ..protocol import Surface


@dataclass(frozen=True)
class SimplexOptima:
    points: Array
    """NaN where the search failed."""
    profiled: Array
    evaluations: Indices


@dataclass(frozen=True)
class Derivatives:
    derivatives: Array
    """Of the objective: the fingerprint."""
    profiled: Array
    profiled_slopes: Array
    """Resamples x profiled parameters x coordinates. They come free with the fingerprint's evaluations."""
    evaluations: Indices

    def profiled_at(self, moves: Array) -> Array:
        return self.profiled + np.einsum("rpk,rk->rp", self.profiled_slopes, moves)


class _Counted:
    """A batch's objectives, with a count for each. Beyond a bound they rise from their value on it."""

    def __init__(self, surface: Surface, batch: Array) -> None:
        self.surface, self.evaluate = surface, surface.bind(batch)
        self.evaluations = np.zeros(len(batch), dtype=np.intp)

    def __call__(self, rows: Indices, points: Array) -> Array:
        self.evaluations += np.bincount(rows, minlength=len(self.evaluations))
        inside = points if self.surface.mirror else np.clip(points, *self.surface.bounds)
        results = self.evaluate(rows, inside)
        results[:, 0] += tol.COARSE_STEP * np.sum(np.abs(points - inside) / self.surface.steps, axis=1)
        results[np.isnan(results[:, 0]), 0] = np.inf
        return results

    def slopes(self, points: Array, order: int) -> tuple[Derivatives, Array]:
        """Forward differences at a point for each resample, and their steps, which lead away from an upper bound."""
        rows, k = np.arange(len(points)), points.shape[1]
        steps = np.where(points + 2 * self.surface.steps > self.surface.bounds[1], -1, 1) * self.surface.steps
        with np.errstate(invalid="ignore"):
            at_point, scaled = differences.forward(
                lambda units: self(rows, points + units * steps), np.zeros(k), np.ones(k), order
            )
        i, j = np.triu_indices(k if order > 1 else 0)
        derivatives = scaled / np.hstack([steps, steps[:, i] * steps[:, j]])[:, None]
        return Derivatives(derivatives[:, 0], at_point[:, 1:], derivatives[:, 1:, :k], self.evaluations), steps


def optimise(surface: Surface, batch: Array, starts: Array, moves: Array) -> SimplexOptima:
    objective, k = _Counted(surface, batch), starts.shape[1]
    best, converged = nelder_mead.minimise(objective, starts, moves)
    points = np.where(converged[:, None], surface.fold(best[:, -k:]), np.nan)
    return SimplexOptima(points, best[:, 1:-k], objective.evaluations)


def differentiate(surface: Surface, order: int, batch: Array) -> Derivatives:
    return _Counted(surface, batch).slopes(np.tile(surface.optimum, (len(batch), 1)), order)[0]


def polish(surface: Surface, n_steps: int, batch: Array, points: Array) -> SimplexOptima:
    """Newton steps from finite differences. A resample whose objective is not convex there stays where it is."""
    objective, k = _Counted(surface, batch), points.shape[1]
    i, j = np.triu_indices(k)
    for _ in range(n_steps):
        slopes, steps = objective.slopes(points, 2)
        hessians = np.empty((len(points), k, k))
        hessians[:, i, j] = hessians[:, j, i] = slopes.derivatives[:, k:]
        usable = np.flatnonzero(np.isfinite(slopes.derivatives).all(axis=1))
        unit = hessians[usable] * steps[usable, :, None] * steps[usable, None]
        convex = np.linalg.eigvalsh(unit)[:, 0] > 0
        usable, unit = usable[convex], unit[convex]
        # A forward difference is the slope half a step ahead.
        gradients = slopes.derivatives[usable, :k] * steps[usable] - np.einsum("rkk->rk", unit) / 2
        moved = points.copy()
        moved[usable] -= np.linalg.solve(unit, gradients[:, :, None])[:, :, 0] * steps[usable]
        moved = np.clip(moved, *surface.bounds)
        points, profiled = moved, slopes.profiled_at(moved - points)
    return SimplexOptima(points, profiled, objective.evaluations)
