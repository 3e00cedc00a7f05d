"""Linear mixed models."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...core import Array, one_blas_thread, tolerances as tol
from ..conditioning import full_rank_basis, least_squares
from ..design import Design, Predictors
from ..mixed.layout import Layout
from ..mixed.model import MixedModel
from ..mixed.nested import are_nested
from ..mixed.scaled import Pilot, Scaled, Scaling
from ..response import Response
from ..simulation import Decomposition, with_noise
from .blocked import BlockedDeviance
from .linear import Engine, LinearDeviance
from .one_factor import OneFactorDeviance
from .simulated_scores import LinearScores
from .sparse import SparseDeviance


def compiled(data: Scaled, layout: Layout, reml: bool) -> LinearDeviance:
    """Nested factors with no correlations have so little to factorise that plain gradients are the quickest way."""
    if len(data.factors) == 1:
        return OneFactorDeviance(data, layout, reml)
    plain = are_nested(data) and max(layout.blocks, default=1) == 1
    return (SparseDeviance if plain else BlockedDeviance)(data, layout, reml, compiled)


class LinearMixedModel(MixedModel):
    """A fitted linear mixed model. With `reml=True`, `loglik` is the restricted log-likelihood."""

    def __init__(self, label: str, design: Design, reml: bool, engine: Engine = compiled) -> None:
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
            scaling = _scaling(design)
            layout = scaling.layout
            # What the scaling of y, and for REML that of X, takes from the deviance.
            constant = 2 * len(design.response.values) * np.log(layout.unit) - np.log(design.response.weights).sum()
            constant -= 2 * np.log(np.diag(layout.beta_basis)).sum() * reml
            deviance = engine(scaling.apply(design.predictors, design.response.values), layout, self.reml)
            title = f"Linear mixed model fitted by {'REML' if reml else 'ML'}: {self._label}"
            self.fit(title, design, scaling, deviance, constant)

    def by_maximum_likelihood(self, design: Design | None = None) -> MixedModel:
        if design is None and not self.reml:
            return self
        design = design or self.design
        return LinearMixedModel(self._label, design, False, self._engine if design.predictors.groupings else compiled)

    def by_reml(self) -> MixedModel:
        return self if self.reml else LinearMixedModel(self._label, self.design, True, self._engine)

    def fitted_to(self, design: Design) -> MixedModel:
        return LinearMixedModel(self._label, design, self.reml, self._engine)

    @property
    def simulated_scores(self) -> type[LinearScores] | None:
        return LinearScores if self.groupings else None

    def responder(self, params: Array, predictors: Predictors, response: Response) -> Callable[[Array, Array], Array]:
        return partial(with_noise, spread=params[..., -1:] / np.sqrt(response.weights))

    def decomposition(self) -> Decomposition:
        mean = self.fixed_part(self.design.predictors, self.estimate)
        spread = self.estimate[-1] / np.sqrt(self.design.response.weights)
        residuals = (self.design.response.values - self.predict().to_numpy()) / spread
        return Decomposition(mean, spread, residuals, self.effects(self.estimate), self.spherical_modes)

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
    pilot = Pilot(coefficients, mean_weight, np.array([unit / np.sqrt(mean_weight)]))
    scaling = Scaling.of(design, fixed, pilot, True, unit=unit)
    if np.sqrt(np.mean(residuals**2)) <= tol.ROUNDING / 10 * np.abs(y).max():
        raise ValueError(f"The response {response.name} is constant, or fitted exactly by the fixed effects.")
    return scaling
