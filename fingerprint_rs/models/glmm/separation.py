"""Telling whether a binomial or count model has a finite optimum in its fixed effects.

It has one if some residuals r, orthogonal to the design, have the strict sign of y - mean in every row whose response
is at an end of its range. Newton's step d for a plain logistic or Poisson regression gives r = y - mean - W Xd, which
has those signs once no entry of Xd reaches 1. Under separation one does. Links and offsets make no difference to that.
"""

import numpy as np

from ...core import Array, Indices, dense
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


def sums_of(data: Scaled, columns: Array, roles: Indices) -> RowSum:
    """For rows x `columns` that feed the predictors `roles`. It has no loop yet."""
    parts = (columns[:, roles == role] for role in range(roles.max(initial=0) + 1))
    scales = np.array([np.sqrt(np.mean(part**2)) if part.any() else 1.0 for part in parts])
    clusters = np.array(data.clusters, np.intp)
    return RowSum(0, dense(columns.T), roles, scales, dense(data.offset), dense(data.weights), clusters)


def screening_rules(p: int, scale: float) -> Rules:
    """For p columns whose root mean square is `scale`."""
    return Rules(np.inf, _SHORT / scale, np.full(p, 4 / scale), np.inf, np.zeros((2, p)))


class Screen:
    """`family` is the model's `canonical` one. Without that, only the search itself can find an infinite optimum.

    The regressions start from the data's offset, which holds the pilot's fit.
    """

    def __init__(self, data: Scaled, family: Family | None, basis: Array) -> None:
        self.data, self.family, self.objective, p = data, family, family and trace(family), data.x.shape[1]
        self.basis, self.width = dense(basis[:p, :p]), len(basis)
        self.sums = sums_of(data, data.x, np.zeros(p, np.intp))
        self.rules = screening_rules(p, self.sums.scales[0])

    def __call__(self, weights: Array, responses: Array) -> tuple[Status, Array]:
        """Each resample's fault, if any; and where its regression stopped, which is NaN for a coefficient it lacks."""
        n, p = max(len(weights), len(responses)), len(self.basis)
        faults, ends = blanks(n), np.zeros((n, self.width))
        if self.family is None:
            ends[:, :p] = row_sums.absent(self.sums, dense(weights), self.basis)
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
