"""Telling whether a binomial or count model has a finite optimum in its fixed effects.

It has one if some residuals r, orthogonal to the design, have the strict sign of y - mean in every row whose response
is at an end of its range. Newton's step d for a plain logistic or Poisson regression gives r = y - mean - W Xd, which
has those signs once no entry of Xd reaches 1. Under separation one does. Links and offsets make no difference to that.
"""

from functools import cached_property

import numpy as np

from ...core import Array, Mask, dense
from ...engine.protocol import Status
from ...families.base import Family, trace
from ...optimise import newton, row_sums
from ...optimise.newton import GAVE_UP, Rules
from ...optimise.row_sums import RowSum, newton_kernel
from ..mixed.deviance import blanks
from ..mixed.scaled import Scaled

SEPARATED = "separation: the predictors fit some responses perfectly, so a coefficient is infinite"
PURE = "separation: no cluster has both outcomes, so a variance is infinite"
_SHORT = 0.9  # Safely below 1.
_NEAR = 0.01  # The original data's regression goes on until it gains less, since it starts the others.


class Screen:
    """`family` is the model's `canonical` one. Without that, only the search itself can find an infinite optimum."""

    def __init__(self, data: Scaled, family: Family | None, basis: Array) -> None:
        self.data, self.family, self.basis = data, family, basis
        self.objective, (n, p) = family and trace(family), data.x.shape
        scale = np.full(1, np.sqrt(np.mean(data.x**2)) if p else 1.0)
        roles, clusters = np.zeros(p, np.intp), np.array(data.clusters, dtype=np.intp)
        self.sums = RowSum(0, dense(data.x.T), roles, scale, np.zeros(n), dense(data.weights), clusters)

    def _regress(
        self, weights: Array, responses: Array, start: Array, basis: Array, tolerance: float
    ) -> tuple[Mask, Array]:
        sums, p = self.sums._replace(address=newton_kernel(self.objective)), len(start)
        starts = np.tile(start, (max(len(weights), len(responses)), 1))
        rules = Rules(tolerance, _SHORT / sums.scales[0], np.full(p, 4 / sums.scales[0]), np.inf, np.zeros((2, p)))
        results, outcomes = newton.minimise(sums, dense(responses), dense(weights), starts, dense(basis), rules)
        return outcomes[:, 0] == GAVE_UP, results[:, :-2]

    @cached_property
    def original(self) -> tuple[bool, Array]:
        """Whether the original data is separated, and where the regression stopped."""
        assert self.family is not None
        x, y, ones = self.data.x, self.data.y, np.ones((1, self.data.n_clusters))
        start = self.family.start(y) * x.mean(axis=0) / self.sums.scales**2
        separated, ends = self._regress(ones, y[None], start, np.eye(len(start)), _NEAR)
        return bool(separated[0]), np.nan_to_num(ends[0])

    def __call__(self, weights: Array, responses: Array) -> tuple[Status, Array]:
        """Each resample's fault, if any; and a row that is NaN for each coefficient that it lacks, and otherwise 0."""
        n, p = max(len(weights), len(responses)), self.data.x.shape[1]
        faults, absent, basis = blanks(n), np.zeros((n, len(self.basis))), dense(self.basis[:p, :p])
        if self.family is None:
            for row, drawn in enumerate(np.broadcast_to(weights, (n, weights.shape[1]))):
                row_sums.mark_absent(self.sums, self.sums.prior * drawn[self.sums.units], basis, absent[row])
            return faults, absent
        separated, ends = self._regress(weights, responses, self.original[1] * (not self.original[0]), basis, np.inf)
        faults[separated], absent[:, :p] = SEPARATED, 0 * ends
        if self.family.has_trials and len(self.data.factors) == 1:
            (order, bounds), used = self.data.by_cluster, self.data.weights > 0
            sides = ((each & used)[:, order] for each in (responses > 0, responses < 1))
            yes, no = (np.logical_or.reduceat(each, bounds[:-1], 1) for each in sides)
            faults[~separated & ~((weights > 0) & yes & no).any(axis=1)] = PURE
        return faults, absent
