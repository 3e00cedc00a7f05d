"""`gev`: a GEV regression on evd's density."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fingerprint_rs.api.extremes import ExtremesFit
from fingerprint_rs.core.arrays import Array, Function
from fingerprint_rs.engine.protocol import Problem
from fingerprint_rs.families.gev import GEV, LEAST_SHAPE
from fingerprint_rs.models.design import Design, Predictors, rows_design
from fingerprint_rs.models.likelihood.function import UserLikelihood
from fingerprint_rs.models.likelihood.model import LikelihoodModel
from fingerprint_rs.models.regression.extremes import GEVModel, read_shape
from fingerprint_rs.models.sample import ChosenRows

from ._calls import Remarking
from ._session import helper


def gev(formula: str, data: Any, scale: str = "~1", shape: str | float = "~1", clusters: Any = None) -> ExtremesFit:
    """`fingerprint_rs.gev` with evd's `dgev` as the objective.

    Parameters
    ----------
    formula, data, scale, shape, clusters
        As in `fingerprint_rs.gev`.

    Returns
    -------
    ExtremesFit
        The fitted model, whose refits call R.
    """
    helper("require_package")("evd")
    text, held = read_shape(shape)
    return ExtremesFit(_EvdModel(*rows_design(GEV(), [formula, scale, text], data, clusters), held))


class _Density:
    """A data set is a matrix of the response and the designs."""

    def __init__(self, given: Design, kept: list[list[int]], plain_scale: bool, held: float | None) -> None:
        self.given, self.kept, self.plain_scale, self.held = given, kept, plain_scale, held or 0.0
        self.table = self.stack(given.response.values, given.predictors)

    def stack(self, y: Array, new: Predictors) -> Array:
        designs = (design[:, kept] for (design, _), kept in zip(new.matrices, self.kept, strict=True))
        return np.column_stack([y - new.offset, *designs])

    def bind(self, table: Array) -> tuple[Function, None]:
        roles = np.repeat(np.arange(3), list(map(len, self.kept)))
        return Remarking(helper("gev_rows")(table, roles, self.plain_scale, self.held)), None

    @cached_property
    def rows(self) -> Function:
        return self.bind(self.table)[0]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "rows"}

    def weighted(self, weights: Array) -> tuple[Function, None]:
        drawn = np.flatnonzero(weights)  # A row that was not drawn may be outside the support.
        return lambda theta: weights[drawn] @ self.rows(theta)[drawn], None

    def with_response(self, y: Array) -> Array:
        return self.stack(y, self.given.predictors)

    def with_rows(self, rows: ChosenRows, resample: Array) -> Array:
        return self.table[rows(resample)[0]]

    def with_data(self, data: Callable[[Array], Any], resample: Array) -> Array:
        return self.stack(self.given.response.values, self.given.recode(data(resample)))


class _EvdModel(GEVModel):
    """Our own fit is only the start."""

    def __init__(self, label: str, given: Design, shape: float | None) -> None:
        super().__init__(f"{label} (through evd)", given, shape)
        kept, plain_scale = [each.kept for each in self.bases], bool(self.problem.data.logged.any())
        self._density = density = _Density(given, kept, plain_scale, shape)
        sample = replace(self.sample, data=density.table, cluster_column=None)
        source = UserLikelihood(sample, density.bind, additive=True, weighted=density.weighted)
        bounds = np.array([np.where(self.params.index == "shape", LEAST_SHAPE, -np.inf), self.params * 0 + np.inf])
        self._in_r = LikelihoodModel(self.title, source, self.params.clip(*bounds), bounds, one_mode=True)
        self.params, self.loglik, self.estimate = self._in_r.params, self._in_r.loglik, self._in_r.estimate

    def case_problem(self) -> Problem:
        return self._in_r.case_problem()

    def rows_problem(self, rows: ChosenRows) -> Problem:
        return self._in_r.data_problem(partial(self._density.with_rows, rows))

    def data_problem(self, data: Callable[[Array], Any]) -> Problem:
        return self._in_r.data_problem(partial(self._density.with_data, data))

    def response_problem(self) -> Problem:
        return self._in_r.data_problem(self._density.with_response)
