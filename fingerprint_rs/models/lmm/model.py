"""`lmer`, and the fitted model that it returns."""

from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Array, dense
from ...checks import warn
from ...engine.protocol import Problem
from ...engine.workers import one_blas_thread
from ...text import Summary
from ..base import Model, Simulator
from ..conditioning import full_rank_basis, orthogonalise
from ..formula.frame import Coding, ModelFrame, as_frame, complete_rows, used_columns
from ..formula.syntax import Name, deparse
from ..formula.terms import Formula, read_formula
from ..sample import Sample
from . import problem
from .layout import Layout
from .reduction import reduce_clusters


def lmer(formula: str, data: Any, reml: bool = True) -> "LinearMixedModel":
    """Fit a linear mixed model with one grouping factor, written as in lme4.

    Parameters
    ----------
    formula
        Such as `"y ~ x + (x | g)"`.
    data
        A data frame. Rows with a missing value in a column that the formula uses are dropped.
    reml
        Maximise the restricted likelihood, as lme4 does by default. False gives maximum likelihood.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> fr.lmer("sad ~ sad_lag + (1 | subject)", fr.datasets.simulated_sadness()).params.index.tolist()
    ['(Intercept)', 'sad_lag', 'var_(Intercept)|subject', 'sigma']
    """
    if reml not in (True, False):
        raise ValueError(f"reml must be True or False, not {reml!r}.")
    parsed = read_formula(formula)
    if parsed.response is None:
        raise ValueError(f"The formula {formula!r} has no response. Write it as 'y ~ x + (1 | group)'.")
    if not parsed.random:
        raise ValueError(f"The formula {formula!r} has no random effects. Add a term such as (1 | group).")
    groups = list(dict.fromkeys(term.group_name for term in parsed.random))
    if len(groups) > 1:
        raise ValueError(f"lmer fits one grouping factor, but the formula has {len(groups)}: {', '.join(groups)}.")
    title = f"Linear mixed model fitted by {'REML' if reml else 'ML'}: {formula.strip()}"
    with one_blas_thread():
        return LinearMixedModel(title, parsed, as_frame(data), bool(reml))


class LinearMixedModel(Model):
    """A fitted linear mixed model. With `reml=True`, `loglik` is the restricted log-likelihood.

    Attributes
    ----------
    singular
        Whether the random effects' covariance is on the boundary: a variance of 0 or a correlation of 1 or -1.
    """

    def __init__(self, title: str, formula: Formula, data: pd.DataFrame, reml: bool) -> None:
        assert formula.response is not None
        self._formula, self._coding = formula, Coding()
        data = used_columns(data, formula.variables)
        rows = complete_rows(data, formula.variables)
        frame = ModelFrame(data, rows, self._coding)
        y = frame.numeric(formula.response, "response") - frame.offset(formula.fixed)
        group = formula.random[0].group
        clusters, units = frame.groups(group)
        label = group[0].text if len(group) == 1 and isinstance(group[0], Name) else None
        sample = Sample(data[rows], units, clusters, label, len(data) - len(y))
        if len(units) == len(y):
            raise ValueError("Every cluster has one row, so random effects cannot be told from residuals.")

        design, fixed_names = frame.matrix(formula.fixed)
        fixed, fixed_names = full_rank_basis(design, fixed_names)
        self._kept = fixed.kept
        z, effect_basis, blocks, self._effect_names = _random_design(frame, formula, len(units))
        coefficients, residuals = _least_squares(fixed.columns, y)
        unit = float(np.sqrt(np.mean(residuals**2)))
        if unit <= 1e-15 * np.abs(y).max():
            raise ValueError(
                f"The response {deparse(formula.response)} is constant, or fitted exactly by the fixed effects."
            )
        layout = Layout(fixed.to_original @ coefficients, fixed.to_original * unit, unit, effect_basis, blocks)

        order, sizes = np.argsort(clusters, kind="stable"), np.bincount(clusters)
        self._columns = np.array([column[order] for column in (*z.T, *fixed.columns.T, residuals / unit)])
        self._bounds = np.concatenate([[0], np.cumsum(sizes)]).astype(np.intp)
        between, within = reduce_clusters(self._columns, self._bounds, z.shape[1])
        self._problem, self.singular = problem.fit(layout, between, within, dense(sizes), reml)

        # Undo what the scaling of y, and for REML that of X, did to the deviance.
        deviance = self._problem.optimum[-1] + 2 * len(y) * np.log(unit)
        if reml:
            deviance -= 2 * np.log(np.diag(layout.beta_basis)).sum()
        names = layout.names(fixed_names, self._effect_names, formula.random[0].group_name)
        self._covariances = layout.covariances()
        self._data = data, rows
        super().__init__(title, sample, pd.Series(self._problem.estimate, names, copy=True), -deviance / 2)

    @property
    def std_errors(self) -> pd.Series:
        """The fixed effects' standard errors under the model, as lme4 reports them."""
        basis, optimum = self._problem.layout.beta_basis, self._problem.optimum
        covariance = np.linalg.inv(self._problem.terms.c.sum(axis=-1)[:-1, :-1]) * optimum[-2] ** 2
        return pd.Series(np.sqrt(np.sum(basis @ covariance * basis, axis=1)), self.params.index[: len(basis)])

    @property
    def random_effects(self) -> pd.DataFrame:
        """The conditional modes of the random effects, one row for each cluster."""
        layout, terms = self._problem.layout, self._problem.terms
        scores = np.einsum("ajn,j->an", terms.b, terms.residual_combination())
        modes = layout.unit * layout.effect_basis @ layout.matrices(self._problem.psi[None])[0] @ scores
        return pd.DataFrame(modes.T, index=self.units, columns=self._effect_names)

    def predict(self, data: Any = None, *, random_effects: bool = True) -> pd.Series:
        """The predicted response for each row of `data`, by default the rows that were fitted.

        A cluster that the fit has not seen gets the population's prediction, as does every row with
        `random_effects=False`. A row with a missing predictor gets NaN.
        """
        formula = Formula(None, self._formula.fixed, self._formula.random if random_effects else ())
        table, rows = self._data if data is None else (as_frame(data), complete_rows(as_frame(data), formula.variables))
        frame = ModelFrame(table, rows, self._coding)
        beta = self._problem.estimate[: len(self._kept)]
        values = frame.matrix(formula.fixed)[0][:, self._kept] @ beta + frame.offset(formula.fixed)
        if random_effects:
            clusters, labels = frame.groups(formula.random[0].group)
            modes = self.random_effects.reindex(labels, fill_value=0.0).to_numpy()[clusters]
            values += np.sum(np.hstack([frame.matrix(term.effects)[0] for term in formula.random]) * modes, axis=1)
        predictions = np.full(len(table), np.nan)
        predictions[rows] = values
        series = pd.Series(predictions, table.index, name="prediction")
        return series[rows] if data is None else series

    def summary(self, *, scale: str = "variance") -> Summary:
        """The fit, as text. With `scale="sd"` it shows standard deviations and correlations, as lme4 does."""
        names = self._covariances.names(list(self.params.index), scale)
        table = pd.DataFrame({"estimate": self._covariances.convert(self._problem.estimate[None], scale)[0]}, names)
        table["std_error"] = self.std_errors
        table["t_value"] = table["estimate"] / table["std_error"]
        lines = [f"{'REML criterion' if self._problem.reml else '-2 log-likelihood'} {-2 * self.loglik:.3f}"]
        if self.singular:
            lines.append("The fit is singular: a variance is 0, or some random effects are perfectly correlated.")
        return self._summarise(table, *lines)

    def _case_problem(self) -> Problem:
        return self._problem

    def _simulator(self) -> Simulator:
        responses = problem.ResponseProblem(self._problem, self._columns, self._bounds)
        return Simulator(self.n_obs + len(self.units) * len(self._effect_names), responses.respond, responses)


def _least_squares(columns: Array, y: Array) -> tuple[Array, Array]:
    """Coefficients and residuals on orthogonal columns. The second pass removes the rounding error of a large mean."""
    coefficients, residuals = np.zeros(columns.shape[1]), y
    for _ in range(2):
        step = residuals @ columns / len(y)
        coefficients, residuals = coefficients + step, residuals - columns @ step
    return coefficients, residuals


def _random_design(
    frame: ModelFrame, formula: Formula, n_clusters: int
) -> tuple[Array, Array, tuple[int, ...], list[str]]:
    """Z scaled so that each block of an average cluster's Z'Z is I; the map back; the blocks' sizes; the names."""
    designs = [frame.matrix(term.effects) for term in formula.random]
    names = [name for _, block_names in designs for name in block_names]
    scale = np.sqrt(n_clusters / len(frame.index))
    columns, basis, first = [], np.zeros((len(names), len(names))), 0
    for design, block_names in designs:
        block = orthogonalise(design)
        if redundant := [name for i, name in enumerate(block_names) if i not in block.kept or names.count(name) > 1]:
            raise ValueError(f"The random effect {redundant[0]} repeats others in the formula. Leave it out.")
        if len(block_names) * n_clusters >= len(design):
            warn(f"{len(design):,} rows for {len(block_names) * n_clusters:,} random effects may not identify them.")
        span = slice(first, first := first + len(block_names))
        basis[span, span] = block.to_original * scale
        columns.append(block.columns * scale)
    return np.hstack(columns), basis, tuple(len(block_names) for _, block_names in designs), names
