"""Putting a mixed model's data on the kernels' scale."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core import Array, Indices, limits, warn
from ..conditioning import Basis, block_diagonal, orthogonalise
from ..design import Design, Grouping, Predictors
from .layout import Layout
from .scaled import Factor, Scaled

_MOST_WITH_FEW_ROWS = 12  # Correlated effects. With more, the search along flat directions takes minutes to hours.


@dataclass(frozen=True)
class Pilot:
    """A fit without random effects. It has a coefficient for each orthogonal column, and each further parameter."""

    coefficients: Array
    information: float
    """The mean working weight."""
    reach: Array
    """For each predictor, a change that alters the distribution by about its own spread."""


@dataclass(frozen=True)
class Scaling:
    """How a model's data is put on the kernels' scale, where a fit without random effects is the origin.

    Each block of an average level's Z'WZ becomes the identity, so that Psi is a ratio of signal to noise.
    """

    fixed: Basis
    pilot: Pilot
    effects: list[list[Basis]]
    """For each factor and block."""
    weights: Array
    layout: Layout
    linear: bool
    """The kernels see the pilot's residuals, and each row times the root of its weight."""

    @classmethod
    def of(cls, design: Design, fixed: Basis, pilot: Pilot, linear: bool, **layout: Any) -> "Scaling":
        """`layout` has the fields of `Layout` that are the model's own."""
        groupings = design.predictors.groupings
        sizes = [len(names) for each in groupings for _, names in each.blocks]
        advice = "Use fewer, or make them uncorrelated with ||."
        limits.require(max(sizes, default=0), limits.CORRELATED_EFFECTS, "One term's correlated random effects", advice)
        limits.require(sum(sizes), limits.RANDOM_EFFECTS, "The number of random effects", "Use fewer.")
        effects = [
            _bases(each, math.sqrt(len(each.labels) / (pilot.information * len(each.codes)))) for each in groupings
        ]
        to_user = block_diagonal([fixed.to_original, np.eye(len(pilot.reach) - 1)])
        reach = np.append(np.full(len(fixed.kept), pilot.reach[0]), pilot.reach[1:])
        effect_basis = block_diagonal([basis.to_original for bases in effects for basis in bases])
        laid = Layout(to_user @ pilot.coefficients, to_user * reach, effect_basis, tuple(sizes), **layout)
        return cls(fixed, pilot, effects, design.response.weights, laid, linear)

    def response_map(self, predictors: Predictors) -> tuple[Any, Any]:
        """The centre and the gain of each row's response."""
        centre = self.fixed(predictors.fixed) @ self.pilot.coefficients + predictors.offset if self.linear else 0.0
        return centre, np.sqrt(self.weights) / self.layout.unit if self.linear else 1.0

    def apply(self, predictors: Predictors, y: Array) -> Scaled:
        x, gain = self.fixed(predictors.fixed), np.sqrt(self.weights)[:, None] if self.linear else 1.0
        eta, weights = predictors.offset + x @ self.pilot.coefficients[: x.shape[1]], self.weights
        if self.linear:
            y, eta, weights = (y - eta) * np.ravel(gain) / self.layout.unit, np.zeros(len(y)), np.ones(len(y))
        x *= gain * self.pilot.reach[0] / self.layout.unit
        factors = [
            Factor(each.codes, gain * np.hstack([basis(z) for basis, (z, _) in zip(bases, each.blocks, strict=True)]))
            for each, bases in zip(predictors.groupings, self.effects, strict=True)
        ]
        return Scaled(x, y, eta, weights, tuple(factors), clusters_of(predictors))


def clusters_of(predictors: Predictors) -> Indices:
    outer = predictors.outermost
    return np.zeros(len(predictors.offset), dtype=np.intp) if outer is None else outer.codes


def _bases(grouping: Grouping, scale: float) -> list[Basis]:
    names, n_levels, n_rows = grouping.effect_names, len(grouping.labels), len(grouping.codes)
    if n_levels < 2:
        raise ValueError(f"The data has only one cluster of {grouping.name}. At least two are needed.")
    bases = [orthogonalise(design) for design, _ in grouping.blocks]
    for basis, (_, block) in zip(bases, grouping.blocks, strict=True):
        if redundant := [name for i, name in enumerate(block) if i not in basis.kept or names.count(name) > 1]:
            raise ValueError(f"The random effect {redundant[0]} repeats others in the formula. Leave it out.")
        if len(block) > 1 and len(block) * n_levels >= n_rows:
            counts = f"{n_rows:,} rows for {len(block) * n_levels:,} random effects"
            if len(block) > _MOST_WITH_FEW_ROWS:
                raise ValueError(f"{counts} leave their covariance not identified. Use fewer, or write them with ||.")
            warn(f"{counts} may not identify them.")
    return [replace(each, to_original=each.to_original * scale, transform=each.transform * scale) for each in bases]
