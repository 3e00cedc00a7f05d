"""A fitted generalised linear mixed model, which is any family with any grouping factors, or with none.

A row's first predictor, eta, has the fixed and random effects. A family may also have *further* predictors, such as a
dispersion, a zero-inflation or thresholds (see `further`). `quadrature` says how the random effects are integrated out,
and `refusals` which models are not fitted. The fitting itself is `MixedModel`'s. The likelihood is computed by our own
compiled kernels if the model's problem `is_built_in`, and otherwise by lme4, through the bridge to R.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from ...core import Array, Indices, one_blas_thread
from ...families.base import Family, HasMean, trace
from ...families.cumulative import Cumulative
from ...kernels.rowwise import evaluate_rows
from ...kernels.symbolic import derivative
from ..base import Model
from ..capabilities import Unsuited, having
from ..conditioning import spans
from ..design import Design, Grouping, Predictors
from ..mixed.model import MixedModel
from ..mixed.residual import Residual
from ..mixed.scaling import Scaling
from ..mixed.states import FAMILY
from ..response import Response
from ..simulation import Effects
from .further import ALL_ROWS, Further
from .quadrature import Quadrature
from .refusals import check_nodes, checked_basis
from .rows import first_predictor
from .thresholds import OUTSIDE

_NOT_GENERATIVE = (
    "for a family with a dispersion, lme4's variances are not estimates of what it would simulate from. Draw clusters "
    "instead, or fit a model that can be simulated: by glmmTMB, or with the gamma family of fingerprint_rs.glmer"
)
_ONLY_IN_LME4 = "only lme4 has its likelihood, which a fitted cluster needs. New clusters can be predicted"


class GeneralisedMixedModel(MixedModel):
    """A generalised linear mixed model, which is fitted as it is made.

    Its `loglik` has every constant, whatever the number of quadrature nodes.
    """

    def __init__(self, label: str, design: Design, approximation: Quadrature, start: Array | None = None) -> None:
        self.label = label.strip()
        self.approximation = approximation
        self.family = approximation.family
        self.kind = approximation.kind
        check_nodes(approximation.n_agq, self.family, design)
        design.response.check(self.family)
        with one_blas_thread():
            scale = _scale(design, approximation)
            scaling = scale.scaling
            self.further = scale.further
            data = scaling.apply(design.predictors, design.response.values)
            deviance = approximation.deviance(data, scaling.layout, self.further)
            title = _title(self.label, design, approximation)
            left_out_of_deviance = -2 * approximation.saturated_loglik(design.response)
            self.fit(title, design, scaling, deviance, left_out_of_deviance, start)

    @property
    def has_dear_scores(self) -> bool:
        """Whether scores are costly. They are if lme4 computes the likelihood, since it has no gradient."""
        return not self.problem.is_built_in

    def by_maximum_likelihood(self, design: Design | None = None) -> MixedModel:
        """Return this model, which is such a fit already, or the same model fitted to another design."""
        if design is None:
            return self
        return GeneralisedMixedModel(self.label, design, self.approximation)

    def is_like(self, other: Model) -> bool:
        """Tell whether the other model's likelihood leaves out the same constant, and has the same approximation."""
        if not isinstance(other, GeneralisedMixedModel) or self.kind != other.kind:
            return False
        if not other.groupings:  # Its likelihood is exact.
            return True
        ours = self.approximation
        theirs = other.approximation
        if ours.n_agq != theirs.n_agq:
            return False
        # With a canonical link and no dispersion, the choice of curvature is taken to make no difference.
        is_canonical = self.family.link in ("logit", "log") and "log_dispersion" not in other.family.parameters
        return is_canonical or ours.expected == theirs.expected

    def holds(self, small: MixedModel) -> bool:
        """Tell whether the `small` model is a special case of this one, in its further predictors too."""
        assert isinstance(small, GeneralisedMixedModel)
        our_designs = self.further.designs(self.design.predictors)
        small_designs = small.further.designs(small.design.predictors)
        is_same_family = self.family.without_zero_inflation.name == small.family.without_zero_inflation.name
        if not is_same_family and "log_dispersion" in small_designs:  # Each family's dispersion has its own meaning.
            return False
        if not super().holds(small):
            return False
        return all(name in our_designs and spans(our_designs[name], x) for name, x in small_designs.items())

    def _further_values(self, params: Array, predictors: Predictors, rows: Indices | slice = ALL_ROWS) -> list[Array]:
        """Compute the family's further predictors, or its thresholds, for each row of parameters."""
        if self.layout.family is None:
            return []
        finite_params = self.problem.finite_points(np.atleast_2d(params))  # Large numbers stand for any infinities.
        family_params = finite_params[:, self.layout.in_params[FAMILY]]
        coefficients = self.layout.family.to_logs(family_params)
        return self.further.values(coefficients, predictors, rows)

    def mean(self, eta: Array, params: Array, predictors: Predictors, rows: Any = ALL_ROWS) -> Array:
        """Return the expected response of some rows at their eta. For an ordered response it is the expected score."""
        mean: Callable[..., Array]
        if self.family.ordered:
            mean = partial(cast(Cumulative, self.family).expected, self.design.response.scores)
        else:
            mean = having(self.family, HasMean).mean
        with np.errstate(over="ignore"):  # A predictor may be a large number that stands for infinity.
            further_values = self._further_values(params, predictors, rows)
            return mean(np.atleast_2d(eta), *further_values).reshape(eta.shape)

    @cached_property
    def working_response(self) -> tuple[Array, Array]:
        """Each row's weight w, and w times its working response, in the normal approximation to its likelihood.

        With l the row's negative log-likelihood at its fitted eta, they are l'' and l'' eta - l'. A row whose
        log-likelihood is convex there gets no weight, and counts by its slope alone.
        """
        response = self.design.response
        family = self._traceable_family()
        eta = self.fitted_predictor(self.design.predictors)
        further_inputs = self._fitted_further_inputs(family)
        inputs = np.vstack(np.broadcast_arrays(eta, *further_inputs))

        objective = trace(family, self.further.inputs_vary, saturated=self.further.saturated)
        eta_symbol = first_predictor(objective)
        slope = derivative(objective.value, eta_symbol)
        curvature = derivative(slope, eta_symbol)
        by_row = evaluate_rows([slope, curvature], response.values, inputs)
        slopes, curvatures = np.nan_to_num(by_row)
        weights = response.weights * np.maximum(curvatures, 0)
        return weights, weights * eta - response.weights * slopes

    def _traceable_family(self) -> Family:
        """Return a family whose formula is this model's likelihood, or raise `Unsuited` if only lme4 has that.

        A family of lme4's has no formula, but its `canonical` family is one of ours, and may be the very same.
        """
        family = self.family
        if self.problem.is_built_in:
            return family
        canonical = family.canonical
        if canonical is None or canonical.name != family.name or canonical.link != family.link:
            raise Unsuited(_ONLY_IN_LME4)
        return canonical

    def _fitted_further_inputs(self, family: Family) -> list[Array]:
        """Return what the family's formula takes after eta, at the estimate: the further predictors and any trials.

        For an ordered response those predictors are the thresholds above and below each row's category.
        """
        inputs = self._further_values(self.estimate, self.design.predictors)
        if family.ordered:
            thresholds = np.concatenate([[-OUTSIDE], np.ravel(inputs), [OUTSIDE]])  # `OUTSIDE` stands for infinity.
            categories = self.design.response.values.astype(np.intp)
            above = thresholds[categories + 1]
            below = thresholds[categories]
            inputs = [above, below]
        if self.further.trials is not None:
            inputs.append(self.further.trials)
        return inputs

    def numbers_by_level(self) -> dict[str, float]:
        """Give the number that each level of the response stands for. There are none unless it is a factor."""
        response = self.design.response
        data = self.design.data
        if response.levels:
            return dict(zip(response.levels, response.scores, strict=True))
        if response.name not in data or pd.api.types.is_numeric_dtype(data[response.name]):
            return {}
        labels = [str(label) for label in data[response.name]]
        return dict(zip(labels, response.values, strict=True))

    def as_successes(self, simulated: Array) -> Array:
        """Convert resamples x rows from what R's `simulate` gives to what `responses=` takes."""
        if not self.family.has_trials:
            return simulated
        return self.design.response.from_simulate(simulated)

    def read_responses(self, table: Array) -> Array:
        """Check the user's table of new responses, and convert it to the values that the family takes."""
        return self.design.response.replacements(table, self.family)

    def responder(self, params: Array, predictors: Predictors, response: Response) -> Callable[[Array, Array], Array]:
        """Make the function that draws responses at these parameters, from each row's eta and a uniform number."""
        simulate = response.simulation(self.family)
        further_values = self._further_values(params, predictors)
        return lambda eta, uniforms: simulate(uniforms, eta, *further_values)

    def simulated_effects(self, params: Array, groupings: list[Grouping]) -> list[Effects]:
        """Describe the random effects to simulate, or raise `Unsuited` for a fit by lme4 with a dispersion."""
        if self.layout.has_sigma:
            raise Unsuited(_NOT_GENERATIVE)
        return super().simulated_effects(params, groupings)

    def contents(self) -> list[Any]:
        """List what identifies the model's data, which includes the design of each further predictor that varies."""
        designs = self.further.designs(self.design.predictors).values()
        varying_designs = [x for x, varies in zip(designs, self.further.varying, strict=True) if varies]
        return [*super().contents(), *varying_designs]


class _Scale(NamedTuple):
    """The kernels' scale for a model, and the family's further parameters on that scale."""

    scaling: Scaling
    further: Further


def _scale(design: Design, approximation: Quadrature) -> _Scale:
    """Work out the kernels' scale from a fit without random effects, and describe the family's further parameters."""
    family = approximation.family
    basis = checked_basis(design, family)
    if family.ordered:
        # The thresholds take the intercept's place. So they get, with its sign reversed, what centring the other
        # columns adds to it.
        intercept = slice(0, 1)
        other_columns = slice(1, None)
        threshold_shift = -basis.to_original[intercept, other_columns]
        basis = basis.without_intercept()
    else:
        threshold_shift = np.zeros(len(basis.kept))
    baseline = approximation.baseline(basis, design)
    scaling = Scaling.of(
        design,
        basis,
        baseline,
        linear=False,
        residual=Residual() if approximation.has_sigma else None,
        profiles_fixed=approximation.n_agq == 0 and bool(design.predictors.groupings),
        is_relative=approximation.relative,
    )
    further = Further.of(family, design, baseline)
    return _Scale(further.extend(scaling, threshold_shift), further)


def _title(label: str, design: Design, approximation: Quadrature) -> str:
    """Make a title such as "Generalised mixed model (binomial, logit, Laplace): y ~ x + (1 | g)"."""
    family = approximation.family
    details = [word for word in (family.name, family.link) if word is not None]
    if not design.predictors.groupings:
        return f"Generalised linear model ({', '.join(details)}): {label}"
    if approximation.n_agq == 0:
        details.append("nAGQ = 0")
    elif approximation.n_agq == 1:
        details.append("Laplace")
    else:
        details.append(f"{approximation.n_agq}-point quadrature")
    return f"Generalised mixed model ({', '.join(details)}): {label}"
