"""What is known of a resample before any search: that it may be separated, or that it leaves a coefficient open."""

from typing import NamedTuple

import numpy as np

from ...core import Array, dense
from ...engine.outcomes import OK, Failed, Outcome, Status
from ...optimise import row_sums
from ..mixed.scaled import Scaled
from .further import Further
from .separation import Ends, Screen, sums_of
from .thresholds import Categories

OUT_OF_RANGE = Failed("a simulated mean is outside the family's range")
_FEW_CLUSTERS = 14


def _ends(data: Scaled, further: Further) -> Ends:
    family = further.family
    if family.links or not data.x.any():  # It is one of the package's own.
        return Ends.of(family.canonical)
    terms = data.others[0, : len(further.roles)] * further.origin
    step = float(np.sqrt(np.mean(data.x**2)))
    return Ends.by_trial(family, data.y, step, dense(np.bincount(further.roles, terms)))


class ScreenedBatch(NamedTuple):
    """What is known of each resample of a batch before any search."""

    faults: Status
    """`OK`, or the failure that says why it may have no optimum."""
    stops: Array
    """For all the user's coefficients: NaN for one that it does not determine, and otherwise as `Screened` has them."""
    categories: Categories | None
    """Given if the response is ordered."""


class Screening:
    """`basis` takes the kernels' coefficients to the user's."""

    def __init__(self, data: Scaled, further: Further, basis: Array) -> None:
        self.data, self.further, self.basis = data, further, basis
        self.screen = Screen(data, further.family.canonical, basis, _ends(data, further))
        self._known_sets: dict[int, Outcome] = {}

    def __call__(self, weights: Array, responses: Array) -> ScreenedBatch:
        """Screen a batch, in which either the `weights` or the `responses` are one row for all."""
        data, further, basis, p = self.data, self.further, self.basis, self.data.x.shape[1]
        if further.family.ordered:
            categories = Categories.of(further.origin, data, weights, responses)
            faults = self._separations(categories, weights, responses)
            # The thresholds together are an intercept, with its sign reversed.
            sums = sums_of(data, np.column_stack([data.x, np.ones(len(data.y))]), np.zeros(p + 1, np.intp))
            ends = row_sums.absent(sums, dense(weights), dense(np.column_stack([basis[:, :p], -basis[:, p:].sum(1)])))
            return ScreenedBatch(faults, np.broadcast_to(ends, (len(faults), len(basis))), categories)
        faults, ends = self.screen(weights, responses)
        if any(further.varying):
            sums = sums_of(data, data.others[:, : len(further.roles)], further.roles)
            ends[:, p:] = row_sums.absent(sums, dense(weights), dense(basis[p:, p:]))
        if further.family.continuous:  # With some links, simulated random effects can make a mean negative.
            faults[~further.family.accepts(responses).all(axis=1) & (faults == OK)] = OUT_OF_RANGE
        if further.family.continuous and "zi" in further.family.parameters:  # A zero then tells nothing of the rest.
            k = p + np.sum(further.roles == 0)
            sums = sums_of(data, np.hstack([data.x, data.others[:, : k - p]]), 1 * (np.arange(k) >= p))
            for some, y in [(slice(None), responses[0])] if len(responses) == 1 else enumerate(responses):
                positive = sums._replace(prior=sums.prior * (y > 0))
                ends[some, :k] = row_sums.absent(positive, dense(weights), dense(basis[:k, :k]))
        return ScreenedBatch(faults, ends, None)

    def _separations(self, categories: Categories, weights: Array, responses: Array) -> Status:
        """They depend only on which clusters are drawn. With few clusters, the same sets come up again and again."""
        if weights.shape[1] > _FEW_CLUSTERS or not np.shares_memory(responses, self.data.y):
            return categories.screen(self.data, dense(weights), responses).faults
        sets = ((weights > 0) @ 2 ** np.arange(weights.shape[1])).tolist()
        if new := {each: row for row, each in enumerate(sets) if each not in self._known_sets}:
            drawn = dense(weights[list(new.values())] > 0)
            found = Categories.of(self.further.origin, self.data, drawn, responses).screen(self.data, drawn, responses)
            self._known_sets.update(zip(new, found.faults, strict=True))
        return np.array([self._known_sets[each] for each in sets], dtype=object)
