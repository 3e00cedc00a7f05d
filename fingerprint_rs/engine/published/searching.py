"""What the published methods do with a batch of resamples: optimise it, fingerprint it, or polish predictions for it.

They know the objective only by its values, as a `Surface`. A *point* has the k coordinates that are searched. The
*profiled* parameters are those that the objective solves for at each point.

Checkpoints store the fields of `SimplexOptima` and `Derivatives` by position, so their order must not change.
"""

from dataclasses import dataclass

import numpy as np

from ...core import Array, Indices, tolerances as tol
from ...optimise import differences, nelder_mead
from ..protocol import Surface

# These are the columns of what an evaluation of a surface returns.
_OBJECTIVE = 0
_PROFILED = slice(1, None)

# Beyond a bound, the objective rises by this for each difference step. That is about 1 for each standard error.
_RISE_PER_STEP = tol.COARSE_STEP


@dataclass(frozen=True)
class SimplexOptima:
    """The optima of a batch on a surface. Each array has a row for each resample."""

    points: Array
    """The point of each optimum. It is NaN where the search failed."""
    profiled: Array
    """The profiled parameters at that point."""
    evaluations: Indices
    """The number of evaluations of the objective that each optimum took."""

    @property
    def main_result(self) -> Array:
        """The optima, by which a checkpoint's copy of this record is checked."""
        return self.points


@dataclass(frozen=True)
class Derivatives:
    """Forward differences at one point for each resample of a batch. Each array has a row for each resample."""

    derivatives: Array
    """The objective's k slopes and, at order 2, its Hessian's upper triangle. This is the paper's fingerprint."""
    profiled: Array
    """The profiled parameters at the point."""
    profiled_slopes: Array
    """The profiled parameters' slopes, as resamples x parameters x coordinates. They take no further evaluations."""
    evaluations: Indices
    """The number of evaluations of the objective that each resample took."""

    @property
    def main_result(self) -> Array:
        """The derivatives, by which a checkpoint's copy of this record is checked."""
        return self.derivatives

    def profiled_at(self, moves: Array) -> Array:
        """Extrapolate each resample's profiled parameters along their slopes, by its row of `moves` from the point."""
        return self.profiled + np.einsum("rpk,rk->rp", self.profiled_slopes, moves)


class _CountedObjective:
    """The objectives of a batch's resamples, with a count of the evaluations of each."""

    def __init__(self, surface: Surface, batch: Array) -> None:
        self.surface = surface
        self.evaluate = surface.bind(batch)
        self.evaluations = np.zeros(len(batch), dtype=np.intp)

    def __call__(self, rows: Indices, points: Array) -> Array:
        """Return the objective and the profiled parameters of each of these rows of the batch, at its point.

        Beyond a bound the objective rises in a straight line from its value on the bound, which leads a search back.
        That is not needed where the surface has a `mirror`, since a point beyond a bound then stands for one within.
        An undefined objective is infinite.
        """
        self.evaluations += np.bincount(rows, minlength=len(self.evaluations))
        inside = np.clip(points, *self.surface.bounds) if self.surface.mirror is None else points
        steps_beyond = np.sum(np.abs(points - inside) / self.surface.steps, axis=1)
        results = self.evaluate(rows, inside)
        results[:, _OBJECTIVE] += _RISE_PER_STEP * steps_beyond
        undefined = np.isnan(results[:, _OBJECTIVE])
        results[undefined, _OBJECTIVE] = np.inf
        return results

    def steps_at(self, points: Array) -> Array:
        """Return the steps of the differences at each point. A step is backwards if two would pass an upper bound."""
        _, upper = self.surface.bounds
        steps = self.surface.steps
        return np.where(points + 2 * steps > upper, -steps, steps)

    def derivatives_at(self, points: Array, order: int) -> Derivatives:
        """Take forward differences up to this order, at a point for each resample."""
        n_resamples, k = points.shape
        rows = np.arange(n_resamples)
        steps = self.steps_at(points)

        def after_steps(n_steps: Array) -> Array:
            """Evaluate every resample, after so many of its own steps along each coordinate."""
            return self(rows, points + n_steps * steps)

        with np.errstate(invalid="ignore"):
            at_points, per_step = differences.forward(after_steps, np.zeros(k), np.ones(k), order)
        divisors = steps
        if order > 1:
            i, j = np.triu_indices(k)
            divisors = np.hstack([steps, steps[:, i] * steps[:, j]])
        derivatives = per_step / divisors[:, None]  # These are resamples x (objective, *profiled) x derivatives.
        slope_columns = slice(k)
        return Derivatives(
            derivatives=derivatives[:, _OBJECTIVE],
            profiled=at_points[:, _PROFILED],
            profiled_slopes=derivatives[:, _PROFILED, slope_columns],
            evaluations=self.evaluations,
        )


def optimise(surface: Surface, batch: Array, starts: Array, moves: Array) -> SimplexOptima:
    """Search each resample by Nelder-Mead, from a simplex whose vertex i is its start moved along coordinate i."""
    objective = _CountedObjective(surface, batch)
    best_vertices, converged = nelder_mead.minimise(objective, starts, moves)
    # A vertex holds what the objective returned there, and then its point.
    n_results = best_vertices.shape[1] - starts.shape[1]
    results, best_points = np.hsplit(best_vertices, [n_results])
    points = np.where(converged[:, None], surface.fold(best_points), np.nan)
    return SimplexOptima(points, results[:, _PROFILED], objective.evaluations)


def differentiate(surface: Surface, order: int, batch: Array) -> Derivatives:
    """Take the paper's fingerprint of each resample: its objective's derivatives at the original optimum."""
    points = np.tile(surface.optimum, (len(batch), 1))
    return _CountedObjective(surface, batch).derivatives_at(points, order)


def polish(surface: Surface, n_steps: int, batch: Array, points: Array) -> SimplexOptima:
    """Improve each resample's predicted point by one or more Newton steps, from finite differences."""
    objective = _CountedObjective(surface, batch)
    for _ in range(n_steps):
        at_start = objective.derivatives_at(points, order=2)
        moved = _after_newton_step(points, at_start.derivatives, objective.steps_at(points))
        moved = np.clip(moved, *surface.bounds)
        profiled = at_start.profiled_at(moved - points)
        points = moved
    return SimplexOptima(points, profiled, objective.evaluations)


def _after_newton_step(points: Array, derivatives: Array, steps: Array) -> Array:
    """Move each point by Newton's step, given its forward differences of order 2 and the `steps` that they took.

    A point stays where it is if its objective is undefined or not convex there. The algebra is in units of the steps.
    """
    n_resamples, k = points.shape
    slopes, upper_triangles = np.hsplit(derivatives, [k])
    i, j = np.triu_indices(k)
    hessians = np.empty((n_resamples, k, k))
    hessians[:, i, j] = upper_triangles
    hessians[:, j, i] = upper_triangles

    defined = np.flatnonzero(np.isfinite(derivatives).all(axis=1))
    scaled_hessians = hessians[defined] * steps[defined, :, None] * steps[defined, None]
    is_convex = np.linalg.eigvalsh(scaled_hessians).min(axis=1) > 0
    rows = defined[is_convex]
    scaled_hessians = scaled_hessians[is_convex]

    # A forward difference is the slope half a step ahead.
    curvatures = np.diagonal(scaled_hessians, axis1=1, axis2=2)
    scaled_gradients = slopes[rows] * steps[rows] - curvatures / 2
    scaled_moves = np.linalg.solve(scaled_hessians, scaled_gradients[:, :, None]).squeeze(axis=2)
    moved = points.copy()
    moved[rows] -= scaled_moves * steps[rows]
    return moved
