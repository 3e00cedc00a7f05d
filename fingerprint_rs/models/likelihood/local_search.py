"""One local search of a resample's likelihood: as a rule a quick descent by BFGS, which is trusted if it ends as usual.

The *objective* is the resample's negative log-likelihood. The *mode* is the original data's optimum, or another of its
modes. It tells what kind of search suits, and points x are in its coordinates, whose unit is about one standard error.
Curvature is *familiar* if it is near enough to the mode's that a descent needs no closer look.

A *surrogate* is an interpolation of the objective, whose *advice* is an optimum with its Hessian. A *limit* is where a
search was running away to, mostly at infinity. An *edge* is an end of the support. An ending is *doubtful* if another
start may do better, and `lower_ceiling` makes an objective take any vastly worse value for a likelihood of zero.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ...core import Array, tolerances as tol
from ...engine.convergence import TYPICAL, WITHIN_REACH
from ...engine.outcomes import Failed
from ...engine.surrogate.minima import Advice
from ...optimise.careful import Optimum
from ...optimise.coordinates import Coordinates
from ...optimise.edges import fault_beside
from ...optimise.flatness import has_level_parameter
from ...optimise.objective import Objective
from ...optimise.quasi_newton import Descent, descend
from ...optimise.simplex import minimise_by_simplex
from .closer_look import LEAST_FAMILIAR, CloserLook
from .endings import USUAL_BASIN, Ending, outcome_of
from .original import OriginalFit
from .ways_out import WaysOut

_MOST_FAMILIAR = 50.0  # No curvature above this is familiar. The mode's own is about 1.
_BESIDE_BOUND = 0.1  # A point is beside a bound if it is within this many standard errors of it.
_ADVISABLE = 0.5  # A surrogate's advice is taken only if its Hessian's relative error is below this.
_AS_FORESEEN = 0.5  # A search bears out a surrogate if it ends within this many standard errors of its optimum.


def _least_curvature(hessian: Array) -> float:
    """Give a Hessian's least eigenvalue."""
    return float(np.linalg.eigvalsh(hessian).min())


def search_as_advised(objective: Objective, mode: Optimum, start: Array, advice: Advice) -> Ending | None:
    """Search from a surrogate's optimum, `start`, and with its Hessian. Give None unless the search bears them out."""
    coords = mode.coords
    x = coords.x(start)
    hessian = coords.basis.T @ advice.hessian @ coords.basis
    is_advisable = advice.hessian_error < _ADVISABLE and _least_curvature(hessian) > 0
    if not is_advisable:
        return None
    value = coords.value(objective, x)
    if value == np.inf:
        return None
    objective.lower_ceiling(value)
    precision = replace(mode.differences, hessian_error=float(advice.hessian_error) + tol.NEGLIGIBLE)
    descent = descend(objective, coords, x, value, hessian, precision)
    move = descent.x - x
    is_as_foreseen = descent.converged and move @ hessian @ move < _AS_FORESEEN**2
    if not is_as_foreseen:
        return None
    # Where its curvature is merely unusual, other starts have been tried on the surrogate.
    return Ending(coords.theta(descent.x), descent.value, descent.remaining, doubtful=bool(advice.flat), surveyed=True)


@dataclass(frozen=True)
class LocalSearch:
    """One search of a resample's objective, with what is already known of that resample.

    Little is spent on a result that is no better than its `known` optimum, or than the end of one of its `ways_out`.
    """

    original: OriginalFit
    objective: Objective
    mode: Optimum
    ways_out: WaysOut
    known: Ending | None = None
    """The best optimum that other searches have found."""
    hessian: Array | None = None
    """The resample's own Hessian at the mode, if a table of the units' derivatives gives it."""
    starts_far_out: bool = False
    """Whether the search starts so far out that it may be on a plateau. Its ending then always gets a closer look."""

    def run(self, starts: Iterable[Array]) -> Ending:
        """Search from the first of the points x in `starts` at which the likelihood is positive."""
        for x in starts:
            value = self._coords.value(self.objective, x)
            if value < np.inf:
                return self._search_from(x, value)
        fault = self.objective.fault
        reason = "the likelihood is zero at every start" if fault is None else fault
        return Ending.unfinished(self.mode.theta, np.inf, Failed(reason))

    @property
    def _coords(self) -> Coordinates:
        """The coordinates in which the search runs, which are the mode's."""
        return self.mode.coords

    def _closer_look(self) -> CloserLook:
        """Make the slower searches of this resample."""
        return CloserLook(self.objective, self.mode, self.ways_out)

    def _search_from(self, x: Array, value: float) -> Ending:
        """Make the kind of search that suits the mode: along edges, by the simplex, or by BFGS."""
        self.objective.lower_ceiling(value)
        if self.mode.is_at_edge:
            return self._closer_look().search_at_edge(x, value)
        if self.mode.is_smooth:
            return self._search_smoothly(x, value)
        result = minimise_by_simplex(self.objective, self._coords, x)
        about_result = self._coords.moved(result.x)
        fault = outcome_of(fault_beside(self.objective, about_result))
        return Ending(about_result.centre, result.value, result.remaining, fault, doubtful=False)

    def _search_smoothly(self, x: Array, value: float) -> Ending:
        """Descend by BFGS, and look closer unless that ends as usual or at nothing new.

        If an optimum or a limit is known, a coarse descent comes first, to see whether it is heading there.
        """
        precision = self.mode.differences
        coords = self._coords
        first_hessian = self.mode.hessian
        starts_familiar = True
        if self.hessian is not None:
            starts_familiar = _least_curvature(self.hessian) > LEAST_FAMILIAR * self.mode.least_curvature
            if starts_familiar:
                first_hessian = self.hessian

        if self.known is not None or self.ways_out.best is not None:
            basin = USUAL_BASIN if self.known is None else self.known.basin
            coarse_precision = replace(precision, tolerance=basin**2)  # It stops once its next step is within a basin.
            coarse = descend(self.objective, coords, x, value, first_hessian, coarse_precision)
            ending = self._end_if_heading_for_known(coarse)
            if ending is not None:
                return ending
            coarse_value = coords.value(self.objective, coarse.x)
            if coarse_value < value:
                x = coarse.x
                value = coarse_value
                first_hessian = coarse.hessian

        descent = descend(self.objective, coords, x, value, first_hessian, precision)
        theta = coords.theta(descent.x)
        if self.ways_out.accounts_for(self.objective, theta, descent.value) or self._adds_nothing(descent, theta):
            return Ending.unfinished(theta, descent.value)
        # BFGS's updates overflow where the objective is level to every digit.
        has_overflowed = not np.isfinite(descent.hessian).all()
        if has_overflowed:
            return self._closer_look().examine(replace(descent, converged=False))
        is_familiar = starts_familiar and self._ends_familiar(descent, x, value)
        may_be_on_plateau = self.starts_far_out or self.mode.levels_off
        if is_familiar and descent.converged and self.known is None and not may_be_on_plateau:
            return Ending(theta, descent.value, descent.remaining, doubtful=not self._is_typical(descent.hessian))
        return self._closer_look().examine(descent)

    def _end_if_heading_for_known(self, coarse: Descent) -> Ending | None:
        """End the search if a coarse descent has come to the known optimum, or onto the way to the best limit."""
        coords = self._coords
        theta = coords.theta(coarse.x)
        if self.known is not None and coarse.converged:
            # It may have come to a mirror image of the known optimum, which is the same fit under other labels.
            image = self.original.on_our_side(theta, self.objective)
            distance = np.linalg.norm(coords.x(image) - coords.x(self.known.theta))
            if distance < 2 * self.known.basin:  # The coarse descent may itself have stopped one basin short.
                return Ending.unfinished(image, max(coarse.value, self.known.value))
        if self.ways_out.is_on_way_to_best(theta, coarse.value):
            return Ending.unfinished(theta, coarse.value)
        return None

    def _adds_nothing(self, descent: Descent, theta: Array) -> bool:
        """Tell whether a descent that ended at `theta` is neither better than the known optimum, nor a second mode."""
        known = self.known
        if known is None or descent.value < known.value - self.mode.least_lead:
            return False
        distances = np.abs(theta - known.theta) / self._coords.spread  # An undetermined parameter's is NaN.
        distance = np.nanmax(distances, initial=0)
        is_second_mode = distance > USUAL_BASIN and descent.converged and descent.value < known.value + WITHIN_REACH
        return not is_second_mode

    def _ends_familiar(self, descent: Descent, start: Array, start_value: float) -> bool:
        """Tell whether a descent came to believe in familiar curvature, and has no parameter that it cannot judge.

        BFGS learns nothing of a parameter that has no slope at the `start`. The resample's own Hessian would show that
        it is flat. Without that Hessian, or beside a bound, such a parameter is tried by a call.
        """
        believed = np.linalg.eigvalsh(descent.hessian)
        is_familiar = believed.min() > LEAST_FAMILIAR * self.mode.least_curvature and believed.max() < _MOST_FAMILIAR
        if not is_familiar:
            return False
        if self.hessian is not None and self._is_clear_of_bounds(start):
            return True
        return not has_level_parameter(self.objective, self._coords, start, start_value, descent.first_gradient)

    def _is_clear_of_bounds(self, x: Array) -> bool:
        """Tell whether a point need not be moved to leave some room between it and every bound."""
        return bool((self._coords.inside(x, room=_BESIDE_BOUND) == x).all())

    def _is_typical(self, hessian: Array) -> bool:
        """Tell whether a Hessian is so like the mode's, in every direction, that no other start need be tried."""
        from scipy.linalg.lapack import dsygv

        # The generalised eigenvalues are the curvatures as multiples of the mode's.
        relative_curvatures, _vectors, _info = dsygv(hessian, self.mode.hessian, jobz="N")
        return bool(TYPICAL.least < relative_curvatures.min() and relative_curvatures.max() < TYPICAL.greatest)
