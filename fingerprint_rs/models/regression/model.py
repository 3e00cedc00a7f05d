"""`gev`, and the fitted model that it returns."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array, Indices, dense
from ...core.checks import warn
from ...core.text import Summary
from ...core.threads import one_blas_thread
from ...engine.protocol import Problem
from ...formula.frame import INTERCEPT
from ..base import Model, Unsuited
from ..capabilities import Decomposition, Scorer, Simulator
from ..conditioning import Basis, block_diagonal, full_rank_basis, least_squares
from ..curves import Curve
from . import problem, variants
from .density import RowDerivatives, gumbel_residuals, mean, quantile
from .design import GEVDesign, Matrices, from_formulas

_PREFIXES = ("loc", "log_scale", "shape")
# Below this shape, the maximum-likelihood estimate is not asymptotically normal (Smith 1985).
_IRREGULAR_SHAPE = -0.5


def gev(formula: str, data: Any, scale: str = "~1", shape: str = "~1", clusters: Any = None) -> "GEVModel":
    """Fit a generalised extreme-value distribution by maximum likelihood. A positive shape is a heavy tail.

    Parameters
    ----------
    formula
        The response and the location's predictors, such as `"wind ~ day"` or `"wind ~ 1"`.
    data
        A data frame. Rows with a missing value in a column that is used are dropped.
    scale, shape
        One-sided formulas for the logarithm of the scale, and for the shape.
    clusters
        A column's name, or a label for each row. The case bootstrap then draws whole clusters, such as years.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> fr.gev("wind ~ day", fr.datasets.simulated_wind()).params.index.tolist()
    ['loc_(Intercept)', 'loc_day', 'scale', 'shape']
    """
    return GEVModel(from_formulas(formula, data, scale, shape, clusters))


class GEVModel(Model):
    """A fitted GEV regression."""

    def __init__(self, given: GEVDesign) -> None:
        self._given, self._table, matrices = given, given.table, given.matrices
        self._covariates = given.covariates
        with one_blas_thread():
            self._bases, named = zip(*map(full_rank_basis, matrices.designs, matrices.names), strict=True)
            design = _scaled(given, self._bases, plain_scale=named[1] == [INTERCEPT])
            self._problem, objective = problem.fit(design, given.sample)
        names = [[f"{prefix}_{name}" for name in each] for prefix, each in zip(_PREFIXES, named, strict=True)]
        names[1:] = [[plain] if named[i] == [INTERCEPT] else names[i] for i, plain in [(1, "scale"), (2, "shape")]]
        params = pd.Series(self._problem.estimate, [name for each in names for name in each], copy=True)
        loglik = -objective - len(design.y) * np.log(design.unit)
        super().__init__(f"GEV model: {given.label}", given.sample, params, loglik)
        if (least := design.predictors(self._problem.optimum)[2].min()) < _IRREGULAR_SHAPE:
            warn(
                f"The shape is {least:.3f}. Below -0.5 maximum likelihood is irregular, so standard errors and "
                "intervals are unreliable. The shape is kept above -1, where the likelihood becomes unbounded."
            )

    @property
    def std_errors(self) -> pd.Series:
        """From the observed information."""
        return pd.Series(np.sqrt(np.diag(self._covariance)), self.params.index)

    def return_levels(self, periods: Any, at: Any = None) -> Curve:
        """The levels that one row exceeds with probability 1 / period. Give the result to `bootstrap` as `derived`.

        `periods` count rows, so they are years for annual maxima. `at` holds the covariates' values, as a dict or a
        data frame with one or more rows.

        >>> import fingerprint_rs as fr
        >>> model = fr.gev("wind ~ day", fr.datasets.simulated_wind())
        >>> levels = model.return_levels([365, 3650], at={"day": 20000})
        >>> fr.bootstrap(model, 200, derived=levels, rng=1).confint().index[-2:].tolist()
        ['return_level_365', 'return_level_3650']
        """
        if at is None and self._given.covariates:
            name = self._given.covariates[0]
            raise ValueError(f"The distribution depends on {name}. Say where, as in at={{{name!r}: ...}}.")
        table = pd.DataFrame(index=[0]) if at is None else Curve.table(at)
        matrices = self._recode(table)
        return self._levels(periods, table[list(dict.fromkeys(self._given.covariates))], matrices)

    def _levels(self, periods: Any, table: pd.DataFrame, matrices: Matrices) -> Curve:
        periods = np.atleast_1d(np.asarray(periods, dtype=np.float64))
        if periods.ndim != 1 or not len(periods) or not (np.isfinite(periods) & (periods > 1)).all():
            raise ValueError("periods must be one or more finite numbers above 1.")
        points = table.merge(pd.DataFrame({"period": periods}), how="cross", suffixes=("_covariate", ""))
        places = [",".join(f"{name}={value}" for name, value in row.items()) for row in table.to_dict("records")]
        suffixes = [f"|{place}" for place in places] if len(table) > 1 else [""]
        points.index = pd.Index([f"return_level_{period:.12g}{suffix}" for suffix in suffixes for period in periods])
        gumbel = -np.log(-np.log1p(-1 / periods))
        return Curve(points, partial(_return_levels, self._distributions(matrices), gumbel), self.params)

    def summary(self) -> Summary:
        """The fit, as text."""
        table = pd.DataFrame({"estimate": self.params, "std_error": self.std_errors})
        return self._summarise(table, f"-2 log-likelihood {-2 * self.loglik:.3f}")

    def _recode(self, table: pd.DataFrame) -> Matrices:
        if self._given.recode is None:
            raise Unsuited("it was given as matrices, with no formula to apply to other data")
        return self._given.recode(table)

    def _distributions(self, matrices: Matrices) -> problem.Distributions:
        designs = [design[:, basis.kept] for design, basis in zip(matrices.designs, self._bases, strict=True)]
        return problem.Distributions(designs, matrices.offset, self._problem.design.plain_scale)

    def _fitted(self, params: Array) -> list[Array]:
        """Each row's location, scale and shape."""
        return [part[0] for part in self._distributions(self._given.matrices)(params[None])]

    def _case_problem(self) -> Problem:
        return self._problem

    def _series_problem(self) -> Problem:
        return self._case_problem()

    def _rows_problem(self, rows: Callable[[Array], tuple[Indices, Indices]]) -> Problem:
        return variants.on_rows(self._problem, rows)

    def _data_problem(self, data: Callable[[Array], Any]) -> Problem:
        self._recode(self._sample.data.head(1))
        return variants.RebuiltProblem(
            self._problem, partial(_rescaled, self._given, self._bases, self._problem.design, data)
        )

    def _response_problem(self) -> Problem:
        return variants.ResponseProblem(
            self._problem, self._given.response - self._problem.design.y * self._problem.design.unit
        )

    def _simulator(self, params: Array) -> Simulator:
        return Simulator(self.n_obs, partial(_respond, *self._fitted(params)))

    def _decomposition(self) -> Decomposition:
        fitted, zeros = self._fitted(self.params.to_numpy()), np.zeros(self.n_obs)
        residuals = gumbel_residuals(self._given.response, *fitted)
        return Decomposition(zeros, zeros + 1, residuals, [], [], partial(_from_gumbel, *fitted))

    def _scorer(self) -> Scorer:
        distributions, y = self._distributions(self._given.matrices), self._given.response
        return Scorer(y, partial(_means, distributions), partial(_negative_logliks, distributions, y))

    def _observations(self) -> list[Any]:
        return [self._given.response]

    def _contents(self) -> list[Any]:
        matrices = self._given.matrices
        return [self._given.response, *matrices.designs, matrices.offset, self._sample.clusters]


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


def _return_levels(distributions: problem.Distributions, gumbel: Array, params: Array) -> Array:
    """Rows of parameters to rows of levels, with the periods running fastest."""
    return quantile(gumbel, *(part[:, :, None] for part in distributions(params))).reshape(len(params), -1)


def _from_gumbel(location: Array, scale: Array, shape: Array, gumbel: Array) -> Array:
    return quantile(gumbel, location, scale, shape)


def _respond(location: Array, scale: Array, shape: Array, uniforms: Array) -> Array:
    return quantile(-np.log(-np.log(uniforms)), location, scale, shape)


def _means(distributions: problem.Distributions, params: Array, rows: Indices) -> Array:
    return mean(*distributions(params[None], rows))[0]


def _negative_logliks(distributions: problem.Distributions, y: Array, params: Array, rows: Indices) -> Array:
    location, scale, shape = (part[0] for part in distributions(params[None], rows))
    values = RowDerivatives(y[rows], location, np.log(scale), shape)(0, 0, 0)
    return np.where(shape * (y[rows] - location) <= -scale, np.inf, values)
