"""A user's likelihood as the engine sees it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Array, Indices
from ...engine.optimisers.chart import CURVATURE_STEP, positive_definite
from ...engine.optimisers.objective import Objective
from ...engine.optimisers.quasi_newton import QUICK, Descent, descend
from ...engine.optimisers.settling import Optimum, fault_beside, rises, settle, simplex
from ...engine.protocol import FAILED, OK, SINGULAR, WARNED, Cost, Evaluate, Fingerprinter, Fits, Surface
from .fingerprints import BlackBoxFingerprinter, UnitTable, call_cost, unchanged_by
from .source import quietly
from .survey import Survey

# Curvatures relative to the original data's. Outside the first range a search's result is examined, and below the
# second the objective is flat.
_FAMILIAR, _FLAT = (0.05, 50.0), 1e-4
_FAR = 4.0  # Standard errors. A start beyond this must first prove better than the original optimum.
_ON_BOUND = 5e-4  # Standard errors. Where the slope vanishes at a bound, a search stops about this far short of it.


@dataclass(frozen=True)
class _Outcome:
    theta: Array
    value: float
    failure: str = ""
    rough: bool = False


@dataclass(frozen=True)
class LikelihoodProblem:
    survey: Survey
    table: UnitTable | None

    @property
    def estimate(self) -> Array:
        return self.survey.optimum.chart.centre

    @property
    def cost(self) -> Cost:
        return Cost(3 * (len(self.estimate) + 1) * call_cost(self.survey), compiled=False)

    def refit(self, batch: Array, starts: Array) -> Fits:
        params, status = np.full(starts.shape, np.nan), np.full(len(batch), OK, dtype=object)
        evaluations, rough = np.zeros(len(batch), dtype=np.int64), np.zeros(len(batch), dtype=bool)
        with quietly():
            for row, (weights, start) in enumerate(zip(batch, starts, strict=True)):
                objective = self.survey.source.objective(weights, self.survey.scale)
                hessian = None if self.table is None else self.table.hessian(weights)
                outcomes = [self._search(objective, self.survey.optimum, start, hessian)]
                outcomes += [self._search(objective, mode, mode.chart.centre, None) for mode in self.survey.rivals]
                best = min(outcomes, key=lambda outcome: (bool(outcome.failure), outcome.value))
                evaluations[row], rough[row] = objective.evaluations, best.rough
                if best.failure:
                    status[row] = FAILED + best.failure
                else:
                    params[row] = self.survey.optimum.chart.snapped(best.theta, _ON_BOUND)
                    status[row] = WARNED + objective.remark if objective.remark else OK
        status[(self.margins(params) <= 0).any(axis=1)] = SINGULAR
        return Fits(params, status, evaluations, rough)

    def _search(self, objective: Objective, mode: Optimum, start: Array, hessian: Array | None) -> _Outcome:
        """The optimum near one mode. `hessian` is this resample's at the original optimum, if that is known."""
        chart = mode.chart
        if np.abs(x := chart.x(start)).max() > _FAR and not chart.value(objective, x) < objective(chart.centre):
            start = chart.centre
        for theta in (start, chart.centre, self.survey.start):
            x = chart.x(theta)
            if (value := chart.value(objective, x)) < np.inf:
                break
        else:
            return _Outcome(start, np.inf, objective.fault or "the likelihood is zero at every start")
        if mode.precision is None:
            x, value = simplex(objective, chart, x)
            return _unless_walled(objective, replace(mode, chart=chart.at(chart.theta(x)), value=value))
        familiar = hessian is None or np.linalg.eigvalsh(hessian)[0] > _FAMILIAR[0] * self._least_curvature
        descent = descend(
            objective, chart, x, value, hessian if familiar and hessian is not None else mode.hessian, mode.precision
        )
        believed = np.linalg.eigvalsh(descent.hessian)
        familiar = familiar and believed[0] > _FAMILIAR[0] * self._least_curvature and believed[-1] < _FAMILIAR[1]
        if familiar and (hessian is None or (chart.inside(x, 0.1) != x).any()):
            familiar = not unchanged_by(objective, chart, x, value, descent.first_gradient)
        if familiar and descent.converged:
            return _Outcome(chart.theta(descent.x), descent.value)
        return _examine(objective, mode, descent)

    @cached_property
    def _least_curvature(self) -> float:
        return float(np.linalg.eigvalsh(self.survey.optimum.hessian)[0])

    def fingerprinter(self, order: int | None) -> Fingerprinter | str:
        if self.survey.rivals:
            return "the likelihood has a second mode that some resamples may prefer"
        if self.survey.optimum.precision is None:
            return "the likelihood has a kink or is noisy, so its derivatives say little"
        if self.table is not None:
            return self.table.fingerprinter(order)
        return BlackBoxFingerprinter(self.survey, order or 1)

    def surface(self) -> Surface:
        chart = self.survey.optimum.chart
        steps = 0.01 / np.linalg.norm(chart.inverse, axis=0)
        cost = Cost(call_cost(self.survey), compiled=False)
        return Surface(self.estimate, self.survey.start, steps, chart.bounds, cost, self._bind)

    def _bind(self, batch: Array) -> Evaluate:
        objectives = [self.survey.source.objective(weights) for weights in batch]

        def evaluate(rows: Indices, points: Array) -> Array:
            with quietly():
                return np.array([[objectives[row](point)] for row, point in zip(rows, points, strict=True)])

        return evaluate

    def on_data(self, decode: Callable[[Array], Any]) -> "LikelihoodProblem":
        """The problem for batches whose rows stand for any data sets."""
        source = replace(self.survey.source, decode=decode, additive=False, weighted=None)
        return LikelihoodProblem(replace(self.survey, source=source), None)

    def logliks(self, batch: Array, params: Array) -> tuple[Array, Indices]:
        points = np.where(np.isnan(params), self.estimate, params)
        return -self._bind(batch)(np.arange(len(batch)), points)[:, 0], np.ones(len(batch), dtype=np.intp)

    def covariances(self, batch: Array, params: Array) -> tuple[Array, Indices]:
        """From the observed information. There is none at a kink."""
        found, k = self.survey, params.shape[1]
        chart, precision = found.optimum.chart, found.optimum.precision
        covariances, evaluations = np.full((len(batch), k, k), np.nan), np.zeros(len(batch), dtype=np.intp)
        with quietly():
            for row, theta in enumerate(np.where(np.isnan(params), self.estimate, params) if precision else ()):
                objective = found.source.objective(batch[row], found.scale)
                hessian = chart.hessian(objective, chart.x(theta), CURVATURE_STEP if precision is QUICK else 0.2)
                if np.isfinite(hessian).all():
                    inverse = np.linalg.pinv(hessian, 1e-7, hermitian=True)
                    covariances[row] = chart.basis @ inverse @ chart.basis.T / found.scale
                evaluations[row] = objective.evaluations
        return covariances, evaluations

    def margins(self, params: Array) -> Array:
        lower, upper = self.survey.optimum.chart.bounds
        return np.hstack([params - lower, upper - params])[:, np.isfinite([*lower, *upper])]


def _examine(objective: Objective, mode: Optimum, descent: Descent) -> _Outcome:
    """Look closely at where an unusual search ended: on a plateau, at a saddle point or a kink, or at the optimum."""
    chart, x = mode.chart, descent.x
    value, hessian = chart.value(objective, x), chart.hessian(objective, x)
    if value == np.inf:
        return _Outcome(x, value, objective.fault or "no convergence")
    if np.isfinite(hessian).all():
        values, vectors = np.linalg.eigh(hessian)
        flat = vectors.T[np.abs(values) < _FLAT * np.linalg.eigvalsh(mode.hessian)[0]]
        rising = rises(objective, chart, x, value, 10 * flat)
        if len(flat) and not rising.all():
            if rising[~rising.all(axis=1)].any() or np.linalg.norm(flat @ x) > 5:
                return _Outcome(x, value, "the likelihood has no finite optimum")
            assert mode.precision is not None
            again = descend(objective, chart, x, value, positive_definite(hessian, _FAMILIAR[0]), mode.precision)
            moved = np.linalg.norm(chart.basis @ flat.T, axis=1) > 1e-2 * chart.spread
            return _Outcome(np.where(moved, np.nan, chart.theta(again.x)), again.value)
        if (
            descent.converged
            and values[0] > 0
            and np.allclose(np.linalg.eigvals(np.linalg.solve(hessian, descent.hessian)).real, 1, atol=2)
        ):
            return _Outcome(chart.theta(x), value)
    return _unless_walled(objective, settle(objective, chart.at(chart.theta(x)), value))


def _unless_walled(objective: Objective, found: Optimum) -> _Outcome:
    """A search that ends against points where the function raises or is NaN has not found an optimum."""
    failure = fault_beside(objective, found.chart) or ("" if found.converged else "no convergence")
    return _Outcome(found.chart.centre, found.value, failure, rough=found.precision is None)
