"""Finite stand-ins for an optimum at infinity, for models that do not know their limits in advance.

Such a likelihood may overflow or lose its digits far out, so it can only be called at a modest point on the way to the
limit. The stand-in is that point, with each infinite or undetermined parameter shifted by a multiple of a vast
distance, its *horizon*. The multiple tells what to show, and taking the shift off gives the point again.
"""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from ..core import Array, Mask
from ..optimise.limits import FARTHEST, Limit
from .scales import VarianceComponents, with_logs

_HORIZON = 10 * FARTHEST  # Standard errors.
_LOG_HORIZON = 150.0  # For a logarithm, whose exponential and its square must not overflow.
_UNDETERMINED = 2  # The multiple for such a parameter. An infinite one has its sign.


@runtime_checkable
class HoldsStandIns(Protocol):
    """A problem whose refits may return them."""

    def finite_points(self, params: Array) -> Array:
        """Rows of parameters, with each stand-in as a point at which the likelihood has its limit."""


@dataclass(frozen=True)
class StandIns:
    """`centre`, `spread`, `bounds` and each `Limit` have the logarithms of the parameters that are `logged`."""

    centre: Array
    spread: Array
    bounds: Array
    logged: Mask

    def of(self, limit: Limit) -> Array:
        """The stand-in, on the scale on which it is searched."""
        multiples = np.where(np.isnan(limit.ends), _UNDETERMINED, np.sign(limit.ends))
        return np.asarray(limit.point + multiples * self._horizons)

    def are_limits(self, params: Array) -> Mask:
        """Which rows of parameters are stand-ins."""
        return np.asarray(self._multiples(params).any(axis=1))

    def points(self, params: Array) -> Array:
        """Rows of parameters at which the likelihood can be called."""
        multiples = self._multiples(params)
        if not multiples.any():
            return params
        shifts = multiples * self._horizons
        points = np.where(self.logged, params * np.exp(-shifts * self.logged), params - shifts)
        return np.where((multiples != 0) & ~self.logged, np.clip(points, *self.bounds), points)

    def shown(self, params: Array) -> Array:
        """Rows of parameters, with what their stand-ins stand for. A bound cuts the way to infinity short."""
        multiples = self._multiples(params)
        if not multiples.any():
            return params
        lowest = np.where(self.logged, 0, self.bounds[0])
        ends = [lowest, self.bounds[1], np.nan]
        return np.select([multiples == -1, multiples == 1, multiples == _UNDETERMINED], ends, params)

    def approaches(self, params: Array) -> tuple[Array, Array]:
        """Only one point on the way is known, so where infinities cancel in a statistic, it has its value there."""
        points = np.where(self._multiples(params) == _UNDETERMINED, np.nan, self.points(params))
        return points, points

    @property
    def components(self) -> VarianceComponents:
        """How a model with these stand-ins shows its parameters."""
        return VarianceComponents(limits=self.shown, approaches=self.approaches)

    @property
    def _horizons(self) -> Array:
        return np.where(self.logged, _LOG_HORIZON, _HORIZON * self.spread)

    def _multiples(self, params: Array) -> Array:
        offsets = with_logs(params, self.logged) - self.centre
        return np.round(np.where(np.isfinite(offsets), offsets, 0) / self._horizons)
