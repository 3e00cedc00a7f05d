"""A regression as the engine sees it: refitted to weights over units, to new responses, or to other covariates."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core import Array, Indices, Mask, dense, joined, quietly, require_rows, tolerances as tol
from ...engine.convergence import LocalOptima, Restarts, are_modes, best_optima
from ...engine.outcomes import AS_DEAR_AS_A_REFIT, NO_FINITE_OPTIMUM, Unavailable, all_ok
from ...engine.protocol import Cost, Evaluate, Fingerprinter, Fits, Surface
from ...engine.taylor import UnitDerivatives, affordable_order, best_order
from ...engine.wrappers import Wrapper
from ...kernels.rowwise import evaluate_rows
from ...kernels.symbolic import derivative
from ...optimise import row_sums
from ...optimise.coordinates import Coordinates
from ...optimise.differences import derivative_indices
from ...optimise.limits import limit_towards
from ...optimise.newton import GAVE_UP, ON_BOUND
from ...optimise.objective import Objective, unbounded
from ...optimise.profiles import Bowl
from ...optimise.row_sums import value_kernel
from ..response import Response
from ..sample import Sample
from ..stand_ins import StandIns
from .standardised import Standardised

# Fewer rows can have several inner maxima. Each method must then find the same one, so all use the same starts.
_FEW_ROWS = 100
# The likelihood may rise again towards a bound, beyond which it is unbounded. Added to the objective there, this makes
# any inner maximum the better one.
_LAST_RESORT = 1e9


@dataclass(frozen=True)
class RegressionProblem:
    """Batches hold weights. The points that are searched are `basis @ coefficients`."""

    data: Standardised
    sample: Sample
    estimate: Array
    multistart: bool = False
    """Whether every resample is searched from all the family's starts."""
    stand_ins: StandIns | None = None
    """Given if the family's likelihood may be best at infinity, and be finite there."""

    @cached_property
    def optimum(self) -> Array:
        return self.data.coefficients(self.estimate[None])[0]

    @cached_property
    def curvature(self) -> Array:
        return self.data.derivatives(self.data.y, np.ones(1), self.optimum)[2]

    @property
    def cost(self) -> Cost:
        k, n = self.data.sums.columns.shape
        used = self.data.n_weighted
        return Cost(3 * (used * (4 + 0.05 * k * k) + 2000) + 2 * (n - used), compiled=True)

    def read(self, batch: Array) -> tuple[Array, Array]:
        """Responses, and weights over the units. One of them is one row for all."""
        return self.data.y[None], batch

    def descend(self, batch: Array, starts: Array) -> LocalOptima:
        units = self.data.sums.units if self.sample.clusters is None else self.sample.clusters.astype(np.intp)
        results, outcomes = self.data.minimise(units, *self.read(batch), starts)
        on_bound = outcomes[:, 0] == ON_BOUND
        faults = all_ok(len(outcomes))
        faults[outcomes[:, 0] == GAVE_UP] = NO_FINITE_OPTIMUM
        values = results[:, -2] + _LAST_RESORT * on_bound
        return LocalOptima(results[:, :-2], values, results[:, -1], on_bound, on_bound.copy(), faults, outcomes[:, 1])

    def refit(self, batch: Array, starts: Array) -> Fits:
        data = self.data
        starts = starts if data.n_weighted >= _FEW_ROWS else np.tile(self.estimate, (len(starts), 1))
        if self.stand_ins is not None:
            starts = np.where(self.stand_ins.are_limits(starts)[:, None], self.estimate, starts)

        def again(rows: Indices, points: Array) -> LocalOptima:
            return self.descend(batch[rows], np.einsum("ij,rj->ri", data.inverse, points))

        optima, second_mode = best_optima(self.descend(batch, data.coefficients(starts)), again, self.restarts)
        if self.stand_ins is not None:
            for row in np.flatnonzero(optima.faults == NO_FINITE_OPTIMUM).tolist():
                self._keep_limit(batch[[row]], optima, row)
        return optima.fits(data.params, second_mode)

    @quietly()
    def _keep_limit(self, resample: Array, optima: LocalOptima, row: int) -> None:
        """Put its stand-in in that row of `optima`, if the resample's search was on its way to a finite limit."""
        assert self.stand_ins is not None
        data, (responses, weights) = self.data, self.read(resample)
        y, drawn = responses[0], self.sample.row_weights(weights[0])

        def derivatives(params: Array) -> tuple[float, Array, Array, bool]:
            return data.derivatives(y, drawn, data.inverse @ (params - data.origin))

        objective = Objective(lambda at: derivatives(at)[0], lambda at: derivatives(at)[1] @ data.inverse)
        limit = limit_towards(objective, self._bowl, data.origin + optima.points[row])
        optima.evaluations[row] += objective.evaluations
        if limit is not None:
            absent = row_sums.absent(data.sums, dense(drawn[None]), data.basis)[0]
            optima.put_limit(row, self.stand_ins.of(limit) - data.origin + absent, limit.value, limit.is_infinite)

    @cached_property
    def _bowl(self) -> Bowl:
        """In the user's coefficients, with the logarithm of each constant that has one for its predictor."""
        data, k = self.data, len(self.estimate)
        axes = Coordinates(data.origin + data.basis @ self.optimum, data.basis, unbounded(k), np.zeros(k, dtype=bool))
        return Bowl(*axes.whitened(self.curvature))

    def find_stand_ins(self) -> StandIns:
        coords = self._bowl.coords
        return StandIns(coords.centre, coords.spread, coords.bounds, self.data.logged)

    def finite_points(self, params: Array) -> Array:
        return params if self.stand_ins is None else self.stand_ins.points(params)

    @property
    def is_built_in(self) -> bool:
        return True

    def with_multistart(self) -> "RegressionProblem | None":
        return None if self.multistart else replace(self, multistart=True)

    @cached_property
    def restarts(self) -> Restarts:
        basis, starts = self.data.basis, self.data.starts
        variances = np.sum(basis @ np.linalg.pinv(self.curvature, hermitian=True) * basis, axis=1)
        spread = np.sqrt(np.maximum(np.abs(variances), tol.TINY))
        return Restarts(basis @ self.optimum, spread, starts[min(len(starts) - 1, 1) :] @ basis.T, self.multistart)

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        data, sums, k = self.data, self.data.sums, len(self.estimate)
        if (self.margins(self.estimate[None]) <= 0).any():
            return Unavailable("the original fit is on a bound")
        indices = derivative_indices(k, affordable_order(len(self.sample.units), k, order or best_order(k)))
        kinds, inputs = derivative_indices(len(sums.scales), 3), data.objective.predictors
        outputs = [derivative(data.objective.value, *(inputs[role] for role in kind)) for kind in kinds]
        rows = np.where(sums.prior > 0, evaluate_rows(outputs, data.y, data.predictors(self.optimum)) * sums.prior, 0)
        table = np.empty((len(indices), len(self.sample.units)))
        for column, index in zip(table, indices, strict=True):
            own = rows[kinds.index(tuple(sums.roles[list(index)]))]
            column[:] = self.sample.unit_sums(math.prod((sums.columns[j] for j in index), start=own))
        return UnitDerivatives(table.T, self.curvature, np.zeros(k), self._report).fingerprinter()

    def _report(self, steps: Array) -> Array:
        return self.data.params((self.optimum + steps) @ self.data.basis.T)

    def surface(self) -> Surface:
        data, inverse = self.data, self.data.inverse
        information = np.abs(np.sum(inverse * (self.curvature @ inverse), axis=0))
        spread = np.where(data.logged, self.estimate, 1) / np.sqrt(information)
        naive, bounds = data.params(data.starts[:1] @ data.basis.T)[0], unbounded(len(spread))
        cost = Cost(self.cost.nanoseconds / 6, compiled=True)
        return Surface(self.estimate, naive, tol.COARSE_STEP * spread, bounds, cost, self._bind)

    def _bind(self, batch: Array) -> Evaluate:
        data, (responses, weights) = self.data, self.read(batch)
        weights, varies = self.sample.row_weights(weights), data.objective.predictors[-1].varies
        sums = data.sums._replace(address=value_kernel(data.objective), constant=not varies)
        arrays = dense(responses), dense(weights if (sums.prior == 1).all() else weights * sums.prior)
        return lambda rows, at: row_sums.values(sums, *arrays, rows, data.coefficients(at))[:, None]

    def logliks(self, batch: Array, params: Array) -> Array:
        return self._inspect(batch, params)[0]

    def covariances(self, batch: Array, params: Array) -> tuple[Array, Indices]:
        return self._inspect(batch, params)[1:]

    def _inspect(self, batch: Array, params: Array) -> tuple[Array, Array, Indices]:
        """Log-likelihoods, covariances from the observed information, and evaluations."""
        data, k, (responses, weights) = self.data, params.shape[1], self.read(batch)
        params = self.finite_points(params)
        values, hessians = np.empty(len(params)), np.empty((len(params), k, k))
        for row, point in enumerate(data.coefficients(np.where(np.isnan(params), self.estimate, params))):
            drawn = self.sample.row_weights(weights[row % len(weights)])
            value, _, hessians[row], _ = data.derivatives(responses[row % len(responses)], drawn, point)
            values[row] = value + np.sum(drawn * data.sums.prior) * math.log(data.unit)
        outside = ~np.isfinite(values)
        hessians[outside] = 0
        slopes = data.basis * np.where(data.logged, params, 1)[:, :, None]
        covariances = slopes @ np.linalg.pinv(hessians, 10 * tol.ROUNDING, hermitian=True) @ slopes.transpose(0, 2, 1)
        values[outside], covariances[outside] = np.nan, np.nan
        return -values, covariances, np.ones(len(params), dtype=np.intp)

    @cached_property
    def _bounded(self) -> list[tuple[Mask, Array, float]]:
        """For each predictor with a bound: its coefficients, their design's distinct rows, and the bound."""
        found, data = [], self.data
        for name, bound in data.family.lower.items():
            own = data.sums.roles == data.family.parameters.index(name)
            if not own.any():
                continue
            columns = data.sums.columns[own].round(9)
            distinct = np.unique(columns, axis=1) if np.ptp(columns, axis=1).any() else columns[:, :1]
            found.append((own, data.inverse[own][:, own].T @ distinct, bound))
        return found

    def margins(self, params: Array) -> Array:
        """How far each such predictor is above its bound, in the row where it is least."""
        margins = np.empty((len(params), len(self._bounded)))
        for column, (own, rows, bound) in zip(margins.T, self._bounded, strict=True):
            blocks = np.array_split(np.nan_to_num(params[:, own], nan=1.0), 1 + len(params) * rows.size // 10**6)
            column[:] = np.concatenate([(block @ rows).min(axis=1) for block in blocks]) - bound
        return margins


@dataclass(frozen=True)
class ResponseProblem(RegressionProblem):
    """Batches hold responses."""

    @property
    def cost(self) -> Cost:
        return super().cost + super().cost

    def read(self, batch: Array) -> tuple[Array, Array]:
        return (batch - self.data.centre) / self.data.unit, np.ones((1, len(self.sample.units)))

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        return AS_DEAR_AS_A_REFIT


@dataclass(frozen=True)
class RebuiltProblem(Wrapper):
    """Each row of a batch stands for a design of its own."""

    inner: RegressionProblem
    build: Callable[[Array], Standardised]

    @property
    def cost(self) -> Cost:
        return Cost(1e6 + 2 * self.inner.cost.nanoseconds, compiled=False)

    def refit(self, batch: Array, starts: Array) -> Fits:
        ones = np.ones((1, len(self.inner.sample.units)))
        problems = (replace(self.inner, data=self.build(resample)) for resample in batch)
        return joined([problem.refit(ones, start[None]) for problem, start in zip(problems, starts, strict=True)])

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        return AS_DEAR_AS_A_REFIT


def fit_rows(data: Standardised, sample: Sample, response: Response, few: int = _FEW_ROWS) -> RegressionProblem:
    """The problem with the original data's optimum. With fewer rows than `few`, its refits use every start."""
    unfitted, family = RegressionProblem(data, sample, np.empty(0)), data.family
    optima = unfitted.descend(np.ones((1, len(sample.units))), data.starts)
    if not optima.converged.any():
        if not (family.location_scale or family.scale_first):
            finite = np.isfinite(evaluate_rows([data.objective.value], data.y, data.predictors(data.starts[0]))[0])
            rule = f"The response {response.name} must have a finite loglik at the {family.name} family's start"
            require_rows(finite | (response.weights == 0), rule, data.y, response.index)
        raise ValueError(
            f"The {family.name} likelihood has no finite maximum on this data. That happens with very "
            "few rows, with ties at an end of the range, with a covariate that singles out some rows, or where a "
            "parameter is best at its limit."
        )
    values, n = np.where(optima.converged, optima.values, np.inf), data.n_weighted
    multistart = n < few or bool(are_modes(values.min(), values, n).any())
    return replace(unfitted, estimate=data.params(optima.points[[values.argmin()]])[0], multistart=multistart)
