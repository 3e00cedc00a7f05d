"""The searches for a batch of resamples of a user's likelihood, and the best optimum that each has found.

The engine asks for a first search of every resample, and then for further ones from other starts where it is in doubt.
`local_search.py` makes each of them. An *objective* is a resample's negative log-likelihood, and a *mode* is an optimum
of the original data, in whose coordinates a search runs. A *limit* is an optimum to which a search was running away,
and a *mirror image* is other parameters that give every unit the same likelihood.

A *valley* is the ground about one local minimum of an objective, and a *pole* is a point towards which it falls without
limit. A *surrogate* is an interpolation of the objective, which gives *advice* on where to start. The *table* holds the
units' derivatives, if the likelihood is a sum over them, and gives a start and a Hessian for each resample.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ...core import Array, Indices, Mask, rows_of, tolerances as tol
from ...engine.convergence import LocalOptima
from ...engine.outcomes import NO_FINITE_OPTIMUM, OK, Outcome, Status, Warned
from ...engine.surrogate.minima import Advice
from ...optimise.careful import Optimum
from ...optimise.objective import Objective
from ...optimise.poles import is_pole
from .closer_look import inner_point
from .endings import Ending
from .fingerprints import UnitTable
from .local_search import LocalSearch, search_as_advised
from .modes import resample_valleys
from .original import OriginalFit
from .ways_out import WaysOut

_FAR = 4.0  # A start that is over this many standard errors from the mode must first prove better than it.
_ON_BOUND = 5e-4  # Where the slope vanishes at a bound, a search stops about this many standard errors short of it.
# These shares of the way out to another start are tried in turn until the likelihood is positive.
_RETREATS = 0.6 ** np.arange(12)


class Searches:
    """The searches of a batch. Each resample's data is made when it is searched, so that they are never all held."""

    def __init__(self, original: OriginalFit, table: UnitTable | None, batch: Array) -> None:
        self._original = original
        self._resamples = [_Resample(original, table, row) for row in batch]

    @property
    def warnings(self) -> Status:
        """The warning that the user's function gave as each resample's best optimum was found, or `OK` for none."""
        return np.array([resample.warning for resample in self._resamples], dtype=object)

    @property
    def met_surprises(self) -> Mask:
        """The resamples that have a better optimum in another valley, or one at a kink that the original data lacks."""
        return np.array([resample.has_moved or resample.is_kinked for resample in self._resamples], dtype=bool)

    def first(self, starts: Array, advice: Advice | None, *, multistart: bool) -> LocalOptima:
        """Search each resample from its row of `starts`, from each other mode and, if `multistart`, from its valleys.

        If there is a surrogate's `advice`, the starts are its optima.
        """
        endings = []
        evaluations = []
        for row, (resample, start) in enumerate(zip(self._resamples, starts, strict=True)):
            objective = resample.objective()
            row_advice = None if advice is None else rows_of(advice, row)
            endings.append(resample.search_first(objective, start, row_advice, multistart=multistart))
            evaluations.append(objective.evaluations)
        return self._as_optima(endings, evaluations)

    def again(self, rows: Indices, starts: Array) -> LocalOptima:
        """Search some rows of the batch again, each from a start of its own. A row may be given more than once."""
        endings = []
        evaluations = []
        for row, start in zip(rows, starts, strict=True):
            resample = self._resamples[row]
            best = resample.best
            if best is not None and best.surveyed and self._original.is_near_start(start):
                # The surrogate has covered that ground, so this search would find nothing new.
                # Its ending is marked as unfinished, so that the engine does not take it for another optimum.
                endings.append(replace(best, remaining=np.inf))
                evaluations.append(0)
                continue
            objective = resample.objective()
            endings.append(resample.search_again(objective, start))
            evaluations.append(objective.evaluations)
        return self._as_optima(endings, evaluations)

    def keep_limits(self, optima: LocalOptima) -> Mask:
        """Put each resample's best limit in its row of `optima`, unless that is better already. Tell which were put."""
        converged = optima.converged
        are_limits = np.zeros(len(self._resamples), dtype=bool)
        for row, resample in enumerate(self._resamples):
            ways_out = resample.ways_out
            best = resample.best
            if best is not None and optima.faults[row] == NO_FINITE_OPTIMUM:  # It only seemed to have converged.
                objective = resample.objective()
                ways_out.follow(objective, best.theta, best.value)
                optima.evaluations[row] += objective.evaluations
            limit = ways_out.best
            if limit is not None and (not converged[row] or ways_out.outdoes(optima.values[row])):
                optima.put_limit(row, self._original.stand_ins.of(limit), limit.value, limit.is_infinite)
                are_limits[row] = True
        return are_limits

    def _as_optima(self, endings: list[Ending], evaluations: list[int]) -> LocalOptima:
        """Gather some searches' endings for the engine. A parameter that is nearly on a bound is put on it."""
        coords = self._original.coords
        thetas = np.array([ending.theta for ending in endings])
        points = coords.snapped(thetas, _ON_BOUND)
        lower, upper = coords.bounds
        on_bound = ((points == lower) | (points == upper)).any(axis=1)
        on_edge = np.array([ending.on_edge for ending in endings])
        return LocalOptima(
            points=points,
            values=np.array([ending.value for ending in endings]),
            remaining=np.array([ending.remaining for ending in endings]),
            on_bound=on_bound | on_edge,
            doubtful=np.array([ending.doubtful for ending in endings]),
            faults=np.array([ending.fault for ending in endings], dtype=object),
            evaluations=np.array(evaluations),
        )


class _Resample:
    """One row of a batch, and what its searches have found so far."""

    def __init__(self, original: OriginalFit, table: UnitTable | None, row: Array) -> None:
        self._original = original
        self._table = table
        self._row = row
        self.best: Ending | None = None
        """The resample's best finite optimum, or None until one is found."""
        self.warning: Outcome = OK
        """The warning that came with the best optimum, or `OK` if there was none."""
        self.has_moved = False
        """Whether a search of another valley has bettered the resample's first optimum."""
        self.ways_out = WaysOut(original)

    @property
    def is_kinked(self) -> bool:
        """Whether the resample's best optimum is at a kink, although the original data's is smooth."""
        return self.best is not None and self.best.kinked

    def objective(self) -> Objective:
        """Make this resample's data, and a new objective for it."""
        return self._original.objective(self._row)

    def search_first(self, objective: Objective, start: Array, advice: Advice | None, *, multistart: bool) -> Ending:
        """Make the searches of `Searches.first`. Give the best optimum, or the first ending if there is none."""
        original = self._original
        first_ending = self._search_from_guess(objective, start, advice)
        first_ending = self._keep_if_best(objective, first_ending)
        for mode in original.other_modes:
            ending = self._search_near(objective, mode, mode.theta)
            self._keep_if_best(objective, ending)

        valleys = []
        if advice is not None and advice.lowest_value < first_ending.value - tol.CLEAR_CHANGE:
            valleys.append(advice.lowest)
        if multistart:
            valleys += resample_valleys(objective, original.coords)
        for theta in valleys:
            known = self.best
            self._search_for_better(objective, [original.coords.x(theta)], starts_far_out=False)
            if known is not None and self.best is not known:
                self.has_moved = True
        return first_ending if self.best is None else self.best

    def search_again(self, objective: Objective, start: Array) -> Ending:
        """Search from `start`, or from as near to it as the likelihood is positive."""
        mode = self._original.optimum
        home = inner_point(mode)  # It is the mode itself, or a point near it that is clear of the support's edge.
        offset = mode.coords.x(start) - home
        if self.best is not None:
            objective.lower_ceiling(self.best.value)
        starts = (home + share * offset for share in _RETREATS)
        return self._search_for_better(objective, starts, starts_far_out=True)

    def _search_from_guess(self, objective: Objective, start: Array, advice: Advice | None) -> Ending:
        """Make the very first search: as a surrogate advises if that is borne out, or else as if there were none."""
        optimum = self._original.optimum
        if advice is not None:
            ending = search_as_advised(objective, optimum, start, advice)
            if ending is not None:
                return ending
        if self._table is None:
            return self._search_near(objective, optimum, start)
        if advice is not None:
            start = self._table.start(self._row)
        return self._search_near(objective, optimum, start, self._table.hessian(self._row))

    def _search_near(self, objective: Objective, mode: Optimum, start: Array, hessian: Array | None = None) -> Ending:
        """Search in full for the optimum near a mode. `hessian` is this resample's at the mode, if it is known.

        If the likelihood is zero at `start`, the search begins at the mode, at its inner point, which is clear of the
        support's edge, or at the user's start.
        """
        coords = mode.coords
        x = coords.x(start)
        if np.abs(x).max() > _FAR and coords.value(objective, x) >= objective(mode.theta):
            start = mode.theta
        thetas = [start, mode.theta, mode.inner, self._original.start]
        starts = (coords.x(theta) for theta in thetas if theta is not None)
        ending = LocalSearch(self._original, objective, mode, self.ways_out, hessian=hessian).run(starts)
        return self._on_our_side(objective, ending)

    def _search_for_better(self, objective: Objective, starts: Iterable[Array], *, starts_far_out: bool) -> Ending:
        """Make a further search, which matters only if it finds another optimum, and keep that if it is the best."""
        mode = self._original.optimum
        search = LocalSearch(
            self._original, objective, mode, self.ways_out, known=self.best, starts_far_out=starts_far_out
        )
        ending = search.run(starts)
        return self._keep_if_best(objective, self._on_our_side(objective, ending))

    def _on_our_side(self, objective: Objective, ending: Ending) -> Ending:
        """Bring the ending of a search that has crossed a mirror back to the side of the original optimum.

        Under simulation its image is no optimum yet, so a search goes on from there. If that fails or crosses again,
        the image itself is kept.
        """
        original = self._original
        image = original.nearer_image(ending.theta, objective) if ending.converged else None
        if image is None:
            return ending
        mirrored = replace(ending, theta=image, value=objective(image))
        if abs(mirrored.value - ending.value) < tol.NO_GAIN:
            return mirrored
        search = LocalSearch(original, objective, original.optimum, self.ways_out)
        polished = search.run([original.coords.x(image)])
        if polished.converged and original.nearer_image(polished.theta, objective) is None:
            return polished
        return mirrored

    def _keep_if_best(self, objective: Objective, ending: Ending) -> Ending:
        """Make an ending the resample's best optimum, if it clearly is. Give it back, with a fault if it is a pole."""
        if not ending.converged:
            return ending
        is_best = self.best is None or ending.value < self.best.value - self._original.optimum.least_lead
        if not is_best:
            return ending
        remark = objective.remark  # The test for a pole makes further calls, which would replace it.
        if ending.doubtful and is_pole(objective, self._original.coords.at(ending.theta), ending.value):
            return replace(ending, fault=NO_FINITE_OPTIMUM)
        self.best = ending
        self.warning = OK if remark is None else Warned(remark)
        self.ways_out.finite_value = ending.value
        return ending
