"""The parts from which new responses are made."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import Array, Indices, Transform, dense
from ..kernels.compiled import kernel
from ..kernels.normal import normal_quantiles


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
    """A square root of their covariance, or one for each resample."""

    @property
    def n_levels(self) -> int:
        return int(self.codes.max()) + 1

    def add_to(self, responses: Array, values: Array) -> None:
        """Add Zb to resamples x rows, for resamples x levels x effects `values` of b."""
        _add_effects(responses, self.codes, dense(self.design), dense(values))


@kernel
def _add_effects(responses: Array, codes: Indices, design: Array, values: Array) -> None:
    for resample in range(len(responses)):
        for effect in range(design.shape[1]):
            for row in range(len(codes)):
                responses[resample, row] += values[resample, np.uintp(codes[row]), effect] * design[row, effect]


def with_noise(fitted: Array, uniforms: Array, spread: Any = 1.0) -> Array:
    responses = normal_quantiles(uniforms)
    responses *= spread
    responses += fitted
    return responses


def with_effects(effects: list[Effects], fixed: Array, respond: Callable[[Array, Array], Array]) -> Simulator:
    """`respond` takes the linear predictor, with simulated random effects, and a uniform number for each row."""
    ends = np.cumsum([fixed.shape[-1], *(each.n_levels * each.root.shape[-1] for each in effects)])

    def simulate(uniforms: Array) -> Array:
        own, *others = np.split(uniforms, ends[:-1], axis=1)
        eta = np.broadcast_to(fixed, own.shape).copy()
        for each, numbers in zip(effects, others, strict=True):
            spherical = normal_quantiles(numbers).reshape(len(eta), each.n_levels, -1)
            each.add_to(eta, spherical @ np.swapaxes(each.root, -1, -2))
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
