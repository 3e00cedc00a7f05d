"""The blocks of a mixed model's coefficients: its fixed effects, and its family's further parameters.

The *baseline* is the fit without random effects. *Params* are what users see. A *state* holds the changes in the user's
coefficients from the baseline's. A *point*, which is what a search moves, holds the *kernels' coefficients*: those
changes along orthogonal columns. A point lacks fixed effects that are *profiled out*, since the deviance finds those by
itself. `Block` describes the methods that take each form to the others.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core import Array, Mask, dense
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
    """The baseline's coefficients."""
    basis: Array
    """The matrix that takes the kernels' coefficients to changes in the user's."""

    @property
    def size(self) -> int:
        """Count the coefficients."""
        return len(self.origin)

    @cached_property
    def inverse_basis(self) -> Array:
        """Give the matrix that takes changes in the user's coefficients to the kernels' coefficients."""
        return dense(np.linalg.inv(self.basis))


@dataclass(frozen=True, eq=False)
class FixedEffects(Block):
    """The coefficients of the main formula, beta. They have no bounds."""

    names: tuple[str, ...]
    origin: Array
    """The baseline's beta."""
    basis: Array
    """The matrix that takes the kernels' beta to changes in the user's."""
    is_profiled: bool = True

    key = FIXED
    can_run_off = False  # Separation is found by screening, before any search.
    describes_noise = False

    @property
    def residual_spreads(self) -> list[int]:
        return []

    @cached_property
    def inverse_basis(self) -> Array:
        """Give the matrix that takes changes in the user's beta to the kernels' beta."""
        return dense(np.linalg.inv(self.basis))

    def to_params(self, values: Array, sigma: Array) -> Array:
        return self.origin + values

    def from_params(self, params: Array, sigma: Array) -> Array:
        """Give the changes from the baseline's beta. One that is NaN, and so undetermined, counts as no change."""
        return np.nan_to_num(params - self.origin)

    def to_point(self, states: States) -> Array:
        return combine(states[FIXED], self.inverse_basis.T)

    def from_point(self, points: ByBlock, profiled: Profiled) -> Array:
        """Give the changes in beta, from what was profiled out, or from the points if beta is searched."""
        if self.is_profiled:
            return profiled.coefficients
        return combine(points[FIXED], self.basis.T)

    def tangents(self, point: ByBlock, steps: ByBlock) -> Array:
        return steps[FIXED] @ self.basis.T

    def margins(self, params: Array, sigma: Array) -> Array:
        """Give no distances from bounds, since the fixed effects have none."""
        return np.empty((len(params), 0))


@dataclass(frozen=True, eq=False)
class FamilyParameters(Block):
    """A family's parameters beyond the mean: those of a dispersion or a zero-inflation, or ordered thresholds."""

    names: tuple[str, ...]
    fixed: FixedEffects
    """The block of the same model's fixed effects."""
    origin: Array
    """The baseline's values of these parameters, with logarithms where `is_logged`."""
    basis: Array
    """The matrix that takes all the kernels' coefficients, those of `fixed` first, to changes in these parameters.
    Thresholds move with the fixed effects, because the kernels' columns are centred."""
    is_logged: Mask
    """A mask of the parameters that are positive for the user, and are held as logarithms in states and points."""
    are_thresholds: bool
    """If true, the parameters are the thresholds between an ordered response's categories."""

    key = FAMILY

    @property
    def describes_noise(self) -> bool:  # type: ignore[override]
        return not self.are_thresholds

    @property
    def residual_spreads(self) -> list[int]:
        """Give the place of the residuals' standard deviation. A user's family declares one only by its name."""
        return read_sigmas(self.names)

    @cached_property
    def with_fixed_effects(self) -> Coefficients:
        """Give the origin and the basis of all the model's coefficients, with the fixed effects first."""
        # The user's fixed effects do not move with the family's parameters.
        fixed_rows = np.hstack([self.fixed.basis, np.zeros((self.fixed.size, self.size))])
        origin = np.append(self.fixed.origin, self.origin)
        basis = dense(np.vstack([fixed_rows, self.basis]))
        return Coefficients(origin, basis)

    @cached_property
    def _to_kernel(self) -> Array:
        """Give the matrix from rows of changes in all the user's coefficients to this block's part of points."""
        return dense(self.with_fixed_effects.inverse_basis[self.fixed.size :].T)

    def to_logs(self, params: Array) -> Array:
        """Take the logarithms of those of the block's parameters that are positive."""
        return with_logs(params, self.is_logged)

    def from_logs(self, logs: Array) -> Array:
        """Undo `to_logs`. A huge logarithm, which stands for infinity, may overflow without a warning."""
        params = logs.copy()
        with np.errstate(over="ignore"):
            params[:, self.is_logged] = np.exp(logs[:, self.is_logged])
        return params

    def to_params(self, values: Array, sigma: Array) -> Array:
        return self.from_logs(self.origin + values)

    def from_params(self, params: Array, sigma: Array) -> Array:
        """Give the changes from the baseline's values. One that is NaN, and so undetermined, counts as no change."""
        return np.nan_to_num(self.to_logs(params) - self.origin)

    def to_point(self, states: States) -> Array:
        return combine(states.coefficients, self._to_kernel)

    def from_point(self, points: ByBlock, profiled: Profiled) -> Array:
        return combine(points[COEFFICIENTS], self.basis.T)

    def tangents(self, point: ByBlock, steps: ByBlock) -> Array:
        return steps[COEFFICIENTS] @ self.basis.T

    @property
    def bounds(self) -> Array:
        """Give (lower, upper) x the block's parameters. The only bound is 0, below each one that is logged."""
        lower = np.where(self.is_logged, 0.0, -np.inf)
        upper = np.full(self.size, np.inf)
        return np.array([lower, upper])

    def margins(self, params: Array, sigma: Array) -> Array:
        """Give no distances from bounds. A dispersion of 0 is at infinity for the search, which never lands on it."""
        return np.empty((len(params), 0))

    def check_truth(self, params: Array, sigma: Array) -> None:
        """Raise ValueError if a simulation's parameters are beyond their bounds, or are thresholds out of order."""
        super().check_truth(params, sigma)
        if self.are_thresholds and (np.diff(params) <= 0).any():
            raise ValueError(f"The true thresholds must rise: {', '.join(self.names)}.")
