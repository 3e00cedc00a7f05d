"""A closer look at a resample's search, where a quick descent has ended unusually or cannot be made.

It may have ended at an *edge* of the support, on a *plateau* that leads to a limit at infinity, at a saddle point or a
kink, or at the optimum after all. The *objective* is the resample's negative log-likelihood. The *mode* is the original
data's optimum, or another of its modes, and points x are in its coordinates, whose unit is about one standard error.
`theta` is the parameters themselves.

A *descent* is a search by BFGS, which comes to *believe* in a Hessian. The *careful search* measures the curvature
instead, and copes with kinks and edges. A *pole* is a point towards which the objective falls without limit.
"""

from dataclasses import dataclass

import numpy as np

from ...core import Array, tolerances as tol
from ...engine.outcomes import NO_FINITE_OPTIMUM, OK
from ...optimise import edges
from ...optimise.careful import Optimum, minimise_carefully
from ...optimise.coordinates import positive_definite
from ...optimise.flatness import is_strict_minimum, rises
from ...optimise.objective import Objective
from ...optimise.quasi_newton import Descent, descend
from .endings import Ending, outcome_of
from .ways_out import WaysOut

LEAST_FAMILIAR = 0.05
"""A curvature below this share of the mode's least is unusual."""
_FLAT = 1e-4  # Where a curvature is below this share of the mode's least, the objective is flat.

_FLAT_PROBE = 10  # A flat direction is tried this many standard errors away, on each side.
_FAR_ALONG_FLAT = 5  # A search that has moved more standard errors than this along flat directions was running away.
_RUN_OFF = 1e6  # This many standard errors along a ridge, rounding error can pass for an optimum.

_BELIEF_ERROR = 2  # A descent's curvatures, as multiples of the measured ones, may be this far from 1.
_SHORT_STEP = 2 * tol.FINE_STEP  # Second differences take this step where an edge is near, but not right beside them.


@dataclass(frozen=True)
class CloserLook:
    """The slower searches of one resample's `objective`. Any way to infinity that they meet is told to `ways_out`."""

    objective: Objective
    mode: Optimum
    ways_out: WaysOut

    def examine(self, descent: Descent) -> Ending:
        """Find out where an unusual descent ended, and finish its search."""
        objective = self.objective
        coords = self.mode.coords
        x = descent.x
        theta = coords.theta(x)
        value = objective(theta)
        if value == np.inf:
            return Ending.unfinished(theta, value, outcome_of(objective.fault))

        hessian = coords.hessian(objective, x, self.mode.differences.curvature_step)
        if not np.isfinite(hessian).all():
            if edges.is_at_edge(objective, coords, x):
                return self.search_at_edge(x, value)
            hessian = coords.hessian(objective, x, _SHORT_STEP)
        if np.isfinite(hessian).all():
            ending = self._judge_by_curvature(descent, value, hessian)
            if ending is not None:
                return ending

        # A careful search is dear on a plateau, and takes the rounding errors there for optima.
        if self.ways_out.lead_to_a_limit(objective, theta, value):
            return Ending.unfinished(theta, value, NO_FINITE_OPTIMUM)
        return self._search_carefully(x, value)

    def _judge_by_curvature(self, descent: Descent, value: float, hessian: Array) -> Ending | None:
        """End a descent by the `hessian` that was measured where it stopped. Give None if that does not settle it."""
        coords = self.mode.coords
        x = descent.x
        theta = coords.theta(x)
        curvatures, directions = np.linalg.eigh(hessian)
        least_curvature = curvatures.min()
        is_flat = np.abs(curvatures) < _FLAT * self.mode.least_curvature
        flat_directions = directions.T[is_flat]  # Each is a row.
        flat_rises = rises(self.objective, coords, x, value, _FLAT_PROBE * flat_directions)
        if not flat_rises.both_ways.all():
            # A direction that rises one way only levels off. One that rises neither way may simply be undetermined.
            distance_along_flat = np.linalg.norm(flat_directions @ x)
            if flat_rises.one_way.any() or distance_along_flat > _FAR_ALONG_FLAT:
                self.ways_out.follow(self.objective, theta, value)
                return Ending.unfinished(theta, value, NO_FINITE_OPTIMUM)
            return self._finish_undetermined(x, value, hessian, flat_directions)

        # A level ridge that bends shows a little curvature along any straight line.
        is_nearly_flat = least_curvature < LEAST_FAMILIAR * self.mode.least_curvature
        if is_nearly_flat and self.ways_out.lead_to_a_limit(self.objective, theta, value):
            return Ending.unfinished(theta, value, NO_FINITE_OPTIMUM)

        if descent.converged and least_curvature > 0:
            # These are the ratios of the believed curvature to the measured one, along their common axes.
            believed_over_measured = np.linalg.eigvals(np.linalg.solve(hessian, descent.hessian)).real
            if np.allclose(believed_over_measured, 1, atol=_BELIEF_ERROR):
                return Ending(theta, value, descent.remaining)
        return None

    def _finish_undetermined(self, x: Array, value: float, hessian: Array, flat_directions: Array) -> Ending:
        """Finish a search of an objective that is level along some directions. What they move is given as NaN."""
        coords = self.mode.coords
        firm_hessian = positive_definite(hessian, LEAST_FAMILIAR)
        descent = descend(self.objective, coords, x, value, firm_hessian, self.mode.differences)
        flat_moves = coords.basis @ flat_directions.T  # This is parameters x flat directions.
        undetermined = np.linalg.norm(flat_moves, axis=1) > tol.NEGLIGIBLE * coords.spread
        theta = np.where(undetermined, np.nan, coords.theta(descent.x))
        return Ending(theta, descent.value, descent.remaining, doubtful=False)

    def search_at_edge(self, x: Array, value: float) -> Ending:
        """Search along the edges from `x`, and fall back on the careful search unless that ends against one."""
        ending = self._search_along_edges(x, value)
        return self._search_carefully(x, value) if ending is None else ending

    def _search_along_edges(self, x: Array, value: float) -> Ending | None:
        """Search in the mode's own coordinates. Give None unless that converges against an edge, or finds a pole."""
        objective = self.objective
        coords = self.mode.coords
        inner = inner_point(self.mode)
        if coords.value(objective, inner) == np.inf:
            return None
        optimum = edges.minimise_along(objective, coords, inner, x, value, self.mode.hessian)
        about_optimum = coords.moved(optimum.x)
        if optimum.is_pole:
            return Ending.unfinished(about_optimum.centre, optimum.value, NO_FINITE_OPTIMUM)
        is_against_an_edge = optimum.is_held
        if not is_against_an_edge or optimum.remaining > tol.MOST_REMAINING:
            return None
        return Ending(
            about_optimum.centre,
            optimum.value,
            optimum.remaining,
            fault=outcome_of(edges.fault_beside(objective, about_optimum)),
            doubtful=not self.mode.is_at_edge,
            on_edge=True,
        )

    def _search_carefully(self, x: Array, value: float) -> Ending:
        """Make the careful search from `x`.

        One that ends against points where the function raises or is NaN has found no optimum.
        """
        objective = self.objective
        optimum = minimise_carefully(objective, self.mode.coords.moved(x), value)
        fault = NO_FINITE_OPTIMUM if optimum.is_pole else outcome_of(edges.fault_beside(objective, optimum.coords))
        distances = np.abs(optimum.theta - self.mode.theta) / self.mode.coords.spread
        has_run_off = distances.max() > _RUN_OFF
        if fault == OK and (has_run_off or not is_strict_minimum(objective, optimum)):
            fault = NO_FINITE_OPTIMUM
            self.ways_out.follow(objective, optimum.theta, optimum.value)
        elif self.ways_out.lead_to_a_limit(objective, optimum.theta, optimum.value):
            fault = NO_FINITE_OPTIMUM
        # Where the original data's objective is noisy, one that is not smooth may only be noisier.
        original_is_noisy = self.mode.noise != 0
        kinked = not optimum.is_smooth and not optimum.is_at_edge and not original_is_noisy
        return Ending(optimum.theta, optimum.value, optimum.remaining, fault, on_edge=optimum.is_at_edge, kinked=kinked)


def inner_point(mode: Optimum) -> Array:
    """Give a point x near a mode that is well clear of any edge. It is the mode itself, unless that is against one."""
    return mode.coords.x(mode.theta if mode.inner is None else mode.inner)
