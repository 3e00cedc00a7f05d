"""Generalised linear mixed models."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ...core import Array, one_blas_thread
from ...engine.outcomes import OK
from ...families.base import Family, HasMean, trace
from ...families.cumulative import Cumulative
from ...kernels.rowwise import evaluate_rows
from ...kernels.symbolic import derivative
from ..base import Model
from ..capabilities import Unsuited, having
from ..conditioning import Basis, full_rank_basis, orthogonalise, spans
from ..design import Design, Grouping, Predictors
from ..mixed.model import MixedModel
from ..mixed.residual import Residual
from ..mixed.scaled import Factor, Scaled
from ..mixed.scaling import Scaling, clusters_of
from ..mixed.states import FAMILY
from ..response import Response
from ..simulation import Effects
from .cones import find_separation
from .further import Further
from .quadrature import Quadrature
from .separation import PURE, SEPARATED, Screen
from .thresholds import ONE_CATEGORY, Categories

MOST_NODES = 100
_BEYOND = 1e15  # Stands for the thresholds outside the first and the last category.
_NO_OPTIMUM = "The model has no finite optimum, because of"
_NOT_GENERATIVE = (
    "for a family with a dispersion, lme4's variances are not estimates of what it would simulate from. Draw clusters "
    "instead, or fit a model that can be simulated: by glmmTMB, or with the gamma family of fingerprint_rs.glmer"
)


class GeneralisedMixedModel(MixedModel):
    """Its `loglik` has every constant, whatever `n_agq`."""

    def __init__(self, label: str, design: Design, approximation: Quadrature, start: Array | None = None) -> None:
        self.label, self.approximation, self.family = label.strip(), approximation, approximation.family
        self.kind, family, groupings = approximation.kind, self.family, design.predictors.groupings
        _check_nodes(n_agq := approximation.n_agq, family, sum(len(each.effect_names) for each in groupings))
        design.response.check(family)
        with one_blas_thread():
            whole = _separation_refused(design, family)
            fixed = whole.without_intercept() if family.ordered else whole
            baseline = approximation.baseline(fixed, design)
            scaling = Scaling.of(
                design,
                fixed,
                baseline,
                linear=False,
                residual=Residual() if approximation.has_sigma else None,
                profiles_fixed=n_agq == 0 and bool(groupings),
                is_relative=approximation.relative,
            )
            self.further = Further.of(family, design, baseline)
            shift = -whole.to_original[:1, 1:] if family.ordered else np.zeros(len(fixed.kept))
            scaling = self.further.extend(scaling, shift)
            data = scaling.apply(design.predictors, design.response.values)
            deviance = approximation.deviance(data, scaling.layout, self.further)
            way = {0: "nAGQ = 0", 1: "Laplace"}.get(n_agq, f"{n_agq}-point quadrature") * bool(groupings)
            way = ", ".join(filter(None, [family.name, family.link, way]))
            title = f"Generalised {'mixed' if groupings else 'linear'} model ({way}): {self.label}"
            self.fit(title, design, scaling, deviance, -2 * approximation.saturated_loglik(design.response), start)

    @property
    def has_dear_scores(self) -> bool:
        return not self.problem.is_built_in

    def by_maximum_likelihood(self, design: Design | None = None) -> MixedModel:
        return self if design is None else GeneralisedMixedModel(self.label, design, self.approximation)

    def is_like(self, other: Model) -> bool:
        if not isinstance(other, GeneralisedMixedModel) or self.kind != other.kind:
            return False
        ours, theirs = self.approximation, other.approximation
        plain = self.family.link in ("logit", "log") and "log_dispersion" not in other.family.parameters
        return not other.groupings or (ours.n_agq == theirs.n_agq and (plain or ours.expected == theirs.expected))

    def holds(self, small: MixedModel) -> bool:
        assert isinstance(small, GeneralisedMixedModel)
        ours, theirs = (each.further.designs(each.design.predictors) for each in (self, small))
        names = {getattr(each.family, "inner", each.family).name for each in (self, small)}
        if len(names) > 1 and "log_dispersion" in theirs:
            return False
        return super().holds(small) and all(name in ours and spans(ours[name], x) for name, x in theirs.items())

    def _others(self, params: Array, predictors: Predictors, rows: Any = slice(None)) -> list[Array]:
        """The family's further predictors, for rows of parameters."""
        if self.layout.family is None:
            return []
        params = self.problem.finite_points(np.atleast_2d(params))
        coefficients = self.layout.family.to_logs(params[:, self.layout.in_params[FAMILY]])
        return self.further.values(coefficients, predictors, rows)

    def mean(self, eta: Array, params: Array, predictors: Predictors, rows: Any = slice(None)) -> Array:
        mean: Callable[..., Array]
        if isinstance(self.family, Cumulative):
            mean = partial(self.family.expected, self.design.response.scores)
        else:
            mean = having(self.family, HasMean).mean
        with np.errstate(over="ignore"):  # At a stand-in for infinity.
            return mean(np.atleast_2d(eta), *self._others(params, predictors, rows)).reshape(eta.shape)

    @cached_property
    def working_response(self) -> tuple[Array, Array]:
        """A row whose log-likelihood is convex there counts by its slope alone."""
        family, response, predictors = self.family, self.design.response, self.design.predictors
        if not self.problem.is_built_in:
            if family.canonical is None or (family.canonical.name, family.canonical.link) != (family.name, family.link):
                raise Unsuited(
                    "only lme4 has its likelihood, which a fitted cluster needs. New clusters can be predicted"
                )
            family = family.canonical
        y, eta, others = response.values, self.fitted_predictor(predictors), self._others(self.estimate, predictors)
        if family.ordered:
            thresholds = np.concatenate([[-_BEYOND], np.ravel(others), [_BEYOND]])
            others = [thresholds[y.astype(np.intp) + 1], thresholds[y.astype(np.intp)]]
        others += [] if self.further.trials is None else [self.further.trials]
        objective = trace(family, self.further.varying, self.further.saturated)
        slope = derivative(objective.value, first := objective.predictors[0])
        inputs = np.vstack(np.broadcast_arrays(eta, *others))
        slopes, curvatures = np.nan_to_num(evaluate_rows([slope, derivative(slope, first)], y, inputs))
        weights = response.weights * np.maximum(curvatures, 0)
        return weights, weights * eta - response.weights * slopes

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
        return self.design.response.replacements(table, self.family)

    def responder(self, params: Array, predictors: Predictors, response: Response) -> Callable[[Array, Array], Array]:
        simulate = response.simulation(self.family)
        others = self._others(params, predictors)
        return lambda eta, uniforms: simulate(uniforms, eta, *others)

    def simulated_effects(self, params: Array, groupings: list[Grouping]) -> list[Effects]:
        if self.layout.has_sigma:
            raise Unsuited(_NOT_GENERATIVE)
        return super().simulated_effects(params, groupings)

    def contents(self) -> list[Any]:
        designs = self.further.designs(self.design.predictors).values()
        return [*super().contents(), *(x for x, varies in zip(designs, self.further.varying, strict=False) if varies)]


def _check_nodes(n_agq: int, family: Family, n_effects: int) -> None:
    if n_agq > 1 and n_effects > 1:
        raise ValueError("n_agq above 1 needs a single random effect, such as (1 | group).")
    if n_agq > MOST_NODES:
        raise ValueError(f"n_agq can be at most {MOST_NODES}.")
    if n_agq == 0 and len(family.parameters) > 1:
        raise ValueError(
            f"n_agq=0 is for a family with no parameter of its own, as in lme4. Use n_agq=1 for the {family.name}."
        )


def _separation_refused(design: Design, family: Family) -> Basis:
    """The basis of the fixed effects, if they have a finite optimum."""
    predictors, y, weights = design.predictors, design.response.values, design.response.weights
    fixed, names = full_rank_basis(predictors.fixed[weights > 0], predictors.fixed_names)
    factors = tuple(Factor(each.codes, each.effects) for each in predictors.groupings)
    plain = Scaled(fixed(predictors.fixed), y, np.zeros(len(y)), weights, factors, clusters_of(predictors))
    for x, labels in predictors.matrices[:2] if family.continuous and not y.all() else ():
        if lost := set(orthogonalise(x).kept) - set(orthogonalise(x[(y > 0) & (weights > 0)]).kept):
            raise ValueError(
                f"Where the response is not 0, {labels[min(lost)]} is constant or follows from other terms, so it has "
                "no estimate. Leave it out, or keep it for zi= alone."
            )
    screen = Screen(plain, family.canonical, fixed.to_original)
    direction = _separating_direction(plain, family, screen)
    if direction is not None:
        pull = np.abs(fixed.to_original @ direction) * np.ptp(predictors.fixed[:, fixed.kept], axis=0)
        terms = ", ".join(np.array(names)[pull >= 0.5 * pull.max()])
        raise ValueError(f"{_NO_OPTIMUM} {SEPARATED.reason}. Leave out or merge the terms that cause it: {terms}.")
    if screen.are_pure(np.ones((1, plain.n_clusters)), y[None])[0]:
        raise ValueError(f"{_NO_OPTIMUM} {PURE.reason}.")
    return fixed


def _separating_direction(data: Scaled, family: Family, screen: Screen) -> Array | None:
    """In the coefficients of the data's columns, which for an ordered response begin with an intercept."""
    ones, used = np.ones((1, data.n_clusters)), data.weights > 0
    if not family.ordered:
        flagged = screen(ones, data.y[None]).faults[0] == SEPARATED
        found = find_separation(data.x[used], screen.ends.sides(data.y[used])) if flagged else None
        return None if found is None else found.direction
    slopes = replace(data, x=data.x[:, 1:])
    categories = Categories.of(np.zeros(int(data.y.max())), slopes, ones, data.y[None])
    fault = categories.screen(slopes, ones, data.y[None]).faults[0]
    if fault == ONE_CATEGORY:
        raise ValueError(f"{_NO_OPTIMUM} {fault.reason}.")
    found = find_separation(*categories.facts(0, slopes.x[used], data.y[used])[:2]) if fault != OK else None
    return None if found is None else np.append(0, found.direction[: slopes.x.shape[1]])
