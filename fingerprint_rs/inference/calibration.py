"""Which quantiles of a case bootstrap to report, so that they cover as they should.

To first order a statistic is the mean of its units' influence values. For a mean, the bootstrap-t needs no refit. So it
is run on those values, and the levels at which their own percentile interval would give its endpoints are used for the
statistic. They are shifted by twice the median bias that the statistic has beyond theirs, as in BCa.
"""

import numpy as np

from ..core import Array, Indices
from ..engine.columns import quantiles, shares_below
from ..engine.workers import even_blocks
from ..schemes.streams import picks, tally, uniforms

_KEY = np.uint64(1)  # These resamples only do an integral, so they are the same for every seed.
_DRAWS = 10_000
_MANY_UNITS = 2000  # Beyond this, studentizing adds nothing to the skewness term of BCa.


def calibrated_levels(influences: Array, strata: Indices, tails: tuple[float, float], below: Array) -> Array:
    """(lower, upper) x statistics. `below` is the share of each one's replicates that are below its estimate."""
    from scipy.special import ndtr, ndtri

    influences, z = np.nan_to_num(influences, posinf=0, neginf=0), ndtri(tails)[:, None]
    varies = (influences != 0).any(axis=0)
    influences = influences / np.where(varies, np.sqrt(np.sum(influences**2, axis=0)), 1)
    if len(influences) > _MANY_UNITS:
        shifted = z + np.sum(influences**3, axis=0) / 6 * z**2
    else:
        shifted = np.where(varies, _of_the_mean(influences, strata, tails), z)
    return np.asarray(ndtr(shifted + 2 * ndtri(below)))


def _of_the_mean(influences: Array, strata: Indices, tails: tuple[float, float]) -> Array:
    """The levels as normal quantiles, less twice the mean's own median bias. The squares of each column sum to 1."""
    order = np.argsort(strata, kind="stable")
    influences, strata, sums, variances = influences[order], strata[order], [], []
    parts = np.split(np.arange(len(strata)), np.flatnonzero(np.diff(strata)) + 1)
    for block in even_blocks(_DRAWS, len(strata)):
        counts = tally(picks(uniforms(_KEY, block, len(strata)), strata), len(strata))
        sums.append(counts @ influences)
        variances.append(counts @ influences**2 - sum((counts[:, i] @ influences[i]) ** 2 / len(i) for i in parts))
    totals = np.vstack(sums)
    with np.errstate(divide="ignore", invalid="ignore"):
        pivots = totals / np.sqrt(np.maximum(np.vstack(variances), 0))
    ends = -quantiles(pivots, tails[::-1])
    lower, upper, own = (_normal_score(totals, each) for each in (*ends, np.zeros(totals.shape[1])))
    return np.array([lower, upper]) - 2 * own


def _normal_score(values: Array, thresholds: Array) -> Array:
    from scipy.special import ndtri

    below, tied = shares_below(values, thresholds)
    return np.asarray(ndtri(np.clip(below + tied / 2, 0.5 / len(values), 1 - 0.5 / len(values))))
