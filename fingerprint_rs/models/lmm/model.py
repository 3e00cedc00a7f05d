"""Linear mixed models."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...core import Array, one_blas_thread, tolerances as tol
from ..conditioning import full_rank_basis, least_squares
from ..design import Design, Predictors
from ..mixed.deviance import Deviance
from ..mixed.layout import Layout
from ..mixed.model import MixedModel
from ..mixed.nested import are_nested
from ..mixed.residual import Residual
from ..mixed.scaled import Scaled
from ..mixed.scaling import Baseline, Scaling
from ..response import Response
from ..simulation import Decomposition, with_noise
from .blocked import BlockedDeviance
from .linear import LinearDeviance
from .one_factor import OneFactorDeviance
from .simulated_scores import LinearScores
from .sparse import SparseDeviance


def compiled(data: Scaled, layout: Layout, reml: bool) -> LinearDeviance:
    """Nested factors with no correlations have so little to factorise that plain gradients are the quickest way."""
    if len(data.factors) == 1:
        return OneFactorDeviance(data, layout, reml)
    plain = are_nested(data) and not layout.covariance.has_correlations
    return (SparseDeviance if plain else BlockedDeviance)(data, layout, reml, compiled)


class LinearMixedModel(MixedModel):
    """A fitted linear mixed model. With `reml=True`, `loglik` is the restricted log-likelihood."""

    def __init__(
        self, label: str, design: Design, reml: bool, engine: Callable[[Scaled, Layout, bool], Deviance] = compiled
    ) -> None:
        """Fit the model. `engine` makes its deviance, by REML or not."""
        if reml not in (True, False):
            raise ValueError(f"reml must be True or False, not {reml!r}.")
        if not design.response.weights.all():
            raise ValueError("weights must be above 0. Leave out the rows that have no weight.")
        for grouping in design.predictors.groupings:
            if len(grouping.labels) == len(design.response.values):
                raise ValueError(
                    f"Every cluster has one row in {grouping.name}, so random effects cannot be told from residuals."
                )
        self._label, self.reml, self._engine = label.strip(), bool(reml), engine
        with one_blas_thread():
            scaling = self.scaling_for(design)
            layout = scaling.layout
            # What the scaling of y, and for REML that of X, takes from the deviance.
            constant = 2 * len(design.response.values) * np.log(layout.unit) - np.log(design.response.weights).sum()
            constant -= 2 * np.log(np.diag(layout.fixed.basis)).sum() * reml
            deviance = engine(scaling.apply(design.predictors, design.response.values), layout, self.reml)
            title = f"Linear mixed model fitted by {'REML' if reml else 'ML'}: {self._label}"
            self.fit(title, design, scaling, deviance, constant)

    def scaling_for(self, design: Design) -> Scaling:
        """Make the way to the kernels' scale, and with it the layout. A subclass may add a block here."""
        return _scaling(design)

    def residual_sds(self, params: Array, predictors: Predictors, response: Response) -> Array:
        """Give each row's residual standard deviation, at one vector of parameters or at each row of them."""
        return self.layout.sigma_in(params) / np.sqrt(response.weights)

    def by_maximum_likelihood(self, design: Design | None = None) -> MixedModel:
        if design is None and not self.reml:
            return self
        design = design or self.design
        return type(self)(self._label, design, False, self._engine if design.predictors.groupings else compiled)

    def by_reml(self) -> MixedModel:
        return self if self.reml else type(self)(self._label, self.design, True, self._engine)

    def fitted_to(self, design: Design) -> MixedModel:
        return type(self)(self._label, design, self.reml, self._engine)

    @property
    def simulated_scores(self) -> type[LinearScores] | None:
        """`LinearScores` knows only independent residuals, with one sigma."""
        return LinearScores if self.groupings and not self.layout.added_blocks else None

    def responder(self, params: Array, predictors: Predictors, response: Response) -> Callable[[Array, Array], Array]:
        return partial(with_noise, spread=self.residual_sds(params, predictors, response))

    def decomposition(self) -> Decomposition:
        mean = self.fixed_part(self.design.predictors, self.estimate)
        spread = self.residual_sds(self.estimate, self.design.predictors, self.design.response)
        residuals = (self.design.response.values - self.predict().to_numpy()) / spread
        return Decomposition(mean, spread, residuals, self.effects(self.estimate), self.spherical_modes)

    def unprofiled_logliks(self, params: Array) -> Array:
        """Give the data's log-likelihood at each row of parameters, with nothing profiled out. It is not for REML."""
        states = self.layout.states(np.vstack([self.estimate, params]))
        logliks = np.empty(len(states))
        for row in range(len(states)):
            state = states.take(slice(row, row + 1))
            beta = self.layout.fixed.inverse_basis @ state.coefficients[0]
            logliks[row] = -self.problem.deviance.cluster_terms(state)(beta, state.sigma[0]).sum()
        at_estimate, *at_params = logliks  # They lack a constant, which the fit tells.
        return np.array(at_params) - at_estimate + self.loglik

    def fitted_values(self, responses: Array, params: Array) -> Array:
        """With the predicted random effects, for each response at its own parameters."""
        deviance, (centre, gain) = self.problem.deviance, self.scaling.response_map(self.design.predictors)
        assert isinstance(deviance, LinearDeviance)
        points = self.layout.points(self.layout.states(params))
        return centre + deviance.fitted((responses - centre) * gain, points) / gain


def _scaling(design: Design) -> Scaling:
    predictors, response, mean_weight = design.predictors, design.response, float(design.response.weights.mean())
    fixed, y = full_rank_basis(predictors.fixed, predictors.fixed_names)[0], response.values - predictors.offset
    coefficients, residuals = least_squares(fixed(predictors.fixed), y)
    unit = float(np.sqrt(np.mean(response.weights * residuals**2)))
    baseline = Baseline.of_mean(coefficients, mean_weight, unit / np.sqrt(mean_weight))
    scaling = Scaling.of(design, fixed, baseline, linear=True, residual=Residual(unit))
    if np.sqrt(np.mean(residuals**2)) <= tol.ROUNDING / 10 * np.abs(y).max():
        raise ValueError(f"The response {response.name} is constant, or fitted exactly by the fixed effects.")
    return scaling
