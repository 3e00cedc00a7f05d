"""A regression as the engine sees it: refitted to weights over units, to new responses, or to other covariates.

A *batch* has a row for each resample, and a *unit* is a row of the data or a cluster of them. `engine/protocol.py` says
what a problem must offer. A fit is written in three ways, as in `standardised`: the kernels search *coefficients*; they
report *changes*, which are `basis @ coefficients`; and users see *params*.

Where a likelihood is best at infinity, the engine holds a large number for that parameter, which is its *stand-in*.

A *fingerprint* is a cheap summary of a resample, made of its derivatives at the original optimum. A coefficient's
*role* is the number of the linear predictor that it feeds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, dense, joined, quietly, require_rows, tolerances as tol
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
from ...optimise.row_sums import Derivatives, value_kernel
from ..response import Response
from ..sample import Sample
from ..stand_ins import StandIns
from .margins import BoundedPredictor, bounded_predictors
from .standardised import LAST_PREDICTOR, Standardised, has_scale_and_shape

# Fewer rows can have several inner maxima. Each method must then find the same one, so all use the same starts.
_FEW_ROWS = 100
# The likelihood may rise again towards a bound, beyond which it is unbounded. This penalty on the objective there makes
# any inner maximum the better one. The engine ranks optima by value alone, as other models' may be best on a bound.
_PENALTY_ON_BOUND = 1e9
_HIGHEST_ORDER = 3  # A fingerprint has derivatives of at most this order.
_VALUES_PER_REFIT = 6  # A refit is declared to cost as much as this many values of the objective.
_STEPS_PER_REFIT = 3  # A refit takes about so many steps of Newton's method.
_NO_CURVATURE = 10 * tol.ROUNDING  # An eigenvalue of a Hessian below this share of the largest is rounding error.

# Rough times of a refit's parts, in nanoseconds. A pair is two of the coefficients.
_FOR_A_STEP = 2000
_FOR_A_ROW_IN_A_STEP = 4
_FOR_A_PAIR_IN_A_ROW = 0.05
_FOR_A_ROW_WITHOUT_WEIGHT = 2
_FOR_BUILDING_A_DESIGN = 1e6


class _Inspection(NamedTuple):
    """What the likelihood tells of each resample at some parameters. Both are NaN outside the support."""

    logliks: Array
    covariances: Array
    """The covariances of the parameters, from the observed information."""


class ResponsesAndWeights(NamedTuple):
    """A batch as the kernels take it. Each array has a row for each resample, or one row for all."""

    responses: Array
    """The standardised response of each row of the data."""
    weights: Array
    """The weight of each unit."""


@dataclass(frozen=True)
class RegressionProblem:
    """The refits of a regression to batches of weights over the units. The points of its optima are changes."""

    data: Standardised
    sample: Sample
    estimate: Array
    multistart: bool = False
    """Whether every resample is searched from all the family's starts."""
    stand_ins: StandIns | None = None
    """The stand-ins for infinite parameters, or None if the family's likelihood cannot be best at infinity."""

    @cached_property
    def optimum(self) -> Array:
        """The original fit's coefficients."""
        return self.data.coefficients(self.estimate[None]).squeeze(axis=0)

    @cached_property
    def curvature(self) -> Array:
        """The Hessian of the original data's objective at its optimum, in the coefficients."""
        each_row_once = np.ones(len(self.data.y))
        return self.data.derivatives(self.data.y, each_row_once, self.optimum).hessian

    @property
    def cost(self) -> Cost:
        """The rough time of a refit: that of Newton's steps on the rows with weight, and of passing over the others."""
        k, n_rows = self.data.sums.columns.shape
        n_weighted = self.data.n_weighted
        one_step = n_weighted * (_FOR_A_ROW_IN_A_STEP + _FOR_A_PAIR_IN_A_ROW * k * k) + _FOR_A_STEP
        passing_over = _FOR_A_ROW_WITHOUT_WEIGHT * (n_rows - n_weighted)
        return Cost(_STEPS_PER_REFIT * one_step + passing_over, compiled=True)

    @property
    def is_built_in(self) -> bool:
        return True

    def read(self, batch: Array) -> ResponsesAndWeights:
        """Return a batch's standardised responses, and its weights over the units."""
        return ResponsesAndWeights(responses=self.data.y[None], weights=batch)

    def descend(self, batch: Array, starts: Array) -> LocalOptima:
        """Search once from each row of coefficients. The batch has a resample for each, or one for all."""
        return _descend(self.data, self.sample, self.read(batch), starts)

    def refit(self, batch: Array, starts: Array) -> Fits:
        """Fit each resample from its row of parameters, and from further starts if its optimum is in doubt."""
        data = self.data
        if data.n_weighted < _FEW_ROWS:
            starts = np.tile(self.estimate, (len(starts), 1))
        if self.stand_ins is not None:  # No search can start at infinity.
            is_at_limit = self.stand_ins.are_limits(starts)
            starts = np.where(is_at_limit[:, None], self.estimate, starts)

        def search_again(rows: Indices, changes: Array) -> LocalOptima:
            return self.descend(batch[rows], np.einsum("ij,rj->ri", data.inverse, changes))

        first_optima = self.descend(batch, data.coefficients(starts))
        optima, second_mode = best_optima(first_optima, search_again, self.restarts)
        if self.stand_ins is not None:
            for row in np.flatnonzero(optima.faults == NO_FINITE_OPTIMUM).tolist():
                self._keep_limit(batch[[row]], optima, row)
        return optima.fits(data.params, second_mode)

    @quietly()
    def _keep_limit(self, resample: Array, optima: LocalOptima, row: int) -> None:
        """Put a stand-in in that row of `optima`, if the resample's likelihood levels off along its search.

        `resample` is that row of the batch, as a batch of one.
        """
        assert self.stand_ins is not None
        data = self.data
        responses, weights = self.read(resample)
        (y,) = responses
        (unit_weights,) = weights
        row_weights = self.sample.row_weights(unit_weights)

        def derivatives(user_coefficients: Array) -> Derivatives:
            return data.derivatives(y, row_weights, data.inverse @ (user_coefficients - data.origin))

        objective = Objective(lambda at: derivatives(at).value, lambda at: derivatives(at).gradient @ data.inverse)
        limit = limit_towards(objective, self._bowl, data.origin + optima.points[row])
        optima.evaluations[row] += objective.evaluations
        if limit is None:
            return
        (nan_if_absent,) = row_sums.absent(data.sums, dense(row_weights[None]), data.basis)
        changes = self.stand_ins.of(limit) - data.origin
        changes[np.isnan(nan_if_absent)] = np.nan  # The resample does not determine these coefficients.
        optima.put_limit(row, changes, limit.value, limit.is_infinite)

    @cached_property
    def _bowl(self) -> Bowl:
        """The original optimum, with coordinates about it in which a unit is a standard error, and the Hessian there.

        Those are coordinates for the user's coefficients, before any exponential is taken.
        """
        data = self.data
        k = len(self.estimate)
        centre = data.origin + data.basis @ self.optimum
        axes = Coordinates(centre, data.basis, bounds=unbounded(k), aligned=np.zeros(k, dtype=bool))
        coords, hessian = axes.whitened(self.curvature)
        return Bowl(coords, hessian)

    def find_stand_ins(self) -> StandIns:
        """Choose the stand-ins, which are measured from the original estimate in its standard errors."""
        coords = self._bowl.coords
        return StandIns(coords.centre, coords.spread, coords.bounds, self.data.logged)

    def finite_points(self, params: Array) -> Array:
        """Replace any stand-ins in rows of parameters by numbers at which the likelihood can be computed."""
        return params if self.stand_ins is None else self.stand_ins.points(params)

    def with_multistart(self) -> "RegressionProblem | None":
        """Return the problem that searches every resample from all the starts, or None if this one does."""
        return None if self.multistart else replace(self, multistart=True)

    @cached_property
    def restarts(self) -> Restarts:
        """The changes from which to search again. They are the family's starts after the first, or its only one."""
        basis = self.data.basis
        covariance = np.linalg.pinv(self.curvature, hermitian=True)
        variances = np.sum(basis @ covariance * basis, axis=1)  # The diagonal of basis @ covariance @ basis.T.
        spread = np.sqrt(np.maximum(np.abs(variances), tol.TINY))
        starts = self.data.starts
        other_starts = starts[1:] if len(starts) > 1 else starts
        return Restarts(basis @ self.optimum, spread, other_starts @ basis.T, self.multistart)

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        """Offer each resample's derivatives at the original optimum, up to this order or else the best one."""
        if (self.margins(self.estimate[None]) <= 0).any():
            return Unavailable("the original fit is on a bound")
        k = len(self.estimate)
        if order is None:
            order = best_order(k)
        table = self._unit_derivatives(affordable_order(len(self.sample.units), k, order))
        derivatives = UnitDerivatives(table.T, self.curvature, gradient_offset=np.zeros(k), report=self._params_after)
        return derivatives.fingerprinter()

    def _unit_derivatives(self, order: int) -> Array:
        """Return derivatives x units: those of each unit's objective in the coefficients, at the original optimum.

        A row's derivative in some coefficients is that in their predictors, times the product of their columns. An
        *index* names a derivative, by listing the coefficients or the roles that it is taken in.
        """
        data = self.data
        sums = data.sums
        role_indices = derivative_indices(len(sums.scales), _HIGHEST_ORDER)
        formulas = []
        for roles in role_indices:
            predictors = [data.objective.predictors[role] for role in roles]
            formulas.append(derivative(data.objective.value, *predictors))
        unweighted = evaluate_rows(formulas, data.y, data.predictors(self.optimum))
        in_predictors = np.where(sums.prior > 0, unweighted * sums.prior, 0)

        indices = derivative_indices(len(self.estimate), order)
        table = np.empty((len(indices), len(self.sample.units)))
        for place, index in enumerate(indices):
            roles = tuple(sums.roles[list(index)])
            by_row = in_predictors[role_indices.index(roles)]
            for coefficient in index:
                by_row = by_row * sums.columns[coefficient]
            table[place] = self.sample.unit_sums(by_row)
        return table

    def _params_after(self, steps: Array) -> Array:
        """Return the parameters that rows of steps in the coefficients lead to, from the original optimum."""
        return self.data.params((self.optimum + steps) @ self.data.basis.T)

    def surface(self) -> Surface:
        """Offer the objective by its values alone, in the user's parameters, as the published methods need it."""
        data = self.data
        # The diagonal of the Hessian in the user's coefficients.
        information = np.abs(np.sum(data.inverse * (self.curvature @ data.inverse), axis=0))
        slopes_of_params = np.where(data.logged, self.estimate, 1)  # An exponential is its own slope.
        spread = slopes_of_params / np.sqrt(information)
        (first_start,) = data.params(data.first_start[None] @ data.basis.T)
        return Surface(
            optimum=self.estimate,
            naive=first_start,
            steps=tol.COARSE_STEP * spread,
            bounds=unbounded(len(spread)),
            cost=Cost(self.cost.nanoseconds / _VALUES_PER_REFIT, compiled=True),
            bind=self._bind,
        )

    def _bind(self, batch: Array) -> Evaluate:
        """Return the function that gives the objectives of some of a batch's resamples, at rows of parameters."""
        data = self.data
        # The predictors after the first are compiled alike, as all varying between rows or as all constant.
        further_vary = data.objective.predictors[LAST_PREDICTOR].varies
        sums = data.sums._replace(address=value_kernel(data.objective), constant=not further_vary)
        responses, unit_weights = self.read(batch)
        weights = self.sample.row_weights(unit_weights)
        if (sums.prior != 1).any():
            weights = weights * sums.prior
        responses = dense(responses)
        weights = dense(weights)

        def evaluate(resamples: Indices, params: Array) -> Array:
            return row_sums.values(sums, responses, weights, resamples, data.coefficients(params))[:, None]

        return evaluate

    def logliks(self, batch: Array, params: Array) -> Array:
        """Return each resample's log-likelihood at its row of parameters, up to the family's constant."""
        return self._inspect(batch, params).logliks

    def covariances(self, batch: Array, params: Array) -> tuple[Array, Indices]:
        """Return each resample's covariance of the parameters, and the evaluations that it took."""
        return self._inspect(batch, params).covariances, np.ones(len(params), dtype=np.intp)

    def _inspect(self, batch: Array, params: Array) -> _Inspection:
        """Evaluate each resample at its row of parameters. The original estimate replaces any that is NaN."""
        data = self.data
        responses, weights = self.read(batch)
        params = self.finite_points(params)
        n_resamples, k = params.shape
        values = np.empty(n_resamples)
        hessians = np.empty((n_resamples, k, k))
        filled = np.where(np.isnan(params), self.estimate, params)
        for row, coefficients in enumerate(data.coefficients(filled)):
            row_weights = self.sample.row_weights(_own_or_shared_row(weights, row))
            derivatives = data.derivatives(_own_or_shared_row(responses, row), row_weights, coefficients)
            # The density of the user's response is that of the standardised one over the divisor.
            total_weight = np.sum(row_weights * data.sums.prior)
            values[row] = derivatives.value + total_weight * math.log(data.divisor)
            hessians[row] = derivatives.hessian

        outside = ~np.isfinite(values)
        hessians[outside] = 0
        inverses = np.linalg.pinv(hessians, _NO_CURVATURE, hermitian=True)
        slopes_of_params = np.where(data.logged, params, 1)  # An exponential is its own slope.
        jacobians = data.basis * slopes_of_params[:, :, None]
        covariances = jacobians @ inverses @ jacobians.transpose(0, 2, 1)
        values[outside] = np.nan
        covariances[outside] = np.nan
        return _Inspection(logliks=-values, covariances=covariances)

    @cached_property
    def _bounded(self) -> list[BoundedPredictor]:
        return bounded_predictors(self.data)

    def margins(self, params: Array) -> Array:
        """Return rows of parameters x bounded predictors: how far each is above its bound, where it is least."""
        margins = np.empty((len(params), len(self._bounded)))
        for column, predictor in enumerate(self._bounded):
            margins[:, column] = predictor.margins(params)
        return margins


@dataclass(frozen=True)
class ResponseProblem(RegressionProblem):
    """The refits of a regression to batches of new responses."""

    @property
    def cost(self) -> Cost:
        """A refit to new responses takes about twice as long as one to weights."""
        to_weights = super().cost
        return replace(to_weights, nanoseconds=2 * to_weights.nanoseconds)

    def read(self, batch: Array) -> ResponsesAndWeights:
        standardised = (batch - self.data.centre) / self.data.divisor
        return ResponsesAndWeights(responses=standardised, weights=np.ones((1, len(self.sample.units))))

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        return AS_DEAR_AS_A_REFIT


@dataclass(frozen=True)
class RebuiltProblem(Wrapper):
    """The refits of a regression to batches in which each row stands for a design of its own."""

    inner: RegressionProblem
    build: Callable[[Array], Standardised]
    """The function that makes the regression that one row of a batch stands for."""

    @property
    def cost(self) -> Cost:
        """The time to build a design, and then about twice that of a refit to weights."""
        return Cost(_FOR_BUILDING_A_DESIGN + 2 * self.inner.cost.nanoseconds, compiled=False)

    def refit(self, batch: Array, starts: Array) -> Fits:
        """Build each resample's regression, and fit it with a weight of 1 on every unit."""
        ones = np.ones((1, len(self.inner.sample.units)))
        fits = []
        for resample, start in zip(batch, starts, strict=True):
            problem = replace(self.inner, data=self.build(resample))
            fits.append(problem.refit(ones, start[None]))
        return joined(fits)

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        return AS_DEAR_AS_A_REFIT


def _own_or_shared_row(array: Array, resample: int) -> Array:
    """Return a resample's row of an array that has one for each resample, or one for all."""
    if len(array) == 1:
        return array.squeeze(axis=0)
    return np.asarray(array[resample])


def _descend(data: Standardised, sample: Sample, resamples: ResponsesAndWeights, starts: Array) -> LocalOptima:
    """Search once from each row of coefficients. There is a resample for each, or one for all."""
    units = data.sums.units if sample.clusters is None else sample.clusters.astype(np.intp)
    minima = data.minimise(units, resamples.responses, resamples.weights, starts)
    on_bound = minima.outcomes == ON_BOUND
    faults = all_ok(len(starts))
    faults[minima.outcomes == GAVE_UP] = NO_FINITE_OPTIMUM
    return LocalOptima(
        points=minima.points,
        values=np.where(on_bound, minima.values + _PENALTY_ON_BOUND, minima.values),
        remaining=minima.remaining,
        on_bound=on_bound,
        doubtful=on_bound.copy(),
        faults=faults,
        evaluations=minima.evaluations,
    )


def fit_rows(data: Standardised, sample: Sample, response: Response, few_rows: int = _FEW_ROWS) -> RegressionProblem:
    """Fit the original data from each of the family's starts, and return the problem that has the best optimum.

    Its refits use every start too, if there are fewer rows than `few_rows`, or if the starts led to rival modes.
    """
    original = ResponsesAndWeights(responses=data.y[None], weights=np.ones((1, len(sample.units))))
    optima = _descend(data, sample, original, data.starts)
    if not optima.converged.any():
        if not has_scale_and_shape(data.family):
            _require_finite_start(data, response)
        raise ValueError(
            f"The {data.family.name} likelihood has no finite maximum on this data. That happens with very "
            "few rows, with ties at an end of the range, with a covariate that singles out some rows, or where a "
            "parameter is best at its limit. Try a simpler model, or more rows."
        )
    values = np.where(optima.converged, optima.values, np.inf)
    best = values.argmin()
    has_rivals = bool(are_modes(values[best], values, data.n_weighted).any())
    (estimate,) = data.params(optima.points[[best]])
    return RegressionProblem(data, sample, estimate, multistart=data.n_weighted < few_rows or has_rivals)


def _require_finite_start(data: Standardised, response: Response) -> None:
    """Raise an error that names the rows with weight whose likelihood is not finite at the first start, if any."""
    (terms,) = evaluate_rows([data.objective.value], data.y, data.predictors(data.first_start))
    rule = f"The response {response.name} must have a finite loglik at the {data.family.name} family's start"
    require_rows(np.isfinite(terms) | (response.weights == 0), rule, data.y, response.index)
