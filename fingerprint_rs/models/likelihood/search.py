"""The searches for a batch of resamples: a quick descent, and a closer look wherever that ends unusually."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array, Indices, Mask
from ...engine.convergence import NO_FINITE_OPTIMUM, WITHIN_REACH, Stops
from ...optimise import edges
from ...optimise.careful import Optimum, fault_beside, rises, settle, simplex
from ...optimise.coordinates import Chart, positive_definite
from ...optimise.objective import Objective
from ...optimise.quasi_newton import Descent, descend
from ...optimise.tolerances import MOST_REMAINING
from .fingerprints import UnitTable, unchanged_by
from .original import Survey, is_peak, lead

# Curvatures relative to the original data's. Outside the first range a search is repeated from other starts, outside
# the second its result is examined, and below the third the objective is flat.
_TYPICAL, _FAMILIAR, _FLAT = (0.4, 2.5), (0.05, 50.0), 1e-4
_FAR = 4.0  # Standard errors. A start beyond this must first prove better than the original optimum.
_SAME = 0.1  # Standard errors. A second search need not go on once it is about this near to the first one's optimum.
_ON_BOUND = 5e-4  # Standard errors. Where the slope vanishes at a bound, a search stops about this far short of it.


@dataclass(frozen=True)
class _Outcome:
    theta: Array
    value: float
    remaining: float
    fault: str = ""
    doubtful: bool = True
    on_wall: bool = False
    kinked: bool = False

    @property
    def converged(self) -> bool:
        return self.remaining <= MOST_REMAINING and not self.fault


class Searches:
    """Each resample's data is made when it is searched, so that a batch never holds them all."""

    def __init__(self, survey: Survey, table: UnitTable | None, batch: Array) -> None:
        self.survey, self.table, self.batch = survey, table, batch
        self.best: list[_Outcome | None] = [None] * len(batch)
        self.remarks = np.full(len(batch), "", dtype=object)
        self.moved = np.zeros(len(batch), dtype=bool)
        """Which resamples have a better optimum in another valley."""

    @property
    def kinked(self) -> Mask:
        """Which resamples' optima are at a kink that the original data does not have."""
        return np.array([best is not None and best.kinked for best in self.best], dtype=bool)

    def first(self, starts: Array, wide: bool) -> Stops:
        """The best of a search from each start, from each rival mode and, if `wide`, from the resample's valleys."""
        found, survey = [], self.survey
        for row, (weights, start) in enumerate(zip(self.batch, starts, strict=True)):
            objective = survey.source.objective(weights, survey.scale)
            hessian = None if self.table is None else self.table.hessian(weights)
            outcome = self._keep(row, objective, self._search(objective, survey.optimum, start, hessian))
            for mode in survey.rivals:
                self._keep(row, objective, self._search(objective, mode, mode.chart.centre, None))
            for theta in survey.valleys(objective) if wide else ():
                known, starts_there = self.best[row], [survey.optimum.chart.x(theta)]
                self._keep(row, objective, _from_first_finite(objective, survey.optimum, starts_there, None, known))
                self.moved[row] |= known is not None and self.best[row] is not known
            found.append((self.best[row] or outcome, objective.evaluations))
        return self._stops(found)

    def again(self, rows: Indices, starts: Array) -> Stops:
        """A search from each start, or from as near to it as the likelihood is positive. It may be on a plateau."""
        found, mode = [], self.survey.optimum
        for row, start in zip(rows, starts, strict=True):
            objective, chart = self.survey.source.objective(self.batch[row], self.survey.scale), mode.chart
            home = chart.x(chart.centre if mode.inner is None else mode.inner)
            points = (home + share * (chart.x(start) - home) for share in 0.6 ** np.arange(12))
            if (best := self.best[row]) is not None:
                objective.has_reached(best.value)
            outcome = _from_first_finite(objective, replace(mode, levels_off=True), points, None, best)
            found.append((self._keep(row, objective, outcome), objective.evaluations))
        return self._stops(found)

    def _search(self, objective: Objective, mode: Optimum, start: Array, hessian: Array | None) -> _Outcome:
        chart = mode.chart
        if np.abs(x := chart.x(start)).max() > _FAR and not chart.value(objective, x) < objective(chart.centre):
            start = chart.centre
        starts = (theta for theta in (start, chart.centre, mode.inner, self.survey.start) if theta is not None)
        return _from_first_finite(objective, mode, map(chart.x, starts), hessian, None)

    def _keep(self, row: int, objective: Objective, outcome: _Outcome) -> _Outcome:
        best = self.best[row]
        if outcome.converged and (best is None or outcome.value < best.value - lead(self.survey.optimum)):
            remark, there = objective.remark, self.survey.optimum.chart.at(outcome.theta)
            if outcome.doubtful and edges.is_pole(objective, there, outcome.value):
                return replace(outcome, fault=NO_FINITE_OPTIMUM)
            self.best[row], self.remarks[row] = outcome, remark
        return outcome

    def _stops(self, found: list[tuple[_Outcome, int]]) -> Stops:
        outcomes, chart = [outcome for outcome, _ in found], self.survey.optimum.chart
        points = chart.snapped(np.array([each.theta for each in outcomes]), _ON_BOUND)
        return Stops(
            points,
            np.array([each.value for each in outcomes]),
            np.array([each.remaining for each in outcomes]),
            (points[:, None] == chart.bounds).any(axis=(1, 2)) | [each.on_wall for each in outcomes],
            np.array([each.doubtful for each in outcomes]),
            np.array([each.fault for each in outcomes], dtype=object),
            np.array([evaluations for _, evaluations in found], dtype=np.int64),
        )


def _from_first_finite(
    objective: Objective, mode: Optimum, starts: Iterable[Array], hessian: Array | None, known: _Outcome | None
) -> _Outcome:
    """`hessian` is this resample's at the mode, if it is known. Little is spent on a result that `known` beats."""
    chart = mode.chart
    for x in starts:
        if (value := chart.value(objective, x)) < np.inf:
            break
    else:
        return _Outcome(chart.centre, np.inf, np.inf, objective.fault or "the likelihood is zero at every start")
    objective.has_reached(value)
    if mode.inner is not None:
        return _slide(objective, mode, x, value) or _settle(objective, mode, x, value)
    if mode.precision is None:
        x, value, remaining = simplex(objective, chart, x)
        there = chart.at(chart.theta(x))
        return _Outcome(there.centre, value, remaining, fault_beside(objective, there), doubtful=False)
    least = mode.least_curvature
    familiar = hessian is None or np.linalg.eigvalsh(hessian)[0] > _FAMILIAR[0] * least
    guess = hessian if familiar and hessian is not None else mode.hessian
    if known is not None:
        rough = descend(objective, chart, x, value, guess, replace(mode.precision, tolerance=_SAME**2))
        if rough.converged and np.linalg.norm(rough.x - chart.x(known.theta)) < 2 * _SAME:
            return _Outcome(chart.theta(rough.x), max(rough.value, known.value), np.inf)
        if (reached := chart.value(objective, rough.x)) < value:
            x, value, guess = rough.x, reached, rough.hessian
    descent = descend(objective, chart, x, value, guess, mode.precision)
    theta = chart.theta(descent.x)
    if known is not None and not descent.value < known.value - lead(mode):
        apart = np.nanmax(np.abs(theta - known.theta) / chart.spread, initial=0) > 0.1
        if not (apart and descent.converged and descent.value < known.value + WITHIN_REACH):
            return _Outcome(theta, descent.value, np.inf)
    believed = np.linalg.eigvalsh(descent.hessian)
    familiar = familiar and believed[0] > _FAMILIAR[0] * least and believed[-1] < _FAMILIAR[1]
    if familiar and (hessian is None or (chart.inside(x, 0.1) != x).any()):
        familiar = not unchanged_by(objective, chart, x, value, descent.first_gradient)
    if familiar and descent.converged and known is None and not mode.levels_off:
        from scipy.linalg.lapack import dsygv

        relative = dsygv(descent.hessian, mode.hessian, jobz="N")[0]  # The generalised eigenvalues, in order.
        typical = _TYPICAL[0] < relative[0] and relative[-1] < _TYPICAL[1]
        return _Outcome(theta, descent.value, descent.remaining, doubtful=not typical)
    return _examine(objective, mode, descent)


def _examine(objective: Objective, mode: Optimum, descent: Descent) -> _Outcome:
    """Where did an unusual search end: at a wall, on a plateau, at a saddle point or a kink, or at the optimum?"""
    assert mode.precision is not None
    chart, x = mode.chart, descent.x
    if (value := chart.value(objective, x)) == np.inf:
        return _Outcome(chart.theta(x), value, np.inf, objective.fault)
    hessian = chart.hessian(objective, x, mode.precision.curvature_step)
    if not np.isfinite(hessian).all() and edges.is_walled(objective, chart, x):
        return _slide(objective, mode, x, value) or _settle(objective, mode, x, value)
    if not np.isfinite(hessian).all():
        hessian = chart.hessian(objective, x, 2e-3)
    if np.isfinite(hessian).all():
        values, vectors = np.linalg.eigh(hessian)
        flat = vectors.T[np.abs(values) < _FLAT * mode.least_curvature]
        rising = rises(objective, chart, x, value, 10 * flat)
        if len(flat) and not rising.all():
            if rising[~rising.all(axis=1)].any() or np.linalg.norm(flat @ x) > 5:
                return _Outcome(chart.theta(x), value, np.inf, NO_FINITE_OPTIMUM)
            again = descend(objective, chart, x, value, positive_definite(hessian, _FAMILIAR[0]), mode.precision)
            moved = np.linalg.norm(chart.basis @ flat.T, axis=1) > 1e-2 * chart.spread
            return _Outcome(np.where(moved, np.nan, chart.theta(again.x)), again.value, again.remaining, doubtful=False)
        if (
            descent.converged
            and values[0] > 0
            and np.allclose(np.linalg.eigvals(np.linalg.solve(hessian, descent.hessian)).real, 1, atol=2)
        ):
            return _Outcome(chart.theta(x), value, descent.remaining)
    return _settle(objective, mode, x, value)


def _slide(objective: Objective, mode: Optimum, x: Array, value: float) -> _Outcome | None:
    """Along the walls, in the mode's own chart. None unless that ends against one."""
    chart = mode.chart
    inner = chart.x(chart.centre if mode.inner is None else mode.inner)
    if chart.value(objective, inner) == np.inf:
        return None
    found = edges.slide(objective, chart, inner, x, value, mode.hessian)
    there = chart.at(chart.theta(found.x))
    if found.unbounded:
        return _Outcome(there.centre, found.value, np.inf, NO_FINITE_OPTIMUM)
    if not len(found.forces) or found.remaining > MOST_REMAINING:
        return None
    fault = fault_beside(objective, there)
    return _Outcome(there.centre, found.value, found.remaining, fault, doubtful=mode.inner is None, on_wall=True)


def _settle(objective: Objective, mode: Optimum, x: Array, value: float) -> _Outcome:
    """The careful search. One that ends against points where the function raises or is NaN has found no optimum."""
    found = settle(objective, mode.chart.at(mode.chart.theta(x)), value)
    chart, on_wall = found.chart, found.inner is not None
    fault = NO_FINITE_OPTIMUM if found.unbounded else fault_beside(objective, chart)
    if not fault and (_has_run_off(chart, mode.chart) or not is_peak(objective, found)):
        fault = NO_FINITE_OPTIMUM
    kinked = found.precision is None and not on_wall and not mode.noise
    return _Outcome(chart.centre, found.value, found.remaining, fault, on_wall=on_wall, kinked=kinked)


def _has_run_off(chart: Chart, original: Chart) -> bool:
    """Far along a ridge, rounding error can pass for a peak."""
    return bool(np.max(np.abs(chart.centre - original.centre) / original.spread) > 1e6)
