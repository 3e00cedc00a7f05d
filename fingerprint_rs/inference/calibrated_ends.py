"""The two kinds of end that the calibrated interval chooses from.

Ends, and the *scores* that are the normal quantiles of their levels, are (lower, upper) x statistics.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core import Array, Mask
from ..engine.columns import Ordered
from .calibration import LAST_SCORE, Correction, looked_up
from .median_bias import median_bias
from .monte_carlo import level_variances, quantile_errors
from .reach import REACH_SCORES, SLACK

OUTWARDS = np.array([[-1.0], [1.0]])
KNOTS = 0.125
"""The replicates' quantiles are joined by straight lines between scores so far apart. A small error in a corrected
level then moves its end smoothly, and not across whatever gap lies between two replicates."""

_GREAT_BIAS = 1.0  # In standard errors. Twice that takes the level of one end beyond what the replicates can show.
_ENOUGH_BEYOND = 3  # Replicates. Where so many lie beyond a score, its quantile is taken even past `LAST_SCORE`.
_LEAST_TAIL = 1e-4  # The Monte Carlo error of a more extreme level is taken at this one.


def scores_of(tails: tuple[float, float], n_statistics: int) -> Array:
    from scipy.special import ndtri

    return np.tile(ndtri(tails)[:, None], (1, n_statistics))


def by_rank(scores: Array, n: Array | int) -> Array:
    """The probabilities at which a quantile has rank (n + 1) p, below which a further draw lies with probability p."""
    from scipy.special import ndtr

    return np.asarray(np.clip((ndtr(scores) * (n + 1) - 1) / np.maximum(n - 1, 1), 0, 1))


@dataclass(frozen=True)
class Solved:
    """Quantiles of the solutions."""

    solutions: Ordered

    def probabilities(self, scores: Array) -> Array:
        return by_rank(scores, self.solutions.counts)

    def ends(self, scores: Array) -> Array:
        return self.solutions.quantiles(self.probabilities(scores))

    def errors(self, scores: Array) -> Array:
        """The Monte Carlo errors of those."""
        return quantile_errors(self.solutions.values, self.probabilities(scores).clip(_LEAST_TAIL, 1 - _LEAST_TAIL))


@dataclass(frozen=True)
class Corrected:
    """Quantiles of the replicates. As in BCa, their scores also shift by twice the median bias beyond a mean's."""

    values: Ordered
    estimate: Array
    bounds: Array
    correction: Correction
    share: Array
    """Of the replicates that are below the estimate."""

    @classmethod
    def of(cls, values: Array, estimate: Array, bounds: Array, correction: Correction) -> "Corrected":
        ordered = Ordered(values)
        return cls(ordered, estimate, bounds, correction, median_bias(ordered, estimate).share)

    @property
    def on_bound(self) -> Mask:
        """Leaving units out hardly moves such an estimate, so its influence values tell nothing."""
        return np.asarray((self.estimate == self.bounds).any(axis=0))

    def corrected(self, scores: Array) -> Array:
        from scipy.special import ndtri

        return np.where(self.on_bound, scores, self.correction.levels.scores(scores) + 2 * ndtri(self.share))

    def at(self, scores: Array) -> Array:
        """The replicates' quantiles at scores that need no correction."""
        stretches = self.stretches(scores)
        below, above = np.split(self.values.quantiles(self._knots(scores)), 2)
        between = below + (scores / stretches / KNOTS) % 1 * (above - below)
        quantiles = np.where(np.isinf(below) | (below == above), below, between)
        distances = quantiles - self.estimate
        stretched = np.clip(self.estimate + stretches * distances, *self.bounds)
        return np.where((stretches > 1) & (scores * distances > 0) & np.isfinite(distances), stretched, quantiles)

    def stretches(self, scores: Array) -> Array:
        """How many times the last score that the replicates can show each one is, or 1 if it is within that."""
        from scipy.special import ndtri

        last = np.fmax(-ndtri(_ENOUGH_BEYOND / (self.values.counts + 1)), LAST_SCORE)
        return np.asarray(np.maximum(np.abs(scores) / last, 1))

    def probabilities(self, scores: Array) -> Array:
        """Those of the quantiles that the ends are made from: the knots below them, and then the knots above."""
        own = np.where(self._reflects(), -scores, self.corrected(scores))
        distances = [np.abs(self.at(each) - self.estimate) for each in (own, scores, -scores)]
        is_held = distances[0] > SLACK * np.fmax(distances[1], distances[2])
        return self._knots(np.where(is_held, np.where(distances[1] < distances[2], -scores, scores), own))

    def ends(self, scores: Array) -> Array:
        ends = self.at(self.corrected(scores))
        distances = OUTWARDS * (ends - self.estimate)
        reflected = np.fmax(distances, OUTWARDS * (self.estimate - self.at(-scores)))
        allowed = np.minimum(np.where(self._reflects(), reflected, distances), self._farthest(scores))
        nearest = _tabulated(OUTWARDS * scores, self.correction.reach[0])
        allowed = np.where((nearest > 0) & (nearest > allowed), nearest, allowed)
        moved = np.isfinite(self.estimate) & (allowed != distances)
        return np.where(moved, np.clip(self.estimate + OUTWARDS * allowed, *self.bounds), ends)

    def errors(self, scores: Array) -> Array:
        """The Monte Carlo errors of those. An end that is no quantile is about as uncertain as a standard error."""
        from scipy.special import ndtr

        corrected, ends, counts = self.corrected(scores), self.ends(scores), self.values.counts
        stretches = self.stretches(corrected)
        variances = level_variances(ndtr(corrected / stretches), self.share, 2.0)
        errors = stretches * quantile_errors(self.values.values, by_rank(corrected / stretches, counts), variances)
        roughly = np.abs(ends - self.estimate) / np.sqrt(np.maximum(counts, 1))
        return np.where((ends == self.at(corrected)) & (np.isfinite(errors) | np.isinf(ends)), errors, roughly)

    def _knots(self, scores: Array) -> Array:
        places = scores / self.stretches(scores) / KNOTS
        return by_rank(KNOTS * np.vstack([np.floor(places), np.ceil(places)]), self.values.counts)

    def _reflects(self) -> Mask:
        """The ends that a great bias takes beyond the replicates. The other tail places them, as in a basic one."""
        from scipy.special import ndtri

        return np.asarray((OUTWARDS * ndtri(self.share) > _GREAT_BIAS) & ~self.on_bound)

    def _farthest(self, scores: Array) -> Array:
        """How far an end may be from the estimate. A corrected level does not double a percentile's distance."""
        sizes = np.maximum(OUTWARDS * scores, 0)
        percentiles = np.fmax(np.abs(self.at(sizes) - self.estimate), np.abs(self.at(-sizes) - self.estimate))
        return np.asarray(np.minimum(SLACK * percentiles, _tabulated(sizes, self.correction.reach[1])))


def _tabulated(sizes: Array, tables: Array) -> Array:
    """The least or the most of a reach, for each side at its own scores."""
    return np.vstack([looked_up(size[None], REACH_SCORES, table) for size, table in zip(sizes, tables, strict=True)])


@np.errstate(invalid="ignore")
def outermost(estimate: Array, parts: Sequence[Solved | Corrected], scores: Array) -> Array:
    """Each end from whichever part reaches furthest, and at least to the estimate. NaN if none has a value."""
    ends = np.fmax.reduce([OUTWARDS * part.ends(scores) for part in parts])
    least = np.where(np.isinf(estimate), -np.inf, OUTWARDS * estimate)
    return np.asarray(OUTWARDS * np.maximum(ends, least))
