"""Screening a batch for resamples whose fixed effects or variance may have no finite optimum.

Which rows are separated depends only on the design, and on which responses are at an end of their range. Links and
offsets make no difference. The screen misses no such resample, and `infinite` tells what becomes of each.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, Mask, dense, quietly
from ...engine.outcomes import Failed, Status, all_ok
from ...families.base import Family, trace
from ...families.binomial import Binomial
from ...kernels.rowwise import evaluate_rows
from ...kernels.symbolic import derivative
from ...optimise import newton, row_sums
from ...optimise.row_sums import RowSum, newton_kernel
from ..mixed.scaled import Scaled
from .cones import may_be_separated, screening_rules

SEPARATED = Failed("separation: the predictors fit some responses perfectly, so a coefficient is infinite")
PURE = Failed("separation: no cluster has both outcomes, so a variance is infinite")
_PROBES = np.array([0.0, 1e3, 1e9])  # Predictors, in their natural steps: an ordinary one, and two at the limit.
_LEVEL = 1e-9  # A log-likelihood that changes by no more than this between those two has reached its limit.


@dataclass(frozen=True)
class Ends:
    """The responses that are likeliest where the first predictor is -inf and +inf. NaN if there is none."""

    lowest: float = np.nan
    highest: float = np.nan

    @classmethod
    def of(cls, canonical: Family | None) -> "Ends":
        if canonical is None:
            return cls()
        return cls(0.0, 1.0 if canonical.has_trials else np.nan)

    @classmethod
    @quietly()
    def by_trial(cls, family: Family, y: Array, step: float, others: Array) -> "Ends":
        """For a user's family: the least and the greatest of `y`, if their likelihoods level off at a maximum.

        `step` is a natural change in the first predictor, and `others` has a value for each further one.
        """
        objective = trace(family)
        eta = objective.predictors[0]
        outputs = [objective.value, derivative(objective.value, eta), derivative(objective.value, eta, eta, eta)]
        found = []
        for response, side in (y.min(), -1), (y.max(), 1):
            predictors = np.vstack([side * step * _PROBES, np.repeat(others[:, None], len(_PROBES), axis=1)])
            (ordinary, far, farthest), *slopes = evaluate_rows(outputs, np.full(len(_PROBES), response), predictors)
            level = abs(farthest - far) < _LEVEL and (np.abs(slopes)[:, 1:] < _LEVEL).all()
            found.append(response if level and farthest < ordinary + _LEVEL else np.nan)
        return cls(*found)

    @property
    def exist(self) -> bool:
        return not (np.isnan(self.lowest) and np.isnan(self.highest))

    def sides(self, y: Array) -> Array:
        """As `cones` has them."""
        return 1.0 * (y == self.highest) - (y == self.lowest)


def sums_of(data: Scaled, columns: Array, roles: Indices) -> RowSum:
    """For rows x `columns` that feed the predictors `roles`. It has no loop yet."""
    parts = (columns[:, roles == role] for role in range(roles.max(initial=0) + 1))
    scales = np.array([np.sqrt(np.mean(part**2)) if part.any() else 1.0 for part in parts])
    clusters = np.array(data.clusters, np.intp)
    return RowSum(0, dense(columns.T), roles, scales, dense(data.offset), dense(data.weights), clusters)


class Screened(NamedTuple):
    """What screening tells of a batch, with a row for each resample."""

    faults: Status
    """`OK`, or the failure that says why it may have no finite optimum."""
    stops: Array
    """The coefficients at which its regression stopped. One that the resample does not determine is NaN."""


class Screen:
    """`family` is the model's `canonical` one, whose regressions start from the baseline in the data's offset.

    A family that has none may still have `ends`. It is screened by a logistic regression of its rows' sides.
    """

    def __init__(self, data: Scaled, family: Family | None, basis: Array, ends: Ends | None = None) -> None:
        p = data.x.shape[1]
        self.data = data
        self.family = family
        self.ends = ends or Ends.of(family)
        self.objective = trace(family or Binomial()) if self.ends.exist else None
        self.basis = dense(basis[:p, :p])
        self.width = len(basis)
        self.sums = sums_of(data, data.x, np.zeros(p, np.intp))
        self.rules = screening_rules(p, self.sums.scales[0])
        if family is None:
            self.sums = self.sums._replace(offset=np.zeros(len(data.y)))

    def __call__(self, weights: Array, responses: Array) -> Screened:
        """Screen a batch, in which either the `weights` or the `responses` are one row for all."""
        n, p = max(len(weights), len(responses)), len(self.basis)
        faults, stops = all_ok(n), np.zeros((n, self.width))
        if self.objective is None:
            stops[:, :p] = row_sums.absent(self.sums, dense(weights), self.basis)
            return Screened(faults, stops)
        sums = self.sums._replace(address=newton_kernel(self.objective))
        regressed = responses if self.family else (1 + self.ends.sides(responses)) / 2
        found, outcomes = newton.minimise(
            sums, dense(regressed), dense(weights), np.zeros((n, p)), self.basis, self.rules
        )
        stops[:, :p] = found[:, :-2]
        faults[self.are_pure(weights, responses)] = PURE
        faults[may_be_separated(found, outcomes)] = SEPARATED
        return Screened(faults, stops)

    def are_pure(self, weights: Array, responses: Array) -> Mask:
        """Which resamples have one factor, and no cluster of it with both outcomes."""
        if np.isnan(self.ends.lowest + self.ends.highest) or len(self.data.factors) != 1:
            return np.zeros(max(len(weights), len(responses)), dtype=bool)
        order, bounds = self.data.by_cluster
        used = self.data.weights > 0
        has_success = np.logical_or.reduceat(((responses > self.ends.lowest) & used)[:, order], bounds[:-1], axis=1)
        has_failure = np.logical_or.reduceat(((responses < self.ends.highest) & used)[:, order], bounds[:-1], axis=1)
        return np.asarray(~((weights > 0) & has_success & has_failure).any(axis=1))
