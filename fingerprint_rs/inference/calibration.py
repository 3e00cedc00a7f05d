"""Which quantiles of a case bootstrap to report, so that they cover as they should.

To first order a statistic is the mean of its units' influence values. For a mean, the bootstrap-t needs no refit. So it
is run on those values, and the levels at which their own percentile interval would give its endpoints are used for the
statistic. Levels are held as *scores*, which are their normal quantiles.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core import Array, Indices
from ..engine.columns import Ordered, between_rows
from ..engine.workers import even_blocks
from ..schemes.streams import multinomial_counts, picks, tally, uniforms
from .leaving_out import influence_values

SCORES = np.linspace(-4, 4, 81)
"""Those of the nominal levels that are tabulated."""
LAST_SCORE = 3.0
"""Too few resamples lie beyond this to give a quantile, and a bootstrap-t can reach beyond them all. So a larger score
stands for a distance from the estimate that is larger in proportion."""
_LARGEST_SCORE = 8.0
_KEY = np.uint64(1)  # These resamples only do an integral, so they are the same for every seed.
# With many groups the two distributions that are compared are alike, and most of their noise cancels.
_DRAWS, _FEWER_DRAWS, _MANY_GROUPS = 10_000, 4_000, 50


@dataclass(frozen=True)
class Levels:
    """The levels at which to take some statistics' quantiles, as their jackknife tells."""

    left_out: Array
    """Groups of units x statistics: their values without each."""
    strata: Indices
    """Each group's."""

    @cached_property
    def _table(self) -> Array:
        """`SCORES` x statistics."""
        influences = np.nan_to_num(influence_values(self.left_out, self.strata), posinf=0, neginf=0)
        table = np.tile(SCORES[:, None], (1, influences.shape[1]))
        if len(varying := np.flatnonzero(influences.any(axis=0))):
            influences = influences[:, varying] / np.linalg.norm(influences[:, varying], axis=0)
            for block in even_blocks(len(varying), _DRAWS):
                table[:, varying[block]] = _of_the_mean(influences[:, block], self.strata)
        return table

    def scores(self, nominal: Array) -> Array:
        """Rows of nominal scores, with a column for each statistic, as those of the quantiles to take."""
        return looked_up(nominal, SCORES, self._table)


@dataclass(frozen=True)
class Correction:
    """What the replicates of some statistics need, to give their calibrated interval."""

    levels: Levels
    reach: Array
    """As `reach` describes it."""


def looked_up(wanted: Array, grid: Array, table: Array) -> Array:
    """Each column of `table` at that column of `wanted`, by straight lines between the points of the `grid`."""
    return between_rows(table, np.interp(wanted, grid, np.arange(len(grid))))


def _of_the_mean(influences: Array, strata: Indices) -> Array:
    """The scores, less twice the mean's own median bias. The squares of each column of `influences` sum to 1."""
    from scipy.special import ndtr, ndtri

    order = np.argsort(strata, kind="stable")
    totals, variances = _resampled(influences[order], strata[order])
    with np.errstate(divide="ignore", invalid="ignore"):
        pivots = totals / np.sqrt(np.maximum(variances, 0))
    ends = np.vstack([-Ordered(pivots).quantiles(ndtr(-SCORES)[:, None]), np.zeros(totals.shape[1])])
    shares = np.empty_like(ends)
    for share, own, column in zip(shares.T, ends.T, np.sort(totals.round(12).T, axis=1), strict=True):
        share[:] = np.mean([np.searchsorted(column, own.round(12), side) for side in ("left", "right")], axis=0)
    scores = ndtri(np.clip(shares, 0.5, len(totals) - 0.5) / len(totals))
    least, greatest = Ordered(totals).quantiles(ndtr([[-LAST_SCORE], [LAST_SCORE]]))
    with np.errstate(divide="ignore", invalid="ignore"):
        stretches = ends / np.where(ends < 0, least, greatest)
    beyond = np.sign(ends) * np.minimum(LAST_SCORE * stretches, _LARGEST_SCORE)
    scores = np.where(stretches > 1, beyond, scores)
    return np.asarray(scores[:-1] - 2 * scores[-1])


def _resampled(influences: Array, strata: Indices) -> tuple[Array, Array]:
    """Each resample's sum of the influence values, and its own estimate of that sum's variance. `strata` are sorted."""
    n, totals, variances = len(strata), [], []
    parts = np.split(np.arange(n), np.flatnonzero(np.diff(strata)) + 1)
    for block in even_blocks(_DRAWS if n <= _MANY_GROUPS else _FEWER_DRAWS, 8 * n):
        if len(parts) == 1:
            counts = multinomial_counts(_KEY, block, n)
            sums = [counts @ influences]
        else:
            counts = tally(picks(uniforms(_KEY, block, n), strata), n)
            sums = [counts[:, part] @ influences[part] for part in parts]
        between = sum(each**2 / len(part) for each, part in zip(sums, parts, strict=True))
        totals.append(np.sum(sums, axis=0))
        variances.append(counts @ influences**2 - between)
    return np.vstack(totals), np.vstack(variances)
