"""A fitted regression: a family on independent rows, with a linear predictor for each of the family's parameters.

A *problem* refits the model to a *batch*, which has a row for each resample. `models/base.py` and
`models/capabilities.py` say what the methods of a model are for.

A predictor's *role* is its number. The first gets the offset. The last may be *held* at a value, as a shape may be, and
then has no coefficients. Where a parameter is best at infinity, a large number is kept as its *stand-in*.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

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
from ..conditioning import Basis, full_rank_basis
from ..curves import linear_predictor
from ..design import Design, NamedMatrix, Predictors
from ..fixed_terms import FixedTerms
from ..parameter_names import constant_name
from ..response import Response
from ..sample import ChosenRows, Sample
from ..scales import with_logs
from ..simulation import Simulator
from .problem import RebuiltProblem, RegressionProblem, ResponseProblem, fit_rows
from .standardised import FIRST_PREDICTOR, LAST_PREDICTOR, Standardised, has_scale_and_shape


def by_rows(problem: Any) -> Any:
    """Return a copy of a problem, a dataclass with a `sample`, whose units are the rows and not clusters of them."""
    n_rows = len(problem.sample.data)
    no_columns = np.empty((n_rows, 0))
    return replace(problem, sample=Sample(no_columns, pd.RangeIndex(n_rows)))


def by_row_weights(problem: Any, rows: ChosenRows) -> Decoded:
    """Return the problem of refitting to chosen rows. They are independent, so a choice is just a weight on each."""
    n_rows = len(problem.sample.data)

    def count_rows(batch: Array) -> Array:
        """Return resamples x rows: how many times each row is chosen."""
        counts = np.empty((len(batch), n_rows))
        for place, resample in enumerate(batch):
            chosen, _ = rows(resample)
            counts[place] = np.bincount(chosen, minlength=n_rows)
        return counts

    return Decoded(by_rows(problem), count_rows, n_rows)


class RegressionModel(Model):
    """A regression that has been fitted by maximum likelihood. Its parameters come predictor by predictor."""

    problem: RegressionProblem
    family: Family
    design: Design
    bases: list[Basis]
    """For each predictor, the basis that makes the columns of its design orthogonal."""

    def __init__(self, family: Family, label: str, design: Design, title: str | None = None) -> None:
        self.family = family
        self.design = design
        self.covariates = design.covariates
        self.table = None if design.table is None else (design.table, design.predictors.rows)
        sample = design.sample()
        response = design.response
        with one_blas_thread():
            columns = _independent_columns(family, design.predictors)
            self.bases = columns.bases
            names = columns.param_names
            if len(response.values) <= len(names):
                raise ValueError(
                    f"{len(response.values)} rows are too few for a model with {len(names)} parameters. Use fewer "
                    "terms, or more rows."
                )
            response.check(family)
            data = Standardised.of(family, response, self.bases, design.predictors)
            self.problem = fit_rows(data, sample, response)
            self.kind = trace(family).value.key  # Likelihoods can be compared if their formulas are the same.
            if not has_scale_and_shape(family):  # A density of extremes is 0 or infinite in the limit.
                stand_ins = self.problem.find_stand_ins()
                self.problem = replace(self.problem, stand_ins=stand_ins)
                self.components = stand_ins.components
            estimate = self.problem.estimate
            ones = np.ones((1, len(sample.units)))
            (without_constant,) = self.problem.logliks(ones, estimate[None])
            loglik = without_constant + response.constant(family)
        if title is None:
            name_and_link = ", ".join(word for word in (family.name, family.link) if word is not None)
            title = f"Regression ({name_and_link})"
        super().__init__(f"{title}: {label}", sample, pd.Series(estimate, names, copy=True), loglik)

    def predictors(
        self, params: Array, new: Predictors | None = None, rows: Indices | slice = slice(None)
    ) -> list[Array]:
        """Return each linear predictor as rows of parameters x these `rows` of the `new` data, or else of our own."""
        if new is None:
            new = self.design.predictors
        data = self.problem.data
        coefficients = with_logs(self.problem.finite_points(params), data.logged)
        predictors = []
        for role, (x, _) in enumerate(new.matrices):
            kept_x = x[rows][:, self.bases[role].kept]
            predictors.append(linear_predictor(coefficients[:, data.sums.roles == role], kept_x))
        predictors[FIRST_PREDICTOR] = predictors[FIRST_PREDICTOR] + new.offset[rows]
        if self.family.held is not None:
            predictors[LAST_PREDICTOR] += self.family.held
        return predictors

    def means(self, new: Predictors) -> Callable[..., Array]:
        """Return the function from rows of parameters to the expected responses, of all the new rows or some."""

        def expected(params: Array, rows: Indices | slice = slice(None)) -> Array:
            return having(self.family, HasMean).mean(*self.predictors(params, new, rows))

        return expected

    def observations_at(self, params: Array, new: Predictors, response: Response, uniforms: Array) -> Array:
        """Simulate rows of parameters x new rows, which have the weights of `response`."""
        simulate = response.simulation(self.family)
        return simulate(uniforms, *self.predictors(params, new))

    @property
    def bounds(self) -> Array:
        """The bounds, as (lower, upper) x parameters. Only a constant predictor's bound is one on a parameter."""
        lower, upper = super().bounds
        lower[self.problem.data.logged] = 0  # Such a parameter is the exponential of its predictor.
        for name, least in self.family.lower.items():
            lower[self.params.index == name] = least
        return np.array([lower, upper])

    def fixed_terms(self) -> FixedTerms:
        return self.design.fixed_terms()

    def with_columns(self, x: Array, names: list[str]) -> Model:
        """Fit the same model with these columns for the design of its first predictor."""
        return RegressionModel(self.family, self.design.response.name, self.design.with_columns(x, names))

    def rows_problem(self, rows: ChosenRows) -> Problem:
        return by_row_weights(self.problem, rows)

    def data_problem(self, data: Function) -> Problem:
        """Return the problem of refitting our responses to the covariates that `data` gives for each resample."""
        self.design.recode(self.sample.data.head(1))  # It raises now, if the formulas cannot be applied to a table.

        def build(resample: Array) -> Standardised:
            predictors = self.design.recode(data(resample))
            return Standardised.of(self.family, self.design.response, self.bases, predictors)

        return RebuiltProblem(self.problem, build)

    def response_problem(self) -> Problem:
        problem = self.problem
        return ResponseProblem(problem.data, self.sample, problem.estimate, problem.multistart, problem.stand_ins)

    def read_responses(self, table: Array) -> Array:
        return self.design.response.replacements(table, self.family)

    def simulator(self, params: Array) -> Simulator:
        """Return what turns a uniform number for each row into a response, at these parameters."""
        simulate = self.design.response.simulation(self.family)
        predictors = self.predictors(np.atleast_2d(params))
        return Simulator(self.n_obs, lambda uniforms: simulate(uniforms, *predictors))

    def scorer(self) -> Scorer:
        """Return the ways to score rows: by their means, and by their log-likelihoods, where the family has each."""
        response = self.design.response

        def losses(params: Array, rows: Indices) -> Array:
            """Return the negative log-likelihood of some rows, which is NaN where a predictor is not finite."""
            predictors = np.vstack(self.predictors(params, rows=rows))
            terms = evaluate_rows([self.problem.data.objective.value], response.values[rows], predictors)
            return np.where(np.isfinite(predictors).all(axis=0), terms, np.nan)

        means = self.means(self.design.predictors) if isinstance(self.family, HasMean) else None
        # An exponential family's formula leaves out a constant, and `losses` ignores weights.
        has_whole_loglik = (response.weights == 1).all() and exponential(self.family) is None
        return Scorer(response.values, means, losses if has_whole_loglik else None)

    def observations(self) -> list[Any]:
        return [self.design.response.values, self.design.response.weights]

    def contents(self) -> list[Any]:
        """List the arrays that change if the data does, and the value of any predictor that is held."""
        predictors = self.design.predictors
        y = self.design.response.values
        weights = self.design.response.weights
        designs = [x for x, _ in predictors.matrices]
        prior = weights if (weights != 1).any() else None
        held = None if self.family.held is None else [self.family.held]
        return [y, *designs, predictors.offset, self.sample.clusters, prior, held]


class _IndependentColumns(NamedTuple):
    """The columns of a regression's designs that get a parameter."""

    bases: list[Basis]
    """An orthogonal basis for each predictor's design."""
    param_names: list[str]


def _independent_columns(family: Family, predictors: Predictors) -> _IndependentColumns:
    """Return an orthogonal basis for each predictor's design, and the names of all the parameters."""
    matrices = predictors.matrices
    if family.held is not None:  # The last predictor then has no columns.
        n_rows = len(predictors.offset)
        no_columns = np.empty((n_rows, 0))
        matrices[LAST_PREDICTOR] = NamedMatrix(no_columns, names=[])
    bases = []
    names = []
    for role, (x, column_names) in enumerate(matrices):
        basis, kept_names = full_rank_basis(x, column_names)
        bases.append(basis)
        names += _coefficient_names(family, role, kept_names)
    return _IndependentColumns(bases, names)


def _coefficient_names(family: Family, role: int, column_names: list[str]) -> list[str]:
    """Name the coefficients of the predictor with this number, such as `scale`, or `log_scale_x` if it varies."""
    if role == FIRST_PREDICTOR and not family.scale_first:
        return [family.prefix + column for column in column_names]
    predictor = family.parameters[role]
    if column_names == [INTERCEPT]:
        return [constant_name(predictor)]
    return [f"{predictor}_{column}" for column in column_names]
