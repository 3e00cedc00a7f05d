"""Which quantiles of a case bootstrap to report, so that they cover as they should.

To first order a statistic is the mean of its units' influence values, which a jackknife gives. For a mean, the
bootstrap-t needs no refit. So it is run on those values, and the levels at which their own percentile interval would
give its endpoints are used for the statistic.

A level is held as a *score*, which is its standard normal quantile: the ends of a 95% interval have the *nominal*
scores -1.96 and 1.96. The jackknife leaves out *groups* of rows or clusters, and each group lies within a stratum.
A statistic's *median bias* is the share of its replicates that are below its estimate. As in BCa, it shifts an end's
score by twice its own score.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core import Array, Indices
from ..engine.columns import Ordered, between_rows
from ..engine.workers import even_blocks
from ..schemes.streams import multinomial_counts, picks_within_groups, tally, uniforms
from .leaving_out import influence_values
from .reach import Reach

BIAS_GAIN = 2.0
"""As in BCa, an end's score shifts by this many times the score of the share of replicates below the estimate."""
LARGEST_NOMINAL_SCORE = 4.0
"""The largest nominal score that is calibrated. Its tail is 3e-5, which is less than a bootstrap usually shows."""
_NOMINAL_SCORES = np.linspace(-LARGEST_NOMINAL_SCORE, LARGEST_NOMINAL_SCORE, 81)
"""The nominal scores, 0.1 apart, whose calibrated scores are tabulated."""
LAST_SCORE = 3.0
"""The largest score beyond which enough resamples lie to give a quantile. A bootstrap-t can reach beyond them all, so a
larger score stands for a distance from the estimate that is larger in proportion."""
_LARGEST_SCORE = 8.0
"""The cap on a score that stands for a distance. It is 8/3 of the distance of the quantile at `LAST_SCORE`."""

_KEY = np.uint64(1)
"""The random key of the *draws*, which are resamples of the influence values. They only do an integral, so they are the
same for every seed."""
_N_DRAWS = 10_000
"""The number of draws, unless the groups are many."""
_MANY_GROUPS = 50
"""With more groups than this, the two distributions that are compared are alike, and most of their noise cancels."""
_N_DRAWS_OF_MANY_GROUPS = 4_000
"""The smaller number of draws that is enough for many groups."""
_CELLS_FOR_A_GROUP = 8
"""The room, in numbers for each group, that a block allows for one draw's picks, counts and other working arrays."""
_TIE_DECIMALS = 12
"""Sums of influence values that agree to so many decimals are tied."""


@dataclass(frozen=True)
class Levels:
    """The levels at which to take some statistics' quantiles, as their jackknife tells."""

    left_out: Array
    """The statistics of the data without each group, as groups x statistics."""
    strata: Indices
    """Each group's stratum."""

    def scores(self, nominal: Array) -> Array:
        """Calibrate rows of nominal scores, which have a column for each statistic.

        The result leaves out the shift for median bias, which the caller takes from the statistic's own replicates.
        """
        return looked_up(nominal, _NOMINAL_SCORES, self._table)

    @cached_property
    def _table(self) -> Array:
        """The calibrated scores, as `_NOMINAL_SCORES` x statistics.

        A statistic that no group moves keeps the nominal scores.
        """
        influences = np.nan_to_num(influence_values(self.left_out, self.strata), posinf=0, neginf=0)
        n_statistics = influences.shape[1]
        table = np.tile(_NOMINAL_SCORES[:, None], (1, n_statistics))
        varying = np.flatnonzero(influences.any(axis=0))
        if len(varying) == 0:
            return table
        standardised = influences[:, varying] / np.linalg.norm(influences[:, varying], axis=0)
        for block in even_blocks(len(varying), _N_DRAWS):
            table[:, varying[block]] = _calibrated_scores(standardised[:, block], self.strata)
        return table


@dataclass(frozen=True)
class Correction:
    """What the replicates of some statistics need, to give their calibrated interval."""

    levels: Levels
    reach: Reach
    """How near to the estimate, and how far from it, the model lets each end be."""


def looked_up(points: Array, grid: Array, table: Array) -> Array:
    """Interpolate each column of `table` at that column of `points`, by straight lines.

    The table has a row for each value of the increasing `grid`. Beyond the grid, its first or last row is used.
    """
    fractional_rows = np.interp(points, grid, np.arange(len(grid)))
    return between_rows(table, fractional_rows)


def _calibrated_scores(influences: Array, strata: Indices) -> Array:
    """Find the scores at which the percentile interval of a sum of influence values has the bootstrap-t's ends.

    `influences` is groups x statistics, and the squares of each column sum to 1. So the original sum is 0, and its
    standard error is 1. The result is `_NOMINAL_SCORES` x statistics, less twice the score of the sum's own median
    bias.
    """
    from scipy.special import ndtr

    order = np.argsort(strata, kind="stable")
    resampled = _resampled_sums(influences[order], strata[order])
    with np.errstate(divide="ignore", invalid="ignore"):
        standard_errors = np.sqrt(np.maximum(resampled.variances, 0))
        pivots = resampled.sums / standard_errors
    # Each end of a bootstrap-t comes from the pivots' opposite tail.
    opposite_levels = ndtr(-_NOMINAL_SCORES)[:, None]
    t_ends = -Ordered(pivots).quantiles(opposite_levels)
    # The score of the original sum is its median bias. It is found in the same call, so that the sums are sorted once.
    original_sums = np.zeros(influences.shape[1])
    scores = _percentile_scores(resampled.sums, np.vstack([t_ends, original_sums]))
    end_scores, bias_scores = np.split(scores, [len(t_ends)])
    return np.asarray(end_scores - BIAS_GAIN * bias_scores)


def _percentile_scores(sums: Array, points: Array) -> Array:
    """Give the score at which the quantile of each column of `sums` is each of that column's `points`.

    A point that lies beyond the quantile at `LAST_SCORE` gets a score in proportion to its distance from 0.
    """
    from scipy.special import ndtr, ndtri

    n_draws = len(sums)
    sorted_sums = np.sort(sums.round(_TIE_DECIMALS).T, axis=1)  # This has a row for each statistic.
    rounded_points = points.round(_TIE_DECIMALS)
    ranks = np.empty_like(points)
    for column, column_sums in enumerate(sorted_sums):
        n_below = np.searchsorted(column_sums, rounded_points[:, column], "left")
        n_up_to = np.searchsorted(column_sums, rounded_points[:, column], "right")
        ranks[:, column] = (n_below + n_up_to) / 2
    levels = np.clip(ranks, 0.5, n_draws - 0.5) / n_draws
    scores = ndtri(levels)

    last_levels = ndtr([[-LAST_SCORE], [LAST_SCORE]])
    last_below, last_above = Ordered(sums).quantiles(last_levels)
    with np.errstate(divide="ignore", invalid="ignore"):
        stretches = points / np.where(points < 0, last_below, last_above)
    stretched_scores = np.sign(points) * np.minimum(LAST_SCORE * stretches, _LARGEST_SCORE)
    return np.where(stretches > 1, stretched_scores, scores)


class _ResampledSums(NamedTuple):
    """The sums of influence values in some resamples, with their variances. Each field is resamples x statistics."""

    sums: Array
    """The sum of the influence values that the resample drew."""
    variances: Array
    """The resample's own estimate of that sum's variance: its sum of squares about the strata's means."""


def _resampled_sums(influences: Array, strata: Indices) -> _ResampledSums:
    """Resample the groups within their strata, and sum their influence values. `strata` must be sorted."""
    n_groups = len(strata)
    n_draws = _N_DRAWS if n_groups <= _MANY_GROUPS else _N_DRAWS_OF_MANY_GROUPS
    stratum_starts = np.flatnonzero(np.diff(strata)) + 1
    members_by_stratum = np.split(np.arange(n_groups), stratum_starts)
    sums = []
    variances = []
    for block in even_blocks(n_draws, _CELLS_FOR_A_GROUP * n_groups):
        if len(members_by_stratum) == 1:
            counts = multinomial_counts(_KEY, block, n_groups)
            stratum_sums = [counts @ influences]
        else:
            picks = picks_within_groups(uniforms(_KEY, block, n_groups), strata)
            counts = tally(picks, n_groups)
            stratum_sums = [counts[:, members] @ influences[members] for members in members_by_stratum]
        squares_of_means = np.zeros((len(block), influences.shape[1]))
        for stratum_sum, members in zip(stratum_sums, members_by_stratum, strict=True):
            squares_of_means += stratum_sum**2 / len(members)
        sums.append(np.sum(stratum_sums, axis=0))
        variances.append(counts @ influences**2 - squares_of_means)
    return _ResampledSums(np.vstack(sums), np.vstack(variances))
