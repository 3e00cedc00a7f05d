"""Linear mixed models."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...core.arrays import Array
from ...core.threads import one_blas_thread
from ..conditioning import Basis, full_rank_basis, least_squares
from ..mixed.design import MixedDesign, Predictors
from ..mixed.deviance import Deviance
from ..mixed.layout import Layout
from ..mixed.model import MixedModel
from ..mixed.scaled import EffectScaling, Scaled, clusters_of
from ..simulation import Decomposition, Effects, Simulator, add_normal_effects, n_normals, with_noise
from .one_factor import OneFactorDeviance
from .sparse import SparseDeviance

Engine = Callable[[Scaled, Layout, bool], Deviance]
"""Makes the deviance, by REML or not."""


def compiled(data: Scaled, layout: Layout, reml: bool) -> Deviance:
    return (OneFactorDeviance if len(data.factors) == 1 else SparseDeviance)(data, layout, reml)


class LinearMixedModel(MixedModel):
    """A fitted linear mixed model. With `reml=True`, `loglik` is the restricted log-likelihood."""

    def __init__(self, label: str, design: MixedDesign, reml: bool, engine: Engine = compiled) -> None:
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
            scaling = _Scaling.of(design)
            layout = scaling.layout
            # What the scaling of y, and for REML that of X, takes from the deviance.
            constant = 2 * len(design.response.values) * np.log(layout.unit) - np.log(design.response.weights).sum()
            constant -= 2 * np.log(np.diag(layout.beta_basis)).sum() * reml
            deviance = engine(scaling.apply(design.predictors, design.response.values), layout, self.reml)
            title = f"Linear mixed model fitted by {'REML' if reml else 'ML'}: {self._label}"
            self.fit(title, design, scaling, deviance, constant)

    def likelihood_twin(self, design: MixedDesign | None = None) -> MixedModel:
        if design is None and not self.reml:
            return self
        design = design or self.design
        return LinearMixedModel(self._label, design, False, self._engine if design.predictors.groupings else compiled)

    def _spread(self, params: Array) -> Array:
        return params[-1] / np.sqrt(self.design.response.weights)

    def simulator(self, params: Array) -> Simulator:
        mean, effects = self.fixed_part(self.design.predictors, params), self.effects(params)
        return Simulator(self.n_obs + n_normals(effects), partial(_respond, mean, self._spread(params), effects))

    def decomposition(self) -> Decomposition:
        params = self.problem.estimate
        mean, spread = self.fixed_part(self.design.predictors, params), self._spread(params)
        residuals = (self.design.response.values - self.predict().to_numpy()) / spread
        return Decomposition(mean, spread, residuals, self.effects(params), self.spherical_modes)

    def fitted_values(self, responses: Array, params: Array) -> Array:
        """With the predicted random effects, for each response at its own parameters."""
        deviance, (centre, gain) = self.problem.deviance, self.scaling.response_map(self.design.predictors)
        assert isinstance(deviance, SparseDeviance)
        points = self.layout.points(self.layout.states(params))
        return centre + deviance.fitted((responses - centre) * gain, points) / gain


def _respond(mean: Array, spread: Array, effects: list[Effects], uniforms: Array) -> Array:
    responses = with_noise(mean, spread, uniforms[:, : len(mean)])
    add_normal_effects(effects, responses, uniforms[:, len(mean) :])
    return responses


@dataclass(frozen=True)
class _Scaling:
    """The kernels see the least-squares residuals, and each row times the root of its weight."""

    fixed: Basis
    coefficients: Array
    effects: EffectScaling
    root_weights: Array
    layout: Layout

    @classmethod
    def of(cls, design: MixedDesign) -> "_Scaling":
        predictors, mean_weight = design.predictors, float(design.response.weights.mean())
        fixed, y = (
            full_rank_basis(predictors.fixed, predictors.fixed_names)[0],
            design.response.values - predictors.offset,
        )
        effects = EffectScaling.of(predictors.groupings, mean_weight)
        coefficients, residuals = least_squares(fixed(predictors.fixed), y)
        if np.sqrt(np.mean(residuals**2)) <= 1e-15 * np.abs(y).max():
            raise ValueError(
                f"The response {design.response.name} is constant, or fitted exactly by the fixed effects."
            )
        unit = float(np.sqrt(np.mean(design.response.weights * residuals**2)))
        basis = fixed.to_original * unit / np.sqrt(mean_weight)
        layout = Layout(fixed.to_original @ coefficients, basis, unit, effects.to_original, effects.blocks)
        return cls(fixed, coefficients, effects, np.sqrt(design.response.weights), layout)

    @property
    def kept(self) -> list[int]:
        return self.fixed.kept

    def response_map(self, predictors: Predictors) -> tuple[Array, Array]:
        centre = self.fixed(predictors.fixed) @ self.coefficients + predictors.offset
        return centre, self.root_weights / self.layout.unit

    def apply(self, predictors: Predictors, response: Array) -> Scaled:
        x, gain = self.fixed(predictors.fixed), self.root_weights
        y = (response - predictors.offset - x @ self.coefficients) * gain / self.layout.unit
        x *= (gain / np.sqrt(np.mean(gain**2)))[:, None]
        factors = self.effects.factors(predictors, gain)
        return Scaled(x, y, np.zeros(len(y)), np.ones(len(y)), factors, clusters_of(predictors))
