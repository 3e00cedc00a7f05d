"""The *reach*: how far from its estimate the model lets an end of a statistic's calibrated interval be.

A resample that lacks the few rows which pin a parameter down can put it anywhere, or at infinity. The data has those
rows, and rules such values out. So an end that comes from the replicates may be at most twice as far out as the model's
own, or as the replicates' spread if the model is wrong and that is more.

The model's own end is a quantile of the *solutions*: the parameters from which simulations give our estimate. Without
solutions it is the likelihood's limit, on the straight line along which the parameters move with the statistic. Few
units (rows or clusters) can vary too little by chance, so that limit may also be the least for an end. Where a
statistic rests on a handful of units, or there is no likelihood, the model's standard error stands in for it.

A *score* is the standard normal quantile of an end's level. Throughout, `values` are the replicates of the statistics
and `params` are those of the parameters, each with a row for each resample.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core import Array, Mask, Transform, quietly
from ..engine.columns import quantiles, standard_deviations
from .endpoints import LOWER, UPPER

USUAL_SCORE = 1.96
"""The score of the upper end of a 95% interval."""
REACH_SCORES = np.linspace(0, 2 * USUAL_SCORE, 5)
"""The sizes of the scores at which a reach is tabulated."""
_ZERO_SCORE = 0
"""The place in `REACH_SCORES` of the score 0, whose end is the estimate itself."""
_POSITIVE_SCORES = slice(1, None)
"""The places in `REACH_SCORES` of all the scores but 0."""
SLACK = 2.0
"""The factor by which an end may be further out than the distance that limits it."""

_SIGNS = {LOWER: -1, UPPER: 1}
"""The direction in which each side's end lies from the estimate."""
_MEDIAN_NORMAL_SIZE = 0.6745
"""The median of the absolute value of a standard normal number."""
_OFTEN_LACKING = 0.005
"""If a statistic rests on five units or fewer, more than this share of the resamples lack them all."""

# These constants describe the line along which the likelihood is followed.
_RUNGS = np.array([0, 0.25, 1, 2, 3, 4.5, 7, 11, 18])
"""The lengths along the line, in standard errors, at which the likelihood is evaluated."""
_RUNG_OF_ESTIMATE = 0
"""The place in `_RUNGS` of the length 0, at which the parameters are the estimate."""
_WILD = 6.0
"""The line is fitted to the replicates whose parameters are all within so many standard errors of the estimate."""
_FEWEST_FOR_A_LINE = 20
"""The least number of replicates that a line can be fitted to."""
_LEAST_EXPLAINED = 0.5
"""The share of the statistic's spread that the line must give, or it tells nothing of the statistic's tails."""


class Reach(NamedTuple):
    """Limits on an end's distance from the estimate. Each is (lower, upper) x `REACH_SCORES` x statistics.

    A saved result stacks the fields in this order.
    """

    least: Array
    most: Array


def unlimited(n_statistics: int) -> Reach:
    """Make the reach that allows any distance, as where the model tells nothing."""
    shape = (len(_SIGNS), len(REACH_SCORES), n_statistics)
    return Reach(least=np.zeros(shape), most=np.full(shape, np.inf))


@quietly()
def by_solutions(estimate: Array, values: Array, solutions: Array) -> Reach:
    """Find the reach of some statistics from their solutions. It sets no least distance.

    The most is `SLACK` times the distance of the solutions' quantile, or of a normal interval's end if that is further.
    """
    from scipy.special import ndtr

    reach = unlimited(len(estimate))
    spread_distances = _spread_distances(values, estimate)
    for side, sign in _SIGNS.items():
        model_ends = quantiles(solutions, ndtr(sign * REACH_SCORES))
        model_distances = sign * (model_ends - estimate)
        most = SLACK * np.maximum(model_distances, spread_distances)
        reach.most[side] = np.where(np.isnan(model_distances), np.inf, most)
    return reach


def _spread_distances(values: Array, estimate: Array) -> Array:
    """Give the distances that a normal interval with the replicates' spread has, as `REACH_SCORES` x statistics."""
    return np.outer(REACH_SCORES, _robust_spreads(values - estimate))


def _robust_spreads(deviations: Array) -> Array:
    """Estimate each column's standard error from the median size of its finite deviations. With none, it is 0."""
    sizes = np.where(np.isfinite(deviations), np.abs(deviations), np.nan)
    (median_sizes,) = quantiles(sizes, (0.5,))
    return np.nan_to_num(median_sizes) / _MEDIAN_NORMAL_SIZE


@dataclass(frozen=True)
class Fit:
    """What `by_likelihood` needs of the original fit."""

    estimate: Array
    """The estimate of the parameters."""
    bounds: Array
    """The parameters' bounds, as (lower, upper) x parameters."""
    deviances: Callable[[Array], Array | None]
    """The function that gives minus twice the log-likelihood at each row of parameters, or None if there is none."""
    spread: Array | None
    """A rough standard error of each parameter, or None unless the likelihood is to set a least distance too."""
    n_units: int

    @property
    def sets_least(self) -> bool:
        """Whether the likelihood is to set a least distance, as well as a most."""
        return self.spread is not None

    @property
    def allowance(self) -> float:
        """The rough factor by which the root of the likelihood ratio exceeds a normal number, if units are few.

        It is n / (n - p) for n units and p parameters, and at most 2.
        """
        degrees_of_freedom = max(self.n_units - len(self.estimate), self.n_units / 2)
        return self.n_units / degrees_of_freedom


@quietly()
def by_likelihood(fit: Fit, params: Array, statistics: Transform) -> Reach:
    """Find the reach of some statistics from the likelihood. `statistics` gives them for rows of parameters.

    That costs evaluations of the likelihood. So unless it is to set a least distance, it is followed only on a side
    where some replicate lies far out.
    """
    values = statistics(params)
    (estimate,) = statistics(fit.estimate[None])
    spreads = _robust_spreads(values - estimate)
    is_tame = _are_tame(params, fit.estimate)
    extremes = quantiles(values, (0, 1))  # This is (lower, upper) x statistics.
    is_far_out = np.abs(extremes - estimate) > SLACK * USUAL_SCORE * spreads
    is_needed = (is_far_out | fit.sets_least) & np.isfinite(estimate)

    reach = unlimited(len(estimate))
    for side, column in np.argwhere(is_needed):
        sign = _SIGNS[side]
        step = _step_of_statistic(fit, params, values[:, column], is_tame, column)
        if step is None:
            continue
        line = _Line(fit, sign * step, statistics, column)
        line_reach = _reach_along(line, sign, estimate[column], spreads[column])
        if line_reach is None:
            continue
        reach.most[side, :, column] = line_reach.most
        if fit.sets_least:
            reach.least[side, :, column] = line_reach.least
    return reach


def _are_tame(params: Array, estimate: Array) -> Mask:
    """Tell which resamples have every parameter within `_WILD` standard errors of its estimate.

    Replicates that equal the estimate, as on a bound, have no say in a standard error.
    """
    moves = params - estimate
    spreads = _robust_spreads(np.where(moves == 0, np.nan, moves))
    return np.asarray((np.abs(moves) <= _WILD * spreads).all(axis=1))


def _step_of_statistic(fit: Fit, params: Array, values: Array, is_tame: Mask, column: int) -> Array | None:
    """Give the change in the parameters as one statistic rises by a standard error, or None if that cannot be told.

    `values` are that statistic's replicates, and `column` is its place among the statistics. The change is the tame
    resamples' regression of the parameters on the statistic's normal scores. But if the fit has a `spread`, a
    statistic that is itself a parameter moves alone if most resamples leave it at its estimate, as on a bound.
    """
    from scipy.special import ndtri

    n_params = params.shape[1]
    is_parameter = column < n_params and np.array_equal(values[is_tame], params[is_tame, column])
    is_stuck_parameter = is_parameter and np.mean(values == fit.estimate[column]) > 0.5
    if is_stuck_parameter and fit.spread is not None:
        step = np.zeros(n_params)
        step[column] = fit.spread[column]
        return step

    rows = is_tame & np.isfinite(values)
    if rows.sum() < _FEWEST_FOR_A_LINE or np.ptp(values[rows]) == 0:
        return None
    ordered = np.sort(values[~np.isnan(values)])
    n_below = np.searchsorted(ordered, values[rows], "left")
    n_up_to = np.searchsorted(ordered, values[rows], "right")
    levels = (n_below + n_up_to) / (2 * len(ordered))  # Values that are tied share the middle of their ranks.
    scores = ndtri(levels)
    scores -= scores.mean()
    centred_params = params[rows] - params[rows].mean(axis=0)
    return np.asarray(scores @ centred_params / (scores @ scores))


@dataclass(frozen=True)
class _Line:
    """The parameters estimate + length * step, kept within their bounds, and one statistic along them."""

    fit: Fit
    step: Array
    statistics: Transform
    column: int
    """The place, among the `statistics`, of the one that is followed along the line."""

    def params_at(self, lengths: Array) -> Array:
        """Give a row of parameters for each length."""
        lower, upper = self.fit.bounds
        return np.clip(self.fit.estimate + np.outer(lengths, self.step), lower, upper)

    def statistic_at(self, lengths: Array) -> Array:
        """Give the statistic at each length."""
        return self.statistics(self.params_at(lengths))[:, self.column]

    def likelihood_limits(self) -> Array | None:
        """Give the length at which the root of the likelihood ratio is each of the `REACH_SCORES`, times the allowance.

        A length is infinite if that is not so by the last rung. The result is None if there is no likelihood.
        """
        deviances = self.fit.deviances(self.params_at(_RUNGS))
        if deviances is None:
            return None
        rises = deviances - deviances[_RUNG_OF_ESTIMATE]
        rises = np.nan_to_num(rises, nan=np.inf)  # Beyond the support, the data is impossible.
        roots = np.sqrt(np.maximum(rises, 0))
        roots = np.maximum.accumulate(roots)  # They must not fall, if lengths are to be interpolated from them.
        lengths = np.interp(self.fit.allowance * REACH_SCORES, roots, _RUNGS, right=np.inf)
        lengths[_ZERO_SCORE] = 0  # That is so even where the likelihood is flat beside the estimate.
        return lengths


def _reach_along(line: _Line, sign: int, estimate: float, spread: float) -> Reach | None:
    """Find one statistic's reach on one side, with a value for each of the `REACH_SCORES`.

    The line leads down from the statistic's `estimate` if `sign` is -1, and up if it is 1. The result is None if the
    statistic moves too little along it beside the replicates' `spread`, or if there is no likelihood.

    The least is the statistic's distance at the likelihood's limit, which is cut off at `SLACK` times a normal
    interval's length. The most is `SLACK` times the largest of three distances: at that limit uncut, at a normal
    interval's length, and of a normal interval that has the `spread`. Neither falls as the score rises.
    """
    one_step_back, one_step_out = sign * line.statistic_at(np.array([-1, 1]))
    follows_the_statistic = one_step_out - one_step_back > 2 * _LEAST_EXPLAINED * spread
    if not follows_the_statistic:
        return None
    limits = line.likelihood_limits()
    if limits is None:
        return None

    # A length is in standard errors, so a normal interval's end would be at the length that equals its score.
    short_lengths = np.minimum(limits, SLACK * REACH_SCORES)
    long_lengths = np.where(np.isfinite(limits), np.maximum(limits, REACH_SCORES), REACH_SCORES)
    ends = line.statistic_at(np.append(short_lengths, long_lengths))  # One call may be dear, so it does both.
    distances = sign * (ends - estimate)
    short_distances, long_distances = np.split(distances, 2)

    least = np.where(np.isfinite(short_distances), short_distances, 0)
    has_no_limit = np.isinf(limits) | np.isnan(long_distances)
    most = np.where(has_no_limit, np.inf, np.maximum(long_distances, REACH_SCORES * spread))
    return Reach(least=np.maximum.accumulate(least), most=SLACK * np.maximum.accumulate(most))


@quietly()
def _shares_lacking_units(values: Array, params: Array) -> Array:
    """Give the share of the resamples that lack all the units that each statistic rests on.

    A case resample lacks all of m units with a probability of about exp(-m), and then leaves some parameter
    undetermined. One that has no parameter at all has failed, and does not count as lacking them.
    """
    is_undetermined = np.isnan(params)
    lacks_some = is_undetermined.any(axis=1, keepdims=True) & ~is_undetermined.all(axis=1, keepdims=True)
    return np.asarray(np.mean(np.isnan(values) & lacks_some, axis=0))


def rest_on_few_units(values: Array, params: Array) -> Mask:
    """Tell which statistics rest on five units or fewer."""
    return _shares_lacking_units(values, params) > _OFTEN_LACKING


@quietly()
def by_few_units(values: Array, params: Array) -> Reach:
    """Find the reach where nothing but the replicates is known.

    A statistic that rests on few units reaches at least as far as Student's interval for that many. If it rests on one,
    every resample that has a value has that same unit, and shows nothing of its error. So its ends are infinite.
    """
    from scipy.special import ndtr, stdtrit

    shares = _shares_lacking_units(values, params)
    has_few = shares > _OFTEN_LACKING
    n_units = np.maximum(np.round(-np.log(shares[has_few])), 1)  # A share is about exp(-m) for m units.
    degrees_of_freedom = n_units - 1
    # The bootstrap's variance of a mean of n units is too small by the factor (n - 1) / n.
    standard_errors = standard_deviations(values[:, has_few]) * np.sqrt(n_units / degrees_of_freedom)
    levels = ndtr(REACH_SCORES[_POSITIVE_SCORES, None])
    student_distances = stdtrit(degrees_of_freedom, levels) * standard_errors
    least = np.where(degrees_of_freedom > 0, np.nan_to_num(student_distances), np.inf)
    reach = unlimited(values.shape[1])
    reach.least[:, _POSITIVE_SCORES, has_few] = least
    return reach


@quietly()
def with_standard_errors(
    reach: Reach,
    estimate: Array,
    values: Array,
    params: Array,
    find_standard_errors: Callable[[], Array],
    degrees_of_freedom: int,
) -> Reach:
    """Fill the gaps in a reach with Student's interval from the model's standard errors.

    That interval is the least for a statistic that rests on few units. It also limits a side on which some replicates
    are infinite, and which nothing else limits. The standard errors are found only if there is such a gap.
    """
    from scipy.special import ndtr, stdtrit

    has_few_units = rest_on_few_units(values, params)
    has_infinite_replicates = np.array([np.isneginf(values).any(axis=0), np.isposinf(values).any(axis=0)])
    is_unlimited = np.isinf(reach.most).all(axis=1)
    needs_a_limit = has_infinite_replicates & is_unlimited & np.isfinite(estimate)
    if not (has_few_units.any() or needs_a_limit.any()):
        return reach

    student_quantiles = stdtrit(degrees_of_freedom, ndtr(REACH_SCORES))
    model_distances = np.outer(student_quantiles, find_standard_errors())
    has_standard_error = np.isfinite(model_distances).all(axis=0)

    floor = np.where(has_standard_error, model_distances, by_few_units(values, params).least)
    least = np.where(has_few_units, np.maximum(reach.least, floor), reach.least)

    ceiling = SLACK * np.maximum(model_distances, _spread_distances(values, estimate))
    gets_a_limit = needs_a_limit & has_standard_error  # This is (lower, upper) x statistics.
    most = np.where(gets_a_limit[:, None], ceiling, reach.most)
    return Reach(least, most)
