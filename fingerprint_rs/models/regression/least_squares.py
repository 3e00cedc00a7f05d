"""A linear regression, whose refits have a closed form."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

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
from ..response import Response
from ..sample import ChosenRows, Sample
from ..simulation import Decomposition, Simulator, with_noise
from .model import by_row_weights


@dataclass(frozen=True)
class _Weighted:
    """Batches hold weights. The parameters are the coefficients and then sigma."""

    columns: Array
    """An orthonormal basis of the weighted design, and then the weighted residuals."""
    basis: Array
    """From coefficients on that basis to the user's."""
    sample: Sample
    estimate: Array

    @property
    def is_built_in(self) -> bool:
        return True

    @property
    def cost(self) -> Cost:
        n, r = self.columns.shape
        return Cost(n * (2 + 0.1 * r * r) + 3000 + 200 * r * r, compiled=True, overhead=1e5)

    @cached_property
    def _products(self) -> Array | None:
        """Each unit's, if they fit in memory."""
        if len(self.sample.units) * self.columns.shape[1] ** 2 > MAX_TABLE_CELLS:
            return None
        return np.array([self.sample.unit_sums(a * b) for a in self.columns.T for b in self.columns.T]).T

    def sums(self, batch: Array) -> tuple[Array, Array]:
        """Each resample's cross-products of the `columns`, and its number of rows."""
        weights, r = self.sample.row_weights(batch), self.columns.shape[1]
        if self._products is None:
            return np.array([self.columns.T * each @ self.columns for each in weights]), weights.sum(axis=1)
        return (batch @ self._products).reshape(-1, r, r), weights.sum(axis=1)

    def _solved(self, batch: Array) -> tuple[Array, Array]:
        """The parameters, and the coefficients' covariances but for sigma^2."""
        sums, n = self.sums(batch)
        values, vectors = np.linalg.eigh(sums[:, :-1, :-1])
        known = values > tol.CANCELLED * values[:, -1:]
        inverse = vectors / np.where(known, values, np.inf)[:, None] @ vectors.transpose(0, 2, 1)
        steps = (inverse @ sums[:, :-1, -1:])[:, :, 0]
        left, dof = sums[:, -1, -1] - np.sum(steps * sums[:, :-1, -1], axis=1), n - known.sum(axis=1)
        sigma = np.sqrt(np.maximum(left, 0) / np.where(dof > 0, dof, np.nan))
        free = np.linalg.norm(self.basis @ (vectors * ~known[:, None]), axis=2)
        lost = free > tol.FINEST_STEP * np.linalg.norm(self.basis, axis=1)
        coefficients = np.where(lost, np.nan, self.estimate[:-1] + steps @ self.basis.T)
        return np.column_stack([coefficients, sigma]), inverse

    def refit(self, batch: Array, starts: Array) -> Fits:
        ones = np.ones(len(batch), dtype=np.intp)
        return Fits(self._solved(batch)[0], all_ok(len(batch)), ones, ones == 0)

    def logliks(self, batch: Array, params: Array) -> Array:
        """Sigma is first put on the scale of maximum likelihood, so that a refit has the highest value."""
        sums, n = self.sums(batch)
        sigma = params[:, -1] * np.sqrt(1 - len(self.basis) / n)
        steps = np.linalg.solve(self.basis, np.nan_to_num(params - self.estimate)[:, :-1].T).T
        mix = np.column_stack([-steps, np.ones(len(steps))])
        return np.asarray(-n * np.log(sigma) - np.einsum("ri,rij,rj->r", mix, sums, mix) / (2 * sigma**2))

    def covariances(self, batch: Array, params: Array) -> tuple[Array, Indices]:
        inner = self.basis @ self._solved(batch)[1] @ self.basis.T * params[:, -1, None, None] ** 2
        return np.pad(inner, ((0, 0), (0, 1), (0, 1)), constant_values=np.nan), np.ones(len(batch), dtype=np.intp)

    def fingerprinter(self, order: int | None) -> Unavailable:
        return Unavailable("least squares needs no search")

    def surface(self) -> Unavailable:
        return Unavailable("least squares needs no search")

    def margins(self, params: Array) -> Array:
        return params[:, :0]


@dataclass(frozen=True)
class _Responses(_Weighted):
    """Batches hold responses."""

    fitted: Array
    gain: Array

    def sums(self, batch: Array) -> tuple[Array, Array]:
        residuals, r = (batch - self.fitted) * self.gain, self.columns.shape[1]
        sums = np.tile(np.eye(r), (len(batch), 1, 1))
        sums[:, -1, :-1] = sums[:, :-1, -1] = residuals @ self.columns[:, :-1]
        sums[:, -1, -1] = np.sum(residuals**2, axis=1)
        return sums, np.full(len(batch), float(len(self.gain)))

    def fingerprinter(self, order: int | None) -> Unavailable:
        return AS_DEAR_AS_A_REFIT


class LeastSquaresModel(Model):
    """Its sigma has the residual degrees of freedom, and its `loglik` is the maximum."""

    problem: _Weighted

    @one_blas_thread()
    def __init__(self, label: str, design: Design) -> None:
        predictors, response, self.design = design.predictors, design.response, design
        fixed, names = full_rank_basis(predictors.fixed, predictors.fixed_names)
        if not response.weights.all() or not 0 < len(names) < len(response.values):
            raise ValueError("Least squares needs a coefficient, more rows than coefficients, and weights above 0.")
        self.kept, self.x, self.gain = fixed.kept, predictors.fixed[:, fixed.kept], np.sqrt(response.weights)
        orthonormal, root = np.linalg.qr(fixed(predictors.fixed) * self.gain[:, None])
        basis, y = fixed.to_original @ np.linalg.inv(root), (response.values - predictors.offset) * self.gain
        residuals, n = y - orthonormal @ (y @ orthonormal), len(y)
        estimate = np.append(basis @ (y @ orthonormal), np.linalg.norm(residuals) / np.sqrt(n - len(names)))
        self.problem = _Weighted(np.column_stack([orthonormal, residuals]), basis, design.sample(), estimate)
        loglik = np.log(self.gain).sum() - n / 2 * (1 + np.log(2 * np.pi * max(np.mean(residuals**2), tol.TINY)))
        params = pd.Series(estimate, [*names, "sigma"], copy=True)
        super().__init__(f"Linear regression: {label}", self.problem.sample, params, loglik)

    @property
    def bounds(self) -> Array:
        bounds = super().bounds
        bounds[0, -1] = 0
        return bounds

    def with_columns(self, x: Array, names: list[str]) -> Model:
        return LeastSquaresModel(self.design.response.name, self.design.with_columns(x, names))

    def rows_problem(self, rows: ChosenRows) -> Problem:
        return by_row_weights(self.problem, rows)

    def data_problem(self, data: Function) -> Problem:
        raise Unsuited("it was given as matrices, with no formula to apply to other data")

    def _means(self, params: Array, rows: Indices | slice = slice(None)) -> Array:
        return linear_predictor(params[:, :-1], self.x[rows]) + self.design.predictors.offset[rows]

    def means(self, new: Predictors) -> Callable[[Array], Array]:
        return lambda params: linear_predictor(params[:, :-1], new.fixed[:, self.kept]) + new.offset

    def observations_at(self, params: Array, new: Predictors, response: Response, uniforms: Array) -> Array:
        return with_noise(self.means(new)(params), uniforms, params[:, -1:] / np.sqrt(response.weights))

    def response_problem(self) -> Problem:
        own = self.problem
        return _Responses(own.columns, own.basis, own.sample, own.estimate, self.decomposition().mean, self.gain)

    def simulator(self, params: Array) -> Simulator:
        means, spread = self._means(np.atleast_2d(params)), params[..., -1:] / self.gain
        return Simulator(self.n_obs, partial(with_noise, means, spread=spread))

    def decomposition(self) -> Decomposition:
        mean, sigma = self._means(self.estimate[None])[0], self.estimate[-1]
        return Decomposition(mean, sigma / self.gain, self.problem.columns[:, -1] / sigma, [], [])

    def scorer(self) -> Scorer:
        return Scorer(self.design.response.values, self._means)

    def observations(self) -> list[Array]:
        return [self.design.response.values, self.design.response.weights]

    def contents(self) -> list[Any]:
        return [*self.observations(), self.x, self.design.predictors.offset, self.sample.clusters]
