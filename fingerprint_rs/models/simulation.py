"""The parts from which new responses are made."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import Array, Indices, Transform


@dataclass(frozen=True)
class Simulator:
    """A mechanism that makes new responses."""

    n_uniforms: int
    respond: Transform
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


def with_noise(fitted: Array, uniforms: Array, spread: Any = 1.0) -> Array:
    from scipy.special import ndtri

    return fitted + spread * ndtri(uniforms)


def with_effects(effects: list[Effects], fixed: Array, respond: Callable[[Array, Array], Array]) -> Simulator:
    """`respond` takes the linear predictor, with simulated random effects, and a uniform number for each row."""
    ends = np.cumsum([len(fixed), *(each.n_levels * len(each.root) for each in effects)])

    def simulate(uniforms: Array) -> Array:
        eta, (own, *others) = np.tile(fixed, (len(uniforms), 1)), np.split(uniforms, ends[:-1], axis=1)
        for each, numbers in zip(effects, others, strict=True):
            each.add_to(eta, with_noise(np.zeros(1), numbers).reshape(len(eta), each.n_levels, -1) @ each.root.T)
        return respond(eta, own)

    return Simulator(int(ends[-1]), simulate)


@dataclass(frozen=True)
class Decomposition:
    """The response as mean + random effects + spread * residuals, put through `transform` if there is one."""

    mean: Array
    spread: Array
    residuals: Array
    effects: list[Effects]
    modes: list[Array]
    """The predicted random effects before each `root` is applied: for each factor, levels x effects."""
    transform: Transform | None = None
    """Without one, the model holds the residuals to be standard normal."""

    @property
    def fitted(self) -> Array:
        fitted = self.mean[None].copy()
        for effects, modes in zip(self.effects, self.modes, strict=True):
            effects.add_to(fitted, modes[None] @ effects.root.T)
        return fitted[0]
