"""The block of a mixed model's residual standard deviation, sigma.

A *block* is some parameters that belong together, and `Block` describes its methods. `params` has the user's sigma, and
`values` has it on the scale at which the compiled kernels work. Every block's methods are also given the user's
`sigma`, as a column. Sigma is *profiled out*: no search moves it, since the deviance finds its best value.
"""

from dataclasses import dataclass

import numpy as np

from ...core import Array
from ...optimise.objective import LOWER, unbounded
from ..parameter_names import SIGMA
from .block import Block
from .states import RESIDUAL, ByBlock, Profiled


@dataclass(frozen=True, eq=False)
class Residual(Block):
    """The one scale of the residuals, which is always profiled out.

    Anything else about the residuals, such as a correlation or the ratio of two groups' scales, is a further block.
    """

    unit: float = 1.0
    """The sigma on the user's scale that equals 1 on the kernels' scale."""
    names: tuple[str, ...] = (SIGMA,)

    key = RESIDUAL
    is_profiled = True

    def sigma_in(self, params: Array) -> Array:
        """Give the user's sigma from its part of the user's parameters. Other blocks are scaled by this."""
        return params

    def to_params(self, values: Array, sigma: Array) -> Array:
        return sigma

    def from_params(self, params: Array, sigma: Array) -> Array:
        return sigma / self.unit

    def from_point(self, points: ByBlock, profiled: Profiled) -> Array:
        return profiled.sigma[:, None]

    @property
    def bounds(self) -> Array:
        """Give the bounds of sigma, which must be positive."""
        bounds = unbounded(n_params=1)
        bounds[LOWER] = 0
        return bounds

    def margins(self, params: Array, sigma: Array) -> Array:
        """Give no distances from bounds. A resample whose sigma would be 0 has no optimum at all."""
        return np.empty((len(params), 0))

    def first_start(self) -> Array:
        return np.ones(1)
