"""How far the resamples that failed could move an interval.

Intervals leave such resamples out, but their statistics could have been anything. So they are put all at minus infinity
and then all at plus infinity, and the larger move of each end is reported. The *statistics* are the model's parameters
and then any derived ones. Ends and their moves are arrays of (lower, upper) x statistics.

An end of the calibrated interval is the outermost of those from its *sources*. One source is a quantile of
the replicates. The other comes from separate simulations, which do not depend on the replicates.
"""

import numpy as np

from ..core import Array, Mask
from ..engine.columns import Ordered, Probabilities, quantiles, shares_below
from .calibrated import end_sources
from .calibrated_ends import outermost, scores_of
from .intervals import Request
from .replicates import Replicates


def largest_moves(replicates: Replicates, request: Request, ends: Array) -> Array | None:
    """Give the most that each of the requested `ends` could move, or None if no replicate is unknown.

    For any method but the calibrated one, an end is treated as a quantile of the replicates.
    """
    is_unknown = _are_unknown(replicates, request.scale)
    if not is_unknown.any():
        return None
    if request.method == "calibrated" and replicates.can_calibrate:
        moves = _calibrated_moves(replicates, request, is_unknown)
    else:
        values = replicates.values(request.scale)
        levels = _levels_of_ends(values, replicates.weights, request, ends)
        moves = greatest_quantile_shift(values, is_unknown, levels, replicates.weights)
    if request.open_side is not None:
        moves[request.open_side] = 0
    return np.where(np.isnan(ends), np.nan, moves)


def lack_a_parameter(replicates: Replicates, values: Array) -> Mask:
    """Tell which resamples have no value for some parameter that the original fit has, as those that failed do.

    `values` are the replicates on the variance scale.
    """
    n_params = len(replicates.param_names)
    is_missing = np.isnan(values[:, :n_params])
    is_estimated = ~np.isnan(replicates.estimate("variance")[:n_params])
    return np.asarray((is_missing & is_estimated).any(axis=1))


def _are_unknown(replicates: Replicates, scale: str) -> Mask:
    """Tell which values could be anything, as resamples x statistics.

    Those are all the values of a fit that failed, and any derived value that is missing although its parameters are
    not.
    """
    is_missing = np.isnan(replicates.values(scale))
    if not is_missing.any():
        return is_missing
    n_statistics = is_missing.shape[1]
    is_derived = np.arange(n_statistics) >= len(replicates.param_names)
    has_all_parameters = ~lack_a_parameter(replicates, replicates.values("variance"))
    is_undefined = is_missing & is_derived & has_all_parameters[:, None]
    return replicates.state.failed[:, None] | is_undefined


def _levels_of_ends(values: Array, weights: Array | None, request: Request, ends: Array) -> Array:
    """Give the level of the replicates' quantile that each end rests on.

    Where the method does not fix that, it is the share of the replicates below the end, or 0 if that is unknown.
    """
    if request.method == "percentile":
        return np.array(request.tails)
    if request.method in ("basic", "studentized"):
        return np.array(request.opposite_tails)
    levels = []
    for side_ends in ends:
        levels.append(shares_below(values, side_ends, weights).below)
    return np.nan_to_num(levels)


def greatest_quantile_shift(values: Array, unknown: Mask, levels: Probabilities, weights: Array | None = None) -> Array:
    """Give how far each column's quantiles move if its `unknown` values all go to one side, as levels x columns."""
    ends = quantiles(values, levels, weights)
    if_all_low = quantiles(np.where(unknown, -np.inf, values), levels, weights)
    if_all_high = quantiles(np.where(unknown, np.inf, values), levels, weights)
    return _larger_move(ends, if_all_low, if_all_high)


def _calibrated_moves(replicates: Replicates, request: Request, is_unknown: Mask) -> Array:
    """Give how far each calibrated end moves if the unknown replicates are all put on one side."""
    values = replicates.values(request.scale)
    estimate = replicates.estimate(request.scale)
    sources = end_sources(replicates, request.scale)
    nominal = scores_of(request.tails, len(estimate))

    def ends_if_unknown_are(filling: float) -> Array:
        """Give the ends as they would be with this in place of each unknown value."""
        filled = Ordered(np.where(is_unknown, filling, values))
        filled_sources = [source.with_replicates(filled) for source in sources]
        return outermost(estimate, filled_sources, nominal)

    if_left_out = ends_if_unknown_are(np.nan)
    if_all_low = ends_if_unknown_are(-np.inf)
    if_all_high = ends_if_unknown_are(np.inf)
    return _larger_move(if_left_out, if_all_low, if_all_high)


@np.errstate(invalid="ignore")
def _larger_move(ends: Array, if_all_low: Array, if_all_high: Array) -> Array:
    """Give the larger of each end's two moves. An end that is infinite and stays so has not moved."""
    move_down = np.where(if_all_low == ends, 0, np.abs(if_all_low - ends))
    move_up = np.where(if_all_high == ends, 0, np.abs(if_all_high - ends))
    return np.maximum(move_down, move_up)
