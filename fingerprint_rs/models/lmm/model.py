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
from ..conditioning import block_diagonal, full_rank_basis, least_squares, orthogonalise
from ..mixed_design import Grouping, MixedDesign, from_formula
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
    return LinearMixedModel(formula, from_formula(formula, data), bool(reml))


class LinearMixedModel(Model):
    """A fitted linear mixed model. With `reml=True`, `loglik` is the restricted log-likelihood.

    Attributes
    ----------
    singular
        Whether the random effects' covariance is on the boundary: a variance of 0 or a correlation of 1 or -1.
    """

    def __init__(self, label: str, design: MixedDesign, reml: bool) -> None:
        with one_blas_thread():
            self._fit(f"Linear mixed model fitted by {'REML' if reml else 'ML'}: {label.strip()}", design, reml)

    def _fit(self, title: str, design: MixedDesign, reml: bool) -> None:
        self._design, predictors = design, design.predictors
        if len(predictors.groupings) > 1:
            groups = [each.name for each in predictors.groupings]
            raise ValueError(f"lmer fits one grouping factor, but the formula has {len(groups)}: {', '.join(groups)}.")
        y, grouping = design.response - predictors.offset, predictors.groupings[0]
        sample, clusters = design.sample(grouping), grouping.codes
        if len(sample.units) == len(y):
            raise ValueError("Every cluster has one row, so random effects cannot be told from residuals.")

        fixed, fixed_names = full_rank_basis(predictors.fixed, predictors.fixed_names)
        self._kept, self._effect_names = fixed.kept, grouping.effect_names
        z, effect_basis, blocks = _random_design(grouping)
        coefficients, residuals = least_squares(fixed.columns, y)
        unit = float(np.sqrt(np.mean(residuals**2)))
        if unit <= 1e-15 * np.abs(y).max():
            raise ValueError(
                f"The response {design.response_name} is constant, or fitted exactly by the fixed effects."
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
        names = layout.names(fixed_names, self._effect_names, grouping.name)
        self._covariances = layout.covariances()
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
        assert self._design.recode is not None
        new = self._design.predictors if data is None else self._design.recode(data, random_effects)
        values = new.fixed[:, self._kept] @ self._problem.estimate[: len(self._kept)] + new.offset
        for grouping in new.groupings if random_effects else ():
            modes = self.random_effects.reindex(grouping.labels, fill_value=0.0).to_numpy()[grouping.codes]
            values += np.sum(grouping.effects * modes, axis=1)
        predictions = np.full(len(new.index), np.nan)
        predictions[new.rows] = values
        series = pd.Series(predictions, new.index, name="prediction")
        return series[new.rows] if data is None else series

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


def _random_design(grouping: Grouping) -> tuple[Array, Array, tuple[int, ...]]:
    """Z scaled so that each block of an average cluster's Z'Z is I; the map back; and the blocks' sizes."""
    names, n_clusters, n_rows = grouping.effect_names, len(grouping.labels), len(grouping.codes)
    bases, scale = [orthogonalise(design) for design, _ in grouping.blocks], np.sqrt(n_clusters / n_rows)
    for basis, (_, block) in zip(bases, grouping.blocks, strict=True):
        if redundant := [name for i, name in enumerate(block) if i not in basis.kept or names.count(name) > 1]:
            raise ValueError(f"The random effect {redundant[0]} repeats others in the formula. Leave it out.")
        if len(block) * n_clusters >= n_rows:
            warn(f"{n_rows:,} rows for {len(block) * n_clusters:,} random effects may not identify them.")
    z = np.hstack([basis.columns for basis in bases]) * scale
    return z, block_diagonal([basis.to_original for basis in bases]) * scale, tuple(len(b.kept) for b in bases)
