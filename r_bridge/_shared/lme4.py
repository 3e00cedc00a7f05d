"""A mixed model whose deviance lme4 computes, while the search and the resampling stay in Python.

`fingerprint_rs.foreign.deviances` does the arithmetic, and its `interface` says what it needs. The classes here supply
that by calling the R functions of shared-lme4-deviance.R and shared-parts.R, which say what each takes and returns.

The words are lme4's. *Theta* has the Cholesky factor of the random effects' covariance, and *beta* is the fixed
effects. The *modes*, u, are the spherical random effects at their conditional optimum, and the *pivots* are the squared
diagonal of the Cholesky factor of their information. `n_agq` is the number of quadrature points.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fingerprint_rs.foreign.basics import Array, Mask
from fingerprint_rs.foreign.designs import Design
from fingerprint_rs.foreign.deviances import Evaluation, ForeignLinear, ForeignQuadrature, Matrices, OtherRows, PlainFit
from fingerprint_rs.foreign.families import Family, foreign_family
from fingerprint_rs.foreign.mixed import GeneralisedMixedModel, LinearMixedModel, MixedModel

from .calls import Description, RFunction, as_matrix, is_true, scalar
from .families import compiled_family


def through_lme4(described: Description, design: Design, *, reml: bool = False, n_agq: int = 1) -> MixedModel:
    """Fit the model that R's `describe_parts` describes. `reml` is for a linear one, and `n_agq` for any other."""
    label = f"{scalar(described['label'])} (through lme4)"
    builder = _Builder(described["build"])
    if described["family"] is None:
        return LinearMixedModel(label, design, reml, partial(ForeignLinear, builder))
    return GeneralisedMixedModel(label, design, _quadrature(described["family"], builder, n_agq))


@dataclass(frozen=True)
class _Evaluator:
    """lme4's deviance function for one data set."""

    function: RFunction

    def __call__(self, parameters: Array, y: Array | None, other_rows: OtherRows | None) -> Evaluation:
        """Evaluate it at theta and any beta, with any new response `y` and any `other_rows` of offsets and weights."""
        if other_rows is None:
            returned = self.function.attempt(parameters, y)
        else:
            returned = self.function.attempt(parameters, y, other_rows._asdict())
        parts = returned.value
        order = parts["order"]  # It counts from 0 already, and is empty if the pivots are in order.
        modes = parts["u"]
        return Evaluation(
            deviance=scalar(parts["deviance"]),
            beta=parts["beta"],
            modes=modes,
            pivots=parts["pivots"],
            pivot_effects=order.astype(np.intp) if len(order) > 0 else None,
            residuals=parts["residuals"],
            squares=parts.get("squares"),
            rzx=as_matrix(parts["rzx"], len(modes)) if "rzx" in parts else None,
            warning=returned.warnings[0] if returned.warnings else None,
        )


@dataclass(frozen=True)
class _Builder:
    """The builder of lme4's deviance functions for one family. It calls what R's `deviance_builder` returns."""

    build: RFunction

    def linear(self, matrices: Matrices, *, reml: bool) -> _Evaluator:
        """Build a linear model's deviance, or its REML criterion."""
        return self._evaluator(matrices, {"reml": reml})

    def generalised(self, matrices: Matrices, *, n_agq: int, start: Mask) -> _Evaluator:
        """Build a generalised model's deviance. Theta starts at 1 where `start` is true, and elsewhere at 0."""
        return self._evaluator(matrices, {"n_agq": n_agq, "theta": start})

    def _evaluator(self, matrices: Matrices, options: dict[str, Any]) -> _Evaluator:
        """Send the matrices to R with some options. Any warning about building the function is dropped."""
        model = matrices._asdict() | options
        model["terms"] = [term._asdict() for term in matrices.terms]
        return _Evaluator(self.build.attempt(model).value)


@dataclass(frozen=True)
class _FamilyFunctions:
    """The functions of one R family, from what R's `describe_family` returns."""

    name: str
    link: str
    baseline: RFunction
    saturated: RFunction

    def plain_fit(self, x: Array, y: Array, weights: Array, offset: Array) -> PlainFit:
        """Fit the model without its random effects."""
        fit = self.baseline(x, y, weights, offset)
        (information,) = fit["information"]
        (natural_change,) = fit["natural_change"]
        return PlainFit(fit["coefficients"], information, natural_change)

    def saturated_loglik(self, y: Array, weights: Array, trials: Array) -> float:
        """Give the log-likelihood where each row's mean is its response."""
        return float(scalar(self.saturated(y, weights, trials)))

    def built_in(self) -> Family | None:
        """Give our own family that is the same, or None if we have none."""
        return compiled_family(self.name, self.link, may_have_dispersion=False)


def _quadrature(r_family: Description, builder: _Builder, n_agq: int) -> ForeignQuadrature:
    """Make lme4's quadrature for the family that R's `describe_family` describes."""
    name = scalar(r_family["name"])
    link = scalar(r_family["link"])
    has_sigma = is_true(r_family["has_sigma"])  # A family has a sigma if it has a dispersion.
    inverse_link = partial(_apply_to_each, r_family["mean"])
    family = foreign_family(name, link, inverse_link, has_sigma=has_sigma, size=r_family.get("size"))
    is_relative = True
    if has_sigma:  # Releases of lme4 differ in whether the covariances of such a model are relative to sigma^2.
        ask_lme4 = r_family["scales_covariances"]
        is_relative = is_true(ask_lme4())
    functions = _FamilyFunctions(name, link, r_family["baseline"], r_family["saturated"])
    return ForeignQuadrature(
        family, n_agq, has_sigma=has_sigma, relative=is_relative, builder=builder, functions=functions
    )


def _apply_to_each(function: RFunction, values: Array) -> Array:
    """Apply an R function that works element by element, and keep the array's shape."""
    return np.asarray(function(values).reshape(values.shape, order="F"))
