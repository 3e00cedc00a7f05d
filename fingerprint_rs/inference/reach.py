"""How far from its estimate the data lets a statistic be.

A resample that lacks the few rows which pin a parameter down can put it anywhere, or at infinity. The data has those
rows, and its likelihood rules such values out. So an end that comes from the replicates may be at most twice as far
out as the likelihood's own limit. That limit is sought on the straight line along which the parameters move with the
statistic. If the likelihood is steeper than the replicates' spread, as when the model is wrong, that spread is used.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core import Array, Mask, Transform, quietly
from ..engine.columns import quantiles

REACH_SCORES = np.linspace(1.96, 3.96, 5)
"""The normal quantiles of the levels that are tabulated. A lower level has the reach of the first."""
SLACK = 2.0

_RUNGS = np.array([0, 2, 3, 4.5, 7, 11, 18])  # Standard errors along the line, at which the likelihood is evaluated.
_MEDIAN_DEVIATION = 0.6745  # Of a standard normal number.
_WILD, _CENTRAL = 6.0, 1.3  # Standard errors. The line is fitted to replicates within these: all round, and along it.
_FEWEST = 20
_EXPLAINED = 0.5  # The line must give this share of the statistic's spread, or it tells nothing of its tails.


def unlimited(n_statistics: int) -> Array:
    """The reach where there is no likelihood."""
    return np.full((2, len(REACH_SCORES), n_statistics), np.inf)


@dataclass(frozen=True)
class Fit:
    """The original one."""

    estimate: Array
    bounds: Array
    deviances: Callable[[Array], Array | None]
    """As `Model.deviances`."""


@quietly()
def reach(fit: Fit, params: Array, statistics: Transform) -> Array:
    """(below, above) x `REACH_SCORES` x statistics: the greatest distance from the estimate. It may be infinite."""
    values, centre = statistics(params), statistics(fit.estimate[None])[0]
    distances, spreads = unlimited(len(centre)), _robust_spreads(values - centre)
    tame = (np.abs(params - fit.estimate) <= _WILD * _robust_spreads(params - fit.estimate)).all(axis=1)
    extremes = np.abs(quantiles(values, (0, 1)) - centre)
    for side, column in np.argwhere(extremes > SLACK * REACH_SCORES[0] * spreads):
        sign = 2 * side - 1
        if (step := _step(params, values[:, column], tame)) is None:
            continue
        line = _Line(fit, sign * step)
        near = statistics(line.at(np.array([-1, 1])))[:, column]
        if not sign * (near[1] - near[0]) > 2 * _EXPLAINED * spreads[column]:
            continue
        lengths = line.limits()
        known = np.isfinite(lengths)
        if known.any():
            limits = sign * (statistics(line.at(SLACK * lengths[known]))[:, column] - centre[column])
            limits = np.maximum(np.nan_to_num(limits, nan=np.inf), SLACK * REACH_SCORES[known] * spreads[column])
            distances[side, known, column] = np.maximum.accumulate(limits)
    return distances


def _robust_spreads(deviations: Array) -> Array:
    """Standard errors from the deviations that are finite and not 0. A column that has none gets 0."""
    sizes = np.where(np.isfinite(deviations) & (deviations != 0), np.abs(deviations), np.nan)
    return np.nan_to_num(quantiles(sizes, (0.5,))[0]) / _MEDIAN_DEVIATION


def _step(params: Array, values: Array, tame: Mask) -> Array | None:
    """The change in the parameters as a statistic rises by one standard error: their regression on its normal scores."""
    from scipy.special import ndtri

    ordered = np.sort(values[~np.isnan(values)])
    ranks = np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")
    scores = ndtri(ranks / (2 * len(ordered)))
    rows = tame & np.isfinite(values) & (np.abs(scores) < _CENTRAL)
    if rows.sum() < _FEWEST or np.ptp(scores[rows]) == 0:
        return None
    scores = scores[rows] - scores[rows].mean()
    return np.asarray(scores @ (params[rows] - params[rows].mean(axis=0)) / (scores @ scores))


@dataclass(frozen=True)
class _Line:
    fit: Fit
    step: Array

    def at(self, lengths: Array) -> Array:
        return np.clip(self.fit.estimate + np.outer(lengths, self.step), *self.fit.bounds)

    def limits(self) -> Array:
        """Where the signed root of the likelihood ratio has each of the `REACH_SCORES`, but no nearer than those."""
        deviances = self.fit.deviances(self.at(_RUNGS))
        if deviances is None:
            return np.full(len(REACH_SCORES), np.inf)
        rises = np.nan_to_num(deviances - deviances[0], nan=np.inf)  # Beyond the support, the data is impossible.
        roots = np.maximum.accumulate(np.sqrt(np.maximum(rises, 0)))
        return np.maximum(np.interp(REACH_SCORES, roots, _RUNGS, right=np.inf), REACH_SCORES)
