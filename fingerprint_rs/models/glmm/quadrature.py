"""How a generalised model's random effects are integrated out, and the fit without them that its search starts from."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core import tolerances as tol
from ...families.base import Exponential, Family, Linked, trace
from ...kernels.rowwise import evaluate_rows
from ...kernels.symbolic import derivative
from ..conditioning import Basis, least_squares, orthogonalise
from ..design import Design
from ..mixed.deviance import Deviance
from ..mixed.layout import Layout
from ..mixed.scaled import Scaled
from ..mixed.scaling import Baseline
from ..regression.problem import fit_rows
from ..regression.standardised import Standardised
from ..response import Response
from ..sample import Sample
from . import rows
from .further import Further
from .structures import BlockedDeviance, NoFactorDeviance, OneFactorDeviance


@dataclass(frozen=True)
class Quadrature:
    """The bridge to R puts lme4 in its place."""

    family: Family
    n_agq: int
    has_sigma: bool = False
    curvature: str = ""
    """In the determinant: "expected" as in lme4, or "observed" as in glmmTMB. By default the first for an exponential
    family, and the second for any other."""
    relative: bool = True
    """As `Covariance.is_relative`. It matters only with a sigma."""

    @property
    def expected(self) -> bool:
        return self.curvature == "expected" if self.curvature else isinstance(self.family, Exponential)

    @property
    def kind(self) -> Any:
        """Equal for likelihoods that can be compared, since they leave out the same constant."""
        inner = getattr(self.family, "inner", self.family)
        return ((inner.canonical or inner).name, inner.link) if inner.links else trace(inner).value.key

    def baseline(self, basis: Basis, design: Design) -> Baseline:
        """The package's own families take their further parameters as they start, since those may have no optimum."""
        family, y, offset = self.family, design.response.values, design.predictors.offset
        if len(family.parameters) == 1 or not (family.canonical or isinstance(family, Linked)):
            return _regression(family, basis, design, self.expected)[0]
        (first, *starts), reach = family.start(y), 1.0
        if family.canonical:
            plain, dispersion = _regression(family.canonical, basis, design, True)
            coefficients, information = plain.beta, plain.information / max(dispersion, 1)
        else:
            assert isinstance(family, Linked)
            coefficients, residuals = least_squares(x := basis(design.predictors.fixed), family.linked(y) - offset)
            if (variance := residuals.var()) <= tol.NO_SPREAD**2 * np.mean(family.linked(y) ** 2) and family.continuous:
                raise ValueError(f"The response {design.response.name} is fitted exactly, so it has no dispersion.")
            information = design.response.weights.mean() / (variance + family.ordered)
            if not (family.dimensionless or family.link == "log"):  # A slope could make some mean negative.
                coefficients, reach = least_squares(x, first - offset)[0], np.sqrt(variance)
        others = np.array(starts) + offset.mean() * family.ordered
        return Baseline(coefficients, information, reach, others, np.ones(len(others)))

    def saturated_loglik(self, response: Response) -> float:
        """What the deviance leaves out."""
        least = rows.least_terms(self.family, response.values, response.weights)
        return float(response.constant(self.family) - least.sum())

    def deviance(self, data: Scaled, layout: Layout, further: Further) -> Deviance:
        kind = BlockedDeviance if len(data.factors) > 1 or layout.fixed.is_profiled else OneFactorDeviance
        return (kind if data.factors else NoFactorDeviance)(data, layout, further, self.n_agq, self.expected)


def _regression(family: Family, basis: Basis, design: Design, expected: bool) -> tuple[Baseline, float]:
    """And the variance of the rows' scores, over what the family expects of it."""
    response, n_others = design.response, len(family.parameters) - 1
    ones = np.ones((len(response.values), 1))
    predictors = replace(design.predictors, others=((ones, []),) * n_others)
    data = Standardised.of(family, response, [basis, *[orthogonalise(ones)] * n_others], predictors)
    optimum, sums = fit_rows(data, Sample(ones, response.index), response).optimum, data.sums
    objective, fisher = rows.formulas(family, (), expected)
    outputs = [fisher, derivative(objective.value, objective.predictors[0])]
    curvatures, scores = evaluate_rows(outputs, data.y, data.predictors(optimum)) * sums.prior
    information = float(np.mean(np.abs(curvatures)))
    beta, further = np.split(optimum * sums.scales[sums.roles], [len(basis.kept)])
    reach, *further_reach = sums.scales
    return Baseline(beta, information, reach, further, np.array(further_reach)), float(np.mean(scores**2) / information)
