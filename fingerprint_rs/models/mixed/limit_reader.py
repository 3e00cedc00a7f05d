"""From the stand-ins that the engine holds for a mixed model's infinite parameters, to what users see.

A *limit* is an optimum at which some parameter is infinite, and its *stand-in* is the large number that is held in its
place. A family's further parameter, such as a dispersion, can have one. So can the fixed effects or a variance, in a
resample that is *separated*, whose parameters are then said to have *escaped*. The *coefficients* are the fixed effects
and the further parameters together.
"""

from dataclasses import dataclass

import numpy as np

from ...core import Array
from .infinities import EscapeReader, Limits
from .layout import Layout
from .open_limits import FamilyStandIns
from .problem import MixedProblem
from .states import FAMILY


@dataclass(frozen=True)
class LimitReader:
    """A reader for all the ways in which one model's parameters can be infinite. It has None for any that cannot."""

    layout: Layout
    separation: EscapeReader | None
    """The reader of the parameters of separated resamples."""
    known: Limits | None
    """The limits of the further parameters, in one of the package's own families."""
    open: FamilyStandIns | None
    """The stand-ins for the further parameters, in a user's family."""

    @classmethod
    def of(cls, problem: MixedProblem) -> "LimitReader | None":
        """Make the reader of a problem's parameters, or give None if none can be infinite."""
        deviance = problem.deviance
        stand_ins = None if problem.open_limits is None else problem.open_limits.stand_ins
        if deviance.separation is None and deviance.limits is None and stand_ins is None:
            return None
        return cls(deviance.layout, deviance.separation, deviance.limits, stand_ins)

    def shown(self, params: Array) -> Array:
        """Give rows of parameters with each stand-in replaced by what it stands for."""
        layout = self.layout
        infinities = self._infinities(params)
        is_marked = ~np.isfinite(infinities)
        if self.open is None and not is_marked.any():
            return params.copy()
        is_ordinary = ~is_marked | np.isnan(params)
        if layout.family is not None:
            # A positive parameter's mark is for its logarithm, so that minus infinity is shown as 0.
            columns = layout.in_params[FAMILY]
            infinities[:, columns] = layout.family.from_logs(infinities[:, columns])
        ordinary = params if self.open is None else self.open.shown(params)
        return np.where(is_ordinary, ordinary, infinities)

    def _infinities(self, params: Array) -> Array:
        """Mark each stand-in as infinite, each parameter that could be any number as NaN, and the others as 0."""
        infinities = np.zeros_like(params)
        if self.known is not None:
            coefficients = self.layout.coefficients_in(params)
            infinities[:, self.layout.coefficient_places] = self.known.shown(coefficients)
        if self.separation is not None:
            escaped = self.separation.shown(params)
            # Where a resample has escaped, that alone decides the marks of the coefficients that can run off.
            cells = np.ix_(np.flatnonzero(escaped.rows), self.separation.places)
            infinities[cells] = 0
            infinities += escaped.infinities
        return infinities

    def approaches(self, params: Array) -> tuple[Array, Array]:
        """Give two finite values of the parameters, on different ways to each row's limit, the second twice as far.

        Only a separation has two ways. Any other limit is given by its stand-in both times.
        """
        shown = self.shown(params)
        held = params if self.open is None else self.open.points(params)
        near = held.copy()
        far = held.copy()
        if self.separation is not None:
            escaped = np.flatnonzero(self.separation.shown(params).rows)
            cells = np.ix_(escaped, self.separation.places)
            near[cells], far[cells] = self.separation.approaches(params[escaped])
        is_infinite = np.isinf(shown)
        near = np.where(is_infinite, near, shown)
        far = np.where(is_infinite, far, shown)
        return near, far
