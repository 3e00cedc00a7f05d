"""Generalised linear mixed models."""

import numpy as np

from ...core import Array, one_blas_thread
from ...families.base import Family, HasMean
from ..capabilities import having
from ..conditioning import Basis, full_rank_basis
from ..design import Design
from ..mixed.model import MixedModel
from ..mixed.scaled import Factor, Scaled, Scaling, clusters_of
from ..simulation import Simulator, with_effects
from .deviance import Quadrature
from .separation import SEPARATED, Screen

MOST_NODES = 100


class GeneralisedMixedModel(MixedModel):
    """Its `loglik` has every constant, whatever `n_agq`."""

    def __init__(self, label: str, design: Design, approximation: Quadrature) -> None:
        self.label, self.approximation, self.family = label.strip(), approximation, approximation.family
        self.kind, n_agq = approximation.kind, approximation.n_agq
        if n_agq > 1 and sum(len(each.effect_names) for each in design.predictors.groupings) > 1:
            raise ValueError("n_agq above 1 needs a single random effect, such as (1 | group).")
        if n_agq > MOST_NODES:
            raise ValueError(f"n_agq can be at most {MOST_NODES}.")
        design.response.check(self.family)
        with one_blas_thread():
            fixed, others = _separation_refused(design, self.family), self.family.parameters[1:]
            pilot, sigma = approximation.pilot(fixed, design), approximation.has_sigma
            scaling = Scaling.of(design, fixed, pilot, False, has_sigma=sigma, beta_searched=n_agq > 0, others=others)
            deviance = approximation.deviance(scaling.apply(design.predictors, design.response.values), scaling.layout)
            way = [self.family.name, self.family.link, "Laplace" if n_agq < 2 else f"{n_agq}-point quadrature"]
            title = f"Generalised mixed model ({', '.join(filter(None, way))}): {self.label}"
            self.fit(title, design, scaling, deviance, -2 * approximation.saturated_loglik(design.response))

    def by_maximum_likelihood(self, design: Design | None = None) -> MixedModel:
        return self if design is None else GeneralisedMixedModel(self.label, design, self.approximation)

    def _others(self, params: Array) -> list[Array]:
        """The family's further predictors, each as a column."""
        linear = self.layout.linear(np.atleast_2d(params))
        return [linear[:, [j]] for j in range(len(self.scaling.fixed.kept), self.layout.n_fixed)]

    def mean(self, eta: Array, params: Array) -> Array:
        return having(self.family, HasMean).mean(np.atleast_2d(eta), *self._others(params)).reshape(eta.shape)

    def read_responses(self, table: Array) -> Array:
        return self.design.response.replacements(table, self.family)

    def simulator(self, params: Array) -> Simulator:
        simulate, others = self.design.response.simulation(self.family), self._others(params)
        fixed = self.fixed_part(self.design.predictors, params)
        return with_effects(self.effects(params), fixed, lambda eta, uniforms: simulate(uniforms, eta, *others))


def _separation_refused(design: Design, family: Family) -> Basis:
    """The basis of the fixed effects, if they have a finite optimum."""
    predictors, y, weights = design.predictors, design.response.values, design.response.weights
    fixed, names = full_rank_basis(predictors.fixed, predictors.fixed_names)
    factors = tuple(Factor(each.codes, each.effects) for each in predictors.groupings)
    plain = Scaled(fixed(predictors.fixed), y, np.zeros(len(y)), weights, factors, clusters_of(predictors))
    (fault,), (end,) = Screen(plain, family.canonical, fixed.to_original)(np.ones((1, plain.n_clusters)), y[None])
    if fault == SEPARATED:
        pull = np.abs(np.nan_to_num(end)) * np.ptp(predictors.fixed[:, fixed.kept], axis=0)
        fault += f". Leave out or merge the terms that cause it: {', '.join(np.array(names)[pull >= 0.5 * pull.max()])}"
    if fault:
        raise ValueError(f"The model has no finite optimum, because of {fault}.")
    return fixed
