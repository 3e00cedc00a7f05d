"""Screening a batch for resamples whose fixed effects or variance may have no finite optimum.

A resample is *separated* if its fixed effects can fit some rows perfectly, by sending their predictors to infinity. It
is *pure* if none of its clusters has both outcomes, so that a variance is best infinite.

Which rows are separated depends only on the design, and on which responses are at an end of their range. Links and
offsets make no difference. The screen misses no such resample, and `infinite` tells what becomes of each.

A row's *side* is 1 or -1 if its likelihood is best where its predictor is plus or minus infinity, and otherwise 0. A
coefficient is *absent* if the rows that are drawn do not determine it. A family's *canonical* one is the logistic or
Poisson model that it extends.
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
from .cones import as_shares, may_be_separated, screening_rules
from .rows import first_predictor

SEPARATED = Failed("separation: the predictors fit some responses perfectly, so a coefficient is infinite")
PURE = Failed("separation: no cluster has both outcomes, so a variance is infinite")
_NO_ROW_FUNCTION = 0  # The address in a sum whose terms are never computed. A kernel cannot take None for it.
_PROBES = np.array([0.0, 1e3, 1e9])  # The predictors to try, in natural steps: an ordinary one, and two at the limit.
_LEVEL = 1e-9  # A log-likelihood that changes by no more than this between the two far probes has reached its limit.


@dataclass(frozen=True)
class Ends:
    """The responses that are likeliest where the first predictor is -inf and +inf. Each is None if there is none."""

    lowest: float | None = None
    highest: float | None = None

    @classmethod
    def of(cls, canonical: Family | None) -> "Ends":
        """Give the ends for a built-in family, from its `canonical` one: 0 for counts, and 0 and 1 for shares."""
        if canonical is None:
            return cls()
        return cls(lowest=0.0, highest=1.0 if canonical.has_trials else None)

    @classmethod
    @quietly()
    def by_trial(cls, family: Family, y: Array, step: float, others: Array) -> "Ends":
        """Find the ends by probing a family. They are the least and greatest of `y`, if their likelihoods level off.

        `step` is a natural change in the first predictor, and `others` has a value for each further one.
        """
        lowest = y.min() if _levels_off(family, y.min(), -step, others) else None
        highest = y.max() if _levels_off(family, y.max(), step, others) else None
        return cls(lowest, highest)

    @property
    def exist(self) -> bool:
        """Whether there is at least one end, without which no row can be separated."""
        return self.lowest is not None or self.highest is not None

    def sides(self, y: Array) -> Array:
        """Return 1 for each response at the highest end, -1 for one at the lowest, and 0 for any other."""
        sides = np.zeros(y.shape)
        if self.highest is not None:
            sides[y == self.highest] += 1
        if self.lowest is not None:
            sides[y == self.lowest] -= 1  # If the two ends are the same, no response has a side.
        return sides


def _levels_off(family: Family, response: float, step: float, others: Array) -> bool:
    """Tell whether a response's likelihood levels off, as the first predictor goes from 0 by ever more of `step`.

    Its limit must be no lower than its value at 0. Its first and third derivatives must vanish there too, and so must
    not overflow, since the kernels will compute them. The further predictors stay at `others`.
    """
    objective = trace(family)
    eta = first_predictor(objective)
    formulas = [objective.value, derivative(objective.value, eta), derivative(objective.value, eta, eta, eta)]
    further_predictors = np.repeat(others[:, None], len(_PROBES), axis=1)
    predictors = np.vstack([step * _PROBES, further_predictors])
    values, slopes, third_derivatives = evaluate_rows(formulas, np.full(len(_PROBES), response), predictors)
    ordinary, far, farthest = values  # These are negative log-likelihoods.
    is_far = _PROBES > 0
    derivatives_at_limit = np.abs([slopes[is_far], third_derivatives[is_far]])
    is_level = abs(farthest - far) < _LEVEL and (derivatives_at_limit < _LEVEL).all()
    return bool(is_level and farthest < ordinary + _LEVEL)


def sums_of(data: Scaled, columns: Array, roles: Indices) -> RowSum:
    """Set up a sum over the data's rows, in which rows x `columns` feed the predictors that `roles` numbers.

    A predictor's scale is the root mean square of its columns. The sum has no compiled function for its terms yet, and
    needs none to tell which coefficients are absent.
    """
    scales = np.ones(roles.max(initial=0) + 1)
    for role in range(len(scales)):
        design = columns[:, roles == role]
        if design.any():
            scales[role] = np.sqrt(np.mean(design**2))
    return RowSum(
        address=_NO_ROW_FUNCTION,
        columns=dense(columns.T),
        roles=roles,
        scales=scales,
        offset=dense(data.offset),
        prior=dense(data.weights),
        units=np.array(data.clusters, np.intp),
    )


class Screened(NamedTuple):
    """What screening tells of a batch, with a row for each resample."""

    faults: Status
    """For each resample, `OK` or the failure that says why it may have no finite optimum."""
    stops: Array
    """The user's coefficients at which the regression stopped, as changes from its start. An absent one is NaN. Those
    after the fixed effects are 0, and so are all that are not absent if there was no need for a regression."""


class Screen:
    """A test that flags the resamples that may be separated or pure, by a regression without random effects.

    `family` is the model's `canonical` one, whose regressions start from the original fit without random effects,
    which is in the data's offset. A model that has none may still have `ends`. It is screened by a logistic regression
    of its rows' sides. `basis` takes the kernels' coefficients, of which the fixed effects come first, to the user's.
    """

    def __init__(self, data: Scaled, family: Family | None, basis: Array, ends: Ends | None = None) -> None:
        p = data.x.shape[1]
        self.data = data
        self.family = family
        self.ends = Ends.of(family) if ends is None else ends
        regressed_family = Binomial() if family is None else family
        self.objective = trace(regressed_family) if self.ends.exist else None
        self.basis = dense(basis[:p, :p])
        self.n_coefficients = len(basis)
        self.sums = sums_of(data, data.x, roles=np.zeros(p, np.intp))
        self.rules = screening_rules(p, self.natural_step)
        if family is None:  # The offset is on the scale of another link.
            self.sums = self.sums._replace(offset=np.zeros(len(data.y)))

    @property
    def natural_step(self) -> float:
        """A natural change in the predictor, which is the root mean square of the fixed effects' columns."""
        (scale,) = self.sums.scales
        return float(scale)

    def __call__(self, weights: Array, responses: Array) -> Screened:
        """Screen a batch, in which either the `weights` over clusters or the `responses` are one row for all."""
        n_resamples = max(len(weights), len(responses))
        p = len(self.basis)
        faults = all_ok(n_resamples)
        stops = np.zeros((n_resamples, self.n_coefficients))
        if self.objective is None:  # No row can be separated, but a column may be absent.
            stops[:, :p] = row_sums.absent(self.sums, dense(weights), self.basis)
            return Screened(faults, stops)

        sums = self.sums._replace(address=newton_kernel(self.objective))
        regressed = as_shares(self.ends.sides(responses)) if self.family is None else responses
        starts = np.zeros((n_resamples, p))
        minima = newton.minimise(sums, dense(regressed), dense(weights), starts, self.basis, self.rules)
        stops[:, :p] = minima.points
        faults[self.are_pure(weights, responses)] = PURE
        faults[may_be_separated(minima)] = SEPARATED
        return Screened(faults, stops)

    def are_pure(self, weights: Array, responses: Array) -> Mask:
        """Tell which resamples draw no cluster with both outcomes. That takes two ends, and just one factor."""
        lowest = self.ends.lowest
        highest = self.ends.highest
        if lowest is None or highest is None or len(self.data.factors) != 1:
            return np.zeros(max(len(weights), len(responses)), dtype=bool)
        has_success = self._any_in_cluster(responses > lowest)
        has_failure = self._any_in_cluster(responses < highest)
        drawn_with_both = (weights > 0) & has_success & has_failure
        return np.asarray(~drawn_with_both.any(axis=1))

    def _any_in_cluster(self, holds: Mask) -> Mask:
        """Tell, as resamples x clusters, whether some row with weight is true in `holds`, which is resamples x rows."""
        order, bounds = self.data.by_cluster
        first_rows = bounds[:-1]  # The last of the bounds is the end of all the rows.
        in_weighted_rows = holds & (self.data.weights > 0)
        return np.asarray(np.logical_or.reduceat(in_weighted_rows[:, order], first_rows, axis=1))
