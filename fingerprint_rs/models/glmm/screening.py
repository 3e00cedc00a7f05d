"""What is known of a resample before any search: that it may be separated, or that it leaves a coefficient open.

A resample is *separated* if its fixed effects can fit some rows perfectly, and so are best at infinity. A coefficient
is *absent* if the rows that are drawn do not determine it, as when they lack a level of a factor. The coefficients are
the p fixed effects, followed by those of the family's *further* predictors, such as a dispersion or thresholds.

A batch has `weights`, which are resamples x clusters, and `responses`, which are resamples x rows. One of the two is
one row for all. The further predictors' columns are the first of `data.others`. Each has a *role*, the number of the
further predictor that it belongs to, and an *origin*, its coefficient in the fit without random effects.

The *kernels'* coefficients are for the orthogonal columns in `data`, and the *user's* are those that are reported.
Separation is looked for by a quick regression without random effects, the *screen*. `row_sums.absent` takes a design,
a batch of weights and a matrix from that design's coefficients to the user's. It gives NaN for each of the user's that
can change while no drawn row's predictor does, and 0 for each other.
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
_FEW_CLUSTERS = 14  # With no more clusters than this, the same sets of clusters are drawn again and again.
_DISPERSION = 0  # The role of a dispersion, which is the first of the further predictors.
# A sum over rows numbers all of a family's predictors, and so counts the mean too.
_MEAN_IN_SUMS = 0
_DISPERSION_IN_SUMS = 1


def _ends(data: Scaled, further: Further) -> Ends:
    """Find the responses that the family can fit perfectly at infinity, such as a count of 0.

    For a built-in family they are those of the `canonical` one that it extends. A user's family is probed for them, by
    evaluating its likelihood far out. So is a zero-inflated one, unless it needs a number of trials, which probes lack.
    """
    family = further.family
    is_probed = not family.is_built_in or (family.zero_inflated and not family.reads_trials)
    has_no_fixed_effects = not data.x.any()  # Then nothing could go to infinity.
    if not is_probed or has_no_fixed_effects:
        return Ends.of(family.canonical)
    natural_step = float(np.sqrt(np.mean(data.x**2)))
    # The further predictors are held at their values in the first row, in the fit without random effects.
    first_row = data.others[0, : len(further.roles)]
    contributions = first_row * further.origin
    further_predictors = dense(np.bincount(further.roles, weights=contributions))  # It sums those of each predictor.
    return Ends.by_trial(family, data.y, natural_step, further_predictors)


class ScreenedBatch(NamedTuple):
    """What is known of each resample of a batch before any search."""

    faults: Status
    """For each resample, `OK` or the failure that says why it may have no optimum."""
    coefficients: Array
    """The user's coefficients for each resample, which are NaN where absent. Most models read no more from them.

    The other entries are how far the screen's regression moved each coefficient, or 0 if it had no part in that. If
    the screen is the model itself, as in a logistic regression, they show where a refit had best start."""
    categories: Categories | None
    """The categories that each resample has, or None if the response is not ordered."""


class Screening:
    """The screening of batches, for any family. `basis` takes the kernels' coefficients to the user's."""

    def __init__(self, data: Scaled, further: Further, basis: Array) -> None:
        self.data = data
        self.further = further
        self.basis = basis
        self.screen = Screen(data, further.family.canonical, basis, _ends(data, further))
        self._fault_of_set: dict[bytes, Outcome] = {}

    def __call__(self, weights: Array, responses: Array) -> ScreenedBatch:
        """Screen a batch, in which either the `weights` or the `responses` are one row for all."""
        data = self.data
        further = self.further
        family = further.family
        if family.ordered:
            return self._screen_ordered(weights, responses)

        screened = self.screen(weights, responses)
        faults = screened.faults
        coefficients = screened.stops
        if any(further.varying):  # Some further predictor has covariates, whose coefficients may be absent.
            p = data.x.shape[1]
            further_columns = data.others[:, : len(further.roles)]
            sums = sums_of(data, further_columns, further.roles)
            coefficients[:, p:] = row_sums.absent(sums, dense(weights), dense(self.basis[p:, p:]))
        if family.continuous:
            # With some links, simulated random effects can make a mean negative.
            is_in_range = family.accepts(responses).all(axis=1)
            faults[~is_in_range & (faults == OK)] = OUT_OF_RANGE
            if family.zero_inflated:
                self._mark_absent_from_positive_rows(weights, responses, coefficients)
        return ScreenedBatch(faults, coefficients, categories=None)

    def _mark_absent_from_positive_rows(self, weights: Array, responses: Array, coefficients: Array) -> None:
        """Overwrite the mean's and the dispersion's `coefficients`: NaN if the rows above 0 leave one open, or else 0.

        In a continuous family every zero comes from the zero-inflation, and so tells nothing of those two.
        """
        data = self.data
        p = data.x.shape[1]
        n_of_dispersion = np.count_nonzero(self.further.roles == _DISPERSION)
        n_of_both = p + n_of_dispersion
        columns = np.hstack([data.x, data.others[:, :n_of_dispersion]])
        predictor_of_column = np.repeat([_MEAN_IN_SUMS, _DISPERSION_IN_SUMS], [p, n_of_dispersion])
        sums = sums_of(data, columns, predictor_of_column)
        basis = dense(self.basis[:n_of_both, :n_of_both])

        def absent(y: Array) -> Array:
            positive_rows = sums._replace(prior=np.where(y > 0, sums.prior, 0))
            return row_sums.absent(positive_rows, dense(weights), basis)

        if len(responses) == 1:
            (y,) = responses
            coefficients[:, :n_of_both] = absent(y)
            return
        for resample, y in enumerate(responses):
            coefficients[resample, :n_of_both] = absent(y)

    def _screen_ordered(self, weights: Array, responses: Array) -> ScreenedBatch:
        """Screen a batch of an ordered response, whose further coefficients are its thresholds."""
        data = self.data
        categories = Categories.of(self.further.origin, data, weights, responses)
        faults = self._ordered_faults(categories, weights, responses)
        nan_if_absent = self._absent_if_ordered(weights)
        for_each_resample = np.broadcast_to(nan_if_absent, (len(faults), len(self.basis)))
        return ScreenedBatch(faults, for_each_resample, categories)

    def _absent_if_ordered(self, weights: Array) -> Array:
        """For each row of weights, return NaN for each of the user's coefficients that is absent, and 0 for the rest.

        A row's likelihood depends only on each threshold less x'beta. So lowering all the thresholds by c does what
        an intercept of c would do, and the model leaves open what a regression on x and an intercept leaves open.

        That regression has p + 1 coefficients, and `row_sums.absent` needs to know what each does to the user's. The
        fixed effects have their own columns of the `basis`. The intercept lowers every threshold by 1, so its column
        is minus the sum of the thresholds' columns.
        """
        data = self.data
        p = data.x.shape[1]
        with_intercept = np.column_stack([data.x, np.ones(len(data.y))])
        sums = sums_of(data, with_intercept, roles=np.zeros(p + 1, np.intp))

        from_fixed_effects = self.basis[:, :p]
        from_thresholds = self.basis[:, p:]
        from_intercept = -from_thresholds.sum(axis=1)
        to_user = np.column_stack([from_fixed_effects, from_intercept])
        return row_sums.absent(sums, dense(weights), dense(to_user))

    def _ordered_faults(self, categories: Categories, weights: Array, responses: Array) -> Status:
        """Tell which resamples of an ordered response may be separated, or have only one category.

        For the data's own responses, that depends only on the set of clusters that is drawn. So with few clusters, each
        set is screened once and remembered, with the bytes of its mask for a key.
        """
        data = self.data
        n_clusters = weights.shape[1]
        are_own_responses = np.shares_memory(responses, data.y)
        if n_clusters > _FEW_CLUSTERS or not are_own_responses:
            return categories.screen(data, dense(weights), responses)

        is_drawn = weights > 0
        sets = [mask.tobytes() for mask in is_drawn]
        resample_of_new_set = {key: resample for resample, key in enumerate(sets) if key not in self._fault_of_set}
        if resample_of_new_set:
            new_resamples = list(resample_of_new_set.values())
            new_weights = dense(np.where(is_drawn[new_resamples], 1.0, 0.0))
            new_categories = Categories.of(self.further.origin, data, new_weights, responses)
            new_faults = new_categories.screen(data, new_weights, responses)
            self._fault_of_set.update(zip(resample_of_new_set, new_faults, strict=True))
        return np.array([self._fault_of_set[key] for key in sets], dtype=object)
