"""A linear regression, whose refits have a closed form. Its parameters are the coefficients, and then sigma.

Each row is multiplied by the root of its prior weight. Let Q be an orthonormal basis of the design after that, and r
the original fit's residuals. A resample is then known by the cross-products of the columns [Q r]. Its coefficients on Q
differ from the original ones by the *step* (Q'Q)^-1 Q'r.

A *problem* refits the model to a *batch*, which has a row for each resample. `models/base.py` and
`models/capabilities.py` say what the methods of a model are for.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core import Array, Function, Indices, one_blas_thread, tolerances as tol
from ...engine.outcomes import AS_DEAR_AS_A_REFIT, Unavailable, all_ok
from ...engine.protocol import Cost, Fits, Problem
from ...engine.taylor import MAX_TABLE_CELLS
from ..base import Model
from ..capabilities import Scorer, Unsuited
from ..conditioning import full_rank_basis
from ..curves import linear_predictor
from ..design import Design, Predictors
from ..parameter_names import SIGMA
from ..response import Response
from ..sample import ChosenRows, Sample
from ..simulation import Decomposition, Simulator, with_noise
from .model import by_row_weights

# The places of the coefficients and of sigma among the parameters.
_COEFFICIENTS = slice(None, -1)
_SIGMA = -1
# The places of Q and of r among the columns [Q r].
_Q = slice(None, -1)
_R = -1

_NO_SEARCH = Unavailable("least squares needs no search")

# Rough times of a refit's parts, in nanoseconds. A pair is two of the columns [Q r].
_FOR_A_ROW = 2
_FOR_A_PAIR_IN_A_ROW = 0.1
_FOR_A_SOLUTION = 3000
_FOR_A_PAIR_IN_A_SOLUTION = 200
_FOR_A_BATCH = 1e5


class _CrossProducts(NamedTuple):
    """All that least squares needs to know of a batch's resamples."""

    products: Array
    """Each resample's matrix of the cross-products of [Q r]."""
    n_rows: Array
    """Each resample's number of rows."""


class _Solution(NamedTuple):
    """The fits of a batch, with a row for each resample."""

    params: Array
    """The fitted parameters. An undetermined coefficient is NaN, as is a sigma with no degrees of freedom."""
    inverses: Array
    """The pseudo-inverse of Q'Q."""


@dataclass(frozen=True)
class _WeightsProblem:
    """The refits of a linear regression to batches of weights over the units, which are rows or clusters."""

    columns: Array
    """The columns [Q r], with a row for each row of the data."""
    basis: Array
    """The matrix that takes coefficients on Q to the user's coefficients."""
    sample: Sample
    estimate: Array

    @property
    def is_built_in(self) -> bool:
        return True

    @property
    def cost(self) -> Cost:
        """The rough time of one refit, which is that of summing its cross-products and of solving."""
        n_rows, width = self.columns.shape
        for_sums = n_rows * (_FOR_A_ROW + _FOR_A_PAIR_IN_A_ROW * width * width)
        nanoseconds = for_sums + _FOR_A_SOLUTION + _FOR_A_PAIR_IN_A_SOLUTION * width * width
        return Cost(nanoseconds, compiled=True, overhead=_FOR_A_BATCH)

    @cached_property
    def _unit_products(self) -> Array | None:
        """Each unit's cross-products of the `columns` in one row, or None if they would not fit in memory."""
        if len(self.sample.units) * self.columns.shape[1] ** 2 > MAX_TABLE_CELLS:
            return None
        pairs = product(self.columns.T, repeat=2)
        by_pair = [self.sample.unit_sums(left * right) for left, right in pairs]
        return np.array(by_pair).T

    def cross_products(self, batch: Array) -> _CrossProducts:
        """Return each resample's matrix of the cross-products of [Q r], and its number of rows."""
        row_weights = self.sample.row_weights(batch)
        width = self.columns.shape[1]
        if self._unit_products is None:
            products = np.array([(self.columns.T * weights) @ self.columns for weights in row_weights])
        else:
            products = (batch @ self._unit_products).reshape(-1, width, width)
        return _CrossProducts(products, n_rows=row_weights.sum(axis=1))

    def _solve(self, batch: Array) -> _Solution:
        """Solve each resample's normal equations, in the directions that its design spans."""
        products, n_rows = self.cross_products(batch)
        q_q = products[:, _Q, _Q]
        q_r = products[:, _Q, _R]
        r_r = products[:, _R, _R]
        eigenvalues, eigenvectors = np.linalg.eigh(q_q)
        is_spanned = eigenvalues > tol.CANCELLED * eigenvalues.max(axis=1, keepdims=True)
        scaled_vectors = np.zeros_like(eigenvectors)
        np.divide(eigenvectors, eigenvalues[:, None], out=scaled_vectors, where=is_spanned[:, None])
        inverses = scaled_vectors @ eigenvectors.transpose(0, 2, 1)
        steps = (inverses @ q_r[:, :, None]).squeeze(axis=2)

        residual_squares = r_r - np.sum(steps * q_r, axis=1)
        freedom = n_rows - is_spanned.sum(axis=1)
        variances = np.full(len(batch), np.nan)
        np.divide(np.maximum(residual_squares, 0), freedom, out=variances, where=freedom > 0)
        sigma = np.sqrt(variances)

        # A coefficient is undetermined if it moves along a direction that is not spanned.
        free_directions = np.where(is_spanned[:, None], 0, eigenvectors)
        free_moves = np.linalg.norm(self.basis @ free_directions, axis=2)
        is_undetermined = free_moves > tol.FINEST_STEP * np.linalg.norm(self.basis, axis=1)
        coefficients = np.where(is_undetermined, np.nan, self.estimate[_COEFFICIENTS] + steps @ self.basis.T)
        return _Solution(np.column_stack([coefficients, sigma]), inverses)

    def refit(self, batch: Array, starts: Array) -> Fits:
        return Fits(
            params=self._solve(batch).params,
            status=all_ok(len(batch)),
            evaluations=np.ones(len(batch), dtype=np.intp),
            second_mode=np.zeros(len(batch), dtype=bool),
        )

    def logliks(self, batch: Array, params: Array) -> Array:
        """Return each resample's log-likelihood at its row of parameters, up to a constant.

        Sigma is first put on the scale of maximum likelihood, so that a refit has the highest value. A coefficient
        that is NaN keeps its original estimate.
        """
        products, n_rows = self.cross_products(batch)
        n_coefficients = len(self.basis)
        sigma = params[:, _SIGMA] * np.sqrt(1 - n_coefficients / n_rows)
        changes = np.nan_to_num(params - self.estimate)[:, _COEFFICIENTS]
        steps = np.linalg.solve(self.basis, changes.T).T
        to_residuals = np.column_stack([-steps, np.ones(len(steps))])  # The residuals are r - Q step.
        residual_squares = np.einsum("ri,rij,rj->r", to_residuals, products, to_residuals)
        return np.asarray(-n_rows * np.log(sigma) - residual_squares / (2 * sigma**2))

    def covariances(self, batch: Array, params: Array) -> tuple[Array, Indices]:
        """Return each resample's covariance of the parameters, which is NaN for sigma, and its one evaluation."""
        n_params = len(self.estimate)
        unscaled = self.basis @ self._solve(batch).inverses @ self.basis.T
        of_coefficients = unscaled * params[:, _SIGMA, None, None] ** 2
        covariances = np.full((len(of_coefficients), n_params, n_params), np.nan)
        covariances[:, _COEFFICIENTS, _COEFFICIENTS] = of_coefficients
        return covariances, np.ones(len(batch), dtype=np.intp)

    def fingerprinter(self, order: int | None) -> Unavailable:
        return _NO_SEARCH

    def surface(self) -> Unavailable:
        return _NO_SEARCH

    def margins(self, params: Array) -> Array:
        """Give no columns, since no fit ends on a bound."""
        return np.empty((len(params), 0))


@dataclass(frozen=True)
class _ResponsesProblem(_WeightsProblem):
    """The refits of a linear regression to batches of new responses."""

    fitted: Array
    """The original fit's mean of each row."""
    root_weights: Array
    """The square root of each row's prior weight."""

    def cross_products(self, batch: Array) -> _CrossProducts:
        """Return the cross-products and numbers of rows, where r is a resample's residuals from the original fit."""
        residuals = (batch - self.fitted) * self.root_weights
        q_r = residuals @ self.columns[:, _Q]
        identity = np.eye(self.columns.shape[1])  # Every row is there once, so Q'Q is I.
        products = np.tile(identity, (len(batch), 1, 1))
        products[:, _Q, _R] = q_r
        products[:, _R, _Q] = q_r
        products[:, _R, _R] = np.sum(residuals**2, axis=1)
        n_rows = len(self.root_weights)
        return _CrossProducts(products, n_rows=np.full(len(batch), float(n_rows)))

    def fingerprinter(self, order: int | None) -> Unavailable:
        return AS_DEAR_AS_A_REFIT


class LeastSquaresModel(Model):
    """A fitted linear regression. Its sigma has the residual degrees of freedom, and its `loglik` is the maximum."""

    problem: _WeightsProblem
    design: Design
    kept: list[int]
    """The places of the design's columns that do not depend on earlier ones."""
    x: Array
    """The design, with only the columns that are kept."""
    root_weights: Array
    """The square root of each row's prior weight."""

    @one_blas_thread()
    def __init__(self, label: str, design: Design) -> None:
        predictors = design.predictors
        response = design.response
        n_rows = len(response.values)
        fixed, names = full_rank_basis(predictors.fixed, predictors.fixed_names)
        if (response.weights == 0).any() or len(names) == 0 or len(names) >= n_rows:
            raise ValueError(
                "Least squares needs a coefficient, more rows than coefficients, and weights above 0. Change the "
                "formula, or leave out the rows of weight 0."
            )
        self.design = design
        self.kept = fixed.kept
        self.x = predictors.fixed[:, fixed.kept]
        self.root_weights = np.sqrt(response.weights)

        q, triangle = np.linalg.qr(fixed(predictors.fixed) * self.root_weights[:, None])
        basis = fixed.to_original @ np.linalg.inv(triangle)
        y = (response.values - predictors.offset) * self.root_weights
        on_q = y @ q
        residuals = y - q @ on_q
        sigma = np.linalg.norm(residuals) / np.sqrt(n_rows - len(names))
        estimate = np.append(basis @ on_q, sigma)
        self.problem = _WeightsProblem(np.column_stack([q, residuals]), basis, design.sample(), estimate)

        likeliest_variance = max(np.mean(residuals**2), tol.TINY)
        loglik = np.log(self.root_weights).sum() - n_rows / 2 * (1 + np.log(2 * np.pi * likeliest_variance))
        params = pd.Series(estimate, [*names, SIGMA], copy=True)
        super().__init__(f"Linear regression: {label}", self.problem.sample, params, loglik)

    @property
    def residual_spreads(self) -> list[int]:
        """The places of the parameters of the residuals' spread. The only one is sigma, after the coefficients."""
        return [len(self.kept)]

    @property
    def bounds(self) -> Array:
        """The bounds, as (lower, upper) x parameters. Only sigma has one."""
        lower, upper = super().bounds
        lower[_SIGMA] = 0
        return np.array([lower, upper])

    def with_columns(self, x: Array, names: list[str]) -> Model:
        """Fit the same response on another design."""
        return LeastSquaresModel(self.design.response.name, self.design.with_columns(x, names))

    def rows_problem(self, rows: ChosenRows) -> Problem:
        return by_row_weights(self.problem, rows)

    def data_problem(self, data: Function) -> Problem:
        raise Unsuited("it was given as matrices, with no formula to apply to other data")

    def _means(self, params: Array, rows: Indices | slice = slice(None)) -> Array:
        """Return the expected responses, as rows of parameters x these rows of the data."""
        return linear_predictor(params[:, _COEFFICIENTS], self.x[rows]) + self.design.predictors.offset[rows]

    def means(self, new: Predictors) -> Callable[[Array], Array]:
        """Return the function from rows of parameters to the expected responses of the new rows."""
        return lambda params: linear_predictor(params[:, _COEFFICIENTS], new.fixed[:, self.kept]) + new.offset

    def observations_at(self, params: Array, new: Predictors, response: Response, uniforms: Array) -> Array:
        """Simulate rows of parameters x new rows, which have the weights of `response`."""
        means = self.means(new)(params)
        return with_noise(means, uniforms, params[:, _SIGMA, None] / np.sqrt(response.weights))

    def response_problem(self) -> Problem:
        """Return the problem of refitting to new responses for the same rows."""
        problem = self.problem
        (fitted,) = self._means(self.estimate[None])
        return _ResponsesProblem(
            problem.columns, problem.basis, problem.sample, problem.estimate, fitted, self.root_weights
        )

    def simulator(self, params: Array) -> Simulator:
        """Return what turns a uniform number for each row into a response, at these parameters."""
        means = self._means(np.atleast_2d(params))
        spread = params[..., _SIGMA, None] / self.root_weights
        return Simulator(self.n_obs, partial(with_noise, means, spread=spread))

    def decomposition(self) -> Decomposition:
        """Write each response as its fitted mean, plus its standard deviation times a standardised residual."""
        sigma = self.estimate[_SIGMA]
        (fitted,) = self._means(self.estimate[None])
        return Decomposition(
            mean=fitted,
            spread=sigma / self.root_weights,
            residuals=self.problem.columns[:, _R] / sigma,
            effects=[],
            modes=[],
        )

    def scorer(self) -> Scorer:
        return Scorer(self.design.response.values, self._means)

    def observations(self) -> list[Array]:
        return [self.design.response.values, self.design.response.weights]

    def contents(self) -> list[Any]:
        return [*self.observations(), self.x, self.design.predictors.offset, self.sample.clusters]
