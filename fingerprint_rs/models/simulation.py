"""The parts from which new responses are made."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array, Indices


@dataclass(frozen=True)
class Simulator:
    """A mechanism that makes new responses."""

    n_uniforms: int
    respond: Callable[[Array], Array]
    """From resamples x `n_uniforms` uniform numbers to resamples x rows."""


@dataclass(frozen=True)
class Effects:
    """The random effects of one grouping factor."""

    codes: Indices
    design: Array
    """Rows x effects."""
    root: Array
    """A square root of their fitted covariance."""

    @property
    def n_levels(self) -> int:
        return int(self.codes.max()) + 1

    def add_to(self, responses: Array, values: Array) -> None:
        """Add Zb to resamples x rows, for resamples x levels x effects `values` of b."""
        for column, effect in zip(self.design.T, np.moveaxis(values, 2, 0), strict=True):
            responses += np.take(effect, self.codes, axis=1) * column


def with_noise(fitted: Array, spread: Array, numbers: Array) -> Array:
    from scipy.special import ndtri

    return fitted + spread * ndtri(numbers)


def n_normals(effects: list[Effects]) -> int:
    return sum(each.n_levels * len(each.root) for each in effects)


def add_normal_effects(effects: list[Effects], responses: Array, uniforms: Array) -> None:
    """Add simulated random effects, from resamples x `n_normals` uniform numbers."""
    from scipy.special import ndtri

    for each in effects:
        own, uniforms = np.split(uniforms, [n_normals([each])], axis=1)
        each.add_to(responses, ndtri(own).reshape(len(own), each.n_levels, -1) @ each.root.T)


@dataclass(frozen=True)
class Decomposition:
    """The response as mean + random effects + spread * residuals, put through `transform` if there is one."""

    mean: Array
    spread: Array
    residuals: Array
    effects: list[Effects]
    modes: list[Array]
    """The predicted random effects before each `root` is applied: for each factor, levels x effects."""
    transform: Callable[[Array], Array] | None = None
    """Without one, the model holds the residuals to be standard normal."""

    @property
    def fitted(self) -> Array:
        fitted = self.mean[None].copy()
        for effects, modes in zip(self.effects, self.modes, strict=True):
            effects.add_to(fitted, modes[None] @ effects.root.T)
        return fitted[0]
