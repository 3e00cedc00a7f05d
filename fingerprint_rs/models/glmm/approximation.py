"""How the random effects of a generalised model are integrated out: by our kernels, or by lme4."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...core.arrays import Array
from ...families.base import Family, trace
from ...kernels.rowwise import evaluate_rows
from ..conditioning import Basis, orthogonalise
from ..mixed.design import MixedDesign
from ..mixed.deviance import Deviance
from ..mixed.layout import Layout
from ..mixed.scaled import Scaled
from ..regression.problem import fit_rows
from ..regression.standardised import Standardised
from ..response import Response
from ..sample import Sample
from .deviance import QuadratureDeviance
from .laplace import least_terms, working_weight


@dataclass(frozen=True)
class Pilot:
    """A fit without random effects. It has a coefficient for each orthogonal column, and each further parameter."""

    coefficients: Array
    information: float
    """The mean working weight."""
    reach: Array
    """For each predictor, a change that alters the distribution by about its own spread."""


class Approximation(Protocol):
    """Equal ones give deviances that can be compared."""

    @property
    def family(self) -> Family: ...
    @property
    def n_agq(self) -> int: ...
    @property
    def has_sigma(self) -> bool: ...

    def pilot(self, basis: Basis, design: MixedDesign) -> Pilot: ...

    def saturated_loglik(self, response: Response) -> float:
        """What the deviance leaves out."""

    def deviance(self, data: Scaled, layout: Layout) -> Deviance: ...


@dataclass(frozen=True)
class Quadrature:
    family: Family
    n_agq: int
    has_sigma = False

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Quadrature)
            and self.n_agq == other.n_agq
            and trace(self.family).value is trace(other.family).value
        )

    def pilot(self, basis: Basis, design: MixedDesign) -> Pilot:
        response, predictors, n_others = design.response, design.predictors, len(self.family.parameters) - 1
        ones = np.ones((len(response.values), 1))
        bases, designs = [basis, *[orthogonalise(ones)] * n_others], [predictors.fixed, *[ones] * n_others]
        data = Standardised.of(self.family, response, bases, designs, predictors.offset)
        optimum, sums = fit_rows(data, Sample(ones, response.index), response).optimum, data.sums
        curvatures = evaluate_rows([working_weight(self.family, data.objective)], data.y, data.predictors(optimum))[0]
        return Pilot(optimum * sums.scales[sums.roles], float(np.mean(np.abs(curvatures) * sums.prior)), sums.scales)

    def saturated_loglik(self, response: Response) -> float:
        return float(
            -least_terms(self.family, response.values, response.weights).sum() + response.constant(self.family)
        )

    def deviance(self, data: Scaled, layout: Layout) -> Deviance:
        return QuadratureDeviance(data, layout, self.family, self.n_agq)
