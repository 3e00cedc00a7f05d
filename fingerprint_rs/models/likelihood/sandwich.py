"""Standard errors for a criterion that is no log-likelihood, such as minus a sum of squares.

Under a true likelihood the variance of the units' scores equals the curvature. Where it clearly does not, the inverse
of the curvature is no covariance, and the sandwich takes its place: the scores' variance between two of those inverses.

A *unit* is a row or a cluster, and its *score* is the gradient of its share of the criterion. Scores and curvature are
in the original fit's coordinates x. A function that gives only its total has scores for *groups* of units instead.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core import Array, Function, dense, quietly, tolerances as tol
from ...optimise import differences
from .function import ROUNDING_MARGIN
from .original import OriginalFit

_LEVEL = 0.005  # The share of true likelihoods whose scores may be taken to belie them.
_LEAST_RATIO = 1.1  # If the scores' variance is within this factor of the curvature, either covariance will do.
# Scores with a long tail mostly show too little variance, and too little sign of that tail. So on that side the degrees
# of freedom are divided by this.
_UNSEEN_TAIL = 3.0
_FEW_GROUPS = 24  # For a first look, a function that gives only its total is called without each of this many groups.
_MOST_GROUPS = 400  # For the sandwich itself, such a function is called without each of at most this many groups.
_FEW_UNITS = 2 * _FEW_GROUPS  # With no more units than this, a first look would save too little.
_UNREMARKABLE = 0.2  # With a p-value above this from the first groups, no more are tried.


class _RatioTest(NamedTuple):
    """The test that the scores' variance is the curvature, on average over the directions."""

    ratio: float
    """The mean ratio of the variance to the curvature."""
    pvalue: float
    """The two-sided p-value."""


@dataclass(frozen=True)
class Sandwich:
    """The sandwich covariance of a fit, and the test of whether it is needed. Neither is computed until asked for."""

    original: OriginalFit

    @property
    def is_needed(self) -> bool:
        """Whether the scores belie the curvature, so that the standard errors are the sandwich's."""
        return self.covariance is not None

    @cached_property
    def covariance(self) -> Array | None:
        """The estimates' sandwich if the scores belie the curvature. None if they do not, or cannot be had."""
        original = self.original
        if not original.optimum.is_smooth:
            return None
        with quietly():
            if original.likelihood.additive:
                scores = self.scores(original.likelihood.unit_terms(), original.coords.origin)
            else:
                scores = self._scores_of_groups()
        if scores is None or not self._belie_the_curvature(scores):
            return None
        inverse = dense(np.linalg.inv(original.optimum.hessian))
        return self.from_scores(inverse, scores)

    def from_scores(self, inverse: Array, scores: Array, weights: Array | None = None) -> Array:
        """Give the parameters' sandwich, from the `inverse` curvature and the `scores` as units x coordinates.

        A unit's influence on the parameters is its centred score times that inverse, and the sandwich is the sum of
        their outer products. Each unit counts as often as its entry in `weights` says, or else once.
        """
        if weights is None:
            weights = np.ones(len(scores))
        centred = scores - weights @ scores / weights.sum()
        influences = centred @ inverse @ self.original.coords.basis.T
        sandwich: Array = (influences.T * weights) @ influences
        return sandwich

    def scores(self, terms: Function, x: Array) -> Array | None:
        """Give the scores at `x` as units x coordinates, or None if the function raises.

        `terms` is the function from the parameters to each unit's negative log-likelihood.
        """
        try:
            return self._slopes(terms, x).T
        except Exception:  # The function is the user's, so anything may come out of it.
            return None

    def _slopes(self, function: Function, x: Array) -> Array:
        """Take scaled central differences along each coordinate, at `x` or as near to it as the bounds allow."""
        coords = self.original.coords
        precision = self.original.optimum.differences
        step = max(precision.step, tol.FINE_STEP)
        centre = coords.inside(x, step)
        slopes = differences.first(lambda move: function(coords.theta(centre + move)), np.eye(len(x)), step)
        return slopes / self.original.scale

    def _scores_of_groups(self) -> Array | None:
        """Give the scores of many groups. They are None if rows depend on their order, or a few show nothing amiss."""
        likelihood = self.original.likelihood
        if likelihood.sample.clusters is None and not self._ignores_order():
            return None
        if likelihood.n_units > _FEW_UNITS:
            first_test = self._test(self._leave_out_groups(_FEW_GROUPS))
            if first_test is None or first_test.pvalue >= _UNREMARKABLE:
                return None
        return self._leave_out_groups(min(likelihood.n_units, _MOST_GROUPS))

    def _ignores_order(self) -> bool:
        """Tell whether the function has the same value at the optimum when its rows are shuffled."""
        original = self.original
        sample = original.likelihood.sample
        random_order = np.random.default_rng(0).permutation(len(sample.data))
        shuffled = sample.take(random_order)
        try:
            loglik = original.likelihood.loglik_of(shuffled)
            value = -np.sum(loglik(original.coords.centre.copy())) / original.scale
        except Exception:  # The function is the user's, so anything may come out of it.
            return False
        allowed_change = tol.CLEAR_CHANGE + ROUNDING_MARGIN * original.optimum.noise
        return bool(abs(value - original.optimum.value) < allowed_change)

    def _leave_out_groups(self, n_groups: int) -> Array:
        """Give the scores of random groups of units, as groups x coordinates.

        At the optimum all the scores sum to 0, so a group's is minus the gradient of the data without it.
        """
        likelihood = self.original.likelihood
        groups = np.random.default_rng(0).permutation(likelihood.n_units) % n_groups
        scores = []
        for group in range(n_groups):
            counts = (groups != group).astype(np.float64)
            scores.append(-self._slopes(likelihood.objective(counts), self.original.coords.origin))
        return np.array(scores)

    def _belie_the_curvature(self, scores: Array) -> bool:
        """Tell whether the scores' variance differs from the curvature, both surely and by enough to matter."""
        test = self._test(scores)
        if test is None:
            return False
        is_near_one = 1 / _LEAST_RATIO < test.ratio < _LEAST_RATIO
        return test.pvalue < _LEVEL and not is_near_one

    def _test(self, scores: Array) -> _RatioTest | None:
        """Test the scores against the curvature H, in the parameters that no bound holds. Give None if it cannot be.

        The ratio is the sum of the squares s' H^-1 s over the n centred scores s, divided by the number k of directions
        in which they vary. It is taken to be a chi-square over its degrees of freedom. Those are Satterthwaite's,
        2 n mean^2 / variance of the squares, but no more than the scores have in all.
        """
        original = self.original
        coords = original.coords
        n_units = original.likelihood.n_units
        n_scores = len(scores)
        lower, upper = coords.bounds
        free = (coords.centre != lower) & (coords.centre != upper)
        n_free = int(free.sum())
        if not (0 < n_free < n_units and np.isfinite(scores).all()):
            return None
        centred = (scores - scores.mean(axis=0))[:, free]
        influences = centred @ np.linalg.inv(original.optimum.hessian[np.ix_(free, free)])
        squares = np.sum(influences * centred, axis=1)
        sum_of_squares = squares.sum()
        if np.isnan(sum_of_squares) or sum_of_squares <= 0:
            return None
        k = n_free
        if n_scores > n_free:  # A parameter that one unit alone determines has scores of 0, whatever the criterion.
            ratios = np.linalg.eigvals(influences.T @ centred).real
            k = int(np.sum(ratios > tol.RANK * ratios.max()))

        # Fitting shrinks the scores, and so does centring those of a few groups.
        shrinkage = min((n_units - k) / n_units, (n_scores - 1) / n_scores)
        ratio = float(sum_of_squares * original.scale / k / shrinkage)
        satterthwaite = 2 * n_scores * squares.mean() ** 2 / max(squares.var(), tol.TINY)
        df = float(min(satterthwaite, n_units - k, k * (n_scores - 1)))
        pvalue = _two_sided_pvalue(ratio, df)
        return None if np.isnan(pvalue) else _RatioTest(ratio, pvalue)


def _two_sided_pvalue(ratio: float, df: float) -> float:
    """Give the p-value of a ratio that should be a chi-square over its degrees of freedom, `df`."""
    from scipy.special import chdtr

    if ratio < 1:
        df /= _UNSEEN_TAIL
    below = chdtr(df, ratio * df)
    return float(2 * np.minimum(below, 1 - below))
