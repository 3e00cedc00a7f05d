"""Local searches for a mixed model's optimum, for a batch of resamples at a time.

A deviance may bring a Newton search of its own. Any other is searched by the quasi-Newton method of `descents`.
`starts` decides when a search is repeated.

A *state* is a row of all the parameters, on the scale at which the compiled kernels work. A *point* is the part of it
that a search moves, without what is *profiled out*, whose best values the deviance finds by itself. The engine's
`LocalOptima` hold tables of states, though they call them `points`. A *limit* is an optimum at which one of the
family's parameters is infinite. A *plateau* is a stretch so flat that a search may stop on it, short of any optimum.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property, partial

import numpy as np

from ...core import Array, Indices, Mask, tolerances as tol
from ...engine.convergence import BestOptima, LocalOptima, Restarts, best_optima
from ...engine.outcomes import NO_FINITE_OPTIMUM, OK, Failed, all_ok
from ...optimise.differences import QUICK, Precision
from ...optimise.newton import GAVE_UP, INSIDE, ON_BOUND
from .curvature import Curvature, starting_points
from .descents import Descents
from .deviance import BatchDeviance, Deviance
from .layout import Layout
from .search_codes import AT_LIMIT, NO_RESIDUAL, ON_PLATEAU, RAN_OFF
from .starts import for_resamples
from .states import Endings, States

_LEAST_SIGMA = 1e-12
"""The share of the response's spread below which sigma is only rounding error, so that the fit counts as exact."""
_NO_RESIDUAL = Failed("no residual variance is left")


class Purpose(Enum):
    """What a search is for, which decides how much care it takes."""

    FIRST_FIT = auto()
    """One of the first searches of the original data, whose curvature is not yet known."""
    LAST_FIT = auto()
    """The last search of the original data, from the best optimum that the others found."""
    REFIT = auto()
    """The search of a resample, or of the original data from a further start."""
    GUESS = auto()
    """A few steps towards a resample's optimum, as a guess from which the engine predicts it."""


# A search stops when the squared length of its next step, in standard errors, is below its tolerance.
_TOLERANCES = {
    Purpose.FIRST_FIT: tol.CONVERGED * 10,  # The last search will improve on these.
    Purpose.LAST_FIT: tol.CONVERGED / 1000,  # Every resample is compared with this one optimum.
    Purpose.REFIT: tol.CONVERGED,
    Purpose.GUESS: 0.02,  # About three steps reach this.
}
_FIRST_NEWTON_TOLERANCE = tol.CONVERGED * (1 / 10_000)
"""The tolerance of a Newton search of the original data. It is tight, since no last search follows it."""


@dataclass(frozen=True)
class Search:
    """How the resamples of one data set are searched."""

    deviance: Deviance
    centre: States
    """The one state where the curvature is measured: the original optimum, once that is known."""
    multistart: bool = False
    """Whether every resample is searched from further starts, and not only those in doubt."""
    has_modes: bool = False
    """Whether the original data has several modes. Unless it has, a stall on a plateau must not pass for one."""
    typical: Array | None = None
    """The responses, on the kernels' scale, over which the curvature is averaged. Without any, it is the data's own."""

    @property
    def layout(self) -> Layout:
        return self.deviance.layout

    @property
    def averages_curvature(self) -> bool:
        """Tell whether the curvature is an average over some `typical` responses."""
        return self.typical is not None

    @cached_property
    def curvature(self) -> Curvature:
        return Curvature(self.deviance, self.centre, self.typical)

    @cached_property
    def _restarts(self) -> Restarts:
        return for_resamples(self.curvature, multistart=self.multistart, has_modes=self.has_modes)

    def optima(self, deviances: BatchDeviance, starts: States) -> BestOptima:
        """Search each resample from its start, and again if it is in doubt. Also tell which had a second mode."""
        first = self.descend(deviances, np.arange(len(starts)), starts)
        again = partial(self.descend_again, deviances)
        return best_optima(first, again, self._restarts, rival=partial(again, known=first))

    def descend_again(
        self, deviances: BatchDeviance, rows: Indices, starts: Array, known: LocalOptima | None = None
    ) -> LocalOptima:
        """Do as `descend` for the engine, which gives its starts as a plain table of states."""
        return self.descend(deviances, rows, self.layout.as_states(starts), known=known)

    def descend(
        self,
        deviances: BatchDeviance,
        rows: Indices,
        starts: States,
        purpose: Purpose = Purpose.REFIT,
        known: LocalOptima | None = None,
    ) -> LocalOptima:
        """Search some resamples of a batch once, from a start each. One that is known to have no optimum is skipped.

        `known` may hold an earlier optimum for every resample of the batch. A search may then stop early, where it will
        not improve on that.
        """
        is_usable = deviances.faults[rows] == OK
        if len(rows) > 0 and is_usable.all():
            endings = self._search(deviances, rows, starts, purpose, known)
        else:
            endings = self._skipped(len(rows))
            if is_usable.any():
                searched = self._search(deviances, rows[is_usable], starts.take(is_usable), purpose, known)
                _put(endings, is_usable, searched)
        return self._judged(deviances, rows, endings)

    def _skipped(self, n: int) -> Endings:
        """Make the endings of n searches that are given up before they begin."""
        return Endings(
            states=self.layout.as_states(np.full((n, self.layout.n_params), np.nan)),
            deviance=np.full(n, np.nan),
            remaining=np.full(n, np.nan),
            codes=np.full(n, GAVE_UP, np.intp),
            evaluations=np.zeros(n, np.intp),
        )

    def _judged(self, deviances: BatchDeviance, rows: Indices, endings: Endings) -> LocalOptima:
        """Tell the engine which endings are no optimum, which are singular, and which another start may better."""
        codes = endings.codes
        gave_up = ~np.isfinite(endings.remaining)
        faults = np.where(gave_up, deviances.faults[rows], all_ok(len(rows)))
        fits_exactly = (codes == NO_RESIDUAL) | (endings.states.sigma < _LEAST_SIGMA)
        faults[fits_exactly] = _NO_RESIDUAL
        faults[codes == RAN_OFF] = NO_FINITE_OPTIMUM
        doubtful = (codes == ON_BOUND) | (codes == ON_PLATEAU)
        if deviances.newton is None:
            doubtful |= self.layout.are_near_bounds(endings.states)
        return LocalOptima(
            points=endings.states.table,
            values=endings.deviance / 2,
            remaining=endings.remaining,
            on_bound=(codes == ON_BOUND) | (codes == AT_LIMIT),
            doubtful=doubtful,
            faults=faults,
            evaluations=endings.evaluations,
        )

    def _search(
        self, deviances: BatchDeviance, rows: Indices, starts: States, purpose: Purpose, known: LocalOptima | None
    ) -> Endings:
        """Search resamples that may have an optimum, by the deviance's own method if it has one."""
        if deviances.newton is not None:
            is_original_fit = purpose is Purpose.FIRST_FIT
            tolerance = _FIRST_NEWTON_TOLERANCE if is_original_fit else _TOLERANCES[purpose]
            return deviances.newton(rows, starts, tolerance, is_original_fit=is_original_fit)
        limits = self.deviance.limits
        descents = self._descents(deviances, rows, starts, known)
        limits_are_likely = limits is not None and limits.are_likely
        precision = self._precision(purpose)
        if purpose is Purpose.REFIT and deviances.roughly is not None:
            descents.use_quick_values()
            precision = replace(precision, slack=tol.INNER_ERROR)
        on_plateau = descents.search(precision, limits_are_likely=limits_are_likely)
        states = self.layout.states_at(descents.points, descents.profiled)
        is_singular = self.layout.snap(states)
        codes = self._codes(descents, is_singular, on_plateau)
        return Endings(states, 2 * descents.values, descents.remaining, codes, descents.evaluations)

    def _descents(self, deviances: BatchDeviance, rows: Indices, starts: States, known: LocalOptima | None) -> Descents:
        """Make quasi-Newton searches ready, with the tactics that suit any limits of the family's parameters."""
        slopes = None
        if self.deviance.needs_differences:
            slopes = partial(self.curvature.slopes, deviances)
        points = starting_points(self.deviance, starts)
        descents = Descents(deviances, rows, points, self.curvature.inverse_basis, slopes, self.layout)
        limits = self.deviance.limits
        if limits is None:
            return descents
        if known is None:
            if self.has_modes and limits.are_likely:
                # The further starts go without this, since searches of two kinds find more modes.
                descents.among_modes(limits.coordinates)
            return descents
        known_points = self.layout.points(self.layout.as_states(known.points[rows]))
        known_values = np.where(known.converged, known.values, np.nan)[rows]
        descents.stop_near(known_points, known_values, limits.are_same, drops_laggards=self.has_modes)
        if limits.vies_with_a_variance:
            descents.hold_apart(limits.coordinates)
        return descents

    def _precision(self, purpose: Purpose) -> Precision:
        """Decide how a quasi-Newton search takes its gradients, and when it stops."""
        tolerance = _TOLERANCES[purpose]
        if not self.deviance.needs_differences:
            # What is profiled out is read at the last evaluation, so the step after that has to be short.
            may_end_unchecked = not self.layout.profiled_blocks
            precision = replace(QUICK, tolerance=tolerance, extrapolate=may_end_unchecked, rounding=tol.ROUNDING)
        else:
            for_differences = self.deviance.differences
            # Gradients by differences cannot be followed so far, so every tolerance is loosened in proportion.
            tolerance *= for_differences.tolerance / tol.CONVERGED
            precision = replace(for_differences, tolerance=tolerance, extrapolate=False, rounding=tol.ROUNDING)
            # The original fit is worth more care. Its first searches need that only where the steps are coarse.
            if purpose is Purpose.LAST_FIT or (purpose is Purpose.FIRST_FIT and self.deviance.has_coarse_steps):
                precision = replace(precision, central=True, step=max(precision.step, tol.FINE_STEP))
        return precision

    def _codes(self, descents: Descents, is_singular: Mask, on_plateau: Mask) -> Indices:
        """Tell how each quasi-Newton search ended, by the codes of `optimise.newton` and `search_codes`."""
        codes = np.where(on_plateau, ON_PLATEAU, INSIDE)
        limits = self.deviance.limits
        if limits is None:
            codes[is_singular] = ON_BOUND
            codes[descents.ran_off(self._open_axes)] = RAN_OFF
        else:
            at_limit = limits.reached(descents.points)
            codes[at_limit] = AT_LIMIT
            codes[is_singular | (at_limit & on_plateau)] = ON_BOUND
        return codes

    @cached_property
    def _open_axes(self) -> list[Array]:
        """Give a unit step along each coordinate of a point that can run off to infinity."""
        identity = np.eye(self.layout.n_coordinates)
        axes: list[Array] = []
        for block in self.layout.searched_blocks:
            if block.can_run_off:
                axes.extend(identity[self.layout.in_point[block.key]])
        return axes


def _put(endings: Endings, rows: Mask, source: Endings) -> None:
    """Overwrite some rows of `endings` with all those of `source`."""
    endings.states.table[rows] = source.states.table
    endings.deviance[rows] = source.deviance
    endings.remaining[rows] = source.remaining
    endings.codes[rows] = source.codes
    endings.evaluations[rows] = source.evaluations
