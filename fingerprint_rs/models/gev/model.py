"""`gev`, and the fitted model that it returns."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Array, dense
from ...checks import warn
from ...engine.protocol import Problem
from ...engine.workers import one_blas_thread
from ...inference.curves import Curve
from ...text import Summary
from ..base import Model, Simulator
from ..conditioning import block_diagonal, full_rank_basis, least_squares
from ..formula.frame import INTERCEPT, Coding, ModelFrame, as_frame, complete_rows, used_columns
from ..formula.syntax import Expression, Name, column_names, deparse
from ..formula.terms import Terms, read_formula
from ..sample import Sample, cluster_labels, labelled_rows
from . import problem
from .density import quantile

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
    with one_blas_thread():
        return GEVModel(formula, as_frame(data), scale, shape, clusters)


def _read(formula: str, scale: str, shape: str) -> tuple[Expression, list[Terms]]:
    parsed = [read_formula(text) for text in (formula, scale, shape)]
    if parsed[0].response is None:
        raise ValueError(f"The formula {formula!r} has no response. Write it as 'y ~ x', or 'y ~ 1'.")
    for name, each in zip(("location", "scale", "shape"), parsed, strict=True):
        if each.random:
            raise ValueError("gev has no random effects. To resample whole groups, give clusters='column'.")
        if name != "location" and (each.response is not None or each.fixed.offsets):
            raise ValueError(f"The formula for the {name} must be one-sided and have no offset, as in '~ x'.")
        if not (each.fixed.intercept or each.fixed.terms):
            raise ValueError(f"The formula for the {name} has no terms. Use '~ 1' for a constant.")
    return parsed[0].response, [each.fixed for each in parsed]


class GEVModel(Model):
    """A fitted GEV regression."""

    def __init__(self, formula: str, data: pd.DataFrame, scale: str, shape: str, clusters: Any) -> None:
        response, self._terms = _read(formula, scale, shape)
        self._coding = Coding()
        self._variables = [variable for terms in self._terms for variable in terms.variables]
        labels = cluster_labels(data, clusters)
        data = used_columns(data, [response, *self._variables])
        rows = complete_rows(data, [response, *self._variables]) & labelled_rows(data, labels)
        frame = ModelFrame(data, rows, self._coding)
        y = frame.numeric(response, "response") - frame.offset(self._terms[0])
        sample = Sample.of(data, rows, labels)

        bases, named = zip(*(full_rank_basis(*frame.matrix(terms)) for terms in self._terms), strict=True)
        self._kept = [basis.kept for basis in bases]
        roles = np.repeat(np.arange(3), [len(each) for each in named])
        if len(y) <= len(roles):
            raise ValueError(f"{len(y)} rows are too few for a GEV model with {len(roles)} parameters.")
        coefficients, residuals = least_squares(bases[0].columns, y)
        if np.ptp(residuals) <= 1e-14 * np.abs(y).max():
            raise ValueError(f"The response {deparse(response)} is constant, or fitted exactly by the location.")
        unit = float(np.mean(np.abs(residuals)))
        if np.abs(least_squares(bases[1].columns, np.ones(len(y)))[1]).max() > 1e-8:
            raise ValueError("The formula for the scale needs an intercept, or the fit would depend on the units.")
        origin = [coefficients, bases[1].columns.mean(axis=0) * np.log(unit), np.zeros(len(named[2]))]
        design = problem.Design(
            columns=dense(np.vstack([basis.columns.T for basis in bases])),
            roles=roles.astype(np.intp),
            y=residuals / unit,
            origin=np.concatenate([basis.to_original @ part for basis, part in zip(bases, origin, strict=True)]),
            basis=block_diagonal([bases[0].to_original * unit, bases[1].to_original, bases[2].to_original]),
            plain_scale=named[1] == [INTERCEPT],
        )
        self._problem, objective = problem.fit(design, sample)

        names = [[f"{prefix}_{name}" for name in each] for prefix, each in zip(_PREFIXES, named, strict=True)]
        names[1:] = [[plain] if named[i] == [INTERCEPT] else names[i] for i, plain in [(1, "scale"), (2, "shape")]]
        extras = [f", {name} {text.strip()}" for name, text in [("log scale", scale), ("shape", shape)]]
        title = f"GEV model: {formula.strip()}" + "".join(
            e for e, t in zip(extras, self._terms[1:], strict=True) if t.terms
        )
        params = pd.Series(self._problem.estimate, [name for each in names for name in each], copy=True)
        super().__init__(title, sample, params, -objective - len(y) * np.log(unit))
        if (least := design.predictors(self._problem.optimum)[2].min()) < _IRREGULAR_SHAPE:
            warn(
                f"The shape is {least:.3f}. Below -0.5 maximum likelihood is irregular, so standard errors and "
                "intervals are unreliable. The shape is kept above -1, where the likelihood becomes unbounded."
            )

    @property
    def std_errors(self) -> pd.Series:
        """From the observed information."""
        design = self._problem.design
        variances = np.sum(design.basis @ np.linalg.inv(self._problem.curvature) * design.basis, axis=1)
        slopes = np.where((design.roles == 1) & design.plain_scale, self._problem.estimate, 1)
        return pd.Series(np.sqrt(variances) * slopes, self.params.index)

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
        periods = np.atleast_1d(np.asarray(periods, dtype=np.float64))
        if periods.ndim != 1 or not len(periods) or not (np.isfinite(periods) & (periods > 1)).all():
            raise ValueError("periods must be one or more finite numbers above 1.")
        table, designs, offset = self._designs(at)
        points = table.merge(pd.DataFrame({"period": periods}), how="cross", suffixes=("_covariate", ""))
        places = [",".join(f"{name}={value}" for name, value in row.items()) for row in table.to_dict("records")]
        suffixes = [f"|{place}" for place in places] if len(table) > 1 else [""]
        points.index = pd.Index([f"return_level_{period:.12g}{suffix}" for suffix in suffixes for period in periods])
        gumbel = -np.log(-np.log1p(-1 / periods))
        return Curve(points, partial(_return_levels, self._problem.design, designs, offset, gumbel), self.params)

    def _designs(self, at: Any) -> tuple[pd.DataFrame, list[Array], Array]:
        """The covariates' values as a table, the three design matrices there, and the location's offset."""
        needed = [name for variable in self._variables for name in column_names(variable) if name != "pi"]
        if at is None and needed:
            raise ValueError(f"The distribution depends on {needed[0]}. Say where, as in at={{{needed[0]!r}: ...}}.")
        if isinstance(at, Mapping) and not any(np.ndim(value) for value in at.values()):
            at = pd.DataFrame([at])
        table = pd.DataFrame(index=[0]) if at is None else as_frame(at)
        table = used_columns(table, [Name(name) for name in needed])
        frame = ModelFrame(table, np.ones(len(table), dtype=bool), self._coding)
        designs = [frame.matrix(terms)[0][:, kept] for terms, kept in zip(self._terms, self._kept, strict=True)]
        return table, designs, frame.offset(self._terms[0])

    def summary(self) -> Summary:
        """The fit, as text."""
        table = pd.DataFrame({"estimate": self.params, "std_error": self.std_errors})
        return self._summarise(table, f"-2 log-likelihood {-2 * self.loglik:.3f}")

    def _case_problem(self) -> Problem:
        return self._problem

    def _simulator(self) -> Simulator:
        responses = problem.ResponseProblem(self._problem)
        return Simulator(self.n_obs, responses.respond, responses)


def _return_levels(design: problem.Design, designs: list[Array], offset: Array, gumbel: Array, params: Array) -> Array:
    """Rows of parameters to rows of levels, with the periods running fastest."""
    linear = design.linear(params)
    location, log_scale, shape = (
        Curve.combine(linear[:, design.roles == role], matrix)[:, :, None] for role, matrix in enumerate(designs)
    )
    return quantile(gumbel, location + offset[:, None], np.exp(log_scale), shape).reshape(len(params), -1)
