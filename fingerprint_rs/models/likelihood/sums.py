"""A likelihood with a value for each unit, as a surrogate learns it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...core import Array, Function
from ...engine.protocol import Cost
from ...engine.surrogate.sums import Searching, Sums
from .fingerprints import call_cost
from .original import OriginalFit

_ANALYTIC_STEP = 3  # Calls that a step with an analytic gradient is worth.


def unit_sums(original: OriginalFit) -> Sums:
    coords, likelihood = original.coords, original.likelihood
    # Bounds that are less than a standard error apart set the spread themselves.
    confined = original.optimum.hessian + np.diag(4 / (coords.box[1] - coords.box[0]) ** 2)
    root = coords.basis @ np.linalg.inv(np.linalg.cholesky(confined)).T
    analytic = original.objective(None).gradient(coords.centre) is not None
    # Only a package's model with an analytic gradient is known to be quick, and then the search's own time counts.
    cost = Cost(max(call_cost(original), 1e5 if analytic else 1e6), compiled=False)
    step = (1, _ANALYTIC_STEP) if analytic else (len(root) + 1,) * 2
    searching = Searching(*step, len(original.restarts.other_starts))
    return Sums(_Terms(original), len(likelihood.sample.units), coords.centre, root, coords.bounds, cost, searching)


@dataclass(frozen=True)
class _Terms:
    original: OriginalFit

    @cached_property
    def _bound(self) -> Function:
        return self.original.likelihood.unit_terms()

    def __call__(self, theta: Array) -> Array:
        return np.asarray(self._bound(theta) / self.original.scale)

    def __getstate__(self) -> dict[str, Any]:
        """A function that was bound to its data in R is bound again in another process."""
        return {"original": self.original}
