"""A likelihood with a value for each unit, described for the *surrogate* that learns it.

One call on the original data gives every unit's term, and so every resample's value at that point. The surrogate
interpolates such calls. The Hessian is in coordinates x, whose unit is about one standard error, and the parameters are
centre + basis @ x.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...core import Array, Transform
from ...engine.protocol import Cost
from ...engine.surrogate.sums import Searching, Sums
from .original import OriginalFit

_ANALYTIC_STEP = 3  # A step with an analytic gradient is worth this many calls.
# With an analytic gradient, a call is declared to take at least this many nanoseconds, for the search's own time.
_LEAST_ANALYTIC_CALL = 1e5
# Without an analytic gradient, a call is presumed slow, and is declared to take at least this many nanoseconds.
_LEAST_CALL = 1e6


def unit_sums(original: OriginalFit) -> Sums:
    """Describe a fitted likelihood to the surrogate: its terms, the spread of its optima, and what a refit costs."""
    coords = original.coords
    k = len(coords.centre)
    # Bounds that are less than a standard error apart set the spread themselves: it is at most half their distance.
    # So a curvature of 1 / (width / 2)^2 is added for them.
    confined_hessian = original.optimum.hessian + np.diag(4 / coords.box_widths**2)
    cholesky_factor = np.linalg.cholesky(confined_hessian)
    root = coords.basis @ np.linalg.inv(cholesky_factor).T  # The parameters' covariance is root @ root.T.

    n_restarts = len(original.restarts.other_starts)
    objective = original.objective(resample=None)
    has_gradient = objective.gradient(coords.centre) is not None
    if has_gradient:
        nanoseconds = max(original.call_nanoseconds, _LEAST_ANALYTIC_CALL)
        searching = Searching(calls=1, worth=_ANALYTIC_STEP, n_restarts=n_restarts)
    else:
        nanoseconds = max(original.call_nanoseconds, _LEAST_CALL)
        # A step takes one call for the value, and one for the difference in each of the k parameters.
        searching = Searching(calls=k + 1, worth=k + 1, n_restarts=n_restarts)
    return Sums(
        terms=_ScaledTerms(original),
        n_units=original.likelihood.n_units,
        centre=coords.centre,
        root=root,
        bounds=coords.bounds,
        cost=Cost(nanoseconds, compiled=False),
        searching=searching,
    )


@dataclass(frozen=True)
class _ScaledTerms:
    """The function from parameters to each unit's scaled negative log-likelihood, in a form that can be pickled."""

    original: OriginalFit

    @cached_property
    def _unit_terms(self) -> Transform:
        """The function from parameters to the terms before scaling, which is bound to its data on first use."""
        return self.original.likelihood.unit_terms()

    def __call__(self, theta: Array) -> Array:
        return self._unit_terms(theta) / self.original.scale

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the function that was bound to its data. One in R must be bound again in another process."""
        return {"original": self.original}
