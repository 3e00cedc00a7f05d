"""Finite stand-ins for an optimum at infinity, for models that do not know their limits in advance.

A *limit* is an optimum at which some parameters are infinite, and perhaps others are *undetermined*: they could be any
number. The engine holds only finite parameters, so a refit returns a *stand-in* for its limit.

The likelihood may overflow or lose its digits far out, so it can only be called at a modest *point* on the way to the
limit. The stand-in is that point, with each infinite or undetermined parameter shifted by a whole *multiple* of a vast
distance, its *horizon*. The multiple tells what to show the user, and taking the shift off gives the point again.
"""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from ..core import Array, Mask
from ..optimise.limits import FARTHEST, Limit
from .scales import VarianceComponents, with_logs

_HORIZON = 10 * FARTHEST
"""A parameter's horizon, in standard errors. It is far beyond any point that the search for a limit can reach."""
_LOG_HORIZON = 150.0
"""The horizon of a logarithm. It is nearer, since the exponential of a stand-in, and its square, must not overflow."""

# These are the multiples of its horizon by which a parameter is shifted, for each thing that it may be at the limit.
_FINITE = 0
_MINUS_INFINITY = -1
_PLUS_INFINITY = 1
_UNDETERMINED = 2


@runtime_checkable
class HoldsStandIns(Protocol):
    """A problem whose refits may return stand-ins."""

    def finite_points(self, params: Array) -> Array:
        """Return rows of parameters, with each stand-in replaced by a point at which the likelihood has its limit."""


@dataclass(frozen=True)
class StandIns:
    """The maker and reader of one model's stand-ins.

    A parameter that is `logged` is searched as its logarithm. `centre`, `spread`, `bounds` and each `Limit` are on that
    scale of the search. Rows of `params` are on the user's scale, with no logarithms.
    """

    centre: Array
    """The original optimum."""
    spread: Array
    """A rough standard error for each parameter."""
    bounds: Array
    """The bounds, as (lower, upper) x parameters."""
    logged: Mask
    """The mask of the parameters that are searched as their logarithms."""

    def of(self, limit: Limit) -> Array:
        """Return the stand-in for a limit, on the scale of the search."""
        multiples = np.full(limit.ends.shape, _FINITE)
        multiples[limit.ends == -np.inf] = _MINUS_INFINITY
        multiples[limit.ends == np.inf] = _PLUS_INFINITY
        multiples[np.isnan(limit.ends)] = _UNDETERMINED
        return np.asarray(limit.point + multiples * self._horizons)

    def are_limits(self, params: Array) -> Mask:
        """Tell which rows of parameters are stand-ins."""
        is_shifted = self._multiples(params) != _FINITE
        return np.asarray(is_shifted.any(axis=1))

    def points(self, params: Array) -> Array:
        """Return rows of parameters at which the likelihood can be called, by taking the shifts off any stand-ins."""
        multiples = self._multiples(params)
        is_shifted = multiples != _FINITE
        if not is_shifted.any():
            return params
        shifts = multiples * self._horizons
        log_shifts = np.where(self.logged, shifts, 0)  # The exponential of any other shift would overflow.
        points = np.where(self.logged, params * np.exp(-log_shifts), params - shifts)
        # Adding and taking off a vast shift leaves a rounding error, which must not cross a bound.
        lower, upper = self.bounds
        return np.where(is_shifted & ~self.logged, np.clip(points, lower, upper), points)

    def shown(self, params: Array) -> Array:
        """Return rows of parameters as the user sees them: infinite or NaN where they hold stand-ins.

        A parameter that has a bound on its way to infinity is shown as that bound.
        """
        multiples = self._multiples(params)
        if (multiples == _FINITE).all():
            return params
        lower, upper = self.bounds
        lowest = np.where(self.logged, 0, lower)  # A logarithm of minus infinity is a parameter of 0.
        shown = np.where(multiples == _MINUS_INFINITY, lowest, params)
        shown = np.where(multiples == _PLUS_INFINITY, upper, shown)
        return np.where(multiples == _UNDETERMINED, np.nan, shown)

    def approaches(self, params: Array) -> tuple[Array, Array]:
        """Return a nearer and a farther point on the way to each row's limit, with NaN for what is undetermined.

        The pair serves to evaluate a statistic in which infinities cancel. Only one point on the way is known here, so
        it is given twice, and the statistic has its value there.
        """
        is_undetermined = self._multiples(params) == _UNDETERMINED
        points = np.where(is_undetermined, np.nan, self.points(params))
        return points, points

    @property
    def components(self) -> VarianceComponents:
        """Tell how a model that has these stand-ins, and no variance components, shows its parameters."""
        return VarianceComponents(limits=self.shown, approaches=self.approaches)

    @property
    def _horizons(self) -> Array:
        """Give each parameter's horizon, on the scale of the search."""
        return np.where(self.logged, _LOG_HORIZON, _HORIZON * self.spread)

    def _multiples(self, params: Array) -> Array:
        """Return how many whole horizons each parameter is from the centre. That is 0 for one that is not finite."""
        offsets = with_logs(params, self.logged) - self.centre
        finite_offsets = np.where(np.isfinite(offsets), offsets, 0)
        return np.round(finite_offsets / self._horizons)
