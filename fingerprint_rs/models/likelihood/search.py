"""The searches for a batch of resamples: a quick descent, and a closer look wherever that ends unusually."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, Mask, rows_of, tolerances as tol
from ...engine.convergence import TYPICAL, WITHIN_REACH, LocalOptima
from ...engine.outcomes import NO_FINITE_OPTIMUM, OK, Failed, Outcome, Warned, all_ok
from ...engine.surrogate.minima import Advice
from ...optimise import edges
from ...optimise.careful import Optimum, fault_beside, minimise_carefully, rises, simplex
from ...optimise.coordinates import Coordinates, positive_definite
from ...optimise.objective import Objective
from ...optimise.quasi_newton import Descent, descend
from .black_box import unchanged_by
from .fingerprints import UnitTable
from .original import OriginalFit, is_peak, lead
from .ways_out import WaysOut

# Curvatures relative to the original data's. Outside this range a search's result is examined, and below the last the
# objective is flat.
_FAMILIAR, _FLAT = (0.05, 50.0), 1e-4
_FAR = 4.0  # Standard errors. A start beyond this must first prove better than the original optimum.
# Standard errors. This near to an optimum there is no other; or, where a surrogate has surveyed the ground, this near.
_SAME, _SURVEYED = 0.1, 2.0
_ON_BOUND = 5e-4  # Standard errors. Where the slope vanishes at a bound, a search stops about this far short of it.
# The most error in a surrogate's Hessian with which its advice is taken, and the standard errors that a search may
# then move.
_ADVISABLE, _AS_FORESEEN = 0.5, 0.5


class _Ending(NamedTuple):
    theta: Array
    value: float
    remaining: float
    fault: Outcome = OK
    doubtful: bool = True
    on_edge: bool = False
    kinked: bool = False
    basin: float = _SAME
    """A second search need not go on once it is about this near."""

    @property
    def converged(self) -> bool:
        return self.remaining <= tol.MOST_REMAINING and self.fault == OK


class Searches:
    """Each resample's data is made when it is searched, so that a batch never holds them all."""

    def __init__(self, original: OriginalFit, table: UnitTable | None, batch: Array) -> None:
        self.original, self.table, self.batch = original, table, batch
        self.best: list[_Ending | None] = [None] * len(batch)
        self.ways_out = [WaysOut(original) for _ in batch]
        self.warnings = all_ok(len(batch))
        self.moved = np.zeros(len(batch), dtype=bool)
        """Which resamples have a better optimum in another valley."""

    @property
    def kinked(self) -> Mask:
        """Which resamples' optima are at a kink that the original data does not have."""
        return np.array([best is not None and best.kinked for best in self.best], dtype=bool)

    def first(self, starts: Array, multistart: bool, advice: Advice | None) -> LocalOptima:
        """The best of a search from each start, from each other mode and, if `multistart`, from its own valleys."""
        found, original = [], self.original
        for row, (weights, start) in enumerate(zip(self.batch, starts, strict=True)):
            objective = original.objective(weights)
            own = None if advice is None else rows_of(advice, row)
            outcome = None if own is None else _as_advised(objective, original.optimum, start, own)
            if outcome is None:
                hessian = None if self.table is None else self.table.hessian(weights)
                start = self.table.start(weights) if own and self.table else start  # As if there were no surrogate.
                outcome = self._search(row, objective, original.optimum, start, hessian)
            outcome = self._keep(row, objective, outcome)
            for mode in original.other_modes:
                self._keep(row, objective, self._search(row, objective, mode, mode.coords.centre, None))
            lower = [own.lowest] if own and own.lowest_value < outcome.value - tol.CLEAR_CHANGE else []
            for theta in lower + (original.valleys(objective) if multistart else []):
                known = self.best[row]
                self._keep(
                    row, objective, self._search_from(row, objective, original.optimum, [original.coords.x(theta)])
                )
                self.moved[row] |= known is not None and self.best[row] is not known
            found.append((self.best[row] or outcome, objective.evaluations))
        return self._optima(found)

    def again(self, rows: Indices, starts: Array) -> LocalOptima:
        """A search from each start, or from as near to it as the likelihood is positive. It may be on a plateau."""
        found, mode = [], self.original.optimum
        for row, start in zip(rows, starts, strict=True):
            if (best := self.best[row]) is not None and best.basin == _SURVEYED and self.original.is_near_start(start):
                found.append((best._replace(remaining=np.inf), 0))
                continue
            objective, coords = self.original.objective(self.batch[row]), mode.coords
            home = coords.x(coords.centre if mode.inner is None else mode.inner)
            points = (home + share * (coords.x(start) - home) for share in 0.6 ** np.arange(12))
            if best is not None:
                objective.has_reached(best.value)
            outcome = self._search_from(row, objective, replace(mode, levels_off=True), points)
            found.append((self._keep(row, objective, outcome), objective.evaluations))
        return self._optima(found)

    def keep_limits(self, optima: LocalOptima) -> Mask:
        """Put each resample's best limit in its row of `optima`, unless that is better already. Tells which were."""
        kept, converged = np.zeros(len(self.batch), dtype=bool), optima.converged
        for row, (best, ways_out) in enumerate(zip(self.best, self.ways_out, strict=True)):
            if best is not None and optima.faults[row] == NO_FINITE_OPTIMUM:  # It only seemed to have converged.
                objective = self.original.objective(self.batch[row])
                ways_out.follow(objective, best.theta, best.value)
                optima.evaluations[row] += objective.evaluations
            limit = ways_out.best
            if limit is not None and (not converged[row] or ways_out.outdoes(optima.values[row])):
                optima.put_limit(row, self.original.stand_ins.of(limit), limit.value, limit.is_infinite)
                kept[row] = True
        return kept

    def _search(self, row: int, objective: Objective, mode: Optimum, start: Array, hessian: Array | None) -> _Ending:
        coords = mode.coords
        if np.abs(x := coords.x(start)).max() > _FAR and not coords.value(objective, x) < objective(coords.centre):
            start = coords.centre
        starts = (theta for theta in (start, coords.centre, mode.inner, self.original.start) if theta is not None)
        outcome = _from_first_finite(objective, mode, map(coords.x, starts), hessian, None, self.ways_out[row])
        return self._on_our_side(row, objective, outcome)

    def _search_from(self, row: int, objective: Objective, mode: Optimum, starts: Iterable[Array]) -> _Ending:
        """A further search, which matters only if it finds another optimum than the resample's best so far."""
        outcome = _from_first_finite(objective, mode, starts, None, self.best[row], self.ways_out[row])
        return self._on_our_side(row, objective, outcome)

    def _on_our_side(self, row: int, objective: Objective, outcome: _Ending) -> _Ending:
        """A search that has crossed a mirror goes on from the image, which under simulation is no optimum yet."""
        original = self.original
        if not outcome.converged or (image := original.on_our_side(outcome.theta, objective)) is outcome.theta:
            return outcome
        mirrored = outcome._replace(theta=image, value=objective(image))
        if abs(mirrored.value - outcome.value) < tol.NO_GAIN:
            return mirrored
        start = [original.coords.x(image)]
        again = _from_first_finite(objective, original.optimum, start, None, None, self.ways_out[row])
        if again.converged and original.on_our_side(again.theta, objective) is again.theta:
            return again
        return mirrored

    def _keep(self, row: int, objective: Objective, outcome: _Ending) -> _Ending:
        best = self.best[row]
        if outcome.converged and (best is None or outcome.value < best.value - lead(self.original.optimum)):
            remark, there = objective.remark, self.original.coords.at(outcome.theta)
            if outcome.doubtful and edges.is_pole(objective, there, outcome.value):
                return outcome._replace(fault=NO_FINITE_OPTIMUM)
            self.best[row] = outcome
            self.warnings[row] = Warned(remark) if remark else OK
            self.ways_out[row].finite_value = outcome.value
        return outcome

    def _optima(self, found: list[tuple[_Ending, int]]) -> LocalOptima:
        columns = zip(*((*outcome, evaluations) for outcome, evaluations in found), strict=True)
        thetas, values, remaining, faults, doubtful, on_edge, *_, evaluations = map(np.array, columns)
        points = (coords := self.original.coords).snapped(thetas, _ON_BOUND)
        on_bound = (points[:, None] == coords.bounds).any(axis=(1, 2)) | on_edge
        return LocalOptima(points, values, remaining, on_bound, doubtful, faults.astype(object), evaluations)


def _as_advised(objective: Objective, mode: Optimum, start: Array, advice: Advice) -> _Ending | None:
    """From a surrogate's optimum and with its Hessian. None unless the search bears them out."""
    assert mode.precision is not None
    coords = mode.coords
    x, hessian = coords.x(start), coords.basis.T @ advice.hessian @ coords.basis
    if not (advice.hessian_error < _ADVISABLE and np.linalg.eigvalsh(hessian)[0] > 0):
        return None
    if (value := coords.value(objective, x)) == np.inf:
        return None
    objective.has_reached(value)
    precision = replace(mode.precision, hessian_error=float(advice.hessian_error) + tol.NEGLIGIBLE)
    descent = descend(objective, coords, x, value, hessian, precision)
    if not (descent.converged and (descent.x - x) @ hessian @ (descent.x - x) < _AS_FORESEEN**2):
        return None
    # Where its curvature is merely unusual, other starts have been tried on the surrogate.
    return _Ending(
        coords.theta(descent.x), descent.value, descent.remaining, doubtful=bool(advice.flat), basin=_SURVEYED
    )


def _from_first_finite(
    objective: Objective,
    mode: Optimum,
    starts: Iterable[Array],
    hessian: Array | None,
    known: _Ending | None,
    ways_out: WaysOut,
) -> _Ending:
    """Search from the first of the `starts` at which the likelihood is positive.

    `hessian` is this resample's at the mode, if it is known. Little is spent on a result that is no better than an
    optimum which is `known`, or than the end of one of the `ways_out`.
    """
    coords = mode.coords
    for x in starts:
        if (value := coords.value(objective, x)) < np.inf:
            break
    else:
        return _Ending(
            coords.centre, np.inf, np.inf, Failed(objective.fault or "the likelihood is zero at every start")
        )
    objective.has_reached(value)
    if mode.inner is not None:
        return _along_edges(objective, mode, x, value) or _carefully(objective, mode, x, value, ways_out)
    if mode.precision is None:
        x, value, remaining = simplex(objective, coords, x)
        there = coords.moved(x)
        return _Ending(there.centre, value, remaining, _as_outcome(fault_beside(objective, there)), doubtful=False)
    least = mode.least_curvature
    familiar = hessian is None or np.linalg.eigvalsh(hessian)[0] > _FAMILIAR[0] * least
    guess = hessian if familiar and hessian is not None else mode.hessian
    if known is not None or ways_out.best is not None:
        basin = _SAME if known is None else known.basin
        coarse = descend(objective, coords, x, value, guess, replace(mode.precision, tolerance=basin**2))
        if known is not None and coarse.converged:
            image = ways_out.original.on_our_side(coords.theta(coarse.x), objective)
            if np.linalg.norm(coords.x(image) - coords.x(known.theta)) < 2 * basin:
                return _Ending(image, max(coarse.value, known.value), np.inf)
        if ways_out.have_passed(coords.theta(coarse.x), coarse.value):
            return _Ending(coords.theta(coarse.x), coarse.value, np.inf)
        if (reached := coords.value(objective, coarse.x)) < value:
            x, value, guess = coarse.x, reached, coarse.hessian
    descent = descend(objective, coords, x, value, guess, mode.precision)
    theta = coords.theta(descent.x)
    if ways_out.accounts_for(objective, theta, descent.value):
        return _Ending(theta, descent.value, np.inf)
    if known is not None and not descent.value < known.value - lead(mode):
        apart = np.nanmax(np.abs(theta - known.theta) / coords.spread, initial=0) > 0.1
        if not (apart and descent.converged and descent.value < known.value + WITHIN_REACH):
            return _Ending(theta, descent.value, np.inf)
    if not np.isfinite(descent.hessian).all():  # Its updates overflowed, where the likelihood is level to every digit.
        return _examine(objective, mode, replace(descent, hessian=mode.hessian, converged=False), ways_out)
    believed = np.linalg.eigvalsh(descent.hessian)
    familiar = familiar and believed[0] > _FAMILIAR[0] * least and believed[-1] < _FAMILIAR[1]
    if familiar and (hessian is None or (coords.inside(x, 0.1) != x).any()):
        familiar = not unchanged_by(objective, coords, x, value, descent.first_gradient)
    if familiar and descent.converged and known is None and not mode.levels_off:
        from scipy.linalg.lapack import dsygv

        relative = dsygv(descent.hessian, mode.hessian, jobz="N")[0]  # The generalised eigenvalues, in order.
        typical = TYPICAL[0] < relative[0] and relative[-1] < TYPICAL[1]
        return _Ending(theta, descent.value, descent.remaining, doubtful=not typical)
    return _examine(objective, mode, descent, ways_out)


def _examine(objective: Objective, mode: Optimum, descent: Descent, ways_out: WaysOut) -> _Ending:
    """Where did an unusual search end: at an edge, on a plateau, at a saddle point or a kink, or at the optimum?"""
    assert mode.precision is not None
    coords, x = mode.coords, descent.x
    if (value := coords.value(objective, x)) == np.inf:
        return _Ending(coords.theta(x), value, np.inf, _as_outcome(objective.fault))
    hessian = coords.hessian(objective, x, mode.precision.curvature_step)
    if not np.isfinite(hessian).all() and edges.is_at_edge(objective, coords, x):
        return _along_edges(objective, mode, x, value) or _carefully(objective, mode, x, value, ways_out)
    if not np.isfinite(hessian).all():
        hessian = coords.hessian(objective, x, 2 * tol.FINE_STEP)
    if np.isfinite(hessian).all():
        values, vectors = np.linalg.eigh(hessian)
        flat = vectors.T[np.abs(values) < _FLAT * mode.least_curvature]
        rising = rises(objective, coords, x, value, 10 * flat)
        if len(flat) and not rising.all():
            if rising[~rising.all(axis=1)].any() or np.linalg.norm(flat @ x) > 5:
                ways_out.follow(objective, coords.theta(x), value)
                return _Ending(coords.theta(x), value, np.inf, NO_FINITE_OPTIMUM)
            again = descend(objective, coords, x, value, positive_definite(hessian, _FAMILIAR[0]), mode.precision)
            moved = np.linalg.norm(coords.basis @ flat.T, axis=1) > tol.NEGLIGIBLE * coords.spread
            theta = np.where(moved, np.nan, coords.theta(again.x))
            return _Ending(theta, again.value, again.remaining, doubtful=False)
        # A level ridge that bends shows a little curvature along any straight line.
        nearly_flat = values[0] < _FAMILIAR[0] * mode.least_curvature
        if nearly_flat and ways_out.lead_to_a_limit(objective, coords.theta(x), value):
            return _Ending(coords.theta(x), value, np.inf, NO_FINITE_OPTIMUM)
        convex = descent.converged and values[0] > 0
        if convex and np.allclose(np.linalg.eigvals(np.linalg.solve(hessian, descent.hessian)).real, 1, atol=2):
            return _Ending(coords.theta(x), value, descent.remaining)
    # A careful search is dear on a plateau, and takes the rounding errors there for peaks.
    if ways_out.lead_to_a_limit(objective, coords.theta(x), value):
        return _Ending(coords.theta(x), value, np.inf, NO_FINITE_OPTIMUM)
    return _carefully(objective, mode, x, value, ways_out)


def _along_edges(objective: Objective, mode: Optimum, x: Array, value: float) -> _Ending | None:
    """Along the edges, in the mode's own coordinates. None unless that ends against one."""
    coords = mode.coords
    inner = coords.x(coords.centre if mode.inner is None else mode.inner)
    if coords.value(objective, inner) == np.inf:
        return None
    found = edges.minimise_along(objective, coords, inner, x, value, mode.hessian)
    there = coords.moved(found.x)
    if found.unbounded:
        return _Ending(there.centre, found.value, np.inf, NO_FINITE_OPTIMUM)
    if not len(found.forces) or found.remaining > tol.MOST_REMAINING:
        return None
    fault = _as_outcome(fault_beside(objective, there))
    return _Ending(there.centre, found.value, found.remaining, fault, doubtful=mode.inner is None, on_edge=True)


def _carefully(objective: Objective, mode: Optimum, x: Array, value: float, ways_out: WaysOut) -> _Ending:
    """The careful search. One that ends against points where the function raises or is NaN has found no optimum."""
    found = minimise_carefully(objective, mode.coords.moved(x), value)
    coords, on_edge = found.coords, found.inner is not None
    fault = NO_FINITE_OPTIMUM if found.unbounded else _as_outcome(fault_beside(objective, coords))
    if fault == OK and (_has_run_off(coords, mode.coords) or not is_peak(objective, found)):
        fault = NO_FINITE_OPTIMUM
        ways_out.follow(objective, coords.centre, found.value)
    elif ways_out.lead_to_a_limit(objective, coords.centre, found.value):
        fault = NO_FINITE_OPTIMUM
    kinked = found.precision is None and not on_edge and not mode.noise
    return _Ending(coords.centre, found.value, found.remaining, fault, on_edge=on_edge, kinked=kinked)


def _as_outcome(fault: str) -> Outcome:
    """Make an outcome of what went wrong in the user's function, which is empty if nothing did."""
    return Failed(fault) if fault else OK


def _has_run_off(coords: Coordinates, original: Coordinates) -> bool:
    """Far along a ridge, rounding error can pass for a peak."""
    return bool(np.max(np.abs(coords.centre - original.centre) / original.spread) > 1e6)
