"""Telling whether a binomial or count model has a finite optimum in its fixed effects.

It has one if some residuals r, orthogonal to the design, have the strict sign of y - mean in every row whose response
is at an end of its range. Newton's step d for a plain logistic or Poisson regression gives r = y - mean - W Xd, which
has those signs once no entry of Xd reaches 1. Under separation one does. Links and offsets make no difference to that.
"""

import itertools

import numpy as np

from ...core import Array, dense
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


class Screen:
    """`family` is the model's `canonical` one. Without that, only the search itself can find an infinite optimum.

    The regressions start from the data's offset, which holds the pilot's fit.
    """

    def __init__(self, data: Scaled, family: Family | None, basis: Array) -> None:
        self.data, self.family, self.objective, p = data, family, family and trace(family), data.x.shape[1]
        self.basis, self.width, scale = dense(basis[:p, :p]), len(basis), np.sqrt(np.mean(data.x**2)) if p else 1.0
        roles, rows = np.zeros(p, np.intp), (dense(data.offset), dense(data.weights))
        self.sums = RowSum(0, dense(data.x.T), roles, np.full(1, scale), *rows, np.array(data.clusters, np.intp))
        self.rules = Rules(np.inf, _SHORT / scale, np.full(p, 4 / scale), np.inf, np.zeros((2, p)))

    def __call__(self, weights: Array, responses: Array) -> tuple[Status, Array]:
        """Each resample's fault, if any; and where its regression stopped, which is NaN for a coefficient it lacks."""
        n, p = max(len(weights), len(responses)), len(self.basis)
        faults, ends = blanks(n), np.zeros((n, self.width))
        if self.family is None:
            for end, drawn in zip(ends, itertools.cycle(weights)):
                row_sums.mark_absent(self.sums, self.sums.prior * drawn[self.sums.units], self.basis, end)
            return faults, ends
        sums = self.sums._replace(address=newton_kernel(self.objective))
        found, outcomes = newton.minimise(
            sums, dense(responses), dense(weights), np.zeros((n, p)), self.basis, self.rules
        )
        if self.family.has_trials and len(self.data.factors) == 1:
            (order, bounds), used = self.data.by_cluster, self.data.weights > 0
            sides = ((each & used)[:, order] for each in (responses > 0, responses < 1))
            yes, no = (np.logical_or.reduceat(each, bounds[:-1], 1) for each in sides)
            faults[~((weights > 0) & yes & no).any(axis=1)] = PURE
        faults[outcomes[:, 0] == GAVE_UP], ends[:, :p] = SEPARATED, found[:, :-2]
        return faults, ends
