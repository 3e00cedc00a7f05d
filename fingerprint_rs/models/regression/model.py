"""`gev`, and the fitted model that it returns."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array, Indices, dense
from ...core.checks import warn
from ...core.threads import one_blas_thread
from ...engine.protocol import Problem
from ...formula.frame import INTERCEPT
from ..base import Model
from ..capabilities import Scorer, Unsuited
from ..conditioning import Basis, block_diagonal, full_rank_basis, least_squares
from ..curves import Curve
from ..responses import Decomposition, Simulator
from ..sample import ChosenRows
from . import problem, variants
from .density import RowDerivatives, gumbel_residuals, mean, quantile
from .design import GEVDesign, Matrices
from .problem import CaseProblem, Distributions

_PREFIXES = ("loc", "log_scale", "shape")
# Below this shape, the maximum-likelihood estimate is not asymptotically normal (Smith 1985).
_IRREGULAR_SHAPE = -0.5


class GEVModel(Model):
    problem: CaseProblem

    def __init__(self, given: GEVDesign) -> None:
        self.given, self.table, matrices = given, given.table, given.matrices
        self.covariates = given.covariates
        with one_blas_thread():
            self.bases, named = zip(*map(full_rank_basis, matrices.designs, matrices.names), strict=True)
            design = _scaled(given, self.bases, plain_scale=named[1] == [INTERCEPT])
            self.problem, objective = problem.fit(design, given.sample)
        names = [[f"{prefix}_{name}" for name in each] for prefix, each in zip(_PREFIXES, named, strict=True)]
        names[1:] = [[plain] if named[i] == [INTERCEPT] else names[i] for i, plain in [(1, "scale"), (2, "shape")]]
        params = pd.Series(self.problem.estimate, [name for each in names for name in each], copy=True)
        loglik = -objective - len(design.y) * np.log(design.unit)
        super().__init__(f"GEV model: {given.label}", given.sample, params, loglik)
        if (least := design.predictors(self.problem.optimum)[2].min()) < _IRREGULAR_SHAPE:
            warn(
                f"The shape is {least:.3f}. Below -0.5 maximum likelihood is irregular, so standard errors and "
                "intervals are unreliable. The shape is kept above -1, where the likelihood becomes unbounded."
            )

    def levels(self, periods: Any, table: pd.DataFrame, matrices: Matrices) -> Curve:
        periods = np.atleast_1d(np.asarray(periods, dtype=np.float64))
        if periods.ndim != 1 or not len(periods) or not (np.isfinite(periods) & (periods > 1)).all():
            raise ValueError("periods must be one or more finite numbers above 1.")
        points = table.merge(pd.DataFrame({"period": periods}), how="cross", suffixes=("_covariate", ""))
        places = [",".join(f"{name}={value}" for name, value in row.items()) for row in table.to_dict("records")]
        suffixes = [f"|{place}" for place in places] if len(table) > 1 else [""]
        points.index = pd.Index([f"return_level_{period:.12g}{suffix}" for suffix in suffixes for period in periods])
        gumbel = -np.log(-np.log1p(-1 / periods))
        return Curve(points, partial(_return_levels, self._distributions(matrices), gumbel), self.params)

    def recode(self, table: pd.DataFrame) -> Matrices:
        if self.given.recode is None:
            raise Unsuited("it was given as matrices, with no formula to apply to other data")
        return self.given.recode(table)

    def _distributions(self, matrices: Matrices) -> Distributions:
        designs = [design[:, basis.kept] for design, basis in zip(matrices.designs, self.bases, strict=True)]
        return Distributions(designs, matrices.offset, self.problem.design.plain_scale)

    def _fitted(self, params: Array) -> list[Array]:
        """Each row's location, scale and shape."""
        return [part[0] for part in self._distributions(self.given.matrices)(params[None])]

    def rows_problem(self, rows: ChosenRows) -> Problem:
        return variants.on_rows(self.problem, rows)

    def data_problem(self, data: Callable[[Array], Any]) -> Problem:
        self.recode(self.sample.data.head(1))
        return variants.RebuiltProblem(
            self.problem, partial(_rescaled, self.given, self.bases, self.problem.design, data)
        )

    def response_problem(self) -> Problem:
        return variants.ResponseProblem(
            self.problem, self.given.response - self.problem.design.y * self.problem.design.unit
        )

    def simulator(self, params: Array) -> Simulator:
        return Simulator(self.n_obs, partial(_respond, *self._fitted(params)))

    def decomposition(self) -> Decomposition:
        fitted, zeros = self._fitted(self.params.to_numpy()), np.zeros(self.n_obs)
        residuals = gumbel_residuals(self.given.response, *fitted)
        return Decomposition(zeros, zeros + 1, residuals, [], [], partial(_from_gumbel, *fitted))

    def scorer(self) -> Scorer:
        distributions, y = self._distributions(self.given.matrices), self.given.response
        return Scorer(y, partial(_means, distributions), partial(_negative_logliks, distributions, y))

    def observations(self) -> list[Any]:
        return [self.given.response]

    def contents(self) -> list[Any]:
        matrices = self.given.matrices
        return [self.given.response, *matrices.designs, matrices.offset, self.sample.clusters]


def _scaled(given: GEVDesign, bases: tuple[Basis, ...], plain_scale: bool) -> problem.Design:
    y = given.response - given.matrices.offset
    columns = [basis(design) for basis, design in zip(bases, given.matrices.designs, strict=True)]
    roles = np.repeat(np.arange(3), [len(basis.kept) for basis in bases])
    if len(y) <= len(roles):
        raise ValueError(f"{len(y)} rows are too few for a GEV model with {len(roles)} parameters.")
    coefficients, residuals = least_squares(columns[0], y)
    if np.ptp(residuals) <= 1e-14 * np.abs(y).max():
        raise ValueError(f"The response {given.response_name} is constant, or fitted exactly by the location.")
    unit = float(np.mean(np.abs(residuals)))
    if np.abs(least_squares(columns[1], np.ones(len(y)))[1]).max() > 1e-8:
        raise ValueError("The formula for the scale needs an intercept, or the fit would depend on the units.")
    origin = [coefficients, columns[1].mean(axis=0) * np.log(unit), np.zeros(columns[2].shape[1])]
    return problem.Design(
        columns=dense(np.vstack([each.T for each in columns])),
        roles=roles.astype(np.intp),
        y=residuals / unit,
        unit=unit,
        origin=np.concatenate([basis.to_original @ part for basis, part in zip(bases, origin, strict=True)]),
        basis=block_diagonal([bases[0].to_original * unit, bases[1].to_original, bases[2].to_original]),
        plain_scale=plain_scale,
    )


def _rescaled(
    given: GEVDesign, bases: tuple[Basis, ...], design: problem.Design, data: Callable[[Array], Any], resample: Array
) -> problem.Design:
    """Only the covariates are read from the new data."""
    assert given.recode is not None
    matrices = given.recode(data(resample))
    columns = [basis(each) for basis, each in zip(bases, matrices.designs, strict=True)]
    origin = matrices.designs[0][:, bases[0].kept] @ design.origin[design.roles == 0] + matrices.offset
    y = (given.response - origin) / design.unit
    return replace(design, columns=dense(np.vstack([each.T for each in columns])), y=y)


def _return_levels(distributions: Distributions, gumbel: Array, params: Array) -> Array:
    """Rows of parameters to rows of levels, with the periods running fastest."""
    return quantile(gumbel, *(part[:, :, None] for part in distributions(params))).reshape(len(params), -1)


def _from_gumbel(location: Array, scale: Array, shape: Array, gumbel: Array) -> Array:
    return quantile(gumbel, location, scale, shape)


def _respond(location: Array, scale: Array, shape: Array, uniforms: Array) -> Array:
    return quantile(-np.log(-np.log(uniforms)), location, scale, shape)


def _means(distributions: Distributions, params: Array, rows: Indices) -> Array:
    return mean(*distributions(params, rows))


def _negative_logliks(distributions: Distributions, y: Array, params: Array, rows: Indices) -> Array:
    location, scale, shape = (part[0] for part in distributions(params, rows))
    values = RowDerivatives(y[rows], location, np.log(scale), shape)(0, 0, 0)
    return np.where(shape * (y[rows] - location) <= -scale, np.inf, values)[None]
