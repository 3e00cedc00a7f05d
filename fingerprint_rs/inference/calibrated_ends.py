"""The two sources of the calibrated interval's ends, and the choice between them.

`Solved` takes quantiles of the *solutions*, which are the parameters from which simulations give our estimate. Those
come from `inversion`. `Corrected` takes quantiles of the bootstrap's replicates, at the levels that `calibration`
gives. It keeps them within their *reach*, which is the least and the most distance from the estimate that the model
allows.

A *score* is the standard normal quantile of a level. An end's *nominal* score is the one that is asked for, such as
-1.96 and 1.96 for a 95% interval. Ends and their scores are arrays of (lower, upper) x statistics. A *plain
percentile* is the replicates' quantile at a nominal score. A score that is too far out for the replicates to show is
*stretched*: the last quantile that they do show is taken, and its distance from the estimate is scaled up.

Solutions and replicates may be predicted. To *verify* an end is to refit what could move it, and its *prediction error*
is how far it may still be off. A *gain* is the factor by which an error in something else carries over to an end.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core import Array, Mask
from ..engine.columns import Ordered
from .calibration import BIAS_GAIN, LAST_SCORE, Correction, looked_up
from .median_bias import median_bias, verify_bias
from .monte_carlo import level_variances, quantile_errors
from .reach import REACH_SCORES, SLACK
from .replicates import Replicates

OUTWARDS = np.array([[-1.0], [1.0]])
"""The direction in which each end lies from the estimate. Times an end less the estimate, it gives a distance."""

_KNOT_SPACING = 0.125
"""The replicates' quantiles are joined by straight lines between scores so far apart, which are the *knots*. A small
error in a corrected level then moves its end smoothly, and not across whatever gap lies between two replicates."""
_GREAT_BIAS = 1.0
"""The median bias, in standard errors, beyond which one end's level is further out than the replicates can show."""
_ENOUGH_BEYOND = 3
"""The number of replicates that must lie beyond a score, for its quantile to be taken even past `LAST_SCORE`."""
_LEAST_TAIL = 1e-4
"""The smallest tail at which a Monte Carlo error is measured. A smaller tail gets this one's error."""


def scores_of(tails: tuple[float, float], n_statistics: int) -> Array:
    """Give the nominal scores of the ends whose levels are `tails`, such as (0.025, 0.975)."""
    from scipy.special import ndtri

    return np.tile(ndtri(tails)[:, None], (1, n_statistics))


def by_rank(scores: Array, n: Array | int) -> Array:
    """Give the probabilities at which NumPy's quantile of n values has rank (n + 1) p, where p is each score's level.

    A further draw lies below the value of that rank with probability p.
    """
    from scipy.special import ndtr

    ranks = ndtr(scores) * (n + 1)
    return np.asarray(np.clip((ranks - 1) / np.maximum(n - 1, 1), 0, 1))


@dataclass(frozen=True)
class Solved:
    """The ends that are quantiles of the solutions."""

    solutions: Ordered
    """The sorted solutions, as resamples x statistics."""

    def probabilities(self, nominal: Array) -> Array:
        """Give the probabilities of the quantiles that are the ends at these nominal scores."""
        return by_rank(nominal, self.solutions.counts)

    def ends(self, nominal: Array) -> Array:
        """Give the ends at these nominal scores."""
        return self.solutions.quantiles(self.probabilities(nominal))

    def monte_carlo_errors(self, nominal: Array) -> Array:
        """Give the Monte Carlo errors of the ends at these nominal scores."""
        probabilities = self.probabilities(nominal).clip(_LEAST_TAIL, 1 - _LEAST_TAIL)
        return quantile_errors(self.solutions.values, probabilities)

    def verify(self, replicates: Replicates, scale: str, nominal: Array) -> Array:
        """Refit what the ends need, and give their prediction errors. This source is then out of date."""
        return replicates.verify_solutions(scale, self.probabilities(nominal))

    def with_replicates(self, ordered: Ordered) -> "Solved":
        """Give the same source, since the solutions do not depend on the replicates."""
        return self


@dataclass(frozen=True)
class Corrected:
    """The ends that are quantiles of the replicates, at corrected levels and within the model's reach."""

    ordered: Ordered
    """The sorted replicates, as resamples x statistics."""
    estimate: Array
    bounds: Array
    """The statistics' bounds, as (lower, upper) x statistics."""
    correction: Correction
    share_below: Array
    """The share of each statistic's replicates that are below its estimate, which measures its median bias."""

    @classmethod
    def of(cls, values: Array, estimate: Array, bounds: Array, correction: Correction) -> "Corrected":
        """Sort the replicates' `values`, and measure their median bias."""
        ordered = Ordered(values)
        bias = median_bias(ordered, estimate)
        return cls(ordered, estimate, bounds, correction, bias.share_below)

    def with_replicates(self, ordered: Ordered) -> "Corrected":
        """Give the source that takes its quantiles from other replicates, and keeps this one's median bias."""
        return replace(self, ordered=ordered)

    @property
    def is_on_bound(self) -> Mask:
        """Whether each estimate is on a bound. Leaving units out hardly moves it then, so a jackknife is no use."""
        return np.asarray((self.estimate == self.bounds).any(axis=0))

    def ends(self, nominal: Array) -> Array:
        """Give the ends at these nominal scores.

        Each is the quantile at its corrected score, unless it is moved: out to mirror the other tail, in to the
        farthest that is allowed, or out to the least that the model demands. The later of those overrule the earlier.
        """
        quantiles = self._quantiles(self._corrected_scores(nominal))
        distances = OUTWARDS * (quantiles - self.estimate)

        other_tail_distances = OUTWARDS * (self.estimate - self._quantiles(-nominal))
        allowed = np.where(self._are_mirrored(), np.fmax(distances, other_tail_distances), distances)
        allowed = np.minimum(allowed, self._farthest(nominal))
        least = _reach_at(OUTWARDS * nominal, self.correction.reach.least)
        demands_a_distance = least > 0
        allowed = np.where(demands_a_distance & (least > allowed), least, allowed)

        is_moved = np.isfinite(self.estimate) & (allowed != distances)
        return np.where(is_moved, self._within_bounds(self.estimate + OUTWARDS * allowed), quantiles)

    def monte_carlo_errors(self, nominal: Array) -> Array:
        """Give the Monte Carlo errors of the ends at these nominal scores.

        An end that is no quantile, or whose error as one is unknown, is taken to be about as uncertain as a standard
        error is: its distance from the estimate, over the root of the number of replicates.
        """
        from scipy.special import ndtr

        counts = self.ordered.counts
        scores = self._corrected_scores(nominal)
        stretches = self._stretches(scores)
        shown_scores = scores / stretches
        variances = level_variances(ndtr(shown_scores), self.share_below, BIAS_GAIN)
        probabilities = by_rank(shown_scores, counts)
        errors = stretches * quantile_errors(self.ordered.values, probabilities, variances)

        ends = self.ends(nominal)
        rough_errors = np.abs(ends - self.estimate) / np.sqrt(np.maximum(counts, 1))
        is_quantile = ends == self._quantiles(scores)
        keeps_its_error = is_quantile & (np.isfinite(errors) | np.isinf(ends))
        return np.where(keeps_its_error, errors, rough_errors)

    def verify(self, replicates: Replicates, scale: str, nominal: Array) -> Array:
        """Refit what the ends need, and give their prediction errors. This source is then out of date.

        An end has the larger of the errors that it inherits from the median bias and from the quantiles at its knots.
        """
        source = self
        errors_from_bias = np.zeros_like(nominal)
        if replicates.can_improve:
            # The median bias comes first, since it decides which quantiles are needed.
            errors_from_bias = verify_bias(replicates, scale, self.bias_gains(nominal))
            source = Corrected.of(replicates.values(scale), self.estimate, self.bounds, self.correction)
        goal = replicates.goal(scale, probabilities=source.probabilities(nominal))
        errors_at_knot_below, errors_at_knot_above = np.split(replicates.verify(goal), 2)
        errors_from_quantiles = source.quantile_gains(nominal) * np.maximum(errors_at_knot_below, errors_at_knot_above)
        return np.asarray(np.maximum(errors_from_bias, errors_from_quantiles))

    def probabilities(self, nominal: Array) -> Array:
        """Give the probabilities of the quantiles that the ends are made from, which are those that must be verified.

        There are four rows: the knot below each of the two ends, and then the knot above each.
        """
        scores = np.where(self._are_mirrored(), -nominal, self._corrected_scores(nominal))
        # An end that `_farthest` holds back is made from whichever of the two plain percentiles lies further out.
        same_tail_distances = self._distances(nominal)
        other_tail_distances = self._distances(-nominal)
        is_held_back = self._distances(scores) > SLACK * np.fmax(same_tail_distances, other_tail_distances)
        percentile_scores = np.where(same_tail_distances < other_tail_distances, -nominal, nominal)
        return self._knot_probabilities(np.where(is_held_back, percentile_scores, scores))

    def quantile_gains(self, nominal: Array) -> Array:
        """Give the factor by which an error in a quantile carries over to its end. It is 1 unless that is stretched."""
        return self._stretches(self._corrected_scores(nominal))

    def bias_gains(self, nominal: Array) -> Array:
        """Give how far each end moves as the score of `share_below` rises by 1."""
        scores = self._corrected_scores(nominal)
        rises = self._quantiles(scores + _KNOT_SPACING) - self._quantiles(scores - _KNOT_SPACING)
        slopes = np.nan_to_num(rises / (2 * _KNOT_SPACING), posinf=0)
        return np.where(self.is_on_bound, 0, BIAS_GAIN * slopes)

    def _corrected_scores(self, nominal: Array) -> Array:
        """Calibrate the nominal scores, and shift them for the median bias. An estimate on a bound keeps them."""
        from scipy.special import ndtri

        corrected = self.correction.levels.scores(nominal) + BIAS_GAIN * ndtri(self.share_below)
        return np.where(self.is_on_bound, nominal, corrected)

    def _quantiles(self, scores: Array) -> Array:
        """Give the replicates' quantiles at these very scores, by straight lines between the knots.

        For a score beyond the last that the replicates can show, the last quantile's distance from the estimate is
        stretched in proportion.
        """
        stretches = self._stretches(scores)
        at_knots = self.ordered.quantiles(self._knot_probabilities(scores))
        below, above = np.split(at_knots, 2)
        in_knots = scores / stretches / _KNOT_SPACING
        fractions = in_knots - np.floor(in_knots)  # Each score is so far from the knot below to the knot above.
        between = below + fractions * (above - below)
        quantiles = np.where(np.isinf(below) | (below == above), below, between)

        deviations = quantiles - self.estimate
        is_on_its_side = scores * deviations > 0
        is_stretched = (stretches > 1) & is_on_its_side & np.isfinite(deviations)
        return np.where(is_stretched, self._within_bounds(self.estimate + stretches * deviations), quantiles)

    def _distances(self, scores: Array) -> Array:
        """Give how far the quantiles at these scores are from the estimate, on either side."""
        return np.abs(self._quantiles(scores) - self.estimate)

    def _stretches(self, scores: Array) -> Array:
        """Give each score's size over that of the last one that the replicates can show, or 1 if it is within that."""
        from scipy.special import ndtri

        thinnest_tail = _ENOUGH_BEYOND / (self.ordered.counts + 1)
        last_score = np.fmax(-ndtri(thinnest_tail), LAST_SCORE)
        return np.asarray(np.maximum(np.abs(scores) / last_score, 1))

    def _knot_probabilities(self, scores: Array) -> Array:
        """Give the probabilities of the knot below each score, and in as many further rows those of the knot above."""
        in_knots = scores / self._stretches(scores) / _KNOT_SPACING
        knot_scores = _KNOT_SPACING * np.vstack([np.floor(in_knots), np.ceil(in_knots)])
        return by_rank(knot_scores, self.ordered.counts)

    def _are_mirrored(self) -> Mask:
        """Tell which ends a great bias takes beyond the replicates.

        Such an end is at least as far from the estimate as the other tail's plain percentile, as in the basic interval.
        """
        from scipy.special import ndtri

        outward_bias = OUTWARDS * ndtri(self.share_below)
        return np.asarray((outward_bias > _GREAT_BIAS) & ~self.is_on_bound)

    def _farthest(self, nominal: Array) -> Array:
        """Give how far each end may be from the estimate.

        That is the most of its reach, or `SLACK` times the distance of the further plain percentile if that is less.
        """
        sizes = np.maximum(OUTWARDS * nominal, 0)
        percentile_distances = np.fmax(self._distances(sizes), self._distances(-sizes))
        most = _reach_at(sizes, self.correction.reach.most)
        return np.asarray(np.minimum(SLACK * percentile_distances, most))

    def _within_bounds(self, ends: Array) -> Array:
        lower, upper = self.bounds
        return np.clip(ends, lower, upper)


def _reach_at(sizes: Array, table: Array) -> Array:
    """Interpolate the least or the most of a reach, for each end at the size of its own score.

    `table` is (lower, upper) x `REACH_SCORES` x statistics. `sizes` and the result are (lower, upper) x statistics.
    """
    distances = []
    for side_sizes, side_table in zip(sizes, table, strict=True):
        distances.append(looked_up(side_sizes[None], REACH_SCORES, side_table))
    return np.vstack(distances)


EndSource = Solved | Corrected


@np.errstate(invalid="ignore")
def outermost(estimate: Array, sources: Sequence[EndSource], nominal: Array) -> Array:
    """Take each end from whichever source puts it furthest out. It is NaN if no source has a value for it.

    An end goes at least as far as the estimate, if that is finite, so that the interval holds it.
    """
    # With the lower ends negated, further out is always greater.
    ends_by_source = [OUTWARDS * source.ends(nominal) for source in sources]
    outward_ends = np.fmax.reduce(ends_by_source)  # This passes over a source whose end is NaN.
    holding_estimate = np.maximum(outward_ends, OUTWARDS * estimate)
    return np.asarray(OUTWARDS * np.where(np.isinf(estimate), outward_ends, holding_estimate))
