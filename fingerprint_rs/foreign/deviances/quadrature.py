"""What a generalised mixed model is given in place of our own quadrature, so that a foreign package is its likelihood.

The *baseline* is the model's fit without random effects, which sets the origin and the scale of the search. Its
*natural change* is a typical one in the linear predictor. `n_agq` is the number of quadrature points, as in lme4, so 1
is Laplace's approximation. A model `has_sigma` if its family has a dispersion.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...models.conditioning import Basis
from ...models.design import Design
from ...models.glmm.further import Further
from ...models.glmm.quadrature import Quadrature
from ...models.mixed.deviance import Deviance
from ...models.mixed.layout import Layout
from ...models.mixed.scaled import Scaled
from ...models.mixed.scaling import Baseline
from ...models.response import Response
from .dispersed import AIC_BY_FAMILY, ForeignDispersed
from .generalised import ForeignGeneralised
from .interface import Builder, FamilyFunctions


@dataclass(frozen=True, kw_only=True)
class ForeignQuadrature(Quadrature):
    """A foreign package's way to integrate out the random effects, for one of its own families."""

    builder: Builder
    functions: FamilyFunctions

    @property
    def kind(self) -> tuple[str, str | None]:
        """The names of the family and the link, which two models must share for their likelihoods to be compared."""
        return self.family.name, self.family.link

    def baseline(self, basis: Basis, design: Design) -> Baseline:
        """Have the foreign package fit the baseline, on the columns that `basis` makes of the fixed effects."""
        response = design.response
        predictors = design.predictors
        fit = self.functions.plain_fit(basis(predictors.fixed), response.values, response.weights, predictors.offset)
        # With a link such as the logit, the natural change is 1.
        natural_change = 1.0 if self.family.dimensionless else fit.natural_change
        coefficients = np.nan_to_num(fit.coefficients)  # One that the data does not determine starts at 0.
        return Baseline.of_mean(coefficients, fit.information, natural_change)

    def saturated_loglik(self, response: Response) -> float:
        """Give the part of the log-likelihood that the deviance leaves out. With a dispersion it leaves out none."""
        if self.has_sigma:
            return 0.0
        trials = np.ones(len(response.values)) if response.trials is None else response.trials
        return self.functions.saturated_loglik(response.values, response.weights, trials)

    def deviance(self, data: Scaled, layout: Layout, further: Further) -> Deviance:
        """Make the deviance of one data set."""
        if not data.factors:
            return self._deviance_without_factors(data, layout, further)
        # With a dispersion, the deviance follows from sums over clusters only if all three of these hold.
        is_laplace = self.n_agq == 1
        has_known_formula = self.family.name in AIC_BY_FAMILY
        every_row_has_weight = (data.weights != 0).all()
        if is_laplace and has_known_formula and every_row_has_weight:
            return ForeignDispersed(self.builder, self, data, layout)
        return ForeignGeneralised(self.builder, self, data, layout)

    def _deviance_without_factors(self, data: Scaled, layout: Layout, further: Further) -> Deviance:
        """Make our own deviance for the smaller model of a test, since lme4 fits none without random effects."""
        family = self.functions.built_in()
        if family is None:
            raise ValueError(
                f"With the {self.family.name} family and {self.family.link} link, both models need random effects. "
                "Keep a random term in the smaller model."
            )
        return Quadrature(family, n_agq=1).deviance(data, layout, replace(further, family=family))
