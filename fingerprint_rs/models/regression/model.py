"""A fitted regression."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...core import Array, Function, Indices, one_blas_thread
from ...engine.protocol import Problem
from ...engine.wrappers import Decoded
from ...families.base import Family, HasMean, exponential, trace
from ...formula.frame import INTERCEPT
from ...kernels.rowwise import evaluate_rows
from ..base import Model
from ..capabilities import Scorer, having
from ..conditioning import full_rank_basis
from ..curves import linear_predictor
from ..design import Design, Predictors
from ..fixed_terms import FixedTerms
from ..response import Response
from ..sample import ChosenRows, Sample
from ..scales import with_logs
from ..simulation import Simulator
from .problem import RebuiltProblem, RegressionProblem, ResponseProblem, fit_rows
from .standardised import Standardised


def by_rows(problem: Any) -> Any:
    """The same problem, with a weight for each row and not for each cluster."""
    n = len(problem.sample.data)
    return replace(problem, sample=Sample(np.empty((n, 0)), pd.RangeIndex(n)))


def by_row_weights(problem: Any, rows: ChosenRows) -> Decoded:
    """For independent rows, any choice of them is a weight on each."""
    n = len(problem.sample.data)
    return Decoded(
        by_rows(problem), lambda batch: np.array([np.bincount(rows(each)[0], minlength=n) for each in batch], float), n
    )


class RegressionModel(Model):
    problem: RegressionProblem

    def __init__(self, family: Family, label: str, design: Design, title: str = "") -> None:
        self.family, self.design, self.covariates = family, design, design.covariates
        self.table = None if design.table is None else (design.table, design.predictors.rows)
        sample, response = design.sample(), design.response
        with one_blas_thread():
            matrices = design.predictors.matrices
            if family.held is not None:
                matrices[-1] = matrices[-1][0][:, :0], []
            self.bases, named = zip(*(full_rank_basis(*each) for each in matrices), strict=True)
            first = 0 if family.scale_first else 1
            names = [family.prefix + name for name in named[0]] * first
            for name, own in zip(family.parameters[first:], named[first:], strict=True):
                names += [name.removeprefix("log_")] if own == [INTERCEPT] else [f"{name}_{each}" for each in own]
            if len(response.values) <= len(names):
                raise ValueError(f"{len(response.values)} rows are too few for a model with {len(names)} parameters.")
            response.check(family)
            data = Standardised.of(family, response, self.bases, design.predictors)
            self.problem, self.kind = fit_rows(data, sample, response), trace(family).value.key
            if not (family.location_scale or family.scale_first):  # Such a density is 0 or infinite in the limit.
                stand_ins = self.problem.find_stand_ins()
                self.problem, self.components = replace(self.problem, stand_ins=stand_ins), stand_ins.components
            ones, estimate = np.ones((1, len(sample.units))), self.problem.estimate
            loglik = self.problem.logliks(ones, estimate[None])[0] + response.constant(family)
        title = title or f"Regression ({', '.join(filter(None, [family.name, family.link]))})"
        super().__init__(f"{title}: {label}", sample, pd.Series(estimate, names, copy=True), loglik)

    def predictors(self, params: Array, new: Predictors | None = None, rows: Any = slice(None)) -> list[Array]:
        """Each is rows of parameters x rows of the data."""
        new, data = new or self.design.predictors, self.problem.data
        designs = [x[rows][:, basis.kept] for (x, _), basis in zip(new.matrices, self.bases, strict=True)]
        params = with_logs(self.problem.finite_points(params), data.logged)
        first, *others = (linear_predictor(params[:, data.sums.roles == role], x) for role, x in enumerate(designs))
        if self.family.held is not None:
            others[-1] += self.family.held
        return [first + new.offset[rows], *others]

    def means(self, new: Predictors) -> Callable[..., Array]:
        """From rows of parameters to the expected responses, of all rows or some."""
        return lambda params, *rows: having(self.family, HasMean).mean(*self.predictors(params, new, *rows))

    def observations_at(self, params: Array, new: Predictors, response: Response, uniforms: Array) -> Array:
        """Rows of parameters x new rows, which have the weights of `response`."""
        return response.simulation(self.family)(uniforms, *self.predictors(params, new))

    @property
    def bounds(self) -> Array:
        bounds = super().bounds
        bounds[0, self.problem.data.logged] = 0
        for name, least in self.family.lower.items():
            bounds[0, self.params.index == name] = least
        return bounds

    def fixed_terms(self) -> FixedTerms:
        return self.design.fixed_terms()

    def with_columns(self, x: Array, names: list[str]) -> Model:
        return RegressionModel(self.family, self.design.response.name, self.design.with_columns(x, names))

    def rows_problem(self, rows: ChosenRows) -> Problem:
        return by_row_weights(self.problem, rows)

    def data_problem(self, data: Function) -> Problem:
        self.design.recode(self.sample.data.head(1))
        standardise = partial(Standardised.of, self.family, self.design.response, self.bases)
        return RebuiltProblem(self.problem, lambda resample: standardise(self.design.recode(data(resample))))

    def response_problem(self) -> Problem:
        problem = self.problem
        return ResponseProblem(problem.data, self.sample, problem.estimate, problem.multistart, problem.stand_ins)

    def read_responses(self, table: Array) -> Array:
        return self.design.response.replacements(table, self.family)

    def simulator(self, params: Array) -> Simulator:
        simulate, fitted = self.design.response.simulation(self.family), self.predictors(np.atleast_2d(params))
        return Simulator(self.n_obs, lambda uniforms: simulate(uniforms, *fitted))

    def scorer(self) -> Scorer:
        (y, weights), family = self.observations(), self.family

        def losses(params: Array, rows: Indices) -> Array:
            predictors = np.vstack(self.predictors(params, rows=rows))
            return evaluate_rows([self.problem.data.objective.value], y[rows], predictors) + 0 * predictors.sum(axis=0)

        whole = (weights == 1).all() and exponential(family) is None
        return Scorer(
            y, self.means(self.design.predictors) if isinstance(family, HasMean) else None, losses if whole else None
        )

    def observations(self) -> list[Any]:
        return [self.design.response.values, self.design.response.weights]

    def contents(self) -> list[Any]:
        given, (y, weights) = self.design.predictors, self.observations()
        designs, prior = (x for x, _ in given.matrices), weights if (weights != 1).any() else None
        held = None if self.family.held is None else [self.family.held]
        return [y, *designs, given.offset, self.sample.clusters, prior, held]
