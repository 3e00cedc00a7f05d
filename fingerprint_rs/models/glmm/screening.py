"""What is known of a resample before any search: that it may be separated, or that it leaves a coefficient open.

A resample is *separated* if its fixed effects can fit some rows perfectly, and so are best at infinity. A coefficient
is *absent* if the rows that are drawn do not determine it, as when they lack a level of a factor. The coefficients are
the p fixed effects, followed by those of the family's *further* predictors, such as a dispersion or thresholds.

A batch has `weights`, which are resamples x clusters, and `responses`, which are resamples x rows. One of the two is
one row for all. The further predictors' columns are the first of `data.others`. Each has a *role*, the number of the
further predictor that it belongs to, and an *origin*, its coefficient in the fit without random effects.
"""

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
_FEW_CLUSTERS = 14  # With no more, the same sets of clusters are drawn again and again.


def _ends(data: Scaled, further: Further) -> Ends:
    """Find the responses that the family can fit perfectly at infinity. A user's family has to be probed for them."""
    family = further.family
    is_built_in = bool(family.links)  # Only a built-in family has a choice of links.
    has_no_fixed_effects = not data.x.any()  # Then nothing could go to infinity.
    if is_built_in or has_no_fixed_effects:
        return Ends.of(family.canonical)
    step = float(np.sqrt(np.mean(data.x**2)))
    # The further predictors are held at their values in the first row, in the fit without random effects.
    terms = data.others[0, : len(further.roles)] * further.origin
    further_predictors = dense(np.bincount(further.roles, terms))
    return Ends.by_trial(family, data.y, step, further_predictors)


class ScreenedBatch(NamedTuple):
    """What is known of each resample of a batch before any search."""

    faults: Status
    """`OK`, or the failure that says why it may have no optimum."""
    stops: Array
    """Resamples x the user's coefficients: NaN for an absent one. Any other is where the screening regression stopped,
    or 0 if that does not have it."""
    categories: Categories | None
    """Given if the response is ordered."""


class Screening:
    """It screens batches for any family. `basis` takes the kernels' coefficients to the user's."""

    def __init__(self, data: Scaled, further: Further, basis: Array) -> None:
        self.data = data
        self.further = further
        self.basis = basis
        self.screen = Screen(data, further.family.canonical, basis, _ends(data, further))
        self._fault_of_set: dict[int, Outcome] = {}

    def __call__(self, weights: Array, responses: Array) -> ScreenedBatch:
        """Screen a batch, in which either the `weights` or the `responses` are one row for all."""
        data = self.data
        further = self.further
        family = further.family
        if family.ordered:
            return self._screen_ordered(weights, responses)

        faults, stops = self.screen(weights, responses)
        if any(further.varying):
            p = data.x.shape[1]
            sums = sums_of(data, data.others[:, : len(further.roles)], further.roles)
            stops[:, p:] = row_sums.absent(sums, dense(weights), dense(self.basis[p:, p:]))
        if family.continuous:
            # With some links, simulated random effects can make a mean negative.
            is_in_range = family.accepts(responses).all(axis=1)
            faults[~is_in_range & (faults == OK)] = OUT_OF_RANGE
            if "zi" in family.parameters:
                self._mark_absent_from_positive_rows(weights, responses, stops)
        return ScreenedBatch(faults, stops, None)

    def _mark_absent_from_positive_rows(self, weights: Array, responses: Array, stops: Array) -> None:
        """Overwrite the stops of the mean and the dispersion: NaN where the rows above 0 leave one open, and else 0.

        In a continuous family every zero comes from the zero-inflation, and so tells nothing of those two.
        """
        data = self.data
        p = data.x.shape[1]
        n_of_dispersion = np.count_nonzero(self.further.roles == 0)  # It is the first of the further predictors.
        k = p + n_of_dispersion
        columns = np.hstack([data.x, data.others[:, :n_of_dispersion]])
        # These sums number the predictors with the mean first.
        sums = sums_of(data, columns, roles=np.repeat([0, 1], [p, n_of_dispersion]))
        basis = dense(self.basis[:k, :k])

        def absent(y: Array) -> Array:
            positive_rows = sums._replace(prior=np.where(y > 0, sums.prior, 0))
            return row_sums.absent(positive_rows, dense(weights), basis)

        if len(responses) == 1:
            stops[:, :k] = absent(responses[0])
            return
        for resample, y in enumerate(responses):
            stops[resample, :k] = absent(y)

    def _screen_ordered(self, weights: Array, responses: Array) -> ScreenedBatch:
        """Screen a batch of an ordered response, whose further coefficients are its thresholds."""
        data = self.data
        p = data.x.shape[1]
        categories = Categories.of(self.further.origin, data, weights, responses)
        faults = self._ordered_faults(categories, weights, responses)

        # To tell what is absent, the thresholds together are an intercept, with its sign reversed.
        with_intercept = np.column_stack([data.x, np.ones(len(data.y))])
        basis = np.column_stack([self.basis[:, :p], -self.basis[:, p:].sum(axis=1)])
        sums = sums_of(data, with_intercept, roles=np.zeros(p + 1, np.intp))
        nan_if_absent = row_sums.absent(sums, dense(weights), dense(basis))
        return ScreenedBatch(faults, np.broadcast_to(nan_if_absent, (len(faults), len(basis))), categories)

    def _ordered_faults(self, categories: Categories, weights: Array, responses: Array) -> Status:
        """Tell which resamples of an ordered response may be separated, or have only one category.

        For the data's own responses, that depends only on the set of clusters that is drawn. So with few clusters, each
        set is screened once and remembered, by a number that has a bit for each cluster.
        """
        data = self.data
        n_clusters = weights.shape[1]
        are_own_responses = np.shares_memory(responses, data.y)
        if n_clusters > _FEW_CLUSTERS or not are_own_responses:
            return categories.screen(data, dense(weights), responses).faults

        is_drawn = weights > 0
        bits = 2 ** np.arange(n_clusters)
        sets = (is_drawn @ bits).tolist()
        resample_of_new_set = {key: resample for resample, key in enumerate(sets) if key not in self._fault_of_set}
        if resample_of_new_set:
            new_weights = dense(is_drawn[list(resample_of_new_set.values())])
            new_categories = Categories.of(self.further.origin, data, new_weights, responses)
            new_faults = new_categories.screen(data, new_weights, responses).faults
            self._fault_of_set.update(zip(resample_of_new_set, new_faults, strict=True))
        return np.array([self._fault_of_set[key] for key in sets], dtype=object)
