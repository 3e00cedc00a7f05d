"""Generalised linear mixed models."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...core.arrays import Array, dense
from ...core.checks import warn
from ...core.threads import one_blas_thread
from ..capabilities import Unsuited
from ..conditioning import Basis, full_rank_basis
from ..mixed.design import MixedDesign, Predictors
from ..mixed.layout import Layout
from ..mixed.model import MixedModel
from ..mixed.scaled import EffectScaling, Factor, Scaled, clusters_of
from ..responses import Effects, Simulator, add_normal_effects, n_normals
from .families import LINKS, Family, Pilot, check_counts
from .rows import draw_counts
from .separation import PURE, Screen, screen_for

MOST_NODES = 100


class GeneralisedMixedModel(MixedModel):
    """A fitted generalised linear mixed model. Its `loglik` has every constant, whatever `n_agq`."""

    def __init__(self, label: str, design: MixedDesign, family: Family) -> None:
        self._label, self.family, self.kind = label.strip(), family, family
        _check(design, family)
        with one_blas_thread():
            scaling = _Scaling.of(design, family)
            deviance = family.deviance(scaling.apply(design.predictors, design.response), scaling.layout)
            trials = np.ones(len(design.response)) if design.trials is None else design.trials
            constant = -2 * family.saturated_loglik(design.response, design.weights, trials)
            way = "Laplace" if family.n_agq < 2 else f"{family.n_agq}-point quadrature"
            title = f"Generalised mixed model ({family.name}, {family.link}, {way}): {self._label}"
            self.fit(title, design, scaling, deviance, constant)

    def likelihood_twin(self, design: MixedDesign | None = None) -> MixedModel:
        return self if design is None else GeneralisedMixedModel(self._label, design, self.family)

    def mean(self, eta: Array, params: Array) -> Array:
        return self.family.mean(eta)

    def simulator(self, params: Array) -> Simulator:
        family, weights = self.family, self.design.weights
        if family.name not in LINKS:
            raise Unsuited(f"it cannot simulate the family {family.name}")
        binomial = family.name == "binomial"
        trials = weights if self.design.trials is None else self.design.trials
        if binomial and (trials != np.round(trials)).any():
            raise Unsuited("its weights are not whole numbers of trials")
        if not binomial and (weights != 1).any():
            raise Unsuited("a Poisson count with a prior weight has no distribution to simulate")
        fixed, effects = self.fixed_part(self.design.predictors, params), self.effects(params)
        respond = partial(_respond, family.mean, fixed, effects, dense(trials if binomial else []))
        return Simulator(self.n_obs + n_normals(effects), respond)


def _respond(
    mean: Callable[[Array], Array], fixed: Array, effects: list[Effects], trials: Array, uniforms: Array
) -> Array:
    eta = np.tile(fixed, (len(uniforms), 1))
    add_normal_effects(effects, eta, uniforms[:, len(fixed) :])
    counts = draw_counts(dense(uniforms[:, : len(fixed)]), dense(mean(eta)), trials)
    return counts / np.maximum(trials, 1) if len(trials) else counts


def _check(design: MixedDesign, family: Family) -> None:
    y, name, index = design.response, design.response_name, design.data.index
    if family.n_agq > 1 and sum(len(each.effect_names) for each in design.predictors.groupings) > 1:
        raise ValueError("n_agq above 1 needs a single random effect, such as (1 | group).")
    if family.n_agq > MOST_NODES:
        raise ValueError(f"n_agq can be at most {MOST_NODES}.")
    if family.name == "poisson":
        check_counts(y, f"The response {name}", index)
    if family.name == "binomial":
        if (bad := (y < 0) | (y > 1)).any():
            raise ValueError(
                f"The response {name} must lie from 0 to 1, but row {index[bad.argmax()]} has {y[bad.argmax()]:g}. "
                "Write counts as cbind(successes, failures)."
            )
        successes = (y * design.weights)[(y > 0) & (y < 1)]
        if design.trials is None and (np.abs(successes - np.round(successes)) > 1e-3).any():
            warn(f"{name} times the weights is not a whole number of successes. Give the trials as weights.")
    if np.ptp(y[design.weights > 0]) == 0:
        raise ValueError(f"The response {name} is constant.")


@dataclass(frozen=True)
class _Scaling:
    """The pilot's linear predictor goes into the offset."""

    fixed: Basis
    pilot: Pilot
    effects: EffectScaling
    weights: Array
    layout: Layout

    @classmethod
    def of(cls, design: MixedDesign, family: Family) -> "_Scaling":
        predictors = design.predictors
        fixed, names = full_rank_basis(predictors.fixed, predictors.fixed_names)
        x, y = fixed(predictors.fixed), design.response
        factors = tuple(Factor(each.codes, each.effects) for each in predictors.groupings)
        plain = Scaled(x, y, predictors.offset, design.weights, factors, clusters_of(predictors))
        _refuse_separation(screen_for(family, plain, fixed.to_original), predictors.fixed[:, fixed.kept], names)
        pilot = family.pilot(x, y, design.weights, predictors.offset)
        effects = EffectScaling.of(predictors.groupings, pilot.information)
        layout = Layout(
            fixed.to_original @ pilot.coefficients, fixed.to_original * pilot.reach, 1.0, effects.to_original,
            effects.blocks, family.has_sigma, beta_searched=family.n_agq > 0,
        )  # fmt: skip
        return cls(fixed, pilot, effects, design.weights, layout)

    @property
    def kept(self) -> list[int]:
        return self.fixed.kept

    def response_map(self, predictors: Predictors) -> tuple[Array, Array]:
        return np.zeros(1), np.ones(1)

    def apply(self, predictors: Predictors, response: Array) -> Scaled:
        x = self.fixed(predictors.fixed)
        offset, factors = predictors.offset + x @ self.pilot.coefficients, self.effects.factors(predictors)
        return Scaled(x * self.pilot.reach, response, offset, self.weights, factors, clusters_of(predictors))


def _refuse_separation(screen: Screen | None, design: Array, names: list[str]) -> None:
    fault = "" if screen is None else screen(np.ones((1, screen.data.n_clusters)), screen.data.y[None])[0][0]
    if fault == PURE:
        raise ValueError(f"The model has no finite optimum, because of {fault}.")
    if screen is not None and fault:
        pull = np.abs(screen.basis @ screen.original[1]) * np.ptp(design, axis=0)
        culprits = ", ".join(np.array(names)[pull >= 0.5 * pull.max()])
        raise ValueError(
            f"The model has no finite optimum, because of {fault}. Leave out or merge the terms that cause it: "
            f"{culprits}."
        )
