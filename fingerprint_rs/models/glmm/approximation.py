"""How the random effects of a generalised model are integrated out. The bridge to R puts lme4 in its place."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...families.base import Family, trace
from ...kernels.rowwise import evaluate_rows
from ..conditioning import Basis, orthogonalise
from ..design import Design
from ..mixed.deviance import Deviance
from ..mixed.layout import Layout
from ..mixed.scaled import Scaled
from ..mixed.scaling import Pilot
from ..regression.problem import fit_rows
from ..regression.standardised import Standardised
from ..response import Response
from ..sample import Sample
from .deviance import QuadratureDeviance
from .laplace import least_terms, working_weight


@dataclass(frozen=True)
class Quadrature:
    """With one node, Laplace's approximation."""

    family: Family
    n_agq: int
    has_sigma: bool = False

    @property
    def kind(self) -> Any:
        """Equal for deviances that can be compared."""
        return trace(self.family).value.key, self.n_agq

    def pilot(self, basis: Basis, design: Design) -> Pilot:
        response, n_others = design.response, len(self.family.parameters) - 1
        ones = np.ones((len(response.values), 1))
        predictors = replace(design.predictors, others=((ones, []),) * n_others)
        data = Standardised.of(self.family, response, [basis, *[orthogonalise(ones)] * n_others], predictors)
        optimum, sums = fit_rows(data, Sample(ones, response.index), response).optimum, data.sums
        curvatures = evaluate_rows([working_weight(self.family, data.objective)], data.y, data.predictors(optimum))[0]
        return Pilot(optimum * sums.scales[sums.roles], float(np.mean(np.abs(curvatures) * sums.prior)), sums.scales)

    def saturated_loglik(self, response: Response) -> float:
        """What the deviance leaves out."""
        least = least_terms(self.family, response.values, response.weights)
        return float(response.constant(self.family) - least.sum())

    def deviance(self, data: Scaled, layout: Layout) -> Deviance:
        return QuadratureDeviance(data, layout, self.family, self.n_agq)
