"""Generalised linear mixed models."""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array
from ...core.threads import one_blas_thread
from ...families.base import HasMean
from ..capabilities import having
from ..conditioning import Basis, block_diagonal, full_rank_basis
from ..mixed.design import MixedDesign, Predictors
from ..mixed.layout import Layout
from ..mixed.model import MixedModel
from ..mixed.scaled import EffectScaling, Factor, Scaled, clusters_of
from ..simulation import Simulator, add_normal_effects, n_normals
from .approximation import Approximation, Pilot
from .separation import PURE, Screen

MOST_NODES = 100


class GeneralisedMixedModel(MixedModel):
    """Its `loglik` has every constant, whatever `n_agq`."""

    def __init__(self, label: str, design: MixedDesign, approximation: Approximation) -> None:
        self.label, self.kind, self.family, n_agq = (
            label.strip(),
            approximation,
            approximation.family,
            approximation.n_agq,
        )
        if n_agq > 1 and sum(len(each.effect_names) for each in design.predictors.groupings) > 1:
            raise ValueError("n_agq above 1 needs a single random effect, such as (1 | group).")
        if n_agq > MOST_NODES:
            raise ValueError(f"n_agq can be at most {MOST_NODES}.")
        design.response.check(self.family)
        with one_blas_thread():
            scaling = _Scaling.of(design, approximation)
            deviance = approximation.deviance(scaling.apply(design.predictors, design.response.values), scaling.layout)
            way = [self.family.name, self.family.link, "Laplace" if n_agq < 2 else f"{n_agq}-point quadrature"]
            title = f"Generalised mixed model ({', '.join(filter(None, way))}): {self.label}"
            self.fit(title, design, scaling, deviance, -2 * approximation.saturated_loglik(design.response))

    def likelihood_twin(self, design: MixedDesign | None = None) -> MixedModel:
        return self if design is None else GeneralisedMixedModel(self.label, design, self.kind)

    def _others(self, params: Array) -> list[Array]:
        """The family's further predictors, each as a column."""
        linear = self.layout.linear(np.atleast_2d(params))
        return [linear[:, [j]] for j in range(len(self.scaling.kept), self.layout.n_fixed)]

    def mean(self, eta: Array, params: Array) -> Array:
        return having(self.family, HasMean).mean(np.atleast_2d(eta), *self._others(params)).reshape(eta.shape)

    def simulator(self, params: Array) -> Simulator:
        simulate, others = self.design.response.simulation(self.family), self._others(params)
        fixed, effects = self.fixed_part(self.design.predictors, params), self.effects(params)

        def respond(uniforms: Array) -> Array:
            eta = np.tile(fixed, (len(uniforms), 1))
            add_normal_effects(effects, eta, uniforms[:, len(fixed) :])
            return simulate(uniforms[:, : len(fixed)], eta, *others)

        return Simulator(self.n_obs + n_normals(effects), respond)


@dataclass(frozen=True)
class _Scaling:
    """The pilot's linear predictor goes into the offset."""

    fixed: Basis
    pilot: Pilot
    effects: EffectScaling
    weights: Array
    layout: Layout

    @classmethod
    def of(cls, design: MixedDesign, approximation: Approximation) -> "_Scaling":
        predictors, response, family = design.predictors, design.response, approximation.family
        fixed, names = full_rank_basis(predictors.fixed, predictors.fixed_names)
        factors = tuple(Factor(each.codes, each.effects) for each in predictors.groupings)
        plain = Scaled(
            fixed(predictors.fixed),
            response.values,
            predictors.offset,
            response.weights,
            factors,
            clusters_of(predictors),
        )
        _refuse_separation(Screen(plain, family.canonical, fixed.to_original), predictors.fixed[:, fixed.kept], names)
        pilot, others = approximation.pilot(fixed, design), family.parameters[1:]
        effects = EffectScaling.of(predictors.groupings, pilot.information)
        to_user = block_diagonal([fixed.to_original, np.eye(len(others))])
        layout = Layout(
            to_user @ pilot.coefficients, to_user * np.repeat(pilot.reach, [len(names), *[1] * len(others)]), 1.0,
            effects.to_original, effects.blocks, approximation.has_sigma, approximation.n_agq > 0, others,
        )  # fmt: skip
        return cls(fixed, pilot, effects, response.weights, layout)

    @property
    def kept(self) -> list[int]:
        return self.fixed.kept

    def response_map(self, predictors: Predictors) -> tuple[Array, Array]:
        return np.zeros(1), np.ones(1)

    def apply(self, predictors: Predictors, response: Array) -> Scaled:
        x = self.fixed(predictors.fixed)
        offset, factors = (
            predictors.offset + x @ self.pilot.coefficients[: x.shape[1]],
            self.effects.factors(predictors),
        )
        return Scaled(x * self.pilot.reach[0], response, offset, self.weights, factors, clusters_of(predictors))


def _refuse_separation(screen: Screen, design: Array, names: list[str]) -> None:
    fault = screen(np.ones((1, screen.data.n_clusters)), screen.data.y[None])[0][0]
    if fault == PURE:
        raise ValueError(f"The model has no finite optimum, because of {fault}.")
    if fault:
        pull = np.abs(screen.basis @ screen.original[1]) * np.ptp(design, axis=0)
        culprits = ", ".join(np.array(names)[pull >= 0.5 * pull.max()])
        raise ValueError(
            f"The model has no finite optimum, because of {fault}. Leave out or merge the terms that cause it: "
            f"{culprits}."
        )
