"""The blocks of a mixed model's coefficients: its fixed effects, and its family's further parameters.

The *baseline* is the fit without random effects. A state holds the changes in the user's coefficients from the
baseline's. A point holds the kernels' coefficients, which are those changes along orthogonal columns. `layout` defines
the other terms.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core import Array, Mask, dense
from ...optimise.objective import unbounded
from ..parameter_names import read_sigmas
from ..scales import with_logs
from .block import Block
from .matrices import combine
from .states import COEFFICIENTS, FAMILY, FIXED, ByBlock, Profiled, States


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The fixed effects followed by the family's further parameters, as the kernels of generalised models take them.

    Here a parameter that is positive for the user, such as a dispersion, counts as its logarithm.
    """

    origin: Array
    """The baseline's."""
    basis: Array
    """It takes the kernels' coefficients to changes in the user's."""

    @property
    def size(self) -> int:
        return len(self.origin)

    @cached_property
    def inverse_basis(self) -> Array:
        return dense(np.linalg.inv(self.basis))


@dataclass(frozen=True, eq=False)
class FixedEffects(Block):
    """The coefficients of the main formula, beta. They have no bounds."""

    names: tuple[str, ...]
    origin: Array
    """The baseline's beta."""
    basis: Array
    """It takes the kernels' beta to changes in the user's."""
    is_profiled: bool = True

    key = FIXED
    can_run_off = False  # Separation is found by screening, before any search.
    describes_noise = False

    @property
    def residual_spreads(self) -> list[int]:
        return []

    @cached_property
    def inverse_basis(self) -> Array:
        return dense(np.linalg.inv(self.basis))

    def to_params(self, values: Array, sigma: Array) -> Array:
        return self.origin + values

    def from_params(self, params: Array, sigma: Array) -> Array:
        """Put any fixed effect that is undetermined at its origin."""
        return np.nan_to_num(params - self.origin)

    def to_point(self, states: States) -> Array:
        return combine(states[FIXED], self.inverse_basis.T)

    def from_point(self, points: ByBlock, profiled: Profiled) -> Array:
        """Read them from what was profiled out, or from the points if they are searched."""
        if self.is_profiled:
            return profiled.coefficients
        return combine(points[FIXED], self.basis.T)

    def tangents(self, point: ByBlock, steps: ByBlock) -> Array:
        return steps[FIXED] @ self.basis.T

    def margins(self, params: Array, sigma: Array) -> Array:
        return np.empty((len(params), 0))


@dataclass(frozen=True, eq=False)
class FamilyParameters(Block):
    """A family's parameters beyond the mean: those of a dispersion or a zero-inflation, or ordered thresholds."""

    names: tuple[str, ...]
    fixed: FixedEffects
    origin: Array
    """The baseline's values, with logarithms where `is_logged`."""
    basis: Array
    """It takes all the kernels' coefficients, those of `fixed` first, to changes in these parameters. Thresholds move
    with the fixed effects, because the kernels' columns are centred."""
    is_logged: Mask
    """Which are positive for the user, and logarithms everywhere else."""
    are_thresholds: bool

    key = FAMILY

    @property
    def describes_noise(self) -> bool:  # type: ignore[override]
        return not self.are_thresholds

    @property
    def residual_spreads(self) -> list[int]:
        """A user's family tells which is the residuals' standard deviation by what it calls it."""
        return read_sigmas(self.names)

    @cached_property
    def with_fixed_effects(self) -> Coefficients:
        """All the model's coefficients."""
        fixed_rows = np.pad(self.fixed.basis, ((0, 0), (0, self.size)))
        return Coefficients(np.append(self.fixed.origin, self.origin), dense(np.vstack([fixed_rows, self.basis])))

    @cached_property
    def _to_kernel(self) -> Array:
        """It takes rows of changes in all the user's coefficients to the kernels' values of these parameters."""
        return dense(self.with_fixed_effects.inverse_basis[self.fixed.size :].T)

    def to_logs(self, params: Array) -> Array:
        """Take the logarithms of those of its parameters that are positive."""
        return with_logs(params, self.is_logged)

    def from_logs(self, logs: Array) -> Array:
        """Undo `to_logs`. A stand-in for infinity may overflow."""
        params = logs.copy()
        with np.errstate(over="ignore"):
            params[:, self.is_logged] = np.exp(logs[:, self.is_logged])
        return params

    def to_params(self, values: Array, sigma: Array) -> Array:
        return self.from_logs(self.origin + values)

    def from_params(self, params: Array, sigma: Array) -> Array:
        """Put any parameter that is undetermined at its origin."""
        return np.nan_to_num(self.to_logs(params) - self.origin)

    def to_point(self, states: States) -> Array:
        return combine(states.coefficients, self._to_kernel)

    def from_point(self, points: ByBlock, profiled: Profiled) -> Array:
        return combine(points[COEFFICIENTS], self.basis.T)

    def tangents(self, point: ByBlock, steps: ByBlock) -> Array:
        return steps[COEFFICIENTS] @ self.basis.T

    @property
    def bounds(self) -> Array:
        """Those that are logged are positive."""
        bounds = unbounded(self.size)
        lower, _ = bounds
        lower[self.is_logged] = 0
        return bounds

    def margins(self, params: Array, sigma: Array) -> Array:
        """Give none. A dispersion of 0 is at infinity for the search, and so is a limit and not a bound."""
        return np.empty((len(params), 0))

    def check_truth(self, params: Array, sigma: Array) -> None:
        """Also refuse thresholds that are out of order."""
        super().check_truth(params, sigma)
        if self.are_thresholds and (np.diff(params) <= 0).any():
            raise ValueError(f"The true thresholds must rise: {', '.join(self.names)}.")
