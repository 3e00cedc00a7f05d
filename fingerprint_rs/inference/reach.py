"""How far from its estimate the model lets a statistic be.

A resample that lacks the few rows which pin a parameter down can put it anywhere, or at infinity. The data has those
rows, and rules such values out. So an end that comes from the replicates may be at most twice as far out as the model's
own, or as the replicates' spread if the model is wrong and that is more. The model's end is that of the solutions.

Without solutions it is the likelihood's limit, on the straight line along which the parameters move with the statistic.
Few units can vary too little by chance, so that limit may also be the least for an end. Where a statistic rests on a
handful of units, or there is no likelihood, the model's standard error stands in for it.

A *reach* is (least, most) x (below, above) x `REACH_SCORES` x statistics: an end's distance from the estimate.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core import Array, Mask, Transform, quietly
from ..engine.columns import quantiles, standard_deviations

USUAL_SCORE = 1.96
"""That of a 95% interval."""
REACH_SCORES = np.linspace(0, 2 * USUAL_SCORE, 5)
"""The normal quantiles of the levels that are tabulated."""
SLACK = 2.0

_RUNGS = np.array([0, 0.25, 1, 2, 3, 4.5, 7, 11, 18])  # Standard errors along the line, at which to evaluate it.
_MEDIAN_SIZE = 0.6745  # Of a standard normal number.
_WILD = 6.0  # Standard errors. The line is fitted to the replicates that are within so many.
_FEWEST = 20
_OFTEN = 0.005  # So many resamples lack a factor's level if it has five units or fewer.
_EXPLAINED = 0.5  # The line must give this share of the statistic's spread, or it tells nothing of its tails.


def unlimited(n_statistics: int) -> Array:
    """The reach where the model tells nothing."""
    distances = np.zeros((2, 2, len(REACH_SCORES), n_statistics))
    distances[1] = np.inf
    return distances


@dataclass(frozen=True)
class Fit:
    """The original one."""

    estimate: Array
    bounds: Array
    deviances: Callable[[Array], Array | None]
    """As `Model.deviances`."""
    spread: Array | None
    """Given if the likelihood sets a least distance too. It is about each parameter's standard error."""
    n_units: int

    @property
    def allowance(self) -> float:
        """The root of the likelihood ratio runs about so many times larger than a normal number, if units are few."""
        return self.n_units / max(self.n_units - len(self.estimate), self.n_units / 2)


@quietly()
def by_solutions(estimate: Array, values: Array, solutions: Array) -> Array:
    """From some statistics' estimates, replicates and solutions."""
    from scipy.special import ndtr

    distances, by_spread = unlimited(len(estimate)), np.outer(REACH_SCORES, _robust_spreads(values - estimate))
    for side, sign in enumerate((-1, 1)):
        limits = sign * (quantiles(solutions, ndtr(sign * REACH_SCORES)) - estimate)
        distances[1, side] = np.where(np.isnan(limits), np.inf, SLACK * np.maximum(limits, by_spread))
    return distances


@quietly()
def by_likelihood(fit: Fit, params: Array, statistics: Transform) -> Array:
    """From the replicates of the parameters, and the statistics as a function of those."""
    values, centre = statistics(params), statistics(fit.estimate[None])[0]
    distances, spreads = unlimited(len(centre)), _robust_spreads(values - centre)
    moves = params - fit.estimate
    tame = np.asarray((np.abs(moves) <= _WILD * _robust_spreads(np.where(moves == 0, np.nan, moves))).all(axis=1))
    far_out = np.abs(quantiles(values, (0, 1)) - centre) > SLACK * USUAL_SCORE * spreads
    for side, column in np.argwhere((far_out | (fit.spread is not None)) & np.isfinite(centre)):
        sign = 2 * side - 1
        line = _Line(fit, sign * _step(fit, params, values[:, column], tame, column))
        near = sign * statistics(line.at(np.array([-1, 1])))[:, column]
        if near[1] - near[0] > 2 * _EXPLAINED * spreads[column] and (lengths := line.limits()) is not None:
            usual = np.minimum(lengths, SLACK * REACH_SCORES)
            wide = np.maximum(np.nan_to_num(lengths, posinf=0), REACH_SCORES)
            least, most = np.split(sign * (statistics(line.at(np.append(usual, wide)))[:, column] - centre[column]), 2)
            most = np.where(
                np.isinf(lengths) | np.isnan(most), np.inf, np.maximum(most, REACH_SCORES * spreads[column])
            )
            distances[1, side, :, column] = SLACK * np.maximum.accumulate(most)
            if fit.spread is not None:
                distances[0, side, :, column] = np.maximum.accumulate(np.nan_to_num(least, posinf=0, neginf=0))
    return distances


@quietly()
def units_behind(values: Array, params: Array) -> Array:
    """How many units each statistic rests on, from how often a resample lacks them all. Infinite for over five.

    Such a resample leaves some parameter undetermined. One that has no parameter at all has failed.
    """
    undetermined = np.isnan(params)
    lacks_some = undetermined.any(axis=1, keepdims=True) & ~undetermined.all(axis=1, keepdims=True)
    shares = np.mean(np.isnan(values) & lacks_some, axis=0)
    return np.where(shares > _OFTEN, np.maximum(np.round(-np.log(shares)), 1), np.inf)


@quietly()
def by_few_units(values: Array, params: Array) -> Array:
    """The reach where nothing but the replicates is known. A statistic of few units gets Student's interval of those.

    Every resample that has a level of one row has the same row, and shows nothing of its error. So its ends are
    infinite.
    """
    from scipy.special import ndtr, stdtrit

    distances, units = unlimited(values.shape[1]), units_behind(values, params)
    few = np.isfinite(units)
    dof = units[few] - 1
    errors = standard_deviations(values[:, few]) * np.sqrt(units[few] / dof)
    student = stdtrit(dof, ndtr(REACH_SCORES[1:, None])) * errors
    distances[0][:, 1:, few] = np.where(dof > 0, np.nan_to_num(student), np.inf)
    return distances


@quietly()
def with_errors(
    distances: Array, estimate: Array, values: Array, params: Array, errors: Callable[[], Array], dof: int
) -> Array:
    """The same reach, where the model's standard `errors` fill its gaps. They have `dof` degrees of freedom."""
    from scipy.special import ndtr, stdtrit

    few = np.isfinite(units_behind(values, params))
    infinite = np.array([np.isneginf(values).any(axis=0), np.isposinf(values).any(axis=0)])
    unheld = infinite & np.isinf(distances[1]).all(axis=1) & np.isfinite(estimate)
    if not (few.any() or unheld.any()):
        return distances
    own = np.outer(stdtrit(dof, ndtr(REACH_SCORES)), errors())
    known = np.isfinite(own).all(axis=0)
    floor = np.where(known, own, by_few_units(values, params)[0])
    least = np.where(few, np.maximum(distances[0], floor), distances[0])
    wide = SLACK * np.maximum(own, np.outer(REACH_SCORES, _robust_spreads(values - estimate)))
    return np.array([least, np.where((unheld & known)[:, None], wide, distances[1])])


def _robust_spreads(deviations: Array) -> Array:
    """Standard errors from the deviations that are finite. A column that has none gets 0."""
    sizes = np.where(np.isfinite(deviations), np.abs(deviations), np.nan)
    return np.nan_to_num(quantiles(sizes, (0.5,))[0]) / _MEDIAN_SIZE


def _step(fit: Fit, params: Array, values: Array, tame: Mask, column: int) -> Array:
    """The change in the parameters as a statistic rises by one standard error: their regression on its normal scores.

    The first statistics may be the parameters. One that most resamples hold on its bound moves alone.
    """
    from scipy.special import ndtri

    is_parameter = column < params.shape[1] and np.array_equal(values[tame], params[tame, column])
    if fit.spread is not None and is_parameter and np.mean(values == fit.estimate[column]) > 0.5:
        return np.where(np.arange(params.shape[1]) == column, fit.spread, 0)
    ordered, rows = np.sort(values[~np.isnan(values)]), tame & np.isfinite(values)
    if rows.sum() < _FEWEST or np.ptp(values[rows]) == 0:
        return np.zeros(params.shape[1])
    ranks = np.searchsorted(ordered, values[rows], "left") + np.searchsorted(ordered, values[rows], "right")
    scores = ndtri(ranks / (2 * len(ordered)))
    scores -= scores.mean()
    return np.asarray(scores @ (params[rows] - params[rows].mean(axis=0)) / (scores @ scores))


@dataclass(frozen=True)
class _Line:
    fit: Fit
    step: Array

    def at(self, lengths: Array) -> Array:
        return np.clip(self.fit.estimate + np.outer(lengths, self.step), *self.fit.bounds)

    def limits(self) -> Array | None:
        """The lengths at which the root of the likelihood ratio is each of the `REACH_SCORES`. They may be infinite."""
        if (deviances := self.fit.deviances(self.at(_RUNGS))) is None:
            return None
        rises = np.nan_to_num(deviances - deviances[0], nan=np.inf)  # Beyond the support, the data is impossible.
        roots = np.maximum.accumulate(np.sqrt(np.maximum(rises, 0)))
        return np.append(0, np.interp(self.fit.allowance * REACH_SCORES[1:], roots, _RUNGS, right=np.inf))
