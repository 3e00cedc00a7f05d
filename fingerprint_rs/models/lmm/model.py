"""The fitted linear mixed model, and the choice of the kernels that compute its deviance.

The response is y = X beta + Z b + e, where the random effects b and the residuals e are normal. A row's residual has
the variance sigma^2 over its weight. The fit is by maximum likelihood (ML) or restricted maximum likelihood (REML). The
*kernels' scale* is that of `mixed.scaling`, on which the columns are well conditioned and the weights are 1. Its origin
and its `unit` come from the *baseline*, which is the fit without random effects.

The *layout* lists the parameters in *blocks*, such as the fixed effects. A *state* is all of them on the kernels'
scale, and a *point* is the part that a search moves, which lacks beta and sigma since those are profiled out.
"""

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

_NO_RESIDUAL_SHARE = tol.ROUNDING / 10
"""Residuals whose root mean square is no more than this share of the largest response are only rounding error."""


def compiled(data: Scaled, layout: Layout, reml: bool) -> LinearDeviance:
    """Make the deviance whose compiled kernels suit these grouping factors.

    Nested factors with no correlations have so little to factorise that plain gradients are the quickest way.
    """
    if len(data.factors) == 1:
        return OneFactorDeviance(data, layout, reml)
    if are_nested(data) and not layout.covariance.has_correlations:
        return SparseDeviance(data, layout, reml, engine=compiled)
    return BlockedDeviance(data, layout, reml, engine=compiled)


class LinearMixedModel(MixedModel):
    """A fitted linear mixed model. With `reml=True`, `loglik` is the restricted log-likelihood."""

    def __init__(
        self, label: str, design: Design, reml: bool, engine: Callable[[Scaled, Layout, bool], Deviance] = compiled
    ) -> None:
        """Fit the model. `engine` makes its deviance from the data, the layout, and whether REML is wanted."""
        if reml not in (True, False):
            raise ValueError(f"reml must be True or False, not {reml!r}.")
        _check_design(design)
        self._label = label.strip()
        self.reml = bool(reml)
        self._engine = engine
        with one_blas_thread():
            scaling = self.scaling_for(design)
            constant = _deviance_constant(design.response, scaling.layout, self.reml)
            data = scaling.apply(design.predictors, design.response.values)
            deviance = engine(data, scaling.layout, self.reml)
            criterion = "REML" if self.reml else "ML"
            self.fit(f"Linear mixed model fitted by {criterion}: {self._label}", design, scaling, deviance, constant)

    def scaling_for(self, design: Design) -> Scaling:
        """Make the way to the kernels' scale, and with it the layout. A subclass may add a block here."""
        predictors = design.predictors
        response = design.response
        fixed_basis, _ = full_rank_basis(predictors.fixed, predictors.fixed_names)
        y = response.values - predictors.offset
        coefficients, residuals = least_squares(fixed_basis(predictors.fixed), y)
        unit = float(np.sqrt(np.mean(response.weights * residuals**2)))  # About sigma, without random effects.
        mean_weight = float(response.weights.mean())
        typical_residual_sd = unit / np.sqrt(mean_weight)
        baseline = Baseline.of_mean(coefficients, mean_weight, typical_residual_sd)
        scaling = Scaling.of(design, fixed_basis, baseline, linear=True, residual=Residual(unit))
        if np.sqrt(np.mean(residuals**2)) <= _NO_RESIDUAL_SHARE * np.abs(y).max():
            raise ValueError(
                f"The response {response.name} is constant, or fitted exactly by the fixed effects. "
                "Check that it varies, and that no predictor is computed from it."
            )
        return scaling

    def residual_sds(self, params: Array, predictors: Predictors, response: Response) -> Array:
        """Give each row's residual standard deviation, at one vector of parameters or at each row of them."""
        return self.layout.sigma_in(params) / np.sqrt(response.weights)

    def by_maximum_likelihood(self, design: Design | None = None) -> MixedModel:
        """Give the same kind of model fitted by ML, to this design or else its own."""
        if design is None:
            if not self.reml:
                return self
            design = self.design
        # Another package's engine, such as lme4's, cannot fit a design that has no random effects.
        engine = self._engine if design.predictors.groupings else compiled
        return type(self)(self._label, design, reml=False, engine=engine)

    def by_reml(self) -> MixedModel:
        """Give the same model fitted by REML."""
        if self.reml:
            return self
        return type(self)(self._label, self.design, reml=True, engine=self._engine)

    def fitted_to(self, design: Design) -> MixedModel:
        """Give the same kind of model fitted to another design, by the same criterion."""
        return type(self)(self._label, design, self.reml, self._engine)

    @property
    def simulated_scores(self) -> type[LinearScores] | None:
        """Give the class that simulates the deviance's gradient without making responses, or None if it cannot.

        It needs random effects, and no block beyond the usual ones, since it takes the residuals to be independent.
        """
        if self.groupings and not self.layout.added_blocks:
            return LinearScores
        return None

    def responder(self, params: Array, predictors: Predictors, response: Response) -> Callable[[Array, Array], Array]:
        """Make the function that adds normal residuals to linear predictors, from as many uniform numbers."""
        return partial(with_noise, spread=self.residual_sds(params, predictors, response))

    def decomposition(self) -> Decomposition:
        """Split the response into its fixed part, its predicted random effects and its standardised residuals."""
        mean = self.fixed_part(self.design.predictors, self.estimate)
        spread = self.residual_sds(self.estimate, self.design.predictors, self.design.response)
        fitted = self.predict().to_numpy()
        residuals = (self.design.response.values - fitted) / spread
        return Decomposition(mean, spread, residuals, self.effects(self.estimate), self.spherical_modes)

    def unprofiled_logliks(self, params: Array) -> Array:
        """Give the data's log-likelihood at each row of parameters, with nothing profiled out. It is not for REML."""
        states = self.layout.states(np.vstack([self.estimate, params]))
        estimate_row = 0
        params_rows = slice(1, None)
        logliks = np.empty(len(states))
        for row in range(len(states)):
            state = states.take(slice(row, row + 1))
            beta = self.layout.fixed.inverse_basis @ state.coefficients[0]
            negative_logliks_of_clusters = self.problem.deviance.cluster_terms(state)
            logliks[row] = -negative_logliks_of_clusters(beta, state.sigma[0]).sum()
        # These log-likelihoods lack a constant, so they are taken relative to the fit's.
        return logliks[params_rows] - logliks[estimate_row] + self.loglik

    def fitted_values(self, responses: Array, params: Array) -> Array:
        """Give the fitted values, with the predicted random effects, for each response at its own row of parameters."""
        deviance = self.problem.deviance
        assert isinstance(deviance, LinearDeviance)
        centre, gain = self.scaling.response_map(self.design.predictors)
        points = self.layout.points(self.layout.states(params))
        scaled_responses = (responses - centre) * gain
        return centre + deviance.fitted(scaled_responses, points) / gain


def _check_design(design: Design) -> None:
    """Refuse a design that has a weight of 0, or a factor with as many levels as rows."""
    if (design.response.weights == 0).any():
        raise ValueError("weights must be above 0. Leave out the rows that have no weight.")
    for grouping in design.predictors.groupings:
        if len(grouping.labels) == len(design.response.values):
            raise ValueError(
                f"Every cluster has one row in {grouping.name}, so random effects cannot be told from residuals. "
                "Leave that term out, or group by a column whose values repeat."
            )


def _deviance_constant(response: Response, layout: Layout, reml: bool) -> float:
    """Give the deviance of the user's data less that on the kernels' scale.

    It is minus twice the log Jacobian of multiplying each y by sqrt(weight) / unit. For REML, it also undoes the change
    in log det X'V^-1 X that comes from multiplying X by the triangular `basis`. V is y's covariance over sigma^2.
    """
    constant = 2 * len(response.values) * np.log(layout.unit) - np.log(response.weights).sum()
    if reml:
        constant -= 2 * np.log(np.diag(layout.fixed.basis)).sum()
    return float(constant)
