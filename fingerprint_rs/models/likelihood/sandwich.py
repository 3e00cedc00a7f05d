"""Standard errors for a criterion that is no log-likelihood, such as minus a sum of squares.

Under a true likelihood the variance of the units' scores equals the curvature. Where it clearly does not, the inverse
of the curvature is no covariance, and the sandwich takes its place: the scores' variance between two of those inverses.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core import Array, Function, dense, quietly, tolerances as tol
from ...optimise import differences
from .original import OriginalFit

_LEVEL = 0.005  # The share of true likelihoods whose scores may be taken to belie them.
_LEAST_RATIO = 1.1  # Of the two variances. Nearer than this, either will do.
# Scores with a long tail mostly show too little variance, and too little sign of that tail. So on that side the degrees
# of freedom are divided by this.
_UNSEEN_TAIL = 3.0
# A function that gives only its total is called without each of this many groups of units: at first, and in the end.
_FEW_GROUPS, _MOST_GROUPS = 24, 400
_UNREMARKABLE = 0.2  # With a p-value above this from the first groups, no more are tried.


@dataclass(frozen=True)
class Sandwich:
    """Nothing is computed until a standard error is asked for."""

    original: OriginalFit

    @cached_property
    def covariance(self) -> Array | None:
        """The estimates' sandwich, if the scores belie the curvature. Otherwise None."""
        original = self.original
        if original.optimum.precision is None:
            return None
        with quietly():
            scores = self._scores_of_units() if original.likelihood.additive else self._scores_of_groups()
        if scores is None or not self._belie_the_curvature(scores):
            return None
        return self.between(dense(np.linalg.inv(original.optimum.hessian)), scores, np.ones(1))

    def between(self, inverse: Array, scores: Array, weights: Array) -> Array:
        """The parameters' covariance, from the `inverse` curvature and the units' `scores` in the coordinates."""
        weights = np.resize(weights, len(scores))
        centred = scores - weights @ scores / weights.sum()
        influence = centred @ inverse @ self.original.coords.basis.T
        return np.asarray(influence.T * weights @ influence)

    def scores(self, terms: Function, x: Array) -> Array:
        """Units x coordinates, by central differences of each unit's objective. NaN if the function raises."""
        coords, precision = self.original.coords, self.original.optimum.precision
        assert precision is not None
        step = max(precision.step, tol.FINE_STEP)
        centre = coords.inside(x, step)
        try:
            slopes = differences.first(lambda move: terms(coords.theta(centre + move)), np.eye(len(x)), step)
        except Exception:  # The function is the user's, so anything may come out of it.
            return np.full((1, len(x)), np.nan)
        return np.atleast_2d(slopes.T) / self.original.scale

    def _scores_of_units(self) -> Array:
        return self.scores(self.original.likelihood.unit_terms(), np.zeros(len(self.original.start)))

    def _scores_of_groups(self) -> Array | None:
        """None where rows depend on their order, or a few groups show nothing amiss."""
        likelihood = self.original.likelihood
        n_units = len(likelihood.sample.units)
        if likelihood.sample.clusters is None and not self._ignores_order():
            return None
        if n_units > 2 * _FEW_GROUPS and not self._pvalue(self._left_out(_FEW_GROUPS)) < _UNREMARKABLE:
            return None
        return self._left_out(min(n_units, _MOST_GROUPS))

    def _ignores_order(self) -> bool:
        original = self.original
        likelihood, centre = original.likelihood, original.coords.centre
        shuffled = likelihood.sample.take(np.random.default_rng(0).permutation(len(likelihood.sample.data)))
        try:
            value = -np.sum(likelihood.bind(shuffled)[0](centre.copy())) / original.scale
        except Exception:  # The function is the user's, so anything may come out of it.
            return False
        return bool(abs(value - original.optimum.value) < tol.CLEAR_CHANGE + 10 * original.optimum.noise)

    def _left_out(self, n_groups: int) -> Array:
        """Groups x coordinates: the scores of random groups of units, which are minus the slopes of the rest."""
        original = self.original
        n_units = len(original.likelihood.sample.units)
        groups = np.random.default_rng(0).permutation(n_units) % n_groups
        origin = np.zeros(len(original.start))
        others = (original.likelihood.objective(1.0 * (groups != group)) for group in range(n_groups))
        return -np.vstack([self.scores(objective, origin) for objective in others])

    def _belie_the_curvature(self, scores: Array) -> bool:
        if not self._pvalue(scores) < _LEVEL:
            return False
        ratio = self._ratio(scores)[0]
        return not 1 / _LEAST_RATIO < ratio < _LEAST_RATIO

    def _pvalue(self, scores: Array) -> float:
        """Of the test that the scores' variance is the curvature on average. NaN if it cannot be made."""
        from scipy.special import chdtr

        ratio, df = self._ratio(scores)
        if ratio < 1:
            df /= _UNSEEN_TAIL
        below = chdtr(df, ratio * df)
        return float(2 * np.minimum(below, 1 - below))

    def _ratio(self, scores: Array) -> tuple[float, float]:
        """The mean ratio of the two over the parameters that no bound holds, and its degrees of freedom."""
        coords, n_units = self.original.coords, len(self.original.likelihood.sample.units)
        free = (coords.centre != coords.bounds).all(axis=0)
        n_parts, k = len(scores), int(free.sum())
        if not (k and n_units > k and np.isfinite(scores).all()):
            return np.nan, np.nan
        centred = (scores - scores.mean(axis=0))[:, free]
        influences = centred @ np.linalg.inv(self.original.optimum.hessian[np.ix_(free, free)])
        squares = np.sum(influences * centred, axis=1)
        if not squares.sum() > 0:
            return np.nan, np.nan
        if n_parts > k:  # A parameter that one unit alone determines has scores of 0, whatever the criterion.
            ratios = np.linalg.eigvals(influences.T @ centred).real
            k = int(np.sum(ratios > tol.RANK * ratios.max()))
        # Fitting shrinks the scores, and so does centring those of a few groups.
        shrunk = min((n_units - k) / n_units, (n_parts - 1) / n_parts)
        satterthwaite = 2 * n_parts * squares.mean() ** 2 / max(squares.var(), tol.TINY)
        return float(squares.sum() * self.original.scale / k / shrunk), float(
            min(satterthwaite, n_units - k, k * (n_parts - 1))
        )
