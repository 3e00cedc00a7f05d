"""How a generalised model's random effects are integrated out, and the fit without them that its search starts from.

That fit is the *baseline*. It sets the origin and the scale of the parameters that the kernels see. A *reach* is a
change in a predictor that alters the response's distribution by about its own spread. A family's *further* parameters
are those beyond the mean, such as a dispersion or thresholds. Its *canonical* family, if it has one, is the logistic or
Poisson model that it extends. The *information* is a typical row's curvature in the first predictor.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core import tolerances as tol
from ...families.base import Exponential, Family, Linked, trace
from ...kernels.rowwise import evaluate_rows
from ...kernels.symbolic import derivative
from ..conditioning import Basis, least_squares, orthogonalise
from ..design import Design, NamedMatrix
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

# Places among a family's parameters, and so among its predictors.
_MEAN = 0
_FURTHER = slice(1, None)


class _Regression(NamedTuple):
    """A family's regression without random effects."""

    baseline: Baseline
    overdispersion: float
    """The mean square of the rows' scores, over what the family expects of it."""


@dataclass(frozen=True)
class Quadrature:
    """A family, and the approximation to its mixed model's likelihood. A subclass in the bridge to R uses lme4."""

    family: Family
    n_agq: int
    """The number of nodes of adaptive quadrature, as lme4's nAGQ. 1 is Laplace's approximation. So is 0, but with the
    fixed effects found together with the modes of the random effects."""
    has_sigma: bool = False
    """Whether the model has a residual standard deviation, as lme4's has for a family with a dispersion."""
    curvature: str | None = None
    """The curvature in the determinant: "expected" as in lme4, or "observed" as in glmmTMB. By default it is the first
    for an exponential family, and the second for any other."""
    relative: bool = True
    """Whether the random effects' covariance is relative to sigma^2. This matters only if there is a sigma."""

    @property
    def expected(self) -> bool:
        """Whether the determinant has the expected curvature."""
        if self.curvature is None:
            return isinstance(self.family, Exponential)
        return self.curvature == "expected"

    @property
    def kind(self) -> Hashable:
        """A value that is equal for likelihoods that can be compared, since they leave out the same constant."""
        family = self.family.without_zero_inflation
        if not family.is_built_in:  # A user's family is known only by its formula.
            formula_key: Hashable = trace(family).value.key
            return formula_key
        simplest = family if family.canonical is None else family.canonical
        return simplest.name, family.link

    def baseline(self, basis: Basis, design: Design) -> Baseline:
        """Fit the model without its random effects, on the columns that the `basis` gives.

        In the package's own families the further parameters may have no optimum, so they keep their starting values.
        Only the mean is fitted: by the regression of the canonical family if there is one, or else by least squares.
        """
        family = self.family
        can_fit_mean_alone = family.canonical is not None or isinstance(family, Linked)
        if len(family.parameters) == 1 or not can_fit_mean_alone:
            return _regression(family, basis, design, expected=self.expected).baseline

        starts = family.start(design.response.values)
        if family.canonical is not None:
            of_mean = _by_canonical_family(family.canonical, basis, design)
        else:
            of_mean = _by_least_squares(family, basis, design, starts[_MEAN])
        further = np.array(starts[_FURTHER], dtype=float)
        if family.ordered:  # The thresholds are compared with a predictor that includes the offset.
            further += design.predictors.offset.mean()
        return replace(of_mean, further=further, further_reach=np.ones(len(further)))

    def saturated_loglik(self, response: Response) -> float:
        """Return the part of the log-likelihood that the deviance leaves out."""
        least = rows.least_terms(self.family, response.values, response.weights)
        return float(response.constant(self.family) - least.sum())

    def deviance(self, data: Scaled, layout: Layout, further: Further) -> Deviance:
        """Make the deviance whose kernel suits the data's grouping factors."""
        if not data.factors:
            return NoFactorDeviance(data, layout, further, self.n_agq, expected=self.expected)
        if len(data.factors) == 1 and not layout.fixed.is_profiled:
            return OneFactorDeviance(data, layout, further, self.n_agq, expected=self.expected)
        return BlockedDeviance(data, layout, further, self.n_agq, expected=self.expected)


def _by_canonical_family(canonical: Family, basis: Basis, design: Design) -> Baseline:
    """Fit the mean by the canonical family's regression. Its information is lowered by any overdispersion."""
    regression = _regression(canonical, basis, design, expected=True)
    information = regression.baseline.information / max(regression.overdispersion, 1)
    return Baseline.of_mean(regression.baseline.beta, information, reach=1.0)


def _by_least_squares(family: Family, basis: Basis, design: Design, first_start: float) -> Baseline:
    """Fit the mean by least squares, on the scale of the link. `first_start` is the family's start for that mean."""
    assert isinstance(family, Linked)
    response = design.response
    offset = design.predictors.offset
    x = basis(design.predictors.fixed)
    linked = family.linked(response.values)
    coefficients, residuals = least_squares(x, linked - offset)
    variance = residuals.var()
    is_exact = variance <= tol.NO_SPREAD**2 * np.mean(linked**2)
    if is_exact and family.continuous:
        raise ValueError(
            f"The response {response.name} is fitted exactly, so it has no dispersion. "
            "Check that it varies, and leave out any term that is computed from it."
        )

    # An ordered response is a latent one that has been cut into categories, whose own noise has a variance of about 1.
    row_variance = variance + 1 if family.ordered else variance
    information = response.weights.mean() / row_variance
    if family.dimensionless or family.link == "log":  # A change of 1 is then a natural one.
        return Baseline.of_mean(coefficients, information, reach=1.0)
    # With this link a slope could make some mean negative. So the predictor starts as near to constant as it can be.
    constant_coefficients, _ = least_squares(x, first_start - offset)
    return Baseline.of_mean(constant_coefficients, information, reach=np.sqrt(variance))


def _regression(family: Family, basis: Basis, design: Design, *, expected: bool) -> _Regression:
    """Fit the family's regression by maximum likelihood, with each further predictor constant.

    The information is the mean size of the rows' `expected` curvatures, or else of their observed ones.
    """
    response = design.response
    n_further = len(family.parameters) - 1
    ones = np.ones((len(response.values), 1))
    constant_design = NamedMatrix(ones, names=[])
    predictors = replace(design.predictors, others=(constant_design,) * n_further)
    bases = [basis] + [orthogonalise(ones)] * n_further
    data = Standardised.of(family, response, bases, predictors)
    rows_as_units = Sample(ones, response.index)
    optimum = fit_rows(data, rows_as_units, response).optimum

    sums = data.sums
    traced = rows.formulas(family, expected=expected)
    eta = rows.first_predictor(traced.objective)
    curvature = traced.w
    score = derivative(traced.objective.value, eta)
    unweighted = evaluate_rows([curvature, score], data.y, data.predictors(optimum))
    curvatures, scores = unweighted * sums.prior
    information = float(np.mean(np.abs(curvatures)))
    overdispersion = float(np.mean(scores**2) / information)

    # The regression scaled each predictor's columns by its reach. This undoes that for each coefficient.
    coefficients = optimum * sums.scales[sums.roles]
    beta, further = np.split(coefficients, [len(basis.kept)])
    reach = sums.scales[_MEAN]
    further_reach = sums.scales[_FURTHER].copy()
    return _Regression(Baseline(beta, information, reach, further, further_reach), overdispersion)
