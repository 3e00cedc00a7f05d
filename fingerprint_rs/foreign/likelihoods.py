"""What a bridge needs to fit a log-likelihood that the other language computes: a user's own, or a GEV regression's.

A log-likelihood is *bound* to a data set when it has been made a function of the parameters, theta, alone. So each data
set crosses to the other language once, however often it is evaluated. The generalised extreme value (GEV) distribution
has three predictors: its location, its scale and its shape.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..api.extremes import ExtremesFit
from ..api.fits import LikelihoodFit
from ..core import Array, Function, Indices
from ..engine.protocol import Problem
from ..families.gev import GEV, LEAST_SHAPE
from ..models.design import Design, Predictors
from ..models.design_builders import rows_design
from ..models.likelihood.function import UserLikelihood
from ..models.likelihood.model import LikelihoodModel, fit_function, read_start
from ..models.regression.extremes import GEVModel, read_shape
from ..models.sample import ChosenRows

__all__ = ["ExtremesFit", "GEVForm", "LikelihoodFit", "LikelihoodModel", "fit_function", "fit_gev", "read_start"]


class GEVForm(NamedTuple):
    """How a GEV regression's parameters make its three predictors."""

    roles: Indices
    """The predictor to which each parameter belongs: 0 for the location, 1 for the scale and 2 for the shape."""
    is_scale_plain: bool
    """Whether the scale's predictor is the scale itself, and not its logarithm."""
    held_shape: float | None
    """The value at which the shape is held, or None if the shape is estimated."""


GEVBinder = Callable[[Array, GEVForm], Function]
"""A function that binds the rows' log-densities to a *table*: the response, and then a column for each parameter."""


def fit_gev(
    bind: GEVBinder, package: str, formula: str, data: Any, *, scale: str, shape: str | float, clusters: Any
) -> ExtremesFit:
    """Fit `fingerprint_rs.gev`'s model with the density that `bind` gives, which is that of the foreign `package`."""
    shape_argument = read_shape(shape)
    labelled = rows_design(GEV(), [formula, scale, shape_argument.formula], data, clusters)
    label = f"{labelled.label} (through {package})"
    return ExtremesFit(_ForeignGEVModel(bind, label, labelled.design, shape_argument.held))


class _Tables:
    """The maker of any data set's table for one GEV regression, which also binds the foreign density to a table.

    `kept_columns` has, for each predictor, the columns of its matrix that have a parameter. Our likelihood models
    take a function in a pair with its gradient. No foreign gradient is known, so the second of each pair is None.
    """

    def __init__(self, bind: GEVBinder, design: Design, kept_columns: list[list[int]], form: GEVForm) -> None:
        self._bind = bind
        self._design = design
        self._kept_columns = kept_columns
        self._form = form
        self.original = self._table(design.response.values, design.predictors)

    def _table(self, y: Array, predictors: Predictors) -> Array:
        """Put the response, less any offset, beside the kept columns of each predictor."""
        columns = [y - predictors.offset]
        for predictor, kept in zip(predictors.matrices, self._kept_columns, strict=True):
            columns.append(predictor.matrix[:, kept])
        return np.column_stack(columns)

    def with_response(self, y: Array) -> Array:
        """Make the table of the original rows with a new response."""
        return self._table(y, self._design.predictors)

    def with_rows(self, choose_rows: ChosenRows, resample: Array) -> Array:
        """Make the table of the rows that a resample chooses."""
        rows, _copies = choose_rows(resample)
        return self.original[rows]

    def with_data(self, make_data: Callable[[Array], Any], resample: Array) -> Array:
        """Make the table of the original response with the covariates of a resample's own data."""
        predictors = self._design.recode(make_data(resample))
        return self._table(self._design.response.values, predictors)

    def bind(self, table: Array) -> tuple[Function, None]:
        """Bind the rows' log-densities to a table."""
        return self._bind(table, self._form), None

    def bind_weights(self, weights: Array) -> tuple[Function, None]:
        """Bind the log-likelihood to weights over the original rows, so that no new table has to cross."""
        drawn = np.flatnonzero(weights)  # A row that was not drawn may be outside the support.

        def loglik(theta: Array) -> Array:
            return weights[drawn] @ self._original_densities(theta)[drawn]

        return loglik, None

    @cached_property
    def _original_densities(self) -> Function:
        """The rows' log-densities for the original table. Each process binds its own."""
        return self._bind(self.original, self._form)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle all but the bound densities, which belong to this process."""
        return {name: value for name, value in vars(self).items() if name != "_original_densities"}


class _ForeignGEVModel(GEVModel):
    """A GEV regression whose estimate and refits maximise a foreign density. Our own fit is only where that starts."""

    def __init__(self, bind: GEVBinder, label: str, design: Design, held_shape: float | None) -> None:
        super().__init__(label, design, held_shape)
        kept_columns = [basis.kept for basis in self.bases]
        n_in_each_predictor = [len(kept) for kept in kept_columns]
        form = GEVForm(
            roles=np.repeat(np.arange(len(kept_columns)), n_in_each_predictor),
            # We search the logarithm of a constant scale, but report the scale itself.
            is_scale_plain=bool(self.problem.data.logged.any()),
            held_shape=held_shape,
        )
        self._tables = _Tables(bind, design, kept_columns, form)
        sample = replace(self.sample, data=self._tables.original, cluster_column=None)
        likelihood = UserLikelihood(sample, self._tables.bind, additive=True, weighted=self._tables.bind_weights)

        is_constant_shape = self.params.index == "shape"  # No other parameter has a bound.
        lower = np.where(is_constant_shape, LEAST_SHAPE, -np.inf)
        upper = np.full(len(lower), np.inf)
        start = self.params.clip(lower, upper)
        bounds = np.array([lower, upper])
        self._foreign = LikelihoodModel(self.title, likelihood, start, bounds, one_mode=True)
        self.params = self._foreign.params
        self.loglik = self._foreign.loglik
        self.estimate = self._foreign.estimate

    def case_problem(self) -> Problem:
        """Give the problem of refitting the foreign density to weights over the units."""
        return self._foreign.case_problem()

    def rows_problem(self, rows: ChosenRows) -> Problem:
        """Give the problem of refitting the foreign density to the rows that `rows` chooses for each resample."""
        return self._foreign.data_problem(partial(self._tables.with_rows, rows))

    def data_problem(self, data: Callable[[Array], Any]) -> Problem:
        """Give the problem of refitting the foreign density to the covariates that `data` makes for each resample."""
        return self._foreign.data_problem(partial(self._tables.with_data, data))

    def response_problem(self) -> Problem:
        """Give the problem of refitting the foreign density to new responses."""
        return self._foreign.data_problem(self._tables.with_response)
