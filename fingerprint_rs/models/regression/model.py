"""A fitted regression."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array, Function, Indices, dense
from ...core.threads import one_blas_thread
from ...engine.protocol import Problem
from ...engine.wrappers import Decoded
from ...families.base import Exponential, Family, HasMean, trace
from ...formula.frame import INTERCEPT
from ...kernels.rowwise import evaluate_rows
from ..base import Model
from ..capabilities import GIVEN_AS_MATRICES, Scorer, Unsuited, having
from ..conditioning import full_rank_basis
from ..curves import linear_predictor
from ..sample import ChosenRows, Sample
from ..scales import with_logs
from ..simulation import Simulator
from .design import Matrices, RegressionDesign
from .problem import RebuiltProblem, RegressionProblem, ResponseProblem, fit_rows
from .standardised import Standardised


class RegressionModel(Model):
    problem: RegressionProblem

    def __init__(self, family: Family, design: RegressionDesign, title: str = "") -> None:
        self.family, self.design, self.table, self.covariates = family, design, design.table, design.covariates
        matrices, response = design.matrices, design.response
        with one_blas_thread():
            self.bases, named = zip(*map(full_rank_basis, matrices.designs, matrices.names), strict=True)
            names = [family.prefix + name for name in named[0]]
            for name, own in zip(family.parameters[1:], named[1:], strict=True):
                names += [name.removeprefix("log_")] if own == [INTERCEPT] else [f"{name}_{each}" for each in own]
            if len(response.values) <= len(names):
                raise ValueError(f"{len(response.values)} rows are too few for a model with {len(names)} parameters.")
            response.check(family)
            data = Standardised.of(family, response, self.bases, matrices.designs, matrices.offset)
            self.problem, self.kind = fit_rows(data, design.sample, response), trace(family).value.key
            ones, estimate = np.ones((1, len(design.sample.units))), self.problem.estimate
            loglik = self.problem.logliks(ones, estimate[None])[0][0] + response.constant(family)
        title = title or f"Regression ({', '.join(filter(None, [family.name, family.link]))})"
        super().__init__(f"{title}: {design.label}", design.sample, pd.Series(estimate, names, copy=True), loglik)

    def recode(self, table: pd.DataFrame) -> Matrices:
        if self.design.recode is None:
            raise Unsuited(GIVEN_AS_MATRICES)
        return self.design.recode(table)

    def predictors(
        self, params: Array, matrices: Matrices | None = None, rows: Indices | slice = slice(None)
    ) -> list[Array]:
        """Each is rows of parameters x rows of the data."""
        matrices, roles = matrices or self.design.matrices, self.problem.data.sums.roles
        params, pairs = with_logs(params, self.problem.data.logged), zip(matrices.designs, self.bases, strict=True)
        found = [
            linear_predictor(params[:, roles == role], x[rows][:, basis.kept]) for role, (x, basis) in enumerate(pairs)
        ]
        return [found[0] + matrices.offset[rows], *found[1:]]

    def rows_problem(self, rows: ChosenRows) -> Problem:
        """Any choice of rows is a weight on each."""
        n = self.n_obs
        by_row = replace(self.problem, sample=Sample(np.empty((n, 0)), pd.RangeIndex(n)))
        return Decoded(
            by_row, lambda batch: np.array([np.bincount(rows(each)[0], minlength=n) for each in batch], float), n
        )

    def data_problem(self, data: Function) -> Problem:
        self.recode(self.sample.data.head(1))
        return RebuiltProblem(self.problem, lambda resample: self._with_covariates(self.recode(data(resample))))

    def _with_covariates(self, matrices: Matrices) -> Standardised:
        data, sums = self.problem.data, self.problem.data.sums
        columns = np.hstack([basis(each) for basis, each in zip(self.bases, matrices.designs, strict=True)])
        sums = sums._replace(columns=dense(columns.T * sums.scales[sums.roles, None]))
        if not self.family.location_scale:
            return replace(data, sums=sums._replace(offset=dense(matrices.offset)))
        centre = matrices.designs[0][:, self.bases[0].kept] @ data.origin[sums.roles == 0] + matrices.offset
        return replace(data, sums=sums, y=(self.design.response.values - centre) / data.unit)

    def response_problem(self) -> Problem:
        return ResponseProblem(self.problem.data, self.sample, self.problem.estimate, self.problem.multistart)

    def simulator(self, params: Array) -> Simulator:
        simulate, fitted = self.design.response.simulation(self.family), self.predictors(params[None])
        return Simulator(self.n_obs, lambda uniforms: simulate(uniforms, *fitted))

    def scorer(self) -> Scorer:
        y, family, weights = self.design.response.values, self.family, self.design.response.weights

        def losses(params: Array, rows: Indices) -> Array:
            value = self.problem.data.objective.value
            each = zip(*self.predictors(params, rows=rows), strict=True)
            return np.array(
                [np.where(np.isnan(sum(own)), np.nan, evaluate_rows([value], y[rows], own)[0]) for own in each]
            )

        def means(params: Array, rows: Indices) -> Array:
            return having(family, HasMean).mean(*self.predictors(params, rows=rows))

        whole = (weights == 1).all() and not isinstance(family, Exponential)
        return Scorer(y, means if isinstance(family, HasMean) else None, losses if whole else None)

    def observations(self) -> list[Any]:
        return [self.design.response.values, self.design.response.weights]

    def contents(self) -> list[Any]:
        matrices, (y, weights) = self.design.matrices, self.observations()
        return [y, *matrices.designs, matrices.offset, self.sample.clusters, weights if (weights != 1).any() else None]
