"""The rules of Mestdagh et al. (2015): what to optimise first, when to retrain, and how to begin a search.

A *fingerprint* is a row of *features* for one resample. The learner predicts optima from it, and is trained on the
resamples that have been optimised so far.
"""

import math
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, Mask
from ...optimise.nelder_mead import TOLERANCE
from ..columns import Probabilities, quantiles

_RETRAIN_GROWTH = 1.1  # The learner is retrained each time that its training set has grown by this factor.
_LAST_TRAINING = 1000  # The learner is not retrained once it has been trained on more optima than this.


class SearchOrder(NamedTuple):
    """The order in which the resamples are optimised."""

    indices: Indices
    """The number of every resample, with the first to be optimised first."""
    n_start_up: int
    """The size of the start-up set, which comes first and is optimised before anything is learned."""


def search_order(features: Array, defined: Mask) -> SearchOrder:
    """Put the start-up set first, and then the rest as they were drawn.

    The start-up set holds each resample whose fingerprint is not `defined`, each with the least or the greatest value
    of a feature, and a random one for each feature. The draws are random, so the first few are a random few.
    """
    n_resamples, n_features = features.shape
    extreme = ~defined
    rows = np.flatnonzero(defined)
    if len(rows):
        with_least = rows[features[rows].argmin(axis=0)]
        with_greatest = rows[features[rows].argmax(axis=0)]
        extreme[with_least] = True
        extreme[with_greatest] = True
    indices = np.concatenate([np.flatnonzero(extreme), np.flatnonzero(~extreme)])
    return SearchOrder(indices, n_start_up=min(int(extreme.sum()) + n_features, n_resamples))


def next_stage_end(n_optimised: int, n_wanted: int) -> int:
    """Tell how many will have been optimised after the next stage: 10% more, or all once retraining has stopped."""
    if n_optimised > _LAST_TRAINING:
        return n_wanted
    return math.ceil(n_optimised * _RETRAIN_GROWTH)


def is_retraining_due(n_before: int, n_after: int) -> bool:
    """Tell whether to retrain after a stage that took the number of optima from `n_before` to `n_after`."""
    return n_before <= _LAST_TRAINING and n_after <= _RETRAIN_GROWTH * _LAST_TRAINING


def moves_from_errors(errors: Array) -> Array:
    """Size Nelder-Mead's first simplex by the paper's Algorithm 2. Its Algorithm 1 is `nelder_mead.fminsearch_moves`.

    `errors` are the learner's held-out errors, as optima x coordinates. Vertex i moves coordinate i from the start by
    the root mean square of its errors, or by the search's tolerance if that is more.
    """
    return np.maximum(np.sqrt(np.mean(errors**2, axis=0)), TOLERANCE)


def are_in_tails(values: Array, probabilities: Probabilities) -> Mask:
    """Tell which rows of resamples x statistics lie, for some statistic, in one of the paper's 2-alpha tails.

    Alpha is the least share of the replicates that is beyond a quantile at one of these `probabilities`. A statistic
    that is constant between the two tails has none.
    """
    distances_from_median = np.abs(np.subtract(probabilities, 0.5))
    alpha = np.min(0.5 - distances_from_median)
    share = min(2 * alpha, 0.5)
    low, high = quantiles(values, (share, 1 - share))
    in_a_tail = (values <= low) | (values >= high)
    has_tails = low < high
    in_some_tail: Mask = (in_a_tail & has_tails).any(axis=1)
    return in_some_tail
