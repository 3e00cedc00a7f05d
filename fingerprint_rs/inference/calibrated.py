"""The calibrated interval, and its p-values. Ends, and whatever goes with them, are (lower, upper) x statistics.

Each end is the outermost of the estimate and of up to two others: a quantile of the `inversion`'s solutions, and one of
the replicates at the level that the `calibration` gives.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..core import Array, Mask
from ..engine.columns import Ordered
from .calibration import SCORES, Correction, looked_up
from .median_bias import median_bias, verified_bias
from .monte_carlo import level_variances, quantile_errors
from .reach import REACH_SCORES, SLACK, USUAL_SCORE
from .replicates import Replicates

_OUTWARDS = np.array([[-1.0], [1.0]])
_GREAT_BIAS = 1.0  # In standard errors. Twice that takes the level of one end beyond what the replicates can show.
_HALVINGS = 24
_KNOTS = 0.125
"""The replicates' quantiles are joined by straight lines between scores so far apart. A small error in a corrected
level then moves its end smoothly, and not across whatever gap lies between two replicates."""


class _Part(Protocol):
    def ends(self, scores: Array) -> Array:
        """At the normal quantiles of these levels."""

    def errors(self, scores: Array) -> Array:
        """The Monte Carlo errors of those ends."""

    def verify(self, scores: Array) -> Array:
        """Refit what they need, and give their prediction errors. The part is then out of date."""


def verified_ends(replicates: Replicates, scale: str, tails: tuple[float, float]) -> list[Array]:
    """The ends, their Monte Carlo errors and their prediction errors."""
    from scipy.special import ndtri

    estimate = replicates.estimate(scale)
    scores = np.tile(ndtri(tails)[:, None], (1, len(estimate)))
    predicted = [part.verify(scores) for part in _parts(replicates, scale)]
    ends = np.tile(np.where(np.isfinite(estimate), estimate, np.nan), (2, 1))
    errors, prediction_errors = np.zeros_like(ends), np.zeros_like(ends)
    has_draws = np.zeros(len(estimate), dtype=bool)
    for part, own in zip(_parts(replicates, scale), predicted, strict=True):
        candidates = part.ends(scores)
        outer = (_OUTWARDS * candidates >= _OUTWARDS * ends) | np.isnan(ends)
        ends = np.where(outer, candidates, ends)
        errors = np.where(outer, part.errors(scores), errors)
        prediction_errors = np.where(outer, own, prediction_errors)
        has_draws |= ~np.isnan(candidates).all(axis=0)
    ends[:, np.isnan(estimate) | ~has_draws] = np.nan
    return [ends, errors, prediction_errors]


def tail_areas(replicates: Replicates, scale: str, null: Array) -> Array:
    """The least tail at which the lower end is above `null`, and the least at which the upper end is below it."""
    from scipy.special import ndtr

    if replicates.can_improve:
        for part in _parts(replicates, scale):
            scores = _scores_at(part, null)
            # Beyond the table no draw is near the null, and the ends of the usual interval are verified already.
            part.verify(np.where(np.abs(scores) < _reachable(replicates), scores, _OUTWARDS * USUAL_SCORE))
    estimate = replicates.estimate(scale)
    areas = np.max([ndtr(-_OUTWARDS * _scores_at(part, null)) for part in _parts(replicates, scale)], axis=0)
    return np.where(np.isfinite(estimate) & (_OUTWARDS * (null - estimate) <= 0), np.maximum(areas, 0.5), areas)


def _reachable(replicates: Replicates) -> float:
    """The score of the most extreme replicate."""
    from scipy.special import ndtri

    return float(-ndtri(1 / (len(replicates.state.status) + 1)))


def _scores_at(part: _Part, null: Array) -> Array:
    """Where each end passes the null, by bisection."""
    excluding = np.tile(_OUTWARDS * SCORES[0], (1, len(null)))
    including = -excluding
    for _ in range(_HALVINGS):
        middle = (excluding + including) / 2
        includes = _OUTWARDS * (part.ends(middle) - null) >= 0
        excluding, including = np.where(includes, excluding, middle), np.where(includes, middle, including)
    return including


def _parts(replicates: Replicates, scale: str) -> list[_Part]:
    parts: list[_Part] = []
    if (correction := replicates.correction(scale)) is not None:
        parts.append(_Corrected.of(replicates, scale, correction))
    if (solutions := replicates.solutions(scale)) is not None:
        parts.append(_Solved(replicates, scale, Ordered(solutions)))
    return parts


def by_rank(scores: Array, n: Array | int) -> Array:
    """The probabilities at which a quantile has rank (n + 1) p, below which a further draw lies with probability p."""
    from scipy.special import ndtr

    return np.asarray(np.clip((ndtr(scores) * (n + 1) - 1) / np.maximum(n - 1, 1), 0, 1))


@dataclass(frozen=True)
class _Solved:
    replicates: Replicates
    scale: str
    solutions: Ordered

    def ends(self, scores: Array) -> Array:
        return self.solutions.quantiles(by_rank(scores, self.solutions.counts))

    def errors(self, scores: Array) -> Array:
        return quantile_errors(self.solutions.values, by_rank(scores, self.solutions.counts).clip(1e-4, 1 - 1e-4))

    def verify(self, scores: Array) -> Array:
        return self.replicates.verify_solutions(self.scale, by_rank(scores, self.solutions.counts))


@dataclass(frozen=True)
class _Corrected:
    """The replicates. Their levels are shifted by twice the median bias that a statistic has beyond a mean's."""

    replicates: Replicates
    scale: str
    correction: Correction
    values: Ordered
    estimate: Array
    share: Array
    """Of the replicates that are below the estimate."""
    on_bound: Mask
    """The estimate is on one, so that leaving units out hardly moves it, and its influence values tell nothing."""
    bounds: Array

    @classmethod
    def of(cls, replicates: Replicates, scale: str, correction: Correction) -> "_Corrected":
        values, estimate, bounds = Ordered(replicates.values(scale)), replicates.estimate(scale), replicates.bounds(scale)
        share, on_bound = median_bias(values, estimate).share, (estimate == bounds).any(axis=0)
        return cls(replicates, scale, correction, values, estimate, share, on_bound, bounds)

    def _corrected(self, scores: Array) -> Array:
        from scipy.special import ndtri

        return np.where(self.on_bound, scores, self.correction.scores(scores) + 2 * ndtri(self.share))

    def _knots(self, scores: Array) -> Array:
        """The probabilities of the knots below the `scores`, and then those of the knots above."""
        places = scores / _KNOTS
        return by_rank(_KNOTS * np.vstack([np.floor(places), np.ceil(places)]), self.values.counts)

    def _at(self, scores: Array) -> Array:
        below, above = np.split(self.values.quantiles(self._knots(scores)), 2)
        return np.where(np.isinf(below), below, below + (scores / _KNOTS) % 1 * (above - below))

    def _reflects(self) -> Mask:
        """The ends that a great bias takes beyond the replicates. The other tail tells how far, as in a basic interval."""
        from scipy.special import ndtri

        return np.asarray((_OUTWARDS * ndtri(self.share) > _GREAT_BIAS) & ~self.on_bound)

    def _by_likelihood(self, sizes: Array, tables: Array) -> Array:
        sides = zip(sizes, tables, strict=True)
        return np.vstack([looked_up(size[None], REACH_SCORES, table) for size, table in sides])

    def _farthest(self, scores: Array) -> Array:
        """How far an end may be from the estimate. A corrected level does not double a percentile's distance."""
        sizes = np.maximum(_OUTWARDS * scores, USUAL_SCORE)
        percentiles = np.fmax(np.abs(self._at(sizes) - self.estimate), np.abs(self._at(-sizes) - self.estimate))
        return np.asarray(np.minimum(SLACK * percentiles, self._by_likelihood(sizes, self.correction.reach[1])))

    def ends(self, scores: Array) -> Array:
        ends = self._at(self._corrected(scores))
        distances = _OUTWARDS * (ends - self.estimate)
        reflected = np.fmax(distances, _OUTWARDS * (self.estimate - self._at(-scores)))
        allowed = np.minimum(np.where(self._reflects(), reflected, distances), self._farthest(scores))
        nearest = self._by_likelihood(_OUTWARDS * scores, self.correction.reach[0])
        allowed = np.where((nearest > 0) & (nearest > allowed), nearest, allowed)
        moved = np.isfinite(self.estimate) & (allowed != distances)
        return np.where(moved, np.clip(self.estimate + _OUTWARDS * allowed, *self.bounds), ends)

    def errors(self, scores: Array) -> Array:
        """An end that is no replicate is taken to be as uncertain as a standard error is."""
        from scipy.special import ndtr

        corrected, ends, counts = self._corrected(scores), self.ends(scores), self.values.counts
        levels = ndtr(corrected).clip(1e-4, 1 - 1e-4)
        errors = quantile_errors(self.values.values, by_rank(corrected, counts), level_variances(levels, self.share, 2.0))
        roughly = np.abs(ends - self.estimate) / np.sqrt(np.maximum(counts, 1))
        return np.where((ends == self._at(corrected)) & (np.isfinite(errors) | np.isinf(ends)), errors, roughly)

    def verify(self, scores: Array) -> Array:
        replicates, scale = self.replicates, self.scale
        if not replicates.can_improve:
            return replicates.verify(replicates.goal(scale, probabilities=self._knots(scores)[:2]))
        corrected = self._corrected(scores)
        slopes = (self._at(corrected + _KNOTS) - self._at(corrected - _KNOTS)) / (2 * _KNOTS)
        from_bias = verified_bias(replicates, scale, 2 * np.nan_to_num(slopes, posinf=0) * ~self.on_bound)
        now = _Corrected.of(replicates, scale, self.correction)
        knots = now._knots(np.where(now._reflects(), -scores, now._corrected(scores)))
        below, above = np.split(replicates.verify(replicates.goal(scale, probabilities=knots)), 2)
        return np.maximum(from_bias, np.maximum(below, above))
