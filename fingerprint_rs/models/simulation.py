"""The parts from which new responses are made, by the parametric, residual and wild bootstraps.

As in lme4, a mixed model's linear predictor is a fixed part plus Zb. Here b holds the random effects of each *level* of
a grouping factor, and Z their design. Each level's b is a square *root* of the effects' covariance times a *spherical*
vector, whose entries are independent and standard normal.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import Array, Indices, Transform, dense
from ..kernels.compiled import kernel
from ..kernels.normal import normal_quantiles

_COLUMNS = -1
"""The axis of an array's columns, whether or not the array has a leading axis of resamples."""


@dataclass(frozen=True)
class Simulator:
    """A way to turn uniform random numbers into new responses."""

    n_uniforms: int
    """The count of uniform numbers that one resample needs."""
    respond: Transform
    """The function from resamples x `n_uniforms` uniform numbers to resamples x rows of responses."""


@dataclass(frozen=True)
class Effects:
    """The distribution of one grouping factor's random effects, and how they enter the rows."""

    codes: Indices
    """Each row's level, from 0."""
    design: Array
    """The matrix of rows x effects by whose entries the effects of each row's level are multiplied."""
    root: Array
    """A square root of the covariance, as effects x effects; or one such matrix for each resample."""

    @property
    def n_levels(self) -> int:
        """Count the factor's levels."""
        return int(self.codes.max()) + 1

    @property
    def n_effects(self) -> int:
        """Count the effects that each level has."""
        return self.root.shape[_COLUMNS]

    def add_to(self, responses: Array, values: Array) -> None:
        """Add Zb in place to resamples x rows of `responses`. The `values` of b are resamples x levels x effects."""
        _add_effects(responses, self.codes, dense(self.design), dense(values))


@kernel
def _add_effects(responses: Array, codes: Indices, design: Array, values: Array) -> None:
    """Add the sum over j of values[s, codes[i], j] * design[i, j] to responses[s, i].

    Here s is a resample, i is a row and j is an effect.
    """
    for resample in range(len(responses)):
        for effect in range(design.shape[1]):
            for row in range(len(codes)):
                level = np.uintp(codes[row])  # An unsigned index needs no test for counting from the end.
                responses[resample, row] += values[resample, level, effect] * design[row, effect]


def with_noise(fitted: Array, uniforms: Array, spread: Any = 1.0) -> Array:
    """Return `fitted` plus normal noise with the standard deviation `spread`, made from uniform numbers.

    The result has the shape of `uniforms`, to which the other two must broadcast.
    """
    responses = normal_quantiles(uniforms)
    responses *= spread
    responses += fitted
    return responses


def with_effects(effects: list[Effects], fixed: Array, respond: Callable[[Array, Array], Array]) -> Simulator:
    """Make a simulator that draws new random effects for every level, and then responses.

    `fixed` is the fixed part of the linear predictor, for all the resamples or for each. `respond` takes the whole
    linear predictor and as many uniform numbers, and returns responses.

    A resample's first uniform numbers are for its rows. Then come those of each factor in turn.
    """
    n_rows = fixed.shape[_COLUMNS]
    n_uniforms = n_rows
    columns_by_factor = []
    for factor in effects:
        start = n_uniforms
        n_uniforms += factor.n_levels * factor.n_effects
        columns_by_factor.append(slice(start, n_uniforms))

    def simulate(uniforms: Array) -> Array:
        """Make a row of responses from each row of uniform numbers."""
        row_uniforms = uniforms[:, :n_rows]
        linear_predictor = np.broadcast_to(fixed, row_uniforms.shape).copy()
        for factor, columns in zip(effects, columns_by_factor, strict=True):
            spherical = normal_quantiles(uniforms[:, columns]).reshape(len(uniforms), factor.n_levels, -1)
            transposed_root = np.swapaxes(factor.root, -1, -2)
            factor.add_to(linear_predictor, spherical @ transposed_root)
        return respond(linear_predictor, row_uniforms)

    return Simulator(n_uniforms, simulate)


@dataclass(frozen=True)
class Decomposition:
    """The observed response as mean + Zb + spread * residuals, put through `transform` if there is one.

    `mean`, `spread` and `residuals` have a value for each row.
    """

    mean: Array
    spread: Array
    residuals: Array
    effects: list[Effects]
    """The distribution of each grouping factor's random effects."""
    modes: list[Array]
    """The predicted random effects in their spherical form: for each factor, levels x effects."""
    transform: Transform | None = None
    """The function from the sum to the response. Without one, the model holds the residuals to be standard normal."""

    @property
    def fitted(self) -> Array:
        """Give each row's mean + Zb, with the predicted random effects as b."""
        fitted = self.mean.copy()
        as_one_resample = fitted[None]  # This is a view, so `fitted` is what gets added to.
        for factor, modes in zip(self.effects, self.modes, strict=True):
            factor.add_to(as_one_resample, modes[None] @ factor.root.T)
        return fitted
